//! A path's claim to the floor: first an open request, then a talker.

use std::time::Instant;

use super::path::Path;
use super::speaker::Speaker;
use super::timer::Repeat;
use super::{Note, Outcome, Profile, Step};
use crate::wire::Message;
use crate::wire::codes::id;

/// A Floor Request, and what follows from it.
#[derive(Clone, Debug)]
pub struct Claim {
    pub path: Path,
    /// As the participant sent it.
    pub message: Message,
    /// Who asks. A user behind another relay is known by its request's User ID or not at all.
    pub user: Option<String>,
    pub privacy: bool,
    /// The SSRC that its speech is expected to have.
    pub ssrc: Option<u32>,
    /// The effective priority: the lower of the one asked for and the participant's highest.
    pub priority: u8,
    pub can_queue: bool,
}

impl Claim {
    pub fn new(path: Path, profile: &Profile, message: Message) -> Self {
        let asked = message.number(id::FLOOR_PRIORITY).unwrap_or(0);
        Self {
            user: if path.is_direct() { Some(profile.user.to_string()) } else { message.uri(id::USER_ID) },
            privacy: profile.privacy,
            ssrc: Some(
                message.named_ssrc().or(profile.media_ssrc.filter(|_| path.is_direct())).unwrap_or(message.ssrc()),
            ),
            priority: asked.min(profile.max_priority.into()) as u8,
            can_queue: message.track_info().map_or(profile.queueing, |track| track.queueing_capability == 1),
            path,
            message,
        }
    }

    pub fn speaker(&self) -> Speaker {
        if self.privacy {
            return Speaker { ssrc: self.ssrc, ..Speaker::default() };
        }
        Speaker { user: self.user.clone(), ssrc: self.ssrc, ..Speaker::details_in(&self.message) }
    }

    pub fn is_among(&self, speakers: &[Speaker]) -> bool {
        speakers.iter().any(|speaker| speaker.is(self.user.as_deref(), self.ssrc))
    }
}

/// A request that has had no Granted, Deny, Release or cancellation yet.
#[derive(Clone, Debug)]
pub struct Request {
    pub claim: Claim,
    /// Whether it has an entry in the queue. A Floor Idle empties the passive queue, and leaves its requests open.
    pub queued: bool,
    /// The position and priority that the participant was last told.
    pub told: Option<(u8, u8)>,
    /// When it came in, until it is first answered.
    pub arrived: Option<Instant>,
    /// When it was last the subject of a message between the two queues.
    pub refreshed: Instant,
    /// Since when the controller has owed an answer.
    pub unanswered: Option<Instant>,
    /// After a merge, it goes up again until it is answered.
    pub repeat: Repeat,
}

impl Request {
    pub fn new(claim: Claim, now: Instant) -> Self {
        Self {
            claim,
            queued: false,
            told: None,
            arrived: Some(now),
            refreshed: now,
            unanswered: None,
            repeat: Repeat::STOPPED,
        }
    }

    /// Notes that the participant is getting an answer.
    pub fn answer(&mut self, outcome: Outcome, step: &mut Step) {
        step.notes.extend(self.arrived.take().map(|arrived| Note::Answered { arrived, outcome }));
        (self.refreshed, self.unanswered, self.repeat) = (step.now, None, Repeat::STOPPED);
    }
}

/// A path with permission to send media.
#[derive(Clone, Debug)]
pub struct Talker {
    pub claim: Claim,
    /// It talks over another, on the dual floor.
    pub overriding: bool,
    /// It has sent Floor Release, and the controller has not answered yet.
    pub released: bool,
    pub revoked: Option<Revocation>,
    /// It had the floor before a merge, and the controller has not granted it yet. It is heard only locally.
    pub provisional: Option<Provisional>,
    /// Its grant or its last speech. T1 runs from here.
    pub heard: Instant,
    /// Its first speech. T2 runs from here.
    pub began: Option<Instant>,
    /// The SSRC that its speech has had, which need not be that of its claim.
    pub stream: Option<u32>,
    /// It comes from the store, so its relay may have gone on to another user since.
    pub is_restored: bool,
    /// The Floor Granted that the controller sent, and when.
    pub grant: Option<(Message, Instant)>,
    /// T20.
    pub repeat_grant: Repeat,
}

impl Talker {
    pub fn new(claim: Claim, overriding: bool, now: Instant) -> Self {
        Self {
            claim,
            overriding,
            released: false,
            revoked: None,
            provisional: None,
            heard: now,
            began: None,
            stream: None,
            is_restored: false,
            grant: None,
            repeat_grant: Repeat::STOPPED,
        }
    }

    /// Whether a stream from its participant can be its own, although its request had another SSRC.
    pub fn may_have(&self, ssrc: u32) -> bool {
        let is_doubtful = self.is_restored && !self.claim.path.is_direct();
        !is_doubtful || self.stream.or(self.claim.ssrc).is_none_or(|known| known == ssrc)
    }

    /// Anyone can claim another's SSRC, so that does not save a revoked talker from news that names another user.
    pub fn is_among(&self, speakers: &[Speaker]) -> bool {
        let is_other =
            |speaker: &Speaker| self.revoked.is_some() && speaker.user.is_some() && speaker.user != self.claim.user;
        speakers.iter().any(|speaker| !is_other(speaker) && speaker.is(self.claim.user.as_deref(), self.claim.ssrc))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Revocation {
    pub cause: u16,
    /// T3 runs from here.
    pub at: Instant,
    /// T8 runs from here.
    pub sent: Instant,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Provisional {
    /// While the controller pre-empts its own talker for this one: when we stop waiting for that.
    pub until: Option<Instant>,
}
