//! Messages through the non-controlling function.

use super::scene::*;

/// 6.5.4.2.
#[test]
fn a_request_gains_track_info_and_keeps_its_fields() {
    let mut call = Scene::relay().given("alice", |alice| {
        (alice.participant_type, alice.max_priority) = (Some("medic".into()), 1)
    });
    let sent = [
        Field::Uninterpreted {
            id: 200,
            value: vec![1],
        },
        priority(9),
    ];
    call.sends("alice", FloorRequest, sent.clone());
    let request = call.gets("controller", FloorRequest);
    assert_eq!(
        fields(&request),
        [&sent[..], &[track(1, "medic", &[reference("alice")])]].concat()
    );
    assert_eq!(request.ssrc(), ssrc("alice"));

    let mut call = call.with(|settings| settings.default_type = "crew".into());
    call.presses("carol");
    assert_eq!(
        fields(&call.gets("controller", FloorRequest)),
        [track(0, "crew", &[reference("carol")])]
    );
    assert_eq!(call.queue(), ["alice"]);
}

/// 6.5.4.2, 6.5.4.6, 6.5.4.7, 6.5.4.8, 6.5.4.9, 6.5.4.10 and 6.5.4.11.
#[test]
fn a_reference_is_appended_going_up_and_removed_coming_down() {
    let mut call = Scene::relay();
    call.sends(
        "carol",
        FloorRequest,
        [track(1, "medic", &[7]), priority(1)],
    );
    let path = track(1, "medic", &[7, reference("carol")]);
    assert_eq!(
        fields(&call.gets("controller", FloorRequest)),
        [path.clone(), priority(1)]
    );
    assert_eq!(call.queue(), ["carol/7"]);
    call.sends_for_ack("controller", FloorDeny, [path, cause(1)]);
    let deny = call.gets("carol", FloorDeny);
    assert_eq!(
        (fields(&deny), deny.asks_for_ack()),
        (vec![track(1, "medic", &[7]), cause(1)], true)
    );
    assert!(call.queue().is_empty());
}

#[test]
fn a_track_info_with_no_reference_gets_ours() {
    let mut call = Scene::relay();
    call.sends("carol", FloorRequest, [track(1, "medic", &[])]);
    assert_eq!(
        fields(&call.gets("controller", FloorRequest)),
        [track(1, "medic", &[reference("carol")])]
    );
    assert_eq!(call.queue(), ["carol"]);
}

/// 6.5.4.3.
#[test]
fn a_repeated_request_keeps_its_place_and_a_release_gives_it_up() {
    let mut call = Scene::relay();
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.sends("alice", FloorRequest, [priority(3)]);
    assert_eq!(
        (call.queue(), call.view().queue[0].priority),
        (vec!["alice".into(), "bob".into()], 3)
    );
    call.releases("alice");
    assert_eq!(
        fields(&call.last("controller", FloorRelease)),
        [to("alice")]
    );
    assert_eq!(call.queue(), ["bob"]);
}

#[test]
fn each_path_of_a_relay_has_its_own_entry_and_permission() {
    let mut call = Scene::relay();
    [7, 8]
        .into_iter()
        .for_each(|user| call.sends("alice", FloorRequest, [via(user)]));
    call.sends(
        "controller",
        FloorGranted,
        [track(1, "unknown", &[8, reference("alice")])],
    );
    assert_eq!(
        (call.talkers(), call.queue()),
        (vec!["alice/8".into()], vec!["alice/7".into()])
    );
    call.sends("alice", FloorRelease, [via(7)]);
    assert!(call.queue().is_empty() && call.speaks("alice").is_ok());
}

#[test]
fn a_talkers_request_and_a_repeated_grant_pass_and_change_nothing() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.presses("alice");
    call.gets("controller", FloorRequest);
    assert!(call.queue().is_empty());
    call.sends("controller", FloorGranted, [to("alice")]);
    call.gets("alice", FloorGranted);
    call.assert_quiet();
}

#[test]
fn a_request_that_cannot_go_up_is_denied_here() {
    let mut call = Scene::relay()
        .with(|settings| settings.max_queue = 1)
        .given("carol", |carol| carol.receive_only = true);
    assert_eq!(
        call.offers(
            "alice",
            FloorRequest,
            false,
            [track(1, "unknown", &[7; 61])]
        ),
        Err(Discard::TrackInfoFull)
    );
    assert!(has(&call.gets("alice", FloorDeny), cause(6)));
    ["alice", "bob", "carol"]
        .into_iter()
        .for_each(|name| call.presses(name));
    assert!(
        has(&call.gets("bob", FloorDeny), cause(7))
            && has(&call.gets("carol", FloorDeny), cause(5))
    );
    call.gets("controller", FloorRequest);
}

#[test]
fn one_participant_cannot_fill_the_queue() {
    let mut call = Scene::relay();
    (0..600).for_each(|user| call.sends("alice", FloorRequest, [via(user)]));
    call.presses("bob");
    assert_eq!(
        (call.queue().len(), call.kinds("alice"), call.kinds("bob")),
        (513, vec![FloorDeny; 88], vec![])
    );
}

#[test]
fn a_call_holds_no_more_open_requests_than_its_limit() {
    // The limit is the same for any call, and a strict one takes the least time to fill.
    let mut call = Scene::relay().with(|settings| settings.strict = true);
    let unqueued = |user| track(0, "unknown", &[user]);
    for trunk in (200..208).map(Reference) {
        call.act(|call, step| {
            call.apply([Command::Join(trunk, profile("dave"))], step);
            for user in 0..512 {
                call.on_message(
                    Leg::Participant(trunk),
                    Message::new(FloorRequest, 1).with(unqueued(user)),
                    step,
                )
                .unwrap();
            }
        });
    }
    assert_eq!(call.kinds("controller"), [FloorRequest; 4096]);
    call.presses("alice");
    assert!(has(&call.gets("alice", FloorDeny), cause(7)));
    call.assert_quiet();

    call.sends("controller", FloorDeny, [track(0, "unknown", &[0, 200])]);
    call.presses("alice");
    call.gets("controller", FloorRequest);
}

#[test]
fn send_user_id_names_those_who_may_be_named() {
    let mut call = Scene::relay()
        .with(|settings| settings.send_user_id = true)
        .given("bob", |bob| bob.privacy = true);
    call.presses("alice");
    call.presses("bob");
    call.sends("carol", FloorRequest, [via(7)]);
    call.sends("carol", FloorRequest, [Field::UserId("sip:own".into())]);
    let named: Vec<_> = call
        .inbox("controller")
        .iter()
        .map(|request| request.uris_of_user_id())
        .collect();
    assert_eq!(
        named,
        [vec![user("alice")], vec![], vec![], vec!["sip:own".into()]]
    );
}

impl Message {
    fn uris_of_user_id(&self) -> Vec<String> {
        self.fields()
            .filter_map(|field| {
                if let Field::UserId(user) = field {
                    Some(user)
                } else {
                    None
                }
            })
            .collect()
    }
}

/// 6.5.4.4.
#[test]
fn position_requests_and_dispatcher_actions_go_up_and_their_answers_come_down() {
    let mut call = Scene::relay();
    for kind in [
        FloorQueuePositionRequest,
        QueuedFloorRequests,
        FloorRevokeRequest,
    ] {
        call.sends("alice", kind, []);
        assert_eq!(fields(&call.gets("controller", kind)), [to("alice")]);
    }
    call.presses("bob");
    call.sends(
        "controller",
        QueuedFloorRequests,
        [Field::QueuedFloorRequestsPurpose(2), to("bob")],
    );
    assert_eq!(call.kinds("bob"), [QueuedFloorRequests, FloorDeny]);
    assert!(call.queue().is_empty());
    call.sends("controller", FloorAck, [to("alice")]);
    call.gets("alice", FloorAck);
}

/// 6.5.4.5 and 6.5.5.5.
#[test]
fn an_ack_goes_up_only_when_it_is_due() {
    let mut call = Scene::relay();
    call.sends_for_ack("controller", FloorGranted, [to("alice")]);
    let mut acks =
        |name, subtype| call.offers(name, FloorAck, false, [Field::MessageType(subtype)]);
    assert_eq!(
        [acks("bob", 1), acks("alice", 3)],
        [Err(Discard::AckNotDue); 2]
    );
    assert_eq!(
        [acks("alice", 0x11), acks("alice", 1)],
        [Ok(()), Err(Discard::AckNotDue)]
    );
    assert!(has(&call.gets("controller", FloorAck), to("alice")));
}

/// 6.5.4.6.
#[test]
fn the_others_get_a_taken_built_from_the_grant() {
    let mut call = Scene::relay();
    let (alias, place) = (
        Field::FunctionalAlias("sip:chief".into()),
        Field::Location(Location::Plmn([1, 2, 3])),
    );
    call.sends("alice", FloorRequest, [alias.clone(), place.clone()]);
    call.sends_for_ack(
        "controller",
        FloorGranted,
        [Field::FloorIndicator(0x1400), Field::Ssrc(77), to("alice")],
    );
    assert_eq!(
        fields(&call.gets("alice", FloorGranted)),
        [Field::FloorIndicator(0x1400), Field::Ssrc(77)]
    );
    let taken = call.gets("bob", FloorTaken);
    let expected = [
        Field::GrantedPartysIdentity(user("alice")),
        Field::PermissionToRequestTheFloor(true),
        Field::MessageSequenceNumber(1),
        Field::FloorIndicator(0x1400),
        Field::Ssrc(77),
        alias,
        place,
    ];
    assert_eq!(
        (fields(&taken), taken.asks_for_ack()),
        (expected.into(), false)
    );
    assert_eq!(call.gets("carol", FloorTaken), taken);
    assert!(call.queue().is_empty());
}

#[test]
fn privacy_hides_the_talker_and_a_broadcast_forbids_requests() {
    let mut call = Scene::relay()
        .with(|settings| settings.broadcast = true)
        .given("alice", |alice| alice.privacy = true);
    call.sends(
        "alice",
        FloorRequest,
        [
            Field::FunctionalAlias("sip:chief".into()),
            Field::Location(Location::MbsfnArea([1])),
        ],
    );
    call.sends("controller", FloorGranted, [to("alice")]);
    let expected = [
        Field::PermissionToRequestTheFloor(false),
        Field::MessageSequenceNumber(1),
        Field::FloorIndicator(0x4400),
        Field::Ssrc(ssrc("alice")),
        Field::Location(Location::NotProvided),
    ];
    assert_eq!(fields(&call.gets("bob", FloorTaken)), expected);
}

#[test]
fn a_talker_behind_a_relay_never_gets_the_relays_name() {
    let mut call = Scene::relay();
    for (behind, name) in [(7, None), (8, Some(user("dave")))] {
        call.sends(
            "alice",
            FloorRequest,
            name.clone()
                .map(Field::UserId)
                .into_iter()
                .chain([via(behind)]),
        );
        call.sends(
            "controller",
            FloorGranted,
            [track(1, "unknown", &[behind, reference("alice")])],
        );
        assert_eq!(
            call.gets("bob", FloorTaken)
                .uri(id::GRANTED_PARTYS_IDENTITY),
            name
        );
        call.sends("alice", FloorRelease, [via(behind)]);
    }
}

/// 6.5.4.10.
#[test]
fn a_grant_ends_the_earlier_talkers_permission_and_a_revoke_does_not() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.sends("controller", FloorRevoke, [cause(4), to("alice")]);
    call.gets("alice", FloorRevoke);
    assert!(call.speaks("alice").is_ok());
    call.sends("controller", FloorGranted, [to("bob")]);
    call.gets("alice", FloorTaken);
    assert_eq!(call.talkers(), ["bob"]);
}

/// 6.5.4.8 and 6.5.4.11.
#[test]
fn an_idle_empties_the_passive_queue_and_a_position_restores_the_entry() {
    let mut call = Scene::relay();
    call.presses("bob");
    call.sends("controller", FloorIdle, []);
    assert!(call.queue().is_empty());
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(3, 2), to("bob")],
    );
    assert_eq!(
        call.view()
            .queue
            .iter()
            .map(|entry| (entry.position, entry.priority))
            .collect::<Vec<_>>(),
        [(Some(3), 2)]
    );
}

/// 6.5.2.2, 6.5.4.8 and 6.5.4.9.
#[test]
fn taken_and_idle_reach_all_under_our_numbers_and_are_acknowledged_once() {
    let mut call = Scene::relay();
    call.restart_from(&Snapshot {
        sequence: u16::MAX - 1 - 2048,
        ..call.call.snapshot()
    });
    for (kind, theirs, ours) in [
        (FloorTaken, 500, u16::MAX),
        (FloorIdle, 3, 0),
        (FloorIdle, 3, 1),
    ] {
        call.sends_for_ack(
            "controller",
            kind,
            [Field::MessageSequenceNumber(theirs), Field::QueueSize(1)],
        );
        for name in ["alice", "bob", "carol"] {
            let copy = call.gets(name, kind);
            assert_eq!(
                (fields(&copy), copy.asks_for_ack()),
                (
                    vec![Field::MessageSequenceNumber(ours), Field::QueueSize(1)],
                    false
                )
            );
        }
        assert_eq!(
            fields(&call.gets("controller", FloorAck)),
            [Field::Source(3), Field::MessageType(kind as u8)]
        );
    }
}

/// 6.5.4.9.
#[test]
fn a_taken_that_names_our_talker_leaves_its_permission() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    for name in naming("alice") {
        call.sends("controller", FloorTaken, [name]);
        assert_eq!(
            (call.kinds("alice"), call.kinds("bob"), call.talkers().len()),
            (vec![], vec![FloorTaken], 1)
        );
    }
    call.sends("controller", FloorTaken, naming("zed"));
    assert_eq!(
        (call.kinds("alice"), call.talkers().len()),
        (vec![FloorTaken], 0)
    );
}

/// 6.5.4.8 and 6.5.4.9.
#[test]
fn news_for_one_is_for_all_only_if_that_one_had_permission() {
    for kind in [FloorTaken, FloorIdle] {
        let mut call = Scene::relay();
        call.takes_floor("alice");
        call.sends(
            "controller",
            kind,
            [Field::MessageSequenceNumber(500), to("bob")],
        );
        assert_eq!(
            fields(&call.gets("bob", kind)),
            [Field::MessageSequenceNumber(2)]
        );
        let further = [
            Field::MessageSequenceNumber(500),
            track(1, "unknown", &[7, reference("bob")]),
        ];
        call.sends("controller", kind, further);
        assert_eq!(
            fields(&call.gets("bob", kind)),
            [Field::MessageSequenceNumber(500), via(7)]
        );
        call.assert_quiet();

        call.sends_for_ack("controller", kind, [to("alice")]);
        let (own, copy) = (call.gets("alice", kind), call.gets("bob", kind));
        assert_eq!((own.asks_for_ack(), copy.asks_for_ack()), (true, false));
        assert!(call.talkers().is_empty());
    }
}

#[test]
fn without_track_info_a_message_goes_only_to_one_who_can_be_meant() {
    let mut call = Scene::relay().with(|settings| settings.aggregate = Some(false));
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| call.presses(name));
    assert_eq!(
        call.offers("controller", FloorGranted, false, []),
        Err(Discard::NoAddressee)
    );
    call.sends("controller", FloorGranted, [Field::Ssrc(ssrc("bob"))]);
    call.sends("controller", FloorDeny, []);
    call.sends("controller", FloorRevoke, []);
    call.sends_for_ack("bob", FloorRelease, []);
    call.sends("controller", FloorAck, []);
    assert_eq!(
        (call.kinds("alice"), call.kinds("bob")),
        (
            vec![FloorQueuePositionInfo, FloorTaken, FloorDeny],
            vec![FloorGranted, FloorRevoke, FloorAck]
        )
    );
    assert_eq!(
        call.notes
            .iter()
            .filter(|note| **note == Note::Untracked)
            .count(),
        4
    );
}

#[test]
fn a_revoke_for_the_last_talkers_stream_does_not_hit_the_next() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.speaks("alice").unwrap();
    call.releases("alice");
    call.takes_floor("bob");
    assert_eq!(
        call.offers(
            "controller",
            FloorRevoke,
            false,
            [cause(3), Field::Ssrc(ssrc("alice"))]
        ),
        Err(Discard::NoAddressee)
    );
}

/// 6.5.4.6, 6.5.4.7, 6.5.4.8, 6.5.4.9, 6.5.4.10 and 6.5.4.11.
#[test]
fn a_misdirected_message_changes_nothing() {
    let mut call = Scene::relay();
    assert_eq!(
        call.offers("controller", FloorGranted, true, [via(7)]),
        Err(Discard::UnknownReference)
    );
    assert_eq!(
        call.offers("controller", FloorRequest, false, []),
        Err(Discard::WrongDirection)
    );
    assert_eq!(
        call.offers("bearer", FloorRequest, false, []),
        Err(Discard::WrongDirection)
    );
    for kind in [
        FloorGranted,
        FloorTaken,
        FloorDeny,
        FloorIdle,
        FloorRevoke,
        FloorQueuePositionInfo,
        FloorReleaseMultiTalker,
    ] {
        assert_eq!(
            call.offers("alice", kind, false, [to("alice")]),
            Err(Discard::WrongDirection)
        );
    }
    assert_eq!(
        call.offers(
            "alice",
            QueuedFloorRequests,
            false,
            [Field::QueuedFloorRequestsPurpose(2)]
        ),
        Err(Discard::WrongDirection)
    );
    call.assert_quiet();
    assert!(call.talkers().is_empty());
}

#[test]
fn forging_a_reference_acts_for_nobody_else() {
    let mut call = Scene::relay().with(|settings| settings.aggregate = Some(false));
    call.takes_floor("alice");
    call.presses("bob");
    for victim in ["alice", "bob"] {
        call.sends("carol", FloorRelease, [to(victim)]);
        assert!(has(
            &call.last("controller", FloorRelease),
            track(1, "unknown", &[reference(victim), reference("carol")])
        ));
    }
    assert_eq!(
        (
            call.queue(),
            call.call
                .snapshot()
                .talkers
                .iter()
                .any(|talker| talker.released)
        ),
        (vec!["bob".into()], false)
    );
    assert_eq!(call.carries("carol", "alice"), Err(Discard::NoPermission));
}

#[test]
fn a_late_joiner_is_told_what_the_call_knows() {
    let mut call = Scene::relay();
    call.joins("dave");
    call.assert_quiet();
    call.leaves("dave");
    call.sends("controller", FloorTaken, naming("zed"));
    call.joins("dave");
    assert!(has(
        &call.gets("dave", FloorTaken),
        Field::Ssrc(ssrc("zed"))
    ));
}

/// 6.5.3, 6.5.4.14 and 6.5.4.15.
#[test]
fn leaving_and_ending_release_what_is_held_upstream() {
    let mut call = Scene::relay().with(|settings| settings.aggregate = Some(false));
    call.takes_floor("alice");
    ["bob", "carol"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.forget();
    call.leaves("carol");
    assert_eq!(
        fields(&call.gets("controller", FloorRelease)),
        [to("carol")]
    );
    call.sends("controller", FloorTaken, naming("alice"));
    call.command(Command::End);
    assert_eq!(
        call.inbox("controller")
            .iter()
            .map(fields)
            .collect::<Vec<_>>(),
        [[to("bob")], [to("alice")]]
    );
}

#[test]
fn the_answer_to_a_leavers_release_reaches_the_others() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.leaves("alice");
    call.sends("controller", FloorIdle, [to("alice")]);
    assert_eq!(call.gets("bob", FloorIdle).track_info(), None);
}

#[test]
fn a_controller_that_sees_one_ssrc_for_all_our_users_is_understood() {
    let mut call = Scene::relay().with(|settings| settings.upstream_ssrc = Some(5));
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.sends("controller", FloorGranted, [Field::Ssrc(5), to("bob")]);
    assert!(has(
        &call.last("alice", FloorTaken),
        Field::Ssrc(ssrc("bob"))
    ));
    call.sends("controller", FloorTaken, [Field::Ssrc(5)]);
    call.sends(
        "controller",
        FloorGranted,
        [Field::Ssrc(5), Field::FloorIndicator(0x80), to("alice")],
    );
    call.sends(
        "controller",
        FloorTaken,
        [Field::ListOfSsrcs(vec![5, 9, 5])],
    );
    assert!(has(
        &call.last("carol", FloorTaken),
        Field::ListOfSsrcs(vec![ssrc("bob"), 9, ssrc("alice")])
    ));
    call.releases("alice");
    call.sends("controller", FloorReleaseMultiTalker, [Field::Ssrc(5)]);
    assert_eq!(call.talkers(), ["bob"]);
}

#[test]
fn a_senseless_track_info_is_replaced_going_up() {
    let mut call = Scene::relay();
    let datagram = [
        &b"\x80\xcc\0\x04ssrcMCPT"[..],
        &[id::TRACK_INFO, 6, 1, 200, 0, 0, 0, 0],
    ]
    .concat();
    let request = crate::wire::parse_datagram(&datagram, Default::default())
        .remove(0)
        .unwrap();
    call.act(|call, step| {
        call.on_message(
            Leg::Participant(Reference(reference("alice"))),
            request,
            step,
        )
    })
    .unwrap();
    assert_eq!(
        fields(&call.gets("controller", FloorRequest)),
        [to("alice")]
    );
}

#[test]
fn with_no_queue_of_its_own_the_relay_still_passes_requests_on() {
    let mut call = Scene::relay().with(|settings| settings.max_queue = 0);
    call.takes_floor("alice");
    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn a_named_request_says_whose_speech_to_expect_when_its_header_cannot() {
    let mut call = Scene::relay()
        .with(|settings| (settings.upstream_ssrc, settings.send_user_id) = (Some(7), true));
    call.presses("alice");
    assert!(has(
        &call.gets("controller", FloorRequest),
        Field::Ssrc(ssrc("alice"))
    ));
}
