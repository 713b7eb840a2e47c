//! All that concerns one leg's packets: ports, sockets, NAT, SRTCP and rates.
//!
//! A leg has one description, its [`leg::PlacedLeg`], which the control thread makes and never changes. It has one
//! running state, its [`peers::Peer`], which belongs to the call's worker.

pub mod content;
pub mod host;
pub mod indices;
pub mod keep_alive;
pub mod kernel;
pub mod leg;
pub mod loops;
pub mod multicast;
pub mod nat;
pub mod peers;
pub mod placement;
pub mod ports;
pub mod protection;
mod rate;
pub mod reader;
pub mod ready;
pub mod reception;
pub mod remote;
pub mod udp;

use crate::session::Invalid;

/// Why a leg cannot have ports.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// Something else has them.
    #[error("{0}")]
    Conflict(String),
    /// A side's address is not one of this machine's.
    #[error("{0}")]
    WrongAddress(String),
    #[error("{0}")]
    Unavailable(String),
}
