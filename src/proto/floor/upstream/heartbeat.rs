//! Polling a quiet controller, so that a dead link shows before anybody presses.
//!
//! Many servers answer no poll, and some only while one of their users talks. So silence counts against a server only
//! if it has answered two polls in a row on a free floor. One answer could be owed to a burst that had just begun.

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
    AnsweredOnce(Instant),
    Answered,
    /// No poll has been answered since this one.
    Missed(Instant),
}

impl Heartbeat {
    pub fn restored(is_answered: bool) -> Self {
        Self {
            polled: None,
            pulse: if is_answered {
                Pulse::Answered
            } else {
                Pulse::Unknown
            },
        }
    }

    /// Whether the controller is known to answer it.
    pub fn is_answered(&self) -> bool {
        matches!(self.pulse, Pulse::Answered | Pulse::Missed(_))
    }

    pub fn on_poll_answered(&mut self, now: Instant) {
        self.pulse = match (self.pulse, self.polled) {
            (pulse, None) => pulse,
            (Pulse::Unknown, _) => Pulse::AnsweredOnce(now),
            // Our own server answers with several messages.
            (Pulse::AnsweredOnce(at), Some(polled)) if polled <= at => self.pulse,
            _ => Pulse::Answered,
        };
    }
}

/// Polls if that is due. Says whether the partner is lost.
pub fn beat(
    Relay {
        group,
        uplink,
        step,
        ..
    }: &mut Relay,
) -> bool {
    let settings = &group.settings;
    let Some(interval) = settings.heartbeat_ms.map(millis) else {
        return false;
    };
    if !group.talkers.is_empty() || !group.queue.is_empty() || uplink.remote_talks(settings, step) {
        uplink.heartbeat = Heartbeat::restored(uplink.heartbeat.is_answered());
        return false;
    }
    let heartbeat = &mut uplink.heartbeat;
    let interval = match heartbeat.pulse {
        Pulse::Missed(since)
            if step.is_due(
                uplink
                    .partner
                    .loss_at(since, millis(settings.partner_timeout_ms)),
            ) =>
        {
            // If only a request brings it back, it has ceased to answer polls, and is not lost for that again.
            heartbeat.pulse = Pulse::Unknown;
            return true;
        }
        Pulse::Missed(_) => settings.beat(),
        Pulse::AnsweredOnce(at) if heartbeat.polled <= Some(at) => interval.min(settings.beat()),
        _ => interval,
    };
    if heartbeat.polled.is_none_or(|at| step.is_due(at + interval)) {
        heartbeat.polled = Some(step.now);
        heartbeat.pulse = if heartbeat.pulse == Pulse::Answered {
            Pulse::Missed(step.now)
        } else {
            heartbeat.pulse
        };
        uplink.poll(group, step);
    }
    false
}
