//! The message types (TS 24.380 8.2.2).

use serde::{Deserialize, Serialize};
use strum::{EnumCount, FromRepr, IntoStaticStr, VariantArray};

/// The subtype bit that asks for a Floor Ack.
pub(super) const ACK_BIT: u8 = 0x10;

/// A message's type: the low four bits of its RTCP subtype.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    Deserialize,
    EnumCount,
    FromRepr,
    IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[repr(u8)]
#[non_exhaustive]
#[expect(
    missing_docs,
    reason = "each variant is the standard's name for the message"
)]
pub enum Kind {
    FloorRequest = 0,
    FloorGranted = 1,
    FloorTaken = 2,
    FloorDeny = 3,
    FloorRelease = 4,
    FloorIdle = 5,
    FloorRevoke = 6,
    FloorRevokeRequest = 7,
    FloorQueuePositionRequest = 8,
    FloorQueuePositionInfo = 9,
    FloorAck = 10,
    UnicastMediaFlowControl = 11,
    QueuedFloorRequests = 14,
    FloorReleaseMultiTalker = 15,
}

impl Kind {
    /// The name used in metrics and JSON, such as `floor_request`.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// The type of a five-bit subtype, if the standard defines it.
    pub(super) fn of_subtype(subtype: u8) -> Option<Self> {
        Self::from_repr(subtype & !ACK_BIT)
            .filter(|kind| subtype & ACK_BIT == 0 || kind.may_ask_for_ack())
    }

    pub(super) fn may_ask_for_ack(self) -> bool {
        use Kind::*;
        !matches!(
            self,
            FloorRequest
                | FloorRevoke
                | FloorRevokeRequest
                | FloorQueuePositionRequest
                | FloorAck
                | FloorReleaseMultiTalker
        )
    }
}
