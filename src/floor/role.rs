//! Changing role: split (6.5.4.16, 6.3.2.3) and merge (6.5.2.3).

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use strum::{EnumCount, IntoStaticStr, VariantArray};
use utoipa::ToSchema;

use super::controlling::Server;
use super::request::{Provisional, Request};
use super::timer::Repeat;
use super::{Call, Event, Leg, Step};

/// Who decides about the floor.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, EnumCount, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Role {
    /// The controller does, at the partner.
    NonControlling,
    /// The call does.
    Controlling,
}

impl Call {
    /// Takes the floor over for good: the call will not rejoin by itself.
    pub fn split(&mut self, step: &mut Step) {
        (self.partner.lost, self.partner.rejoin) = (false, None);
        if self.role == Role::NonControlling {
            self.take_control(step);
        }
    }

    /// The passive queue becomes the active one.
    pub(super) fn take_control(&mut self, step: &mut Step) {
        self.partner.left_open = self.releases(|_| true);
        self.role = Role::Controlling;
        self.server = Server::default();
        step.report(Event::RoleChanged { role: self.role });

        self.end_permission_where(|talker| talker.released, step);
        let mut open = std::mem::take(&mut self.requests);
        let is_provisional = |request: &Request| {
            self.talker_at(&request.claim.path).is_some_and(|index| self.talkers[index].provisional.is_some())
        };
        open.retain(|request| !is_provisional(request));
        open.sort_by_key(|request| Reverse(request.claim.priority));

        let is_alone = self.talkers.len() == 1;
        for talker in &mut self.talkers {
            (talker.heard, talker.began, talker.provisional) = (step.now, Some(step.now), None);
            talker.overriding &= !is_alone;
        }
        self.announce_local_talkers(step);
        for request in open {
            self.admit(Request { unanswered: None, repeat: Repeat::STOPPED, ..request }, step);
        }
        self.arbitrate(step);
        if self.talkers.is_empty() {
            self.announce_idle(step);
        }
    }

    /// Hands the floor to the controller. The active queue becomes the passive one.
    pub fn merge(&mut self, step: &mut Step) {
        if self.role == Role::NonControlling {
            return;
        }
        self.role = Role::NonControlling;
        self.relay.restart(step.now);
        (self.partner.lost, self.partner.rejoin, self.partner.asked) = (false, None, step.now);
        step.report(Event::RoleChanged { role: self.role });

        self.end_permission_where(|talker| talker.revoked.is_some(), step);
        for release in std::mem::take(&mut self.partner.left_open) {
            if self.talker_at(&release.path).is_none() && self.request_at(&release.path).is_none() {
                step.send(Leg::Controller, release.message);
            }
        }
        for request in &mut self.requests {
            request.queued = request.claim.can_queue;
        }
        let talkers = self.talkers.iter_mut().map(|talker| {
            (talker.provisional, talker.repeat_grant) = (Some(Provisional::default()), Repeat::STOPPED);
            Request { arrived: None, ..Request::new(talker.claim.clone(), step.now) }
        });
        self.requests.splice(..0, talkers);
        for index in 0..self.requests.len() {
            self.start_asking(index, step);
        }
        if self.talkers.is_empty() {
            self.start_probing(step);
        }
    }

    /// The controller of the next merge is a new one: it is owed nothing, and may have other habits.
    pub fn forget_controller(&mut self) {
        self.partner.left_open.clear();
        self.relay.echoes = true;
    }
}
