//! Forwarding speech in the kernel, with an eBPF program at tc ingress.
//!
//! The kernel's table is only a cache. A worker that has forwarded a packet of a stream enters that stream as a *flow*,
//! with a ready-made header for each listener. The program repeats that for the stream's further packets, and logs
//! their RTP headers. The worker reads the log back, and so keeps its timers and metrics as if it had seen each packet.
//!
//! Without the cargo feature, [`Kernel`] cannot be loaded and so has no values.

#![cfg_attr(not(feature = "kernel"), allow(dead_code))]

#[cfg(not(feature = "kernel"))]
mod absent;
#[cfg(feature = "kernel")]
mod hops;
#[cfg(feature = "kernel")]
mod maps;
#[cfg(feature = "kernel")]
mod netlink;
mod pins;
#[cfg(feature = "kernel")]
mod program;
#[cfg(feature = "kernel")]
mod table;

use std::net::SocketAddr;
use std::time::Duration;

use strum::{EnumCount, IntoStaticStr, VariantArray};

#[cfg(not(feature = "kernel"))]
pub use self::absent::{Entry, Kernel, Table};
pub use self::pins::Pins;
#[cfg(feature = "kernel")]
pub use self::program::Kernel;
#[cfg(feature = "kernel")]
pub use self::table::{Entry, Table};
use super::ports::Egress;
use crate::config::Side;

/// How long the kernel goes on by itself after a worker was last heard from.
pub const LEASE: Duration = Duration::from_secs(10);
/// The longest RTP packet that it forwards, and the most listeners that it copies one to.
pub const MAX_RTP: usize = 512;
pub const MAX_LISTENERS: usize = 512;

/// The packets of one source with one SSRC and one payload type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stream {
    pub from: SocketAddr,
    pub ssrc: u32,
    pub payload_type: u8,
}

pub struct Flow<'a> {
    pub stream: Stream,
    /// Our own port that it arrives at.
    pub to: SocketAddr,
    pub listeners: &'a [Listener],
    /// Its sender's limit, and how far ahead of that it is.
    pub packets_per_second: u32,
    pub ahead: Duration,
}

#[derive(Clone, Copy)]
pub struct Listener {
    pub side: Side,
    pub egress: Egress,
    pub to: SocketAddr,
    pub payload_type: u8,
}

/// What has passed in a flow since it was last read.
#[derive(Default)]
pub struct Passed {
    pub packets: u32,
    /// The latest of them, each with its age and the first 8 octets of its header.
    pub log: Vec<(Duration, [u8; 8])>,
    /// For each side: the copies that were sent, and those that could not be.
    pub copies: [(u64, u64); Side::COUNT],
}

/// Why speech was forwarded from the socket, although the kernel forwards too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Fallback {
    /// The first of its stream, or the first since something changed.
    FirstPacket,
    /// A next hop is still being looked for.
    NoNextHop,
    /// It goes by loopback, multicast, IPsec, a rule on ports or a link other than Ethernet, or changes its IP version.
    UnsupportedRoute,
    TooManyListeners,
    TooManyFlows,
    Traced,
    TooLong,
    /// Its flow is in the kernel, but it has IP options or padding, came in fragments or joined to others, or came by another interface.
    UnusualPacket,
}
