//! Emergency calls and upgrades, broadcasts, audio cut-in, and requests that come in SDP.

use super::scene::*;

type Change = fn(&mut Settings);

/// 6.3.4.3.2, 6.3.4.4.2, 6.3.4.5.2, 6.3.5.4.4, 6.3.5.4.6, 6.3.5.4.7 and 8.2.3.15.
#[test]
fn a_calls_type_shows_in_every_message_that_has_a_floor_indicator() {
    let table: [(Change, u16); 4] = [
        (|settings| settings.call_type = CallType::Emergency, 0x1400),
        (
            |settings| settings.call_type = CallType::ImminentPeril,
            0x0C00,
        ),
        (|settings| settings.call_type = CallType::System, 0x2400),
        (|settings| settings.temporary_group = true, 0x8500),
    ];
    for (change, expected) in table {
        let mut call = Scene::server().with(change);
        call.joins("dave");
        call.sends(
            "alice",
            FloorRequest,
            [Field::FloorIndicator(indicator::NORMAL)],
        );
        ["bob", "carol"]
            .into_iter()
            .for_each(|name| call.presses(name));
        call.speaks("dave").unwrap_err();
        call.talks_for("alice", 30_100);
        ["bob", "alice"]
            .into_iter()
            .for_each(|name| call.releases(name));
        let told = ["alice", "bob", "carol", "dave"]
            .map(|name| call.inbox(name))
            .concat();
        for kind in [
            FloorGranted,
            FloorTaken,
            FloorDeny,
            FloorIdle,
            FloorRevoke,
            FloorQueuePositionInfo,
        ] {
            assert!(
                told.iter().any(|message| message.kind() == kind),
                "{kind:?}"
            );
        }
        told.iter()
            .for_each(|message| assert_eq!(bits(message), Some(expected), "{message:?}"));
    }
}

/// 6.5.4.6.
#[test]
fn a_relay_shows_the_calls_type_in_its_own_messages_and_leaves_the_controllers_alone() {
    let call = Scene::relay().with(|settings| settings.call_type = CallType::Emergency);
    let mut call = call.given("carol", |carol| carol.receive_only = true);
    ["alice", "carol"]
        .into_iter()
        .for_each(|name| call.presses(name));
    assert_eq!(bits(&call.gets("carol", FloorDeny)), Some(0x1400));
    call.sends("controller", FloorGranted, [to("alice")]);
    assert_eq!(
        [
            call.gets("alice", FloorGranted),
            call.gets("bob", FloorTaken)
        ]
        .each_ref()
        .map(bits),
        [None, Some(0x1400)]
    );
}

#[test]
fn listeners_learn_of_a_new_call_type_at_once() {
    let mut call = Scene::server();
    call.takes_floor("alice");
    let mut call = call.with(|settings| settings.call_type = CallType::Emergency);
    assert_eq!(bits(&call.gets("bob", FloorTaken)), Some(0x1400));
    assert!(call.kinds("alice").is_empty());
}

/// 6.3.4.4.12 and 6.3.5.4.8.
#[test]
fn an_upgrade_revokes_any_talker_and_heads_the_queue() {
    for (upgrader, is_dual) in [("bob", false), ("carol", false), ("bob", true)] {
        let call = Scene::server()
            .with(|settings| (settings.preempt_priority, settings.dual_floor) = (Some(9), is_dual));
        let mut call = call
            .given("dave", |_| ())
            .given(upgrader, |upgrader| upgrader.max_priority = 1);
        ["alice", "dave"]
            .into_iter()
            .for_each(|name| call.sends(name, FloorRequest, [priority(255)]));
        call.forget();
        call.asks_in_sdp(upgrader, true);
        assert!(has(&call.gets("alice", FloorRevoke), cause(4)));
        assert_eq!(
            call.inbox(upgrader).iter().map(fields).next(),
            (upgrader == "bob").then(|| vec![position(1, 1)])
        );
        call.presses(upgrader);
        call.restart();
        assert_eq!(
            call.queue(),
            [upgrader, "dave"],
            "neither its own repeat nor a restart costs it its place"
        );
        call.releases("alice");
        assert_eq!(bits(&call.last(upgrader, FloorGranted)), Some(0x1400));
        assert_eq!(
            call.talkers(),
            [upgrader],
            "no priority overrides or revokes it"
        );
        call.asks_in_sdp("alice", true);
        assert!(call.kinds(upgrader).is_empty(), "nor does a second upgrade");
    }
}

/// 6.3.4.3.6 and 6.3.5.3.9.
#[test]
fn an_upgrade_takes_a_free_floor_and_its_own_talker_talks_on() {
    let mut call = Scene::server().with(|settings| settings.call_type = CallType::ImminentPeril);
    call.asks_in_sdp("alice", true);
    assert_eq!(bits(&call.gets("alice", FloorGranted)), Some(0x0C00));

    let mut call = Scene::server();
    call.takes_floor("alice");
    call.asks_in_sdp("alice", true);
    assert_eq!(
        [
            call.gets("alice", FloorGranted),
            call.gets("bob", FloorTaken)
        ]
        .each_ref()
        .map(bits),
        [Some(0x1400); 2]
    );
}

#[test]
fn an_upgrade_clears_a_dual_floor() {
    let mut call = Scene::server()
        .with(|settings| (settings.dual_floor, settings.preempt_priority) = (true, Some(9)));
    call.takes_floor("alice");
    call.sends("bob", FloorRequest, [priority(9)]);
    call.asks_in_sdp("carol", true);
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| _ = call.last(name, FloorRevoke));
    call.wait(3000);
    assert_eq!(call.talkers(), ["carol"]);
}

#[test]
fn under_a_controller_an_upgrade_goes_up_as_an_emergency_at_its_full_priority() {
    let mut call = Scene::relay().with(|settings| settings.preempt_priority = Some(200));
    call.asks_in_sdp("alice", true);
    assert_eq!(
        fields(&call.gets("controller", FloorRequest))[..2],
        [priority(255), Field::FloorIndicator(0x1000)]
    );
}

/// 6.3.5.2.2 item 3.
#[test]
fn a_joiners_implicit_request_gets_one_answer() {
    let mut call = Scene::server();
    for (name, answer) in [
        ("alice", FloorGranted),
        ("bob", FloorQueuePositionInfo),
        ("carol", FloorTaken),
    ] {
        call.forget();
        call.asks_in_sdp(name, false);
        call.gets(name, answer);
    }
    let mut call = call.given("dave", |dave| dave.receive_only = true);
    call.forget();
    call.asks_in_sdp("dave", false);
    assert_eq!(call.kinds("dave"), [FloorDeny, FloorTaken]);
}

/// 6.3.5.3.4 and 6.3.5.4.4.
#[test]
fn in_a_broadcast_only_the_first_talker_may_talk_until_it_leaves() {
    let mut call = Scene::server()
        .with(|settings| (settings.broadcast, settings.preempt_priority) = (true, Some(1)));
    call.takes_floor("alice");
    for _floor in ["taken", "idle"] {
        call.sends("bob", FloorRequest, [priority(255)]);
        assert_eq!(
            fields(&call.gets("bob", FloorDeny)),
            [cause(5), Field::FloorIndicator(0x4400)]
        );
        call.releases("alice");
        call.restart();
    }
    call.takes_floor("alice");
    call.leaves("alice");
    call.takes_floor("bob");
}

#[test]
fn a_named_initiator_alone_talks_and_those_who_waited_before_the_broadcast_are_denied() {
    let mut call = Scene::server().given("dave", |dave| dave.initiator = true);
    ["alice", "bob", "dave"]
        .into_iter()
        .for_each(|name| call.presses(name));
    let mut call = call.with(|settings| settings.broadcast = true);
    assert!(has(&call.last("bob", FloorDeny), cause(5)));
    call.releases("alice");
    assert_eq!(call.talkers(), ["dave"]);
    call.presses("alice");
    assert!(has(&call.last("alice", FloorDeny), cause(5)));
}

/// 6.3.2.2, 6.3.4.4.7, 6.3.4.5.1 and 6.3.5.4.4.
#[test]
fn with_audio_cut_in_each_request_takes_the_floor_at_once() {
    let mut call =
        Scene::server().with(|settings| (settings.audio_cut_in, settings.max_queue) = (true, 0));
    call.sends("alice", FloorRequest, [priority(199)]);
    for (talker, next) in [("alice", "bob"), ("bob", "carol"), ("carol", "alice")] {
        call.forget();
        call.presses(next);
        assert_eq!(
            bits(&call.gets(next, FloorGranted)),
            Some(indicator::NORMAL)
        );
        assert_eq!(
            (call.kinds(talker), call.speaks(talker).is_ok()),
            (vec![FloorRevoke, FloorTaken], false)
        );
    }
    call.asks_in_sdp("bob", true);
    call.presses("alice");
    assert!(
        has(&call.last("alice", FloorDeny), cause(1)),
        "nobody cuts in on an upgrade"
    );
}

/// 6.3.4.4.12.
#[test]
fn an_upgrade_of_a_revoked_talker_gets_the_floor_anew() {
    let mut call = Scene::server();
    call.takes_floor("alice");
    call.talks_for("alice", 30_100);
    call.last("alice", FloorRevoke);
    call.asks_in_sdp("alice", true);
    call.talks_for("alice", 5000);
    assert_eq!(call.talkers(), ["alice"]);
    assert!(call.kinds("alice").contains(&FloorGranted));
}

/// 6.3.4.4.12.
#[test]
fn an_upgrade_revokes_the_weakest_of_several_talkers() {
    let mut call = Scene::server().with(|settings| settings.max_talkers = 2);
    [("alice", 9), ("bob", 1)]
        .into_iter()
        .for_each(|(name, level)| call.sends(name, FloorRequest, [priority(level)]));
    call.asks_in_sdp("carol", true);
    assert!(
        call.kinds("bob").contains(&FloorRevoke) && !call.kinds("alice").contains(&FloorRevoke)
    );
}

/// 6.3.5.4.4.
#[test]
fn a_broadcasts_listener_is_told_that_it_may_only_receive_even_where_the_queue_is_full() {
    let mut call =
        Scene::server().with(|settings| (settings.broadcast, settings.max_queue) = (true, 0));
    call.takes_floor("alice");
    call.presses("bob");
    assert!(has(&call.last("bob", FloorDeny), cause(5)));
}
