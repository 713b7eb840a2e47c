//! Session descriptions of an MCPTT leg (TS 24.380 clause 14): one line of speech and one of floor control.

mod bandwidth;
mod codec;
mod parameters;
mod read;
mod write;

use std::net::SocketAddr;

pub use self::codec::Codec;
pub use self::parameters::Parameters;
pub use self::read::{without_keys, without_version};
pub use self::write::{Ours, with_granted};

/// The longest description, in octets.
pub const MAX_SDP: usize = 16 << 10;

/// What a peer's description says.
#[derive(Clone, Debug, PartialEq)]
pub struct Description {
    /// Its `o=` line without the version: that stays the same throughout a session.
    pub origin: String,
    /// Its `t=` line, which an answer repeats.
    pub timing: Option<String>,
    pub layout: Vec<Line>,
    pub speech: Option<Speech>,
    pub floor: Floor,
}

/// One `m=` line. An answer has the same ones in the same order (RFC 3264).
#[derive(Clone, Debug, PartialEq)]
pub enum Line {
    Speech,
    Floor,
    /// One that we do not serve, as it is answered: with port 0.
    Declined(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Speech {
    /// The numbers of its `m=` line, and of the `c=` line that applies to it.
    pub line: usize,
    pub address_line: usize,
    /// `None` for the address 0.0.0.0, an old way to put a call on hold.
    pub address: Option<SocketAddr>,
    pub rtcp: Option<SocketAddr>,
    pub rtcp_mux: bool,
    pub direction: Direction,
    pub codecs: Vec<Codec>,
    pub ssrc: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Floor {
    pub line: usize,
    pub address_line: usize,
    pub address: Option<SocketAddr>,
    pub parameters: Parameters,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::Display)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Direction {
    SendRecv,
    SendOnly,
    RecvOnly,
    Inactive,
}

impl Direction {
    /// The same, as the other end sees it.
    pub fn mirrored(self) -> Self {
        match self {
            Self::SendOnly => Self::RecvOnly,
            Self::RecvOnly => Self::SendOnly,
            same => same,
        }
    }
}

/// Why a description cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {why}")]
pub struct Unusable {
    pub line: usize,
    pub why: String,
}

impl Unusable {
    pub fn new(line: usize, why: impl Into<String>) -> Self {
        Self {
            line,
            why: why.into(),
        }
    }
}
