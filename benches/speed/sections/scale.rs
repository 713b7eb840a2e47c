//! Whether a packet costs more when there are ten times the calls, or ten times the listeners in each.
//!
//! In the larger loads each talker sends a tenth as often. So all three deliver the same number of packets a second,
//! and none gains from the batches that a busier relay would find.

use anyhow::Result;

use super::{FLAT, GROUPS, turns};
use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, print_table};
use crate::load::{Crowd, Pace, Shape};
use crate::relays::Contender;
use crate::relays::ours::Ours;

pub fn run(bench: &mut Bench) -> Result<()> {
    let base = GROUPS.scaled(bench);
    let shapes = [
        base,
        Shape {
            calls: 10 * base.calls,
            ..base
        },
        Shape {
            listeners: 10 * base.listeners,
            ..base
        },
    ];
    let mut rivals = Vec::new();
    for shape in shapes {
        let crowd = Crowd::new(shape)?;
        let mut ours = Contender::from(Ours::start(&bench.cores, Share::One, &crowd)?);
        let mut pace = Pace::natural(bench.turn);
        pace.interval *= (shape.calls * shape.listeners / (base.calls * base.listeners)) as u32;
        ours.cost(&crowd, pace)?;
        rivals.push((crowd, ours, pace));
    }
    let mut costs = <[Figure; 3]>::default();
    for index in turns(bench, rivals.len()) {
        let (crowd, ours, pace) = &mut rivals[index];
        costs[index].push(ours.cost(crowd, *pace)?.0);
    }
    let rows = shapes
        .iter()
        .zip(&costs)
        .map(|(shape, cost)| [shape.to_string(), cost.to_string()]);
    print_table(
        "Cost of a packet as the load grows",
        ["Load", "CPU per packet, µs"],
        rows,
    );
    for (what, cost) in ["calls", "listeners"].into_iter().zip(&costs[1..]) {
        bench.report.judge(
            format!("Ten times the {what}: growth of CPU per packet"),
            &cost.relative_to(&costs[0]),
            FLAT,
        );
    }
    Ok(())
}
