//! A relay alone, between users and a controller that are both played (6.5.4).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Exchange, Forecast, Pattern, announced_ssrc, talker_ssrcs};
use crate::replay::script::{Action, Cue, Script};
use crate::wire::codes::{cancel, id, indicator, position};
use crate::wire::{Field, Kind, Message, TrackInfo};

/// Well within the time for which a relay holds an acknowledgement due.
const ACK_WINDOW: Duration = Duration::from_secs(5);

pub struct Recorded {
    script: Arc<Script>,
    /// What the relay calls each user.
    references: Vec<u32>,
    /// Each open request's SSRC, by user.
    requests: HashMap<usize, u32>,
    talkers: HashMap<usize, Talker>,
    acks_due: HashMap<(usize, Kind), Instant>,
}

struct Talker {
    ssrc: Option<u32>,
    overriding: bool,
    released: bool,
}

type Expected = Vec<(usize, Pattern)>;

impl Recorded {
    pub fn new(script: Arc<Script>, references: Vec<u32>) -> Self {
        Self { script, references, requests: HashMap::new(), talkers: HashMap::new(), acks_due: HashMap::new() }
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

    fn on_up(&mut self, user: usize, message: &Message) {
        match message.kind() {
            Kind::FloorRequest => _ = self.requests.insert(user, announced_ssrc(message)),
            Kind::FloorRelease => {
                self.requests.remove(&user);
                self.talkers.entry(user).and_modify(|talker| talker.released = true);
            }
            _ => _ = acknowledged(message).and_then(|kind| self.acks_due.remove(&(user, kind))),
        }
    }

    fn on_down(&mut self, user: Option<usize>, message: &Message) -> Expected {
        if message.kind() == Kind::FloorReleaseMultiTalker {
            self.named_in(message).iter().for_each(|user| _ = self.talkers.remove(user));
            return self.all_but(&[], Pattern::Exactly(message.clone()));
        }
        let Some(user) = user else { return self.spread(message, None) };
        if message.asks_for_ack() {
            self.acks_due.insert((user, message.kind()), Instant::now());
        }
        let closes_request = match message.kind() {
            Kind::FloorDeny => true,
            Kind::FloorQueuePositionInfo => message.queue_info().is_some_and(|(at, _)| at == position::NOT_QUEUED),
            Kind::QueuedFloorRequests => message.number(id::QUEUED_REQUESTS_PURPOSE) == Some(cancel::NOTIFICATION),
            _ => false,
        };
        if closes_request {
            self.requests.remove(&user);
        }
        let mut expected = match (message.kind(), self.talkers.get(&user)) {
            (Kind::FloorGranted, _) => self.on_granted(user, message),
            // For one who talks, it is news for all.
            (kind @ (Kind::FloorTaken | Kind::FloorIdle), Some(talker)) => {
                let is_multi = kind == Kind::FloorTaken && message.indicates(indicator::MULTI_TALKER);
                if talker.released || !(is_multi || message.indicates(indicator::DUAL_FLOOR)) {
                    self.talkers.remove(&user);
                }
                self.spread(message, Some(user))
            }
            _ => Vec::new(),
        };
        expected.push((user, Pattern::Exactly(message.clone())));
        expected
    }

    fn on_granted(&mut self, user: usize, granted: &Message) -> Expected {
        let (request, named) = (self.requests.remove(&user), granted.named_ssrc());
        let overriding = granted.indicates(indicator::DUAL_FLOOR);
        let earlier = self.talkers.get(&user);
        let is_repeat = |talker: &Talker| {
            !(talker.released && request.is_some())
                && named.or(talker.ssrc) == talker.ssrc
                && talker.overriding == overriding
        };
        if earlier.is_some_and(is_repeat) {
            return Vec::new();
        }
        let ssrc = named.or(request).or(earlier.and_then(|talker| talker.ssrc));
        let is_multi = granted.indicates(indicator::MULTI_TALKER);
        self.talkers.retain(|_, talker| if overriding { !talker.overriding } else { is_multi });
        self.talkers.insert(user, Talker { ssrc, overriding, released: false });
        let taken = Kind::FloorTaken;
        self.all_but(&[user], ssrc.map_or(Pattern::Any(taken), |ssrc| Pattern::About(taken, ssrc)))
    }

    /// A Floor Taken or a Floor Idle for all, bar an addressee who gets a copy of its own.
    fn spread(&mut self, news: &Message, addressee: Option<usize>) -> Expected {
        let named = if news.kind() == Kind::FloorTaken { self.named_in(news) } else { Vec::new() };
        let is_dual = news.indicates(indicator::DUAL_FLOOR);
        self.talkers.retain(|user, talker| {
            talker.overriding &= is_dual;
            named.contains(user) || if is_dual { !talker.overriding } else { addressee == Some(*user) }
        });
        let listed = talker_ssrcs(news).len().max(news.uris(id::GRANTED_USERS).map_or(0, |users| users.len()));
        let mut except = if news.indicates(indicator::MULTI_TALKER) || listed > 1 { Vec::new() } else { named };
        except.extend(addressee);
        self.all_but(&except, Pattern::Exactly(news.clone().with_ack(false)))
    }

    /// The talkers that a message names, by identity or by SSRC.
    fn named_in(&self, message: &Message) -> Vec<usize> {
        let identity = if message.kind() == Kind::FloorTaken { id::GRANTED_PARTYS_IDENTITY } else { id::USER_ID };
        let uris = message.uris(id::GRANTED_USERS).unwrap_or_else(|| message.uri(identity).into_iter().collect());
        let ssrcs = talker_ssrcs(message);
        let named = self.talkers.iter().filter(|(user, talker)| {
            uris.contains(&self.script.users[**user].uri) || talker.ssrc.is_some_and(|ssrc| ssrcs.contains(&ssrc))
        });
        named.map(|(user, _)| *user).collect()
    }

    fn all_but(&self, except: &[usize], pattern: Pattern) -> Expected {
        (0..self.script.far_end()).filter(|user| !except.contains(user)).map(|user| (user, pattern.clone())).collect()
    }
}

/// What a Floor Ack acknowledges.
fn acknowledged(message: &Message) -> Option<Kind> {
    let subtype = message.number(id::MESSAGE_TYPE).filter(|_| message.kind() == Kind::FloorAck)?;
    Kind::from_repr(subtype as u8)
}

impl Forecast for Recorded {
    fn skips(&self, cue: &Cue) -> bool {
        match &cue.action {
            Action::Speak(_) => cue.actor != self.script.far_end() && !self.talkers.contains_key(&cue.actor),
            Action::Say(ack) if ack.kind() == Kind::FloorAck => {
                let due = acknowledged(ack).and_then(|kind| self.acks_due.get(&(cue.actor, kind)));
                due.is_none_or(|since| since.elapsed() > ACK_WINDOW)
            }
            _ => false,
        }
    }

    fn may_cut_speech(&self, cue: &Cue) -> bool {
        use Kind::*;
        matches!(&cue.action, Action::Tell(_, message)
            if matches!(message.kind(), FloorGranted | FloorTaken | FloorIdle | FloorReleaseMultiTalker))
    }

    fn play(&mut self, cue: &Cue) -> Option<Exchange> {
        match &cue.action {
            Action::Say(message) => {
                self.on_up(cue.actor, message);
                let expected = vec![(self.script.far_end(), Pattern::Exactly(self.tracked(cue.actor, message)))];
                Some(Exchange { message: message.clone(), expected, grants: false })
            }
            Action::Tell(user, message) => Some(Exchange {
                expected: self.on_down(*user, message),
                message: user.map_or_else(|| message.clone(), |user| self.tracked(user, message)),
                grants: message.kind() == Kind::FloorGranted,
            }),
            Action::Speak(_) | Action::Claim(_) | Action::Yield => None,
        }
    }

    /// A relay asks after open requests in their users' names. It probes, releases and acknowledges in its own.
    fn excuses(&mut self, actor: usize, message: &Message) -> bool {
        let is_its_own = || self.script.users.iter().all(|user| user.ssrc != message.ssrc());
        actor == self.script.far_end()
            && match message.kind() {
                Kind::FloorQueuePositionRequest => true,
                Kind::FloorRelease | Kind::FloorAck => is_its_own(),
                _ => false,
            }
    }
}
