//! The floor control server.

use super::scene::*;

fn with_pre_emption() -> Scene {
    let mut call = Scene::server().with(|settings| settings.preempt_priority = Some(200));
    call.takes_floor("alice");
    call
}

/// 6.3.4.3.3, 6.3.4.4.2, 6.3.5.3.3, 6.3.5.3.5, 6.3.5.4.9 and 6.3.5.5.7.
#[test]
fn a_free_floor_is_granted_and_granted_again() {
    let mut call = Scene::server().given("alice", |alice| alice.max_priority = 7);
    for _ in 0..2 {
        call.sends("alice", FloorRequest, [priority(9)]);
        let expected = [
            Field::Duration(30),
            Field::Ssrc(ssrc("alice")),
            priority(7),
            Field::FloorIndicator(0x8400),
        ];
        assert_eq!(fields(&call.gets("alice", FloorGranted)), expected);
    }
    call.gets("bob", FloorTaken);
}

/// 6.3.4.3.3, 6.3.5.3.6 and 6.3.5.4.4.
#[test]
fn each_denial_has_its_cause() {
    let mut call = Scene::server()
        .with(|settings| settings.max_queue = 0)
        .given("dave", |dave| dave.receive_only = true);
    call.takes_floor("alice");
    for (name, expected) in [("carol", 1), ("dave", 5), ("bob", 7)] {
        call.presses(name);
        assert_eq!(fields(&call.gets(name, FloorDeny)), [cause(expected)]);
    }
    ["alice", "carol", "dave"]
        .into_iter()
        .for_each(|name| call.leaves(name));
    call.presses("bob");
    assert_eq!(fields(&call.last("bob", FloorDeny)), [cause(3)]);
    call.sends("bob", FloorRequest, [via(7)]);
    call.gets("bob", FloorGranted);
}

/// 6.3.4.3.2, 6.3.4.4.6, 6.3.5.4.4, 6.3.5.4.5, 6.3.5.4.7 and 6.3.5.5.3.
#[test]
fn the_queue_is_by_priority_then_arrival_and_moves_are_announced() {
    let mut call = Scene::server();
    call.joins("dave");
    call.takes_floor("carol");
    for (name, level) in [("alice", 1), ("bob", 1), ("dave", 5), ("alice", 1)] {
        call.sends(name, FloorRequest, [priority(level)]);
    }
    assert_eq!(call.queue(), ["dave", "alice", "bob"]);
    assert_eq!(
        call.inbox("bob").iter().map(fields).collect::<Vec<_>>(),
        [[position(2, 1)], [position(3, 1)]]
    );
    call.forget();
    call.sends_for_ack("alice", FloorRelease, []);
    let answers = call.inbox("alice");
    assert_eq!(
        (fields(&answers[0]), answers[1].kind()),
        (vec![Field::Source(2), Field::MessageType(4)], FloorTaken)
    );
    assert!(has(
        &call.gets("bob", FloorQueuePositionInfo),
        position(2, 1)
    ));
    for (name, place) in [("dave", position(1, 5)), ("alice", position(254, 0))] {
        call.sends(name, FloorQueuePositionRequest, []);
        assert!(has(&call.gets(name, FloorQueuePositionInfo), place));
    }
    call.releases("carol");
    assert_eq!(
        (call.talkers(), call.queue()),
        (vec!["dave".into()], vec!["bob".into()])
    );
}

/// 8.2.3.5.
#[test]
fn a_position_too_high_for_its_field_is_withheld() {
    let mut call = with_pre_emption();
    (1..=254).for_each(|user| call.sends("bob", FloorRequest, [via(user)]));
    let places: Vec<_> = call
        .inbox("bob")
        .iter()
        .map(|info| info.queue_info().unwrap().0)
        .collect();
    assert_eq!(places[251..], [252, 253, 255]);
}

/// 6.3.4.4.7, 6.3.4.5.2, 6.3.4.5.4, 6.3.5.4.4, 6.3.5.5.5 and 6.3.5.6.5.
#[test]
fn an_emergency_pre_empts_even_from_one_who_cannot_queue() {
    let mut call = with_pre_emption();
    call.sends("bob", FloorRequest, [priority(199)]);
    assert!(call.kinds("alice").is_empty());
    call.sends(
        "carol",
        FloorRequest,
        [priority(200), Field::FloorIndicator(0x1000)],
    );
    assert_eq!(fields(&call.gets("alice", FloorRevoke)), [cause(4)]);
    assert_eq!(call.queue(), ["carol", "bob"]);
    call.releases("alice");
    call.gets("carol", FloorGranted);
    assert!(
        call.gets("alice", FloorTaken)
            .indicates(indicator::EMERGENCY)
    );
    call.sends("alice", FloorRequest, [priority(255)]);
    assert!(
        call.kinds("carol").is_empty(),
        "one emergency does not pre-empt another"
    );
}

/// 6.3.4.5.3, 6.3.4.5.5, 6.3.5.6.3, 6.3.5.6.4 and 6.3.5.6.7.
#[test]
fn a_revoke_is_repeated_by_t8_until_t3_frees_the_floor() {
    let mut call = with_pre_emption();
    call.sends("bob", FloorRequest, [priority(200)]);
    call.talks_for("alice", 3000);
    assert_eq!(
        call.kinds("alice"),
        [FloorRevoke, FloorRevoke, FloorRevoke, FloorTaken]
    );
    assert_eq!(call.talkers(), ["bob"]);
}

/// 6.3.4.3.4, 6.3.4.3.5, 6.3.4.4.3 and 11.2.3.
#[test]
fn t1_frees_a_silent_floor_then_t7_repeats_idle_and_t4_reports() {
    let mut call = Scene::server();
    call.takes_floor("alice");
    call.talks_for("alice", 1000);
    call.wait(3899);
    call.assert_quiet();
    call.wait(1);
    call.gets("alice", FloorIdle);
    call.wait(29_999);
    assert_eq!(
        (call.kinds("alice"), call.reported(&Event::Inactive)),
        (vec![FloorIdle; 9], false)
    );
    call.wait(1);
    assert!(call.reported(&Event::Inactive) && call.status().deadline.is_none());
}

/// 6.3.4.4.4 and 6.3.4.4.5.
#[test]
fn t2_runs_from_the_first_packet_and_t9_bars_the_talker() {
    let mut call = Scene::server();
    call.takes_floor("alice");
    call.wait(2000);
    call.talks_for("alice", 29_900);
    call.assert_quiet();
    call.talks_for("alice", 100);
    assert_eq!(fields(&call.gets("alice", FloorRevoke)), [cause(2)]);
    call.releases("alice");
    call.wait(4999);
    call.presses("alice");
    assert_eq!(fields(&call.last("alice", FloorDeny)), [cause(4)]);
    call.wait(1);
    call.takes_floor("alice");
}

/// 6.3.4.4.9 and 6.3.4.4.10.
#[test]
fn t20_repeats_a_grant_from_the_queue_until_its_speech_comes() {
    for (path, stream, grants) in [
        (None, None, 3),
        (None, Some("dave"), 1),
        (Some(7), Some("dave"), 3),
        (Some(7), Some("bob"), 1),
    ] {
        let mut call = with_pre_emption();
        call.sends("bob", FloorRequest, path.map(via));
        call.forget();
        call.releases("alice");
        stream.map(|talker| call.carries("bob", talker).unwrap());
        call.wait(3999);
        assert_eq!(call.kinds("bob"), vec![FloorGranted; grants]);
    }
}

/// 6.3.4.4.2 and 6.3.5.4.4.
#[test]
fn a_relay_is_served_per_path() {
    let mut call = Scene::server();
    call.sends(
        "carol",
        FloorRequest,
        [Field::UserId(user("dave")), track(0, "medic", &[7])],
    );
    assert!(has(
        &call.gets("carol", FloorGranted),
        track(0, "medic", &[7])
    ));
    assert!(has(
        &call.gets("bob", FloorTaken),
        Field::GrantedPartysIdentity(user("dave"))
    ));
    call.sends("carol", FloorRequest, [via(8)]);
    assert!(has(&call.gets("carol", FloorQueuePositionInfo), via(8)));
    call.sends("carol", FloorRequest, [track(0, "medic", &[9])]);
    assert!(has(&call.gets("carol", FloorDeny), track(0, "medic", &[9])));
    [8, 7]
        .into_iter()
        .for_each(|user| call.sends("carol", FloorRelease, [via(user)]));
    assert_eq!(call.last("carol", FloorIdle).track_info(), None);
}

#[test]
fn a_dispatcher_cancels_queued_requests() {
    let mut call = with_pre_emption()
        .given("carol", |carol| carol.dispatcher = true)
        .given("dave", |_| ());
    let cancel = |call: &mut Scene, by: &str, names: &[&str]| {
        let list = (!names.is_empty())
            .then(|| Field::ListOfQueuedUsers(names.iter().map(|name| user(name)).collect()));
        let _ = call.offers(
            by,
            QueuedFloorRequests,
            false,
            list.into_iter()
                .chain([Field::QueuedFloorRequestsPurpose(0)]),
        );
        call.last(by, QueuedFloorRequests)
            .number(id::QUEUED_REQUESTS_RESULT)
            .unwrap()
    };
    ["bob", "dave"]
        .into_iter()
        .for_each(|name| call.presses(name));
    assert_eq!(
        [
            cancel(&mut call, "alice", &[]),
            cancel(&mut call, "carol", &["zed"])
        ],
        [1, 3]
    );
    assert_eq!(
        (cancel(&mut call, "carol", &["bob", "zed"]), call.queue()),
        (5, vec!["dave".into()])
    );
    let told = call.inbox("bob");
    assert!(has(&told[1], Field::QueuedFloorRequestsPurpose(2)) && has(&told[2], cause(1)));
    assert_eq!(
        [
            cancel(&mut call, "carol", &[]),
            cancel(&mut call, "carol", &[])
        ],
        [0, 2]
    );
}

#[test]
fn only_a_dispatcher_revokes_a_talker() {
    let mut call = with_pre_emption().given("carol", |carol| carol.dispatcher = true);
    let mut revokes = |by, whom| {
        call.offers(
            by,
            FloorRevokeRequest,
            false,
            [Field::FloorRevokeRequestUserId(user(whom))],
        )
    };
    let results = [
        revokes("bob", "alice"),
        revokes("carol", "bob"),
        revokes("carol", "alice"),
    ];
    assert_eq!(
        results,
        [
            Err(Discard::NotAuthorised),
            Err(Discard::NoAddressee),
            Ok(())
        ]
    );
    assert_eq!(fields(&call.gets("alice", FloorRevoke)), [cause(7)]);
}

/// 6.3.3, 6.3.4.4.11 and 6.3.5.8.2.
#[test]
fn a_talker_who_leaves_frees_the_floor() {
    let mut call = with_pre_emption();
    call.presses("bob");
    call.leaves("alice");
    call.last("bob", FloorGranted);
    assert!(call.kinds("alice").is_empty());
}

/// 6.3.4.4.8 and 6.3.6.3.7.
#[test]
fn a_repeated_grant_has_the_time_that_is_left() {
    let mut call = with_pre_emption();
    call.talks_for("alice", 2500);
    call.presses("alice");
    assert!(has(&call.gets("alice", FloorGranted), Field::Duration(28)));
}

/// 6.3.4.5.6 and 6.3.5.6.6.
#[test]
fn t1_ends_a_revoked_talkers_grace() {
    let mut call = Scene::server()
        .with(|settings| (settings.timers.t1_ms, settings.timers.t2_ms) = (500, 1000));
    call.takes_floor("alice");
    call.talks_for("alice", 1100);
    call.wait(400);
    assert_eq!(call.kinds("alice"), [FloorRevoke, FloorIdle]);
}

/// 6.3.5.3.7, 6.3.5.3.8, 6.3.5.4.6 and 6.3.5.7.
#[test]
fn speech_without_permission_is_revoked_by_t8_until_a_release() {
    for (is_taken, answer) in [(false, FloorIdle), (true, FloorTaken)] {
        let mut call = Scene::server().with(|settings| settings.timers.t1_ms = 600_000);
        is_taken.then(|| call.takes_floor("alice"));
        for _ in 0..15 {
            ["bob", "carol"]
                .into_iter()
                .for_each(|name| _ = call.speaks(name).unwrap_err());
            call.wait(100);
        }
        call.wait(1500);
        assert_eq!(
            call.inbox("bob").iter().map(fields).collect::<Vec<_>>(),
            vec![[cause(3)]; 4]
        );
        call.releases("bob");
        call.wait(60_000);
        assert_eq!(
            (call.kinds("bob"), call.kinds("carol").len()),
            (vec![answer], 10)
        );
    }
}

#[test]
fn speech_that_waited_through_a_stall_keeps_its_burst_alive() {
    let mut call = Scene::server();
    call.takes_floor("alice");
    call.now += ms(5000);
    let frame = call.frame(ssrc("alice"));
    let alice = Leg::Participant(Reference(reference("alice")));
    call.act(|call, step| {
        step.holds_timers = true;
        call.on_media(alice, frame, step).unwrap();
    });
    call.wait(3999);
    assert_eq!(call.talkers(), ["alice"]);
}
