//! How long floor control takes to pass the relay while that carries speech, and while it has more than it can carry.

use anyhow::Result;

use super::GROUPS;
use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, Limit, micros, millis, print_table};
use crate::load::{Crowd, Exchanges, Pace};
use crate::relays::ours::Ours;
use crate::usage::cpu_during;

/// The overload is speech that would take this many cores, at the cost that it has at its natural pace.
const OVERLOAD: f64 = 4.0;

pub fn run(bench: &mut Bench) -> Result<()> {
    let crowd = Crowd::new(GROUPS.scaled(bench))?;
    let mut ours = Ours::start(&bench.cores, Share::One, &crowd)?;
    let natural = Pace::natural(bench.turn);
    let (cpu, _) = cpu_during(ours.pid(), || ours.speech.play(&crowd, natural))?;
    let interval = natural.interval.mul_f64(cpu.div_duration_f64(natural.duration) / OVERLOAD);
    let overload = Pace { interval, duration: bench.turn / 2, ..natural };
    let mut rows = Vec::new();
    for (load, pace, may_lose) in [("50 packets a second", natural, false), ("overload", overload, true)] {
        let [mut median, mut tail, mut longest, mut speech] = <[Figure; 4]>::default();
        let mut messages = 0;
        for _ in 0..bench.rounds {
            let mut exchanges = Exchanges::new(&crowd, &ours.floor_ports)?;
            let tally = ours.speech.play_beside(&crowd, pace, || exchanges.poll())?;
            if !may_lose {
                tally.check_complete()?;
            }
            let delays = exchanges.finish()?;
            messages += delays.count();
            for (figure, percentile) in [(&mut median, 50.0), (&mut tail, 99.0), (&mut longest, 100.0)] {
                figure.push(micros(delays.percentile(percentile)));
            }
            speech.push(millis(tally.delays.percentile(99.0)));
        }
        bench.report.judge(format!("Floor control, {load}: 99th percentile, µs"), &tail, Limit::Under(1000.0));
        let [a, b, c, d] = [median, tail, longest, speech].map(|figure| figure.to_string());
        rows.push([load.into(), messages.to_string(), a, b, c, d]);
    }
    let header = ["Speech", "Messages", "Median, µs", "99th percentile, µs", "Longest, µs", "Speech's 99th, ms"];
    print_table(&format!("Delay of floor control with {}", crowd.shape), header, rows);
    Ok(())
}
