//! The way back for a call that has split because its partner was lost.
//!
//! It merges when its polls have been answered for the length of the hold-down. Many servers answer no poll, so after
//! the hold-down a Floor Request also goes up for each new talker, and any answer to that will do.

use std::time::Instant;

use super::answers::place_in;
use super::releases::Debt;
use super::sender::Sender;
use super::{Uplink, caution};
use crate::floor::Step;
use crate::floor::group::Group;
use crate::floor::group::announcer::is_dual;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::stage::{Need, Stage};
use crate::floor::timer::{SECOND, millis};
use crate::wire::codes::id;
use crate::wire::{Kind, Message};

#[derive(Debug)]
pub struct Rejoin {
    /// In seconds.
    hold_down: u32,
    split: Instant,
    polled: Instant,
    /// How many polls in a row have been answered, and whether the last one has.
    streak: u32,
    is_answered: bool,
    /// The talker whose request went up, and when.
    tried: Option<(Sender, Instant)>,
}

/// What a message from the controller means to a call that has split.
pub enum Heard {
    Nothing,
    /// A Floor Taken or Floor Idle that the participants may as well know of.
    Announcement(Message),
    /// It answers a poll, and says nothing new.
    Poll,
    /// The polls have been answered for long enough.
    SteadyLink,
    /// It answers our talker's request, and is for the non-controlling role.
    Verdict,
}

impl Rejoin {
    pub fn start(uplink: &Uplink, now: Instant) -> Self {
        let hold_down = uplink.partner.hold_down(now);
        Self {
            hold_down,
            split: now,
            polled: now,
            streak: 0,
            is_answered: false,
            tried: None,
        }
    }

    pub fn has_waited(&self, step: &mut Step) -> bool {
        step.is_due(self.split + self.hold_down * SECOND)
    }

    pub fn finish(&self, uplink: &mut Uplink, step: &mut Step) {
        uplink.partner.on_rejoined(self.hold_down, step);
    }

    pub fn settle(&mut self, group: &mut Group, uplink: &mut Uplink, step: &mut Step) {
        if step.is_due(self.polled + SECOND) {
            self.streak = if std::mem::take(&mut self.is_answered) {
                self.streak
            } else {
                0
            };
            self.polled = step.now;
            uplink.poll(group, step);
        }
        if let Some((sender, _)) = self
            .tried
            .take_if(|(sender, _)| group.talkers.get(&sender.path).is_none())
        {
            uplink.releases.owe(sender, Debt::Likely(1), step.now);
        }
        let is_new = |talker: &&Talker| talker.request.stage == Stage::Held && !talker.is_revoked();
        let has_waited = self.has_waited(step);
        let next = group
            .talkers
            .iter()
            .find(is_new)
            .filter(|_| has_waited && self.tried.is_none());
        match next.map(|talker| talker.path().clone()) {
            Some(path) => self.try_talker(&path, group, uplink, step),
            // A Floor Release would undo the request that is up there.
            None if self.tried.is_some() => {}
            None => caution::pay_debts(uplink, group, true, step),
        }
    }

    fn try_talker(&mut self, path: &Path, group: &mut Group, uplink: &mut Uplink, step: &mut Step) {
        uplink.releases.reopen(path);
        uplink.releases.revive(Debt::Likely(1), step.now);
        caution::pay_debts(uplink, group, true, step);
        let Group {
            roster,
            settings,
            talkers,
            ..
        } = group;
        let Some(talker) = talkers.get_mut(path) else {
            return;
        };
        uplink.send(roster, settings, &mut talker.request, Need::Request, step);
        self.tried = Sender::of(roster, settings, &talker.request).map(|sender| (sender, step.now));
    }

    pub fn on_message(
        &mut self,
        group: &Group,
        uplink: &mut Uplink,
        message: &Message,
        step: &mut Step,
    ) -> Heard {
        uplink.partner.on_heard(step.now);
        let kind = message.kind();
        let is_verdict =
            matches!(kind, Kind::FloorGranted | Kind::FloorDeny) || place_in(message).is_some();
        let is_reply = is_verdict || kind == Kind::FloorQueuePositionInfo;
        // An answer that comes later than this is more likely the controller's own repeat, over half a link.
        let patience = millis(group.settings.partner_timeout_ms).max(SECOND);
        let tried = self
            .tried
            .as_ref()
            .filter(|(_, at)| step.now < *at + patience)
            .map(|(sender, _)| &sender.path);
        let (poll, last) = (
            Path::direct(uplink.reference),
            uplink.questions.requesters().next_back(),
        );
        let addressee = match Path::popped_from(message) {
            Some((path, _)) => Some(path),
            None if is_verdict && tried.is_some() => tried.cloned(),
            None if kind == Kind::FloorQueuePositionInfo => Some(poll.clone()),
            None => last
                .map(|sender| sender.path.clone())
                .filter(|_| !matches!(kind, Kind::FloorTaken | Kind::FloorIdle)),
        };
        match message.track_info() {
            Some(_) => uplink.habits.on_echo(),
            None if is_reply => uplink.habits.give_away(),
            None => {}
        }

        if is_verdict && addressee.is_some() && addressee.as_ref() == tried {
            return Heard::Verdict;
        }
        let is_for_poll = addressee.as_ref() == Some(&poll);
        if is_for_poll && !std::mem::replace(&mut self.is_answered, true) {
            uplink.questions.on_answered(&poll);
            self.streak += 1;
            if self.streak > self.hold_down {
                return Heard::SteadyLink;
            }
        }
        let otherwise = if is_for_poll {
            Heard::Poll
        } else {
            Heard::Nothing
        };
        match kind {
            Kind::FloorTaken | Kind::FloorIdle => {
                if !is_dual(message) {
                    uplink
                        .partner
                        .on_floor_moved(kind == Kind::FloorTaken, step.now);
                }
                let is_news = group.talkers.is_empty()
                    && (addressee.is_none() || !group.announcer.has_said(message));
                if is_news {
                    Heard::Announcement(message.clone().without(id::TRACK_INFO))
                } else {
                    otherwise
                }
            }
            // The controller holds its floor for one of ours, and its own users wait.
            Kind::FloorGranted | Kind::FloorRevoke => {
                let sender = addressee.and_then(|path| uplink.releases.sender(&path).cloned());
                sender
                    .into_iter()
                    .for_each(|sender| uplink.releases.owe(sender, Debt::Certain, step.now));
                Heard::Nothing
            }
            _ => otherwise,
        }
    }
}
