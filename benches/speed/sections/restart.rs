//! Coming back from `kill -9`: how long the stored calls take to restore, and how long listeners hear nothing.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use super::{FULL_HOUSE, GROUPS, MEMORY, TALKING_IN_AN_OUTAGE};
use crate::Bench;
use crate::cores::{Cores, Share};
use crate::figures::{Figure, Limit, millis, print_table};
use crate::load::{Crowd, Shape};
use crate::relays::ours::{Ours, check_participants};
use crate::support::Relay;
use crate::usage::peak_megabytes;

pub fn run(bench: &mut Bench) -> Result<()> {
    let mut rows = Vec::new();
    for (shape, has_targets) in [(GROUPS, false), (FULL_HOUSE, true)] {
        let shape = shape.scaled(bench);
        let [restore, gap, memory] = measure(bench, shape)?;
        if has_targets {
            bench.report.judge(
                format!("{shape}: restored in, ms"),
                &restore,
                Limit::Under(2000.0),
            );
            bench.report.judge(
                format!("{shape}: peak resident memory when restored, MB"),
                &memory,
                MEMORY,
            );
        }
        rows.push([
            shape.to_string(),
            restore.to_string(),
            gap.to_string(),
            memory.to_string(),
        ]);
    }
    let header = [
        "Relay holds",
        "Start to /readyz, ms",
        "Gap in speech, ms",
        "Peak memory, MB",
    ];
    print_table("kill -9, and a restart at once", header, rows);
    Ok(())
}

fn measure(bench: &Bench, shape: Shape) -> Result<[Figure; 3]> {
    let crowd = Crowd::new(shape)?;
    let Ours {
        mut relay,
        mut speech,
        ..
    } = Ours::start(&bench.cores, Share::All, &crowd)?;
    speech.keep_to(TALKING_IN_AN_OUTAGE);
    let [mut restore, mut gap, mut memory] = <[Figure; 3]>::default();
    for _ in 0..bench.rounds {
        let (time, silence) =
            speech.play_across(&crowd, || crash_and_restart(&bench.cores, &mut relay))?;
        restore.push(millis(time));
        gap.push(millis(silence));
        memory.push(peak_megabytes(relay.process.id())?);
        check_participants(&relay, shape)?;
    }
    Ok([restore, gap, memory])
}

fn crash_and_restart(cores: &Cores, relay: &mut Relay) -> Result<Duration> {
    relay.signal(Signal::SIGKILL);
    relay.process.wait()?;
    let start = Instant::now();
    cores.on(Share::All, || relay.start_again())?;
    ensure!(relay.is_ready(), "the relay is not ready");
    Ok(start.elapsed())
}
