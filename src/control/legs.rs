//! A call's legs, and how one gets from its description to its place: its reference, its key, its offer or answer,
//! and its ports.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashSet};
use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use indexmap::IndexSet;

use super::error::Error;
use crate::floor::{Leg, Reference};
use crate::session::{Agreement, CallBody, Invalid, LegBody, LegKind, LegSetup, OwnSsrcs, Setting};
use crate::store::LegRecord;
use crate::transport::leg::{Extras, PlacedLeg, Requests};
use crate::transport::placement::{Placement, Supply};
use crate::transport::ports::Ports;
use crate::transport::remote::Remote;
use crate::wire::sdp::Unusable;

#[derive(Debug)]
pub struct Legs {
    controller: Option<Arc<PlacedLeg>>,
    bearer: Option<Arc<PlacedLeg>>,
    participants: IndexSet<ById>,
    /// The call's own reference, and all that are taken.
    own: Reference,
    references: HashSet<Reference>,
    /// The legs that have a speech format. That of the first is the call's.
    formats: BTreeMap<Seniority, Arc<PlacedLeg>>,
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

    /// The leg that this description would replace.
    fn get(&self, kind: LegKind, spec: &LegBody) -> Option<&Arc<PlacedLeg>> {
        match kind {
            LegKind::Controller => self.controller(),
            LegKind::Bearer => self.bearer(),
            LegKind::Participant => self.participant(spec.id.as_ref()?),
        }
    }

    /// The legs as `spec` describes them. Those that stay keep their ports and references.
    pub fn revised(&self, spec: &CallBody, supply: &Supply) -> Result<Self, Error> {
        let mut next = Self::new(self.own, spec.participants.len());
        next.placement = self.placement.vacated();
        // A newcomer must not draw the reference of one who stays, nor of one who leaves just now.
        next.references.clone_from(&self.references);

        // Those who are unchanged have the first right to their ports and the say in the codec, what the controller
        // negotiates bounds the participants, and fixed ports are there for others to share.
        let mut legs: Vec<_> = spec
            .legs()
            .map(|(field, kind, leg)| (field, kind, leg, self.get(kind, leg)))
            .collect();
        legs.sort_by_cached_key(|&(_, kind, leg, earlier)| {
            let has_moved =
                earlier.is_none_or(|earlier| !earlier.setup.spec().is_same_peer_as(leg));
            (
                has_moved,
                kind != LegKind::Controller,
                leg.relay.is_none(),
                earlier.is_none(),
            )
        });
        for (field, kind, leg, earlier) in legs {
            next.attach(
                next.place(kind, leg, earlier, spec, supply)
                    .map_err(|error| error.within(&field))?,
            );
        }
        next.placement.tidy();

        let mut placed = std::mem::replace(
            &mut next.participants,
            IndexSet::with_capacity(spec.participants.len()),
        );
        next.participants.extend(
            spec.participants
                .iter()
                .filter_map(|leg| placed.swap_take(&*leg.name())),
        );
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
        kind: LegKind,
        spec: &LegBody,
        policy: &CallBody,
        supply: &Supply,
    ) -> Result<Arc<PlacedLeg>, Error> {
        self.place(kind, spec, self.get(kind, spec), policy, supply)
    }

    pub fn put(&mut self, placed: Arc<PlacedLeg>) {
        self.attach(placed);
        self.placement.tidy();
    }

    pub fn remove(&mut self, participant: &str) {
        if let Some(ById(placed)) = self.participants.shift_take(participant) {
            placed
                .leg
                .reference()
                .map(|reference| self.references.remove(&reference));
            self.unplace(&placed);
            self.placement.tidy();
        }
    }

    fn attach(&mut self, placed: Arc<PlacedLeg>) {
        self.references.extend(placed.leg.reference());
        let earlier = match placed.leg {
            Leg::Controller => self.controller.replace(placed.clone()),
            Leg::Bearer => self.bearer.replace(placed.clone()),
            Leg::Participant(_) => self
                .participants
                .replace(ById(placed.clone()))
                .map(|ById(earlier)| earlier),
        };
        earlier.iter().for_each(|earlier| self.unplace(earlier));
        self.placement.add(&placed);
        self.formats.extend(seniority(&placed).zip(Some(placed)));
    }

    fn unplace(&mut self, placed: &PlacedLeg) {
        self.placement.remove(placed);
        seniority(placed).map(|seniority| self.formats.remove(&seniority));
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
        kind: LegKind,
        spec: &LegBody,
        earlier: Option<&Arc<PlacedLeg>>,
        policy: &CallBody,
        supply: &Supply,
    ) -> Result<Arc<PlacedLeg>, Error> {
        let leg = match (earlier, kind) {
            (Some(earlier), _) => earlier.leg,
            (None, LegKind::Controller) => Leg::Controller,
            (None, LegKind::Bearer) => Leg::Bearer,
            (None, LegKind::Participant) => Leg::Participant(self.unused_reference()),
        };
        let spec = spec.as_kept(kind, earlier.map(|earlier| &earlier.setup))?;
        let setup = LegSetup::from(spec.clone());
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
        let objection =
            |address: SocketAddr| supply.config.side(kind.into()).objection(address, kind);
        let is_taken = |ssrc| {
            let has_it = |other: &PlacedLeg| {
                other
                    .negotiated()
                    .is_some_and(|terms| terms.media_ssrc == Some(ssrc))
            };
            self.iter().any(|other| other.leg != leg && has_it(other))
        };
        let before = earlier.map(|earlier| earlier.setup.options());
        let setting = spec.is_negotiated(kind).then(|| Setting {
            kind,
            spec: &spec,
            own,
            earlier: earlier
                .and_then(|earlier| Some((earlier.session.as_deref()?, earlier.setup.sdp()))),
            call: self
                .formats
                .values()
                .find(|other| other.leg != leg)
                .and_then(|other| other.session.as_ref()?.format()),
            objection: &objection,
            controller: (self
                .controller()
                .and_then(|controller| controller.negotiated()))
            .filter(|terms| kind == LegKind::Participant && terms.floor.is_some()),
            call_can_queue: kind == LegKind::Controller
                || self.controller.is_some()
                || policy.controller.is_some()
                || policy.has_a_queue(),
            is_taken: &is_taken,
            was_upgrade: before.is_some_and(|before| before.upgrade == Some(true)),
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

        let fixed = spec
            .relay
            .as_ref()
            .map(|fixed| (fixed.media.port(), fixed.floor.port()));
        let ports = self
            .placement
            .choose(remote, fixed, earlier.map(AsRef::as_ref), supply)?;
        prepare_for_control(&setup, &ports)?;
        let wiring = supply
            .loops
            .wire(supply.owner.call, remote, |plane| ports.address(plane));
        let wiring = wiring.map_err(|(plane, why)| blame(plane as usize, why))?;
        let implicit = agreement
            .as_ref()
            .and_then(|agreement| agreement.implicit_request);
        let is_brought = before.is_none_or(|before| before.floor_request != spec.floor_request);
        let current_speakers = if is_brought {
            spec.current_speakers()?
        } else {
            Vec::new()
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
        let now = || {
            SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_micros() as u64
        };
        let (joined, granted) = (
            earlier.map_or_else(now, |earlier| earlier.joined),
            false.into(),
        );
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
            spec: setup,
            ports,
            own,
            session,
            joined,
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

fn prepare_for_control(bearer: &LegSetup, ports: &Ports) -> Result<(), Error> {
    let is_multicast = bearer
        .options()
        .control
        .is_some_and(|address| address.ip().is_multicast());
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
