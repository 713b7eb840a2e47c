//! A request or a burst while it goes on, and the record that it comes to.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::record::{End, Outcome, Record};
use crate::floor::{Asker, Ending, Speaker};
use crate::wire::codes::{OTHER_REASON, cause_name, deny, revoke};

/// The limit of TS 22.179 on the time to an answer. One who lets go sooner was not left unanswered.
pub const ANSWER_IS_DUE: Duration = Duration::from_millis(300);

#[derive(Clone, Debug)]
pub struct Entry {
    pub id: u64,
    pub call: Arc<str>,
    pub party: Party,
    /// When it began, by both clocks. All later times count from here, so setting the clock changes no length.
    pub began: (Timestamp, Instant),
    pub has_asked: bool,
    pub was_queued: bool,
    pub is_resumed: bool,
    pub is_test: bool,
    pub has_asked_partner: bool,
    pub is_refused_by_partner: bool,
    /// It has been an emergency at some time, whatever it is now.
    pub was_emergency: bool,
    pub state: State,
    /// All copies of the entry share it, so that counting a packet needs no update.
    pub speech: Arc<Speech>,
}

/// The speech of a burst so far.
#[derive(Debug, Default)]
pub struct Speech {
    packets: AtomicU64,
    packets_up: AtomicU64,
    has_controller: AtomicBool,
    was_split: AtomicBool,
}

/// What became of a talker's speech on its way to the controller.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Upward {
    /// The call has no controller, or the speech came from it.
    NotDue,
    Sent,
    /// The call has split.
    Split,
    /// The controller has not granted the talker, has no address for speech, or is on hold.
    Withheld,
}

impl Speech {
    pub fn count(&self, packets: u64, upward: Upward) {
        self.packets.fetch_add(packets, Relaxed);
        match upward {
            Upward::NotDue => return,
            Upward::Sent => _ = self.packets_up.fetch_add(packets, Relaxed),
            Upward::Split => self.was_split.store(true, Relaxed),
            Upward::Withheld => {}
        }
        self.has_controller.store(true, Relaxed);
    }
}

#[derive(Clone, Debug)]
pub enum Party {
    Local(Asker),
    Remote(Speaker),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Waiting,
    Denied {
        cause: u16,
    },
    Granted {
        at: Instant,
        has_spoken: bool,
        revoked_for: Option<u16>,
    },
}

impl State {
    pub fn granted(at: Instant) -> Self {
        Self::Granted {
            at,
            has_spoken: false,
            revoked_for: None,
        }
    }
}

impl Entry {
    /// The same request, on its latest terms.
    #[must_use]
    pub fn of(self, asker: Asker) -> Self {
        Self {
            was_emergency: self.was_emergency || asker.is_emergency,
            party: Party::Local(asker),
            ..self
        }
    }

    /// As it stands at `now`. With no `end`, it goes on.
    pub fn record(&self, end: Option<End>, now: Instant) -> Record {
        let (time, began) = self.began;
        let (granted, is_silent) = match self.state {
            State::Granted { at, has_spoken, .. } => (Some(at), !has_spoken),
            State::Waiting | State::Denied { .. } => (None, false),
        };
        let (asker, user, ssrc) = match &self.party {
            Party::Local(asker) => (Some(asker), &asker.user, asker.ssrc),
            Party::Remote(speaker) => (None, &speaker.user, speaker.ssrc),
        };
        let (cause, speech) = (self.cause(end), &self.speech);
        let has_controller = speech.has_controller.load(Relaxed);
        Record {
            id: format!("{:016x}", self.id),
            time,
            call: self.call.to_string(),
            user: user.clone(),
            participant: asker.map(|asker| asker.participant.to_string()),
            via: asker.map(|asker| asker.path.1.clone()).unwrap_or_default(),
            ssrc,
            priority: asker.map(|asker| asker.priority),
            outcome: self.outcome(end, now),
            end: end.map(|end| self.true_end(end)),
            cause: cause.map(|(names, code)| cause_name(names, code).into()),
            cause_code: cause.map(|(_, code)| code),
            wait_ms: self
                .has_asked
                .then(|| (granted.unwrap_or(now) - began).as_millis() as u64),
            length_ms: granted.map(|at| (now - at).as_millis() as u64),
            ended: end.map(|_| time.checked_add(now - began).unwrap_or(time)),
            queued: self.was_queued,
            silent: is_silent && asker.is_some(),
            emergency: self.was_emergency,
            privacy: asker.is_some_and(|asker| asker.privacy),
            resumed: self.is_resumed,
            packets: granted.map(|_| speech.packets.load(Relaxed)),
            packets_up: has_controller.then(|| speech.packets_up.load(Relaxed)),
            split: speech.was_split.load(Relaxed),
            asked_partner: self.has_asked_partner,
            refused_by_partner: self.is_refused_by_partner,
            refused_by_relay: cause.is_some() && !self.is_refused_by_partner,
            test: self.is_test,
            count: None,
        }
    }

    fn outcome(&self, end: Option<End>, now: Instant) -> Outcome {
        match (self.state, end) {
            (State::Granted { .. }, _) => Outcome::Granted,
            (State::Denied { .. }, _) | (_, Some(End::Revoked)) => Outcome::Denied,
            (_, None | Some(End::RelayStopped)) => Outcome::Waiting,
            (_, Some(End::Cleared)) => Outcome::Cancelled,
            _ if !self.was_queued && now >= self.began.1 + ANSWER_IS_DUE => Outcome::Unanswered,
            _ => Outcome::Cancelled,
        }
    }

    fn cause(&self, end: Option<End>) -> Option<(&'static [(u16, &'static str)], u16)> {
        match self.state {
            State::Denied { cause } => Some((deny::NAMES, cause)),
            State::Granted { revoked_for, .. } => revoked_for.map(|cause| (revoke::NAMES, cause)),
            // It talked in its own group, and lost to the talker of the temporary group that this has joined.
            State::Waiting => {
                (end == Some(End::Revoked)).then_some((revoke::NAMES, revoke::PRE_EMPTED))
            }
        }
    }

    /// One who was told to stop was revoked, however it then stopped. But silence earns a Floor Revoke too.
    fn true_end(&self, end: End) -> End {
        match (self.state, end) {
            (
                State::Granted {
                    revoked_for: Some(OTHER_REASON),
                    ..
                },
                End::Silence,
            ) => end,
            (
                State::Granted {
                    revoked_for: Some(_),
                    ..
                },
                End::Released | End::FloorMoved | End::Silence,
            ) => End::Revoked,
            _ => end,
        }
    }
}

impl From<Ending> for End {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Released => Self::Released,
            Ending::Revoked => Self::Revoked,
            Ending::Silence => Self::Silence,
            Ending::FloorMoved => Self::FloorMoved,
            Ending::Lapsed => Self::Lapsed,
            Ending::Cleared => Self::Cleared,
            Ending::Left => Self::Left,
        }
    }
}
