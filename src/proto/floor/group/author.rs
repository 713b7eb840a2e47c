//! The messages that a call writes itself, in either role.

use super::request::Place;
use crate::floor::speaker::with_lists;
use crate::floor::{Role, Settings, Speaker};
use crate::wire::codes::{indicator, source};
use crate::wire::{Field, Kind, Message};

/// Writes a call's own messages. Sequence numbers are placeholders until the message is sent.
#[derive(Clone, Copy, Debug)]
pub struct Author {
    /// Our header SSRC.
    pub ssrc: u32,
    /// The Floor Indicator, if the call is of a type that every message has to show (6.3.4, 6.3.5).
    pub indicator: Option<u16>,
}

impl Author {
    pub fn new(ssrc: u32, settings: &Settings) -> Self {
        let bits = settings.indicator();
        let is_special = bits & indicator::CALL_TYPE != indicator::NORMAL;
        Self {
            ssrc,
            indicator: is_special.then_some(bits),
        }
    }

    pub fn message(self, kind: Kind) -> Message {
        Message::new(kind, self.ssrc)
    }

    /// A Floor Deny or a Floor Revoke.
    pub fn with_cause(self, kind: Kind, cause: u16) -> Message {
        let phrase = String::new();
        self.with_field(kind, Field::RejectCause { cause, phrase })
    }

    pub fn position_info(self, (position, priority): Place) -> Message {
        let info = Field::QueueInfo { position, priority };
        self.with_field(Kind::FloorQueuePositionInfo, info)
    }

    pub fn floor_idle(self) -> Message {
        self.with_field(Kind::FloorIdle, Field::MessageSequenceNumber(0))
    }

    /// The Floor Ack for a message, if that asks for one.
    pub fn ack_for(self, message: &Message, role: Role) -> Option<Message> {
        if !message.asks_for_ack() {
            return None;
        }
        let source = match role {
            Role::Controlling => source::CONTROLLING,
            Role::NonControlling => source::NON_CONTROLLING,
        };
        let ack = self.message(Kind::FloorAck).with(Field::Source(source));
        Some(ack.with(Field::MessageType(message.kind() as u8)))
    }

    /// The Floor Taken that names one talker, has the lists of several, or both.
    ///
    /// Permission to Request the Floor stands before the SSRC, because a known client hangs otherwise.
    pub fn floor_taken(
        self,
        named: Option<&Speaker>,
        listed: &[Speaker],
        bits: Option<u16>,
    ) -> Message {
        let all_bits = bits.unwrap_or(0) | self.indicator.unwrap_or(0);
        let may_request = all_bits & indicator::BROADCAST == 0;
        let identity = named.and_then(|speaker| speaker.user.clone());
        let mut taken = self
            .message(Kind::FloorTaken)
            .with_all(identity.map(Field::GrantedPartysIdentity))
            .with(Field::PermissionToRequestTheFloor(may_request))
            .with(Field::MessageSequenceNumber(0))
            .with_all(bits.or(self.indicator).map(Field::FloorIndicator));
        if !listed.is_empty() {
            return with_lists(taken, listed);
        }
        if let Some(speaker) = named {
            taken = taken
                .with_all(speaker.ssrc.map(Field::Ssrc))
                .with_all(speaker.alias.clone().map(Field::FunctionalAlias))
                .with(Field::Location(speaker.location));
        }
        taken
    }

    /// The Floor Taken for all who talk. It has the lists only if the floor is shared.
    pub fn floor_taken_by(self, speakers: &[Speaker], bits: Option<u16>) -> Message {
        let is_shared = bits.unwrap_or(0) & indicator::MULTI_TALKER != 0;
        match speakers {
            [only] if !is_shared => self.floor_taken(Some(only), &[], bits),
            _ => self.floor_taken(None, speakers, bits),
        }
    }

    fn with_field(self, kind: Kind, field: Field) -> Message {
        let bits = self.indicator.map(Field::FloorIndicator);
        self.message(kind).with(field).with_all(bits)
    }
}
