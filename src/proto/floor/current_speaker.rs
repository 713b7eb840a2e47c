//! A talker as the signalling plane takes it to a controller at a merge (6.5.2.3.2).

use crate::wire::{Field, Kind, Message, TrackInfo};

/// The content of a floor request document (TS 24.379 F.5).
#[derive(Clone, Debug, PartialEq)]
pub struct CurrentSpeaker {
    /// It overrides another talker, on the dual floor.
    pub is_dual: bool,
    /// The SSRC of its speech.
    pub ssrc: u32,
    /// Its effective priority.
    pub priority: u8,
    /// Its MCPTT ID, unless that is unknown or private.
    pub user: Option<String>,
    /// The Track Info of its request, as that would go up.
    pub track_info: TrackInfo,
    /// The Floor Indicator.
    pub indicator: u16,
}

impl CurrentSpeaker {
    /// The Floor Request that says the same.
    pub fn floor_request(&self) -> Message {
        Message::new(Kind::FloorRequest, self.ssrc)
            .with(Field::FloorPriority(self.priority))
            .with_all(self.user.clone().map(Field::UserId))
            .with(Field::TrackInfo(self.track_info.clone()))
            .with(Field::FloorIndicator(self.indicator))
    }
}
