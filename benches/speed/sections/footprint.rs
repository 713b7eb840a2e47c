//! What a full relay takes: descriptors, memory, and CPU while nobody talks.

use std::time::Duration;

use anyhow::Result;

use super::FULL_HOUSE;
use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, Limit, print_table};
use crate::load::{Crowd, Pace};
use crate::relays::ours::Ours;
use crate::usage::{cpu_during, descriptors, peak_megabytes};

/// The megabytes that it may take: 700 octets for each leg, and 40 MB for the calls and the process.
const MEMORY: Limit = Limit::AtMost(110.0);

pub fn run(bench: &mut Bench) -> Result<()> {
    let crowd = Crowd::new(FULL_HOUSE.scaled(bench))?;
    let mut ours = Ours::with_phones(&bench.cores, Share::All, &crowd)?;
    // One packet in every call, so that each has made all that it needs for speech.
    let once = Pace {
        interval: bench.turn,
        duration: bench.turn,
        sleeps: true,
    };
    ours.speech.play(&crowd, once)?.check_complete()?;
    ours.free_the_floors(&crowd)?;
    // The timers that the speech has set run out.
    std::thread::sleep(Duration::from_secs(bench.scaled(6) as u64));

    let rest = || {
        std::thread::sleep(bench.turn);
        Ok(())
    };
    let share = |(cpu, ()): (Duration, ())| 100.0 * cpu.div_duration_f64(bench.turn);
    let idle = (0..bench.rounds)
        .map(|_| cpu_during(ours.pid(), rest).map(share))
        .collect::<Result<_>>()?;
    let figures: [(_, Figure, _); 3] = [
        (
            "descriptors",
            Figure::from_iter([descriptors(ours.pid())? as f64]),
            Limit::AtMost(20_000.0),
        ),
        (
            "peak resident memory, MB",
            Figure::from_iter([peak_megabytes(ours.pid())?]),
            MEMORY,
        ),
        ("idle CPU, % of a core", idle, Limit::Under(1.0)),
    ];
    let rows = figures
        .iter()
        .map(|(what, figure, _)| [what.to_string(), figure.to_string()]);
    print_table(
        &format!("Footprint of {}", crowd.shape),
        ["What", "Measured"],
        rows,
    );
    for (what, figure, limit) in figures {
        bench
            .report
            .judge(format!("{}: {what}", crowd.shape), &figure, limit);
    }
    Ok(())
}
