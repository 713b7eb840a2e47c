//! The memory of a leg that a phone has set up, and whether a `PATCH` costs more in a call of ten times the size.

use anyhow::{Result, ensure};

use super::{FLAT, turns};
use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, Limit, micros, print_table};
use crate::load::{Crowd, Shape};
use crate::relays::ours::Ours;
use crate::usage::{cpu_during, peak_megabytes};

const PATCHES: usize = 200;

pub fn run(bench: &mut Bench) -> Result<()> {
    memory(bench)?;
    patch(bench)
}

/// Two relays have the same calls, so what the calls themselves take cancels out.
fn memory(bench: &mut Bench) -> Result<()> {
    let (calls, few, many) = (bench.scaled(500), 10, 50);
    let mut rows = Vec::new();
    for (how, start) in [
        ("addresses", Ours::start as fn(_, _, &_) -> _),
        ("a phone's SDP", Ours::with_phones),
    ] {
        let megabytes = |listeners| {
            let crowd = Crowd::new(Shape { calls, listeners })?;
            peak_megabytes(start(&bench.cores, Share::One, &crowd)?.pid())
        };
        let octets = (megabytes(many)? - megabytes(few)?) * 1e6 / (calls * (many - few)) as f64;
        let figure = Figure::from_iter([octets]);
        bench.report.judge(
            format!("Octets for a leg that is set up by {how}"),
            &figure,
            Limit::AtMost(700.0),
        );
        rows.push([how.to_owned(), figure.to_string()]);
    }
    print_table("Memory of one leg", ["Set up by", "Octets"], rows);
    Ok(())
}

fn patch(bench: &mut Bench) -> Result<()> {
    let shapes = [500, 5000].map(|listeners| Shape {
        calls: 1,
        listeners: bench.scaled(listeners),
    });
    let mut rivals = Vec::new();
    for shape in shapes {
        let crowd = Crowd::new(shape)?;
        rivals.push((Ours::with_phones(&bench.cores, Share::One, &crowd)?, crowd));
    }
    let (mut costs, count) = (<[Figure; 2]>::default(), bench.scaled(PATCHES));
    for index in turns(bench, rivals.len()) {
        let (ours, _) = &rivals[index];
        let patches = || {
            for n in 0..count {
                let body = format!(r#"{{"max_queue": {}}}"#, 10 + n % 2);
                let answer = ours.relay.request_with(
                    "PATCH",
                    "/v1/calls/0",
                    &[("prefer", "return=minimal")],
                    body,
                );
                ensure!(answer.status == 204, "{}", answer.body);
            }
            Ok(())
        };
        costs[index].push(micros(cpu_during(ours.pid(), patches)?.0) / count as f64);
    }
    let rows = shapes
        .iter()
        .zip(&costs)
        .map(|(shape, cost)| [shape.to_string(), cost.to_string()]);
    print_table(
        "Cost of a PATCH of one key, without its answer",
        ["Relay holds", "CPU, µs"],
        rows,
    );
    let what = format!(
        "From {} to {}: growth of CPU per PATCH",
        shapes[0], shapes[1]
    );
    bench
        .report
        .judge(what, &costs[1].relative_to(&costs[0]), FLAT);
    Ok(())
}
