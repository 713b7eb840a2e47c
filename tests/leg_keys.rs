//! The keys that change how a leg's floor control and speech are passed on, and what operators see of that.

mod support;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use serde_json::{Value, json};
use support::*;

fn crew(relay: &Relay, call: Value, controller: Value) -> [Peer; 3] {
    let mut server = Peer::new("server").with(controller);
    let mut alice = Peer::new("alice").with(json!({"functional_alias": "sip:chief@a.example"}));
    let mut bob = Peer::new("bob");
    relay.create("c", call, Some(&mut server), &mut [&mut alice, &mut bob]);
    [server, alice, bob]
}

#[test]
fn strict_is_refused_beside_the_keys_that_need_our_additions() {
    let relay = Relay::start();
    let controller =
        |key: &str, value: Value| json!({"floor": "127.0.0.1:9", "strict": true, key: value});
    for (body, field) in [
        (
            json!({"controller": controller("aggregate", json!(true))}),
            "controller.aggregate",
        ),
        (
            json!({"controller": controller("profile", json!("vectorcore"))}),
            "controller.aggregate",
        ),
        (
            json!({"controller": controller("heartbeat_ms", json!(1000))}),
            "controller.heartbeat_ms",
        ),
        (
            json!({"controller": controller("latch", json!(false)), "on_partner_loss": "split"}),
            "on_partner_loss",
        ),
    ] {
        assert_eq!(relay.api("PUT", "c", body, 422)["field"], field);
    }
    relay.api("PUT", "c", json!({"on_partner_loss": "split"}), 201);
    let merge = json!({"controller": controller("aggregate", json!(false))});
    assert_eq!(
        relay.api("POST", "c/merge", merge, 422)["field"],
        "on_partner_loss"
    );
}

#[test]
fn in_a_strict_call_listeners_hear_what_the_controller_sends_back() {
    let relay = Relay::start();
    let [server, alice, bob] = crew(&relay, json!({}), json!({"strict": true}));
    server.grant(&alice);
    let mut packet = alice.speak();
    server.hears(&packet);
    packet.push(1);
    server.play(&packet);
    bob.hears(&packet);
    relay.api("POST", "c/commission", json!({}), 409);
}

#[test]
fn with_single_ssrc_only_the_controllers_copy_is_rewritten() {
    let relay = Relay::start();
    let [server, alice, bob] = crew(
        &relay,
        json!({}),
        json!({"single_ssrc": true, "floor_ssrc": 7}),
    );
    server.grant(&alice);
    let alias = Field::FunctionalAlias("sip:chief@a.example".into());
    assert!(bob.expect(FloorTaken).fields().any(|field| field == alias));
    let packet = alice.speak();
    bob.hears(&packet);
    let (sent_up, _) = receive(&server.media);
    assert_eq!(
        (&sent_up[8..12], &sent_up[12..]),
        (&[0, 0, 0, 7][..], &packet[12..])
    );
}

#[test]
fn the_relays_own_messages_and_decisions_are_counted_apart_from_the_partners() {
    let relay = Relay::start();
    let call = json!({"on_partner_loss": "split", "partner_timeout_ms": 300});
    let [_server, alice, _bob] = crew(&relay, call, json!({"partner": "county"}));
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    let granted = |partner| [partner, r#"decision="granted""#];
    relay.await_metric("floor_decisions_total", &granted(r#"partner="none""#), 1.0);
    assert_eq!(
        relay.metric("floor_decisions_total", &granted(r#"partner="county""#)),
        0.0
    );
    assert_eq!(
        relay.metric("floor_access_seconds_count", &[r#"partner="county""#]),
        0.0
    );
}

#[test]
fn a_new_call_sends_its_first_heartbeat_and_counts_it() {
    let relay = Relay::start();
    let [server, ..] = crew(&relay, json!({}), json!({"heartbeat_ms": 3_600_000}));
    server.expect(FloorQueuePositionRequest);
    relay.await_metric("floor_originated_total", &[r#"reason="heartbeat""#], 1.0);
}

#[test]
fn a_talker_whose_sdp_no_longer_sends_is_revoked_and_denied() {
    let (relay, [mut alice, mut bob]) = (Relay::start(), ["alice", "bob"].map(Peer::new));
    relay.api("PUT", "c", json!({"max_queue": 0}), 201);
    for peer in [&mut alice, &mut bob] {
        let answer = relay.describe(peer, |peer| peer.sdp("mc_queueing"), 201);
        assert!(!answer.contains("mc_queueing"), "the call has no queue");
    }
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    relay.describe(
        &mut alice,
        |peer| {
            peer.sdp("")
                .replace("m=application", "a=recvonly\r\nm=application")
        },
        200,
    );
    alice.expect(FloorRevoke);
    assert!(relay.names("c", "talkers").is_empty());
    assert_eq!(
        relay.show("c")["participants"][0]["negotiated"]["receive_only"],
        true
    );
}

#[test]
fn the_version_names_a_commit() {
    let version = text(&run(&["--version"]).stdout);
    assert!(
        version.starts_with(concat!("mcptt-relay ", env!("CARGO_PKG_VERSION"), " (")),
        "{version}"
    );
}
