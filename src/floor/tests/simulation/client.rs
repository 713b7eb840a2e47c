//! A floor participant (TS 24.380 6.2.4), as far as the other end can tell.

use crate::floor::Reference;
use crate::wire::Kind::*;
use crate::wire::codes::{indicator, position};
use crate::wire::{Field, Message};

/// T100, T101 and T104, in milliseconds, and how often the first two are tried.
const RETRY: u64 = 500;
const POLL: u64 = 2000;
const TRIES: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Listening,
    Asking,
    Queued,
    Talking,
    Releasing,
}

pub struct Client {
    pub node: usize,
    pub ssrc: u32,
    /// `None` while it is not in the call.
    pub reference: Option<Reference>,
    pub queueing: bool,
    pub dispatcher: bool,
    /// Its own link has the weather too, so it asks after its request while it is queued. The others never do.
    pub on_radio: bool,
    /// It has begun to ask after its request all the same.
    pub polls: bool,
    /// Only a Floor Revoke makes it stop talking.
    pub stubborn: bool,
    pub state: State,
    pub priority: u8,
    /// When it last pressed.
    pub pressed: u64,
    pub tries: u8,
    pub next_try: u64,
}

impl Client {
    pub fn press(&mut self, priority: u8, now: u64) -> Option<Message> {
        (self.state == State::Listening).then_some(())?;
        (self.priority, self.pressed) = (priority, now);
        self.enter(State::Asking, now)
    }

    pub fn let_go(&mut self, now: u64) -> Option<Message> {
        (!matches!(self.state, State::Listening | State::Releasing)).then(|| self.enter(State::Releasing, now))?
    }

    fn enter(&mut self, state: State, now: u64) -> Option<Message> {
        (self.state, self.tries, self.next_try) = (state, 0, if state == State::Queued { now + POLL } else { now });
        self.tick(now)
    }

    pub fn is_giving_up(&self, now: u64) -> bool {
        matches!(self.state, State::Asking | State::Releasing) && self.tries == TRIES && now >= self.next_try
    }

    pub fn tick(&mut self, now: u64) -> Option<Message> {
        if self.is_giving_up(now) {
            self.state = State::Listening;
        }
        let (message, interval) = match self.state {
            _ if now < self.next_try => return None,
            State::Asking => (Message::new(FloorRequest, self.ssrc).with(Field::FloorPriority(self.priority)), RETRY),
            State::Releasing => (Message::new(FloorRelease, self.ssrc).with_ack(self.stubborn), RETRY),
            State::Queued if self.on_radio || self.polls => (Message::new(FloorQueuePositionRequest, self.ssrc), POLL),
            _ => return None,
        };
        (self.tries, self.next_try) = (self.tries.saturating_add(1), now + interval);
        Some(message)
    }

    pub fn receive(&mut self, message: &Message, now: u64) -> Option<Message> {
        use State::*;
        let is_cancelled = message.fields().any(|field| field == Field::QueuedFloorRequestsPurpose(2));
        let is_shared = message.indicates(indicator::DUAL_FLOOR | indicator::MULTI_TALKER);
        let next = match (self.state, message.kind()) {
            (Asking | Queued, FloorGranted) => Talking,
            (Asking | Queued, FloorDeny) => Listening,
            (Asking | Queued, QueuedFloorRequests) if is_cancelled => Listening,
            (Asking | Queued, FloorQueuePositionInfo) if message.queue_info()?.0 == position::NOT_QUEUED => Listening,
            (Asking, FloorQueuePositionInfo) => Queued,
            (Talking | Listening, FloorRevoke) => Releasing,
            (Talking, FloorTaken | FloorIdle) if !self.stubborn && !is_shared => Listening,
            (Releasing, FloorTaken | FloorIdle) => Listening,
            _ => return None,
        };
        self.enter(next, now)
    }
}
