//! The lists that speech is sent to.

use std::net::{SocketAddr, SocketAddrV4};

use strum::EnumCount;

use crate::floor::{Call, Leg, Route, Voice};
use crate::transport::peers::Peers;
use crate::transport::remote::Plane;

/// Where each voice's speech and RTCP go. A list is made when it is first needed after the members have changed.
#[derive(Default)]
pub struct Audiences {
    version: u64,
    /// How often a leg has come, gone or moved.
    pub changes: u32,
    lists: [[Option<Box<[Run]>>; 2]; Voice::COUNT],
}

/// Listeners that are sent the same octets from the same socket.
pub struct Run {
    pub way: Way,
    /// IPv4 is kept apart, where a listener takes less than half of the room.
    v4: Box<[(Leg, SocketAddrV4)]>,
    v6: Box<[(Leg, SocketAddr)]>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Way {
    /// They are participants or the bearer, on whichever side, and not the controller.
    pub is_local: bool,
    pub reader: u32,
    pub socket: Plane,
    /// The number under which they want the call's speech.
    pub payload_type: Option<u8>,
    /// The same for key presses, if they have negotiated those.
    pub key_presses: Option<u8>,
    /// The one leg whose key this RTCP needs.
    pub protected_for: Option<Leg>,
}

impl Way {
    pub fn is_on(self, route: Route) -> bool {
        if self.is_local { route.down } else { route.up }
    }
}

impl Audiences {
    pub fn forget(&mut self) {
        (self.lists, self.changes) = (Default::default(), self.changes.wrapping_add(1));
    }

    /// The controller is first, if there is one.
    pub fn get(&mut self, voice: Voice, plane: Plane, call: &Call, peers: &Peers) -> &[Run] {
        let status = call.status();
        if self.version != status.listeners_version {
            (self.lists, self.version) = (Default::default(), status.listeners_version);
        }
        self.lists[voice as usize][usize::from(plane == Plane::Rtcp)].get_or_insert_with(|| {
            let listener = |leg| {
                let peer = peers.get(leg)?;
                let (socket, address) = peer.destination(plane)?;
                let way = Way {
                    is_local: leg != Leg::Controller,
                    reader: peer.reader() as u32,
                    socket,
                    payload_type: peer
                        .payload_types
                        .map(|types| types.outbound)
                        .or(peers.common_payload_type),
                    key_presses: peer
                        .payload_types
                        .and_then(|types| Some(types.key_presses?.outbound)),
                    protected_for: (plane == Plane::Rtcp && peer.protects_rtcp()).then_some(leg),
                };
                Some((way, leg, address))
            };
            let mut all = Vec::with_capacity(status.participants + 2);
            all.extend(
                call.listeners(voice)
                    .chain([Leg::Controller])
                    .filter_map(listener),
            );
            all.sort_by_key(|&(way, ..)| way);
            all.chunk_by(|one, other| one.0 == other.0)
                .map(Run::of)
                .collect()
        })
    }
}

impl Run {
    fn of(listeners: &[(Way, Leg, SocketAddr)]) -> Self {
        let count = listeners
            .iter()
            .filter(|(.., address)| address.is_ipv4())
            .count();
        let (mut v4, mut v6) = (
            Vec::with_capacity(count),
            Vec::with_capacity(listeners.len() - count),
        );
        for &(_, leg, address) in listeners {
            match address {
                SocketAddr::V4(address) => v4.push((leg, address)),
                SocketAddr::V6(_) => v6.push((leg, address)),
            }
        }
        Self {
            way: listeners[0].0,
            v4: v4.into(),
            v6: v6.into(),
        }
    }

    pub fn listeners(&self) -> impl Iterator<Item = (Leg, SocketAddr)> {
        self.v4
            .iter()
            .map(|&(leg, address)| (leg, address.into()))
            .chain(self.v6.iter().copied())
    }
}
