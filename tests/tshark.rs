//! tshark, as an independent reader of the messages that we build.
//!
//! What version 4.0 cannot check:
//!
//! - It misreads a Participant Type whose length is a multiple of 4, so none here has one.
//! - It does not know location type 7, and shows fields 21 to 25 as plain octets.
//! - It expects two spare octets in a List of SSRCs, and skips as much again after each entry in a List of Locations.
//!   After either list it has lost its place, so only their beginnings are checked.

mod support;
#[path = "deploy/tools.rs"]
mod tools;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use etherparse::PacketBuilder;
use mcptt_relay::wire::Kind::{self, *};
use mcptt_relay::wire::{Field, Location, Message, TrackInfo};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use serde_json::{Value, json};
use strum::VariantArray;
use support::*;
use tools::{Run, items, string, tool};

/// The values of each of tshark's fields in one packet, by the last part of its name.
type Reading = BTreeMap<String, Vec<String>>;

/// Those that give the size of a value, or repeat one in parts.
const DERIVED: [&str; 7] = [
    "fld_len",
    "part_type_len",
    "user_id_len",
    "fa_len",
    "cellid",
    "enodebid",
    "unknown_fld",
];
/// The List of SSRCs and the List of Locations.
const MISREAD: [u8; 2] = [16, 20];

fn read_with_tshark(messages: &[Message]) -> Vec<Reading> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let header = PcapHeader {
        datalink: DataLink::RAW,
        ..PcapHeader::default()
    };
    let mut writer = PcapWriter::with_header(file.as_file(), header).unwrap();
    for message in messages {
        let mut packet = Vec::new();
        let headers = PacketBuilder::ipv4([127, 0, 0, 1], [127, 0, 0, 1], 64).udp(5000, 5000);
        headers.write(&mut packet, message.as_bytes()).unwrap();
        writer
            .write_packet(&PcapPacket::new(Duration::ZERO, packet.len() as u32, &packet).unwrap())
            .unwrap();
    }

    let known = tool("tshark").args(["-G", "fields"]).succeeds();
    let names = known.lines().filter_map(|line| line.split('\t').nth(2));
    let names = names.filter(|name| name.starts_with("rtcp.") && name.contains(".mcptt."));
    let common = [
        "rtcp.app.subtype",
        "rtcp.ssrc.identifier",
        "rtcp.length_check",
        "_ws.malformed",
    ];
    let mut tshark = tool("tshark");
    tshark
        .args(["-n", "-d", "udp.port==5000,rtcp", "-T", "json", "-r"])
        .arg(file.path());
    let packets: Value = tshark
        .args(names.chain(common).flat_map(|name| ["-e", name]))
        .succeeds()
        .parse()
        .unwrap();
    let reading = |packet: &Value| {
        let fields =
            packet["_source"]["layers"]
                .as_object()
                .unwrap()
                .iter()
                .map(|(name, values)| {
                    (
                        name.rsplit('.').next().unwrap().to_owned(),
                        items(values).map(|value| string(value).into()).collect(),
                    )
                });
        fields
            .filter(|(name, _)| !DERIVED.contains(&name.as_str()))
            .collect()
    };
    items(&packets).map(reading).collect()
}

/// What tshark must find in a message that was built from these fields.
fn meant(message: &Message, fields: &[Field]) -> Reading {
    let mut reading = Reading::new();
    let mut put = |name: &str, value: &dyn ToString| {
        reading
            .entry(name.into())
            .or_default()
            .push(value.to_string())
    };
    put(
        "subtype",
        &(message.kind() as u8 + 16 * u8::from(message.asks_for_ack())),
    );
    put("identifier", &format!("{:#010x}", message.ssrc()));
    put("length_check", &1);
    for field in fields {
        put("fld_id", &field.id());
        describe(message.kind(), field, &mut put);
    }
    reading
}

fn describe(kind: Kind, field: &Field, put: &mut impl FnMut(&str, &dyn ToString)) {
    match field {
        Field::FloorPriority(priority) => put("priority", priority),
        Field::Duration(seconds) => put("duration", seconds),
        Field::RejectCause { cause, phrase } => {
            put(kind.name(), cause);
            if !phrase.is_empty() {
                put("rej_phrase", phrase);
            }
        }
        Field::QueueInfo { position, priority } => {
            put("queue_pos_inf", position);
            put("queue_pri_lev", priority);
        }
        Field::GrantedPartysIdentity(uri) => put("granted_partys_id", uri),
        Field::PermissionToRequestTheFloor(may) => put("perm_to_req_floor", &u8::from(*may)),
        Field::UserId(uri) => put("user_id", uri),
        Field::QueueSize(size) => put("queue_size", size),
        Field::MessageSequenceNumber(number) => put("msg_seq_num", number),
        Field::QueuedUserId(uri) => put("queued_user_id", uri),
        Field::Source(source) => put("source", source),
        Field::TrackInfo(track) => {
            put("queueing_cap", &track.queueing_capability);
            put("participant_type", &text(&track.participant_type));
            track
                .references
                .iter()
                .for_each(|reference| put("floor_participant_ref", reference));
        }
        Field::MessageType(subtype) => put("msg_type", subtype),
        Field::FloorIndicator(bits) => put("floor_ind", bits),
        Field::Ssrc(ssrc) => put("rtcp", ssrc),
        Field::ListOfGrantedUsers(uris) => {
            put("num_users", &uris.len());
            uris.iter().for_each(|uri| put("user_id", uri));
        }
        Field::FunctionalAlias(uri) => put("func_alias", uri),
        Field::ListOfFunctionalAliases(uris) => {
            put("num_fa", &uris.len());
            uris.iter().for_each(|uri| put("func_alias", uri));
        }
        Field::Location(location) => describe_location(location, put),
        Field::QueuedFloorRequestsPurpose(number) | Field::QueuedFloorRequestsResult(number) => {
            put("fld_val", &format!("{number:04x}"))
        }
        Field::ListOfQueuedUsers(uris) => {
            let each: String = uris
                .iter()
                .map(|uri| format!("{:02x}{}", uri.len(), hex::encode(uri)))
                .collect();
            put("fld_val", &format!("{:02x}{each}", uris.len()))
        }
        Field::MediaFlowControlIndicator(resume) => {
            put("fld_val", if *resume { &"8000" } else { &"0000" })
        }
        Field::FloorRevokeRequestUserId(uri) => put("fld_val", &hex::encode(uri)),
        other => panic!("{other:?} is new to this test"),
    }
}

fn describe_location(location: &Location, put: &mut impl FnMut(&str, &dyn ToString)) {
    let number = |octets: &[u8]| {
        octets
            .iter()
            .fold(0, |sum, &octet| sum << 8 | u32::from(octet))
    };
    let (location_type, values) = match location {
        Location::NotProvided => (0, vec![]),
        Location::Ecgi(octets) => (1, vec![("ecgi_eci", number(&octets[3..]))]),
        Location::TrackingArea(octets) => (2, vec![("tac", number(&octets[3..]))]),
        Location::Plmn(_) => (3, vec![]),
        Location::MbmsServiceArea(octets) => (4, vec![("mbms_serv_area", number(octets))]),
        Location::MbsfnArea(octets) => (5, vec![("mbsfn_area_id", number(octets))]),
        Location::Coordinates(octets) => (
            6,
            vec![
                ("lat", number(&octets[..3])),
                ("long", number(&octets[3..])),
            ],
        ),
        other => panic!("tshark does not know {other:?}"),
    };
    put("loc_type", &location_type);
    values.iter().for_each(|(name, value)| put(name, value));
}

#[track_caller]
fn assert_read_as_meant(built: &[(Message, Vec<Field>)]) {
    let readings = read_with_tshark(&Vec::from_iter(
        built.iter().map(|(message, _)| message.clone()),
    ));
    assert_eq!(readings.len(), built.len());
    let wrong = built
        .iter()
        .zip(readings)
        .map(|((message, fields), read)| (message, meant(message, fields), read));
    let wrong: Vec<String> = wrong
        .filter(|(_, meant, read)| meant != read)
        .map(|(message, meant, read)| format!("{message:?}\n  meant {meant:?}\n  read  {read:?}"))
        .collect();
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// 8.2.
#[test]
#[ignore = "needs tshark"]
fn every_message_type_and_field_of_the_codec_is_read_as_meant() {
    let uri = |name: &str| format!("sip:{name}@a.example");
    let uris = || vec![uri("al"), uri("bob")];
    let track = |participant_type: &str, references: &[u32]| {
        let (participant_type, references) = (participant_type.into(), references.into());
        Field::TrackInfo(TrackInfo {
            queueing_capability: 1,
            participant_type,
            references,
        })
    };
    let locations = [
        Location::NotProvided,
        Location::Ecgi([0x00, 0xF1, 0x10, 1, 2, 3, 4]),
        Location::TrackingArea([0x00, 0xF1, 0x10, 5, 6]),
        Location::Plmn([0x00, 0xF1, 0x10]),
        Location::MbmsServiceArea([7, 8]),
        Location::MbsfnArea([9]),
        Location::Coordinates([1, 2, 3, 4, 5, 6]),
    ];
    let fields = [
        (FloorRequest, Field::FloorPriority(7)),
        (FloorRequest, Field::UserId(uri("al"))),
        (FloorRequest, track("unknown", &[0xAABB_CCDD])),
        (FloorRequest, track("medic", &[1, 2, 3])),
        (FloorRequest, track("dispatcher", &[4])),
        (FloorRequest, Field::FunctionalAlias(uri("chief"))),
        (FloorGranted, Field::Duration(300)),
        (FloorGranted, Field::Ssrc(0x0102_0304)),
        (FloorGranted, Field::QueueSize(3)),
        (FloorGranted, Field::QueuedUserId(uri("bob"))),
        (FloorTaken, Field::GrantedPartysIdentity(uri("carol"))),
        (FloorTaken, Field::PermissionToRequestTheFloor(true)),
        (FloorTaken, Field::FloorIndicator(0x8480)),
        (FloorTaken, Field::ListOfGrantedUsers(uris())),
        (FloorTaken, Field::ListOfFunctionalAliases(uris())),
        (
            FloorDeny,
            Field::RejectCause {
                cause: 7,
                phrase: "queue full".into(),
            },
        ),
        (
            FloorRevoke,
            Field::RejectCause {
                cause: 4,
                phrase: String::new(),
            },
        ),
        (
            FloorRevokeRequest,
            Field::FloorRevokeRequestUserId(uri("al")),
        ),
        (
            FloorQueuePositionInfo,
            Field::QueueInfo {
                position: 2,
                priority: 9,
            },
        ),
        (FloorAck, Field::Source(3)),
        (FloorAck, Field::MessageType(4)),
        (
            UnicastMediaFlowControl,
            Field::MediaFlowControlIndicator(true),
        ),
        (QueuedFloorRequests, Field::QueuedFloorRequestsPurpose(1)),
        (QueuedFloorRequests, Field::ListOfQueuedUsers(uris())),
        (QueuedFloorRequests, Field::QueuedFloorRequestsResult(5)),
    ];
    let fields = fields
        .into_iter()
        .chain(locations.map(|location| (FloorRequest, Field::Location(location))));
    // The field after it shows that its length and its padding were understood.
    let filled = fields.map(|(kind, field)| {
        (
            kind,
            false,
            vec![field, Field::MessageSequenceNumber(65535)],
        )
    });
    let bare = Kind::VARIANTS
        .iter()
        .flat_map(|&kind| [(kind, false, vec![]), (kind, true, vec![])]);
    let built = Vec::from_iter(filled.chain(bare).map(|(kind, ack, fields)| {
        (
            fields
                .iter()
                .cloned()
                .fold(Message::new(kind, 0xF100_0001).with_ack(ack), Message::with),
            fields,
        )
    }));
    let ids = built.iter().flat_map(|(_, fields)| fields).map(Field::id);
    assert!(
        BTreeSet::from_iter(ids.chain(MISREAD))
            .into_iter()
            .eq(0..=25)
    );
    assert_read_as_meant(&built);

    let lists = [
        Field::ListOfSsrcs(vec![5, 6]),
        Field::ListOfLocations(locations[2..].into()),
    ];
    let read = read_with_tshark(&lists.map(|list| Message::new(FloorTaken, 1).with(list)));
    let first = |packet: usize, name: &str| &read[packet][name][0];
    assert_eq!([first(0, "fld_id"), first(0, "num_ssrc")], ["16", "2"]);
    assert_eq!(
        [first(1, "fld_id"), first(1, "num_loc"), first(1, "tac")],
        ["20", "5", "1286"]
    );
}

#[test]
#[ignore = "needs tshark"]
fn what_a_relay_sends_in_either_role_is_read_as_meant() {
    let relay = Relay::start();
    let [mut alice, mut bob, mut carol, mut dave] =
        ["alice", "bob", "carol", "dave"].map(Peer::new);
    (carol.keys, dave.keys) = (json!({"queueing": true}), json!({"dispatcher": true}));
    let patient = json!({"t1_ms": 600_000, "t3_ms": 600_000});
    let everyone = &mut [&mut alice, &mut bob, &mut carol, &mut dave];
    relay.create(
        "c",
        json!({"max_talkers": 2, "timers": patient}),
        None,
        everyone,
    );
    let mut sent = Vec::new();
    let mut exchange = |from: &Peer, kind, fields: &[Field], answers: &[(&Peer, Kind)]| {
        from.send_bytes(
            from.message(kind, fields.to_vec())
                .with_ack(true)
                .as_bytes(),
        );
        sent.extend(answers.iter().map(|(to, kind)| to.expect(*kind)));
    };
    let details = [
        Field::FunctionalAlias("sip:chief@a.example".into()),
        Field::Location(Location::MbsfnArea([9])),
    ];
    exchange(
        &alice,
        FloorRequest,
        &details,
        &[(&alice, FloorGranted), (&dave, FloorTaken)],
    );
    exchange(
        &bob,
        FloorRequest,
        &[],
        &[(&bob, FloorGranted), (&dave, FloorTaken)],
    );
    exchange(&dave, FloorRequest, &[], &[(&dave, FloorDeny)]);
    exchange(
        &carol,
        FloorRequest,
        &[Field::FloorPriority(3)],
        &[(&carol, FloorQueuePositionInfo)],
    );
    let cancel = [
        Field::QueuedFloorRequestsPurpose(0),
        Field::ListOfQueuedUsers(vec![carol.user()]),
    ];
    exchange(
        &dave,
        QueuedFloorRequests,
        &cancel,
        &[(&dave, QueuedFloorRequests), (&carol, QueuedFloorRequests)],
    );
    exchange(
        &dave,
        FloorRevokeRequest,
        &[Field::FloorRevokeRequestUserId(bob.user())],
        &[(&bob, FloorRevoke)],
    );
    exchange(
        &bob,
        FloorRelease,
        &[],
        &[(&bob, FloorAck), (&dave, FloorReleaseMultiTalker)],
    );
    exchange(&alice, FloorRelease, &[], &[(&dave, FloorIdle)]);

    let mut server = Peer::new("server").with(json!({"send_user_id": true}));
    server.answer =
        relay.api("POST", "c/merge", json!({"controller": server.leg()}), 200)["controller"]
            .clone();
    for kind in [FloorRequest, FloorQueuePositionRequest, FloorRelease] {
        exchange(&carol, kind, &[], &[(&server, kind)]);
    }
    exchange(
        &server,
        FloorTaken,
        &[Field::GrantedPartysIdentity(server.user())],
        &[(&server, FloorAck)],
    );
    let readable = |message: Message| {
        let (misread, fields): (Vec<_>, Vec<_>) = message
            .fields()
            .partition(|field| MISREAD.contains(&field.id()));
        let rest = fields
            .iter()
            .cloned()
            .fold(Message::new(message.kind(), message.ssrc()), Message::with);
        (if misread.is_empty() { message } else { rest }, fields)
    };
    assert_read_as_meant(&Vec::from_iter(sent.into_iter().map(readable)));
}
