//! The floor participant interface, subclause by subclause (TS 24.380 6.5.5).
//!
//! There is one for each path. It is in 'P: has permission' for as long as the path is among the group's talkers.
//! Media (6.5.5.3.9, 6.5.5.4.2) is in [`Group::on_media`], since the server treats it alike.

use std::time::Instant;

use super::expected::Expected;
use crate::discard::Discard;
use crate::floor::group::Group;
use crate::floor::group::announcer::is_dual;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::speaker::Speaker;
use crate::floor::{Leg, Step};
use crate::wire::codes::{id, indicator};
use crate::wire::{Kind, Message};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    HasNoPermission,
    HasPermission,
}

impl State {
    /// 6.5.5.4.5. On a dual floor, a Floor Idle is about one of the two talkers.
    pub fn after_floor_idle(talker: &Talker, idle: &Message) -> Self {
        Self::unless(is_about(talker, idle))
    }

    /// 6.5.5.4.6. Ours: a talker that it names goes on, and one that is missing from a List of SSRCs does not.
    pub fn after_floor_taken(talker: &Talker, taken: &Message, named: &[Speaker]) -> Self {
        let may_be_unlisted = taken.indicates(indicator::MULTI_TALKER)
            && !taken.has(id::SSRCS)
            && !talker.has_released();
        Self::unless(is_about(talker, taken) && !talker.is_among(named) && !may_be_unlisted)
    }

    /// The same, for the Floor Taken that 6.5.4.6 builds.
    pub fn after_grant_to_another(talker: &Talker, granted: &Message) -> Self {
        Self::unless(
            is_about(talker, granted)
                && (is_dual(granted) || !granted.indicates(indicator::MULTI_TALKER)),
        )
    }

    fn unless(ends: bool) -> Self {
        if ends {
            Self::HasNoPermission
        } else {
            Self::HasPermission
        }
    }
}

/// A server may end an override with a message that lacks the bit (6.3.6.3.4), so one who has released takes any.
fn is_about(talker: &Talker, message: &Message) -> bool {
    talker.overriding == is_dual(message) || (talker.overriding && talker.has_released())
}

#[derive(Debug, Default)]
pub struct ParticipantInterface {
    acks: Expected,
}

impl ParticipantInterface {
    /// 6.5.5.3.2, .3, .6, .7 and .12, and 6.5.5.4.4 and .9: sends the message, and expects a Floor Ack if it asks.
    pub fn send(&mut self, path: &Path, message: Message, step: &mut Step) {
        if message.asks_for_ack() {
            self.acks.insert(path, message.kind(), step.now);
        }
        step.send(Leg::Participant(path.participant), message);
    }

    /// 6.5.5.3.5.
    pub fn on_floor_granted(
        &mut self,
        group: &mut Group,
        request: Request,
        granted: Message,
        step: &mut Step,
    ) {
        let mut talker = Talker::new(request, is_dual(&granted), step.now);
        talker.grant = Some(granted.clone().with_ack(false));
        self.send(talker.path(), granted, step);
        group.begin_permission(talker, step);
    }

    /// 6.5.5.3.10: whether a Floor Release goes on to the server interface. One that answers our own Floor Revoke does
    /// not. Ours: unless it withdraws a request.
    pub fn passes_floor_release(group: &mut Group, path: &Path) -> bool {
        let is_expected = group.roster.take_expected_release(path.participant);
        !is_expected || group.queue.get(path).is_some() || group.talkers.get(path).is_some()
    }

    /// 6.5.5.4.3. The permission lasts until the controller says who is next.
    pub fn on_floor_release(talker: &mut Talker) {
        talker.release();
    }

    /// 6.5.5.4.7.
    pub fn on_floor_revoke(
        &mut self,
        group: &mut Group,
        path: &Path,
        revoke: Message,
        step: &mut Step,
    ) {
        if let Some(talker) = group.talkers.active(path) {
            talker.on_revoked(revoke.number(id::REJECT_CAUSE).unwrap_or_default(), step);
        }
        self.send(path, revoke, step);
    }

    /// 6.5.5.5.2: a Floor Ack goes on only if it is expected.
    pub fn on_floor_ack(
        &mut self,
        path: &Path,
        ack: &Message,
        now: Instant,
    ) -> Result<(), Discard> {
        let kind = ack
            .number(id::MESSAGE_TYPE)
            .and_then(|subtype| Kind::from_repr(subtype as u8));
        kind.filter(|&kind| self.acks.take(path, kind, now))
            .map(drop)
            .ok_or(Discard::AckNotDue)
    }
}
