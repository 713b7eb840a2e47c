//! A call's floor as it is stored, and carrying on from there.

use super::group::Group;
use super::group::announcer::Announcement;
use super::group::broadcast::Initiator;
use super::group::request::{Place, Request};
use super::group::talkers::{Permission, Talker};
use super::path::Path;
use super::{Mark, Reference, Role, Step, Turn};
use crate::wire::{Kind, Message};

/// More Message Sequence Numbers than a call uses between two snapshots, and far less than half of all.
const SEQUENCE_RESERVE: u16 = 2048;

/// What a call needs to carry on after a restart. Taking one copies none of its messages' octets.
///
/// A snapshot is always a little old, and packets are lost while the call is down. So a call treats it
/// as its best guess, and mends it as it mends any other loss. Timers start afresh.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The call's role.
    pub role: Role,
    /// The last Message Sequence Number.
    pub sequence: u16,
    /// Our users who have permission.
    pub talkers: Vec<SavedTalker>,
    /// The open requests, in their order.
    pub requests: Vec<SavedQueueEntry>,
    /// The last Floor Taken or Floor Idle that the participants were sent.
    pub announced: Option<Message>,
    /// The Floor Taken of an overriding talker.
    pub overriding: Option<Message>,
    /// A Floor Release for each other user for whom the controller may hold something.
    pub left_open: Vec<Message>,
    /// The controller has stopped answering.
    pub partner_lost: bool,
    /// The call has split for that, and will merge again by itself.
    pub rejoins: bool,
    /// The controller has not been found to keep one state for all our users.
    pub echoes: bool,
    /// The controller is known to answer the heartbeat.
    pub answers_heartbeat: bool,
    /// The references of participants that are relays.
    pub relays: Vec<u32>,
    /// Those of participants that have stopped their media.
    pub paused: Vec<u32>,
    /// Those of participants that have left lately, whom the controller may go on serving.
    pub departed: Vec<u32>,
    /// The first talker of a broadcast: its participant's reference, and those which that brought.
    pub initiator: Vec<u32>,
}

/// A stored request.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedRequest {
    /// Its participant's reference.
    pub participant: u32,
    /// The Floor Request, as the participant sent it.
    pub request: Message,
    /// The SSRC that its speech is expected to have.
    pub ssrc: Option<u32>,
    /// Its effective priority.
    pub priority: u8,
    /// It came with an upgrade of the call.
    pub is_upgrade: bool,
}

/// A stored permission.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedTalker {
    /// The request that was granted.
    pub claim: SavedRequest,
    /// It talks over another, on the dual floor.
    pub overriding: bool,
    /// It has sent a Floor Release.
    pub released: bool,
    /// It had the floor before a merge, and the controller has not granted it yet.
    pub provisional: bool,
    /// The cause for which it has been revoked.
    pub revoked: Option<u16>,
    /// The SSRC that its speech has had.
    pub stream: Option<u32>,
}

/// A stored request that waits.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedQueueEntry {
    /// The request.
    pub claim: SavedRequest,
    /// It has an entry in the floor request queue.
    pub queued: bool,
    /// The position and the priority that its user was last told.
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
            answers_heartbeat: false,
            relays: Vec::new(),
            paused: Vec::new(),
            departed: Vec::new(),
            initiator: Vec::new(),
        }
    }

    /// Whether nobody talks or waits.
    pub fn is_quiet(&self) -> bool {
        let is_taken = self.announced.as_ref().map(Message::kind) == Some(Kind::FloorTaken);
        !is_taken && self.talkers.is_empty() && self.requests.is_empty()
    }

    /// Moves past the sequence numbers that may have been used since. Store the result before resuming.
    pub fn skip_ahead(&mut self) {
        self.sequence = self.sequence.wrapping_add(SEQUENCE_RESERVE);
    }

    pub(super) fn of(group: &Group) -> Self {
        let Group {
            announcer, roster, ..
        } = group;
        let mut snapshot = Self::blank(group.role);
        snapshot.sequence = announcer.sequence;
        snapshot.announced = announcer.current.as_ref().map(|it| it.message.clone());
        snapshot.overriding = announcer.overriding.as_ref().map(|it| it.message.clone());
        snapshot.relays = roster.relays.iter().map(|reference| reference.0).collect();
        snapshot.paused = roster
            .paused()
            .iter()
            .map(|reference| reference.0)
            .collect();
        if group.settings.broadcast {
            snapshot.initiator = group.initiator.0.clone();
        }
        for talker in group.talkers.iter() {
            snapshot.talkers.push(SavedTalker {
                claim: SavedRequest::of(&talker.request),
                overriding: talker.overriding,
                released: talker.has_released(),
                provisional: talker.is_provisional(),
                revoked: talker.revoked_for(),
                stream: talker.stream,
            });
        }
        for request in group.queue.iter() {
            snapshot.requests.push(SavedQueueEntry {
                claim: SavedRequest::of(request),
                queued: request.is_listed,
                told: request.place(),
                repeats: false,
            });
        }
        snapshot
    }

    /// Fills a new group. What belongs to participants who have left since is passed over.
    pub(super) fn restore(&self, group: &mut Group, step: &mut Step) {
        let now = step.now;
        group.role = self.role;
        group.announcer.sequence = self.sequence;
        group.announcer.current = self.announced.as_ref().map(|it| Announcement::of(it, now));
        group.announcer.overriding = self.overriding.as_ref().map(|it| Announcement::of(it, now));
        group.initiator = Initiator(self.initiator.clone());
        for &relay in &self.relays {
            if group.roster.has(Reference(relay)) {
                group.roster.relays.insert(Reference(relay));
            }
        }
        for &paused in &self.paused {
            group.roster.set_paused(Reference(paused), true);
        }

        step.mark_call(Mark::Restoring);
        for saved in &self.talkers {
            let Some(request) = saved.claim.recall(group, None, step) else {
                continue;
            };
            let mut talker = Talker::new(request, saved.overriding, now);
            (talker.is_restored, talker.stream) = (true, saved.stream);
            talker.permission = match saved.revoked {
                revoked_for if saved.released => Permission::Released { revoked_for },
                Some(cause) => Permission::Revoked {
                    cause,
                    at: now,
                    sent: now,
                },
                None if saved.provisional => Permission::Provisional { since: now },
                None => Permission::Granted,
            };
            group.add_talker(talker, step);
        }
        for saved in &self.requests {
            let Some(mut request) = saved.claim.recall(group, saved.told, step) else {
                continue;
            };
            request.is_listed = saved.queued;
            request.is_admitted = self.role == Role::Controlling && group.settings.broadcast;
            // Release 0.1 stored a talker from before a merge among the requests too.
            if group.talkers.active(&request.path).is_none() {
                step.mark(
                    &request,
                    if saved.told.is_some() {
                        Turn::Queued
                    } else {
                        Turn::Asked
                    },
                );
                group.queue.store(request, now);
            }
        }
        // Earlier releases had a narrower idea of an emergency, and ordered the queue by that.
        if self.role == Role::Controlling {
            group.queue.sort_by_rank();
        }
        step.mark_call(Mark::Restored);
    }
}

impl SavedRequest {
    fn of(request: &Request) -> Self {
        Self {
            participant: request.path.participant.0,
            request: request.message.clone(),
            ssrc: request.ssrc,
            priority: request.priority,
            is_upgrade: request.is_upgrade,
        }
    }

    /// `None` if its participant has left since.
    fn recall(&self, group: &Group, told: Option<Place>, step: &Step) -> Option<Request> {
        let path = Path::of(Reference(self.participant), &self.request);
        let mut request = group.request(path, self.request.clone(), step.now).ok()?;
        request.ssrc = self.ssrc;
        request.priority = self.priority;
        request.is_upgrade = self.is_upgrade;
        request.is_emergency |= self.is_upgrade;
        request.recall(told, step.now);
        Some(request)
    }
}
