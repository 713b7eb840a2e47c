//! The value of a Location field (TS 24.380 8.2.3.21).

use serde::Serialize;

/// Where a talker is. The octets are carried as they came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Location {
    /// Type 0: not known, or not to be told.
    #[default]
    NotProvided,
    /// Type 1: E-UTRAN cell global identifier.
    Ecgi(#[serde(with = "hex")] [u8; 7]),
    /// Type 2.
    TrackingArea(#[serde(with = "hex")] [u8; 5]),
    /// Type 3.
    Plmn(#[serde(with = "hex")] [u8; 3]),
    /// Type 4.
    MbmsServiceArea(#[serde(with = "hex")] [u8; 2]),
    /// Type 5.
    MbsfnArea(#[serde(with = "hex")] [u8; 1]),
    /// Type 6: two coordinates of three octets each.
    Coordinates(#[serde(with = "hex")] [u8; 6]),
    /// Type 7.
    Altitude(#[serde(with = "hex")] [u8; 2]),
}

impl Location {
    /// Takes one location off the front of `octets`.
    pub(super) fn read(octets: &mut &[u8]) -> Option<Self> {
        fn take<const N: usize>(octets: &mut &[u8]) -> Option<[u8; N]> {
            octets.split_off(..N)?.try_into().ok()
        }
        Some(match octets.split_off_first()? {
            0 => Self::NotProvided,
            1 => Self::Ecgi(take(octets)?),
            2 => Self::TrackingArea(take(octets)?),
            3 => Self::Plmn(take(octets)?),
            4 => Self::MbmsServiceArea(take(octets)?),
            5 => Self::MbsfnArea(take(octets)?),
            6 => Self::Coordinates(take(octets)?),
            7 => Self::Altitude(take(octets)?),
            _ => return None,
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let (location_type, value): (u8, &[u8]) = match self {
            Self::NotProvided => (0, &[]),
            Self::Ecgi(value) => (1, value),
            Self::TrackingArea(value) => (2, value),
            Self::Plmn(value) => (3, value),
            Self::MbmsServiceArea(value) => (4, value),
            Self::MbsfnArea(value) => (5, value),
            Self::Coordinates(value) => (6, value),
            Self::Altitude(value) => (7, value),
        };
        out.push(location_type);
        out.extend(value);
    }
}
