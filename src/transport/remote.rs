//! A leg's addresses, and the table that finds a leg by the source of a packet.

use std::net::{SocketAddr, SocketAddrV4, SocketAddrV6};

use foldhash::HashMap;
use strum::{EnumCount, VariantArray};

use crate::floor::Leg;
use crate::session::{LegSetup, Side, Terms};

/// What a port carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, EnumCount, VariantArray)]
pub enum Plane {
    Floor,
    Media,
    Rtcp,
}

/// Where a packet comes from, and at which of our ports it arrives.
pub type Source = (Plane, SocketAddr);

/// How a leg's packets are recognised.
#[derive(Clone, Copy, Debug)]
pub struct Remote {
    pub leg: Leg,
    pub side: Side,
    /// For floor control, speech and RTCP.
    pub addresses: [Option<SocketAddr>; 3],
    pub latch: bool,
}

impl Remote {
    pub fn new(leg: Leg, setup: &LegSetup, negotiated: Option<&Terms>) -> Self {
        let addresses =
            negotiated.map_or_else(|| setup.addresses(), |terms| terms.addresses.in_full());
        Self {
            leg,
            side: setup.options().side,
            addresses,
            latch: setup.options().latch,
        }
    }

    pub fn declared(self) -> impl Iterator<Item = Source> {
        Plane::VARIANTS
            .iter()
            .zip(self.addresses)
            .filter_map(|(&plane, address)| Some((plane, address?)))
    }

    /// The sources that are the leg's. One that latches has [`any_port`] too, and the bearer sends nothing.
    pub fn sources(self) -> impl Iterator<Item = Source> {
        let open = self
            .declared()
            .filter(move |_| self.latch)
            .map(|(plane, address)| (plane, any_port(address)));
        self.declared()
            .chain(open)
            .filter(move |_| self.leg != Leg::Bearer)
    }
}

/// Stands for whichever port of that IP address.
pub fn any_port(mut address: SocketAddr) -> SocketAddr {
    address.set_port(0);
    address
}

/// Who is known on one set of ports. IPv4 is kept apart, where an entry takes a third of the room.
#[derive(Debug, Default)]
pub struct Sources {
    v4: [HashMap<SocketAddrV4, Leg>; Plane::COUNT],
    v6: HashMap<(Plane, SocketAddrV6), Leg>,
}

impl Sources {
    pub fn get(&self, (plane, address): Source) -> Option<Leg> {
        match address {
            SocketAddr::V4(address) => self.v4[plane as usize].get(&address).copied(),
            SocketAddr::V6(address) => self.v6.get(&(plane, address)).copied(),
        }
    }

    /// Returns the leg that had this source.
    pub fn insert(&mut self, (plane, address): Source, leg: Leg) -> Option<Leg> {
        match address {
            SocketAddr::V4(address) => self.v4[plane as usize].insert(address, leg),
            SocketAddr::V6(address) => self.v6.insert((plane, address), leg),
        }
    }

    /// Leaves the source alone if it is another leg's, which may have moved there in the same change.
    pub fn remove(&mut self, source @ (plane, address): Source, leg: Leg) {
        match address {
            _ if self.get(source) != Some(leg) => None,
            SocketAddr::V4(address) => self.v4[plane as usize].remove(&address),
            SocketAddr::V6(address) => self.v6.remove(&(plane, address)),
        };
    }
}
