//! A running call's floor, on its way to the store and back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use strum::VariantArray;

use super::running::RunningCall;
use crate::floor::{Command, Leg, Reference, Role, Step};
use crate::store::{Changes, FloorRecord, Latch, Store};
use crate::transport::nat::Evidence;
use crate::transport::peers::Peer;
use crate::transport::remote::Plane;

/// How far the stored Message Sequence Number may be behind. A restart skips far more than this.
const SEQUENCE_LAG: u16 = 256;

/// What the store was last given of a call.
#[derive(Default)]
pub struct Saved(Option<Arc<FloorRecord>>);

impl Saved {
    /// Hands the store what has changed. Says whether it is up to date then.
    pub fn write_behind(&mut self, call: &mut RunningCall, store: &Store) -> bool {
        let mut floor = record(call);
        let floor = (!self.stands_in_for(&mut floor)).then(|| Arc::new(floor));
        if floor.is_none() && call.peers.moved.is_empty() {
            return true;
        }
        let is_taken = store.write_behind(update(call, floor.clone()));
        if is_taken {
            self.0 = floor.or(self.0.take());
            call.peers.moved.clear();
        }
        is_taken
    }

    /// Whether the stored floor differs from this one only by a few sequence numbers. A join or a poll
    /// uses one up, and should not cost the writing of a whole queue. `floor` is unchanged afterwards.
    fn stands_in_for(&self, floor: &mut FloorRecord) -> bool {
        let Some(stored) = self.0.as_deref() else {
            return false;
        };
        let sequence = std::mem::replace(&mut floor.snapshot.sequence, stored.snapshot.sequence);
        let is_otherwise_equal = floor == stored;
        floor.snapshot.sequence = sequence;
        is_otherwise_equal && sequence.wrapping_sub(stored.snapshot.sequence) < SEQUENCE_LAG
    }

    /// Carries on from a stored floor, which may be older than the call's set-up.
    pub fn resume(
        call: &mut RunningCall,
        floor: FloorRecord,
        latches: &[Latch],
        step: &mut Step,
    ) -> Self {
        let outdated = latches
            .iter()
            .filter(|latch| learn_again(call, latch, step).is_none())
            .map(Latch::owner);
        call.peers.moved = outdated.collect();
        for reference in floor.granted.iter().copied().map(Reference) {
            if let Some(peer) = call.peers.get(Leg::Participant(reference)) {
                peer.placed.granted.store(true, Relaxed);
                call.granted.insert(reference);
            }
        }
        let mut commands = vec![Command::Resume(Box::new(floor.snapshot.clone()))];
        if floor.order != call.order.number || call.peers.get(Leg::Controller).is_none() {
            match call.floor.status().role {
                Role::Controlling => commands.push(Command::Split),
                Role::NonControlling => {
                    commands.extend([Command::ForgetController, Command::Merge])
                }
            }
        }
        call.floor.apply(commands, step);
        Self(Some(floor.into()))
    }
}

/// What stores the call exactly as it stands.
pub fn last_state(call: &RunningCall) -> impl FnOnce(&mut Changes) + Send + use<> {
    update(call, Some(record(call).into()))
}

/// The legs whose learnt ports the store may hold.
pub fn latched_legs(call: &RunningCall) -> Vec<Leg> {
    let latched = call
        .peers
        .iter()
        .filter(|peer| peer.has_learnt())
        .map(|peer| peer.placed.leg);
    latched.chain(call.peers.moved.iter().copied()).collect()
}

fn record(call: &RunningCall) -> FloorRecord {
    let mut snapshot = call.floor.snapshot();
    if let Some(trial) = &call.trial {
        trial.add_requests_to(&mut snapshot);
    }
    FloorRecord {
        reference: call.reference.0,
        order: call.order.number,
        snapshot,
        latched: Vec::new(),
        granted: call.granted.iter().map(|reference| reference.0).collect(),
    }
}

/// It is encoded where it is called, which is not on the worker.
fn update(
    call: &RunningCall,
    floor: Option<Arc<FloorRecord>>,
) -> impl FnOnce(&mut Changes) + Send + use<> {
    let (id, reference) = (call.id.clone(), call.reference.0);
    let learnt = |&leg: &Leg| (leg, call.peers.get(leg).map(latches).unwrap_or_default());
    let moved: Vec<_> = call.peers.moved.iter().map(learnt).collect();
    move |changes| {
        floor
            .iter()
            .for_each(|floor| changes.floor(&id, Some(floor)));
        moved
            .into_iter()
            .for_each(|(leg, latches)| changes.latches(&id, reference, leg, latches));
    }
}

fn latches(peer: &Peer) -> Vec<Latch> {
    let leg = peer.placed.leg.reference().map(|reference| reference.0);
    let learnt = |(plane, declared)| {
        Some(Latch {
            leg,
            plane: plane as u8,
            declared,
            port: peer.learnt(plane)?,
        })
    };
    peer.placed.remote().declared().filter_map(learnt).collect()
}

/// `None` if the leg has gone or moved since, or if the port is another's now.
fn learn_again(call: &mut RunningCall, latch: &Latch, step: &Step) -> Option<()> {
    let (leg, plane) = (
        latch.owner(),
        *Plane::VARIANTS.get(usize::from(latch.plane))?,
    );
    let peer = call
        .peers
        .get(leg)
        .filter(|peer| peer.placed.remote().addresses[plane as usize] == Some(latch.declared))?;
    call.peers
        .identify(
            peer.reader(),
            plane,
            (latch.declared.ip(), latch.port).into(),
        )
        .filter(|&owner| owner == leg)?;
    call.peers
        .admit(leg, (plane, latch.port), Evidence::None, || false, step.now);
    Some(())
}
