//! One file for each thing that is measured.

mod cpu;
mod failover;
mod floor;
mod footprint;
mod joins;
mod kernel;
mod legs;
mod rate;
mod restart;
mod scale;
mod shifts;
mod sip;

use anyhow::Result;
use nix::sched::{CloneFlags, unshare};

use crate::Bench;
use crate::figures::Limit;
use crate::load::Shape;

/// The load of group calls that the targets are set for.
const GROUPS: Shape = Shape {
    calls: 50,
    listeners: 20,
};
/// The most that one relay holds with its default ports.
const FULL_HOUSE: Shape = Shape {
    calls: 2000,
    listeners: 50,
};
/// The megabytes that it may take for that.
const MEMORY: Limit = Limit::AtMost(80.0);
/// The calls in which someone talks across a restart or a failover.
const TALKING_IN_AN_OUTAGE: usize = 10;
/// The 99th percentile of speech's delay to the bare loop's, with one listener and nothing else to do.
const SPEECH_ALONE: Limit = Limit::AtMost(1.25);
/// A cost is flat if a tenfold load makes it grow by no more than this factor.
const FLAT: Limit = Limit::AtMost(1.25);

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Section {
    /// CPU time and delay for each delivered packet, of all three relays
    Cpu,
    /// The delay of floor control, beside speech and under an overload of it
    Floor,
    /// The same across a veth pair, with speech in the kernel too. It needs root, iproute2 and `--features kernel`
    Kernel,
    /// The cost of a packet with ten times the calls, or the listeners
    Scale,
    /// The cost of joining and leaving with ten times the calls, or the participants
    Joins,
    /// What a change of all members costs the worker, and what a join writes, in a call of ten times the size
    Shifts,
    /// The memory of a leg that a phone has set up, and the cost of a PATCH in a call of ten times the size
    Legs,
    /// Inviting a large group, set-ups beside Kamailio, the memory of a dialog, and speech beside set-ups
    Sip,
    /// Descriptors, memory and idle CPU with 2,000 calls of 50 phones
    Footprint,
    /// The highest rate that each relay carries without loss
    Rate,
    /// The time to restore calls after `kill -9`, and the gap in speech
    Restart,
    /// The gap in speech when a standby takes over. It needs root, iproute2, keepalived, curl and Redis
    Failover,
}

impl Section {
    pub fn run(self, bench: &mut Bench) -> Result<()> {
        match self {
            Self::Cpu => cpu::run(bench),
            Self::Floor => floor::run(bench),
            Self::Kernel => kernel::run(bench),
            Self::Scale => scale::run(bench),
            Self::Joins => joins::run(bench),
            Self::Shifts => shifts::run(bench),
            Self::Legs => legs::run(bench),
            Self::Sip => sip::run(bench),
            Self::Footprint => footprint::run(bench),
            Self::Rate => rate::run(bench),
            Self::Restart => restart::run(bench),
            Self::Failover => failover::run(bench),
        }
    }
}

impl Shape {
    fn scaled(self, bench: &Bench) -> Self {
        Self {
            calls: bench.scaled(self.calls),
            ..self
        }
    }
}

/// The order in which `count` rivals take their turns, over all rounds. Each round is opened by the next one.
fn turns(bench: &Bench, count: usize) -> impl Iterator<Item = usize> + use<> {
    (0..bench.rounds).flat_map(move |round| (0..count).map(move |turn| (round + turn) % count))
}

fn can_make_namespaces() -> bool {
    std::thread::spawn(|| unshare(CloneFlags::CLONE_NEWNET).is_ok())
        .join()
        .unwrap_or_default()
}
