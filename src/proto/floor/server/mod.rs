//! The controlling role: the floor control server of TS 24.380 6.3, arranged by its state machines.
//!
//! ```text
//! participant ◄─► participant_interface (6.3.5) ◄─► general (6.3.4) ◄─► dual (6.3.6)
//!                   └─ dispatcher                     ├─ pre_emption (6.3.4.4.7, .7a and .12)
//! signalling ─────────────────────────────────────────┴─ temporary_group (6.3.4.8)
//! ```
//!
//! The states are not kept twice. The general one is 'G: Floor Idle' while the group has no talker, and 'G: pending
//! Floor Revoke' while one is revoked. The dual one is 'D: Floor Taken' while one overrides. A path is in 'U: permitted'
//! or 'U: pending Floor Revoke' while it is among the talkers.
//!
//! Every request joins the queue first. [`Server::settle`] then makes the talkers and the queue agree with the policy
//! and the timers, whatever upset them: a request, a release, a split or a change of settings.

mod dispatcher;
mod dual;
mod general;
mod messages;
mod participant_interface;
mod pre_emption;
mod temporary_group;

use std::cmp::Reverse;
use std::time::Instant;

use self::general::General;
use self::participant_interface::Rebukes;
use super::group::Group;
use super::path::Path;
use super::{Reference, Route, Step};
use crate::discard::Discard;
use crate::floor::group::announcer::Announcement;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::{Permission, Talker};
use crate::wire::Message;

/// What a call keeps only while it is in this role.
#[derive(Debug, Default)]
pub struct Controlling {
    general: General,
    rebukes: Rebukes,
}

impl Controlling {
    /// 6.3.4.2.2: it begins with a free floor, which nobody needs telling.
    pub fn idle(group: &mut Group, now: Instant) -> Self {
        group.announcer.record(&messages::idle(group, false), now);
        Self {
            general: General::idle(now),
            ..Self::default()
        }
    }

    /// 6.3.2.3: the passive queue becomes the active one, and our talkers talk on.
    pub fn after_split(group: &mut Group, step: &mut Step) -> Self {
        group.end_permissions(Talker::has_released, false, step);
        for talker in group.talkers.iter_mut() {
            talker.restart_t2(step.now);
            if talker.is_provisional() {
                talker.permission = Permission::Granted;
            }
        }
        dual::terminate(group);
        let is_announced = |talker: &Talker| {
            let announced = if talker.overriding {
                group.announcer.overriding()
            } else {
                group.announcer.current()
            };
            announced.is_some_and(|Announcement { speakers, .. }| talker.request.is_among(speakers))
        };
        if group.announcer.all_speakers().count() != group.talkers.len()
            || !group.talkers.iter().all(is_announced)
        {
            general::announce_talkers(group, step);
        }
        let (mut role, mut open) = (Self::default(), group.queue.remove_where(|_| true));
        open.sort_by_key(|request| Reverse(request.rank()));
        let server = &mut Server {
            role: &mut role,
            group,
            step,
        };
        open.into_iter()
            .for_each(|request| participant_interface::on_floor_request(server, request));
        general::pass_the_floor_on(server);
        role
    }

    /// The participants may have been told more than was stored, so all are told again how the floor stands.
    pub fn after_restart(group: &mut Group, step: &mut Step) -> Self {
        dual::terminate(group);
        general::announce_talkers(group, step);
        if !group.talkers.is_empty() {
            return Self::default();
        }
        // A free floor can wait for T7, so thousands of quiet calls do not hold up those in which someone talks.
        let mut role = Self::idle(group, step.now);
        role.general.repeat_idle(1, &group.settings, step.now);
        role
    }
}

/// A controlling call, for the length of one input.
pub struct Server<'a> {
    pub role: &'a mut Controlling,
    pub group: &'a mut Group,
    pub step: &'a mut Step,
}

impl Server<'_> {
    pub fn on_message(&mut self, path: Path, message: Message) -> Result<(), Discard> {
        participant_interface::on_message(self, path, message)
    }

    pub fn on_implicit_request(&mut self, request: Request) {
        participant_interface::on_implicit_request(self, request);
    }

    /// The talkers of constituent groups, each with whether it overrides there.
    pub fn on_current_speakers(&mut self, speakers: Vec<(Request, bool)>) {
        temporary_group::on_current_speakers(self, speakers);
    }

    pub fn on_media(
        &mut self,
        from: Reference,
        ssrc: u32,
        is_speech: bool,
    ) -> Result<Route, Discard> {
        participant_interface::on_media(self, from, ssrc, is_speech)
    }

    /// While none of ours talks, a call that has lost its partner passes on what still comes from there.
    pub fn on_remote_announcement(&mut self, announcement: Message) {
        self.role
            .general
            .repeat_idle(0, &self.group.settings, self.step.now);
        self.group.announce(announcement, &[], self.step);
    }

    /// Ours: listeners learn of it at once. On a free floor the next message will do.
    pub fn on_call_type_changed(&mut self) {
        if !self.group.talkers.is_empty() {
            general::announce_talkers(self.group, self.step);
        } else if self.group.announcer.all_speakers().next().is_none() {
            self.group
                .announcer
                .record(&messages::idle(self.group, false), self.step.now);
        }
    }

    /// 6.3.4.4.11, 6.3.5.8.2 and 6.3.6.3.8: withdraws all that leaving participants hold.
    pub fn on_leaving(&mut self, is_leaving: impl Fn(&Path) -> bool) {
        self.group
            .queue
            .remove_where(|request| is_leaving(&request.path));
        while let Some(path) = self.group.talkers.find(|talker| is_leaving(talker.path())) {
            general::end_burst(self, &path);
        }
    }

    /// Sends whatever the state calls for by now.
    pub fn settle(&mut self) {
        general::run_talkers_timers(self);
        participant_interface::deny_a_broadcasts_listeners(self);
        general::grant_all(self);
        pre_emption::make_way(self);
        participant_interface::answer_those_who_wait(self);
        participant_interface::repeat_rebukes(self);
        general::run_idle_timers(self);
    }
}
