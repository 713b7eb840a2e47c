//! The users who have permission to send media.

use std::time::{Duration, Instant};

use super::request::Request;
use crate::floor::path::Path;
use crate::floor::timer::{Repeat, millis};
use crate::floor::{Asker, Decider, Event, Mark, Note, Reference, Speaker, Step, Timers, Turn};
use crate::wire::Message;

/// In the order of their grants.
#[derive(Debug, Default)]
pub struct Talkers(Vec<Talker>);

#[derive(Clone, Debug)]
pub struct Talker {
    pub request: Request,
    pub permission: Permission,
    /// It talks over another, on the dual floor.
    pub overriding: bool,
    /// It began by overriding, and so runs on T11 and T12 to its end (6.3.6.3.9).
    began_overriding: bool,
    /// Its grant or its last speech. T1 runs from here.
    pub heard: Instant,
    /// Its first speech. T2 runs from here.
    pub began: Option<Instant>,
    /// The SSRC that its speech has had, which need not be that of its request.
    pub stream: Option<u32>,
    /// It comes from a snapshot, so the floor may have moved on since.
    pub is_restored: bool,
    /// It has asked the controller again, and has neither spoken nor had an answer since. If its
    /// permission ends now, that request still stands.
    pub is_asking: bool,
    /// The Floor Granted that the controller sent.
    pub grant: Option<Message>,
    /// Repeats its Floor Granted until it speaks.
    pub t20: Repeat,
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
    /// It has sent a Floor Release, and the controller has not answered yet (6.5.5.4.3).
    Released {
        revoked_for: Option<u16>,
    },
}

impl Talker {
    pub fn new(request: Request, overriding: bool, now: Instant) -> Self {
        Self {
            request,
            permission: Permission::Granted,
            overriding,
            began_overriding: overriding,
            heard: now,
            began: None,
            stream: None,
            is_restored: false,
            is_asking: false,
            grant: None,
            t20: Repeat::STOPPED,
        }
    }

    pub fn path(&self) -> &Path {
        &self.request.path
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

    /// Whether whoever decides about the floor counts it as talking.
    pub fn holds_the_floor(&self) -> bool {
        !self.has_released() && !self.is_provisional()
    }

    /// The cause of its Floor Revoke, whether or not it has released since.
    pub fn revoked_for(&self) -> Option<u16> {
        match self.permission {
            Permission::Revoked { cause, .. } => Some(cause),
            Permission::Released { revoked_for } => revoked_for,
            Permission::Granted | Permission::Provisional { .. } => None,
        }
    }

    pub fn release(&mut self) {
        self.is_asking = false;
        self.permission = Permission::Released {
            revoked_for: self.revoked_for(),
        };
    }

    /// Notes that it is being sent a Floor Revoke. Its permission goes on for T3.
    pub fn on_revoked(&mut self, cause: u16, by: Decider, step: &mut Step) {
        if let Permission::Revoked { sent, .. } = &mut self.permission {
            *sent = step.now;
            return;
        }
        self.permission = Permission::Revoked {
            cause,
            at: step.now,
            sent: step.now,
        };
        step.mark(&self.request, Turn::Revoked(cause));
        let participant = self.request.name.clone();
        step.notes.push(Note::Decision(
            Event::FloorRevoked { participant, cause },
            by,
        ));
    }

    /// It asks again, as it does to raise its priority. Its speech keeps its SSRC.
    pub fn on_request(&mut self, again: Request, step: &mut Step) {
        let ssrc = self.request.ssrc;
        self.request.repeat(again, step.now);
        self.request.ssrc = ssrc;
        step.mark_call(Mark::AskedAgain(Asker::of(&self.request)));
    }

    /// The controller has granted it again, or for the first time since a merge.
    pub fn on_granted_again(&mut self, request: Request, granted: &Message) {
        (self.request, self.is_asking) = (request, false);
        self.grant = Some(granted.clone().with_ack(false));
        self.t20 = Repeat::STOPPED;
        if self.is_provisional() {
            self.permission = Permission::Granted;
        }
    }

    /// T1, or T11.
    pub fn longest_pause(&self, timers: &Timers) -> Duration {
        millis(if self.began_overriding {
            timers.t11_ms
        } else {
            timers.t1_ms
        })
    }

    /// T2, or T12.
    pub fn longest_burst(&self, timers: &Timers) -> Duration {
        millis(if self.began_overriding {
            timers.t12_ms
        } else {
            timers.t2_ms
        })
    }

    /// Whether its radio may have missed the grant, and so still be in its state 'U: queued'.
    pub fn may_still_wait(&self) -> bool {
        self.began.is_none() && self.request.place().is_some() && !self.has_released()
    }

    /// Whether it was revoked before it spoke. If it asks again it has not seen its grant, and so
    /// its radio ignores the Floor Revoke too.
    pub fn has_missed_its_turn(&self) -> bool {
        self.is_revoked() && self.began.is_none() && !self.is_restored
    }

    pub fn start_t20(&mut self, timers: &Timers, now: Instant) {
        self.t20 = Repeat::start(now, millis(timers.t20_ms), timers.c20.saturating_sub(1));
    }

    /// Whether its Floor Granted is to be repeated now.
    pub fn t20_expires(&mut self, step: &mut Step) -> bool {
        self.permission == Permission::Granted && self.t20.fire(step)
    }

    /// Whether its Floor Revoke is to be repeated now.
    pub fn t8_expires(&mut self, timers: &Timers, step: &mut Step) -> bool {
        if let Permission::Revoked { sent, .. } = &mut self.permission
            && step.is_due(*sent + millis(timers.t8_ms))
        {
            *sent = step.now;
            return true;
        }
        false
    }

    pub fn t3_expires(&self, t3_ms: u32, step: &mut Step) -> bool {
        matches!(self.permission, Permission::Revoked { at, .. } if step.is_due(at + millis(t3_ms)))
    }

    /// Anyone can claim another's SSRC, so once a talker has been revoked, a message that names
    /// another user is not about it.
    pub fn is_among(&self, speakers: &[Speaker]) -> bool {
        let Request { user, ssrc, .. } = &self.request;
        speakers.iter().any(|speaker| {
            let names_another = speaker.user.is_some() && speaker.user != *user;
            speaker.is(user.as_deref(), *ssrc) && !(names_another && self.revoked_for().is_some())
        })
    }

    fn on_speech(&mut self, ssrc: u32, step: &mut Step) {
        if self.began.is_none() {
            self.began = Some(step.now);
            step.notes.push(Note::TimerStarted);
            step.mark(&self.request, Turn::Spoke);
        }
        (self.heard, self.is_asking) = (step.now, false);
        self.stream = Some(ssrc);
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

    /// The path of the first talker that is wanted.
    pub fn find(&self, mut is_wanted: impl FnMut(&Talker) -> bool) -> Option<Path> {
        let talker = self.iter().find(|talker| is_wanted(talker))?;
        Some(talker.path().clone())
    }

    pub fn push(&mut self, talker: Talker) {
        self.0.push(talker);
    }

    pub fn remove(&mut self, path: &Path) -> Option<Talker> {
        let index = self.iter().position(|talker| talker.path() == path)?;
        Some(self.0.remove(index))
    }

    /// Whether one of a participant's talkers has said that its speech has this SSRC.
    pub fn expects(&self, from: Reference, ssrc: u32) -> bool {
        self.iter()
            .any(|talker| talker.path().participant == from && talker.request.ssrc == Some(ssrc))
    }

    /// The talker whose media this is. A stream that no talker [expects](Self::expects) counts for
    /// all the talkers of its sender, since a radio need not name the SSRC of its speech.
    pub fn on_media(
        &mut self,
        from: Reference,
        ssrc: u32,
        is_speech: bool,
        step: &mut Step,
    ) -> Option<&Talker> {
        let is_expected = self.expects(from, ssrc);
        let owns = |talker: &Talker| {
            talker.path().participant == from && (!is_expected || talker.request.ssrc == Some(ssrc))
        };
        for talker in self.iter_mut() {
            if is_speech && owns(talker) {
                talker.on_speech(ssrc, step);
            }
        }
        let owners = self.iter().filter(|talker| owns(talker));
        owners.min_by_key(|talker| talker.has_released())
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
            let mut step = Step::at(start + ms(at));
            assert!(talkers.on_media(relay, stream, true, &mut step).is_some());
            let times = talkers.iter().map(|talker| talker.heard);
            assert!(times.eq(heard.map(|at| start + ms(at))));
        }
        assert!(
            talkers
                .on_media(Reference(1), 70, true, &mut Step::at(start))
                .is_none()
        );
    }

    #[test]
    fn a_repeated_revoke_restarts_t8_and_not_t3() {
        let start = Instant::now();
        let at = |time| Step::at(start + ms(time));
        let mut talker = Talker::new(request("alice", None, 0), false, start);
        for time in [0, 2500] {
            talker.on_revoked(4, Decider::Controller, &mut at(time));
        }
        assert!(talker.t3_expires(3000, &mut at(3000)));
        assert!(!talker.t8_expires(&Timers::default(), &mut at(3000)));
        talker.release();
        assert_eq!(talker.revoked_for(), Some(4));
    }
}
