//! What IMS networks expect beside speech: key presses, comfort noise, bandwidth lines and keep-alives.

mod support;

use mcptt_relay::wire::Kind::*;
use serde_json::json;
use support::*;

const KEY_PRESS: &[u8] = &[5, 10, 1, 64];

/// Speech under 97, unless that is the number for key presses at its clock rate.
fn with_key_presses(peer: &Peer, number: u8) -> String {
    let speech = if number == 97 { 98 } else { 97 };
    peer.sdp("").replace(
        "0 97\r\na=rtpmap:97",
        &format!(
            "{speech} 120 {number}\r\na=rtpmap:120 telephone-event/8000\r\n\
             a=rtpmap:{number} telephone-event/16000\r\na=rtpmap:{speech}"
        ),
    )
}

fn packet(peer: &Peer, number: u8, payload: &[u8]) -> Vec<u8> {
    under(number, &[&peer.frame()[..12], payload].concat())
}

fn under(number: u8, packet: &[u8]) -> Vec<u8> {
    [&[packet[0], number], &packet[2..]].concat()
}

#[test]
fn key_presses_are_answered_offered_and_renumbered_also_after_a_restart() {
    let mut relay = Relay::apart("");
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::new);
    relay.api("PUT", "c", json!({"timers": {"t1_ms": 600_000}}), 201);
    let answer = relay.describe(&mut alice, |it| with_key_presses(it, 101), 201);
    for lines in [
        "RTP/AVP 97 101\r\ni=speech\r\nb=AS:41\r\n",
        "a=rtpmap:101 telephone-event/16000\r\n",
        "a=ptime:20\r\na=maxptime:240\r\n",
    ] {
        assert!(answer.contains(lines), "{answer}");
    }
    relay.describe(&mut bob, |it| with_key_presses(it, 97), 201);
    assert!(
        relay
            .negotiate(&mut carol, json!({}), 201)
            .contains("RTP/AVP 97 101\r\n")
    );
    relay.describe(&mut carol, |it| with_key_presses(it, 110), 200);
    relay.restart(nix::sys::signal::Signal::SIGKILL);

    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    let press = packet(&alice, 101, KEY_PRESS);
    alice.play(&press);
    bob.hears(&under(97, &press));
    carol.hears(&under(110, &press));

    // Bob would play it as speech, so the next thing that he gets is the speech after it.
    let (noise, speech) = (packet(&alice, 98, &[40; 11]), under(97, &alice.frame()));
    alice.play(&noise);
    alice.play(&speech);
    bob.hears(&under(98, &speech));
}

#[test]
fn neither_a_key_press_nor_comfort_noise_from_a_leg_without_sdp_is_played_as_speech() {
    let (relay, mut server) = (Relay::start(), Peer::new("server"));
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::new);
    relay.create("c", json!({}), Some(&mut server), &mut []);
    relay.describe(&mut alice, |it| it.sdp(""), 201);
    relay.describe(&mut bob, |it| with_key_presses(it, 97), 201);

    let press = packet(&server, 98, KEY_PRESS);
    server.play(&press);
    bob.hears(&under(97, &press));
    alice.hears(&press);
    for noise in [&[40][..], &[40; 11]] {
        let speech = under(97, &server.frame());
        server.play(&packet(&server, 98, noise));
        server.play(&speech);
        bob.hears(&under(98, &speech));
    }
}

#[test]
fn each_port_of_a_quiet_leg_is_sent_what_a_relay_takes_for_a_keep_alive() {
    let relay = Relay::start();
    let mut alice = Peer::new("alice").with(json!({"keepalive_ms": 100}));
    relay.create("c", json!({}), None, &mut [&mut alice]);
    for round in 1..=2 {
        let (rtp, from) = receive(&alice.media);
        assert_eq!(
            (rtp.len(), &rtp[..4], from),
            (12, &[0x80, 20, 0, round][..], alice.relay("media"))
        );
        alice.play(&rtp);
        let (report, from) = receive(&alice.floor);
        assert_eq!((report[1], from), (201, alice.relay("floor")));
        alice.send_bytes(&report);
        let (rtcp, from) = receive(&alice.rtcp);
        assert_eq!(
            (rtcp, from.port()),
            (report, alice.relay("media").port() + 1)
        );
    }
    relay.await_metric("keep_alives_total", &[], 4.0);
    // That reason is routine, and raises no alert.
    relay.await_drops("not_floor_control", 2);
    assert_eq!(relay.metric("dropped_total", &[]), 2.0);
}

#[test]
fn every_leg_of_a_large_call_and_one_on_hold_is_kept_alive() {
    let (relay, mut held) = (Relay::start(), Peer::new("held"));
    let mut peers = Vec::from_iter(
        (0..60).map(|n| Peer::new(&n.to_string()).with(json!({"keepalive_ms": 500}))),
    );
    relay.create("c", json!({}), None, &mut Vec::from_iter(&mut peers));
    let sdp = held.sdp("").replace("a=rtcp:", "a=inactive\r\na=rtcp:");
    relay.negotiate(&mut held, json!({"sdp": sdp, "keepalive_ms": 500}), 201);
    for peer in peers.iter().chain([&held]) {
        assert_eq!(receive(&peer.media).0.len(), 12);
    }
}
