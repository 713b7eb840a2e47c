//! Which of a call's ports each leg uses.
//!
//! Legs share one set of ports on each side, and are told apart by source address. A leg gets another set only when
//! its address is already known on every set that the call has.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use strum::EnumCount;
use tokio::runtime::Handle;

use super::Refusal;
use super::leg::{PlacedLeg, Remote};
use super::loops::Loops;
use super::ports::{Plane, Pool, Ports};
use crate::config::{Config, Side};
use crate::floor::Leg;
use crate::session::Invalid;

/// What setting up a leg of one call draws on.
pub struct Supply<'a> {
    pub call: &'a Arc<str>,
    pub config: &'a Config,
    pub loops: &'a Arc<Loops>,
    pub pools: &'a [Arc<Pool>; Side::COUNT],
    /// That of the call's worker.
    pub runtime: &'a Handle,
}

/// A call's sets of ports, and who is on each.
#[derive(Debug, Default)]
pub struct Placement(Vec<Set>);

#[derive(Debug)]
struct Set {
    ports: Arc<Ports>,
    legs: usize,
    sources: HashMap<(Plane, SocketAddr), Leg>,
}

impl Set {
    fn has_room_for(&self, remote: Remote) -> bool {
        remote.sources().all(|source| self.sources.get(&source).is_none_or(|&known| known == remote.leg))
    }
}

impl Placement {
    /// The same sets with nobody on them, for laying a call out anew.
    pub fn vacated(&self) -> Self {
        Self(self.0.iter().map(|set| Set { ports: set.ports.clone(), legs: 0, sources: HashMap::new() }).collect())
    }

    /// Finds ports for a leg: the `fixed` ones for media and floor control, or else if possible its `earlier` ones.
    /// Nothing changes until [`Self::add`].
    pub fn choose(
        &self,
        remote: Remote,
        fixed: Option<(u16, u16)>,
        earlier: Option<&PlacedLeg>,
        supply: &Supply,
    ) -> Result<Arc<Ports>, Refusal> {
        let ports = self.find(remote, fixed, earlier, supply)?;
        if remote.declared().any(|(_, address)| address.ip().is_multicast()) {
            ports.prepare_for_multicast()?;
        }
        Ok(ports)
    }

    fn find(
        &self,
        remote: Remote,
        fixed: Option<(u16, u16)>,
        earlier: Option<&PlacedLeg>,
        supply: &Supply,
    ) -> Result<Arc<Ports>, Refusal> {
        let side = Side::from(remote.leg);
        let pool = &supply.pools[side as usize];
        let sets = || self.0.iter().filter(|set| set.ports.side == side);
        let has_room = |set: &&Set| set.has_room_for(remote);

        if let Some((media, floor)) = fixed {
            return match sets().find(|set| (set.ports.media, set.ports.floor) == (media, floor)) {
                Some(set) if has_room(&set) => Ok(set.ports.clone()),
                Some(_) => Err(Invalid::new("relay", "another leg on these ports has the same address").into()),
                None => pool.take_fixed(media, floor, supply),
            };
        }
        let own = sets().filter(|set| earlier.is_some_and(|link| Arc::ptr_eq(&link.ports, &set.ports)));
        own.chain(sets()).find(has_room).map_or_else(|| pool.take(supply), |set| Ok(set.ports.clone()))
    }

    pub fn has_room_for(&self, link: &PlacedLeg) -> bool {
        self.index_of(link).is_none_or(|index| self.0[index].has_room_for(link.remote()))
    }

    pub fn add(&mut self, link: &PlacedLeg) {
        let index = self.index_of(link).unwrap_or_else(|| {
            self.0.push(Set { ports: link.ports.clone(), legs: 0, sources: HashMap::new() });
            self.0.len() - 1
        });
        self.0[index].legs += 1;
        self.0[index].sources.extend(link.remote().sources().map(|source| (source, link.leg)));
    }

    pub fn remove(&mut self, link: &PlacedLeg) {
        if let Some(index) = self.index_of(link) {
            self.0[index].legs -= 1;
            for source in link.remote().sources() {
                self.0[index].sources.remove(&source);
            }
        }
    }

    /// Gives back the sets that nobody is on.
    pub fn tidy(&mut self) {
        self.0.retain(|set| set.legs > 0);
    }

    fn index_of(&self, link: &PlacedLeg) -> Option<usize> {
        self.0.iter().position(|set| Arc::ptr_eq(&set.ports, &link.ports))
    }
}
