//! The participants that speak or listen through the API. They have no socket and are not stored.

use std::sync::Arc;

use arrayvec::ArrayVec;
use tokio::sync::broadcast;

use super::trial::release_what_is_held;
use crate::floor::{Call, Command, Leg, Outgoing, Profile, Reference, Step};
use crate::session::GuestEntry;
use crate::wire::Message;

pub const MAX_GUESTS: usize = 8;
/// How far a guest may fall behind before it misses something: five seconds of one talker.
const BACKLOG: usize = 256;
/// Longer packets are not heard. It holds 240 ms of AMR-WB at its best, the most that a radio sends.
const MAX_SPEECH: usize = 1024;

/// What a call hands to a guest.
#[derive(Clone)]
#[expect(
    clippy::large_enum_variant,
    reason = "speech must not be allocated on the packet path"
)]
pub enum Delivery {
    Told(Message),
    Speech(ArrayVec<u8, MAX_SPEECH>),
}

#[derive(Default)]
pub struct Guests(Vec<Guest>);

struct Guest {
    reference: Reference,
    entry: GuestEntry,
    deliveries: broadcast::Sender<Delivery>,
}

impl Guests {
    /// One who may not talk is a listener, and only those are handed speech. `None` if the call has its fill.
    pub fn join(
        &mut self,
        floor: &mut Call,
        (reference, profile): (Reference, Profile),
        step: &mut Step,
    ) -> Option<broadcast::Receiver<Delivery>> {
        if self.0.len() >= MAX_GUESTS {
            return None;
        }
        let (deliveries, receiver) = broadcast::channel(BACKLOG);
        let entry = GuestEntry {
            participant: Arc::from(profile.names.id()),
            user: profile.names.user().into(),
            listens: profile.receive_only,
        };
        self.0.push(Guest {
            reference,
            entry,
            deliveries,
        });
        floor.apply([Command::Join(reference, profile)], step);
        Some(receiver)
    }

    /// It releases the floor or its request first, as a radio would.
    pub fn leave(&mut self, floor: &mut Call, reference: Reference, step: &mut Step) {
        if self.has(reference) {
            release_what_is_held(floor, &[reference], step);
            floor.apply([Command::Leave(vec![reference])], step);
            self.0.retain(|guest| guest.reference != reference);
        }
    }

    pub fn leave_all(&mut self, floor: &mut Call, step: &mut Step) {
        while let Some(guest) = self.0.last() {
            self.leave(floor, guest.reference, step);
        }
    }

    pub fn has(&self, reference: Reference) -> bool {
        self.0.iter().any(|guest| guest.reference == reference)
    }

    pub fn has_listener(&self) -> bool {
        self.0.iter().any(|guest| guest.entry.listens)
    }

    pub fn entries(&self) -> Vec<GuestEntry> {
        self.0.iter().map(|guest| guest.entry.clone()).collect()
    }

    pub fn on_sent(&self, messages: &[Outgoing]) {
        for guest in &self.0 {
            for sent in messages {
                if sent.to == Leg::Participant(guest.reference) {
                    let _ = guest.deliveries.send(Delivery::Told(sent.message.clone()));
                }
            }
        }
    }

    /// Copies speech that goes to the participants into each listener's ring.
    pub fn on_speech(&self, packet: &[u8]) {
        for guest in &self.0 {
            if guest.entry.listens
                && let Ok(copy) = ArrayVec::try_from(packet)
            {
                let _ = guest.deliveries.send(Delivery::Speech(copy));
            }
        }
    }
}
