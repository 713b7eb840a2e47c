//! The non-controlling role (TS 24.380 6.5).
//!
//! The standard's procedures are in [`server_interface`] (6.5.4) and [`participant_interface`] (6.5.5). They assume
//! that no packet is lost, and that the controller tells our users apart. The rest is ours, and does without either:
//!
//! ```text
//! participant ─► upward ─► 6.5.5, 6.5.4 ─────────────────────────────────────────► controller
//!                  └─ aggregate, caution hold back ─► uplink: repeats, debts, polls ─┘
//! participant ◄─ 6.5.5, 6.5.4 ◄─ answers, announcements ◄─ addressee ◄───────────── controller
//! ```
//!
//! Handling a message only changes state and passes the message on. Whatever else has to be sent, be it a repeat or
//! the next user's request, follows from that state in [`Relay::settle`].

mod addressee;
mod aggregate;
mod announcements;
mod answers;
mod caution;
mod expected;
mod heartbeat;
mod participant_interface;
mod partner;
mod questions;
mod rejoin;
mod releases;
mod sender;
mod server_interface;
mod uplink;
mod upward;
mod watch;

use std::time::Instant;

use self::addressee::Addressee;
use self::announcements::Backlog;
use self::expected::Expected;
pub use self::heartbeat::Heartbeat;
use self::participant_interface::ParticipantInterface;
pub use self::rejoin::{Heard, Rejoin};
use self::releases::Debt;
pub use self::sender::tracked;
use self::server_interface::ServerInterface;
pub use self::uplink::Uplink;
use self::watch::Watch;
use super::group::Group;
use super::path::Path;
use super::stage::Stage;
use super::timer::{SECOND, millis};
use super::{Ending, Leg, Reference, Role, Route, Step, Turn};
use crate::discard::Discard;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::{Permission, Talker};
use crate::wire::codes::{OTHER_REASON, revoke};
use crate::wire::rtp::Header;
use crate::wire::{Field, Kind, Message};

/// What a call keeps only while it is in this role.
#[derive(Debug, Default)]
pub struct NonControlling {
    participants: ParticipantInterface,
    /// The controller's Floor Acks and results that our users wait for.
    answers_due: Expected,
    backlog: Backlog,
    watch: Watch,
}

impl NonControlling {
    /// 6.5.2.3.3: the active queue becomes the passive one, and its requests go up. Ours: so do those of our talkers,
    /// though only after T3 if the merge `is_signalled` with them.
    pub fn after_merge(
        group: &mut Group,
        uplink: &mut Uplink,
        is_signalled: bool,
        step: &mut Step,
    ) -> Self {
        group.end_permissions(Talker::is_revoked, true, step);
        group
            .talkers
            .iter_mut()
            .for_each(|talker| talker.permission = Permission::Provisional { since: step.now });
        group
            .queue
            .iter_mut()
            .for_each(|request| request.is_listed = request.can_queue);
        uplink.on_merge(group, step.now);
        let until = step.now + millis(group.settings.timers.t3_ms);
        for talker in group.talkers.iter_mut().filter(|_| is_signalled) {
            talker.request.stage = Stage::Signalled { until };
        }
        let mut role = Self::default();
        if group.talkers.is_empty() {
            role.watch.find_out_who_talks();
        }
        role
    }

    /// The controller is taken to know what we do, and is asked if it says nothing.
    pub fn after_restart(group: &mut Group, uplink: &mut Uplink, now: Instant) -> Self {
        for talker in group
            .talkers
            .iter_mut()
            .filter(|talker| !talker.is_provisional())
        {
            talker.request.stage = Stage::Granted;
            uplink.last_talker = Some(talker.path().clone());
        }
        for talker in group.talkers.iter().filter(|talker| talker.has_released()) {
            uplink.owe(group, &talker.request, Debt::DORMANT, now);
        }
        uplink.releases.revive(Debt::Likely(1), now);
        let mut watch = Watch::recovering(now);
        // A talker of ours is left alone, since the answer need not name it in a way that we know.
        if group.talkers.is_empty() && group.announcer.all_speakers().next().is_some() {
            watch.find_out_who_talks();
        }
        Self {
            watch,
            ..Self::default()
        }
    }
}

/// A non-controlling call, for the length of one input.
pub struct Relay<'a> {
    pub role: &'a mut NonControlling,
    pub group: &'a mut Group,
    pub uplink: &'a mut Uplink,
    pub step: &'a mut Step,
}

impl Relay<'_> {
    fn standard(&mut self) -> ServerInterface<'_> {
        ServerInterface {
            group: self.group,
            participants: &mut self.role.participants,
            step: self.step,
        }
    }

    fn is_aggregating(&self) -> bool {
        self.uplink
            .habits
            .call_for_aggregation(&self.group.settings)
    }

    pub fn on_participant_message(&mut self, path: Path, message: Message) -> Result<(), Discard> {
        upward::on_message(self, path, message)
    }

    pub fn on_request(&mut self, request: Request) -> Result<(), Discard> {
        upward::on_floor_request(self, request)
    }

    pub fn on_controller_message(&mut self, message: Message) -> Result<(), Discard> {
        self.uplink.partner.on_heard(self.step.now);
        let message = addressee::restore_ssrcs(self.group, message);
        let is_passed_on = match addressee::find(self, &message)? {
            (Addressee::All, inner) => announcements::on_message_for_all(self, inner),
            (Addressee::Poll, inner) => announcements::on_poll_answered(self, inner),
            (Addressee::Path(path), inner) => answers::on_message(self, &path, inner, &message)?,
        };
        // 6.5.4.8 and 6.5.4.9 have us acknowledge what goes to all. Ours: so we do whatever goes to nobody.
        if let Some(ack) = self
            .group
            .ack_for(&message, Role::NonControlling)
            .filter(|_| !is_passed_on)
        {
            self.step.send(
                Leg::Controller,
                ack.with_all(message.track_info().map(Field::TrackInfo)),
            );
        }
        Ok(())
    }

    pub fn on_remote_speech(&mut self, ssrc: u32) {
        // A merge that has gone unanswered leaves our talker talking, but not over the controller's.
        let (now, group) = (self.step.now, &*self.group);
        if let Some(path) = group
            .talkers
            .find(|talker| verdict_is_due(group, talker).is_some_and(|at| at <= now))
        {
            self.cut_off(&path, revoke::PRE_EMPTED);
        }
        // Whether our talker still has the floor is something that every server says.
        if self
            .role
            .watch
            .on_remote_speech(self.group, ssrc, self.step)
        {
            let holders = self
                .group
                .talkers
                .iter_mut()
                .filter(|talker| talker.permission == Permission::Granted);
            holders.for_each(|talker| talker.request.stage.hurry());
        }
    }

    pub fn on_local_media(
        &mut self,
        from: Reference,
        ssrc: u32,
        speech: Option<Header>,
    ) -> Result<Route, Discard> {
        let route = self
            .standard()
            .on_media_from_participant(from, ssrc, speech.is_some())?;
        if self.role.watch.doubts_our_talkers(self.step.now) {
            return Err(Discard::NoPermission);
        }
        if let Some(header) = speech.filter(|_| route.up) {
            self.group.streams.on_sent_up(header, self.step.now);
        }
        Ok(route)
    }

    /// Gives up all that leaving participants hold at the controller.
    pub fn on_leaving(&mut self, is_leaving: impl Fn(&Path) -> bool) {
        // The queue goes first, or the controller would grant the talker's floor to one who is leaving too.
        for request in self
            .group
            .queue
            .remove_where(|request| is_leaving(&request.path))
        {
            self.uplink.withdraw(self.group, &request, self.step.now);
        }
        while let Some(path) = self.group.talkers.find(|talker| is_leaving(talker.path())) {
            self.end_burst(&path);
        }
        self.role.backlog.forget(is_leaving);
    }

    /// Ends a permission on our own account, and owes the controller its Floor Release.
    fn end_burst(&mut self, path: &Path) {
        let Some(talker) = self
            .group
            .end_permission(path, !self.group.queue.is_empty(), self.step)
        else {
            return;
        };
        if talker.holds_the_floor() {
            let has_run_out =
                self.step.now >= talker.heard() + millis(self.group.settings.timers.t1_ms);
            let debt = if has_run_out {
                Debt::LIKELY
            } else {
                Debt::Certain
            };
            self.uplink
                .owe(self.group, &talker.request, debt, self.step.now);
        } else if talker.is_provisional() {
            self.uplink
                .withdraw(self.group, &talker.request, self.step.now);
            self.role.watch.find_out_who_talks();
        }
    }

    /// The same with a Floor Revoke, and no grace.
    fn cut_off(&mut self, path: &Path, cause: u16) {
        if let Some(talker) = self.group.talkers.active(path) {
            let permission = talker.permission;
            talker.on_revoked(cause, self.step);
            talker.permission = permission;
            self.step
                .answer(path, self.group.author.with_cause(Kind::FloorRevoke, cause));
        }
        self.end_burst(path);
    }

    /// Sends whatever the state calls for by now. Says whether the partner is lost.
    pub fn settle(&mut self) -> bool {
        self.let_requests_lapse();
        self.end_overdue_bursts();
        announcements::catch_up(self);
        watch::free_a_silent_floor(self);
        if self.is_aggregating() {
            aggregate::take_turns(self);
        }
        let has_no_pulse = heartbeat::beat(self);
        if self
            .uplink
            .finds_partner_lost(has_no_pulse, self.group, self.step)
        {
            return true;
        }
        caution::pay_debts(self.uplink, self.group, false, self.step);
        self.uplink.ask(self.group, self.step);
        let may_poll =
            !self.is_aggregating() || self.uplink.habits.is_suspected(&self.group.settings);
        if may_poll && self.role.watch.wants_a_poll(self.group, self.step) {
            self.uplink.poll(self.group, self.step);
        }
        false
    }

    fn let_requests_lapse(&mut self) {
        let step = &mut *self.step;
        for request in self
            .group
            .queue
            .remove_where(|request| request.lapses_at().is_some_and(|at| step.is_due(at)))
        {
            self.uplink.withdraw(self.group, &request, self.step.now);
            self.step.mark(&request, Turn::Closed(Ending::Lapsed));
            self.group
                .dismiss(request, self.group.announcer.taken().is_some(), self.step);
        }
    }

    fn end_overdue_bursts(&mut self) {
        let (group, step) = (&*self.group, &mut *self.step);
        let has_waited_in_vain = |talker: &Talker| {
            talker.request.stage.is_queued()
                && verdict_is_due(group, talker).is_some_and(|at| step.is_due(at))
        };
        if let Some(path) = group.talkers.find(has_waited_in_vain) {
            self.cut_off(&path, revoke::PRE_EMPTED);
        }
        let silence = self.group.settings.longest_silence();
        while let Some(path) = self
            .group
            .talkers
            .find(|talker| self.step.is_due(talker.heard() + silence))
        {
            self.cut_off(&path, OTHER_REASON);
        }
    }

    /// Takes note of permissions that the controller has ended.
    fn on_bursts_ended(&mut self, ended: &[Talker]) {
        for talker in ended.iter().filter(|talker| !talker.has_released()) {
            let debt = if talker.request.stage == Stage::Granted {
                Debt::None
            } else {
                Debt::LIKELY
            };
            self.uplink
                .owe(self.group, &talker.request, debt, self.step.now);
        }
    }
}

/// How long a talker from before a merge talks on without the controller's grant: time to pre-empt another.
fn verdict_is_due(group: &Group, talker: &Talker) -> Option<Instant> {
    let Permission::Provisional { since } = talker.permission else {
        return None;
    };
    Some(since + millis(group.settings.timers.t3_ms) + SECOND)
}
