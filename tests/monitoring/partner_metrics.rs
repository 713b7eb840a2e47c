//! What a real relay measures of a partner.

use std::time::SystemTime;

use mcptt_relay::wire::Kind::*;
use serde_json::json;

use crate::support::{Peer, Relay, eventually};

#[test]
fn a_request_that_is_never_answered_is_counted() {
    let relay = Relay::start();
    let [_server, alice, _] = relay.crew(json!({}));
    alice.send(FloorRequest, []);
    relay.await_metric("floor_unanswered_total", &[r#"partner="default""#], 1.0);
    assert_eq!(relay.metric("floor_access_seconds_count", &[]), 0.0);
}

#[test]
fn only_the_partners_own_missing_packets_are_loss() {
    let relay = Relay::start();
    let [server, alice, bob] = relay.crew(json!({}));
    server.grant(&alice);
    let ours: Vec<_> = (0..10).map(|_| alice.speak()).collect();
    ours.iter().for_each(|packet| bob.hears(packet));
    [0, 9]
        .into_iter()
        .for_each(|number| server.play(&ours[number]));
    relay.await_drops("echo", 2);

    let theirs: Vec<_> = (0..10).map(|_| server.frame()).collect();
    let sent = [0, 1, 3, 2, 3, 6, 7, 9].map(|number| &theirs[number]);
    sent.iter().for_each(|packet| server.play(packet));
    sent.iter().for_each(|packet| bob.hears(packet));
    server.send(FloorIdle, []);
    relay.await_metric("speech_received_total", &[], 8.0);
    assert_eq!(relay.metric("speech_lost_total", &[]), 3.0);
}

/// Packets that are sent together are as late as their timestamps are apart: here a unit is 1/48,000 s.
#[test]
fn jitter_follows_the_clock_rate_that_any_leg_has_negotiated() {
    let relay = Relay::start();
    let (mut server, mut alice) = (Peer::new("server"), Peer::new("alice"));
    relay.create("c", json!({}), Some(&mut server), &mut []);
    let opus = |peer: &Peer| {
        peer.sdp("")
            .replace("RTP/AVP 0 97", "RTP/AVP 96")
            .replace("97 AMR-WB/16000", "96 opus/48000/2")
    };
    relay.describe(&mut alice, opus, 201);
    for number in 0..96u32 {
        let mut packet = server.frame();
        packet[4..8].copy_from_slice(&(number * 14_400).to_be_bytes());
        server.play(&packet);
    }
    relay.await_metric("speech_received_total", &[], 96.0);
    let jitter = relay.metric("speech_jitter_seconds", &[]);
    assert!((0.2..0.35).contains(&jitter), "{jitter}");
}

#[test]
fn a_partner_is_heard_only_when_it_sends() {
    let relay = Relay::start();
    let [server, alice, _] = relay.crew(json!({}));
    let heard = || relay.metric("partner_last_heard_timestamp_seconds", &[]);
    alice.send(FloorRequest, []);
    server.expect(FloorRequest);
    assert_eq!(heard(), 0.0);
    let before = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    server.send(FloorIdle, []);
    assert!(
        eventually("the partner to be heard", || Some(heard())
            .filter(|at| *at > 0.0))
            >= before
    );
}
