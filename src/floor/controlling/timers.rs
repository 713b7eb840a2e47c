//! The floor control server's timers (TS 24.380 clause 11).

use std::time::{Duration, Instant};

use crate::floor::request::{Request, Talker};
use crate::floor::timer::{earliest, is_due, millis};
use crate::floor::{Call, Event, Step};
use crate::wire::codes::revoke;

/// How often another relay is reminded of each request that it has in our queue. If its Floor Release was lost, this
/// is how it finds out.
const REMINDER_INTERVAL: Duration = Duration::from_secs(3);

impl Call {
    pub(in crate::floor) fn server_deadline(&self) -> Option<Instant> {
        let talkers = self.talkers.iter().flat_map(|talker| {
            [self.burst_end(talker), self.burst_limit(talker), self.next_revoke(talker), talker.repeat_grant.deadline()]
        });
        let reminders = self.requests.iter().map(next_reminder);
        earliest(talkers.chain(reminders).chain([self.server.repeat_idle.deadline(), self.inactivity()]))
    }

    pub(in crate::floor) fn on_server_timers(&mut self, step: &mut Step) {
        let now = step.now;
        while let Some(index) = self.talkers.iter().position(|talker| is_due(self.burst_end(talker), now)) {
            self.end_burst(index, step);
        }
        for index in 0..self.talkers.len() {
            if is_due(self.burst_limit(&self.talkers[index]), now) {
                self.revoke(index, revoke::BURST_TOO_LONG, step);
            } else if is_due(self.next_revoke(&self.talkers[index]), now) {
                self.talkers[index].revoked.iter_mut().for_each(|revocation| revocation.sent = now);
                self.send_revoke(&self.talkers[index], step);
            } else if self.talkers[index].repeat_grant.fire(now) {
                self.send_granted(&self.talkers[index], step);
            }
        }
        for index in 0..self.requests.len() {
            if is_due(next_reminder(&self.requests[index]), now) {
                self.tell_position(index, step);
            }
        }
        if self.server.repeat_idle.fire(now) {
            self.announce(self.idle(false), &[], step);
        }
        if is_due(self.inactivity(), now) {
            self.server.idle_since = None;
            step.report(Event::Inactive);
        }
    }

    /// T1 or T11, and T3.
    fn burst_end(&self, talker: &Talker) -> Option<Instant> {
        let timers = &self.settings.timers;
        let silence = talker.heard + millis(if talker.overriding { timers.t11_ms } else { timers.t1_ms });
        earliest([Some(silence), talker.revoked.map(|revocation| revocation.at + millis(timers.t3_ms))])
    }

    /// T2 or T12.
    fn burst_limit(&self, talker: &Talker) -> Option<Instant> {
        let timers = &self.settings.timers;
        let began = talker.began.filter(|_| talker.revoked.is_none())?;
        Some(began + millis(if talker.overriding { timers.t12_ms } else { timers.t2_ms }))
    }

    /// T8.
    fn next_revoke(&self, talker: &Talker) -> Option<Instant> {
        Some(talker.revoked?.sent + millis(self.settings.timers.t8_ms))
    }

    /// T4.
    fn inactivity(&self) -> Option<Instant> {
        Some(self.server.idle_since? + millis(self.settings.timers.t4_ms))
    }
}

fn next_reminder(request: &Request) -> Option<Instant> {
    (request.claim.can_queue && !request.claim.path.is_direct()).then(|| request.refreshed + REMINDER_INTERVAL)
}
