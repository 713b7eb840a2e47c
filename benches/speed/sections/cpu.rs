//! CPU time for each delivered packet: the three relays take turns under the same load.

use anyhow::Result;

use super::{GROUPS, SPEECH_ALONE, turns};
use crate::Bench;
use crate::figures::{Figure, Limit, micros, print_table};
use crate::load::{Crowd, Pace, Shape};
use crate::plot::{self, Panel};
use crate::relays::{BARE, Contender, RTPENGINE, ours, rtpengine};

/// Each load, with our limit relative to the bare loop and to rtpengine.
const TARGETS: [(Shape, Limit, Limit); 2] = [
    (GROUPS, Limit::AtMost(1.15), Limit::AtMost(0.75)),
    (
        Shape {
            calls: 500,
            listeners: 1,
        },
        Limit::AtMost(1.2),
        Limit::Under(1.0),
    ),
];

#[derive(Default)]
struct Outcome {
    name: String,
    cost: Figure,
    median_delay: Figure,
    tail_delay: Figure,
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let mut panels = Vec::new();
    for (shape, to_bare, to_rtpengine) in TARGETS {
        let shape = shape.scaled(bench);
        let outcomes = measure(bench, shape)?;
        let (ours, bare) = (&outcomes[0].cost, &outcomes[1].cost);
        let header = [
            "Relay",
            "CPU per packet, µs",
            "Relative to bare",
            "Median delay, µs",
            "99th percentile, µs",
        ];
        let rows = outcomes.iter().map(
            |Outcome {
                 name,
                 cost,
                 median_delay,
                 tail_delay,
             }| {
                let [a, b, c, d] = [cost, &cost.relative_to(bare), median_delay, tail_delay]
                    .map(Figure::to_string);
                [name.clone(), a, b, c, d]
            },
        );
        print_table(&shape.to_string(), header, rows);
        for (rival, limit) in [(BARE, to_bare), (RTPENGINE, to_rtpengine)] {
            let what = format!("{shape}: CPU relative to {rival}");
            match outcomes.iter().find(|outcome| outcome.name == rival) {
                Some(outcome) => bench
                    .report
                    .judge(what, &ours.relative_to(&outcome.cost), limit),
                None => bench.report.skip(what, rtpengine::MISSING),
            }
        }
        if shape.listeners == 1 {
            let tail = outcomes[0].tail_delay.relative_to(&outcomes[1].tail_delay);
            let what = format!("{shape}: speech's 99th percentile relative to {BARE}");
            bench.report.judge(what, &tail, SPEECH_ALONE);
        }
        let bars = outcomes
            .into_iter()
            .map(|outcome| (outcome.name, outcome.cost))
            .collect();
        panels.push(Panel {
            title: shape.to_string(),
            bars,
        });
    }
    plot::draw(&bench.plot, &panels)?;
    println!("\nThe plot is in {}.", bench.plot.display());
    Ok(())
}

fn measure(bench: &Bench, shape: Shape) -> Result<Vec<Outcome>> {
    let crowd = Crowd::new(shape)?;
    let mut contenders = Contender::all(&bench.cores, &crowd)?;
    contenders.push(ours::with_a_history(&bench.cores, &crowd)?);
    if shape.listeners > 1 {
        contenders.push(ours::with_mixed_payload_types(&bench.cores, &crowd)?);
    }
    for binary in &bench.other_builds {
        contenders.push(ours::other_build(&bench.cores, binary, &crowd)?);
    }
    let mut outcomes = Vec::new();
    for contender in &mut contenders {
        contender.cost(&crowd, Pace::natural(bench.turn / 2))?;
        outcomes.push(Outcome {
            name: contender.name.clone(),
            ..Outcome::default()
        });
    }
    for index in turns(bench, contenders.len()) {
        let (cost, _) = contenders[index].cost(&crowd, Pace::natural(bench.turn))?;
        outcomes[index].cost.push(cost);
    }
    contenders.iter().try_for_each(Contender::freeze)?;
    for index in turns(bench, contenders.len()) {
        let (contender, outcome) = (&mut contenders[index], &mut outcomes[index]);
        contender.thaw(&crowd)?;
        let (_, tally) = contender.cost(&crowd, Pace::natural(bench.turn))?;
        contender.freeze()?;
        outcome
            .median_delay
            .push(micros(tally.delays.percentile(50.0)));
        outcome
            .tail_delay
            .push(micros(tally.delays.percentile(99.0)));
    }
    Ok(outcomes)
}
