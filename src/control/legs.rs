//! A call's legs, and how one gets from its description to its place: its reference, its key, its offer or answer,
//! and its ports.

use std::borrow::Borrow;
use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use indexmap::IndexSet;

use super::error::Error;
use crate::floor::{Leg, Reference};
use crate::session::{
    Agreement, Invalid, LegBody, LegKind, LegSetup, OwnSsrcs, Policy, Reach, Setting,
};
use crate::store::LegRecord;
use crate::transport::leg::{Extras, PlacedLeg, Requests};
use crate::transport::placement::{Placement, Supply};
use crate::transport::ports::Ports;
use crate::transport::remote::Remote;
use crate::wire::floor_request;
use crate::wire::sdp::{Codec, Unusable};

/// What the signalling plane calls a leg.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum LegName {
    Controller,
    Bearer,
    Participant(Arc<str>),
}

impl LegName {
    pub fn of(setup: &LegSetup) -> Self {
        match setup.kind() {
            LegKind::Controller => Self::Controller,
            LegKind::Bearer => Self::Bearer,
            LegKind::Participant => Self::Participant(setup.id().into()),
        }
    }
}

impl fmt::Display for LegName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Controller => f.write_str("controller"),
            Self::Bearer => f.write_str("bearer"),
            Self::Participant(id) => write!(f, "participant {id:?}"),
        }
    }
}

/// A leg that a call is to have, and the field that an error about it names.
pub struct Wanted {
    pub field: String,
    pub setup: LegSetup,
}

#[derive(Debug)]
pub struct Legs {
    controller: Option<Arc<PlacedLeg>>,
    bearer: Option<Arc<PlacedLeg>>,
    participants: IndexSet<ById>,
    /// The call's own reference, and all that are taken.
    own: Reference,
    references: HashSet<Reference>,
    /// The legs that have a speech format, by seniority. That of the first is the call's.
    formats: Vec<Arc<PlacedLeg>>,
    placement: Placement,
}

/// A participant, as it is found by its name.
#[derive(Debug)]
struct ById(Arc<PlacedLeg>);

impl Borrow<str> for ById {
    fn borrow(&self) -> &str {
        self.0.setup.id()
    }
}

impl Hash for ById {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.setup.id().hash(state);
    }
}

impl PartialEq for ById {
    fn eq(&self, other: &Self) -> bool {
        self.0.setup.id() == other.0.setup.id()
    }
}

impl Eq for ById {}

/// A format that is agreed comes before an offer of ours, the controller before a participant, and then age decides.
type Seniority = (bool, bool, u64, Leg);

fn seniority(placed: &PlacedLeg) -> Option<Seniority> {
    let format = placed.session.as_ref()?.format()?;
    Some((
        !format.is_agreed,
        placed.leg != Leg::Controller,
        placed.joined,
        placed.leg,
    ))
}

impl Legs {
    /// None yet, with room for so many participants.
    pub fn new(own: Reference, participants: usize) -> Self {
        let (references, participants) =
            (HashSet::from([own]), IndexSet::with_capacity(participants));
        let (controller, bearer, formats, placement) = Default::default();
        Self {
            controller,
            bearer,
            participants,
            own,
            references,
            formats,
            placement,
        }
    }

    /// It stays after a split, for the next merge.
    pub fn controller(&self) -> Option<&Arc<PlacedLeg>> {
        self.controller.as_ref()
    }

    /// That of the call's speech, once a leg has negotiated or offered one.
    pub fn codec(&self) -> Option<&Codec> {
        let first = self.formats.first()?;
        Some(first.session.as_ref()?.format()?.codec)
    }

    pub fn bearer(&self) -> Option<&Arc<PlacedLeg>> {
        self.bearer.as_ref()
    }

    pub fn participants(&self) -> impl ExactSizeIterator<Item = &Arc<PlacedLeg>> {
        self.participants.iter().map(|ById(placed)| placed)
    }

    pub fn participant(&self, id: &str) -> Option<&Arc<PlacedLeg>> {
        self.participants.get(id).map(|ById(placed)| placed)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<PlacedLeg>> {
        self.controller
            .iter()
            .chain(&self.bearer)
            .chain(self.participants())
    }

    pub fn get(&self, name: &LegName) -> Option<&Arc<PlacedLeg>> {
        match name {
            LegName::Controller => self.controller(),
            LegName::Bearer => self.bearer(),
            LegName::Participant(id) => self.participant(id),
        }
    }

    /// The `id` counts only for a participant.
    pub fn find(&self, kind: LegKind, id: &str) -> Option<&Arc<PlacedLeg>> {
        match kind {
            LegKind::Controller => self.controller(),
            LegKind::Bearer => self.bearer(),
            LegKind::Participant => self.participant(id),
        }
    }

    /// The leg that this one would replace.
    pub fn namesake(&self, setup: &LegSetup) -> Option<&Arc<PlacedLeg>> {
        self.find(setup.kind(), setup.id())
    }

    /// The participants' references in their order, or none if that is the order in which they joined.
    pub fn order_unless_by_age(&self) -> Vec<u32> {
        if self.participants().is_sorted_by_key(|placed| placed.joined) {
            return Vec::new();
        }
        self.participants()
            .filter_map(|placed| Some(placed.leg.reference()?.0))
            .collect()
    }

    /// Exactly the `wanted` legs. Those that stay keep their ports and references.
    pub fn revised(
        &self,
        mut wanted: Vec<Wanted>,
        policy: &Policy,
        supply: &Supply,
    ) -> Result<Self, Error> {
        let has_kind = |leg: &Wanted, kind| leg.setup.kind() == kind;
        let can_queue =
            policy.has_a_queue() || wanted.iter().any(|leg| has_kind(leg, LegKind::Controller));
        let participants = wanted
            .iter()
            .filter(|leg| has_kind(leg, LegKind::Participant));
        let listed: Vec<String> = participants.map(|leg| leg.setup.id().into()).collect();
        let mut next = Self::new(self.own, listed.len());
        next.placement = self.placement.vacated();
        // A newcomer must not draw the reference of one who stays, nor of one who leaves just now.
        next.references.clone_from(&self.references);

        // Those who are unchanged have the first right to their ports and the say in the codec, what the controller
        // negotiates bounds the participants, and fixed ports are there for others to share.
        wanted.sort_by_cached_key(|Wanted { setup, .. }| {
            let earlier = self.namesake(setup);
            let has_moved = earlier.is_none_or(|earlier| !earlier.setup.is_same_peer_as(setup));
            (
                has_moved,
                setup.kind() != LegKind::Controller,
                setup.options().fixed_ports.is_none(),
                earlier.is_none(),
            )
        });
        for Wanted { field, setup } in wanted {
            let earlier = self.namesake(&setup);
            let placed = next.place(setup, earlier, can_queue, supply);
            next.attach(placed.map_err(|error| error.within(&field))?);
        }
        next.placement.tidy();

        let mut placed = std::mem::replace(
            &mut next.participants,
            IndexSet::with_capacity(listed.len()),
        );
        for id in &listed {
            next.participants.extend(placed.swap_take(id.as_str()));
        }
        next.references = next
            .iter()
            .filter_map(|placed| placed.leg.reference())
            .chain([next.own])
            .collect();
        Ok(next)
    }

    /// Prepares a new or changed leg. The call does not have it until [`Self::put`].
    pub fn prepare(
        &self,
        setup: LegSetup,
        policy: &Policy,
        supply: &Supply,
    ) -> Result<Arc<PlacedLeg>, Error> {
        let can_queue = policy.has_a_queue() || self.controller.is_some();
        let earlier = self.namesake(&setup);
        self.place(setup, earlier, can_queue, supply)
    }

    /// Returns the leg that it replaces.
    pub fn put(&mut self, placed: Arc<PlacedLeg>) -> Option<Arc<PlacedLeg>> {
        let earlier = self.attach(placed);
        self.placement.tidy();
        earlier
    }

    /// Returns the leg, and its position if it was a participant.
    pub fn remove(&mut self, name: &LegName) -> Option<(Arc<PlacedLeg>, usize)> {
        let (placed, position) = match name {
            LegName::Controller => (self.controller.take()?, 0),
            LegName::Bearer => (self.bearer.take()?, 0),
            LegName::Participant(id) => {
                let (position, ById(placed)) = self.participants.shift_remove_full(&**id)?;
                (placed, position)
            }
        };
        if let Some(reference) = placed.leg.reference() {
            self.references.remove(&reference);
        }
        self.unplace(&placed);
        self.placement.tidy();
        Some((placed, position))
    }

    /// Undoes [`Self::remove`].
    pub fn put_back(&mut self, placed: Arc<PlacedLeg>, position: usize) {
        let is_participant = placed.leg.reference().is_some();
        self.attach(placed);
        if is_participant {
            self.participants
                .move_index(self.participants.len() - 1, position);
        }
    }

    fn attach(&mut self, placed: Arc<PlacedLeg>) -> Option<Arc<PlacedLeg>> {
        self.references.extend(placed.leg.reference());
        let earlier = match placed.leg {
            Leg::Controller => self.controller.replace(placed.clone()),
            Leg::Bearer => self.bearer.replace(placed.clone()),
            Leg::Participant(_) => self
                .participants
                .replace(ById(placed.clone()))
                .map(|ById(earlier)| earlier),
        };
        if let Some(earlier) = &earlier {
            self.unplace(earlier);
        }
        self.placement.add(&placed);
        if let Some(Err(place)) = self.place_among_formats(&placed) {
            self.formats.insert(place, placed);
        }
        earlier
    }

    fn unplace(&mut self, placed: &PlacedLeg) {
        self.placement.remove(placed);
        if let Some(Ok(place)) = self.place_among_formats(placed) {
            self.formats.remove(place);
        }
    }

    /// Where the leg is, or else where it belongs. `None` if it has no format.
    fn place_among_formats(&self, placed: &PlacedLeg) -> Option<Result<usize, usize>> {
        let own = Some(seniority(placed)?);
        Some(
            self.formats
                .binary_search_by_key(&own, |other| seniority(other)),
        )
    }

    /// From a generator fit for secrets, so that a reference cannot be guessed.
    fn unused_reference(&self) -> Reference {
        loop {
            let reference = Reference(rand::random());
            if !self.references.contains(&reference) {
                return reference;
            }
        }
    }

    /// `earlier` is the leg that it replaces. If nothing has changed, that is the result.
    fn place(
        &self,
        setup: LegSetup,
        earlier: Option<&Arc<PlacedLeg>>,
        can_queue: bool,
        supply: &Supply,
    ) -> Result<Arc<PlacedLeg>, Error> {
        let (kind, options) = (setup.kind(), setup.options());
        let leg = match (earlier, kind) {
            (Some(earlier), _) => earlier.leg,
            (None, LegKind::Controller) => Leg::Controller,
            (None, LegKind::Bearer) => Leg::Bearer,
            (None, LegKind::Participant) => Leg::Participant(self.unused_reference()),
        };
        if let Some(same) =
            earlier.filter(|earlier| earlier.setup == setup && self.placement.has_room_for(earlier))
        {
            return Ok(same.clone());
        }

        let fresh = || OwnSsrcs {
            floor_in: rand::random(),
            floor_out: rand::random(),
            media: rand::random(),
        };
        let own = earlier.map_or_else(fresh, |earlier| earlier.own);
        let objection = |address: SocketAddr| supply.config.objection(&setup, address);
        let is_taken = |ssrc| {
            let has_it = |other: &PlacedLeg| {
                other
                    .negotiated()
                    .is_some_and(|terms| terms.media_ssrc == Some(ssrc))
            };
            self.iter().any(|other| other.leg != leg && has_it(other))
        };
        let setting = matches!(setup.reach(), Reach::BySdp(_)).then(|| Setting {
            setup: &setup,
            own,
            earlier: earlier
                .and_then(|earlier| Some((earlier.session.as_deref()?, &earlier.setup))),
            call: self
                .formats
                .iter()
                .find(|other| other.leg != leg)
                .and_then(|other| other.session.as_ref()?.format()),
            objection: &objection,
            controller: (self
                .controller()
                .and_then(|controller| controller.negotiated()))
            .filter(|terms| kind == LegKind::Participant && terms.are_agreed()),
            call_can_queue: can_queue || kind == LegKind::Controller,
            is_taken: &is_taken,
        });
        setting.as_ref().map(Setting::check_order).transpose()?;
        let agreement = setting
            .as_ref()
            .map(Setting::negotiate)
            .transpose()
            .map_err(|why| Invalid::new("sdp", why))?;
        let remote = Remote::new(
            leg,
            &setup,
            agreement.as_ref().map(|agreement| &agreement.negotiated),
        );
        let blame = |plane: usize, why| blame(agreement.as_ref(), plane, why);
        if let Some((plane, why)) = remote
            .declared()
            .find_map(|(plane, address)| Some((plane, objection(address)?)))
        {
            return Err(blame(plane as usize, why).into());
        }

        let ports = self.placement.choose(
            remote,
            options.fixed_ports,
            earlier.map(AsRef::as_ref),
            supply,
        )?;
        prepare_for_control(&setup, &ports)?;
        let wiring = supply
            .loops
            .wire(supply.owner.call, remote, |plane| ports.address(plane));
        let wiring = wiring.map_err(|(plane, why)| blame(plane as usize, why))?;
        let implicit = agreement
            .as_ref()
            .and_then(|agreement| agreement.implicit_request);
        let document = |setup: &LegSetup| setup.options().participant()?.floor_request.clone();
        let current_speakers = match document(&setup) {
            Some(new)
                if earlier
                    .is_none_or(|earlier| document(&earlier.setup).as_ref() != Some(&new)) =>
            {
                floor_request::read(&new).map_err(|why| Invalid::new("floor_request", why))?
            }
            _ => Vec::new(),
        };
        let asks = implicit.is_some() || !current_speakers.is_empty();
        let extras = Extras::of(
            asks.then_some(Requests {
                implicit,
                current_speakers,
            }),
            wiring,
        );
        let session = setting
            .zip(agreement)
            .map(|(setting, agreement)| setting.conclude(agreement, &ports.end()).into());
        let joined = earlier.map_or_else(time_of_joining, |earlier| earlier.joined);
        let granted = false.into();
        Ok(Arc::new(PlacedLeg {
            leg,
            setup,
            ports,
            own,
            joined,
            session,
            extras,
            granted,
        }))
    }

    /// Puts a stored leg back on the ports that it had.
    pub fn restore(&mut self, leg: Leg, record: &LegRecord, supply: &Supply) -> Result<(), Error> {
        let LegRecord {
            setup,
            ports,
            own,
            session,
            joined,
            ..
        } = record.clone();
        let remote = Remote::new(
            leg,
            &setup,
            session.as_ref().map(|session| &session.negotiated),
        );
        let ports = self.placement.choose_again(remote, ports, supply)?;
        prepare_for_control(&setup, &ports)?;
        let wiring = supply
            .loops
            .wire(supply.owner.call, remote, |plane| ports.address(plane));
        let (extras, granted) = (
            Extras::of(None, wiring.map_err(|(_, why)| Invalid::new("", why))?),
            false.into(),
        );
        self.attach(Arc::new(PlacedLeg {
            leg,
            setup,
            ports,
            own,
            joined,
            session,
            extras,
            granted,
        }));
        Ok(())
    }
}

/// Microseconds since 1970, and never the same twice, so that it gives the order of joining.
fn time_of_joining() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let now = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_micros() as u64;
    LAST.fetch_max(now, Relaxed);
    LAST.fetch_add(1, Relaxed)
}

fn prepare_for_control(bearer: &LegSetup, ports: &Arc<Ports>) -> Result<(), Error> {
    let is_multicast = bearer
        .options()
        .mapping()
        .is_some_and(|mapping| mapping.control.ip().is_multicast());
    Ok(if is_multicast {
        ports.prepare_for_multicast()
    } else {
        Ok(())
    }?)
}

/// Points at where an address came from: a key, or a line of SDP.
fn blame(agreement: Option<&Agreement>, plane: usize, why: String) -> Invalid {
    match agreement {
        Some(agreement) => Invalid::new("sdp", Unusable::new(agreement.lines[plane], why)),
        None => Invalid::new(LegBody::ADDRESS_KEYS[plane], why),
    }
}
