//! Who a message is from or for.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::wire::{Field, Message, TrackInfo};

/// A participant's temporary identifier (6.5.2.2). It must be random, and unique in its call.
// It is packed, because a `Leg` of 5 octets in place of 8 makes each table of legs a quarter smaller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed)]
pub struct Reference(pub u32);

/// One peer of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Leg {
    /// The partner's floor control server.
    Controller,
    /// A radio, or another relay with users of its own.
    Participant(Reference),
    /// The entry of a multicast bearer, which is only sent to.
    Bearer,
}

impl Leg {
    /// Its reference, if it is a participant.
    pub fn reference(self) -> Option<Reference> {
        match self {
            Self::Participant(reference) => Some(reference),
            Self::Controller | Self::Bearer => None,
        }
    }
}

/// The way to one user: a participant, and the references that the participant brought.
///
/// A participant may itself be a non-controlling function with many users behind it. So requests,
/// permission and acknowledgements belong to paths, and never to participants.
#[derive(Clone, Debug)]
pub struct Path {
    pub participant: Reference,
    /// What the participant sent, to be echoed in answers. `None` unless it holds a reference.
    track_info: Option<Arc<TrackInfo>>,
}

impl Path {
    /// The path of a message as it passes between us and the participant.
    pub fn of(participant: Reference, message: &Message) -> Self {
        Self {
            participant,
            track_info: message
                .track_info()
                .filter(|track| !track.references.is_empty())
                .map(Arc::new),
        }
    }

    /// The participant itself.
    pub fn direct(participant: Reference) -> Self {
        Self {
            participant,
            track_info: None,
        }
    }

    pub fn references(&self) -> &[u32] {
        self.track_info
            .as_ref()
            .map_or(&[], |track| &track.references)
    }

    pub fn is_direct(&self) -> bool {
        self.track_info.is_none()
    }

    /// The path that a message from the controller is for, and the message as it goes on from here.
    pub fn popped_from(message: &Message) -> Option<(Self, Message)> {
        let (reference, rest) = message.pop_reference()?;
        Some((Self::of(Reference(reference), &rest), rest))
    }

    /// Adds the Track Info that takes a message along this path.
    pub fn address(&self, message: Message) -> Message {
        message.with_all(self.track_info.as_deref().cloned().map(Field::TrackInfo))
    }
}

impl PartialEq for Path {
    fn eq(&self, other: &Self) -> bool {
        self.participant == other.participant && self.references() == other.references()
    }
}

impl Eq for Path {}

impl Hash for Path {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.participant.hash(state);
        self.references().hash(state);
    }
}
