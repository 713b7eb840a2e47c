//! A running call's floor, on its way to the store and back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use strum::VariantArray;

use super::running::RunningCall;
use crate::floor::{Leg, Reference, Role, Step};
use crate::store::{FloorRecord, Latch, Store};
use crate::transport::nat::Evidence;
use crate::transport::ports::Plane;

impl RunningCall {
    pub(super) fn floor_record(&self) -> FloorRecord {
        let (mut latched, mut granted) = (Vec::new(), Vec::new());
        for peer in self.peers.iter() {
            let leg = peer.link.leg.reference().map(|reference| reference.0);
            if peer.link.spec.latch == Some(true) {
                let learnt =
                    |(plane, declared)| Some(Latch { leg, plane: plane as u8, declared, port: peer.learnt(plane)? });
                latched.extend(peer.link.remote().declared().filter_map(learnt));
            }
            granted.extend(leg.filter(|_| peer.link.granted.load(Relaxed)));
        }
        let (reference, snapshot) = (self.reference.0, self.call.snapshot());
        FloorRecord { reference, order: self.order.number, snapshot, latched, granted }
    }

    /// Hands the floor to the store, if it has changed. Says whether the store is up to date then.
    pub(super) fn write_behind(&mut self, store: &Store) -> bool {
        let floor = Arc::new(self.floor_record());
        let is_taken = self.saved.as_ref() == Some(&floor) || store.write_behind(&self.id, &floor);
        if is_taken {
            self.saved = Some(floor);
        }
        is_taken
    }

    /// Carries on from a stored floor, which may be older than the plan.
    pub(super) fn resume(&mut self, floor: FloorRecord, step: &mut Step) {
        let participant = |reference| Leg::Participant(Reference(reference));
        for latch in &floor.latched {
            let leg = latch.leg.map_or(Leg::Controller, participant);
            let Some(&plane) = Plane::VARIANTS.get(usize::from(latch.plane)) else { continue };
            let declared =
                self.peers.get(leg).and_then(|peer| Some((peer.reader, peer.link.remote().addresses[plane as usize]?)));
            if let Some((reader, _)) = declared.filter(|(_, address)| *address == latch.declared)
                && self.peers.identify(reader, plane, (latch.declared.ip(), latch.port).into()) == Some(leg)
            {
                self.peers.admit(leg, (plane, latch.port), Evidence::None, || false, step.now);
            }
        }
        for peer in floor.granted.iter().filter_map(|&reference| self.peers.get(participant(reference))) {
            peer.link.granted.store(true, Relaxed);
        }
        let ordered = self.call.role();
        self.call.resume(&floor.snapshot, step);
        if floor.order != self.order.number || self.peers.get(Leg::Controller).is_none() {
            match ordered {
                Role::Controlling => self.call.split(step),
                Role::NonControlling => {
                    self.call.forget_controller();
                    self.call.merge(step);
                }
            }
        }
        self.saved = Some(floor.into());
    }
}
