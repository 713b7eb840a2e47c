//! The lists that speech is sent to.

use std::net::SocketAddr;

use strum::EnumCount;

use crate::floor::{Call, Leg, Voice};
use crate::transport::peers::Peers;
use crate::transport::remote::Plane;

/// Where each voice's speech and RTCP go. A list is made when it is first needed after the members have changed.
#[derive(Default)]
pub struct Audiences {
    version: u64,
    lists: [[Option<Box<[Target]>>; 2]; Voice::COUNT],
}

#[derive(Clone, Copy)]
pub struct Target {
    pub leg: Leg,
    pub reader: u32,
    pub socket: Plane,
    pub address: SocketAddr,
    /// The number under which it wants the call's speech.
    pub payload_type: Option<u8>,
    /// It is RTCP that needs the leg's key.
    pub is_protected: bool,
}

impl Audiences {
    pub fn forget(&mut self) {
        self.lists = Default::default();
    }

    /// The listeners, grouped by socket and payload type, after the controller if there is one.
    pub fn get(&mut self, voice: Voice, plane: Plane, call: &Call, peers: &Peers) -> &[Target] {
        if std::mem::replace(&mut self.version, call.listeners_version()) != call.listeners_version() {
            self.forget();
        }
        self.lists[voice as usize][usize::from(plane == Plane::Rtcp)].get_or_insert_with(|| {
            let target = |leg| {
                let peer = peers.get(leg)?;
                let (socket, address) = peer.destination(plane)?;
                let payload_type = peer.payload_types.map(|types| types.outbound).or(peers.common_payload_type);
                let is_protected = plane == Plane::Rtcp && peer.protects_rtcp();
                Some(Target { leg, reader: peer.reader() as u32, socket, address, payload_type, is_protected })
            };
            let mut targets: Box<[Target]> =
                call.listeners(voice).chain([Leg::Controller]).filter_map(target).collect();
            targets.sort_by_key(|target| {
                (target.leg != Leg::Controller, target.reader, target.socket as u8, target.payload_type)
            });
            targets
        })
    }
}
