//! A floor's record in format version 1. An entry whose message does not parse is left out on reading.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::call::RoleV1;
use super::form::{Stored, struct_form};
use super::leg::TrackInfoLengthV1;
use super::{FloorRecord, Latch};
use crate::floor::{Role, SavedQueueEntry, SavedRequest, SavedTalker, Snapshot};
use crate::wire::{Message, TrackInfoLength, parse_datagram};

struct_form! {
    #[derive(Serialize, Deserialize)]
    FloorRecordV1 for FloorRecord {
        reference: u32,
        order: u64,
        snapshot: SnapshotV1,
        latched: Vec<LatchV1>,
        granted: Vec<u32>,
    }
}

struct_form! {
    #[derive(Serialize, Deserialize)]
    LatchV1 for Latch {
        leg: Option<u32>,
        plane: u8,
        declared: SocketAddr,
        port: u16,
    }
}

#[skip_serializing_none]
#[derive(Serialize, Deserialize)]
pub struct SnapshotV1 {
    role: RoleV1,
    sequence: u16,
    talkers: Vec<TalkerV1>,
    requests: Vec<RequestV1>,
    announced: Option<MessageV1>,
    overriding: Option<MessageV1>,
    left_open: Vec<MessageV1>,
    partner_lost: bool,
    rejoins: bool,
    echoes: bool,
    relays: Vec<u32>,
    paused: Vec<u32>,
    departed: Vec<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    initiator: Vec<u32>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    answers_heartbeat: bool,
}

impl Stored for Snapshot {
    type Form = SnapshotV1;

    fn to_form(&self) -> SnapshotV1 {
        let Self {
            role,
            sequence,
            talkers,
            requests,
            announced,
            overriding,
            left_open,
            partner_lost,
            rejoins,
            echoes,
            relays,
            paused,
            departed,
            initiator,
            answers_heartbeat,
            ..
        } = self;
        SnapshotV1 {
            role: role.to_form(),
            sequence: *sequence,
            talkers: talkers.iter().map(TalkerV1::of).collect(),
            requests: requests.iter().map(RequestV1::of).collect(),
            announced: announced.as_ref().map(MessageV1::of),
            overriding: overriding.as_ref().map(MessageV1::of),
            left_open: left_open.iter().map(MessageV1::of).collect(),
            partner_lost: *partner_lost,
            rejoins: *rejoins,
            echoes: *echoes,
            relays: relays.clone(),
            paused: paused.clone(),
            departed: departed.clone(),
            initiator: initiator.clone(),
            answers_heartbeat: *answers_heartbeat,
        }
    }

    fn from_form(form: SnapshotV1) -> Self {
        let mut snapshot = Self::blank(Role::from_form(form.role));
        snapshot.sequence = form.sequence;
        snapshot.talkers = form
            .talkers
            .into_iter()
            .filter_map(TalkerV1::read)
            .collect();
        snapshot.requests = form
            .requests
            .into_iter()
            .filter_map(RequestV1::read)
            .collect();
        snapshot.announced = form.announced.and_then(MessageV1::read);
        snapshot.overriding = form.overriding.and_then(MessageV1::read);
        snapshot.left_open = form
            .left_open
            .into_iter()
            .filter_map(MessageV1::read)
            .collect();
        snapshot.partner_lost = form.partner_lost;
        snapshot.rejoins = form.rejoins;
        snapshot.echoes = form.echoes;
        snapshot.relays = form.relays;
        snapshot.paused = form.paused;
        snapshot.departed = form.departed;
        snapshot.initiator = form.initiator;
        snapshot.answers_heartbeat = form.answers_heartbeat;
        snapshot
    }
}

#[derive(Serialize, Deserialize)]
struct TalkerV1 {
    claim: ClaimV1,
    overriding: bool,
    released: bool,
    provisional: bool,
    revoked: Option<u16>,
    stream: Option<u32>,
}

impl TalkerV1 {
    fn of(talker: &SavedTalker) -> Self {
        let SavedTalker {
            ref claim,
            overriding,
            released,
            provisional,
            revoked,
            stream,
        } = *talker;
        Self {
            claim: ClaimV1::of(claim),
            overriding,
            released,
            provisional,
            revoked,
            stream,
        }
    }

    fn read(self) -> Option<SavedTalker> {
        let Self {
            claim,
            overriding,
            released,
            provisional,
            revoked,
            stream,
        } = self;
        Some(SavedTalker {
            claim: claim.read()?,
            overriding,
            released,
            provisional,
            revoked,
            stream,
        })
    }
}

#[derive(Serialize, Deserialize)]
struct RequestV1 {
    claim: ClaimV1,
    queued: bool,
    told: Option<(u8, u8)>,
    repeats: bool,
}

impl RequestV1 {
    fn of(request: &SavedQueueEntry) -> Self {
        let SavedQueueEntry {
            ref claim,
            queued,
            told,
            repeats,
        } = *request;
        Self {
            claim: ClaimV1::of(claim),
            queued,
            told,
            repeats,
        }
    }

    fn read(self) -> Option<SavedQueueEntry> {
        let Self {
            claim,
            queued,
            told,
            repeats,
        } = self;
        Some(SavedQueueEntry {
            claim: claim.read()?,
            queued,
            told,
            repeats,
        })
    }
}

#[derive(Serialize, Deserialize)]
struct ClaimV1 {
    participant: u32,
    request: MessageV1,
    ssrc: Option<u32>,
    priority: u8,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_upgrade: bool,
}

impl ClaimV1 {
    fn of(claim: &SavedRequest) -> Self {
        let SavedRequest {
            participant,
            ref request,
            ssrc,
            priority,
            is_upgrade,
        } = *claim;
        Self {
            participant,
            request: MessageV1::of(request),
            ssrc,
            priority,
            is_upgrade,
        }
    }

    fn read(self) -> Option<SavedRequest> {
        let Self {
            participant,
            request,
            ssrc,
            priority,
            is_upgrade,
        } = self;
        Some(SavedRequest {
            participant,
            request: request.read()?,
            ssrc,
            priority,
            is_upgrade,
        })
    }
}

/// A message's octets, and how it counts the length of its Track Info.
#[derive(Serialize, Deserialize)]
struct MessageV1(#[serde(with = "hex")] Vec<u8>, TrackInfoLengthV1);

impl MessageV1 {
    fn of(message: &Message) -> Self {
        let readings = [
            TrackInfoLength::Full,
            TrackInfoLength::Unpadded,
            TrackInfoLength::Short,
        ];
        let fits = |reading: &TrackInfoLength| {
            parse(message.as_bytes(), *reading).as_ref() == Some(message)
        };
        Self(
            message.as_bytes().into(),
            readings
                .into_iter()
                .find(fits)
                .unwrap_or(TrackInfoLength::Full)
                .to_form(),
        )
    }

    fn read(self) -> Option<Message> {
        parse(&self.0, TrackInfoLength::from_form(self.1))
    }
}

fn parse(octets: &[u8], reading: TrackInfoLength) -> Option<Message> {
    parse_datagram(octets, reading).pop()?.ok()
}
