//! The life of a request: it is repeated until it is answered, and its radio is never made to give up.

use super::scene::*;

/// Zed talks, and Alice is first in the queue.
fn queued() -> Scene {
    let mut call = Scene::relay();
    call.sends("controller", FloorTaken, naming("zed"));
    call.queues("alice", 1);
    call
}

#[test]
fn an_unanswered_request_goes_up_again_each_beat_as_it_was() {
    let mut call = Scene::relay();
    call.sends(
        "alice",
        FloorRequest,
        [priority(200), Field::FloorIndicator(indicator::EMERGENCY)],
    );
    let first = call.gets("controller", FloorRequest);
    for _ in 0..3 {
        call.wait(499);
        call.assert_quiet();
        call.wait(1);
        let sent = call.inbox("controller");
        assert_eq!(
            (&sent[0], sent[1].kind(), sent.len()),
            (&first, FloorQueuePositionRequest, 2)
        );
    }
}

#[test]
fn while_our_user_talks_its_request_follows_a_repeat_however_that_comes_about() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.presses("bob");
    call.talks_for("alice", 500);
    assert_eq!(
        call.sent_up(),
        [
            "Request bob",
            "Request bob",
            "QueuePositionRequest bob",
            "Request alice"
        ]
    );
    call.sends("controller", FloorGranted, [to("alice")]);
    call.talks_for("alice", 300);
    call.presses("bob");
    assert_eq!(
        call.sent_up(),
        ["Request bob", "QueuePositionRequest bob", "Request alice"]
    );
}

#[test]
fn a_queued_request_goes_up_again_soon_if_nothing_is_heard_and_else_seldom() {
    let mut call = queued();
    call.wait(500);
    assert_eq!(call.sent_up(), ["Request alice"]);
    assert_eq!(call.reasons, [Reason::QueueCheck]);

    let mut call = queued();
    call.talks_for("zed", 1900);
    call.assert_quiet();
    call.talks_for("zed", 100);
    assert_eq!(call.sent_up(), ["Request alice"]);
}

#[test]
fn an_idle_or_no_position_sends_a_queued_request_up_again_and_its_user_hears_of_neither() {
    let answers = [
        (FloorIdle, vec![]),
        (FloorQueuePositionInfo, vec![position(254, 0), to("alice")]),
        (FloorQueuePositionInfo, vec![to("alice")]),
    ];
    for (kind, fields) in answers {
        let mut call = queued();
        call.sends("controller", kind, fields);
        assert_eq!(call.sent_up(), ["Request alice"]);
        assert!(
            call.inbox("alice")
                .iter()
                .all(|told| has(told, position(255, 0)))
        );
    }
}

#[test]
fn a_request_that_is_queued_below_its_priority_goes_up_again() {
    let mut call = queued();
    call.sends("alice", FloorRequest, [priority(9)]);
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(1, 0), to("alice")],
    );
    call.forget();
    call.talks_for("zed", 2000);
    assert!(has(&call.gets("controller", FloorRequest), priority(9)));
}

#[test]
fn an_unchanged_position_is_told_only_to_one_who_asks() {
    let mut call = queued();
    for asks in [
        None,
        Some(FloorQueuePositionRequest),
        None,
        Some(FloorRequest),
    ] {
        asks.into_iter()
            .for_each(|kind| call.sends("alice", kind, []));
        call.sends(
            "controller",
            FloorQueuePositionInfo,
            [position(1, 0), to("alice")],
        );
        assert_eq!(call.kinds("alice").len(), usize::from(asks.is_some()));
    }
}

#[test]
fn one_who_asks_for_its_position_in_vain_is_told_the_last_one() {
    let mut call = queued();
    call.sends("alice", FloorQueuePositionRequest, []);
    assert!(call.kinds("alice").is_empty());
    call.sends("alice", FloorQueuePositionRequest, []);
    assert!(has(
        &call.gets("alice", FloorQueuePositionInfo),
        position(1, 0)
    ));
}

#[test]
fn a_request_lapses_only_if_its_user_has_had_no_answer() {
    let mut call = queued();
    call.presses("bob");
    call.talks_for("zed", 4000);
    call.presses("bob");
    call.talks_for("zed", 2900);
    call.forget();
    call.talks_for("zed", 100);
    assert!(has(&call.gets("bob", FloorDeny), cause(1)));
    call.talks_for("zed", 60_000);
    assert_eq!(call.queue(), ["alice"]);
}

#[test]
fn one_who_waits_gets_no_idle_and_neither_does_its_bearer_but_a_relay_does() {
    let on_bearer = |profile: &mut Profile| profile.on_bearer = true;
    let mut call = queued()
        .with(|settings| settings.bearer = BEARER)
        .given("alice", on_bearer)
        .given("carol", on_bearer);
    call.sends("bob", FloorRequest, [via(7)]);
    call.sends("controller", FloorIdle, []);
    assert_eq!(
        ["alice", "bearer", "carol", "bob"].map(|name| call.kinds(name).len()),
        [0, 0, 1, 1]
    );
}

#[test]
fn one_who_has_had_no_answer_is_told_to_wait_before_a_taken_or_else_is_spared_it() {
    let mut call = Scene::relay();
    ["alice", "carol"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.sends("controller", FloorTaken, naming("zed"));
    let told = call.inbox("alice");
    assert!(
        has(&told[0], position(255, 0))
            && told[1].kind() == FloorTaken
            && call.kinds("carol").is_empty()
    );
    call.sends("controller", FloorDeny, [cause(1), to("carol")]);
    assert_eq!(call.kinds("carol"), [FloorDeny, FloorTaken]);

    call.presses("alice");
    call.sends("controller", FloorTaken, naming("dave"));
    assert_eq!(
        call.kinds("alice"),
        [FloorQueuePositionInfo, FloorTaken],
        "it may have given up, and pressed again"
    );
}

#[test]
fn a_grant_from_the_queue_that_was_never_used_ends_with_a_deny() {
    for (kind, fields, expected) in [
        (FloorTaken, naming("zed").into(), 1),
        (FloorIdle, Vec::new(), 255),
    ] {
        let mut call = queued();
        call.sends("controller", FloorGranted, [to("alice")]);
        call.sends("controller", kind, fields);
        let told = call.inbox("alice");
        assert!(told[1].kind() == FloorDeny && has(&told[1], cause(expected)));
    }
}

#[test]
fn a_talker_is_told_of_a_refusal_only_if_it_has_asked_again_and_then_it_waits() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.sends("controller", FloorDeny, [cause(1), to("alice")]);
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(1, 0), to("alice")],
    );
    call.assert_quiet();
    call.presses("alice");
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(1, 0), to("alice")],
    );
    call.gets("alice", FloorQueuePositionInfo);
    assert!(call.talkers().is_empty() && call.queue() == ["alice"]);
}

#[test]
fn the_server_reminds_a_relay_of_its_queued_requests() {
    let mut call = Scene::server();
    call.takes_floor("carol");
    call.presses("alice");
    call.sends("bob", FloorRequest, [via(7)]);
    call.forget();
    call.talks_for("carol", 3000);
    assert_eq!(
        fields(&call.gets("bob", FloorQueuePositionInfo)),
        [position(2, 0), via(7)]
    );
    call.assert_quiet();
}

#[test]
fn asking_the_server_after_a_lost_grant_brings_it_again() {
    let mut call = Scene::server();
    call.takes_floor("alice");
    call.sends("alice", FloorQueuePositionRequest, []);
    call.gets("alice", FloorGranted);
}

#[test]
fn one_who_may_no_longer_talk_is_revoked_or_denied_in_every_role() {
    for mut call in [
        Scene::server(),
        Scene::relay(),
        Scene::relay().with(|it| it.strict = true),
    ] {
        call.takes_floor("alice");
        call.presses("bob");
        call.forget();
        let mut call = call.given("bob", |bob| bob.receive_only = true);
        assert!(has(&call.gets("bob", FloorDeny), cause(5)));
        let mut call = call.given("alice", |alice| alice.receive_only = true);
        assert_eq!(call.kinds("alice")[0], FloorRevoke);
        assert_eq!(call.speaks("alice"), Err(Discard::NoPermission));
    }
}
