//! A call's floor as it is stored, and carrying on from there.
//!
//! A snapshot is always a little old, and packets were lost while the relay was down. So a resumed call treats it as
//! its best guess, and checks it with the same messages that mend any other loss. Timers start afresh.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::announcer::Announcement;
use super::non_controlling::Release;
use super::partner::Rejoin;
use super::path::Path;
use super::request::{Claim, Provisional, Request, Revocation, Talker};
use super::{Call, Reference, Role, Step};
use crate::wire::{Message, TrackInfoLength, parse_datagram};

/// More Message Sequence Numbers than a call uses between two snapshots, and far less than half of all.
const SEQUENCE_RESERVE: u16 = 2048;
/// How long after a restart the call may still be finding out what it missed.
const RECOVERY: Duration = Duration::from_secs(10);

/// Its fields are part of the stored format.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    role: Role,
    sequence: u16,
    talkers: Vec<SavedTalker>,
    requests: Vec<SavedRequest>,
    announced: Option<SavedMessage>,
    overriding: Option<SavedMessage>,
    left_open: Vec<SavedMessage>,
    partner_lost: bool,
    rejoins: bool,
    echoes: bool,
    /// The references of participants that are relays, that have stopped their media, and that have left lately.
    relays: Vec<u32>,
    paused: Vec<u32>,
    departed: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct SavedClaim {
    participant: u32,
    request: SavedMessage,
    ssrc: Option<u32>,
    priority: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct SavedTalker {
    claim: SavedClaim,
    overriding: bool,
    released: bool,
    provisional: bool,
    /// The cause.
    revoked: Option<u16>,
    stream: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct SavedRequest {
    claim: SavedClaim,
    queued: bool,
    told: Option<(u8, u8)>,
    /// It was being repeated after a merge.
    repeats: bool,
}

/// `None` stands for octets that do not parse. Taking a snapshot only shares the message; storing it does the rest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Octets", into = "Octets")]
struct SavedMessage(Option<Message>);

/// A message, and how it counts the length of its Track Info.
#[derive(Default, Serialize, Deserialize)]
struct Octets(#[serde(with = "hex")] Vec<u8>, TrackInfoLength);

fn parse(octets: &[u8], reading: TrackInfoLength) -> Option<Message> {
    parse_datagram(octets, reading).pop()?.ok()
}

impl From<Octets> for SavedMessage {
    fn from(Octets(octets, reading): Octets) -> Self {
        Self(parse(&octets, reading))
    }
}

impl From<SavedMessage> for Octets {
    fn from(saved: SavedMessage) -> Self {
        let Some(message) = &saved.0 else { return Self::default() };
        let readings = [TrackInfoLength::Full, TrackInfoLength::Unpadded, TrackInfoLength::Short];
        let fits = |reading: &TrackInfoLength| parse(message.as_bytes(), *reading) == saved.0;
        Self(message.as_bytes().into(), readings.into_iter().find(fits).unwrap_or_default())
    }
}

impl From<&Message> for SavedMessage {
    fn from(message: &Message) -> Self {
        Self(Some(message.clone()))
    }
}

impl From<&Claim> for SavedClaim {
    fn from(claim: &Claim) -> Self {
        let Claim { path, message, ssrc, priority, .. } = claim;
        Self { participant: path.participant.0, request: message.into(), ssrc: *ssrc, priority: *priority }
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
            announced: self.board.current.as_ref().map(|current| (&current.message).into()),
            overriding: self.board.overriding.as_ref().map(|overriding| (&overriding.message).into()),
            left_open: self.partner.left_open.iter().map(|release| (&release.message).into()).collect(),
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
        let announcement = |saved: &Option<SavedMessage>| Some(Announcement::of(saved.as_ref()?.0.as_ref()?));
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
        let (participant, request) = (Reference(saved.participant), saved.request.0.clone()?);
        let claim = self.claim(Path::of(participant, &request), request);
        let claim = claim.inspect_err(|_| self.relay.departed(participant)).ok()?;
        Some(Claim { ssrc: saved.ssrc, priority: saved.priority, ..claim })
    }
}

fn release(saved: &SavedMessage) -> Option<Release> {
    let message = saved.0.clone()?;
    let (participant, rest) = message.pop_reference()?;
    Some(Release { path: Path::of(Reference(participant), &rest), message })
}
