//! How long floor control takes to pass the relay while that carries speech, and while it has more than it can carry.

use anyhow::Result;

use super::{GROUPS, turns};
use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, Limit, micros, millis, print_table};
use crate::load::{Crowd, Exchanges, Pace};
use crate::relays::ours::Ours;
use crate::support::private_address;
use crate::usage::cpu_during;

/// The overload is speech that would take this many cores, at the cost that it has at its natural pace.
const OVERLOAD: f64 = 4.0;

pub fn run(bench: &mut Bench) -> Result<()> {
    let crowd = Crowd::new(GROUPS.scaled(bench))?;
    let mut ours = Ours::start(&bench.cores, Share::One, &crowd)?;
    let natural = Pace::natural(bench.turn);
    let (cpu, _) = cpu_during(ours.pid(), || ours.speech.play(&crowd, natural))?;
    let interval = natural
        .interval
        .mul_f64(cpu.div_duration_f64(natural.duration) / OVERLOAD);
    let overload = Pace {
        interval,
        duration: bench.turn / 2,
        ..natural
    };
    let mut builds = vec![
        (String::new(), ours),
        (", SRTCP".into(), Ours::with_srtcp(&bench.cores, &crowd)?),
    ];
    for binary in &bench.other_builds {
        builds.push((
            format!(", {binary}"),
            Ours::other_build(&bench.cores, binary, &private_address(), &crowd)?,
        ));
    }
    let mut rows = Vec::new();
    for (load, pace, may_lose) in [
        ("50 packets a second", natural, false),
        ("overload", overload, true),
    ] {
        let mut outcomes = Vec::from_iter(builds.iter().map(|_| (0, <[Figure; 4]>::default())));
        for index in turns(bench, builds.len()) {
            let ((_, ours), (messages, [median, tail, longest, speech])) =
                (&mut builds[index], &mut outcomes[index]);
            let mut exchanges = Exchanges::new(&crowd, &ours.floor_ports)?;
            let tally = ours.speech.play_beside(&crowd, pace, || exchanges.poll())?;
            if !may_lose {
                tally.check_complete()?;
            }
            let delays = exchanges.finish()?;
            *messages += delays.count();
            for (figure, percentile) in [(median, 50.0), (tail, 99.0), (longest, 100.0)] {
                figure.push(micros(delays.percentile(percentile)));
            }
            speech.push(millis(tally.delays.percentile(99.0)));
        }
        for ((build, _), (_, [_, tail, ..])) in builds.iter().zip(&outcomes).take(2) {
            bench.report.judge(
                format!("Floor control, {load}{build}: 99th percentile, µs"),
                tail,
                Limit::Under(1000.0),
            );
        }
        for ((build, _), (messages, figures)) in builds.iter().zip(outcomes) {
            let [a, b, c, d] = figures.map(|figure| figure.to_string());
            rows.push([format!("{load}{build}"), messages.to_string(), a, b, c, d]);
        }
    }
    let header = [
        "Speech",
        "Messages",
        "Median, µs",
        "99th percentile, µs",
        "Longest, µs",
        "Speech's 99th, ms",
    ];
    print_table(
        &format!("Delay of floor control with {}", crowd.shape),
        header,
        rows,
    );
    Ok(())
}
