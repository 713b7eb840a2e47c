//! A call as it was set up: what was asked for, and the ports and references that were chosen.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::IndexMap;

use super::Error;
use crate::floor::{Leg, Reference, Role, Settings};
use crate::metrics::{NO_PARTNER, UNNAMED_PARTNER};
use crate::session::{CallSpec, LegKind, LegSpec};
use crate::store::Order;
use crate::transport::leg::PlacedLeg;
use crate::transport::placement::{Placement, Supply};
use crate::worker::Identity;

#[derive(Debug)]
pub struct PlacedCall {
    pub policy: CallSpec,
    /// Of a standing call: the table in the configuration that it was last made to match.
    pub standing: Option<Arc<CallSpec>>,
    /// The call's own header SSRC and reference.
    pub ssrc: u32,
    pub reference: Reference,
    /// It stays after a split, for the next merge.
    pub controller: Option<Arc<PlacedLeg>>,
    /// The controller came with a merge, so a body that lacks it does not contradict the call.
    pub merged_in: bool,
    /// The controller of the last body, if a merge has replaced it. Repeating that body does not bring it back.
    pub superseded: Option<LegSpec>,
    pub order: Order,
    pub participants: IndexMap<Arc<str>, Arc<PlacedLeg>>,
    pub bearer: Option<Arc<PlacedLeg>>,
    references: HashSet<Reference>,
    pub(super) placement: Placement,
}

impl PlacedCall {
    /// A call with no legs.
    pub fn new(role: Role) -> Self {
        Self::empty(CallSpec::default(), rand::random(), Reference(rand::random()), Order { role, number: 0 })
    }

    pub(super) fn empty(policy: CallSpec, ssrc: u32, reference: Reference, order: Order) -> Self {
        Self {
            policy,
            standing: None,
            ssrc,
            reference,
            controller: None,
            merged_in: false,
            superseded: None,
            order,
            participants: IndexMap::new(),
            bearer: None,
            references: HashSet::from([reference]),
            placement: Placement::default(),
        }
    }

    /// The call as `spec` describes it. Legs that stay keep their ports and references.
    pub fn revised(&self, spec: &CallSpec, supply: &Supply) -> Result<Self, Error> {
        let mut next = Self::empty(spec.policy(), self.ssrc, self.reference, self.order);
        next.placement = self.placement.vacated();
        // A newcomer must not draw the reference of one who stays, nor of one who leaves just now.
        next.references.clone_from(&self.references);

        // Those who are unchanged have the first claim to their ports and the say in the codec, what the controller
        // negotiates bounds the participants, and fixed ports are there for others to share.
        let mut legs: Vec<_> = spec.legs().map(|(field, kind, leg)| (field, kind, leg, self.link(kind, leg))).collect();
        legs.sort_by_cached_key(|&(_, kind, leg, earlier)| {
            let has_moved = earlier.is_none_or(|link| !link.spec.is_same_peer_as(leg));
            (has_moved, kind != LegKind::Controller, leg.relay.is_none(), earlier.is_none())
        });
        for (field, kind, leg, earlier) in legs {
            next.attach(next.make_link(kind, leg, earlier, supply).map_err(|error| error.within(&field))?);
        }
        next.placement.tidy();

        let mut placed = std::mem::take(&mut next.participants);
        next.participants = spec.participants.iter().filter_map(|leg| placed.swap_remove_entry(&leg.name())).collect();
        next.references = next.links().filter_map(|link| link.leg.reference()).chain([next.reference]).collect();
        Ok(next)
    }

    /// Prepares a new or changed leg. The plan does not have it until [`Self::put`].
    pub fn prepare(&self, kind: LegKind, spec: &LegSpec, supply: &Supply) -> Result<Arc<PlacedLeg>, Error> {
        self.make_link(kind, spec, self.link(kind, spec), supply)
    }

    /// From a generator fit for secrets, so that a reference cannot be guessed.
    pub(super) fn unused_reference(&self) -> Reference {
        loop {
            let reference = Reference(rand::random());
            if !self.references.contains(&reference) {
                return reference;
            }
        }
    }

    pub fn put(&mut self, link: Arc<PlacedLeg>) {
        self.attach(link);
        self.placement.tidy();
    }

    fn attach(&mut self, link: Arc<PlacedLeg>) {
        self.references.extend(link.leg.reference());
        let earlier = match link.leg {
            Leg::Controller => self.controller.replace(link.clone()),
            Leg::Bearer => self.bearer.replace(link.clone()),
            Leg::Participant(_) => self.participants.insert(link.spec.name(), link.clone()),
        };
        if let Some(earlier) = earlier {
            self.placement.remove(&earlier);
        }
        self.placement.add(&link);
    }

    pub fn remove(&mut self, participant: &str) {
        if let Some(link) = self.participants.shift_remove(participant) {
            link.leg.reference().map(|reference| self.references.remove(&reference));
            self.placement.remove(&link);
            self.placement.tidy();
        }
    }

    /// The leg that this description would replace.
    pub fn link(&self, kind: LegKind, spec: &LegSpec) -> Option<&Arc<PlacedLeg>> {
        match kind {
            LegKind::Controller => self.controller.as_ref(),
            LegKind::Bearer => self.bearer.as_ref(),
            LegKind::Participant => self.participants.get(spec.id.as_ref()?),
        }
    }

    pub fn links(&self) -> impl Iterator<Item = &Arc<PlacedLeg>> {
        self.controller.iter().chain(&self.bearer).chain(self.participants.values())
    }

    pub fn identity(&self) -> Identity {
        Identity { ssrc: self.ssrc, reference: self.reference }
    }

    /// The order that follows the last one.
    pub fn next_order(&self, role: Role) -> Order {
        Order { role, number: self.order.number + 1 }
    }

    pub fn settings(&self) -> Settings {
        Settings {
            send_user_id: self.controller.as_ref().is_some_and(|link| link.spec.send_user_id == Some(true)),
            aggregate: self.controller.as_ref().and_then(|link| link.spec.aggregate),
            upstream_ssrc: self.controller.as_ref().and_then(|link| link.dialect().floor_ssrc),
            bearer: self.bearer.is_some(),
            ..self.policy.settings()
        }
    }

    /// The `partner` label of the call's metrics.
    pub fn partner(&self) -> &str {
        self.controller.as_ref().map_or(NO_PARTNER, |link| link.spec.partner.as_deref().unwrap_or(UNNAMED_PARTNER))
    }
}
