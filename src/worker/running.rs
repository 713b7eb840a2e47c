//! One call on its worker: the procedures, joined to sockets.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::audiences::Audiences;
use super::gauges::Gauges;
use super::offload::Flows;
use super::speech_meter::SpeechMeter;
use super::subchannels::Subchannels;
use super::trace::Tap;
use super::trial::Trial;
use crate::floor::{Call, Leg, Reference, Role, Settings, Step};
use crate::history::Ledger;
use crate::metrics::PartnerMetrics;
use crate::store::Order;
use crate::transport::leg::PlacedLeg;
use crate::transport::peers::Peers;
use crate::transport::ready::Wakers;
use crate::transport::remote::Plane;

/// All that a worker needs to know about how a call is set up.
pub struct Setup {
    pub settings: Settings,
    pub legs: Vec<Arc<PlacedLeg>>,
    pub subchannels: Option<Box<Subchannels>>,
    pub order: Order,
    pub partner: Arc<PartnerMetrics>,
    pub idle_limit: Option<Duration>,
}

/// What a call keeps for life.
pub struct Identity {
    pub id: Arc<str>,
    pub ssrc: u32,
    pub reference: Reference,
}

pub struct RunningCall {
    pub(super) id: Arc<str>,
    pub(super) reference: Reference,
    /// The last split or merge that it has followed.
    pub(super) order: Order,
    pub(super) floor: Call,
    pub(super) peers: Peers,
    /// The participants whose SDP answer says that they have the floor.
    pub(super) granted: BTreeSet<Reference>,
    pub(super) subchannels: Option<Box<Subchannels>>,
    pub(super) audiences: Audiences,
    pub(super) flows: Option<Box<Flows>>,
    pub(super) partner: Arc<PartnerMetrics>,
    pub(super) gauges: Gauges,
    pub(super) ledger: Ledger,
    pub(super) speech: SpeechMeter,
    /// When a leg last sent something, or was set up.
    pub(super) active: Instant,
    idle_limit: Option<Duration>,
    pub tap: Tap,
    pub(super) trial: Option<Box<Trial>>,
}

impl RunningCall {
    pub(super) fn new(
        Identity {
            id,
            ssrc,
            reference,
        }: Identity,
        setup: &mut Setup,
        wakers: Wakers,
    ) -> Self {
        let (has_controller, now) = (
            setup
                .legs
                .iter()
                .any(|placed| placed.leg == Leg::Controller),
            Instant::now(),
        );
        let role = if has_controller {
            setup.order.role
        } else {
            Role::Controlling
        };
        let mut floor = Call::new(setup.settings.clone(), role, ssrc, reference, now);
        let participants = setup
            .legs
            .iter()
            .filter_map(|placed| Some((placed.leg.reference()?, placed.profile())));
        floor.enrol(participants.collect::<Vec<_>>().into_iter());
        let mut peers = Peers::new(wakers, setup.legs.len(), now);
        setup
            .legs
            .iter()
            .for_each(|placed| peers.attach(placed.clone(), now));
        let mut speech = SpeechMeter::default();
        setup
            .legs
            .iter()
            .for_each(|placed| speech.learn_codec(placed));
        Self {
            id,
            reference,
            order: setup.order,
            floor,
            peers,
            granted: BTreeSet::new(),
            subchannels: setup.subchannels.take(),
            audiences: Audiences::default(),
            flows: None,
            partner: setup.partner.clone(),
            gauges: Gauges::default(),
            ledger: Ledger::default(),
            speech,
            active: now,
            idle_limit: setup.idle_limit,
            tap: Tap::default(),
            trial: None,
        }
    }

    pub fn floor(&self) -> &Call {
        &self.floor
    }

    /// Where test participants come and go. The call has one trial at a time.
    pub fn trial(&mut self) -> (&mut Option<Box<Trial>>, &mut Call) {
        (&mut self.trial, &mut self.floor)
    }

    pub fn end_trial(&mut self, step: &mut Step) {
        self.trial
            .take()
            .into_iter()
            .for_each(|trial| trial.end(&mut self.floor, step));
    }

    /// Whether it has been silent for longer than it may be.
    pub fn is_idle(&self, now: Instant) -> bool {
        self.idle_limit
            .is_some_and(|limit| now - self.active >= limit)
    }

    /// Brings the call in line with a new set-up, as one change.
    pub fn set_up(&mut self, setup: Setup, step: &mut Step) {
        self.end_trial(step);
        let staying: HashSet<Leg> = setup.legs.iter().map(|placed| placed.leg).collect();
        let mut leaving: Vec<Leg> = self.peers.iter().map(|peer| peer.placed.leg).collect();
        leaving.retain(|leg| !staying.contains(leg));
        (self.partner, self.order, self.idle_limit) =
            (setup.partner, setup.order, setup.idle_limit);
        (self.subchannels, self.active) = (setup.subchannels, step.now);

        step.is_partial = true;
        // They go first, so that the floor is not granted to one of them, and newcomers are briefed on the outcome.
        self.floor.leave(
            &leaving
                .iter()
                .filter_map(|leg| leg.reference())
                .collect::<Vec<_>>(),
            step,
        );
        self.floor.configure(setup.settings, step);
        let changed: Vec<_> = setup
            .legs
            .into_iter()
            .filter(|placed| self.attach(placed, step))
            .collect();
        if leaving.contains(&Leg::Controller) {
            self.floor.split(step);
            self.floor.forget_controller();
        }
        // Only now, or ports that pass from those who leave to those who come would be closed in between.
        leaving.into_iter().for_each(|leg| self.detach(leg));
        self.conclude(&changed, step);
    }

    /// Makes the requests that came with the offers of these legs, and then tells each who waits its place, once.
    pub(super) fn conclude(&mut self, changed: &[Arc<PlacedLeg>], step: &mut Step) {
        step.is_partial = true;
        changed
            .iter()
            .for_each(|placed| self.make_implicit_request(placed, step));
        self.take_current_speakers(changed, step);
        step.is_partial = false;
        self.floor.on_timeout(step);
    }

    pub fn join(&mut self, placed: Arc<PlacedLeg>, step: &mut Step) {
        self.active = step.now;
        self.peers.reopen(placed.leg, step.now);
        if placed.requests().is_some() {
            self.end_trial(step);
        }
        if self.attach(&placed, step) {
            self.make_implicit_request(&placed, step);
            self.take_current_speakers(&[placed], step);
        }
    }

    pub fn leave(&mut self, participant: Leg, step: &mut Step) {
        self.active = step.now;
        self.floor.leave(participant.reference().as_slice(), step);
        self.detach(participant);
    }

    /// Says whether the leg is new to the call, or has changed.
    fn attach(&mut self, placed: &Arc<PlacedLeg>, step: &mut Step) -> bool {
        let earlier = self.peers.get(placed.leg).map(|peer| &peer.placed);
        if earlier.is_some_and(|earlier| Arc::ptr_eq(earlier, placed)) {
            return false;
        }
        let floor_address = |placed: &PlacedLeg| placed.remote().addresses[Plane::Floor as usize];
        let has_moved =
            earlier.is_some_and(|earlier| floor_address(earlier) != floor_address(placed));
        match placed.leg {
            Leg::Participant(reference) => {
                self.granted.remove(&reference);
                // One who asks for the floor gets the answer to that in place of a briefing (6.3.5.2.2).
                if placed.requests().is_some() {
                    self.floor
                        .enrol([(reference, placed.profile())].into_iter());
                } else {
                    self.floor.join(reference, placed.profile(), step);
                    if has_moved
                        || earlier.is_some_and(|earlier| placed.is_another_session_than(earlier))
                    {
                        self.floor.participant_moved(reference, step);
                    }
                }
            }
            Leg::Controller if has_moved => self.floor.controller_moved(step),
            Leg::Controller | Leg::Bearer => {}
        }
        self.peers.attach(placed.clone(), step.now);
        self.speech.learn_codec(placed);
        self.audiences.forget();
        true
    }

    fn detach(&mut self, leg: Leg) {
        leg.reference()
            .map(|reference| self.granted.remove(&reference));
        self.peers.detach(leg);
        self.audiences.forget();
    }

    fn make_implicit_request(&mut self, placed: &PlacedLeg, step: &mut Step) {
        let implicit = placed.requests().and_then(|requests| requests.implicit);
        let Some((implicit, reference)) = implicit.zip(placed.leg.reference()) else {
            return;
        };
        self.floor
            .on_implicit_request(reference, implicit.request, step);
        // 14.3.4.
        if implicit.takes_grant
            && self.floor.may_talk(placed.leg)
            && !self.floor.settings().temporary_group
        {
            placed.granted.store(true, Relaxed);
            self.granted.insert(reference);
        }
    }

    fn take_current_speakers(&mut self, relays: &[Arc<PlacedLeg>], step: &mut Step) {
        let brought = relays
            .iter()
            .filter_map(|placed| placed.leg.reference().zip(placed.requests()));
        let speakers = brought.flat_map(|(relay, requests)| {
            requests.current_speakers.iter().map(move |it| (relay, it))
        });
        self.floor.on_current_speakers(speakers, step);
    }

    pub fn split(&mut self, order: Order, step: &mut Step) {
        (self.order, self.active) = (order, step.now);
        self.end_trial(step);
        self.floor.split(step);
    }

    pub fn merge(&mut self, setup: Setup, is_another_controller: bool, step: &mut Step) {
        self.set_up(setup, step);
        if is_another_controller {
            self.floor.forget_controller();
        }
        self.floor.merge(step);
    }
}
