//! One call on its worker: the procedures, joined to sockets.

use std::collections::BTreeSet;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::{broadcast, mpsc};

use super::audiences::Audiences;
use super::drop_log::DropLog;
use super::floor_meter::FloorMeter;
use super::gauges::Gauges;
use super::guests::{Delivery, Guests};
use super::hosted::{HostedLeg, HostedPartners};
use super::keep_alives::KeepAlives;
use super::offload::Flows;
use super::single_stream::SingleStream;
use super::speech_meter::SpeechMeter;
use super::subchannels::Subchannels;
use super::trace::Tap;
use super::trial::{Seen, Trial, TriedDialect, Writing};
use crate::floor::{
    Call, Command, CurrentSpeaker, Leg, Profile, Reference, Role, SavedRequest, Settings, Speaker,
    Step,
};
use crate::history::Ledger;
use crate::metrics::PartnerMetrics;
use crate::session::{DropEntry, GuestEntry};
use crate::store::Order;
use crate::transport::leg::PlacedLeg;
use crate::transport::peers::Peers;
use crate::transport::reader::CallPlace;
use crate::transport::remote::Plane;
use crate::wire::Message;

/// All that a worker needs to know about how a call is set up.
pub struct Setup {
    pub terms: CallTerms,
    pub legs: Vec<Arc<PlacedLeg>>,
    pub hosted: Vec<HostedLeg>,
}

/// What holds for the call as a whole.
pub struct CallTerms {
    pub settings: Settings,
    pub subchannels: Option<Box<Subchannels>>,
    pub order: Order,
    pub partner: Arc<PartnerMetrics>,
    pub idle_limit: Option<Duration>,
}

/// One change to a running call. Nothing in it can fail.
#[derive(Default)]
pub struct Update {
    /// `None` if only participants have changed.
    pub terms: Option<CallTerms>,
    /// The legs that are new, or have changed.
    pub placed: Vec<Arc<PlacedLeg>>,
    /// Those among them that are hosted partners.
    pub hosted: Vec<HostedLeg>,
    pub left: Vec<Leg>,
    /// The legs that have been set up again, if only as they were.
    pub reopened: Vec<Leg>,
    /// The talkers that joining relays bring.
    pub speakers: Vec<(Leg, CurrentSpeaker)>,
    pub splits: bool,
    pub forgets_controller: bool,
    pub merges: bool,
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
    pub(super) meter: FloorMeter,
    pub(super) drop_log: DropLog,
    pub(super) guests: Guests,
    /// Of the controller's speech.
    pub(super) speech: SpeechMeter,
    /// A call has one codec, so any of its legs may tell this.
    pub(super) clock_rate: Option<NonZero<u32>>,
    /// The last SSRC that a leg without SDP has sent the call's speech under.
    pub(super) unnegotiated_talker: Option<u32>,
    pub(super) hosted: HostedPartners,
    pub(super) keep_alives: KeepAlives,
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
        place: CallPlace,
    ) -> Self {
        let Setup {
            terms,
            legs,
            hosted,
        } = setup;
        let (has_controller, now) = (
            legs.iter().any(|placed| placed.leg == Leg::Controller),
            Instant::now(),
        );
        let role = if has_controller {
            terms.order.role
        } else {
            Role::Controlling
        };
        // A call may be held ready for a long time before it runs, and sends nothing until then.
        let mut dormant = Step::at(now);
        dormant.holds_timers = true;
        let mut floor = Call::new(terms.settings.clone(), role, ssrc, reference, now);
        let participants = legs
            .iter()
            .filter_map(|placed| Some((placed.leg.reference()?, placed.profile())));
        floor.apply([Command::Enrol(participants.collect())], &mut dormant);
        let mut call = Self {
            id,
            reference,
            order: terms.order,
            floor,
            peers: Peers::new(place, legs.len(), now),
            granted: BTreeSet::new(),
            subchannels: terms.subchannels.take(),
            audiences: Audiences::default(),
            flows: None,
            partner: terms.partner.clone(),
            gauges: Gauges::default(),
            ledger: Ledger::default(),
            meter: FloorMeter::default(),
            drop_log: DropLog::default(),
            guests: Guests::default(),
            speech: SpeechMeter::default(),
            clock_rate: None,
            unnegotiated_talker: None,
            hosted: HostedPartners::default(),
            keep_alives: KeepAlives::default(),
            active: now,
            idle_limit: terms.idle_limit,
            tap: Tap::default(),
            trial: None,
            tried_dialect: None,
            single_stream: SingleStream::for_call(&terms.settings, legs.iter(), None),
            is_temporary_group: terms.settings.temporary_group,
        };
        for placed in legs.iter() {
            call.connect(placed, now);
        }
        call.hosted.attach(&[], std::mem::take(hosted));
        call
    }

    /// The hosted partners' legs, each with whether it is lost.
    pub fn hosted_partners(&self) -> Vec<(Arc<PlacedLeg>, bool)> {
        let mut partners = Vec::new();
        for leg in self.hosted.legs() {
            if let (Some(peer), Some(reference)) = (self.peers.get(leg), leg.reference()) {
                partners.push((peer.placed.clone(), self.floor.is_lost(reference)));
            }
        }
        partners
    }

    /// Where a leg's speech is measured and counted, if it leads to a partner.
    pub(super) fn partner_at(&mut self, leg: Leg) -> Option<(&mut SpeechMeter, &PartnerMetrics)> {
        match leg {
            Leg::Controller => Some((&mut self.speech, &self.partner)),
            _ => self.hosted.get_mut(leg),
        }
    }

    pub fn floor(&self) -> &Call {
        &self.floor
    }

    /// The controller's own users who are announced as talking.
    pub fn remote_talkers(&self) -> &[Speaker] {
        self.meter.remote_talkers()
    }

    pub fn drops(&self, now: Instant) -> Vec<DropEntry> {
        self.drop_log.entries(now)
    }

    pub fn guests(&self) -> Vec<GuestEntry> {
        self.guests.entries()
    }

    /// `None` if the call has all the guests that it may.
    pub fn admit_guest(
        &mut self,
        guest: (Reference, Profile),
        step: &mut Step,
    ) -> Option<broadcast::Receiver<Delivery>> {
        self.guests.join(&mut self.floor, guest, step)
    }

    pub fn dismiss_guest(&mut self, guest: Reference, step: &mut Step) {
        self.guests.leave(&mut self.floor, guest, step);
    }

    /// A trial gives way to a guest's request as to any other.
    pub fn on_guests_message(&mut self, guest: Reference, message: Message, step: &mut Step) {
        let leg = Leg::Participant(guest);
        if !self.guests.has(guest) {
            return;
        }
        if self
            .trial
            .as_ref()
            .is_some_and(|trial| trial.on_received(leg, &message))
        {
            self.end_trial(step);
        }
        let _ = self.floor.on_message(leg, message, step);
    }

    /// Takes out the participants that have no socket, and so cannot go on without this process.
    pub(super) fn dismiss_testers_and_guests(&mut self, step: &mut Step) {
        self.end_trial(step);
        self.guests.leave_all(&mut self.floor, step);
    }

    /// Whether somebody needs to see each packet of speech, so that the kernel may forward none.
    pub(super) fn is_observed(&self) -> bool {
        self.tap.is_read() || self.guests.has_listener()
    }

    /// Lets test participants join, each with the request that it is going to make. The call has one trial at a time.
    pub fn begin_trial(
        &mut self,
        testers: Vec<(Profile, SavedRequest)>,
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
            let is_strict = controller.is_some_and(|it| {
                it.placed
                    .setup
                    .options()
                    .controller()
                    .is_some_and(|it| it.strict)
            });
            trial.end(&mut self.floor, is_strict, step);
        }
    }

    /// Whether it has been silent for longer than it may be.
    pub fn is_idle(&self, now: Instant) -> bool {
        self.idle_limit
            .is_some_and(|limit| now - self.active >= limit)
    }

    pub fn update(&mut self, update: Update, step: &mut Step) {
        let Update {
            terms,
            placed,
            hosted,
            left,
            reopened,
            speakers,
            ..
        } = update;
        self.active = step.now;
        let asks = !speakers.is_empty() || placed.iter().any(|placed| placed.requests().is_some());
        if terms.is_some() || asks {
            self.end_trial(step);
        }
        for leg in reopened {
            if leg.reference().is_some() {
                self.peers.reopen(leg, step.now);
            }
        }

        // Leavers go first, so that none is granted the floor, and newcomers are briefed on the outcome.
        let mut commands = vec![Command::Leave(
            left.iter().filter_map(|leg| leg.reference()).collect(),
        )];
        if let Some(terms) = &terms {
            commands.push(Command::Configure(Box::new(terms.settings.clone())));
        }
        for placed in &placed {
            self.attach(placed, &mut commands, step.now);
        }
        self.hosted.attach(&placed, hosted);
        let loses_controller = left.contains(&Leg::Controller);
        if update.splits || loses_controller {
            commands.push(Command::Split);
        }
        if update.forgets_controller || loses_controller {
            commands.push(Command::ForgetController);
        }
        // Only now, or ports that pass from those who leave to those who come would be closed in between.
        for leg in left {
            self.detach(leg);
        }
        if let Some(terms) = terms {
            self.take_terms(terms);
        }
        // A request that comes with a merge is for the controller to decide.
        if update.merges {
            commands.push(Command::Merge);
        }
        commands.extend(requests_of(&placed, speakers));
        self.floor.apply(commands, step);
        self.note_grants(&placed);
    }

    fn take_terms(&mut self, terms: CallTerms) {
        let legs = self.peers.iter().map(|peer| &peer.placed);
        self.single_stream =
            SingleStream::for_call(&terms.settings, legs, self.single_stream.take());
        self.is_temporary_group = terms.settings.temporary_group;
        self.subchannels = terms.subchannels;
        self.order = terms.order;
        self.partner = terms.partner;
        self.idle_limit = terms.idle_limit;
    }

    /// Makes the requests that came with the offers of a new call's legs.
    pub(super) fn start(&mut self, legs: &[Arc<PlacedLeg>], step: &mut Step) {
        self.floor.apply(requests_of(legs, Vec::new()), step);
        self.note_grants(legs);
    }

    /// Adds what the floor has to be told to `commands`.
    fn attach(&mut self, placed: &Arc<PlacedLeg>, commands: &mut Vec<Command>, now: Instant) {
        let earlier = self.peers.get(placed.leg).map(|peer| &peer.placed);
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
        self.connect(placed, now);
        self.audiences.forget();
    }

    fn connect(&mut self, placed: &Arc<PlacedLeg>, now: Instant) {
        self.peers.attach(placed.clone(), now);
        self.keep_alives.attach(placed, now);
        let codec = placed.session.as_ref().and_then(|it| it.codec.as_ref());
        self.clock_rate = codec.and_then(|it| it.clock_rate()).or(self.clock_rate);
    }

    fn detach(&mut self, leg: Leg) {
        if let Leg::Participant(reference) = leg {
            self.granted.remove(&reference);
        }
        self.drop_log.on_leaving(&self.peers, leg);
        self.peers.detach(leg);
        self.hosted.detach(leg);
        self.keep_alives.detach(leg);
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

    pub(super) fn end(&mut self, step: &mut Step) {
        self.end_trial(step);
        self.floor.apply([Command::End], step);
    }
}

/// The floor requests that came with the descriptions of these legs, and those of the talkers that were `brought`.
fn requests_of(legs: &[Arc<PlacedLeg>], brought: Vec<(Leg, CurrentSpeaker)>) -> Vec<Command> {
    let (mut commands, mut speakers) = (Vec::new(), Vec::new());
    for (leg, speaker) in brought {
        speakers.extend(leg.reference().map(|reference| (reference, speaker)));
    }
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
