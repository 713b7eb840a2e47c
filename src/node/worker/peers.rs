//! A call's legs and sockets: whom a datagram is from, and where one for a leg goes.

use std::array;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use foldhash::HashMap;
use slab::Slab;
use strum::{EnumCount, VariantArray};

use super::ready::Wakers;
use crate::floor::Leg;
use crate::metrics::Metrics;
use crate::node::link::{Link, sources};
use crate::node::ports::{Plane, Ports};
use crate::udp::Inbox;
use crate::wire::Dialect;

pub struct Peers {
    legs: HashMap<Leg, Peer>,
    pub stations: Slab<Station>,
    wakers: Wakers,
}

/// One leg.
pub struct Peer {
    pub link: Arc<Link>,
    pub dialect: Dialect,
    pub station: usize,
}

/// One set of ports, and the legs that are known on it.
pub struct Station {
    pub ports: Arc<Ports>,
    sources: HashMap<(Plane, SocketAddr), Leg>,
    legs: usize,
    wakers: [Waker; Plane::COUNT],
    kernel_drops: [u32; Plane::COUNT],
}

impl Peers {
    pub fn new(wakers: Wakers) -> Self {
        Self { legs: HashMap::default(), stations: Slab::new(), wakers }
    }

    pub fn get(&self, leg: Leg) -> Option<&Peer> {
        self.legs.get(&leg)
    }

    /// What a trace calls a leg.
    pub fn name(&self, leg: Leg) -> Option<Arc<str>> {
        match leg {
            Leg::Controller => Some("(controller)".into()),
            Leg::Bearer => Some("(bearer)".into()),
            Leg::Participant(_) => self.get(leg)?.link.spec.id.clone(),
        }
    }

    pub fn legs(&self) -> impl Iterator<Item = Leg> {
        self.legs.keys().copied()
    }

    /// Adds a leg, or replaces it.
    pub fn attach(&mut self, link: Arc<Link>) {
        let known = self.stations.iter().find(|(_, station)| Arc::ptr_eq(&station.ports, &link.ports));
        let station = known.map(|(key, _)| key).unwrap_or_else(|| self.open(link.ports.clone()));
        self.stations[station].legs += 1;
        self.detach(link.leg);
        self.stations[station].sources.extend(sources(link.leg, &link.spec).map(|source| (source, link.leg)));
        self.legs.insert(link.leg, Peer { dialect: link.spec.dialect(), station, link });
    }

    pub fn detach(&mut self, leg: Leg) {
        let Some(peer) = self.legs.remove(&leg) else { return };
        let station = &mut self.stations[peer.station];
        for source in sources(leg, &peer.link.spec) {
            // In one update, another leg may have moved to this address already.
            if station.sources.get(&source) == Some(&leg) {
                station.sources.remove(&source);
            }
        }
        station.legs -= 1;
        if station.legs == 0 {
            self.stations.remove(peer.station);
        }
    }

    fn open(&mut self, ports: Arc<Ports>) -> usize {
        let key = self.stations.vacant_key();
        let wakers = array::from_fn(|plane| self.wakers.make(key, Plane::VARIANTS[plane]));
        self.stations.insert(Station {
            ports,
            sources: HashMap::default(),
            legs: 0,
            wakers,
            kernel_drops: [0; Plane::COUNT],
        })
    }
}

impl Peer {
    /// The socket and the address that reach this leg on a plane.
    pub fn destination(&self, plane: Plane) -> Option<(Plane, SocketAddr)> {
        let addresses = self.link.spec.addresses();
        let address = addresses[plane as usize]?;
        let is_multiplexed = plane == Plane::Rtcp && addresses[Plane::Media as usize] == Some(address);
        Some((if is_multiplexed { Plane::Media } else { plane }, address))
    }
}

impl Station {
    pub fn leg_at(&self, plane: Plane, source: SocketAddr) -> Option<Leg> {
        self.sources.get(&(plane, source)).copied()
    }

    /// Takes up to `most` datagrams into the inbox, and says whether there were any. Either way the socket is in line
    /// again afterwards: at once if it may hold more, and else when it becomes readable.
    pub fn receive(&mut self, plane: Plane, most: usize, inbox: &mut Inbox, metrics: &Metrics) -> bool {
        let (socket, waker) = (self.ports.socket(plane), &self.wakers[plane as usize]);
        let mut cx = Context::from_waker(waker);
        let Poll::Ready(Ok(mut readiness)) = socket.poll_read_ready(&mut cx) else { return false };
        let received = inbox.receive(socket, most);
        // An error other than "nothing there" is reported once, and may hide datagrams behind it.
        if received.as_ref().map_or_else(|error| error.kind() == std::io::ErrorKind::WouldBlock, |&count| count < most)
        {
            readiness.clear_ready();
        }
        if socket.poll_read_ready(&mut cx).is_ready() {
            waker.wake_by_ref();
        }
        if let Some(total) = inbox.iter().filter_map(|(arrival, _)| arrival.kernel_drops).last() {
            let new = total.wrapping_sub(std::mem::replace(&mut self.kernel_drops[plane as usize], total));
            metrics.side(self.ports.side).kernel_drops.inc_by(new.into());
        }
        received.is_ok()
    }
}
