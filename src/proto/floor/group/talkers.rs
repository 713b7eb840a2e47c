//! The paths that have permission to send media.

use std::time::{Duration, Instant};

use crate::floor::CurrentSpeaker;
use crate::floor::group::request::Request;
use crate::floor::path::Path;
use crate::floor::speaker::Speaker;
use crate::floor::timer::{Repeat, millis};
use crate::floor::{Event, Note, Reference, Settings, Step, Timers, Turn};
use crate::wire::codes::indicator;
use crate::wire::{Message, TrackInfo};

/// In the order of their grants.
#[derive(Debug, Default)]
pub struct Talkers(Vec<Talker>);

#[derive(Clone, Debug)]
pub struct Talker {
    pub request: Request,
    /// It talks over another, on the dual floor.
    pub overriding: bool,
    /// It did, and keeps the timers of that (6.3.6.3.9).
    has_overridden: bool,
    pub permission: Permission,
    speech: Speech,
    /// The SSRC that its speech has had, which need not be that of its request.
    stream: Option<u32>,
    /// It comes from the store, so its relay may have gone on to another user since.
    is_restored: bool,
    t20: Repeat,
    /// The Floor Granted that the controller sent.
    pub grant: Option<Message>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Granted,
    /// It had the floor before a merge, and is heard only here until the controller grants it too.
    Provisional {
        since: Instant,
    },
    /// T3 runs from `at`, and T8 from `sent`.
    Revoked {
        cause: u16,
        at: Instant,
        sent: Instant,
    },
    /// It has sent Floor Release, and the controller has not answered yet (6.5.5.4.3).
    Released {
        revoked_for: Option<u16>,
    },
}

#[derive(Clone, Copy, Debug)]
enum Speech {
    NotYet { granted: Instant },
    Running { began: Instant, last: Instant },
}

impl Talker {
    pub fn new(request: Request, overriding: bool, now: Instant) -> Self {
        let (permission, speech) = (Permission::Granted, Speech::NotYet { granted: now });
        Self {
            request,
            overriding,
            has_overridden: false,
            permission,
            speech,
            stream: None,
            is_restored: false,
            t20: Repeat::STOPPED,
            grant: None,
        }
    }

    pub fn restored(request: Request, overriding: bool, stream: Option<u32>, now: Instant) -> Self {
        Self {
            is_restored: true,
            stream,
            ..Self::new(request, overriding, now)
        }
    }

    pub fn path(&self) -> &Path {
        &self.request.path
    }

    pub fn stream(&self) -> Option<u32> {
        self.stream
    }

    pub fn is_revoked(&self) -> bool {
        matches!(self.permission, Permission::Revoked { .. })
    }

    pub fn is_provisional(&self) -> bool {
        matches!(self.permission, Permission::Provisional { .. })
    }

    pub fn has_released(&self) -> bool {
        matches!(self.permission, Permission::Released { .. })
    }

    /// The cause, if it was revoked, whether or not it has released since.
    pub fn revoked_for(&self) -> Option<u16> {
        match self.permission {
            Permission::Revoked { cause, .. } => Some(cause),
            Permission::Released { revoked_for } => revoked_for,
            Permission::Granted | Permission::Provisional { .. } => None,
        }
    }

    /// Its priority and its stream stay those of its grant, until the controller grants it again.
    pub fn ask_again(&mut self, request: Request, now: Instant) {
        let terms = (self.request.priority, self.request.ssrc);
        self.request.repeat(request, now);
        self.request.stage.hurry();
        if self.holds_the_floor() {
            (self.request.priority, self.request.ssrc) = terms;
        }
    }

    pub fn release(&mut self) {
        self.permission = Permission::Released {
            revoked_for: self.revoked_for(),
        };
    }

    /// Whether the controller counts it as talking: its speech goes up, and a stray Floor Release could end its burst.
    pub fn holds_the_floor(&self) -> bool {
        !self.has_released() && !self.is_provisional()
    }

    /// Its grant or its last speech. T1 runs from here.
    pub fn heard(&self) -> Instant {
        let (Speech::NotYet { granted: at } | Speech::Running { last: at, .. }) = self.speech;
        at
    }

    /// Its first speech. T2 runs from here.
    pub fn began(&self) -> Option<Instant> {
        if let Speech::Running { began, .. } = self.speech {
            Some(began)
        } else {
            None
        }
    }

    /// T2, or T12.
    pub fn longest_burst(&self, timers: &Timers) -> Duration {
        millis(if self.overriding || self.has_overridden {
            timers.t12_ms
        } else {
            timers.t2_ms
        })
    }

    /// T1, or T11.
    pub fn longest_pause(&self, timers: &Timers) -> Duration {
        millis(if self.overriding || self.has_overridden {
            timers.t11_ms
        } else {
            timers.t1_ms
        })
    }

    /// Says whether it was overriding.
    pub fn stop_overriding(&mut self) -> bool {
        self.has_overridden |= self.overriding;
        std::mem::take(&mut self.overriding)
    }

    pub fn restart_t2(&mut self, now: Instant) {
        if let Speech::Running { began, .. } = &mut self.speech {
            *began = now;
        }
    }

    /// Whether its radio may have missed the grant, and so still be in its state 'U: queued'.
    pub fn may_still_wait(&self) -> bool {
        matches!(self.speech, Speech::NotYet { .. })
            && self.request.told().is_some()
            && !self.has_released()
    }

    /// The same, or the grant came so late that its radio may have given up.
    pub fn may_not_know(&self) -> bool {
        let is_late = matches!(self.speech, Speech::NotYet { granted } if self.request.may_have_given_up_by(granted));
        self.may_still_wait() || (is_late && !self.has_released())
    }

    /// Whether it was revoked before it spoke. If it asks again it never saw its grant, and so ignores a Floor Revoke.
    pub fn has_missed_its_turn(&self) -> bool {
        self.is_revoked() && self.began().is_none() && !self.is_restored
    }

    /// Whether its burst is surely going on: no server's T1 is near its end.
    pub fn is_in_mid_burst(&self, timers: &Timers, now: Instant) -> bool {
        let is_known = !self.is_restored || self.began().is_some();
        self.permission == Permission::Granted
            && is_known
            && now < self.heard() + millis(timers.t1_ms) / 2
    }

    pub fn start_t20(&mut self, timers: &Timers, now: Instant) {
        self.t20 = Repeat::start(now, millis(timers.t20_ms), timers.c20.saturating_sub(1));
    }

    /// Whether its Floor Granted is to be repeated now.
    pub fn t20_expires(&mut self, step: &mut Step) -> bool {
        self.permission == Permission::Granted && self.t20.fire(step)
    }

    /// The cause of its Floor Revoke, if that is to be repeated now.
    pub fn t8_expires(&mut self, timers: &Timers, step: &mut Step) -> Option<u16> {
        let Permission::Revoked { cause, sent, .. } = &mut self.permission else {
            return None;
        };
        step.is_due(*sent + millis(timers.t8_ms)).then(|| {
            *sent = step.now;
            *cause
        })
    }

    pub fn t3_expires(&self, timers: &Timers, step: &mut Step) -> bool {
        matches!(self.permission, Permission::Revoked { at, .. } if step.is_due(at + millis(timers.t3_ms)))
    }

    /// Its permission goes on for T3.
    pub fn on_revoked(&mut self, cause: u16, step: &mut Step) {
        match &mut self.permission {
            Permission::Revoked { sent, .. } => *sent = step.now,
            permission => {
                *permission = Permission::Revoked {
                    cause,
                    at: step.now,
                    sent: step.now,
                };
                step.mark(&self.request, Turn::Revoked(cause));
                step.report(Event::FloorRevoked {
                    participant: self.request.name.clone(),
                    cause,
                });
            }
        }
    }

    /// `track_info` is that of its request as it goes up.
    pub fn as_current_speaker(&self, track_info: TrackInfo, settings: &Settings) -> CurrentSpeaker {
        let Self {
            request,
            overriding,
            stream,
            ..
        } = self;
        CurrentSpeaker {
            is_dual: *overriding,
            ssrc: stream.or(request.ssrc).unwrap_or(request.message.ssrc()),
            priority: request.priority,
            user: request.speaker().user,
            track_info,
            indicator: indicator::coherent(settings.indicator() | request.claimed_type(settings)),
        }
    }

    /// Anyone can claim another's SSRC, so that does not save a revoked talker from a message that names another user.
    pub fn is_among(&self, speakers: &[Speaker]) -> bool {
        let Request { user, ssrc, .. } = &self.request;
        let is_other = |speaker: &Speaker| {
            self.revoked_for().is_some() && speaker.user.is_some() && speaker.user != *user
        };
        speakers
            .iter()
            .any(|speaker| !is_other(speaker) && speaker.is(user.as_deref(), *ssrc))
    }

    /// Whether a stream from its participant can be its own, although its request had another SSRC. While we were
    /// down, a relay may have gone on to another of its users.
    fn may_have(&self, ssrc: u32) -> bool {
        let is_doubtful = self.is_restored && !self.path().is_direct();
        !is_doubtful
            || self
                .stream
                .or(self.request.ssrc)
                .is_none_or(|known| known == ssrc)
    }

    fn on_speech(&mut self, ssrc: u32, step: &mut Step) {
        let began = self.began().unwrap_or_else(|| {
            step.notes.push(Note::TimerStarted);
            step.mark(&self.request, Turn::Spoke);
            step.now
        });
        (self.speech, self.stream) = (
            Speech::Running {
                began,
                last: step.now,
            },
            Some(ssrc),
        );
        if self.request.ssrc == Some(ssrc) || self.path().is_direct() {
            self.t20 = Repeat::STOPPED;
        }
    }
}

impl Talkers {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Talker> {
        self.0.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Talker> {
        self.0.iter_mut()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, path: &Path) -> Option<&Talker> {
        self.iter().find(|talker| talker.path() == path)
    }

    pub fn get_mut(&mut self, path: &Path) -> Option<&mut Talker> {
        self.iter_mut().find(|talker| talker.path() == path)
    }

    /// The talker on this path, unless it has released.
    pub fn active(&mut self, path: &Path) -> Option<&mut Talker> {
        self.get_mut(path).filter(|talker| !talker.has_released())
    }

    /// The first of those that hold the floor at the controller.
    pub fn holder(&self) -> Option<&Talker> {
        self.iter().find(|talker| talker.holds_the_floor())
    }

    pub fn find(&self, mut is_wanted: impl FnMut(&Talker) -> bool) -> Option<Path> {
        self.iter()
            .find(|talker| is_wanted(talker))
            .map(|talker| talker.path().clone())
    }

    pub fn push(&mut self, talker: Talker) {
        self.0.push(talker);
    }

    pub fn remove(&mut self, path: &Path) -> Option<Talker> {
        self.0
            .iter()
            .position(|talker| talker.path() == path)
            .map(|index| self.0.remove(index))
    }

    /// The talker whose media this is. A stream need not have the SSRC of its request: one that has none of them
    /// counts for all its sender's talkers, unless it `has_ended` as another user's.
    pub fn on_media(
        &mut self,
        (from, ssrc): (Reference, u32),
        is_speech: bool,
        has_ended: impl FnOnce() -> bool,
        step: &mut Step,
    ) -> Option<&Talker> {
        let is_named = |talker: &Talker| {
            talker.path().participant == from && talker.request.ssrc == Some(ssrc)
        };
        let is_exact = self.iter().any(is_named);
        if !is_exact && has_ended() {
            return None;
        }
        let owns = |talker: &Talker| match is_exact {
            true => is_named(talker),
            false => talker.path().participant == from && talker.may_have(ssrc),
        };
        self.iter_mut()
            .filter(|talker| is_speech && owns(talker))
            .for_each(|talker| talker.on_speech(ssrc, step));
        self.iter()
            .filter(|talker| owns(talker))
            .min_by_key(|talker| talker.has_released())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::tests::request;
    use crate::floor::tests::scene::{ms, ssrc};

    #[test]
    fn a_stream_counts_for_the_talker_that_has_its_ssrc_or_else_for_all_of_its_senders() {
        let (start, mut talkers) = (Instant::now(), Talkers::default());
        for (user, stream) in [(7, 70), (8, 80)] {
            let mut request = request("alice", Some(user), 0);
            request.ssrc = Some(stream);
            talkers.push(Talker::new(request, false, start));
        }
        let relay = talkers.0[0].path().participant;
        for (at, stream, heard) in [(1, 80, [0, 1]), (2, ssrc("zed"), [2, 2])] {
            assert!(
                talkers
                    .on_media(
                        (relay, stream),
                        true,
                        || false,
                        &mut Step::at(start + ms(at))
                    )
                    .is_some()
            );
            assert!(
                talkers
                    .iter()
                    .map(Talker::heard)
                    .eq(heard.map(|at| start + ms(at)))
            );
        }
        assert!(
            talkers
                .on_media((Reference(1), 70), true, || false, &mut Step::at(start))
                .is_none()
        );
    }

    #[test]
    fn a_repeated_revoke_restarts_t8_and_not_t3() {
        let (start, timers) = (Instant::now(), Timers::default());
        let (at, mut talker) = (
            |time| Step::at(start + ms(time)),
            Talker::new(request("alice", None, 0), false, start),
        );
        [0, 2500]
            .into_iter()
            .for_each(|time| talker.on_revoked(4, &mut at(time)));
        assert!(
            talker.t3_expires(&timers, &mut at(3000))
                && talker.t8_expires(&timers, &mut at(3000)).is_none()
        );
        talker.release();
        assert_eq!(
            (talker.revoked_for(), talker.holds_the_floor()),
            (Some(4), false)
        );
    }
}
