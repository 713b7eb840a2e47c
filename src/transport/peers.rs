//! A call's legs: whom a datagram is from, and where one for a leg goes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use slab::Slab;
use strum::VariantArray;

use super::leg::{PlacedLeg, any_port};
use super::nat::{Evidence, Nat, Verdict};
use super::ports::Plane;
use super::protection::Protection;
use super::rate::Allowance;
use super::reader::PortReader;
use super::ready::Wakers;
use crate::floor::Leg;
use crate::session::PayloadTypes;
use crate::wire::Dialect;

pub struct Peers {
    legs: HashMap<Leg, Box<Peer>>,
    pub readers: Slab<PortReader>,
    /// A leg has latched since this was last cleared.
    pub has_latched: bool,
    /// The number of the call's speech on the legs that have negotiated none.
    pub common_payload_type: Option<u8>,
    wakers: Wakers,
}

/// One leg.
pub struct Peer {
    pub link: Arc<PlacedLeg>,
    pub dialect: Dialect,
    pub reader: usize,
    pub protection: Option<Box<Protection>>,
    pub floor_allowance: Allowance,
    pub media_allowance: Allowance,
    pub payload_types: Option<PayloadTypes>,
    /// If it latches.
    nat: Option<Box<Nat>>,
}

impl Peers {
    pub fn new(wakers: Wakers) -> Self {
        Self { legs: HashMap::default(), readers: Slab::new(), has_latched: false, common_payload_type: None, wakers }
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
    pub fn identify(&self, reader: usize, plane: Plane, source: SocketAddr) -> Option<Leg> {
        let here = self.readers.get(reader).filter(|_| source.port() != 0)?;
        here.sources.get(&(plane, source)).copied().or_else(|| {
            let leg = *here.sources.get(&(plane, any_port(source)))?;
            let owners = self.readers.iter().flat_map(|(_, reader)| {
                Plane::VARIANTS.iter().filter_map(|&plane| reader.sources.get(&(plane, source)))
            });
            let is_taken = owners.into_iter().any(|&owner| owner != leg) || here.ports.is_of_this_node(source);
            (!is_taken).then_some(leg)
        })
    }

    /// Judges a valid packet that was identified as this leg's, and learns its port if that is called for.
    #[inline]
    pub fn admit(
        &mut self,
        leg: Leg,
        (plane, port): (Plane, u16),
        evidence: Evidence,
        is_expected: impl FnOnce() -> bool,
        now: Instant,
    ) -> Verdict {
        let Some(peer) = self.legs.get_mut(&leg) else { return Verdict::Stranger };
        let Some(nat) = &mut peer.nat else { return Verdict::Stays };
        let earlier = nat.port(plane);
        let verdict = nat.judge(plane, port, evidence, is_expected, now);
        if verdict == Verdict::Moves
            && let Some(declared) = peer.link.remote().addresses[plane as usize]
        {
            let reader = &mut self.readers[peer.reader];
            reader.unlist(leg, [(plane, with_port(declared, earlier))].into_iter());
            reader.sources.insert((plane, with_port(declared, Some(port))), leg);
            self.has_latched = true;
        }
        verdict
    }

    /// The leg has been set up again, so its ports may be learnt anew.
    pub fn reopen(&mut self, leg: Leg, now: Instant) {
        self.legs.get_mut(&leg).and_then(|peer| peer.nat.as_mut()).into_iter().for_each(|nat| nat.reopen(now));
    }

    /// Adds a leg, or replaces it. What has been learnt about it stays, as far as it still applies.
    pub fn attach(&mut self, link: Arc<PlacedLeg>, now: Instant) {
        let known = self.readers.iter().find(|(_, reader)| Arc::ptr_eq(&reader.ports, &link.ports)).map(|(key, _)| key);
        let reader = known.unwrap_or_else(|| {
            self.readers.insert(PortReader::new(link.ports.clone(), self.readers.vacant_key(), &self.wakers))
        });
        self.readers[reader].legs += 1;
        let (leg, dialect, allowance) = (link.leg, link.dialect(), Allowance::new(now));
        let mut earlier = self.detach(leg);
        let keys = earlier.as_mut().and_then(|earlier| earlier.protection.take());
        let protection =
            link.master_key().zip(dialect.floor_ssrc).map(|(master, ssrc)| Protection::new(master, ssrc, keys, now));
        let earlier = earlier.filter(|earlier| earlier.reader == reader);
        let nat =
            link.remote().latch.then(|| earlier.and_then(|earlier| earlier.nat_for(&link, now)).unwrap_or_default());
        let payload_types = link.session.as_ref().and_then(|session| session.payload_types());
        let format = link.session.as_ref().and_then(|session| session.format());
        self.common_payload_type = format.map(|format| format.payload_type).or(self.common_payload_type);
        let peer = Peer {
            link,
            dialect,
            reader,
            protection,
            floor_allowance: allowance,
            media_allowance: allowance,
            payload_types,
            nat,
        };
        for source in peer.sources() {
            if let Some(squatter) = self.readers[reader].sources.insert(source, leg).filter(|&other| other != leg) {
                self.unlatch(squatter, source.0, now);
            }
        }
        self.legs.insert(leg, peer.into());
    }

    /// A declared address wins over a learnt one, and the leg that had learnt it may latch again.
    fn unlatch(&mut self, leg: Leg, plane: Plane, now: Instant) {
        let Some(peer) = self.legs.get_mut(&leg) else { return };
        if let Some(nat) = peer.nat.as_mut().filter(|nat| nat.port(plane).is_some()) {
            nat.forget(plane, now);
            peer.sources().for_each(|source| _ = self.readers[peer.reader].sources.entry(source).or_insert(leg));
        }
    }

    pub fn detach(&mut self, leg: Leg) -> Option<Box<Peer>> {
        let peer = self.legs.remove(&leg)?;
        let reader = &mut self.readers[peer.reader];
        reader.unlist(leg, peer.sources());
        reader.legs -= 1;
        if reader.legs == 0 {
            self.readers.remove(peer.reader);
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
        declared[socket as usize].filter(|_| !is_held).map(|address| (socket, with_port(address, self.learnt(socket))))
    }

    pub fn learnt(&self, plane: Plane) -> Option<u16> {
        self.nat.as_ref()?.port(plane)
    }

    fn sources(&self) -> impl Iterator<Item = (Plane, SocketAddr)> {
        let learnt = |plane, address: SocketAddr| self.learnt(plane).filter(|_| address != any_port(address));
        self.link.remote().sources().map(move |(plane, address)| (plane, with_port(address, learnt(plane, address))))
    }

    /// What has been learnt, as far as it holds for the leg's next description.
    fn nat_for(self, next: &PlacedLeg, now: Instant) -> Option<Box<Nat>> {
        let (mut nat, before, after) = (self.nat?, self.link.remote().addresses, next.remote().addresses);
        if next.spec.sdp.is_some() && next.spec.sdp != self.link.spec.sdp {
            nat.reopen(now);
        }
        for (&plane, (before, after)) in Plane::VARIANTS.iter().zip(before.into_iter().zip(after)) {
            // Where the declared port has proved to be the real one, so will the new one.
            let is_translated = nat.port(plane) != before.map(|declared| declared.port());
            match before == after {
                true => {}
                false if is_translated && before.map(any_port) == after.map(any_port) => nat.reopen(now),
                false => nat.forget(plane, now),
            }
        }
        Some(nat)
    }
}

fn with_port(mut declared: SocketAddr, learnt: Option<u16>) -> SocketAddr {
    declared.set_port(learnt.unwrap_or(declared.port()));
    declared
}
