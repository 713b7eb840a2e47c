//! A call's legs: whom a datagram is from, and where one for a leg goes.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use slab::Slab;
use strum::VariantArray;

use super::leg::PlacedLeg;
use super::nat::{Evidence, Nat, Verdict};
use super::protection::Protection;
use super::rate::Allowance;
use super::reader::{CallPlace, PortReader};
use super::remote::{Plane, Source, any_port};
use crate::discard::Discard;
use crate::floor::Leg;
use crate::session::PayloadTypes;

pub struct Peers {
    legs: HashMap<Leg, Peer>,
    pub readers: Slab<PortReader>,
    /// A leg has latched since this was last cleared.
    pub has_latched: bool,
    /// The legs whose learnt ports have changed or gone, until that is stored.
    pub moved: BTreeSet<Leg>,
    /// The legs whose [`Protection`] has news, until that is taken.
    pub with_key_news: BTreeSet<Leg>,
    /// The number of the call's speech on the legs that have negotiated none.
    pub common_payload_type: Option<u8>,
    place: CallPlace,
    began: Instant,
}

/// One leg.
pub struct Peer {
    pub placed: Arc<PlacedLeg>,
    reader: u32,
    pub protection: Option<Box<Protection>>,
    /// For floor control, and for media.
    allowances: [Allowance; 2],
    pub payload_types: Option<PayloadTypes>,
    /// It is sent its own speech.
    pub gets_echo: bool,
    /// If it latches.
    nat: Option<Box<Nat>>,
}

impl Peers {
    /// With room for so many legs.
    pub fn new(place: CallPlace, legs: usize, now: Instant) -> Self {
        Self {
            legs: HashMap::with_capacity_and_hasher(legs, Default::default()),
            readers: Slab::with_capacity(2),
            has_latched: false,
            moved: BTreeSet::new(),
            with_key_news: BTreeSet::new(),
            common_payload_type: None,
            place,
            began: now,
        }
    }

    pub fn get(&self, leg: Leg) -> Option<&Peer> {
        self.legs.get(&leg)
    }

    pub fn get_mut(&mut self, leg: Leg) -> Option<&mut Peer> {
        self.legs.get_mut(&leg)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.legs.values()
    }

    /// Why a packet from no known address is dropped. A controller's first ones can overtake its answer to our offer.
    pub fn verdict_on_stranger(&self, reader: usize) -> Discard {
        let is_early = self.get(Leg::Controller).is_some_and(|controller| {
            let placed = &controller.placed;
            Arc::ptr_eq(&placed.ports, &self.readers[reader].ports)
                && placed.negotiated().is_some_and(|terms| !terms.are_agreed())
        });
        if is_early {
            Discard::NoProcedure
        } else {
            Discard::UnknownSource
        }
    }

    /// A leg's RTCP in the clear.
    pub fn open<'a>(
        &mut self,
        leg: Leg,
        datagram: &'a [u8],
        now: Instant,
    ) -> Result<Cow<'a, [u8]>, Discard> {
        let peer = self.legs.get_mut(&leg).ok_or(Discard::UnknownSource)?;
        let Some(protection) = &mut peer.protection else {
            return Ok(datagram.into());
        };
        let opened = protection.unprotect(datagram, now);
        if protection.has_news() {
            self.with_key_news.insert(leg);
        }
        opened.map(Cow::Owned)
    }

    /// Counts a packet against its leg's rate. Returns the leg, and whether the packet is within that.
    pub fn charge(
        &mut self,
        leg: Leg,
        plane: Plane,
        per_second: u32,
        now: Instant,
    ) -> Option<(&Peer, bool)> {
        let peer = self.legs.get_mut(&leg)?;
        let is_within =
            peer.allowances[usize::from(plane != Plane::Floor)].spend(per_second, now - self.began);
        Some((peer, is_within))
    }

    /// Counts an emergency that is beyond its leg's rate. Says whether it is within the reserve for that.
    pub fn charge_emergency(&mut self, leg: Leg, per_second: u32, now: Instant) -> bool {
        let peer = self.legs.get_mut(&leg);
        peer.is_some_and(|peer| peer.allowances[0].spend_reserve(per_second, now - self.began))
    }

    /// Counts media against its leg's rate that has passed already.
    pub fn charge_afterwards(&mut self, leg: Leg, packets: u64, per_second: u32, now: Instant) {
        let peer = self.legs.get_mut(&leg);
        peer.into_iter().for_each(|peer| {
            peer.allowances[1].spend_anyway(packets, per_second, now - self.began)
        });
    }

    /// How far a leg's media is ahead of its rate.
    pub fn ahead(&self, leg: Leg, now: Instant) -> Duration {
        self.get(leg)
            .map(|peer| peer.allowances[1].ahead(now - self.began))
            .unwrap_or_default()
    }

    /// What a trace calls a leg.
    pub fn name(&self, leg: Leg) -> Option<Arc<str>> {
        match leg {
            Leg::Controller => Some("(controller)".into()),
            Leg::Bearer => Some("(bearer)".into()),
            Leg::Participant(_) => Some(self.get(leg)?.placed.setup.id().into()),
        }
    }

    /// The leg that a datagram is from, or that may latch on to its source.
    pub fn identify(&self, reader: usize, plane: Plane, source: SocketAddr) -> Option<Leg> {
        let here = self.readers.get(reader).filter(|_| source.port() != 0)?;
        here.sources.get((plane, source)).or_else(|| {
            let leg = here.sources.get((plane, any_port(source)))?;
            let mut owners = (self.readers.iter()).flat_map(|(_, reader)| {
                Plane::VARIANTS
                    .iter()
                    .filter_map(|&plane| reader.sources.get((plane, source)))
            });
            let is_taken = owners.any(|owner| owner != leg) || here.ports.is_of_this_node(source);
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
        let Some(peer) = self.legs.get_mut(&leg) else {
            return Verdict::Stranger;
        };
        let Some(nat) = &mut peer.nat else {
            return Verdict::Stays;
        };
        let earlier = nat.port(plane);
        let verdict = nat.judge(plane, port, evidence, is_expected, now);
        if verdict == Verdict::Moves
            && let Some(declared) = peer.placed.remote().addresses[plane as usize]
        {
            let sources = &mut self.readers[peer.reader()].sources;
            sources.remove((plane, with_port(declared, earlier)), leg);
            sources.insert((plane, with_port(declared, Some(port))), leg);
            self.has_latched = true;
            self.moved.insert(leg);
        }
        verdict
    }

    /// The leg has been set up again, so its ports may be learnt anew.
    pub fn reopen(&mut self, leg: Leg, now: Instant) {
        self.legs
            .get_mut(&leg)
            .and_then(|peer| peer.nat.as_mut())
            .into_iter()
            .for_each(|nat| nat.reopen(now));
    }

    /// Adds a leg, or replaces it. What has been learnt about it stays, as far as it still applies.
    pub fn attach(&mut self, placed: Arc<PlacedLeg>, now: Instant) {
        let known = self
            .readers
            .iter()
            .find(|(_, reader)| Arc::ptr_eq(&reader.ports, &placed.ports))
            .map(|(key, _)| key);
        let reader = known.unwrap_or_else(|| {
            self.readers.insert(PortReader::new(
                placed.ports.clone(),
                self.place.clone(),
                self.readers.vacant_key(),
            ))
        });
        self.readers[reader].legs += 1;
        let leg = placed.leg;
        let mut earlier = self.detach(leg);
        let keys = earlier
            .as_mut()
            .and_then(|earlier| earlier.protection.take());
        let mut protection = None;
        if let (Some(master), Some(ssrc)) = (placed.setup.srtcp(), placed.dialect().floor_ssrc) {
            let keys = protection.insert(keys.unwrap_or_else(|| Protection::new(master, ssrc)));
            keys.update(master, placed.setup.srtcp_next(), ssrc, now);
            if keys.has_news() {
                self.with_key_news.insert(leg);
            }
        }
        let earlier = earlier.filter(|earlier| earlier.reader() == reader);
        let nat = placed.remote().latch.then(|| {
            earlier
                .and_then(|earlier| earlier.nat_for(&placed, now))
                .unwrap_or_default()
        });
        let payload_types = placed
            .session
            .as_ref()
            .and_then(|session| session.payload_types());
        let format = placed.session.as_ref().and_then(|session| session.format());
        self.common_payload_type = format
            .map(|format| format.payload_type)
            .or(self.common_payload_type);
        let (gets_echo, allowances) = (
            placed
                .setup
                .options()
                .participant()
                .is_some_and(|it| it.send_back),
            Default::default(),
        );
        let peer = Peer {
            placed,
            reader: reader as u32,
            protection,
            allowances,
            payload_types,
            gets_echo,
            nat,
        };
        for source in peer.sources() {
            if let Some(squatter) = self.readers[reader]
                .sources
                .insert(source, leg)
                .filter(|&other| other != leg)
            {
                self.unlatch(squatter, source.0, now);
            }
        }
        self.legs.insert(leg, peer);
    }

    /// A declared address wins over a learnt one, and the leg that had learnt it may latch again.
    fn unlatch(&mut self, leg: Leg, plane: Plane, now: Instant) {
        let Some(peer) = self.legs.get_mut(&leg) else {
            return;
        };
        if let Some(nat) = peer.nat.as_mut().filter(|nat| nat.port(plane).is_some()) {
            nat.forget(plane, now);
            self.moved.insert(leg);
            let sources = &mut self.readers[peer.reader()].sources;
            peer.sources()
                .for_each(|source| _ = sources.insert(source, sources.get(source).unwrap_or(leg)));
        }
    }

    pub fn detach(&mut self, leg: Leg) -> Option<Peer> {
        let peer = self.legs.remove(&leg)?;
        let reader = &mut self.readers[peer.reader()];
        peer.sources()
            .for_each(|source| reader.sources.remove(source, leg));
        reader.legs -= 1;
        if reader.legs == 0 {
            self.readers.remove(peer.reader());
        }
        self.moved.extend(peer.has_learnt().then_some(leg));
        Some(peer)
    }
}

impl Peer {
    /// Its key among [`Peers::readers`].
    pub fn reader(&self) -> usize {
        self.reader as usize
    }

    /// Whether its key covers the speech's RTCP (TS 24.380 13.3.5).
    pub fn protects_rtcp(&self) -> bool {
        self.protection.is_some() && self.placed.setup.options().protects_rtcp
    }

    pub fn has_learnt(&self) -> bool {
        Plane::VARIANTS
            .iter()
            .any(|&plane| self.learnt(plane).is_some())
    }

    /// The socket and the address that reach this leg on a plane.
    pub fn destination(&self, plane: Plane) -> Option<(Plane, SocketAddr)> {
        let is_held = plane != Plane::Floor
            && self
                .placed
                .negotiated()
                .is_some_and(|negotiated| negotiated.on_hold);
        if is_held { None } else { self.address(plane) }
    }

    /// The same, even while it is on hold.
    pub fn address(&self, plane: Plane) -> Option<(Plane, SocketAddr)> {
        let declared = self.placed.remote().addresses;
        let is_multiplexed = plane == Plane::Rtcp
            && declared[Plane::Media as usize] == declared[Plane::Rtcp as usize];
        let socket = if is_multiplexed { Plane::Media } else { plane };
        declared[socket as usize].map(|address| (socket, with_port(address, self.learnt(socket))))
    }

    pub fn learnt(&self, plane: Plane) -> Option<u16> {
        self.nat.as_ref()?.port(plane)
    }

    fn sources(&self) -> impl Iterator<Item = Source> {
        let learnt = |plane, address: SocketAddr| {
            self.learnt(plane).filter(|_| address != any_port(address))
        };
        self.placed
            .remote()
            .sources()
            .map(move |(plane, address)| (plane, with_port(address, learnt(plane, address))))
    }

    /// What has been learnt, as far as it holds for the leg's next description.
    fn nat_for(self, next: &PlacedLeg, now: Instant) -> Option<Box<Nat>> {
        let (mut nat, before, after) = (
            self.nat?,
            self.placed.remote().addresses,
            next.remote().addresses,
        );
        if next.setup.their_sdp().is_some() && next.setup.sdp() != self.placed.setup.sdp() {
            nat.reopen(now);
        }
        for (&plane, (before, after)) in Plane::VARIANTS.iter().zip(before.into_iter().zip(after)) {
            // Where the declared port has proved to be the real one, so will the new one.
            let is_translated = nat.port(plane) != before.map(|declared| declared.port());
            match before == after {
                true => {}
                false if is_translated && before.map(any_port) == after.map(any_port) => {
                    nat.reopen(now)
                }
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
