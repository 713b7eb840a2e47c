//! A floor participant that follows TS 24.380 6.2.4, and discards whatever its state has no procedure for.

use super::{EMERGENCY, Packet, Type, field};

/// C100, C101 and C104.
const TRIES: u8 = 3;
/// How often a curious user asks for its place in the queue.
const CURIOSITY: u64 = 3000;
const NOT_QUEUED: u8 = 254;
/// A Location of the type "MBSFN area ID".
const CELL: [u8; 2] = [5, 77];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    HasNoPermission,
    PendingRequest,
    Queued,
    HasPermission,
    PendingRelease,
}

/// What a user notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    Granted,
    Denied,
    Revoked,
    /// The request is gone, and nobody has refused it.
    GaveUp(Cause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    NoAnswer,
    TakenWhilePending,
    IdleWhileQueued,
    /// The user asked for its place, and found that it had none.
    NoPlace,
}

pub struct Radio {
    pub ssrc: u32,
    pub state: State,
    pub priority: u8,
    /// T100, T101 and T104.
    patience: u64,
    /// Its user asks for its place while it is queued. Other radios wait for ever.
    pub is_curious: bool,
    /// Whether it was last told that somebody talks, and that somebody overrides.
    pub shown: (bool, bool),
    /// The name and the SSRC in the last Floor Taken for a plain floor, as far as it had them.
    pub shown_talker: (Option<String>, Option<u32>),
    /// What it says of itself in each request and release: its ID and alias, and that it has a location.
    pub discloses: Option<String>,
    /// When the message of this state is sent again, and how often it has been sent.
    timer: (u64, u8),
    pub outbox: Vec<Packet>,
}

impl Radio {
    pub fn new(ssrc: u32, patience: u64, is_curious: bool) -> Self {
        let (state, outbox) = (State::HasNoPermission, Vec::new());
        Self {
            ssrc,
            state,
            priority: 0,
            patience,
            is_curious,
            shown: (false, false),
            shown_talker: (None, None),
            discloses: None,
            timer: (0, 0),
            outbox,
        }
    }

    pub fn shows_a_talker(&self) -> bool {
        self.shown != (false, false)
    }

    pub fn waits(&self) -> bool {
        matches!(self.state, State::PendingRequest | State::Queued)
    }

    /// 6.2.4.3.5. Says whether the radio was ready for it.
    pub fn press(&mut self, priority: u8, now: u64) -> bool {
        let is_ready = self.state == State::HasNoPermission;
        if is_ready {
            self.priority = priority;
            self.enter(State::PendingRequest, now);
        }
        is_ready
    }

    /// 6.2.4.4.8, 6.2.4.5.3 and 6.2.4.9.6.
    pub fn let_go(&mut self, now: u64) {
        if self.waits() || self.state == State::HasPermission {
            self.enter(State::PendingRelease, now);
        }
    }

    fn enter(&mut self, state: State, now: u64) {
        (self.state, self.timer) = (
            state,
            (
                if state == State::Queued {
                    now + CURIOSITY
                } else {
                    now
                },
                0,
            ),
        );
        self.tick(now);
    }

    pub fn tick(&mut self, now: u64) -> Option<News> {
        let packet = match self.state {
            _ if now < self.timer.0 => return None,
            State::PendingRequest => {
                Packet::new(Type::Request, self.ssrc).with(field::PRIORITY, &[self.priority, 0])
            }
            State::PendingRelease => {
                Packet::new(Type::Release, self.ssrc).with_ack(self.ssrc.is_multiple_of(2))
            }
            State::Queued if self.is_curious => Packet::new(Type::PositionRequest, self.ssrc),
            _ => return None,
        };
        if self.timer.1 < TRIES {
            self.timer = (now + self.patience, self.timer.1 + 1);
            self.outbox.push(self.with_identity(packet));
            return None;
        }
        let news = self.waits().then_some(News::GaveUp(Cause::NoAnswer));
        self.enter(
            if self.state == State::Queued {
                State::PendingRelease
            } else {
                State::HasNoPermission
            },
            now,
        );
        news
    }

    fn with_identity(&self, packet: Packet) -> Packet {
        let Some(name) = &self.discloses else {
            return packet;
        };
        let packet = packet
            .with(field::USER_ID, name.as_bytes())
            .with(field::ALIAS, name.as_bytes());
        packet.with(field::LOCATION, &CELL)
    }

    pub fn receive(&mut self, packet: &Packet, now: u64) -> Option<News> {
        use State::*;
        self.outbox.extend(
            packet
                .ack(0, self.ssrc)
                .filter(|_| self.state != HasNoPermission),
        );
        let kind = packet.kind();
        if matches!(kind, Type::Taken | Type::Idle) {
            let is_taken = kind == Type::Taken;
            self.shown = if packet.is_dual() {
                (self.shown.0, is_taken)
            } else {
                (is_taken, false)
            };
        }
        if kind == Type::Taken && !packet.is_dual() {
            let name = packet
                .field(field::GRANTED_PARTY)
                .filter(|_| packet.field(field::GRANTED_USERS).is_none());
            self.shown_talker = (
                name.map(|name| String::from_utf8_lossy(name).into()),
                packet.named_ssrc(),
            );
        }
        let has_no_place = packet
            .field(field::QUEUE_INFO)
            .is_some_and(|info| info[0] == NOT_QUEUED);
        let (next, news) = match (self.state, kind) {
            (PendingRequest | Queued, Type::Granted) => (HasPermission, Some(News::Granted)),
            (PendingRequest | Queued, Type::Deny) => (HasNoPermission, Some(News::Denied)),
            (Queued, Type::Position) if has_no_place && self.is_curious => {
                (PendingRelease, Some(News::GaveUp(Cause::NoPlace)))
            }
            (PendingRequest | Queued, Type::Position) => (Queued, None),
            (PendingRequest, Type::Taken) if self.priority < EMERGENCY => (
                HasNoPermission,
                Some(News::GaveUp(Cause::TakenWhilePending)),
            ),
            (Queued, Type::Idle) => (HasNoPermission, Some(News::GaveUp(Cause::IdleWhileQueued))),
            (HasPermission, Type::Revoke) => (PendingRelease, Some(News::Revoked)),
            (PendingRelease, Type::Taken | Type::Idle) => (HasNoPermission, None),
            _ => return None,
        };
        self.enter(next, now);
        news
    }
}
