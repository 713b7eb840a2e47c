//! Real calls among strangers, joined by virtual links that lose, repeat, reorder and cut packets.
//!
//! `MCPTT_SEEDS=100000` runs more seeds, and `MCPTT_SEED=7` runs that one alone. A failure prints its ladder.

mod checks;
mod network;
mod parties;
mod sabotage;
mod story;
mod strangers;
mod world;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use self::checks::Check;
use self::sabotage::Sabotage;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name)
        .ok()
        .map(|value| value.parse().expect("a number"))
}

#[test]
fn the_floor_holds_under_any_weather() {
    let seeds = setting("MCPTT_SEED").map_or(0..setting("MCPTT_SEEDS").unwrap_or(200), |seed| {
        seed..seed + 1
    });
    let (next, failures) = (AtomicU64::new(seeds.start), Mutex::new(Vec::new()));
    let hash = AtomicU64::new(0);
    let run_seeds = || {
        while let Some(seed) =
            Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed))
        {
            let (outcome, _, traffic) = story::run(seed, None, false);
            hash.fetch_xor(traffic, Ordering::Relaxed);
            if let Err(failure) = outcome {
                failures.lock().unwrap().push((seed, failure));
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get())
            .for_each(|_| _ = scope.spawn(run_seeds))
    });
    println!("hash of all traffic: {:016x}", hash.into_inner());
    let failures = failures.into_inner().unwrap();
    if let Some((seed, _)) = failures.first() {
        println!("{}", story::run(*seed, None, true).1);
        failures.iter().for_each(|(seed, failure)| {
            println!("MCPTT_SEED={seed}: {:?}: {}", failure.check, failure.what)
        });
        panic!(
            "{} seeds fail. The ladder is that of the first.",
            failures.len()
        );
    }
}

#[test]
fn each_check_catches_a_broken_rule() {
    let table = [
        (Sabotage::NoRepeats, Check::Served),
        (Sabotage::IdleForAll, Check::Kept),
        (Sabotage::RepeatsAreRoutine, Check::Emergency),
        (Sabotage::PollsAreReleases, Check::Unharmed),
        (Sabotage::StrayRevokes, Check::Unharmed),
        (Sabotage::SpeechIgnoresTheFloor, Check::Heard),
        (Sabotage::NoPolls, Check::Informed),
        (Sabotage::ReferenceStays, Check::Addressee),
        (Sabotage::NoOwedReleases, Check::Settled),
        (Sabotage::Chatter, Check::Bounded),
    ];
    for (sabotage, check) in table {
        let is_caught = (0..2000).any(|seed| {
            story::run(seed, Some(sabotage), false)
                .0
                .is_err_and(|failure| failure.check == check)
        });
        assert!(is_caught, "{sabotage:?} got past {check:?}");
    }
}
