use super::*;
use crate::floor::{SavedQueueEntry, SavedRequest, SavedTalker};
use crate::store::contents::Reader;
use crate::wire::{Dialect, Field, Kind, Message, TrackInfo, TrackInfoLength, parse_datagram};

/// A message as it came from a relay that counts the length of Track Info in this way.
fn tracked(kind: Kind, track_info_length: TrackInfoLength) -> Message {
    // With this type and three references, a short length can also be read as an unpadded one.
    let track_info = TrackInfo {
        queueing_capability: 1,
        participant_type: "unknown".into(),
        references: vec![7, 8, 9],
    };
    let message = Message::new(kind, 1)
        .with(Field::TrackInfo(track_info))
        .with(Field::FloorPriority(5));
    let mut octets = bytes::BytesMut::new();
    Dialect {
        track_info_length,
        ..Dialect::default()
    }
    .write(&message, &mut octets);
    parse_datagram(&octets, track_info_length)
        .remove(0)
        .unwrap()
}

fn busy_floor(reading: TrackInfoLength) -> FloorRecord {
    let claim = SavedRequest {
        participant: 2,
        request: tracked(Kind::FloorRequest, reading),
        ssrc: Some(3),
        priority: 4,
        is_upgrade: false,
    };
    let talker = SavedTalker {
        claim: claim.clone(),
        overriding: true,
        released: false,
        provisional: true,
        revoked: Some(5),
        stream: Some(6),
    };
    let mut snapshot = Snapshot::blank(Role::NonControlling);
    snapshot.sequence = 7;
    snapshot.talkers = vec![talker];
    snapshot.requests = vec![SavedQueueEntry {
        claim,
        queued: true,
        told: Some((8, 9)),
        repeats: false,
    }];
    snapshot.announced = Some(Message::new(Kind::FloorTaken, 10));
    snapshot.overriding = Some(Message::new(Kind::FloorTaken, 11));
    snapshot.left_open = vec![tracked(Kind::FloorRelease, reading)];
    snapshot.partner_lost = true;
    (snapshot.relays, snapshot.paused, snapshot.departed) = (vec![12], vec![13], vec![14]);
    let latch = Latch {
        leg: Some(15),
        plane: 1,
        declared: "127.0.0.1:16".parse().unwrap(),
        port: 17,
    };
    FloorRecord {
        reference: 18,
        order: 19,
        snapshot,
        latched: vec![latch],
        granted: vec![20],
    }
}

#[test]
fn a_floor_reads_back_as_it_was_in_each_dialect() {
    for reading in [
        TrackInfoLength::Full,
        TrackInfoLength::Unpadded,
        TrackInfoLength::Short,
    ] {
        let floor = busy_floor(reading);
        assert_eq!(decode(&encode(&floor)), Some(floor));
    }
}

#[test]
fn a_message_that_does_not_parse_costs_only_its_own_entry() {
    let mut floor = busy_floor(TrackInfoLength::Full);
    let stored = str::from_utf8(&encode(&floor))
        .unwrap()
        .replace(&hex::encode("MCPT"), "");
    let snapshot = &mut floor.snapshot;
    (snapshot.talkers, snapshot.requests, snapshot.left_open) = Default::default();
    (snapshot.announced, snapshot.overriding) = (None, None);
    assert_eq!(decode(stored.as_bytes()), Some(floor));
}

#[test]
fn each_record_of_version_1_is_written_back_as_it_was() {
    assert_is_written_back(include_str!(
        "../../../tests/fixtures/state-1-busy/records.tsv"
    ));
}

/// Release 0.3 left these on Redis: a regrouped call with a member's and a partner's dialog, its group
/// from the file, and a group from the API that joins.
#[test]
fn dialogs_and_groups_are_written_back_as_they_were() {
    assert_is_written_back(include_str!("../../../tests/fixtures/state-1-0.3.tsv"));
}

fn assert_is_written_back(records: &str) {
    let (mut reader, mut stored) = (Reader::default(), Vec::new());
    for line in records.lines() {
        let (key, value) = line.rsplit_once('\t').unwrap();
        reader.add(key, value.as_bytes());
        stored.push((key, value));
    }
    let (contents, mut changes) = (reader.finish().whole().unwrap(), Changes::default());
    changes.version();
    changes.indices(&contents.indices.unwrap());
    if !contents.configurations.is_empty() {
        changes.configurations(&contents.configurations);
    }
    for (name, group) in &contents.groups {
        changes.group(name, Some(group));
    }
    for call in &contents.calls {
        changes.call(&call.id, Some(&call.record));
        changes.floor(&call.id, Some(&call.floor));
        call.legs
            .iter()
            .for_each(|(leg, record)| changes.leg(&call.id, *leg, Some(record)));
    }
    assert_eq!(changes.0.len(), stored.len());
    for (key, value) in stored {
        assert_eq!(
            str::from_utf8(changes.0[key].as_ref().unwrap()),
            Ok(value),
            "{key:?}"
        );
    }
}
