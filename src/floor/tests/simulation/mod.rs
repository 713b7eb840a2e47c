//! Real calls, joined by virtual links that lose, repeat, reorder and cut packets, under random users and operators.
//!
//! `MCPTT_SEEDS=100000` runs more seeds, and `MCPTT_SEED=7` runs that one alone. A failure prints its ladder.

mod checks;
mod client;
mod story;
mod world;

use std::sync::atomic::{AtomicU64, Ordering};

use self::checks::Check;
use self::world::Sabotage;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

#[test]
fn the_floor_holds_under_any_weather() {
    let seeds = setting("MCPTT_SEED").map_or(0..setting("MCPTT_SEEDS").unwrap_or(200), |seed| seed..seed + 1);
    let next = AtomicU64::new(seeds.start);
    let run_seeds = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed)) {
            if let (Err(failure), _) = story::run(seed, None, false) {
                next.store(seeds.end, Ordering::Relaxed);
                panic!("{}\nMCPTT_SEED={seed}: {:?}: {}", story::run(seed, None, true).1, failure.check, failure.what);
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| _ = scope.spawn(run_seeds))
    });
}

#[test]
fn each_check_catches_a_broken_rule() {
    let table = [
        (Sabotage::SpeechIgnoresTheFloor, Check::Heard),
        (Sabotage::NoT1, Check::Settled),
        (Sabotage::NoReconciling, Check::SameQueue),
        (Sabotage::ReferenceStays, Check::Addressee),
        (Sabotage::WrongParticipant, Check::Addressee),
        (Sabotage::LeaversStay, Check::Bounded),
        (Sabotage::NoProbes, Check::Informed),
    ];
    for (sabotage, check) in table {
        let is_caught =
            (0..500).any(|seed| story::run(seed, Some(sabotage), false).0.is_err_and(|failure| failure.check == check));
        assert!(is_caught, "{sabotage:?} got past {check:?}");
    }
}
