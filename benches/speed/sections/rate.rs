//! The highest rate that each relay carries without loss. The calls stay the same, and their talkers speed up.

use std::time::Duration;

use anyhow::Result;

use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, print_table};
use crate::load::{Crowd, Pace, Shape};
use crate::relays::Contender;
use crate::relays::ours::Ours;

const SHAPE: Shape = Shape {
    calls: 200,
    listeners: 20,
};
/// A socket's buffer hides an overload for seconds, so a rate also has to keep 99% of packets within this delay.
const TIMELY: Duration = Duration::from_millis(20);
/// The search for a rate starts here, in packets a second from each talker, and halves its step this many times.
const FIRST_RATE: f64 = 25.0;
const REFINEMENTS: usize = 5;

#[derive(Clone, Copy, PartialEq)]
enum Trial {
    Carried,
    RelayFellBehind,
    LoadFellBehind,
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let crowd = Crowd::new(SHAPE)?;
    let mut rivals: Vec<_> = Contender::all(&bench.cores, &crowd)?
        .into_iter()
        .map(|relay| (relay, "1".into()))
        .collect();
    let everywhere = Ours::start(&bench.cores, Share::All, &crowd)?.into();
    rivals.push((
        everywhere,
        format!("{}, shared with the load", bench.cores.count()),
    ));

    let mut outcomes = vec![(Figure::default(), 0); rivals.len()];
    let searches = bench.slow_rounds();
    for _ in 0..searches {
        for ((relay, _), (rates, limited_by_load)) in rivals.iter_mut().zip(&mut outcomes) {
            let (rate, limit) = search(bench, relay, &crowd)?;
            rates.push(rate * (SHAPE.calls * SHAPE.listeners) as f64 / 1e3);
            *limited_by_load += usize::from(limit == Trial::LoadFellBehind);
        }
    }
    let rows =
        rivals
            .into_iter()
            .zip(outcomes)
            .map(|((relay, cores), (rates, limited_by_load))| {
                [
                    relay.name,
                    cores,
                    rates.to_string(),
                    format!("{limited_by_load} of {searches}"),
                ]
            });
    let header = [
        "Relay",
        "Cores",
        "Thousands of packets delivered a second",
        "Searches that the load limited",
    ];
    print_table(
        &format!("Highest loss-free rate with {SHAPE}"),
        header,
        rows,
    );
    Ok(())
}

/// Doubles the rate until it fails, and then bisects. Says the highest that was carried, and how the next one failed.
fn search(bench: &Bench, relay: &mut Contender, crowd: &Crowd) -> Result<(f64, Trial)> {
    let (mut carried, mut failed) = (0.0, None::<(f64, Trial)>);
    let mut refinements = bench.scaled(REFINEMENTS);
    loop {
        let rate = match failed {
            None => FIRST_RATE.max(2.0 * carried),
            Some((_, limit)) if refinements == 0 => return Ok((carried, limit)),
            Some((too_high, _)) => {
                refinements -= 1;
                too_high.midpoint(carried)
            }
        };
        match try_rate(relay, crowd, rate, bench.turn)? {
            Trial::Carried => carried = rate,
            limit => failed = Some((rate, limit)),
        }
    }
}

fn try_rate(relay: &mut Contender, crowd: &Crowd, rate: f64, duration: Duration) -> Result<Trial> {
    let tally = relay.speech.play(
        crowd,
        Pace {
            interval: Duration::from_secs(1).div_f64(rate),
            duration,
            sleeps: true,
        },
    )?;
    Ok(
        if tally.check_complete().is_err() || tally.delays.percentile(99.0) > TIMELY {
            Trial::RelayFellBehind
        } else if tally.lateness.percentile(99.0) > TIMELY {
            Trial::LoadFellBehind
        } else {
            Trial::Carried
        },
    )
}
