//! Phones behind NAT: keep-alives, and bindings that change.

mod support;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use serde_json::json;
use support::*;

/// Alice latches, and has declared other ports than those of the peer that is returned.
fn behind_nat(relay: &Relay, keys: serde_json::Value) -> [Peer; 2] {
    let (mut server, mut inside) = (Peer::new("server"), Peer::new("alice").with(keys));
    inside.keys["latch"] = json!(true);
    relay.create(
        "c",
        json!({"partner_timeout_ms": 600_000}),
        Some(&mut server),
        &mut [&mut inside],
    );
    [server, inside.rebound()]
}

#[test]
fn each_form_of_keep_alive_opens_each_port_and_goes_no_further() {
    let stun = [&b"\0\x11\0\0\x21\x12\xa4\x42"[..], &[7; 12]].concat();
    for keep_alive in [
        &b""[..],
        b"\r\n",
        &stun,
        b"\x80\xc9\0\x01ssrc",
        b"\x80\x60\0\x01timessrc",
        &[0; 12],
    ] {
        let relay = Relay::start();
        let [server, alice] = behind_nat(&relay, json!({}));
        server.send(FloorTaken, []);
        relay.await_metric("floor_messages_total", &["floor_taken", "\"out\""], 1.0);
        let rtcp_of = |peer: &Peer| (peer.relay("media").ip(), peer.relay("media").port() + 1);
        alice.play(keep_alive);
        alice.rtcp.send_to(keep_alive, rtcp_of(&alice)).unwrap();
        alice.send_bytes(keep_alive);
        let seen = || {
            relay.metric("keep_alives_total", &[]) + relay.metric("dropped_total", &["\"rtcp\""])
        };
        eventually("the keep-alives", || (seen() == 3.0).then_some(()));

        alice.hears(&server.speak());
        let report = [&b"\x80\xc8\0\x06"[..], &server.ssrc.to_be_bytes(), &[0; 20]].concat();
        server.rtcp.send_to(&report, rtcp_of(&server)).unwrap();
        assert_eq!(receive(&alice.rtcp).0, report);
        server.send(FloorIdle, []);
        let told = [0; 2].map(|_| parse(&receive(&alice.floor).0).kind());
        assert_eq!(
            told,
            [FloorTaken, FloorIdle],
            "it is told what it has missed, and is not revoked"
        );
        server.grant(&alice);
        alice.play(keep_alive);
        server.hears(&alice.speak());
        assert_eq!(relay.metric("dropped_total", &["malformed"]), 0.0);
    }
}

#[test]
fn keep_alives_keep_a_call_from_being_idle() {
    let relay = Relay::with("[limits]\nidle_call_seconds = 2");
    let [_, alice] = behind_nat(&relay, json!({}));
    relay.api("PUT", "quiet", json!({}), 201);
    eventually("the quiet call to end", || {
        alice.play(b"");
        (relay.calls().len() < 2).then_some(())
    });
    assert_eq!(relay.calls(), ["c"]);
}

#[test]
fn a_leg_follows_its_own_packets_to_new_ports_and_neither_a_neighbours_nor_late_ones() {
    let relay = Relay::start();
    let [server, before] = behind_nat(&relay, json!({}));
    server.grant(&before);
    server.hears(&before.speak());
    let (late, neighbour) = (
        before.frame(),
        Peer::new("neighbour").answering(before.answer.clone()),
    );
    neighbour.speak();
    neighbour.play(b"");
    neighbour.send(FloorRelease, []);
    relay.await_drops("unknown_source", 3);

    let after = before.rebound();
    server.hears(&after.speak());
    before.play(&late);
    server.hears(&late);
    after.send(FloorRelease, []);
    server.expect(FloorRelease);
    before.send(FloorQueuePositionRequest, []);
    server.expect(FloorQueuePositionRequest);
    server.send(FloorIdle, []);
    after.expect(FloorIdle);
    after.hears(&server.speak());
}

#[test]
fn no_keep_alive_in_the_clear_moves_the_floor_control_of_a_leg_with_a_key() {
    let relay = Relay::start();
    let key =
        json!({"master_key": "11".repeat(16), "master_salt": "22".repeat(12), "mki": "00000001"});
    let [server, alice] = behind_nat(&relay, json!({"srtcp": key}));
    alice.send_bytes(b"");
    relay.await_drops("unknown_source", 1);
    alice.play(b"");
    relay.await_metric("keep_alives_total", &[], 1.0);
    alice.hears(&server.speak());
}

#[test]
fn setting_a_participant_up_again_lets_its_ports_be_learnt_anew() {
    let relay = Relay::start();
    let [server, before] = behind_nat(&relay, json!({}));
    before.play(b"");
    relay.await_metric("keep_alives_total", &[], 1.0);
    let after = before.rebound();
    relay.api("PUT", "c", relay.show("c"), 200);
    after.play(b"");
    relay.await_drops("unknown_source", 1);

    relay.api("PUT", "c/participants/alice", before.answer.clone(), 200);
    before.hears(&server.speak());
    [&before, &after, &before]
        .into_iter()
        .for_each(|phone| phone.play(b""));
    relay.await_metric("keep_alives_total", &[], 4.0);
    after.hears(&server.speak());
}

#[test]
fn a_radio_that_comes_back_at_a_new_address_is_not_paused_and_is_told_who_talks() {
    let relay = Relay::start();
    let [server, alice, bob] = relay.crew(json!({}));
    alice.send_bytes(
        alice
            .message(
                UnicastMediaFlowControl,
                [Field::MediaFlowControlIndicator(false)],
            )
            .with_ack(true)
            .as_bytes(),
    );
    alice.expect(FloorAck);
    server.send(FloorTaken, []);
    bob.expect(FloorTaken);
    let mut again = Peer::new("alice");
    again.answer = relay.api("PUT", "c/participants/alice", again.participant(), 200);
    again.expect(FloorTaken);
    again.hears(&server.speak());
}

#[test]
#[ignore = "needs root, iproute2, nftables and conntrack"]
fn a_phone_behind_a_real_nat_talks_on_when_its_bindings_are_flushed() {
    isolate();
    let home = Namespace::new();
    ip(&format!(
        "link add wan up type veth peer wan netns {}",
        home.0
    ));
    ip("address add 192.0.2.1/24 dev wan");
    _ = [
        "address add 192.0.2.2/24 dev wan",
        "address add 10.0.0.2/32 dev lo",
        "link set wan up",
    ]
    .map(|step| home.ip(step));
    home.run("nft add table ip nat");
    home.run("nft add chain ip nat out { type nat hook postrouting priority 100 ; }");
    let translate_to = |ports: &str| {
        home.run("nft flush chain ip nat out");
        home.run(&format!(
            "nft add rule ip nat out meta l4proto udp snat to 192.0.2.2:{ports}"
        ));
        home.run("conntrack --flush");
    };
    translate_to("10000-10999");

    let relay = Relay::with(&sides("192.0.2.1"));
    let public =
        json!({"latch": true, "floor": "192.0.2.2:9", "media": "192.0.2.2:10", "rtcp": null});
    let (mut server, mut phone) = (
        Peer::on("192.0.2.1", "server"),
        home.within(|| Peer::on("10.0.0.2", "phone")).with(public),
    );
    relay.create("c", json!({}), Some(&mut server), &mut [&mut phone]);
    phone.play(b"");
    relay.await_metric("keep_alives_total", &[], 1.0);
    phone.hears(&server.speak());

    server.grant(&phone);
    for packet in 0..20 {
        (packet == 10).then(|| translate_to("11000-11999"));
        server.hears(&phone.speak());
    }
    phone.send(FloorRelease, []);
    server.expect(FloorRelease);
    server.send(FloorIdle, []);
    phone.expect(FloorIdle);
    phone.hears(&server.speak());
}

#[test]
fn the_old_ports_serve_after_a_new_offer_and_a_new_session_is_not_paused() {
    let relay = Relay::start();
    let [server, _, bob] = relay.crew(json!({}));
    let (mut inside, elsewhere) = (Peer::new("phone"), Peer::new("phone"));
    let set_up = |sdp: String, status| {
        relay.api(
            "PUT",
            "c/participants/phone",
            json!({"user": "sip:phone@a.example", "latch": true, "sdp": sdp}),
            status,
        )
    };
    inside.answer = set_up(inside.sdp(""), 201);
    let phone = inside.rebound();
    phone.play(b"");
    phone.send_bytes(
        phone
            .message(
                UnicastMediaFlowControl,
                [Field::MediaFlowControlIndicator(false)],
            )
            .with_ack(true)
            .as_bytes(),
    );
    phone.expect(FloorAck);
    relay.await_metric("keep_alives_total", &[], 1.0);
    set_up(inside.sdp("").replace("o=", "o=rebooted"), 200);
    server.send(FloorTaken, []);
    bob.expect(FloorTaken);
    phone.hears(&server.speak());
    set_up(elsewhere.sdp(""), 200);
    phone.hears(&server.speak());
}
