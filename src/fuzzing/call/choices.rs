//! Settings, profiles and messages from a fuzzer's bytes. Names and numbers come from small sets, so that they meet.

use strum::VariantArray;

use super::REFERENCES;
use crate::floor::{
    Bearer, CallType, Hears, Names, OnPartnerLoss, Profile, Reference, Settings, Timers,
};
use crate::fuzzing::input::Input;
use crate::wire::{Field, Kind, Location, Message, TrackInfo, TrackInfoLength, parse_datagram};

pub fn settings(input: &mut Input) -> Settings {
    let [
        broadcast,
        pre_empts,
        dual_floor,
        splits,
        send_user_id,
        has_ssrc,
        bearer,
        is_hasty,
    ] = input.flags();
    let max_talkers = input.pick(&[1, 2, 3]);
    let [
        audio_cut_in,
        temporary_group,
        is_emergency,
        needs_mapping,
        strict,
        aggregates,
        has_heartbeat,
        single_ssrc,
    ] = input.flags();
    let hasty = Timers {
        t15_ms: 800,
        t1_ms: 300,
        t2_ms: 700,
        t3_ms: 200,
        t4_ms: 900,
        t8_ms: 50,
        t20_ms: 10,
        ..Timers::default()
    };
    let mut settings = Settings::default();
    settings.call_type = if is_emergency {
        CallType::Emergency
    } else {
        CallType::Normal
    };
    settings.broadcast = broadcast;
    settings.temporary_group = temporary_group;
    settings.audio_cut_in = audio_cut_in && !dual_floor && max_talkers == 1;
    settings.preempt_priority = pre_empts.then_some(100);
    settings.dual_floor = dual_floor && max_talkers == 1;
    settings.max_talkers = max_talkers;
    settings.max_queue = input.pick(&[1000, 0, 1, 2]);
    settings.timers = if is_hasty { hasty } else { Timers::default() };
    settings.on_partner_loss = if splits {
        OnPartnerLoss::Split
    } else {
        OnPartnerLoss::Wait
    };
    settings.partner_timeout_ms = input.pick(&[1500, 10, 60_000]);
    settings.send_user_id = send_user_id;
    settings.upstream_ssrc = has_ssrc.then_some(98);
    settings.bearer = Bearer {
        carries_floor_control: bearer,
        carries_media: bearer,
        needs_mapping: bearer && needs_mapping,
    };
    settings.strict = strict;
    settings.aggregate = aggregates.then_some(true);
    settings.heartbeat_ms = has_heartbeat.then_some(700);
    settings.single_ssrc = single_ssrc && has_ssrc;
    settings
}

pub fn profile(Reference(number): Reference, input: &mut Input) -> Profile {
    let [
        queueing,
        is_low,
        privacy,
        receive_only,
        dispatcher,
        hears_one,
        on_bearer,
        is_known,
    ] = input.flags();
    let mut profile = Profile::named(Names::new(
        &number.to_string(),
        &format!("sip:{number}"),
        None,
    ));
    profile.participant_type = dispatcher.then(|| "dispatcher".into());
    profile.queueing = queueing;
    profile.max_priority = if is_low { 1 } else { u8::MAX };
    profile.privacy = privacy;
    profile.receive_only = receive_only;
    profile.dispatcher = dispatcher;
    profile.initiator = dispatcher && is_known;
    profile.chained = number != 3;
    profile.hears = if hears_one {
        [Hears::Overriding, Hears::Overridden][number as usize % 2]
    } else {
        Hears::Both
    };
    profile.on_bearer = on_bearer;
    profile.media_ssrc = is_known.then_some(number);
    profile
}

pub fn ssrc(input: &mut Input) -> u32 {
    (input.octet() % 8).into()
}

/// `echo` is a Track Info that the sender has been sent. `None` if the relay would not take the datagram.
pub fn message(input: &mut Input, echo: Option<Field>) -> Option<Message> {
    let subtype = input.octet();
    let kind = Input(&[subtype & 0x7F]).pick(Kind::VARIANTS);
    let message = Message::new(kind, ssrc(input)).with_ack(subtype & 0x80 != 0);
    let fields: Vec<Field> = (0..input.octet() % 8)
        .filter_map(|_| field(input, &echo))
        .collect();
    let reading = if subtype & 0x40 == 0 {
        TrackInfoLength::Full
    } else {
        TrackInfoLength::Short
    };
    parse_datagram(message.with_all(fields).as_bytes(), reading)
        .remove(0)
        .ok()
}

fn field(input: &mut Input, echo: &Option<Field>) -> Option<Field> {
    fn list<T>(input: &mut Input, item: fn(&mut Input) -> T) -> Vec<T> {
        (0..input.octet() % 4).map(|_| item(input)).collect()
    }
    let user = |input: &mut Input| match input.octet() {
        u8::MAX => "x".repeat(250),
        number => format!("sip:{}", number % 8),
    };
    let small = |input: &mut Input| u16::from(input.octet() % 8);
    Some(match input.octet() % 21 {
        0 => return echo.clone(),
        1 => Field::TrackInfo(TrackInfo {
            queueing_capability: input.octet() % 2,
            participant_type: vec![b't'; input.pick(&[0, 7, 236, 244])],
            references: list(input, |input| input.pick(&REFERENCES)),
        }),
        2 => Field::FloorPriority(input.octet()),
        3 => Field::FloorIndicator(input.number()),
        4 => Field::Ssrc(ssrc(input)),
        5 => Field::UserId(user(input)),
        6 => Field::GrantedPartysIdentity(user(input)),
        7 => Field::RejectCause {
            cause: small(input),
            phrase: String::new(),
        },
        8 => Field::QueueInfo {
            position: input.octet(),
            priority: input.octet(),
        },
        9 => Field::MessageType(input.octet() % 16),
        10 => Field::MessageSequenceNumber(input.number()),
        11 => Field::Duration(input.number()),
        12 => Field::ListOfGrantedUsers(list(input, user)),
        13 => Field::ListOfSsrcs(list(input, ssrc)),
        14 => Field::QueuedFloorRequestsPurpose(small(input)),
        15 => Field::ListOfQueuedUsers(list(input, user)),
        16 => Field::MediaFlowControlIndicator(input.flags()[0]),
        17 => Field::FloorRevokeRequestUserId(user(input)),
        18 => Field::FunctionalAlias(user(input)),
        19 => Field::Location(Location::Plmn([1; 3])),
        _ => Field::Uninterpreted {
            id: input.octet(),
            value: input.chunk().into(),
        },
    })
}
