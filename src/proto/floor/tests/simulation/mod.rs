//! Real calls among strangers, joined by virtual links that lose, repeat, reorder and cut packets.
//!
//! `MCPTT_SEEDS=100000` runs more seeds, and `MCPTT_SEED=7` runs that one alone. A failure prints its ladder.

mod checks;
mod experience;
mod healing;
mod network;
mod outputs;
mod parties;
mod sabotage;
mod story;
mod strangers;
mod world;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use self::checks::Check;
use self::healing::PROMISED;
use self::sabotage::Sabotage;
use self::world::Run;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name)
        .ok()
        .map(|value| value.parse().expect("a number"))
}

#[test]
fn the_promises_hold_under_any_weather() {
    run_seeds(false);
}

#[test]
fn a_strict_call_says_nothing_of_its_own_under_any_weather() {
    run_seeds(true);
}

fn run_seeds(is_strict: bool) {
    let seeds = match setting("MCPTT_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("MCPTT_SEEDS").unwrap_or(200),
    };
    let (next, endings) = (AtomicU64::new(seeds.start), Mutex::new(Vec::new()));
    let run = |seed, draws| {
        story::run(Run {
            seed,
            is_strict,
            draws,
            sabotage: None,
        })
    };
    let work = || loop {
        let seed = next.fetch_add(1, Ordering::Relaxed);
        if !seeds.contains(&seed) {
            return;
        }
        let ending = run(seed, false);
        endings.lock().unwrap().push((seed, ending));
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(work);
        }
    });

    let (mut hash, mut times, mut failures) = (0, Vec::new(), Vec::new());
    for (seed, ending) in endings.into_inner().unwrap() {
        hash ^= ending.hash_of_traffic;
        times.extend(ending.healing);
        failures.extend(ending.outcome.err().map(|failure| (seed, failure)));
    }
    println!("hash of all traffic: {hash:016x}");
    report_healing(times);
    if let Some((seed, _)) = failures.first() {
        println!("{}", run(*seed, true).ladder);
        for (seed, failure) in &failures {
            println!("MCPTT_SEED={seed}: {:?}: {}", failure.check, failure.what);
        }
        panic!(
            "{} seeds fail. The ladder is that of the first.",
            failures.len()
        );
    }
}

/// These times have no excuse taken off.
fn report_healing(mut times: Vec<u64>) {
    times.sort_unstable();
    let Some(longest) = times.last() else { return };
    let in_time = times.partition_point(|time| *time <= PROMISED);
    println!(
        "healing, in the {} runs whose storm left a fault: {}% within 3 s; median {} ms, 99% within {} ms, longest {longest} ms",
        times.len(),
        100 * in_time / times.len(),
        times[times.len() / 2],
        times[times.len() * 99 / 100],
    );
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
        (Sabotage::NoLookAtWhoTalks, Check::Heals),
        (Sabotage::ReferenceStays, Check::Addressee),
        (Sabotage::NoOwedReleases, Check::Settled),
        (Sabotage::Chatter, Check::Bounded),
        (Sabotage::NothingHidden, Check::Private),
        (Sabotage::FalseCredit, Check::Measured),
        (Sabotage::OneName, Check::Heals),
    ];
    for (sabotage, check) in table {
        let is_caught = (0..2000).any(|seed| {
            story::run(Run {
                seed,
                sabotage: Some(sabotage),
                ..Run::default()
            })
            .outcome
            .is_err_and(|failure| failure.check == check)
        });
        assert!(is_caught, "{sabotage:?} got past {check:?}");
    }
}
