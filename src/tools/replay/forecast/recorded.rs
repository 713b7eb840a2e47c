//! A relay alone, between users and a controller that are both played (6.5.4).
//!
//! It plays what clause 6.5 has a relay pass on. Where a relay rightly keeps a message back, as with a Floor Deny for
//! one who talks, the cue is skipped.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Exchange, Forecast, Pattern, announced_ssrc, talker_ssrcs};
use crate::tools::replay::script::{Action, Cue, Script};
use crate::wire::codes::{cancel, id, indicator, position};
use crate::wire::{Field, Kind, Message, TrackInfo};

/// Well within the time for which a relay holds an acknowledgement due.
const ACK_WINDOW: Duration = Duration::from_secs(5);

/// A request that has had no answer lapses 6 s after the press, and 3 s after its last repeat. These are well within.
const AFTER_PRESS: Duration = Duration::from_millis(5500);
const AFTER_REPEAT: Duration = Duration::from_millis(2500);
/// For a second after a Floor Idle, an override gives the floor back to those who had it. This is well beyond.
const INTERRUPTION: Duration = Duration::from_millis(1500);

pub struct Recorded {
    script: Arc<Script>,
    /// What the relay calls each user.
    references: Vec<u32>,
    requests: HashMap<usize, Request>,
    talkers: HashMap<usize, Talker>,
    /// Those who have asked for the floor, released it or had it.
    known: HashSet<usize>,
    /// Those who have had to wait, and so may be told things on the relay's own account.
    have_waited: HashSet<usize>,
    /// When a plain Floor Idle last came, until somebody has the floor.
    interrupted: Option<Instant>,
    acks_due: HashMap<(usize, Kind), Instant>,
}

#[derive(Clone, Copy)]
struct Request {
    /// The SSRCs of its header and of its speech.
    header: u32,
    ssrc: u32,
    /// Until when the relay surely holds it. `None` once it has a position.
    held_until: Option<Instant>,
    place: Option<(u8, u8)>,
}

struct Talker {
    header: Option<u32>,
    ssrc: Option<u32>,
    overriding: bool,
    released: bool,
}

impl Talker {
    /// Whether a Floor Granted, Taken or Idle concerns this talker, and not the other of a dual floor.
    fn is_concerned_by(&self, message: &Message) -> bool {
        self.overriding == is_dual(message) || (self.overriding && self.released)
    }
}

type Expected = Vec<(usize, Pattern)>;

impl Recorded {
    pub fn new(script: Arc<Script>, references: Vec<u32>) -> Self {
        let (requests, talkers, known, have_waited, interrupted, acks_due) = Default::default();
        Self {
            script,
            references,
            requests,
            talkers,
            known,
            have_waited,
            interrupted,
            acks_due,
        }
    }

    /// A user's message as it is between the relay and the controller.
    fn tracked(&self, user: usize, message: &Message) -> Message {
        let profile = &self.script.users[user];
        message.clone().with(Field::TrackInfo(TrackInfo {
            queueing_capability: profile.queueing.into(),
            participant_type: profile.participant_type.as_str().into(),
            references: vec![self.references[user]],
        }))
    }

    fn talks(&self, user: usize) -> bool {
        self.talkers
            .get(&user)
            .is_some_and(|talker| !talker.released)
    }

    fn surely_waits(&self, user: usize) -> bool {
        self.requests
            .get(&user)
            .is_some_and(|open| open.held_until.is_none_or(|until| Instant::now() < until))
    }

    /// Whether a relay passes this message from the controller on as it is.
    fn passes(&self, user: Option<usize>, message: &Message) -> bool {
        let kind = message.kind();
        let may_resume = self
            .interrupted
            .is_some_and(|at| at.elapsed() < INTERRUPTION);
        // A relay puts right a message that names its talker by the header SSRC.
        let is_misnamed = |talker: &Talker| {
            talker.header != talker.ssrc
                && talker
                    .header
                    .is_some_and(|header| talker_ssrcs(message).contains(&header))
        };
        if (may_resume && kind != Kind::FloorIdle && is_dual(message))
            || self.talkers.values().any(is_misnamed)
        {
            return false;
        }
        let Some(user) = user else { return true };
        match (
            kind,
            self.talkers.get(&user).filter(|talker| !talker.released),
        ) {
            (Kind::FloorGranted, Some(talker)) => {
                talker.overriding == is_dual(message)
                    && message.named_ssrc().or(talker.ssrc) == talker.ssrc
            }
            (Kind::FloorGranted, None) => self.surely_waits(user) || !self.known.contains(&user),
            (Kind::FloorDeny | Kind::FloorQueuePositionInfo, Some(_))
            | (Kind::FloorRevoke, None) => false,
            (Kind::FloorQueuePositionInfo, None) if place_in(message).is_some() => {
                self.surely_waits(user)
            }
            (Kind::FloorQueuePositionInfo | Kind::FloorTaken | Kind::FloorIdle, _) => {
                !self.requests.contains_key(&user)
            }
            _ => true,
        }
    }

    fn on_up(&mut self, user: usize, message: &Message) {
        match message.kind() {
            Kind::FloorRequest => {
                let (now, earlier) = (Instant::now(), self.requests.get(&user));
                let repeated = |earlier: &Request| {
                    earlier
                        .held_until
                        .map(|until| until.max(now + AFTER_REPEAT))
                };
                let (held_until, place) = (
                    earlier.map_or(Some(now + AFTER_PRESS), repeated),
                    earlier.and_then(|it| it.place),
                );
                self.requests.insert(
                    user,
                    Request {
                        header: message.ssrc(),
                        ssrc: announced_ssrc(message),
                        held_until,
                        place,
                    },
                );
            }
            Kind::FloorRelease => {
                self.close(user);
                self.talkers
                    .entry(user)
                    .and_modify(|talker| talker.released = true);
            }
            _ => _ = acknowledged(message).and_then(|kind| self.acks_due.remove(&(user, kind))),
        }
        self.known.extend(
            matches!(message.kind(), Kind::FloorRequest | Kind::FloorRelease).then_some(user),
        );
    }

    fn close(&mut self, user: usize) -> Option<Request> {
        self.have_waited.extend(
            (self.requests.contains_key(&user) && !self.surely_waits(user)).then_some(user),
        );
        self.requests.remove(&user)
    }

    fn on_down(&mut self, user: Option<usize>, message: &Message) -> Expected {
        let kind = message.kind();
        if kind == Kind::FloorReleaseMultiTalker {
            self.named_in(message)
                .iter()
                .for_each(|user| _ = self.talkers.remove(user));
        }
        let Some(user) = user else {
            let everyone =
                (0..self.script.far_end()).map(|user| (user, Pattern::Exactly(message.clone())));
            return if kind == Kind::FloorReleaseMultiTalker {
                everyone.collect()
            } else {
                self.spread(message, None)
            };
        };
        let mut expected = match kind {
            Kind::FloorGranted => return self.on_granted(user, message),
            Kind::FloorQueuePositionInfo if self.on_position(user, message) => return Vec::new(),
            // For one who talks, it is news for all.
            Kind::FloorTaken | Kind::FloorIdle if self.talkers.contains_key(&user) => {
                self.talkers
                    .retain(|other, talker| *other != user || !talker.released);
                let for_the_others = self.spread(message, Some(user));
                if kind == Kind::FloorTaken && self.named_in(message).contains(&user) {
                    return for_the_others;
                }
                for_the_others
            }
            _ => Vec::new(),
        };
        let is_cancelled = kind == Kind::QueuedFloorRequests
            && message.number(id::QUEUED_REQUESTS_PURPOSE) == Some(cancel::NOTIFICATION);
        if kind == Kind::FloorDeny || is_cancelled {
            self.close(user);
            self.have_waited.extend(is_cancelled.then_some(user));
        }
        expected.push(self.for_one(user, message.clone()));
        expected
    }

    fn for_one(&mut self, user: usize, message: Message) -> (usize, Pattern) {
        if message.asks_for_ack() {
            self.acks_due.insert((user, message.kind()), Instant::now());
        }
        (user, Pattern::Exactly(message))
    }

    /// Says whether the user may know it already, and so need not be told.
    fn on_position(&mut self, user: usize, info: &Message) -> bool {
        let Some((request, place)) = self.requests.get_mut(&user).zip(place_in(info)) else {
            return false;
        };
        self.have_waited.insert(user);
        request.held_until = None;
        request.place.replace(place) == Some(place) || place.0 == position::WITHHELD
    }

    fn on_granted(&mut self, user: usize, granted: &Message) -> Expected {
        self.interrupted = None;
        if self.talks(user) {
            return vec![self.for_one(user, granted.clone())];
        }
        let (request, overriding) = (self.requests.remove(&user), is_dual(granted));
        let (header, named) = (request.map(|request| request.header), granted.named_ssrc());
        let ssrc = named
            .filter(|&named| Some(named) != header)
            .or(request.map(|request| request.ssrc));
        let joins_in = granted.indicates(indicator::MULTI_TALKER) && !overriding;
        self.talkers
            .retain(|_, talker| joins_in || !talker.is_concerned_by(granted));
        self.talkers.insert(
            user,
            Talker {
                header: header.or(named),
                ssrc,
                overriding,
                released: false,
            },
        );
        self.known.insert(user);

        let taken = Kind::FloorTaken;
        let mut expected = self.all_but(
            &[user],
            ssrc.map_or(Pattern::Any(taken), |ssrc| Pattern::About(taken, ssrc)),
        );
        let renamed = named
            .and(ssrc)
            .map(|ssrc| granted.clone().set(Field::Ssrc(ssrc)));
        expected.push(self.for_one(user, renamed.unwrap_or_else(|| granted.clone())));
        expected
    }

    /// A Floor Taken or a Floor Idle for all, bar an addressee who gets a copy of its own.
    fn spread(&mut self, news: &Message, addressee: Option<usize>) -> Expected {
        let is_taken = news.kind() == Kind::FloorTaken;
        let named = if is_taken {
            self.named_in(news)
        } else {
            Vec::new()
        };
        let is_multi = is_taken && news.indicates(indicator::MULTI_TALKER);
        self.talkers.retain(|user, talker| {
            let may_be_unlisted = is_multi && !news.has(id::SSRCS) && !talker.released;
            talker.overriding &= is_dual(news) || !named.contains(user);
            named.contains(user) || may_be_unlisted || !talker.is_concerned_by(news)
        });
        self.interrupted = if is_taken {
            None
        } else if is_dual(news) {
            self.interrupted
        } else {
            Some(Instant::now())
        };
        let listed = talker_ssrcs(news)
            .len()
            .max(news.uris(id::GRANTED_USERS).map_or(0, |users| users.len()));
        let mut except = if is_multi || listed > 1 {
            Vec::new()
        } else {
            named
        };
        except.extend(addressee);
        self.all_but(&except, Pattern::Exactly(news.clone().with_ack(false)))
    }

    /// The talkers that a message names, by identity or by SSRC.
    fn named_in(&self, message: &Message) -> Vec<usize> {
        let identity = if message.kind() == Kind::FloorTaken {
            id::GRANTED_PARTYS_IDENTITY
        } else {
            id::USER_ID
        };
        let uris = message
            .uris(id::GRANTED_USERS)
            .unwrap_or_else(|| message.uri(identity).into_iter().collect());
        let ssrcs = talker_ssrcs(message);
        let named = self.talkers.iter().filter(|(user, talker)| {
            uris.contains(&self.script.users[**user].uri)
                || talker.ssrc.is_some_and(|ssrc| ssrcs.contains(&ssrc))
        });
        named.map(|(user, _)| *user).collect()
    }

    /// Whether a Floor Taken may be the one that a relay makes up for speech that came without one.
    fn announces_remote_speech(&self, taken: &Message) -> bool {
        let is_remote = |ssrc| self.script.users.iter().all(|user| user.ssrc != ssrc);
        taken.named_ssrc().is_some_and(is_remote)
            && !taken.has(id::GRANTED_PARTYS_IDENTITY)
            && taken.track_info().is_none()
    }

    /// Those who wait are spared whatever would make them give up.
    fn all_but(&mut self, except: &[usize], pattern: Pattern) -> Expected {
        self.have_waited.extend(self.requests.keys());
        let is_told = |user: &usize| !except.contains(user) && !self.requests.contains_key(user);
        (0..self.script.far_end())
            .filter(is_told)
            .map(|user| (user, pattern.clone()))
            .collect()
    }
}

fn is_dual(message: &Message) -> bool {
    message.indicates(indicator::DUAL_FLOOR)
}

fn place_in(info: &Message) -> Option<(u8, u8)> {
    info.queue_info()
        .filter(|(at, _)| *at != position::NOT_QUEUED)
}

/// What a Floor Ack acknowledges.
fn acknowledged(message: &Message) -> Option<Kind> {
    let subtype = message
        .number(id::MESSAGE_TYPE)
        .filter(|_| message.kind() == Kind::FloorAck)?;
    Kind::from_repr(subtype as u8)
}

impl Forecast for Recorded {
    fn skips(&self, cue: &Cue) -> bool {
        match &cue.action {
            Action::Speak(_) => cue.actor != self.script.far_end() && !self.talks(cue.actor),
            Action::Say(question)
                if matches!(
                    question.kind(),
                    Kind::FloorRequest | Kind::FloorQueuePositionRequest
                ) =>
            {
                self.talks(cue.actor)
            }
            Action::Tell(user, message) => !self.passes(*user, message),
            Action::Say(ack) if ack.kind() == Kind::FloorAck => {
                let due = acknowledged(ack).and_then(|kind| self.acks_due.get(&(cue.actor, kind)));
                due.is_none_or(|since| since.elapsed() > ACK_WINDOW)
            }
            _ => false,
        }
    }

    fn may_cut_speech(&self, cue: &Cue) -> bool {
        use Kind::*;
        matches!(&cue.action, Action::Tell(_, message) | Action::Say(message)
            if matches!(message.kind(), FloorGranted | FloorTaken | FloorIdle | FloorRelease | FloorReleaseMultiTalker))
    }

    fn play(&mut self, cue: &Cue) -> Option<Exchange> {
        match &cue.action {
            Action::Say(message) => {
                self.on_up(cue.actor, message);
                let expected = vec![(
                    self.script.far_end(),
                    Pattern::Exactly(self.tracked(cue.actor, message)),
                )];
                Some(Exchange {
                    message: message.clone(),
                    expected,
                    grants: false,
                })
            }
            Action::Tell(user, message) => Some(Exchange {
                expected: self.on_down(*user, message),
                message: user.map_or_else(|| message.clone(), |user| self.tracked(user, message)),
                grants: message.kind() == Kind::FloorGranted,
            }),
            Action::Speak(_) | Action::Claim(_) | Action::Yield => None,
        }
    }

    /// A relay repeats, asks after and releases its users' requests, polls, and acknowledges in its own name. It keeps
    /// those who wait informed.
    fn excuses(&mut self, actor: usize, message: &Message) -> bool {
        use Kind::*;
        let is_its_own = || {
            self.script
                .users
                .iter()
                .all(|user| user.ssrc != message.ssrc())
        };
        let has_waited = || {
            self.have_waited.contains(&actor)
                || (self.requests.contains_key(&actor) && !self.surely_waits(actor))
        };
        match (actor == self.script.far_end(), message.kind()) {
            (true, FloorRequest | FloorRelease | FloorQueuePositionRequest) => true,
            (true, FloorAck) => is_its_own(),
            (false, FloorTaken) if self.announces_remote_speech(message) => true,
            (false, FloorQueuePositionInfo | FloorDeny | FloorTaken | FloorIdle) => {
                has_waited() && message.track_info().is_none()
            }
            _ => false,
        }
    }
}
