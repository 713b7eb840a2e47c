//! A call's floor as it is stored, and carrying on from there.
//!
//! A snapshot is always a little old, and packets were lost while the relay was down. So a resumed call treats it as
//! its best guess, and checks it with the same messages that mend any other loss. Timers start afresh.

use std::time::Instant;

use super::group::Group;
use super::path::Path;
use super::stage::Stage;
use super::upstream::{Heartbeat, Uplink};
use super::{Reference, Role};
use crate::floor::group::announcer::Announcer;
use crate::floor::group::broadcast::Initiator;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::{Permission, Talker};
use crate::wire::{Kind, Message};

/// More Message Sequence Numbers than a call uses between two snapshots, and far less than half of all.
const SEQUENCE_RESERVE: u16 = 2048;

/// Taking one only shares the messages, and copies none of their octets.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub role: Role,
    pub sequence: u16,
    pub talkers: Vec<SavedTalker>,
    pub requests: Vec<SavedQueueEntry>,
    pub announced: Option<Message>,
    pub overriding: Option<Message>,
    /// The Floor Releases that the controller is owed.
    pub left_open: Vec<Message>,
    pub partner_lost: bool,
    pub rejoins: bool,
    /// The controller has not been found to keep one state for all our users.
    pub echoes: bool,
    /// The references of participants that are relays, that have stopped their media, and that have left lately.
    pub relays: Vec<u32>,
    pub paused: Vec<u32>,
    pub departed: Vec<u32>,
    /// See [`Initiator`].
    pub initiator: Vec<u32>,
    pub answers_heartbeat: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedRequest {
    pub participant: u32,
    pub request: Message,
    pub ssrc: Option<u32>,
    pub priority: u8,
    pub is_upgrade: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedTalker {
    pub claim: SavedRequest,
    pub overriding: bool,
    pub released: bool,
    pub provisional: bool,
    /// The cause.
    pub revoked: Option<u16>,
    pub stream: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedQueueEntry {
    pub claim: SavedRequest,
    pub queued: bool,
    pub told: Option<(u8, u8)>,
    /// The controller had yet to give it a position.
    pub repeats: bool,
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
            initiator: Vec::new(),
            answers_heartbeat: false,
        }
    }

    /// Whether nobody talks or waits.
    pub fn is_quiet(&self) -> bool {
        let is_taken = self
            .announced
            .as_ref()
            .is_some_and(|message| message.kind() == Kind::FloorTaken);
        !is_taken && self.talkers.is_empty() && self.requests.is_empty()
    }

    /// Moves past the sequence numbers that may have been used since. Store the result before resuming from it.
    pub fn skip_ahead(&mut self) {
        self.sequence = self.sequence.wrapping_add(SEQUENCE_RESERVE);
    }

    pub(super) fn of(group: &Group, uplink: &Uplink, role: Role, rejoins: bool) -> Self {
        let talkers = group.talkers.iter().map(|talker| SavedTalker {
            claim: SavedRequest::of(&talker.request),
            overriding: talker.overriding,
            released: talker.has_released(),
            provisional: talker.is_provisional(),
            revoked: talker.revoked_for(),
            stream: talker.stream(),
        });
        let requests = group.queue.iter().map(|request| SavedQueueEntry {
            claim: SavedRequest::of(request),
            queued: request.is_listed,
            told: request.told(),
            repeats: role == Role::NonControlling && !request.stage.is_queued(),
        });
        Self {
            role,
            sequence: group.announcer.sequence(),
            talkers: talkers.collect(),
            requests: requests.collect(),
            announced: group
                .announcer
                .current()
                .map(|current| current.message.clone()),
            overriding: group
                .announcer
                .overriding()
                .map(|overriding| overriding.message.clone()),
            left_open: uplink.owed(&group.settings).collect(),
            partner_lost: uplink.partner.is_lost(),
            rejoins,
            echoes: !uplink.has_detected_one_state(),
            relays: group
                .roster
                .relays()
                .iter()
                .map(|reference| reference.0)
                .collect(),
            paused: group
                .roster
                .paused()
                .iter()
                .map(|reference| reference.0)
                .collect(),
            departed: group
                .roster
                .departed()
                .map(|reference| reference.0)
                .collect(),
            answers_heartbeat: uplink.heartbeat.is_answered(),
            initiator: if group.settings.broadcast {
                group.initiator.0.clone()
            } else {
                Vec::new()
            },
        }
    }

    pub(super) fn restore(&self, group: &mut Group, uplink: &mut Uplink, now: Instant) {
        group.announcer = Announcer::restored(
            self.announced.as_ref(),
            self.overriding.as_ref(),
            self.sequence,
            now,
        );
        group.initiator = Initiator(self.initiator.clone());
        self.relays
            .iter()
            .for_each(|&relay| group.roster.mark_as_relay(Reference(relay)));
        self.paused
            .iter()
            .for_each(|&paused| group.roster.pause(Reference(paused), true));
        group
            .roster
            .note_departures(self.departed.iter().copied().map(Reference));

        for saved in &self.talkers {
            let Some(request) = saved.claim.recall(group, None, now) else {
                continue;
            };
            group.streams.on_burst_began(&request);
            let mut talker = Talker::restored(request, saved.overriding, saved.stream, now);
            talker.permission = match *saved {
                SavedTalker {
                    released: true,
                    revoked,
                    ..
                } => Permission::Released {
                    revoked_for: revoked,
                },
                SavedTalker {
                    revoked: Some(cause),
                    ..
                } => Permission::Revoked {
                    cause,
                    at: now,
                    sent: now,
                },
                SavedTalker {
                    provisional: true, ..
                } => Permission::Provisional { since: now },
                _ => Permission::Granted,
            };
            if group.settings.broadcast && !talker.request.is_upgrade {
                group.initiator.on_burst_began(talker.path(), &group.roster);
            }
            group.talkers.push(talker);
        }
        for saved in &self.requests {
            let Some(mut request) = saved.claim.recall(group, saved.told, now) else {
                continue;
            };
            request.is_listed = saved.queued;
            request.is_admitted = self.role == Role::Controlling && group.settings.broadcast;
            if self.role == Role::NonControlling && saved.told.is_some() && !saved.repeats {
                request.stage = Stage::Queued { mentioned: now };
            }
            // The first release stored a talker from before a merge among the requests too.
            if group.talkers.active(&request.path).is_none() {
                group.queue.store(request, now);
            }
        }
        uplink.heartbeat = Heartbeat::restored(self.answers_heartbeat);
        uplink.restore(self.partner_lost, !self.echoes, &self.left_open, group, now);
    }
}

impl SavedRequest {
    fn of(
        &Request {
            ref path,
            ref message,
            ssrc,
            priority,
            is_upgrade,
            ..
        }: &Request,
    ) -> Self {
        Self {
            participant: path.participant.0,
            request: message.clone(),
            ssrc,
            priority,
            is_upgrade,
        }
    }

    /// `None` if its participant has left since.
    fn recall(&self, group: &mut Group, told: Option<(u8, u8)>, now: Instant) -> Option<Request> {
        let participant = Reference(self.participant);
        let request = group.request(
            Path::of(participant, &self.request),
            self.request.clone(),
            now,
        );
        let mut request = request
            .inspect_err(|_| group.roster.note_departures([participant].into_iter()))
            .ok()?;
        (request.ssrc, request.priority, request.is_upgrade) =
            (self.ssrc, self.priority, self.is_upgrade);
        request.recall(told, now);
        Some(request)
    }
}
