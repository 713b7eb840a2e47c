//! A call's legs: whom a datagram is from, and where one for a leg goes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use slab::Slab;
use strum::{EnumCount, VariantArray};

use super::link::{Link, any_port};
use super::ports::Plane;
use super::protection::Protection;
use super::rate::Allowance;
use super::ready::Wakers;
use super::station::Station;
use crate::floor::Leg;
use crate::wire::Dialect;

pub struct Peers {
    legs: HashMap<Leg, Box<Peer>>,
    pub stations: Slab<Station>,
    /// A leg has latched since this was last cleared.
    pub has_latched: bool,
    wakers: Wakers,
}

/// One leg.
pub struct Peer {
    pub link: Arc<Link>,
    pub dialect: Dialect,
    pub station: usize,
    pub protection: Option<Box<Protection>>,
    pub floor_allowance: Allowance,
    pub media_allowance: Allowance,
    pub latches: bool,
    /// The ports that have been learnt.
    pub latched: [Option<u16>; Plane::COUNT],
}

impl Peers {
    pub fn new(wakers: Wakers) -> Self {
        Self { legs: HashMap::default(), stations: Slab::new(), has_latched: false, wakers }
    }

    pub fn get(&self, leg: Leg) -> Option<&Peer> {
        self.legs.get(&leg).map(AsRef::as_ref)
    }

    pub fn get_mut(&mut self, leg: Leg) -> Option<&mut Peer> {
        self.legs.get_mut(&leg).map(AsMut::as_mut)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.legs.values().map(AsRef::as_ref)
    }

    /// What a trace calls a leg.
    pub fn name(&self, leg: Leg) -> Option<Arc<str>> {
        match leg {
            Leg::Controller => Some("(controller)".into()),
            Leg::Bearer => Some("(bearer)".into()),
            Leg::Participant(_) => self.get(leg)?.link.spec.id.clone(),
        }
    }

    /// The leg that a datagram is from, or that may latch on to its source.
    pub fn identify(&self, station: usize, plane: Plane, source: SocketAddr) -> Option<Leg> {
        let here = self.stations.get(station).filter(|_| source.port() != 0)?;
        here.sources.get(&(plane, source)).copied().or_else(|| {
            let leg = *here.sources.get(&(plane, any_port(source)))?;
            let owners = self.stations.iter().flat_map(|(_, station)| {
                Plane::VARIANTS.iter().filter_map(|&plane| station.sources.get(&(plane, source)))
            });
            let is_taken = owners.into_iter().any(|&owner| owner != leg) || here.ports.is_of_this_node(source);
            (!is_taken).then_some(leg)
        })
    }

    /// Learns a leg's port from a valid packet, if it latches and has not yet. Says whether it did.
    pub fn latch(&mut self, leg: Leg, plane: Plane, port: u16) -> bool {
        let is_open = |peer: &&mut Box<Peer>| peer.latched[plane as usize].is_none() && peer.latches;
        let Some(peer) = self.legs.get_mut(&leg).filter(is_open) else { return false };
        let station = &mut self.stations[peer.station];
        station.unlist(peer);
        (peer.latched[plane as usize], self.has_latched) = (Some(port), true);
        station.sources.extend(peer.sources().map(|source| (source, leg)));
        true
    }

    /// Adds a leg, or replaces it. What has been learnt about it stays, as far as it still applies.
    pub fn attach(&mut self, link: Arc<Link>, now: Instant) {
        let known =
            self.stations.iter().find(|(_, station)| Arc::ptr_eq(&station.ports, &link.ports)).map(|(key, _)| key);
        let station = known.unwrap_or_else(|| {
            self.stations.insert(Station::new(link.ports.clone(), self.stations.vacant_key(), &self.wakers))
        });
        self.stations[station].legs += 1;
        let (leg, dialect, allowance) = (link.leg, link.dialect(), Allowance::new(now));
        let mut earlier = self.detach(leg);
        let keys = earlier.as_mut().and_then(|earlier| earlier.protection.take());
        let protection =
            link.master_key().zip(dialect.floor_ssrc).map(|(master, ssrc)| Protection::new(master, ssrc, keys, now));
        let stays = |earlier: &Peer| {
            link.remote().latch
                && earlier.station == station
                && earlier.link.remote().addresses == link.remote().addresses
        };
        let latched = earlier.filter(|earlier| stays(earlier)).map(|earlier| earlier.latched).unwrap_or_default();
        let peer = Peer {
            latches: link.remote().latch,
            link,
            dialect,
            station,
            protection,
            floor_allowance: allowance,
            media_allowance: allowance,
            latched,
        };
        for source in peer.sources() {
            if let Some(squatter) = self.stations[station].sources.insert(source, leg).filter(|&other| other != leg) {
                self.unlatch(squatter, source.0);
            }
        }
        self.legs.insert(leg, peer.into());
    }

    /// A declared address wins over a learnt one, and the leg that had learnt it may latch again.
    fn unlatch(&mut self, leg: Leg, plane: Plane) {
        let Some(peer) = self.legs.get_mut(&leg) else { return };
        if peer.latched[plane as usize].take().is_some() {
            peer.sources().for_each(|source| _ = self.stations[peer.station].sources.entry(source).or_insert(leg));
        }
    }

    pub fn detach(&mut self, leg: Leg) -> Option<Box<Peer>> {
        let peer = self.legs.remove(&leg)?;
        let station = &mut self.stations[peer.station];
        station.unlist(&peer);
        station.legs -= 1;
        if station.legs == 0 {
            self.stations.remove(peer.station);
        }
        Some(peer)
    }
}

impl Peer {
    /// The socket and the address that reach this leg on a plane.
    pub fn destination(&self, plane: Plane) -> Option<(Plane, SocketAddr)> {
        let is_held = plane != Plane::Floor && self.link.negotiated().is_some_and(|negotiated| negotiated.on_hold);
        let declared = self.link.remote().addresses;
        let is_multiplexed = plane == Plane::Rtcp && declared[Plane::Media as usize] == declared[Plane::Rtcp as usize];
        let socket = if is_multiplexed { Plane::Media } else { plane };
        declared[socket as usize].filter(|_| !is_held).map(|address| (socket, self.learnt(socket, address)))
    }

    pub fn sources(&self) -> impl Iterator<Item = (Plane, SocketAddr)> {
        self.link.remote().sources().map(|(plane, address)| (plane, self.learnt(plane, address)))
    }

    fn learnt(&self, plane: Plane, mut declared: SocketAddr) -> SocketAddr {
        declared.set_port(self.latched[plane as usize].unwrap_or(declared.port()));
        declared
    }
}
