//! One call on its worker: the procedures, joined to sockets.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use tokio::sync::mpsc;

use super::audiences::Audiences;
use super::gauges::Gauges;
use super::offload::Flows;
use super::single_stream::SingleStream;
use super::speech_meter::SpeechMeter;
use super::subchannels::Subchannels;
use super::trace::Tap;
use super::trial::{Seen, Trial, TriedDialect, Writing};
use crate::floor::{Call, Command, Leg, Profile, Reference, Role, Settings, Step};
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
    /// It outlasts its trial, since a tester's Floor Release may have to wait.
    pub(super) tried_dialect: Option<Box<TriedDialect>>,
    /// If the controller's leg has `single_ssrc`.
    pub(super) single_stream: Option<Box<SingleStream>>,
    is_temporary_group: bool,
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
        // A call may be held ready for a long time before it runs, and sends nothing until then.
        let mut dormant = Step::at(now);
        dormant.holds_timers = true;
        let mut floor = Call::new(setup.settings.clone(), role, ssrc, reference, now);
        let participants = setup
            .legs
            .iter()
            .filter_map(|placed| Some((placed.leg.reference()?, placed.profile())));
        floor.apply([Command::Enrol(participants.collect())], &mut dormant);
        let mut peers = Peers::new(wakers, setup.legs.len(), now);
        let mut speech = SpeechMeter::default();
        for placed in &setup.legs {
            peers.attach(placed.clone(), now);
            speech.learn_codec(placed);
        }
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
            tried_dialect: None,
            single_stream: SingleStream::for_call(setup, None),
            is_temporary_group: setup.settings.temporary_group,
        }
    }

    pub fn floor(&self) -> &Call {
        &self.floor
    }

    /// Lets test participants join. The call has one trial at a time.
    pub fn begin_trial(
        &mut self,
        testers: Vec<(Reference, Profile)>,
        step: &mut Step,
    ) -> Option<mpsc::Receiver<Seen>> {
        if self.trial.is_some() {
            return None;
        }
        let (trial, seen) = Trial::begin(&mut self.floor, testers, step);
        self.trial = Some(trial);
        Some(seen)
    }

    /// The floor, for as long as this tester's trial lasts.
    pub fn floor_for_tester(&mut self, tester: Leg) -> Option<&mut Call> {
        let is_on = self.trial.as_ref().is_some_and(|trial| trial.has(tester));
        is_on.then_some(&mut self.floor)
    }

    /// Writes to the controller in another dialect, for the present trial.
    pub fn try_dialect(&mut self, writing: Writing) {
        if let Some(trial) = &self.trial {
            self.tried_dialect = Some(trial.in_dialect(writing));
        }
    }

    pub fn end_trial(&mut self, step: &mut Step) {
        if let Some(trial) = self.trial.take() {
            let controller = self.peers.get(Leg::Controller);
            let is_strict =
                controller.is_some_and(|it| it.placed.setup.options().strict == Some(true));
            trial.end(&mut self.floor, is_strict, step);
        }
    }

    /// Whether it has been silent for longer than it may be.
    pub fn is_idle(&self, now: Instant) -> bool {
        self.idle_limit
            .is_some_and(|limit| now - self.active >= limit)
    }

    /// Brings the call in line with a new set-up, as one change.
    pub fn set_up(&mut self, setup: Setup, step: &mut Step) {
        self.set_up_and_then(setup, [], step);
    }

    fn set_up_and_then(
        &mut self,
        setup: Setup,
        last: impl IntoIterator<Item = Command>,
        step: &mut Step,
    ) {
        self.end_trial(step);
        let staying: HashSet<Leg> = setup.legs.iter().map(|placed| placed.leg).collect();
        let mut leaving: Vec<Leg> = self.peers.iter().map(|peer| peer.placed.leg).collect();
        leaving.retain(|leg| !staying.contains(leg));
        self.single_stream = SingleStream::for_call(&setup, self.single_stream.take());
        self.is_temporary_group = setup.settings.temporary_group;
        (self.partner, self.order, self.idle_limit) =
            (setup.partner, setup.order, setup.idle_limit);
        (self.subchannels, self.active) = (setup.subchannels, step.now);

        // They go first, so that the floor is not granted to one of them, and newcomers are briefed on the outcome.
        let leavers = leaving.iter().filter_map(|leg| leg.reference()).collect();
        let mut commands = vec![
            Command::Leave(leavers),
            Command::Configure(Box::new(setup.settings)),
        ];
        let mut changed = Vec::new();
        for placed in setup.legs {
            if self.attach(&placed, &mut commands, step.now) {
                changed.push(placed);
            }
        }
        if leaving.contains(&Leg::Controller) {
            commands.extend([Command::Split, Command::ForgetController]);
        }
        // Only now, or ports that pass from those who leave to those who come would be closed in between.
        for leg in leaving {
            self.detach(leg);
        }
        commands.extend(requests_of(&changed));
        commands.extend(last);
        self.floor.apply(commands, step);
        self.note_grants(&changed);
    }

    /// Makes the requests that came with the offers of a new call's legs.
    pub(super) fn start(&mut self, legs: &[Arc<PlacedLeg>], step: &mut Step) {
        self.floor.apply(requests_of(legs), step);
        self.note_grants(legs);
    }

    pub fn join(&mut self, placed: Arc<PlacedLeg>, step: &mut Step) {
        self.active = step.now;
        self.peers.reopen(placed.leg, step.now);
        if placed.requests().is_some() {
            self.end_trial(step);
        }
        let mut commands = Vec::new();
        if self.attach(&placed, &mut commands, step.now) {
            let joiner = [placed];
            commands.extend(requests_of(&joiner));
            self.floor.apply(commands, step);
            self.note_grants(&joiner);
        }
    }

    pub fn leave(&mut self, participant: Leg, step: &mut Step) {
        self.active = step.now;
        let leavers = Vec::from_iter(participant.reference());
        self.floor.apply([Command::Leave(leavers)], step);
        self.detach(participant);
    }

    /// Adds what the floor has to be told to `commands`. Says whether the leg is new, or has changed.
    fn attach(
        &mut self,
        placed: &Arc<PlacedLeg>,
        commands: &mut Vec<Command>,
        now: Instant,
    ) -> bool {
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
                    commands.push(Command::Enrol(vec![(reference, placed.profile())]));
                } else {
                    commands.push(Command::Join(reference, placed.profile()));
                    if has_moved
                        || earlier.is_some_and(|earlier| placed.is_another_session_than(earlier))
                    {
                        commands.push(Command::Moved(reference));
                    }
                }
            }
            Leg::Controller if has_moved => commands.push(Command::ControllerMoved),
            Leg::Controller | Leg::Bearer => {}
        }
        self.peers.attach(placed.clone(), now);
        self.speech.learn_codec(placed);
        self.audiences.forget();
        true
    }

    fn detach(&mut self, leg: Leg) {
        if let Leg::Participant(reference) = leg {
            self.granted.remove(&reference);
        }
        self.peers.detach(leg);
        self.audiences.forget();
    }

    /// Notes which of these legs are told in our SDP answer that they have the floor (14.3.4).
    fn note_grants(&mut self, legs: &[Arc<PlacedLeg>]) {
        for placed in legs {
            let implicit = placed.requests().and_then(|requests| requests.implicit);
            if let Leg::Participant(reference) = placed.leg
                && implicit.is_some_and(|implicit| implicit.takes_grant)
                && self.floor.may_talk(placed.leg)
                && !self.is_temporary_group
            {
                placed.granted.store(true, Relaxed);
                self.granted.insert(reference);
            }
        }
    }

    pub fn split(&mut self, order: Order, step: &mut Step) {
        (self.order, self.active) = (order, step.now);
        self.end_trial(step);
        self.floor.apply([Command::Split], step);
    }

    pub fn merge(&mut self, setup: Setup, is_another_controller: bool, step: &mut Step) {
        let forget = is_another_controller.then_some(Command::ForgetController);
        self.set_up_and_then(setup, forget.into_iter().chain([Command::Merge]), step);
    }

    pub(super) fn end(&mut self, step: &mut Step) {
        self.end_trial(step);
        self.floor.apply([Command::End], step);
    }
}

/// The floor requests that came with the descriptions of these legs.
fn requests_of(legs: &[Arc<PlacedLeg>]) -> Vec<Command> {
    let (mut commands, mut speakers) = (Vec::new(), Vec::new());
    for placed in legs {
        let (Some(reference), Some(requests)) = (placed.leg.reference(), placed.requests()) else {
            continue;
        };
        if let Some(implicit) = requests.implicit {
            commands.push(Command::Request(reference, implicit.request));
        }
        for speaker in &requests.current_speakers {
            speakers.push((reference, speaker.clone()));
        }
    }
    if !speakers.is_empty() {
        commands.push(Command::CurrentSpeakers(speakers));
    }
    commands
}
