//! Noticing from the speech, or the lack of it, that a Floor Taken or a Floor Idle has been lost.

use std::time::{Duration, Instant};

use super::Relay;
use crate::floor::group::Group;
use crate::floor::group::talkers::Talker;
use crate::floor::timer::{SECOND, millis};
use crate::floor::{Mark, Note, Step};
use crate::wire::Field;
use crate::wire::codes::indicator;

/// How many polls try to find out who talks, a beat apart.
const POLLS: u8 = 10;
/// Speech can outrun its Floor Taken, but not by this much.
const TAKEN_ALLOWANCE: Duration = SECOND;
/// How long the controller's word is taken over the SSRC of the speech.
const BELIEVED_FOR: Duration = Duration::from_secs(5);
/// How long after a restart the call may still be finding out what it missed.
const RECOVERY: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub struct Watch {
    polls_wanted: u8,
    polled: Option<Instant>,
    answered: Option<Instant>,
    /// The first and the last of a run of remote speech that no Floor Taken accounts for.
    unannounced: Option<(Instant, Instant)>,
    restarted: Option<Instant>,
}

impl Watch {
    pub fn recovering(now: Instant) -> Self {
        Self {
            restarted: Some(now),
            ..Self::default()
        }
    }

    pub fn is_recovering(&self, now: Instant) -> bool {
        self.restarted.is_some_and(|at| now < at + RECOVERY)
    }

    pub fn find_out_who_talks(&mut self) {
        (self.polls_wanted, self.polled) = (POLLS, None);
    }

    pub fn on_announcement(&mut self) {
        (self.polls_wanted, self.unannounced) = (0, None);
    }

    /// The controller has answered a poll, or granted our talker again.
    pub fn on_answered(&mut self, now: Instant) {
        self.answered = Some(now);
    }

    /// Says whether it is time to ask who talks.
    pub fn on_remote_speech(&mut self, group: &Group, ssrc: u32, step: &mut Step) -> bool {
        let (now, announcer) = (step.now, &group.announcer);
        // A Floor Taken with no SSRC could be about any stream, so it is believed only for a while.
        let is_announced = announcer
            .current()
            .into_iter()
            .chain(announcer.overriding())
            .any(|announced| {
                let is_fresh = now < announced.made + BELIEVED_FOR;
                announced
                    .speakers
                    .iter()
                    .any(|speaker| speaker.ssrc.map_or(is_fresh, |named| named == ssrc))
            });
        if is_announced || self.answered.is_some_and(|at| now < at + BELIEVED_FOR) {
            return false;
        }
        let run = self
            .unannounced
            .filter(|(_, last)| now < *last + TAKEN_ALLOWANCE);
        let first = run.map_or(now, |(first, _)| first);
        let is_due = now >= first + TAKEN_ALLOWANCE || (run.is_none() && self.is_recovering(now));
        self.unannounced = Some((if is_due { now } else { first }, now));
        if is_due {
            self.polls_wanted = self.polls_wanted.max(1);
            step.notes.push(Note::TimerStarted);
        }
        is_due
    }

    /// Whether the controller is sending speech that our talkers may have lost the floor to while we were down.
    pub fn doubts_our_talkers(&self, now: Instant) -> bool {
        self.unannounced
            .is_some_and(|(_, last)| now < last + TAKEN_ALLOWANCE)
            && self.is_recovering(now)
    }

    /// If it says yes, it counts the poll as sent.
    pub fn wants_a_poll(&mut self, group: &Group, step: &mut Step) -> bool {
        let patience = millis(group.settings.timers.t1_ms) + SECOND;
        let is_due = match (self.polls_wanted, self.polled) {
            (0, polled) => silent_since(group)
                .is_some_and(|since| step.is_due(polled.unwrap_or(since).max(since) + patience)),
            (_, polled) => polled.is_none_or(|at| step.is_due(at + group.settings.beat())),
        };
        if is_due {
            (self.polls_wanted, self.polled) =
                (self.polls_wanted.saturating_sub(1), Some(step.now));
        }
        is_due
    }
}

/// Since when nothing has shown that the floor is still as announced. On a shared floor one talker's speech hides
/// another's silence, so there speech shows nothing.
fn silent_since(group: &Group) -> Option<Instant> {
    let announcer = &group.announcer;
    let is_unlisted =
        |talker: &Talker| !talker.overriding && !talker.request.is_among(announcer.speakers());
    let is_shared = announcer.all_speakers().count() > 1 || group.talkers.iter().any(is_unlisted);
    let announced = announcer.taken().into_iter().chain(announcer.overriding());
    let announced = announced.map(|announced| {
        if is_shared {
            announced.made
        } else {
            announced.borne_out
        }
    });
    group
        .talkers
        .iter()
        .map(Talker::heard)
        .chain(announced)
        .min()
}

/// Tells the participants what the controller would have, long ago, unless it is gone or its message was lost.
pub fn free_a_silent_floor(relay: &mut Relay) {
    let Relay { group, step, .. } = relay;
    let limits = [
        (
            group.announcer.overriding(),
            millis(group.settings.timers.t11_ms) + SECOND,
            Some(indicator::DUAL_FLOOR),
        ),
        (
            group.announcer.taken(),
            group.settings.longest_silence(),
            None,
        ),
    ];
    let overdue = limits.into_iter().find(|&(announced, limit, bits)| {
        let is_ours = group
            .talkers
            .iter()
            .any(|talker| talker.overriding == bits.is_some());
        !is_ours && announced.is_some_and(|announced| step.is_due(announced.borne_out + limit))
    });
    if let Some((.., bits)) = overdue {
        step.mark_call(Mark::RemoteSilence);
        let (idle, call) = (
            group.author.floor_idle(),
            group.author.indicator.unwrap_or(indicator::NORMAL),
        );
        group.announce(
            bits.into_iter().fold(idle, |idle, bits| {
                idle.set(Field::FloorIndicator(bits | call))
            }),
            &[],
            step,
        );
    }
}
