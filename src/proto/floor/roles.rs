//! Which procedures a call runs at present, and the changes between them.

use std::time::Instant;

use super::command;
use super::group::Group;
use super::hosted::Hosted;
use super::relay::expected::Expected;
use super::relay::{self, Relay};
use super::server::{self, Server};
use super::upstream::{self, Upstream};
use super::{Event, Reference, Role, Snapshot, Step};

/// All the state of a call.
#[derive(Debug)]
pub struct Roles {
    pub group: Group,
    pub upstream: Upstream,
    pub hosted: Hosted,
    server: Server,
    acks: Expected,
    /// What the settings ask for. The group has what holds until the floor is quiet.
    pub wants_strict: bool,
}

/// A call in its present role, for the length of one input.
pub enum InRole<'a> {
    /// Clause 6.3.
    Server(server::Context<'a>),
    /// Clause 6.5 alone.
    Strict(Relay<'a>),
    /// Clause 6.5 with our additions.
    Relay(upstream::Context<'a>),
}

impl Roles {
    pub fn new(group: Group, reference: Reference, now: Instant) -> Self {
        let upstream = Upstream::new(reference);
        let mut roles = Self {
            wants_strict: group.settings.strict,
            group,
            upstream,
            hosted: Hosted::default(),
            server: Server::default(),
            acks: Expected::default(),
        };
        if let InRole::Server(mut cx) = roles.current(&mut Step::at(now)) {
            server::start(&mut cx);
        }
        roles
    }

    pub fn current<'a>(&'a mut self, step: &'a mut Step) -> InRole<'a> {
        let Self {
            group,
            upstream: up,
            server,
            acks,
            ..
        } = self;
        match group.role {
            Role::Controlling => InRole::Server(server::Context {
                server,
                group,
                step,
            }),
            Role::NonControlling if group.settings.strict => {
                InRole::Strict(Relay { group, acks, step })
            }
            Role::NonControlling => InRole::Relay(upstream::Context {
                up,
                group,
                acks,
                step,
            }),
        }
    }

    pub fn upstream<'a>(&'a mut self, step: &'a mut Step) -> upstream::Context<'a> {
        let Self {
            group,
            upstream: up,
            acks,
            ..
        } = self;
        upstream::Context {
            up,
            group,
            acks,
            step,
        }
    }

    /// A call that has split for a lost partner is a server, and goes on listening to its controller.
    pub fn rejoining<'a>(&'a mut self, step: &'a mut Step) -> Option<upstream::Context<'a>> {
        self.upstream
            .rejoin
            .is_waiting()
            .then(|| self.upstream(step))
    }

    /// Whether any talker that the participants are told of can be a remote one.
    pub fn has_partner(&self) -> bool {
        self.group.role == Role::NonControlling || self.upstream.rejoin.is_waiting()
    }

    /// One pass over all that may be due.
    pub fn settle(&mut self, step: &mut Step) {
        match self.current(step) {
            InRole::Server(mut cx) => server::settle(&mut cx),
            InRole::Strict(mut relay) => relay::forget_lapsed_requests(&mut relay),
            InRole::Relay(mut cx) => {
                if upstream::settle(&mut cx) {
                    self.upstream.rejoin.begin(step.now);
                    self.take_over(step);
                }
            }
        }
        if let Some(mut cx) = self.rejoining(step) {
            upstream::settle(&mut cx);
        }
        for lost in self.hosted.settle(&mut self.group, step) {
            command::on_participant_lost(self, lost, step);
        }
        self.change_mode_if_quiet(step);
        let Group {
            role,
            queue,
            conversation,
            settings,
            ..
        } = &mut self.group;
        if *role == Role::NonControlling {
            for request in queue.iter_mut() {
                request.clock.report_if_late(step);
            }
        }
        conversation.settle(settings, step);
    }

    /// Takes the floor over for good (6.5.4.16, 6.5.5.3.11, 6.5.5.4.8).
    pub fn split(&mut self, step: &mut Step) {
        self.upstream.link.is_lost = false;
        self.upstream.rejoin.cancel();
        match self.current(step) {
            // It may have been showing a remote talker, whom it will no longer pass on.
            InRole::Server(mut cx) => {
                if cx.group.talkers.is_empty() && cx.group.announcer.shows_a_talker() {
                    server::general::pass_the_floor_on(&mut cx);
                }
            }
            InRole::Strict(_) | InRole::Relay(_) => self.take_over(step),
        }
    }

    fn take_over(&mut self, step: &mut Step) {
        self.change_to(Role::Controlling, step);
        upstream::after_split(&mut self.upstream(step));
        if let InRole::Server(mut cx) = self.current(step) {
            server::after_split(&mut cx);
        }
    }

    /// Hands the floor to the controller (6.5.2.3). `is_signalled` says that the signalling plane
    /// takes our talkers there.
    pub fn merge(&mut self, is_signalled: bool, step: &mut Step) {
        self.upstream.rejoin.cancel();
        self.change_to(Role::NonControlling, step);
        match self.current(step) {
            InRole::Server(_) => {}
            InRole::Strict(mut relay) => relay::after_merge(&mut relay),
            InRole::Relay(mut cx) => upstream::after_merge(&mut cx, is_signalled),
        }
    }

    fn change_to(&mut self, role: Role, step: &mut Step) {
        step.report(Event::RoleChanged { role });
        self.group.role = role;
        self.server = Server::default();
        self.acks = Expected::default();
    }

    /// A strict call keeps no ledger, and would neither send what that still owes nor fill it in. So a
    /// call becomes strict, or ceases to be, only while the controller holds nothing for it.
    pub fn change_mode_if_quiet(&mut self, step: &mut Step) {
        if self.group.settings.strict == self.wants_strict {
            return;
        }
        let is_quiet = self.group.talkers.is_empty()
            && self.group.queue.is_empty()
            && !self.upstream.rejoin.is_waiting();
        if !self.has_partner()
            || (is_quiet && !upstream::may_owe_a_release(&mut self.upstream(step)))
        {
            self.group.settings.strict = self.wants_strict;
            self.group.roster.version += 1;
            self.upstream = Upstream::new(self.upstream.reference);
        }
    }

    pub fn resume(&mut self, saved: &Snapshot, step: &mut Step) {
        self.server = Server::default();
        saved.restore(&mut self.group, step);
        if !self.group.settings.strict {
            upstream::after_restart(&mut self.upstream(step), saved);
        }
        if let InRole::Server(mut cx) = self.current(step) {
            server::after_restart(&mut cx);
        }
    }
}
