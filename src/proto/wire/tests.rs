use bytes::BytesMut;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use strum::VariantArray;

use super::codes::id;
use super::*;

const READINGS: [TrackInfoLength; 3] = [
    TrackInfoLength::Full,
    TrackInfoLength::Unpadded,
    TrackInfoLength::Short,
];

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn packet(first: u8, fields: &str) -> Vec<u8> {
    let fields = octets(fields);
    [
        &[first, 204, 0, 2 + fields.len() as u8 / 4, 0, 0, 0, 9][..],
        b"MCPT",
        &fields,
    ]
    .concat()
}

fn parse_as(peer: TrackInfoLength, datagram: &[u8]) -> Result<Message, Malformed> {
    let mut messages = parse_datagram(datagram, peer);
    assert_eq!(messages.len(), 1);
    messages.remove(0)
}

fn parse(datagram: &[u8]) -> Result<Message, Malformed> {
    parse_as(TrackInfoLength::Full, datagram)
}

fn fields(message: &Message) -> Vec<Field> {
    message.fields().collect()
}

fn written(dialect: &Dialect, message: &Message) -> Vec<u8> {
    let mut out = BytesMut::new();
    dialect.write(message, &mut out);
    out.into()
}

fn track(participant_type: &str, references: &[u32]) -> Field {
    let (participant_type, references) = (participant_type.into(), references.into());
    Field::TrackInfo(TrackInfo {
        queueing_capability: 1,
        participant_type,
        references,
    })
}

/// 8.2.3.
#[test]
fn every_field_has_the_octets_of_the_standard() {
    let uris = || vec!["a:b".to_owned(), "c:de".to_owned()];
    let table = [
        (Field::FloorPriority(7), "00 02 07 00"),
        (Field::Duration(300), "01 02 012c"),
        (
            Field::RejectCause {
                cause: 4,
                phrase: "why".into(),
            },
            "02 05 0004 776879 00",
        ),
        (
            Field::QueueInfo {
                position: 2,
                priority: 9,
            },
            "03 02 02 09",
        ),
        (
            Field::GrantedPartysIdentity("a:b".into()),
            "04 03 613a62 000000",
        ),
        (Field::PermissionToRequestTheFloor(true), "05 02 0001"),
        (Field::UserId("a:".into()), "06 02 613a"),
        (Field::QueueSize(3), "07 02 0003"),
        (Field::MessageSequenceNumber(65535), "08 02 ffff"),
        (Field::QueuedUserId("a:".into()), "09 02 613a"),
        (Field::Source(3), "0a 02 0003"),
        (
            track("medic", &[1, 2]),
            "0b 12 01 05 6d65646963000000 00000001 00000002",
        ),
        (Field::MessageType(5), "0c 02 05 00"),
        (Field::FloorIndicator(0x8400), "0d 02 8400"),
        (Field::Ssrc(0x0102_0304), "0e 06 01020304 0000"),
        (
            Field::ListOfGrantedUsers(uris()),
            "0f 0a 02 03613a62 04633a6465",
        ),
        (
            Field::ListOfSsrcs(vec![1, 2]),
            "10 0a 0200 00000001 00000002",
        ),
        (Field::FunctionalAlias("a:".into()), "11 02 613a"),
        (
            Field::ListOfFunctionalAliases(uris()),
            "12 0a 02 03613a62 04633a6465",
        ),
        (Field::Location(Location::NotProvided), "13 01 00 00"),
        (
            Field::Location(Location::Ecgi([1; 7])),
            "13 08 01 01010101010101 0000",
        ),
        (
            Field::Location(Location::TrackingArea([2; 5])),
            "13 06 02 0202020202",
        ),
        (
            Field::Location(Location::Plmn([3; 3])),
            "13 04 03 030303 0000",
        ),
        (
            Field::Location(Location::MbmsServiceArea([4; 2])),
            "13 03 04 0404 000000",
        ),
        (Field::Location(Location::MbsfnArea([5])), "13 02 05 05"),
        (
            Field::Location(Location::Coordinates([6; 6])),
            "13 07 06 060606060606 000000",
        ),
        (
            Field::Location(Location::Altitude([7; 2])),
            "13 03 07 0707 000000",
        ),
        (
            Field::ListOfLocations(vec![Location::NotProvided, Location::Plmn([3; 3])]),
            "14 06 02 00 03030303",
        ),
        (Field::QueuedFloorRequestsPurpose(2), "15 02 0002"),
        (
            Field::ListOfQueuedUsers(uris()),
            "16 0a 02 03613a62 04633a6465",
        ),
        (Field::QueuedFloorRequestsResult(5), "17 02 0005"),
        (Field::MediaFlowControlIndicator(true), "18 02 8000"),
        (Field::FloorRevokeRequestUserId("a:".into()), "19 02 613a"),
        (
            Field::Uninterpreted {
                id: 200,
                value: vec![1, 2],
            },
            "c8 0002 0102 000000",
        ),
    ];
    for (field, expected) in table {
        assert_eq!(
            Message::new(Kind::FloorRequest, 9)
                .with(field.clone())
                .as_bytes(),
            packet(0x80, expected)
        );
        assert_eq!(fields(&parse(&packet(0x80, expected)).unwrap()), [field]);
    }
}

/// 8.2.3.
#[test]
fn a_list_of_ssrcs_may_have_two_spare_octets() {
    let bytes = packet(0x82, "100b 020000 00000001 00000002 000000");
    let message = parse(&bytes).unwrap();
    assert_eq!(
        (fields(&message), written(&Dialect::default(), &message)),
        (vec![Field::ListOfSsrcs(vec![1, 2])], bytes)
    );
}

/// 8.2.2.
#[test]
fn only_the_defined_subtypes_are_read() {
    let known: Vec<u8> = (0..32)
        .filter(|subtype| parse(&packet(0x80 | subtype, "")).is_ok())
        .collect();
    assert_eq!(
        known,
        [
            0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 14, 15, 17, 18, 19, 20, 21, 25, 27, 30
        ]
    );
    assert_eq!(parse(&packet(0x8c, "")), Err(Malformed::UnknownSubtype(12)));
}

/// 8.2.3.
#[test]
fn the_queue_sets_of_an_off_network_grant_stay_together() {
    let set = |n: u8| {
        [
            Field::Ssrc(n.into()),
            Field::QueuedUserId(format!("sip:{n}")),
            Field::QueueInfo {
                position: n,
                priority: 1,
            },
        ]
    };
    let all: Vec<Field> = [Field::Ssrc(77), Field::QueueSize(2)]
        .into_iter()
        .chain(set(1))
        .chain(set(2))
        .collect();
    let granted = parse(
        Message::new(Kind::FloorGranted, 9)
            .with_all(all.clone())
            .as_bytes(),
    )
    .unwrap();
    assert_eq!((fields(&granted), granted.named_ssrc()), (all, Some(77)));
}

#[test]
fn all_three_track_info_lengths_are_read_and_written() {
    let message = Message::new(Kind::FloorRequest, 9)
        .with(track("unknown", &[7]))
        .with(Field::FloorPriority(1));
    for (track_info_length, length) in READINGS.into_iter().zip([14, 13, 5]) {
        let bytes = written(
            &Dialect {
                track_info_length,
                ..Dialect::default()
            },
            &message,
        );
        assert_eq!(bytes[13], length);
        assert_eq!(fields(&parse(&bytes).unwrap()), fields(&message));
    }
}

#[test]
fn a_track_info_that_reads_two_ways_follows_the_leg() {
    let bytes = packet(
        0x80,
        "0b 0d 01 07 756e6b6e6f776e00 00000007 00020100 0d028000",
    );
    let references = |peer| {
        parse_as(peer, &bytes)
            .unwrap()
            .track_info()
            .unwrap()
            .references
    };
    assert_eq!(references(TrackInfoLength::Full), [7]);
    assert_eq!(
        references(TrackInfoLength::Short),
        [7, 0x0002_0100, 0x0d02_8000]
    );
}

#[test]
fn a_track_info_is_read_so_that_the_rest_parses() {
    let short = packet(
        0x80,
        "0b 0d 01 07 756e6b6e6f776e00 00000007 33ff0000 44ff0000",
    );
    assert_eq!(
        parse(&short)
            .unwrap()
            .track_info()
            .unwrap()
            .references
            .len(),
        3
    );
    let unpadded = packet(
        0x80,
        "0b 0d 01 07 756e6b6e6f776e00 00000007 06 0a 61616161616161ff7f61",
    );
    assert_eq!(
        parse_as(TrackInfoLength::Short, &unpadded)
            .unwrap()
            .track_info()
            .unwrap()
            .references,
        [7]
    );
}

#[test]
fn a_full_track_info_takes_no_more_references() {
    let with = |count| Message::new(Kind::FloorRequest, 9).with(track("unknown", &vec![1; count]));
    assert!(with(60).push_reference(2).is_some());
    assert!(with(61).push_reference(2).is_none());
}

#[test]
fn early_field_ids_read_as_their_twins_and_pass_as_they_came() {
    let bytes = packet(0x82, "6602 0500 6c02 0001 6f02 0009");
    let message = parse(&bytes).unwrap();
    let twins = [
        Field::FloorPriority(5),
        Field::PermissionToRequestTheFloor(true),
        Field::MessageSequenceNumber(9),
    ];
    assert_eq!(fields(&message), twins);
    assert_eq!(written(&Dialect::default(), &message), bytes);
    assert_eq!(
        message.set(Field::MessageSequenceNumber(1)).as_bytes(),
        packet(0x82, "6602 0500 6c02 0001 6f02 0001")
    );
}

#[test]
fn a_leg_is_sent_its_own_dialect() {
    let message = parse(&packet(
        0x8a,
        "0c02 1100 0d02 8000 7402 8000 0e06 00000001 0000",
    ))
    .unwrap();
    let dialect = Dialect {
        field_ids: FieldIds::Early,
        omit_fields: [13].into(),
        ..Dialect::default()
    };
    assert_eq!(
        written(&dialect, &message),
        packet(0x8a, "7302 0100 0e06 00000001 0000")
    );
    let dialect = Dialect {
        floor_ssrc: Some(0xAABB_CCDD),
        ..Dialect::default()
    };
    assert_eq!(
        parse(&written(&dialect, &message)).unwrap().ssrc(),
        0xAABB_CCDD
    );
    assert_eq!(message.number(id::MESSAGE_TYPE), Some(1));
}

#[test]
fn padding_and_reports_around_a_message_are_shed() {
    let clean = packet(0x80, "0002 0500");
    let forms = [
        packet(0x80, "0002 0500 00000000 00000000"),
        [clean.clone(), vec![0; 8]].concat(),
        packet(0xa0, "0002 0500 00000004"),
        [octets("80c90001 00000009"), clean.clone()].concat(),
    ];
    for form in forms {
        assert_eq!(parse(&form).unwrap().as_bytes(), clean);
    }
}

/// 8.1.
#[test]
fn a_datagram_may_hold_several_messages() {
    let datagram = [packet(0x84, ""), packet(0x8d, ""), packet(0x80, "")].concat();
    let kinds: Vec<_> = parse_datagram(&datagram, TrackInfoLength::Full)
        .into_iter()
        .map(|m| Ok(m?.kind()))
        .collect();
    assert_eq!(
        kinds,
        [
            Ok(Kind::FloorRelease),
            Err(Malformed::UnknownSubtype(13)),
            Ok(Kind::FloorRequest)
        ]
    );
}

/// 8.2.3.
#[test]
fn a_senseless_value_is_kept_and_not_interpreted() {
    let bytes = packet(0x82, "0502 0007 1302 0900 0402 fffe 0b02 01ff 4d01 01ee");
    let message = parse(&bytes).unwrap();
    assert!(
        message
            .fields()
            .all(|field| matches!(field, Field::Uninterpreted { .. }))
    );
    assert_eq!(written(&Dialect::default(), &message), bytes);
}

#[test]
fn each_fault_is_named() {
    let good = packet(0x80, "0002 0500");
    let table = [
        (vec![], Malformed::NotRtcp),
        (b"OPTIONS sip:".to_vec(), Malformed::NotRtcp),
        (good[..13].to_vec(), Malformed::BadLength),
        ([&good[..], &good[..13]].concat(), Malformed::BadLength),
        (packet(0xa0, "0002 0540"), Malformed::BadPadding),
        (
            octets("80cc0002 00000009 4d435043"),
            Malformed::NotFloorControl,
        ),
        (packet(0x80, "0b09 0100"), Malformed::FieldOverrun(11)),
        (
            packet(0x80, "0b06 0100 00000001 7206 0100 00000002"),
            Malformed::RepeatedTrackInfo,
        ),
        (
            packet(0x80, "0001 0500 0104 00000001 0000"),
            Malformed::PrivateLayout,
        ),
    ];
    for (datagram, fault) in table {
        assert_eq!(parse(&datagram), Err(fault));
    }
}

#[test]
fn rtcp_is_never_taken_for_speech() {
    let parse = |text| rtp::Packet::parse(&octets(text));
    let header = rtp::Header {
        sequence: 1,
        timestamp: 2,
        ssrc: 3,
    };
    assert_eq!(
        parse("80e00001 00000002 00000003"),
        Some(rtp::Packet::Speech(header))
    );
    assert_eq!(
        parse("80c80006 00000002 00000003"),
        Some(rtp::Packet::SenderReport { ssrc: 2 })
    );
    assert_eq!(
        parse("81c90007 00000002 00000003"),
        Some(rtp::Packet::OtherRtcp)
    );
    assert_eq!(
        (
            parse("80600001 00000002"),
            parse("00010000 2112a442 00000003")
        ),
        (None, None)
    );
}

/// Any field but Track Info, made by reading random values of a fitting shape.
fn any_field() -> impl Strategy<Value = Field> {
    let uri = "[a-zé:@.]{0,20}";
    let location = || {
        vec(any::<u8>(), 8).prop_map(|mut v| {
            Location::read(
                &mut &{
                    v[0] %= 8;
                    v
                }[..],
            )
            .unwrap()
        })
    };
    prop_oneof![
        (0..=25_u8, any::<[u8; 2]>())
            .prop_filter_map("fits", |(id, v)| Field::read(id, &v).filter(|_| id != 11)),
        (any::<u16>(), uri).prop_map(|(cause, phrase)| Field::RejectCause { cause, phrase }),
        uri.prop_map(Field::UserId),
        any::<u32>().prop_map(Field::Ssrc),
        vec(uri, 0..5).prop_map(Field::ListOfGrantedUsers),
        vec(any::<u32>(), 0..9).prop_map(Field::ListOfSsrcs),
        location().prop_map(Field::Location),
        vec(location(), 0..9).prop_map(Field::ListOfLocations),
        (
            prop_oneof![26..102_u8, 117..=255_u8],
            vec(any::<u8>(), 0..30)
        )
            .prop_map(|(id, value)| Field::Uninterpreted { id, value }),
    ]
}

/// A message, the fields that it was built from, and a reading to write it with.
fn any_message() -> impl Strategy<Value = (Message, Vec<Field>, TrackInfoLength)> {
    let header = (
        prop::sample::select(Kind::VARIANTS),
        any::<bool>(),
        any::<u32>(),
    );
    let track_info = ("[a-z]{0,12}", vec(any::<u32>(), 1..5))
        .prop_map(|(name, references)| track(&name, &references));
    let body = (vec(any_field(), 0..4), track_info, vec(any_field(), 0..4));
    (header, body, prop::sample::select(&READINGS[..])).prop_map(
        |((kind, ack, ssrc), (before, track, after), reading)| {
            let fields = [before, vec![track], after].concat();
            (
                Message::new(kind, ssrc)
                    .with_ack(ack)
                    .with_all(fields.clone()),
                fields,
                reading,
            )
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(24380), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn encoding_and_decoding_round_trip((message, built_from, track_info_length) in any_message()) {
        let bytes = written(&Dialect { track_info_length, ..Dialect::default() }, &message);
        let read = parse_as(track_info_length, &bytes).unwrap();
        prop_assert_eq!(fields(&read), built_from);
        prop_assert_eq!(written(&Dialect::default(), &read), message.as_bytes());
    }

    /// 8.2.3.
    #[test]
    fn pushing_then_popping_restores_the_bytes((message, _, track_info_length) in any_message(), reference: u32) {
        let bytes = written(&Dialect { track_info_length, ..Dialect::default() }, &message);
        let pushed = parse_as(track_info_length, &bytes).unwrap().push_reference(reference).unwrap();
        let (popped, restored) = parse_as(track_info_length, pushed.as_bytes()).unwrap().pop_reference().unwrap();
        prop_assert_eq!((popped, restored.as_bytes()), (reference, &bytes[..]));
    }

    #[test]
    fn no_bytes_panic_a_parser(
        (message, _, peer) in any_message(),
        damage in vec((any::<prop::sample::Index>(), prop_oneof![0..30_u8, any::<u8>()]), 0..6),
        noise in vec(any::<u8>(), 0..40),
    ) {
        let mut damaged = message.as_bytes().to_vec();
        for (at, octet) in damage {
            *at.get_mut(&mut damaged) = octet;
        }
        for datagram in [damaged, noise] {
            rtp::Packet::parse(&datagram);
            for message in parse_datagram(&datagram, peer).into_iter().flatten() {
                let edits = [message.push_reference(1), message.pop_reference().map(|(_, rest)| rest), Some(message)];
                for edited in edits.into_iter().flatten() {
                    let size: usize = edited.spans().map(|span| span.whole.len()).sum();
                    prop_assert_eq!(12 + size, written(&Dialect::default(), &edited).len());
                    prop_assert_eq!(12 + size, edited.as_bytes().len());
                    prop_assert_eq!(edited.fields().count(), edited.spans().count());
                }
            }
        }
    }
}

#[test]
fn a_field_that_runs_past_the_end_is_ignored() {
    let parsed = parse_datagram(&packet(0x80, "0002 0500 0609 6161"), TrackInfoLength::Full);
    let [Ok(request)] = &parsed[..] else {
        panic!("{parsed:?}")
    };
    assert_eq!(request.as_bytes(), packet(0x80, "0002 0500"));
}
