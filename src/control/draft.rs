//! The commands that change a call. The API, the configuration and SIP all use these.
//!
//! A command does all that can fail, such as reading SDP and opening ports, but sends no packet.
//! Any number of them take effect together, when their [`Change`](super::Change) is committed.

use std::sync::Arc;

use indexmap::IndexMap;

use super::call::PlacedCall;
use super::error::Error;
use super::legs::{LegName, Legs, Wanted};
use crate::floor::{CallType, CurrentSpeaker, Leg, Role};
use crate::session::{CallBody, Dialog, LegKind, LegSetup, Policy, Purpose, Reach, SdpStep};
use crate::store::{CallRecord, Order};
use crate::transport::leg::PlacedLeg;
use crate::transport::placement::Supply;

/// A call that is being changed.
pub struct Draft<'a> {
    pub(super) call: &'a mut PlacedCall,
    pub(super) journal: &'a mut Journal,
    pub(super) supply: Supply<'a>,
}

/// What the commands have done so far, so that it can be stored, or else taken back.
#[derive(Default)]
pub(super) struct Journal {
    steps: Vec<Step>,
    pub dialogs: Vec<(LegName, Arc<Dialog>)>,
    pub speakers: Vec<(Leg, CurrentSpeaker)>,
    pub splits: bool,
    pub forgets_controller: bool,
}

/// Each holds what it has replaced.
enum Step {
    Record(CallRecord),
    Put {
        placed: Arc<PlacedLeg>,
        earlier: Option<Arc<PlacedLeg>>,
    },
    Removed {
        placed: Arc<PlacedLeg>,
        position: usize,
    },
    AllLegs(Box<Legs>),
}

/// One leg before and after a change.
pub(super) struct LegChange {
    pub leg: Leg,
    pub before: Option<Arc<PlacedLeg>>,
    pub after: Option<Arc<PlacedLeg>>,
}

impl Draft<'_> {
    pub fn call(&self) -> &PlacedCall {
        self.call
    }

    pub(super) fn record_mut(&mut self) -> &mut CallRecord {
        self.journal
            .steps
            .push(Step::Record(self.call.record.clone()));
        &mut self.call.record
    }

    pub fn set_policy(&mut self, policy: Policy) {
        if policy != self.call.record.policy {
            self.record_mut().policy = policy;
        }
    }

    /// Upgrades the call to an emergency or an imminent peril call, or makes it a normal one again.
    pub fn set_type(&mut self, call_type: CallType) {
        let keys = self.call.record.policy.body().clone();
        self.set_policy(Policy::from_stored(&CallBody {
            call_type: Some(call_type),
            ..keys
        }));
    }

    /// Adds a leg, or replaces the one of its name, which keeps its ports and its place in the queue.
    pub fn join(&mut self, setup: LegSetup) -> Result<Arc<PlacedLeg>, Error> {
        let (legs, most) = (&mut self.call.legs, self.supply.config.limits.participants);
        let is_newcomer =
            setup.kind() == LegKind::Participant && legs.participant(setup.id()).is_none();
        if is_newcomer && legs.participants().len() >= most as usize {
            return Err(Error::Unavailable(format!(
                "the call has its {most} participants (limits.participants)"
            )));
        }
        let placed = legs.prepare(setup, &self.call.record.policy, &self.supply)?;
        let earlier = legs.put(placed.clone());
        self.journal.steps.push(Step::Put {
            placed: placed.clone(),
            earlier,
        });
        Ok(placed)
    }

    /// Makes the call's legs exactly these.
    pub fn replace_legs(&mut self, wanted: Vec<Wanted>) -> Result<(), Error> {
        let next = self
            .call
            .legs
            .revised(wanted, &self.call.record.policy, &self.supply)?;
        let listed = next.order_unless_by_age();
        let earlier = std::mem::replace(&mut self.call.legs, next);
        self.journal.steps.push(Step::AllLegs(Box::new(earlier)));
        if *listed != *self.call.record.listed {
            self.record_mut().listed = listed.into();
        }
        Ok(())
    }

    /// Takes a leg out, if the call has it. Without its controller, a call controls its own floor.
    pub fn leave(&mut self, name: &LegName) {
        if let Some((placed, position)) = self.call.legs.remove(name) {
            self.journal.steps.push(Step::Removed { placed, position });
        }
    }

    /// Returns our offer for a new or a known leg. Until the answer, a known one goes on as it was.
    pub fn offer(&mut self, leg: &LegSetup) -> Result<String, Error> {
        Ok(self
            .join(leg.at(SdpStep::OurOffer))?
            .our_sdp()
            .unwrap_or_default())
    }

    /// Returns our answer to the peer's offer.
    pub fn answer(
        &mut self,
        leg: &LegSetup,
        offer: &str,
        is_upgrade: bool,
    ) -> Result<String, Error> {
        let placed = self.join(leg.at(SdpStep::theirs(offer, Purpose::Offer, is_upgrade)))?;
        Ok(placed.our_sdp().unwrap_or_default())
    }

    /// Takes the peer's answer to our offer.
    pub fn accept(&mut self, name: &LegName, answer: &str) -> Result<(), Error> {
        self.take_step(name, SdpStep::theirs(answer, Purpose::Answer, false))
    }

    /// Withdraws an offer of ours that the peer has refused.
    pub fn roll_back(&mut self, name: &LegName) -> Result<(), Error> {
        self.take_step(name, SdpStep::Rollback)
    }

    fn take_step(&mut self, name: &LegName, step: SdpStep) -> Result<(), Error> {
        let setup = self.leg(name)?.setup.at(step);
        self.join(setup).map(drop)
    }

    pub fn leg(&self, name: &LegName) -> Result<&Arc<PlacedLeg>, Error> {
        let missing =
            || Error::NotFound(format!("call {:?} has no {name}", self.supply.owner.call));
        self.call.legs.get(name).ok_or_else(missing)
    }

    /// Hands the floor the talkers that a joining relay brings (TS 24.380 6.3.4.8).
    pub fn bring_talkers(
        &mut self,
        name: &LegName,
        talkers: Vec<CurrentSpeaker>,
    ) -> Result<(), Error> {
        let leg = self.leg(name)?.leg;
        self.journal
            .speakers
            .extend(talkers.into_iter().map(|talker| (leg, talker)));
        Ok(())
    }

    /// Gives a leg to the SIP side, or notes how its dialog has gone on.
    pub fn set_dialog(&mut self, name: LegName, dialog: Arc<Dialog>) {
        self.journal.dialogs.push((name, dialog));
    }

    /// Takes the floor over from the controller.
    pub fn split(&mut self) {
        let record = self.record_mut();
        record.order = record.order.next(Role::Controlling);
        record.is_merging = false;
        self.journal.splits = true;
    }

    /// Hands the floor to the controller. If an offer of ours still waits for its answer, the call
    /// goes on controlling until that has come (TS 24.380 6.5.2.3).
    pub fn merge(&mut self) {
        self.record_mut().is_merging = true;
    }

    /// The controller's leg now leads to another server, which holds nothing for us.
    pub fn forget_controller(&mut self) {
        self.journal.forgets_controller = true;
    }

    /// Carries several commands out, or else none of them.
    pub fn all_or_none<T>(
        &mut self,
        commands: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let done = self.journal.steps.len();
        let outcome = commands(self);
        if outcome.is_err() {
            self.journal.undo(self.call, done);
        }
        outcome
    }

    /// The second step of a merge. Says whether the floor is to be handed over now.
    pub(super) fn complete_merge(&mut self) -> bool {
        if !self.call.record.is_merging {
            return false;
        }
        let merges = match self.call.legs.controller() {
            Some(leg) if leg.has_offered() => return false,
            Some(leg) => *leg.setup.reach() != Reach::BySdp(SdpStep::Rollback),
            None => false,
        };
        let record = self.record_mut();
        record.is_merging = false;
        if merges {
            record.order = record.order.next(Role::NonControlling);
        }
        merges
    }
}

impl Order {
    fn next(self, role: Role) -> Self {
        Self {
            role,
            number: self.number + 1,
        }
    }
}

impl Journal {
    /// Takes back all steps but the first `kept`.
    pub fn undo(&mut self, call: &mut PlacedCall, kept: usize) {
        for step in self.steps.drain(kept..).rev() {
            match step {
                Step::Record(record) => call.record = record,
                Step::Put {
                    earlier: Some(earlier),
                    ..
                } => _ = call.legs.put(earlier),
                Step::Put {
                    placed,
                    earlier: None,
                } => _ = call.legs.remove(&LegName::of(&placed.setup)),
                Step::Removed { placed, position } => call.legs.put_back(placed, position),
                Step::AllLegs(legs) => call.legs = *legs,
            }
        }
    }

    pub fn has_changed_record(&self, call: &PlacedCall) -> bool {
        for step in &self.steps {
            if let Step::Record(first) = step {
                return *first != call.record;
            }
        }
        false
    }

    /// The legs that were set up one by one, whether or not that changed them.
    pub fn joined(&self) -> impl Iterator<Item = &Arc<PlacedLeg>> {
        self.steps.iter().filter_map(|step| match step {
            Step::Put { placed, .. } => Some(placed),
            _ => None,
        })
    }

    /// The legs that differ from what they were. It takes time for those that were touched alone.
    pub fn changed_legs(&self, call: &PlacedCall) -> Vec<LegChange> {
        // For each leg: any form of it, which gives its name, and its first form.
        let mut touched = IndexMap::new();
        for step in &self.steps {
            match step {
                Step::Record(_) => {}
                Step::Put { placed, earlier } => {
                    _ = touched
                        .entry(placed.leg)
                        .or_insert((placed, earlier.as_ref()))
                }
                Step::Removed { placed, .. } => {
                    _ = touched.entry(placed.leg).or_insert((placed, Some(placed)))
                }
                Step::AllLegs(earlier) => {
                    for placed in earlier.iter() {
                        touched.entry(placed.leg).or_insert((placed, Some(placed)));
                    }
                    for placed in call.legs.iter() {
                        touched.entry(placed.leg).or_insert((placed, None));
                    }
                }
            }
        }
        let mut changes = Vec::new();
        for (leg, (placed, before)) in touched {
            let after = call
                .legs
                .namesake(&placed.setup)
                .filter(|now| now.leg == leg);
            if before.map(Arc::as_ptr) != after.map(Arc::as_ptr) {
                changes.push(LegChange {
                    leg,
                    before: before.cloned(),
                    after: after.cloned(),
                });
            }
        }
        changes
    }
}
