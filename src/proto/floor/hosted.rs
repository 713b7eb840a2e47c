//! Finds out whether a participant that is another system is still there.
//!
//! The *probe* is the current Floor Idle or Floor Taken again, with the acknowledgement bit. Every
//! non-controlling function has to answer that itself (6.5.4.8 item 2c, 6.5.4.9 item 2e).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::group::Group;
use super::path::Path;
use super::timer::millis;
use super::{Event, Leg, Profile, Reason, Reference, Settings, Step};
use crate::wire::codes::id;
use crate::wire::{Kind, Message};

/// A participant is lost when so many probes in a row have had no answer, and `partner_timeout_ms` is over.
const PROBES: u8 = 3;
/// Clause 6.5 ends a talker's permission at any Floor Taken. So a participant that has the floor is
/// probed only after a silence that no working radio keeps.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// The participants that have a heartbeat.
#[derive(Debug, Default)]
pub struct Hosted(BTreeMap<Reference, Heartbeat>);

#[derive(Debug, Default)]
struct Heartbeat {
    interval: Duration,
    last_probe: Option<Instant>,
    /// While probes have no answer: when that has lasted too long, and how many they are.
    unanswered: Option<(Instant, u8)>,
    /// It has acknowledged a probe, so its other messages no longer have to stand in for that.
    acknowledges: bool,
    is_lost: bool,
}

impl Hosted {
    pub fn enrol(&mut self, participant: Reference, profile: &Profile) {
        match profile.heartbeat_ms {
            Some(ms) => self.0.entry(participant).or_default().interval = millis(ms.get()),
            None => self.remove(participant),
        }
    }

    pub fn remove(&mut self, participant: Reference) {
        self.0.remove(&participant);
    }

    pub fn is_lost(&self, participant: Reference) -> bool {
        self.0.get(&participant).is_some_and(|it| it.is_lost)
    }

    /// Says whether the message answers a probe, and so needs no further handling.
    pub fn on_message(
        &mut self,
        group: &Group,
        path: &Path,
        message: &Message,
        step: &mut Step,
    ) -> bool {
        let Some(heartbeat) = self.0.get_mut(&path.participant) else {
            return false;
        };
        let is_answer = path.is_direct() && acknowledges_an_announcement(message);
        heartbeat.acknowledges |= is_answer;
        // Only an answer shows that the link works both ways.
        if is_answer || !heartbeat.acknowledges {
            heartbeat.unanswered = None;
            if std::mem::take(&mut heartbeat.is_lost)
                && let Ok(profile) = group.roster.profile(path.participant)
            {
                let participant = profile.names.id().into();
                step.report(Event::ParticipantRestored { participant });
            }
        }
        is_answer
    }

    /// A participant whose talker is heard cannot be probed, and need not be.
    pub fn on_speech(&mut self, from: Reference) {
        if let Some(heartbeat) = self.0.get_mut(&from) {
            heartbeat.unanswered = None;
        }
    }

    /// Sends the probes that are due. Returns the participants that have just been found lost.
    pub fn settle(&mut self, group: &mut Group, step: &mut Step) -> Vec<Reference> {
        let mut lost = Vec::new();
        if group.is_strict() {
            return lost;
        }
        for (&reference, heartbeat) in &mut self.0 {
            if heartbeat.has_timed_out(step)
                && let Ok(profile) = group.roster.profile(reference)
            {
                heartbeat.is_lost = true;
                let participant = profile.names.id().into();
                step.report(Event::ParticipantLost { participant });
                lost.push(reference);
            } else if step.is_due(heartbeat.next_probe(group, reference, step.now))
                && let Some(probe) = harmless_probe(group, reference)
            {
                let probe = group.announcer.number(probe).with_ack(true);
                step.send(Leg::Participant(reference), probe, Some(Reason::Heartbeat));
                heartbeat.on_probe(&group.settings, step.now);
            }
        }
        lost
    }
}

impl Heartbeat {
    fn on_probe(&mut self, settings: &Settings, now: Instant) {
        let timeout = millis(settings.partner_timeout_ms);
        let (deadline, count) = self.unanswered.get_or_insert((now + timeout, 0));
        // Probes can be held back for a while, and the last that counts still needs time for its answer.
        if *count < PROBES {
            *deadline = (now + settings.retry_interval()).max(*deadline);
            *count += 1;
        }
        self.last_probe = Some(now);
    }

    fn has_timed_out(&self, step: &mut Step) -> bool {
        match self.unanswered {
            Some((deadline, PROBES)) if !self.is_lost => step.is_due(deadline),
            _ => false,
        }
    }

    fn next_probe(&self, group: &Group, participant: Reference, now: Instant) -> Instant {
        let interval = if self.unanswered.is_some() && !self.is_lost {
            self.interval.min(group.settings.retry_interval())
        } else {
            self.interval
        };
        let mut next = self.last_probe.map_or(now, |last| last + interval);
        for talker in group.talkers.iter() {
            if talker.path().participant == participant {
                next = next.max(talker.heard + LONGEST_PAUSE);
            }
        }
        next
    }
}

/// What the participant has been told already, unless hearing it again could end a request or a burst.
fn harmless_probe(group: &Group, participant: Reference) -> Option<Message> {
    let current = &group.announcer.current.as_ref()?.message;
    let own = Path::direct(participant);
    let is_a_user = group.talkers.get(&own).is_some() || group.queue.get(&own).is_some();
    let mut waiting = group.queue.iter();
    let empties_its_queue = current.kind() == Kind::FloorIdle
        && waiting.any(|request| request.path.participant == participant);
    let is_harmful = is_a_user || empties_its_queue || group.announcer.overriding.is_some();
    (!is_harmful).then(|| current.clone())
}

pub fn acknowledges_an_announcement(message: &Message) -> bool {
    // Some peers name the message with its acknowledgement bit.
    let subtype = message.number(id::MESSAGE_TYPE).unwrap_or_default() as u8 & 0x0F;
    message.kind() == Kind::FloorAck
        && matches!(
            Kind::from_repr(subtype),
            Some(Kind::FloorIdle | Kind::FloorTaken)
        )
}
