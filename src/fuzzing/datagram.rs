//! Whatever arrives on a UDP port. The first octet chooses the leg's dialect, and whether it is protected.

use bytes::BytesMut;

use super::input::Input;
use crate::wire::codes::id;
use crate::wire::rtp::Packet;
use crate::wire::srtcp::{Context, INDEX_END, MasterKey, Refused};
use crate::wire::{
    Dialect, Field, FieldIds, Kind, Location, Malformed, Message, TrackInfo, TrackInfoLength,
};
use crate::wire::{MAX_DATAGRAM, parse_datagram};

const READINGS: [TrackInfoLength; 3] = [
    TrackInfoLength::Full,
    TrackInfoLength::Unpadded,
    TrackInfoLength::Short,
];
const PROTECTED: u8 = 0xFF;
const KEY: MasterKey = MasterKey {
    key: [1; 16],
    salt: [2; 12],
    mki: [3; 4],
};

pub fn run(bytes: &[u8]) -> bool {
    let Some((&choice, datagram)) = bytes.split_first().filter(|_| bytes.len() <= MAX_DATAGRAM)
    else {
        return false;
    };
    if choice == PROTECTED {
        return check_srtcp(datagram);
    }
    let dialect = Dialect {
        floor_ssrc: (choice & 0x10 != 0).then_some(7),
        track_info_length: Input(&[choice & 3]).pick(&READINGS),
        field_ids: if choice & 0x20 != 0 {
            FieldIds::Early
        } else {
            FieldIds::Standard
        },
        omit_fields: if choice & 0x40 != 0 {
            [id::FLOOR_INDICATOR, id::TRACK_INFO].into()
        } else {
            [].into()
        },
    };
    let is_speech = check_rtp(datagram);
    let parsed = parse_datagram(datagram, dialect.track_info_length);
    assert!(!parsed.is_empty());
    let messages: Vec<Message> = parsed.into_iter().flatten().collect();
    assert!(
        messages
            .iter()
            .map(|message| message.as_bytes().len())
            .sum::<usize>()
            <= datagram.len()
    );
    assert!(
        !is_speech || messages.is_empty(),
        "floor control passes for speech"
    );
    for message in &messages {
        assert_eq!(
            parse_datagram(message.as_bytes(), dialect.track_info_length),
            [Ok(message.clone())]
        );
        check_rebuilding(message);
        check_references(message);
        check_dialect(message, &dialect);
    }
    is_speech || !messages.is_empty()
}

fn check_rtp(datagram: &[u8]) -> bool {
    let Some(Packet::Speech(header)) = Packet::parse(datagram) else {
        return false;
    };
    let octets = [
        &header.sequence.to_be_bytes()[..],
        &header.timestamp.to_be_bytes(),
        &header.ssrc.to_be_bytes(),
    ];
    assert_eq!(datagram[2..12], octets.concat());
    true
}

/// Each field that was understood is read alike after it has been written, unless it has become too long for that.
fn check_rebuilding(message: &Message) {
    for field in message
        .fields()
        .filter(|field| !matches!(field, Field::Uninterpreted { .. }))
    {
        let built = Message::new(message.kind(), 1).with(field.clone());
        let read = parse_datagram(built.as_bytes(), TrackInfoLength::Full)
            .remove(0)
            .expect("our own message");
        match read.fields().next() {
            Some(again) => assert_eq!(again, field),
            None => assert!(
                matches!(field, Field::TrackInfo(_) | Field::RejectCause { .. }),
                "{field:?} was left out"
            ),
        }
    }
}

fn check_references(message: &Message) {
    let others =
        |message: &Message| Vec::from_iter(message.clone().without(id::TRACK_INFO).fields());
    let references = |message: &Message| {
        message
            .track_info()
            .map(|track| track.references)
            .unwrap_or_default()
    };
    if let Some(pushed) = message.push_reference(9) {
        assert_eq!(
            (references(&pushed), others(&pushed)),
            ([references(message), vec![9]].concat(), others(message))
        );
        let (popped, restored) = pushed
            .pop_reference()
            .expect("the reference that was pushed");
        let was_empty = references(message).is_empty();
        let expected = if was_empty {
            message.clone().without(id::TRACK_INFO)
        } else {
            message.clone()
        };
        assert_eq!((popped, restored), (9, expected));
    }
    if let Some((popped, rest)) = message.pop_reference() {
        assert_eq!(
            ([references(&rest), vec![popped]].concat(), others(&rest)),
            (references(message), others(message))
        );
    }
}

/// A peer that reads as it is written to finds the fields that were meant for it.
fn check_dialect(message: &Message, dialect: &Dialect) {
    let mut out = BytesMut::new();
    dialect.write(message, &mut out);
    let read = match parse_datagram(&out, dialect.track_info_length).remove(0) {
        Err(Malformed::PrivateLayout) if !dialect.omit_fields.is_empty() => return,
        read => read.expect("what we send"),
    };
    let meant = |message: &Message| {
        let is_meant = |field: &Field| !matches!(field, Field::Uninterpreted { .. });
        Vec::from_iter(
            message
                .fields()
                .filter(is_meant)
                .filter(|field| !dialect.omit_fields.contains(&field.id())),
        )
    };
    assert_eq!(
        (read.ssrc(), meant(&read)),
        (dialect.floor_ssrc.unwrap_or(message.ssrc()), meant(message))
    );
}

/// A fuzzer cannot make up a tag, so the bytes are also read as packets to protect, each with its index.
fn check_srtcp(bytes: &[u8]) -> bool {
    let mut context = Context::new(&KEY);
    assert_eq!(context.unprotect(bytes), Err(Refused::Unauthenticated));
    let (mut input, mut accepted) = (Input(bytes), Vec::new());
    while !input.0.is_empty() {
        let (ssrc, index) = (
            input.octet() % 4,
            input.pick(&[0, INDEX_END - (1 << 16)]) + u32::from(input.number()),
        );
        let clear = [&[0x80, 204, 0, 2, 0, 0, 0, ssrc], input.chunk()].concat();
        let mut sealed = BytesMut::from(&clear[..]);
        context.protect(&mut sealed, 0, index);

        let mut altered = sealed.to_vec();
        altered[usize::from(input.octet()) % sealed.len()] ^= input.octet().max(1);
        assert_eq!(context.unprotect(&altered), Err(Refused::Unauthenticated));
        let is_stale = accepted
            .iter()
            .any(|&(sender, seen)| sender == ssrc && (seen == index || seen >= index + 128));
        assert_eq!(
            context.unprotect(&sealed),
            if is_stale {
                Err(Refused::Replayed)
            } else {
                Ok(clear)
            }
        );
        accepted.push((ssrc, index));
    }
    !accepted.is_empty()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let track = TrackInfo {
        queueing_capability: 1,
        participant_type: b"unknown".into(),
        references: vec![1, 2],
    };
    let fields = [
        Field::FloorPriority(5),
        Field::RejectCause {
            cause: 1,
            phrase: "busy".into(),
        },
        Field::UserId("sip:a@b".into()),
        Field::Ssrc(4),
        Field::ListOfGrantedUsers(vec!["sip:a".into(), "sip:b".into()]),
        Field::ListOfSsrcs(vec![4, 5]),
        Field::ListOfLocations(vec![Location::Plmn([1; 3]), Location::NotProvided]),
        Field::Uninterpreted {
            id: 200,
            value: vec![1],
        },
    ];
    let messages = fields.map(|field| {
        let message = Message::new(Kind::FloorTaken, 1)
            .with(Field::TrackInfo(track.clone()))
            .with(field);
        [&[0], message.as_bytes()].concat()
    });
    let others = [
        b"\0\x80\x60\0\x01timessrcspeech".to_vec(),
        b"\xff\0\0\0\x05\x04MCPT\0\0\0\0\0\x04\x04MCPT".to_vec(),
    ];
    messages.into_iter().chain(others).collect()
}
