//! Legs that point at the relay's own ports.
//!
//! Two calls on one relay may be joined, as a controlling one and its non-controlling participant. But speech would go
//! round for ever if such joins made a ring, so they must stay a tree.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dashmap::DashMap;
use slab::Slab;

use super::remote::{Plane, Remote};
use crate::floor::Leg;

/// The node's ports, and the legs between them.
#[derive(Debug, Default)]
pub struct Loops {
    /// Every address by which one of our ports can be reached: its call, and the address that peers are given.
    pub owners: DashMap<SocketAddr, (Arc<str>, SocketAddr)>,
    joins: Mutex<Slab<Join>>,
}

#[derive(Debug)]
struct Join {
    call: Arc<str>,
    leg: Leg,
    plane: Plane,
    other: Arc<str>,
    /// In order, so that the two legs of one join give the same pair.
    ends: [SocketAddr; 2],
}

/// Keeps a leg's joins on record for as long as it lives.
#[derive(Debug)]
pub struct Wiring {
    loops: Arc<Loops>,
    keys: Box<[usize]>,
}

impl Loops {
    /// Records where a leg points at our own ports. The error is the plane that would loop, and why.
    pub fn wire(
        self: &Arc<Self>,
        call: &Arc<str>,
        remote: Remote,
        own_address: impl Fn(Plane) -> SocketAddr,
    ) -> Result<Option<Box<Wiring>>, (Plane, String)> {
        let inward = remote.declared().filter_map(|(plane, address)| {
            let (other, far) = self.owners.get(&address)?.clone();
            let near = own_address(plane);
            Some(Join {
                call: call.clone(),
                leg: remote.leg,
                plane,
                other,
                ends: [near.min(far), near.max(far)],
            })
        });
        let new: Vec<Join> = inward.collect();
        if new.is_empty() {
            return Ok(None);
        }
        let mut joins = self.joins();
        if let Some(ring) = new.iter().find(|join| self.closes_ring(join, &joins)) {
            return Err((
                ring.plane,
                format!(
                    "it is a port of call {:?} on this relay, and packets would go round in a loop",
                    ring.other
                ),
            ));
        }
        Ok(Some(
            Wiring {
                loops: self.clone(),
                keys: new.into_iter().map(|join| joins.insert(join)).collect(),
            }
            .into(),
        ))
    }

    /// Whether its two calls are connected already, other than by this very join or by the leg that it replaces.
    fn closes_ring(&self, new: &Join, joins: &Slab<Join>) -> bool {
        // A leg may still point at the ports of a call that has ended.
        let is_live = |join: &Join| {
            join.ends.iter().any(|end| {
                self.owners
                    .get(end)
                    .is_some_and(|owner| owner.0 == join.other)
            })
        };
        let counts = |join: &&Join| {
            join.plane == new.plane
                && join.ends != new.ends
                && (&join.call, join.leg) != (&new.call, new.leg)
                && is_live(join)
        };
        let mut neighbours: HashMap<&str, Vec<&str>> = HashMap::new();
        for join in joins.iter().map(|(_, join)| join).filter(counts) {
            neighbours.entry(&join.call).or_default().push(&join.other);
            neighbours.entry(&join.other).or_default().push(&join.call);
        }
        let mut frontier = vec![&*new.call];
        while let Some(call) = frontier.pop() {
            if call == &*new.other {
                return true;
            }
            frontier.extend(neighbours.remove(call).unwrap_or_default());
        }
        false
    }

    fn joins(&self) -> MutexGuard<'_, Slab<Join>> {
        self.joins.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Wiring {
    fn drop(&mut self) {
        let mut joins = self.loops.joins();
        self.keys.iter().for_each(|&key| drop(joins.remove(key)));
    }
}
