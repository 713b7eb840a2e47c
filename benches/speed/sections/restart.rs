//! Coming back from `kill -9`: how long the stored calls take to restore, and how long listeners hear nothing.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use super::{FULL_HOUSE, GROUPS};
use crate::Bench;
use crate::cores::{Cores, Share};
use crate::figures::{Figure, Limit, millis, print_table};
use crate::load::{Crowd, Shape};
use crate::relays::ours::Ours;
use crate::support::Relay;

/// The calls in which someone talks across the restart.
const TALKING: usize = 10;

pub fn run(bench: &mut Bench) -> Result<()> {
    let mut rows = Vec::new();
    for (shape, limit) in [(GROUPS, None), (FULL_HOUSE, Some(Limit::Under(2000.0)))] {
        let shape = shape.scaled(bench);
        let [restore, gap] = measure(bench, shape)?;
        if let Some(limit) = limit {
            bench.report.judge(format!("{shape}: restored in, ms"), &restore, limit);
        }
        rows.push([shape.to_string(), restore.to_string(), gap.to_string()]);
    }
    print_table("kill -9, and a restart at once", ["Relay holds", "Start to /readyz, ms", "Gap in speech, ms"], rows);
    Ok(())
}

fn measure(bench: &Bench, shape: Shape) -> Result<[Figure; 2]> {
    let crowd = Crowd::new(shape)?;
    let Ours { mut relay, mut speech, .. } = Ours::start(&bench.cores, Share::All, &crowd)?;
    speech.keep_to(TALKING);
    let [mut restore, mut gap] = <[Figure; 2]>::default();
    for _ in 0..bench.rounds {
        let (time, silence) = speech.play_across(&crowd, || crash_and_restart(&bench.cores, &mut relay))?;
        restore.push(millis(time));
        gap.push(millis(silence));
        let participants = relay.metric("participants", &[]);
        ensure!(participants == (shape.calls * shape.listeners) as f64, "{participants} participants came back");
    }
    Ok([restore, gap])
}

fn crash_and_restart(cores: &Cores, relay: &mut Relay) -> Result<Duration> {
    relay.signal(Signal::SIGKILL);
    relay.process.wait()?;
    let start = Instant::now();
    cores.on(Share::All, || relay.start_again())?;
    ensure!(relay.request("GET", "/readyz", "").status == 200, "the relay is not ready");
    Ok(start.elapsed())
}
