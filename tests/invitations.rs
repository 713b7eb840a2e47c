//! Offers of ours that wait for their answers.

mod support;

use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

#[test]
fn a_first_caller_is_not_alone_while_others_are_invited_and_they_leave_if_they_do_not_answer() {
    let mut relay = Relay::apart("");
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::new);
    relay.create("c", json!({}), None, &mut [&mut alice]);
    for invited in [&mut bob, &mut carol] {
        relay.negotiate(invited, json!({"answer_timeout_ms": 600_000}), 201);
    }
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    relay.negotiate(
        &mut bob,
        json!({"sdp": Peer::new("bob").sdp(""), "answer_timeout_ms": 10}),
        200,
    );
    relay.restart(Signal::SIGKILL);

    let mut events = relay.events("");
    relay.api(
        "PATCH",
        "c/participants/carol",
        json!({"answer_timeout_ms": 10}),
        200,
    );
    let left = events
        .find(|event| event["type"] == "participant_left")
        .unwrap();
    assert_eq!(
        [&left["participant"], &left["reason"]],
        ["carol", "unanswered"]
    );
    relay.api("GET", "c/participants/carol", Value::Null, 404);
    relay.show("c/participants/bob");
}

#[test]
fn a_merge_by_our_offer_changes_the_role_only_with_the_answer() {
    let mut relay = Relay::apart("");
    let [mut alice, mut bob, server] = ["alice", "bob", "server"].map(Peer::new);
    relay.create("c", json!({}), None, &mut [&mut alice, &mut bob]);
    let merge =
        |relay: &Relay, leg: Value| relay.api("POST", "c/merge", json!({"controller": leg}), 200);
    assert_eq!(merge(&relay, json!({}))["role"], "controlling");
    assert_eq!(
        merge(&relay, json!({"sdp_type": "rollback"}))["role"],
        "controlling"
    );
    merge(&relay, json!({}));
    relay.restart(Signal::SIGKILL);
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);

    let mut merged = merge(&relay, json!({"sdp": server.sdp(""), "sdp_type": "answer"}));
    assert_eq!(merged["role"], "non-controlling");
    server
        .answering(merged["controller"].take())
        .expect(FloorRequest);
}

#[test]
fn the_priority_that_a_controller_is_told_has_a_ceiling_and_an_offered_0_is_echoed() {
    let (relay, server) = (Relay::start(), Peer::new("server"));
    for (call, sdp, expected) in [
        ("offer", None, "mc_priority=99"),
        (
            "high",
            Some(server.sdp("mc_priority=200")),
            "mc_priority=99",
        ),
        ("zero", Some(server.sdp("mc_priority=0")), "mc_priority=0"),
    ] {
        let answer = relay.api(
            "PUT",
            call,
            json!({"controller": {"sdp": sdp, "priority_ceiling": 99}}),
            201,
        );
        let ours = answer["controller"]["relay"]["sdp"].as_str().unwrap();
        assert!(
            ours.split([' ', ';', '\r']).any(|word| word == expected),
            "{ours}"
        );
    }
}
