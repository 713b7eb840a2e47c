//! Polling a quiet controller, so that a dead link shows before anybody presses.
//!
//! Many servers answer no poll, and some only while one of their users talks. So silence counts against a server only
//! if it has answered a poll on a free floor.

use std::time::Instant;

use super::Relay;
use crate::floor::timer::millis;

#[derive(Debug, Default)]
pub struct Heartbeat {
    /// The last poll, if the floor has been free ever since.
    polled: Option<Instant>,
    pulse: Pulse,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Pulse {
    #[default]
    Unknown,
    Answered,
    /// No poll has been answered since this one.
    Missed(Instant),
}

impl Heartbeat {
    pub fn on_poll_answered(&mut self) {
        if self.polled.is_some() {
            self.pulse = Pulse::Answered;
        }
    }
}

/// Polls if that is due. Says whether the partner is lost.
pub fn beat(Relay { role, group, uplink, step }: &mut Relay) -> bool {
    let (heartbeat, settings) = (&mut role.heartbeat, &group.settings);
    let Some(interval) = settings.heartbeat_ms.map(millis) else { return false };
    if !group.talkers.is_empty() || !group.queue.is_empty() || uplink.remote_talks(settings, step) {
        heartbeat.polled = None;
        heartbeat.pulse = if heartbeat.pulse == Pulse::Unknown { Pulse::Unknown } else { Pulse::Answered };
        return false;
    }
    let interval = match heartbeat.pulse {
        Pulse::Missed(since) if step.is_due(uplink.partner.loss_at(since, millis(settings.partner_timeout_ms))) => {
            // If only a request brings it back, it has ceased to answer polls, and is not lost for that again.
            heartbeat.pulse = Pulse::Unknown;
            return true;
        }
        Pulse::Missed(_) => settings.beat(),
        Pulse::Unknown | Pulse::Answered => interval,
    };
    if heartbeat.polled.is_none_or(|at| step.is_due(at + interval)) {
        heartbeat.polled = Some(step.now);
        heartbeat.pulse = if heartbeat.pulse == Pulse::Answered { Pulse::Missed(step.now) } else { heartbeat.pulse };
        uplink.poll(group, step);
    }
    false
}
