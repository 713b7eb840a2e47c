//! The sockets of talkers and listeners.

use std::fmt;
use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;

use super::stamped;
use crate::support::private_address;

/// Beyond this many listeners, calls share their sockets, so that the load needs few descriptors.
const OWN_SOCKETS: usize = 1000;

/// So many calls, each with one talker.
#[derive(Clone, Copy)]
pub struct Shape {
    pub calls: usize,
    pub listeners: usize,
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { calls, listeners } = *self;
        let plural = |count| if count == 1 { "" } else { "s" };
        write!(
            f,
            "{calls} call{} of {listeners} listener{}",
            plural(calls),
            plural(listeners)
        )
    }
}

/// One peer's sockets.
pub struct Seat {
    pub media: UdpSocket,
    pub floor: UdpSocket,
}

impl Seat {
    fn new(host: &str) -> Result<Self> {
        Ok(Self {
            media: stamped::socket(host)?,
            floor: stamped::socket(host)?,
        })
    }

    pub fn media_address(&self) -> SocketAddr {
        self.media.local_addr().expect("it is bound")
    }

    pub fn floor_address(&self) -> SocketAddr {
        self.floor.local_addr().expect("it is bound")
    }
}

/// The peers of one call, or of several.
pub struct Row {
    pub talker: Seat,
    pub listeners: Vec<Seat>,
}

pub struct Crowd {
    pub shape: Shape,
    pub rows: Vec<Row>,
}

impl Crowd {
    /// On a loopback address of its own.
    pub fn new(shape: Shape) -> Result<Self> {
        let host = private_address();
        Self::on(&host, &host, shape)
    }

    pub fn on(talkers_host: &str, listeners_host: &str, shape: Shape) -> Result<Self> {
        let row = |_| {
            let listeners = (0..shape.listeners)
                .map(|_| Seat::new(listeners_host))
                .collect::<Result<_>>()?;
            Ok(Row {
                talker: Seat::new(talkers_host)?,
                listeners,
            })
        };
        let rows = (OWN_SOCKETS / shape.listeners).clamp(1, shape.calls);
        Ok(Self {
            shape,
            rows: (0..rows).map(row).collect::<Result<_>>()?,
        })
    }

    pub fn row(&self, call: usize) -> &Row {
        &self.rows[call % self.rows.len()]
    }

    /// Each call's row, in order.
    pub fn calls(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().cycle().take(self.shape.calls)
    }
}
