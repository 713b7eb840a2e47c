//! A call's floor as it is stored, and carrying on from there.
//!
//! A snapshot is always a little old, and packets were lost while the relay was down. So a resumed call treats it as
//! its best guess, and checks it with the same messages that mend any other loss. Timers start afresh.

use std::time::Duration;

use super::announcer::Announcement;
use super::non_controlling::Release;
use super::partner::Rejoin;
use super::path::Path;
use super::request::{Claim, Provisional, Request, Revocation, Talker};
use super::{Call, Reference, Role, Step};
use crate::wire::Message;

/// More Message Sequence Numbers than a call uses between two snapshots, and far less than half of all.
const SEQUENCE_RESERVE: u16 = 2048;
/// How long after a restart the call may still be finding out what it missed.
const RECOVERY: Duration = Duration::from_secs(10);

/// Taking one only shares the messages, and copies none of their octets.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub role: Role,
    pub sequence: u16,
    pub talkers: Vec<SavedTalker>,
    pub requests: Vec<SavedRequest>,
    pub announced: Option<Message>,
    pub overriding: Option<Message>,
    pub left_open: Vec<Message>,
    pub partner_lost: bool,
    pub rejoins: bool,
    pub echoes: bool,
    /// The references of participants that are relays, that have stopped their media, and that have left lately.
    pub relays: Vec<u32>,
    pub paused: Vec<u32>,
    pub departed: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedClaim {
    pub participant: u32,
    pub request: Message,
    pub ssrc: Option<u32>,
    pub priority: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedTalker {
    pub claim: SavedClaim,
    pub overriding: bool,
    pub released: bool,
    pub provisional: bool,
    /// The cause.
    pub revoked: Option<u16>,
    pub stream: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedRequest {
    pub claim: SavedClaim,
    pub queued: bool,
    pub told: Option<(u8, u8)>,
    /// It was being repeated after a merge.
    pub repeats: bool,
}

impl From<&Claim> for SavedClaim {
    fn from(claim: &Claim) -> Self {
        let Claim { path, message, ssrc, priority, .. } = claim;
        Self { participant: path.participant.0, request: message.clone(), ssrc: *ssrc, priority: *priority }
    }
}

impl Snapshot {
    /// That of a new call, which stands in for one that was never stored.
    pub fn blank(role: Role) -> Self {
        Self {
            role,
            sequence: 0,
            talkers: Vec::new(),
            requests: Vec::new(),
            announced: None,
            overriding: None,
            left_open: Vec::new(),
            partner_lost: false,
            rejoins: false,
            echoes: true,
            relays: Vec::new(),
            paused: Vec::new(),
            departed: Vec::new(),
        }
    }

    /// Moves past the sequence numbers that may have been used since. Store the result before resuming from it.
    pub fn skip_ahead(&mut self) {
        self.sequence = self.sequence.wrapping_add(SEQUENCE_RESERVE);
    }
}

impl Call {
    pub fn snapshot(&self) -> Snapshot {
        let talkers = self.talkers.iter().map(|talker| SavedTalker {
            claim: (&talker.claim).into(),
            overriding: talker.overriding,
            released: talker.released,
            provisional: talker.provisional.is_some(),
            revoked: talker.revoked.map(|revocation| revocation.cause),
            stream: talker.stream,
        });
        let requests = self.requests.iter().map(|request| SavedRequest {
            claim: (&request.claim).into(),
            queued: request.queued,
            told: request.told,
            repeats: request.repeat.is_running(),
        });
        let members = || self.participants.iter();
        Snapshot {
            role: self.role,
            sequence: self.board.sequence,
            talkers: talkers.collect(),
            requests: requests.collect(),
            announced: self.board.current.as_ref().map(|current| current.message.clone()),
            overriding: self.board.overriding.as_ref().map(|overriding| overriding.message.clone()),
            left_open: self.partner.left_open.iter().map(|release| release.message.clone()).collect(),
            partner_lost: self.partner.lost,
            rejoins: self.partner.rejoin.is_some(),
            echoes: self.relay.echoes,
            departed: self.relay.departed.iter().map(|reference| reference.0).collect(),
            relays: members().filter(|(_, known)| known.is_relay).map(|(reference, _)| reference.0).collect(),
            paused: members().filter(|(_, known)| known.paused).map(|(reference, _)| reference.0).collect(),
        }
    }

    /// Carries on from a snapshot. The call must be new, with its participants enrolled.
    pub fn resume(&mut self, saved: &Snapshot, step: &mut Step) {
        let now = step.now;
        let announcement = |saved: &Option<Message>| saved.as_ref().map(Announcement::of);
        self.role = saved.role;
        self.board.sequence = saved.sequence;
        (self.board.current, self.board.overriding) = (announcement(&saved.announced), announcement(&saved.overriding));
        (self.partner.lost, self.partner.rejoin) = (saved.partner_lost, saved.rejoins.then(|| Rejoin::start(now)));
        self.partner.left_open = saved.left_open.iter().filter_map(release).collect();
        (self.relay.echoes, self.relay.recovers_until) = (saved.echoes, Some(now + RECOVERY));
        saved.departed.iter().for_each(|&reference| self.relay.departed(Reference(reference)));
        for (reference, participant) in &mut self.participants {
            participant.is_relay = saved.relays.contains(&reference.0);
            participant.paused = saved.paused.contains(&reference.0);
        }
        self.streams.listeners_changed();

        for talker in &saved.talkers {
            let Some(claim) = self.saved_claim(&talker.claim) else { continue };
            self.streams.prepare();
            self.talkers.push(Talker {
                released: talker.released,
                provisional: talker.provisional.then(Provisional::default),
                revoked: talker.revoked.map(|cause| Revocation { cause, at: now, sent: now }),
                stream: talker.stream,
                is_restored: true,
                ..Talker::new(claim, talker.overriding, now)
            });
        }
        for request in &saved.requests {
            let Some(claim) = self.saved_claim(&request.claim) else { continue };
            let (queued, told, index) = (request.queued, request.told, self.requests.len());
            self.requests.push(Request { queued, told, arrived: None, ..Request::new(claim, now) });
            match self.role {
                Role::NonControlling if request.repeats => self.start_asking(index, step),
                Role::NonControlling => self.ask_after(index, step),
                Role::Controlling => {}
            }
        }
        match self.role {
            Role::NonControlling => self.probe_after_restart(step),
            Role::Controlling => self.serve_after_restart(step),
        }
    }

    /// `None` if its participant has left since.
    fn saved_claim(&mut self, saved: &SavedClaim) -> Option<Claim> {
        let (participant, request) = (Reference(saved.participant), saved.request.clone());
        let claim = self.claim(Path::of(participant, &request), request);
        let claim = claim.inspect_err(|_| self.relay.departed(participant)).ok()?;
        Some(Claim { ssrc: saved.ssrc, priority: saved.priority, ..claim })
    }
}

fn release(saved: &Message) -> Option<Release> {
    let message = saved.clone();
    let (participant, rest) = message.pop_reference()?;
    Some(Release { path: Path::of(Reference(participant), &rest), message })
}
