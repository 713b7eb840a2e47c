//! Which of a call's ports each leg uses.
//!
//! Legs share one set of ports on each side, and are told apart by source address. A leg gets another set only when
//! its address is already known on every set that the call has.

use std::sync::Arc;

use strum::EnumCount;

use super::Refusal;
use super::leg::PlacedLeg;
use super::loops::Loops;
use super::ports::{Owner, Pool, Ports};
use super::remote::{Remote, Source, Sources};
use crate::config::{Config, Side};
use crate::floor::Leg;
use crate::session::Invalid;

/// Up to this many legs on a set are looked through one by one, which is quick enough and takes no table.
const FEW: usize = 128;

/// What setting up a leg of one call draws on.
pub struct Supply<'a> {
    pub owner: Owner<'a>,
    pub config: &'a Config,
    pub loops: &'a Arc<Loops>,
    pub pools: &'a [Arc<Pool>; Side::COUNT],
}

/// A call's sets of ports, and who is on each.
#[derive(Debug, Default)]
pub struct Placement(Vec<Set>);

#[derive(Debug)]
struct Set {
    ports: Arc<Ports>,
    legs: Legs,
}

#[derive(Debug)]
enum Legs {
    Few(Vec<Arc<PlacedLeg>>),
    Many { count: usize, sources: Box<Sources> },
}

impl Set {
    fn new(ports: &Arc<Ports>) -> Self {
        Self {
            ports: ports.clone(),
            legs: Legs::Few(Vec::new()),
        }
    }

    fn has_room_for(&self, remote: Remote) -> bool {
        let is_another = |leg: Leg| leg != remote.leg;
        match &self.legs {
            Legs::Few(legs) => {
                let wanted: Vec<Source> = remote.sources().collect();
                let others = legs.iter().filter(|placed| is_another(placed.leg));
                !others
                    .flat_map(|placed| placed.remote().sources())
                    .any(|source| wanted.contains(&source))
            }
            Legs::Many { sources, .. } => !remote
                .sources()
                .any(|source| sources.get(source).is_some_and(is_another)),
        }
    }

    fn add(&mut self, placed: &Arc<PlacedLeg>) {
        match &mut self.legs {
            Legs::Few(legs) if legs.len() < FEW => legs.push(placed.clone()),
            Legs::Few(legs) => {
                let legs = std::mem::take(legs);
                self.legs = Legs::Many {
                    count: 0,
                    sources: Box::default(),
                };
                legs.iter()
                    .chain([placed])
                    .for_each(|placed| self.add(placed));
            }
            Legs::Many { count, sources } => {
                *count += 1;
                placed
                    .remote()
                    .sources()
                    .for_each(|source| _ = sources.insert(source, placed.leg));
            }
        }
    }

    fn remove(&mut self, placed: &PlacedLeg) {
        match &mut self.legs {
            Legs::Few(legs) => legs.retain(|other| other.leg != placed.leg),
            Legs::Many { count, sources } => {
                *count -= 1;
                placed
                    .remote()
                    .sources()
                    .for_each(|source| sources.remove(source, placed.leg));
            }
        }
    }

    fn is_empty(&self) -> bool {
        match &self.legs {
            Legs::Few(legs) => legs.is_empty(),
            Legs::Many { count, .. } => *count == 0,
        }
    }
}

impl Placement {
    /// The same sets with nobody on them, for laying a call out anew.
    pub fn vacated(&self) -> Self {
        Self(self.0.iter().map(|set| Set::new(&set.ports)).collect())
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
        prepared(self.find(remote, fixed, earlier, supply)?, remote)
    }

    /// The ports of a stored leg, which is known to fit there.
    pub fn choose_again(
        &self,
        remote: Remote,
        (media, floor): (u16, u16),
        supply: &Supply,
    ) -> Result<Arc<Ports>, Refusal> {
        let side = remote.side;
        let open = self
            .0
            .iter()
            .map(|set| &set.ports)
            .find(|it| (it.side, it.media, it.floor) == (side, media, floor));
        let ports = open.cloned().map_or_else(
            || supply.pools[side as usize].take_fixed(media, floor, supply.owner),
            Ok,
        );
        prepared(ports?, remote)
    }

    fn find(
        &self,
        remote: Remote,
        fixed: Option<(u16, u16)>,
        earlier: Option<&PlacedLeg>,
        supply: &Supply,
    ) -> Result<Arc<Ports>, Refusal> {
        let side = remote.side;
        let pool = &supply.pools[side as usize];
        let sets = || self.0.iter().filter(|set| set.ports.side == side);
        let has_room = |set: &&Set| set.has_room_for(remote);

        if let Some((media, floor)) = fixed {
            return match sets().find(|set| (set.ports.media, set.ports.floor) == (media, floor)) {
                Some(set) if has_room(&set) => Ok(set.ports.clone()),
                Some(_) => Err(Invalid::new(
                    "relay",
                    "another leg on these ports has the same address",
                )
                .into()),
                None => pool.take_fixed(media, floor, supply.owner),
            };
        }
        let own = sets()
            .filter(|set| earlier.is_some_and(|placed| Arc::ptr_eq(&placed.ports, &set.ports)));
        own.chain(sets())
            .find(has_room)
            .map_or_else(|| pool.take(supply.owner), |set| Ok(set.ports.clone()))
    }

    pub fn has_room_for(&self, placed: &PlacedLeg) -> bool {
        self.index_of(placed)
            .is_none_or(|index| self.0[index].has_room_for(placed.remote()))
    }

    pub fn add(&mut self, placed: &Arc<PlacedLeg>) {
        match self.index_of(placed) {
            Some(index) => self.0[index].add(placed),
            None => self.0.push_mut(Set::new(&placed.ports)).add(placed),
        }
    }

    pub fn remove(&mut self, placed: &PlacedLeg) {
        self.index_of(placed)
            .into_iter()
            .for_each(|index| self.0[index].remove(placed));
    }

    /// Gives back the sets that nobody is on.
    pub fn tidy(&mut self) {
        self.0.retain(|set| !set.is_empty());
        self.0.shrink_to_fit();
    }

    fn index_of(&self, placed: &PlacedLeg) -> Option<usize> {
        self.0
            .iter()
            .position(|set| Arc::ptr_eq(&set.ports, &placed.ports))
    }
}

fn prepared(ports: Arc<Ports>, remote: Remote) -> Result<Arc<Ports>, Refusal> {
    if remote
        .declared()
        .any(|(_, address)| address.ip().is_multicast())
    {
        ports.prepare_for_multicast()?;
    }
    Ok(ports)
}
