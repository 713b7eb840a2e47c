//! What every message that a call makes up has in common.

use crate::floor::Settings;
use crate::floor::group::request::Place;
use crate::wire::codes::indicator;
use crate::wire::{Field, Kind, Message};

#[derive(Clone, Copy, Debug)]
pub struct Author {
    /// Our header SSRC.
    pub ssrc: u32,
    /// The Floor Indicator, if the call is of a sort that every message has to show (6.3.4, 6.3.5).
    pub indicator: Option<u16>,
}

impl Author {
    pub fn new(ssrc: u32, settings: &Settings) -> Self {
        let is_special = |bits: &u16| bits & indicator::CALL_TYPE != indicator::NORMAL;
        Self {
            ssrc,
            indicator: Some(settings.indicator()).filter(is_special),
        }
    }

    /// A Floor Deny or a Floor Revoke.
    pub fn with_cause(self, kind: Kind, cause: u16) -> Message {
        self.says(
            kind,
            Field::RejectCause {
                cause,
                phrase: String::new(),
            },
        )
    }

    pub fn position_info(self, (position, priority): Place) -> Message {
        self.says(
            Kind::FloorQueuePositionInfo,
            Field::QueueInfo { position, priority },
        )
    }

    /// Its sequence number is a placeholder until it is handed out.
    pub fn floor_idle(self) -> Message {
        self.says(Kind::FloorIdle, Field::MessageSequenceNumber(0))
    }

    fn says(self, kind: Kind, field: Field) -> Message {
        Message::new(kind, self.ssrc)
            .with(field)
            .with_all(self.indicator.map(Field::FloorIndicator))
    }
}
