//! Why a packet went no further.

use strum::{EnumCount, IntoStaticStr, VariantArray};

use crate::floor;
use crate::wire::Malformed;

/// The fate of a packet that was dropped. Each name is a `reason` of the metric `dropped_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Discard {
    /// It came from an address that is no leg of the call.
    UnknownSource,
    /// It is longer than [`crate::wire::MAX_DATAGRAM`].
    TooLong,
    /// It is badly framed, or is not what belongs on its port.
    Malformed,
    /// It is RTCP with no floor control in it, on a floor control port.
    NotFloorControl,
    UnknownSubtype,
    PrivateLayout,
    /// A participant sent a server's message, or the reverse.
    WrongDirection,
    /// Its last reference names no participant of the call.
    UnknownReference,
    /// It is meant for one participant, and nothing says which.
    NoAddressee,
    AckNotDue,
    TrackInfoFull,
    /// Its sender may not ask for that.
    NotAuthorised,
    /// It came from the controller of a call that has split.
    Split,
    /// Media from a participant that does not have the floor.
    NoPermission,
    /// Our own talker's media, sent back by the controller.
    Echo,
    /// RTCP other than a sender report, which has no meaning beyond its own hop.
    Rtcp,
    /// Its leg has sent more than its rate allows.
    RateLimited,
    /// On a protected leg, it is in the clear, under another key, or altered.
    Unauthenticated,
    /// On a protected leg, it has been received before.
    Replayed,
    /// The kernel refused to send it, or there was no SRTCP index for it.
    SendFailed,
    /// The participant's state has no procedure for it (TS 24.380 6.5.5.1), or it has come before the
    /// controller's answer to our offer.
    NoProcedure,
}

impl Discard {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether it happens in a healthy call.
    pub fn is_routine(self) -> bool {
        matches!(
            self,
            Self::Echo
                | Self::Rtcp
                | Self::NoPermission
                | Self::Split
                | Self::AckNotDue
                | Self::NoProcedure
                | Self::NotFloorControl
        )
    }
}

impl From<Malformed> for Discard {
    fn from(malformed: Malformed) -> Self {
        match malformed {
            Malformed::NotFloorControl => Self::NotFloorControl,
            Malformed::UnknownSubtype(_) => Self::UnknownSubtype,
            Malformed::PrivateLayout => Self::PrivateLayout,
            _ => Self::Malformed,
        }
    }
}

impl From<floor::Discard> for Discard {
    fn from(discard: floor::Discard) -> Self {
        match discard {
            floor::Discard::UnknownSource => Self::UnknownSource,
            floor::Discard::Malformed => Self::Malformed,
            floor::Discard::WrongDirection => Self::WrongDirection,
            floor::Discard::UnknownReference => Self::UnknownReference,
            floor::Discard::NoAddressee => Self::NoAddressee,
            floor::Discard::AckNotDue => Self::AckNotDue,
            floor::Discard::TrackInfoFull => Self::TrackInfoFull,
            floor::Discard::NotAuthorised => Self::NotAuthorised,
            floor::Discard::Split => Self::Split,
            floor::Discard::NoPermission => Self::NoPermission,
            floor::Discard::Echo => Self::Echo,
            floor::Discard::Rtcp => Self::Rtcp,
            floor::Discard::NoProcedure => Self::NoProcedure,
        }
    }
}
