//! The gap in speech when a pair's standby takes over, with real keepalived and Redis in network namespaces.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::Signal;

use super::{FULL_HOUSE, GROUPS, TALKING_IN_AN_OUTAGE};
use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, Limit, millis, print_table};
use crate::load::{Crowd, Shape};
use crate::relays::ours::{check_participants, create_calls};
use crate::support::eventually;
use crate::support::site::{LOCAL, Node, PARTNER, Site};
use crate::usage::cpu_during;

const LOOK: Duration = Duration::from_millis(200);
const TOOLS: [&str; 4] = ["ip", "keepalived", "redis-server", "curl"];

/// What befalls the node that serves.
struct Failure {
    name: &'static str,
    strike: fn(&mut Node),
    /// Whether the standby has had the time to prepare its calls.
    finds_standby_at_rest: bool,
}

const FAILURES: [Failure; 4] = [
    Failure {
        name: "planned handover",
        strike: Node::stop_keepalived,
        finds_standby_at_rest: true,
    },
    Failure {
        name: "kill -9",
        strike: |node| node.relay.signal(Signal::SIGKILL),
        finds_standby_at_rest: true,
    },
    Failure {
        name: "machine cut off",
        strike: |node| node.set_connected(false),
        finds_standby_at_rest: true,
    },
    Failure {
        name: "planned, to a standby that has just started",
        strike: Node::stop_keepalived,
        finds_standby_at_rest: false,
    },
];

pub fn run(bench: &mut Bench) -> Result<()> {
    if let Some(why) = obstacle() {
        bench.report.skip("failover", &why);
        return Ok(());
    }
    let mut rows = Vec::new();
    for (shape, has_target) in [(GROUPS, false), (FULL_HOUSE, true)] {
        let shape = shape.scaled(bench);
        // A site moves its thread into a namespace for good.
        let outcome = std::thread::scope(|scope| scope.spawn(|| measure(bench, shape)).join());
        let figures = outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        for (Failure { name, .. }, [takeover, gap]) in FAILURES.iter().zip(figures) {
            if has_target {
                bench.report.judge(
                    format!("{shape}, {name}: address to serving, ms"),
                    &takeover,
                    Limit::AtMost(500.0),
                );
            }
            rows.push([
                shape.to_string(),
                name.to_string(),
                takeover.to_string(),
                gap.to_string(),
            ]);
        }
    }
    print_table(
        "Failover",
        [
            "Pair holds",
            "Failure",
            "Address to serving, ms",
            "Gap in speech, ms",
        ],
        rows,
    );
    Ok(())
}

fn obstacle() -> Option<String> {
    if !super::can_make_namespaces() {
        return Some("network namespaces need root".into());
    }
    let missing = TOOLS
        .iter()
        .find(|tool| Command::new(tool).arg("--version").output().is_err())?;
    Some(format!("{missing} is not on the PATH"))
}

fn measure(bench: &Bench, shape: Shape) -> Result<[[Figure; 2]; FAILURES.len()]> {
    let mut site = bench.cores.on(Share::All, Site::with_keepalived)?;
    let crowd = Crowd::on(PARTNER, LOCAL, shape)?;
    let (mut speech, _) = create_calls(&site.nodes[0].relay, &crowd)?;
    speech.keep_to(TALKING_IN_AN_OUTAGE);
    let mut figures = <[[Figure; 2]; FAILURES.len()]>::default();
    for _ in 0..bench.slow_rounds() {
        for (failure, [takeover, gap]) in FAILURES.iter().zip(&mut figures) {
            let serving = site.serving();
            let [active, standby] = site.nodes.get_disjoint_mut([serving, 1 - serving])?;
            if failure.finds_standby_at_rest {
                await_rest(standby)?;
            }
            let (time, silence) = speech.play_across(&crowd, || {
                // Stopping keepalived takes longer than the handover that it causes.
                std::thread::scope(|scope| {
                    scope.spawn(|| (failure.strike)(active));
                    Ok(await_takeover(standby))
                })
            })?;
            takeover.push(millis(time));
            gap.push(millis(silence));
            check_participants(&standby.relay, shape)?;
            bench.cores.on(Share::All, || make_standby(active))?;
        }
    }
    Ok(figures)
}

/// Each standby has just been started, and is still preparing its calls.
fn await_rest(node: &Node) -> Result<()> {
    let look = || {
        cpu_during(node.relay.process.id(), || {
            std::thread::sleep(LOOK);
            Ok(())
        })
    };
    while look()?.0 > LOOK / 10 {}
    Ok(())
}

/// Says how long the node took to serve, once it had the addresses. Both are polled, so it is good to about 10 ms.
fn await_takeover(node: &mut Node) -> Duration {
    eventually("the addresses to move", || {
        node.holds_the_addresses().then_some(())
    });
    let moved = Instant::now();
    eventually("the standby to serve", || node.serves().then_some(()));
    moved.elapsed()
}

fn make_standby(node: &mut Node) {
    node.stop_keepalived();
    node.relay.stop(Signal::SIGKILL);
    node.set_connected(true);
    node.relay.start_again();
    node.start_keepalived();
}
