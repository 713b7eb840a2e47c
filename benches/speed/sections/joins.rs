//! Whether joining a call costs more when there are ten times the calls, or ten times the participants in it.

use std::time::Instant;

use anyhow::Result;
use serde_json::Value;

use super::{FLAT, turns};
use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, micros, print_table};
use crate::load::{Crowd, Shape};
use crate::relays::ours::{Ours, participant};
use crate::usage::cpu_during;

/// So many join one after another, and then leave, and a turn repeats that so often.
const NEWCOMERS: usize = 10;
const REPEATS: usize = 10;

#[derive(Default)]
struct Costs {
    join: Figure,
    wait: Figure,
    leave: Figure,
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let shapes =
        [(200, 40), (2000, 40), (1, 40), (1, 400), (1, 4000)].map(
            |(calls, listeners)| match calls {
                1 => Shape {
                    calls,
                    listeners: bench.scaled(listeners),
                },
                _ => Shape {
                    calls: bench.scaled(calls),
                    listeners,
                },
            },
        );
    let newcomers = Crowd::new(Shape {
        calls: 1,
        listeners: NEWCOMERS,
    })?;
    let mut rivals = Vec::new();
    for shape in shapes {
        let crowd = Crowd::new(shape)?;
        rivals.push((Ours::start(&bench.cores, Share::One, &crowd)?, crowd));
    }
    let mut costs = <[Costs; 5]>::default();
    for index in turns(bench, rivals.len()) {
        measure(
            &rivals[index].0,
            &newcomers,
            bench.scaled(REPEATS),
            &mut costs[index],
        )?;
    }
    let rows = shapes
        .iter()
        .zip(&costs)
        .map(|(shape, Costs { join, wait, leave })| {
            [
                shape.to_string(),
                join.to_string(),
                wait.to_string(),
                leave.to_string(),
            ]
        });
    let header = [
        "Relay holds",
        "CPU per join, µs",
        "Time to answer, µs",
        "CPU per leave, µs",
    ];
    print_table(
        "Cost of joining a call in which someone has the floor",
        header,
        rows,
    );
    for (from, to) in [(0, 1), (2, 3), (3, 4)] {
        let what = format!(
            "From {} to {}: growth of CPU per join",
            shapes[from], shapes[to]
        );
        bench
            .report
            .judge(what, &costs[to].join.relative_to(&costs[from].join), FLAT);
    }
    Ok(())
}

fn measure(ours: &Ours, newcomers: &Crowd, repeats: usize, costs: &mut Costs) -> Result<()> {
    let seats = (1_000_000..).zip(&newcomers.row(0).listeners);
    let legs: Vec<Value> = seats
        .map(|(number, seat)| participant(0, number, seat))
        .collect();
    let ask_for_each = |method, status| {
        let start = Instant::now();
        for leg in &legs {
            let path = format!("0/participants/{}", leg["id"].as_str().unwrap_or_default());
            ours.relay.api(
                method,
                &path,
                if method == "PUT" {
                    leg.clone()
                } else {
                    Value::Null
                },
                status,
            );
        }
        Ok(start.elapsed())
    };
    let (mut join, mut wait, mut leave) = (0.0, 0.0, 0.0);
    for _ in 0..repeats {
        let (cpu, time) = cpu_during(ours.pid(), || ask_for_each("PUT", 201))?;
        (join, wait) = (join + micros(cpu), wait + micros(time));
        leave += micros(cpu_during(ours.pid(), || ask_for_each("DELETE", 204))?.0);
    }
    for (figure, total) in [
        (&mut costs.join, join),
        (&mut costs.wait, wait),
        (&mut costs.leave, leave),
    ] {
        figure.push(total / (repeats * NEWCOMERS) as f64);
    }
    Ok(())
}
