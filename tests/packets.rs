//! Floor control and speech through a real relay, over real sockets.

mod support;

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use serde_json::{Value, json};
use support::*;

#[test]
fn floor_control_and_speech_cross_the_boundary_on_ipv4_and_ipv6() {
    for (local, partner) in [
        ("127.0.0.1", "127.0.0.1"),
        ("::1", "127.0.0.1"),
        ("127.0.0.1", "::1"),
    ] {
        let relay = Relay::with(&format!(
            "[local]\naddress = '{local}'\n[partner]\naddress = '{partner}'"
        ));
        let (mut server, mut alice, mut bob) = (
            Peer::on(partner, "server"),
            Peer::on(local, "alice"),
            Peer::on(local, "bob"),
        );
        relay.create(
            "c",
            json!({}),
            Some(&mut server),
            &mut [&mut alice, &mut bob],
        );
        assert_eq!(
            alice.relay("floor"),
            bob.relay("floor"),
            "legs share their call's ports"
        );

        let remote = server.speak();
        alice.hears(&remote);
        bob.hears(&remote);
        server.grant(&alice);
        assert!(
            bob.expect(FloorTaken)
                .fields()
                .any(|field| field == Field::GrantedPartysIdentity(alice.user()))
        );
        let speech = alice.speak();
        server.hears(&speech);
        bob.hears(&speech);

        server.play(&speech);
        bob.speak();
        bob.expect(FloorRevoke);
        let remote = server.speak();
        alice.hears(&remote);
        bob.hears(&remote);
        server.hears(&alice.speak());
        relay.await_drops("echo", 1);
        relay.await_metric("media_packets_total", &["direction=\"out\""], 8.0);
        assert_eq!(
            relay.metric(
                "floor_access_seconds_count",
                &["outcome=\"granted\"", "partner=\"default\""]
            ),
            1.0
        );
        assert!(relay.metric("forwarding_seconds_count", &["plane=\"media\""]) >= 3.0);
    }
}

#[test]
fn the_passive_queue_shows_in_the_api_and_survives_a_split_and_a_merge() {
    let relay = Relay::start();
    let [server, alice, bob] = relay.crew(json!({}));
    server.grant(&alice);
    bob.send(FloorRequest, [Field::FloorPriority(5)]);
    server.expect(FloorRequest);
    assert_eq!(
        relay.show("c")["queue"],
        json!([{"participant": "bob", "priority": 5}])
    );
    assert_eq!(
        relay.metric("queued_requests", &["\"non-controlling\""]),
        1.0
    );

    let split = run(&["calls", "split", "c", "--target", &relay.url]);
    assert!(
        text(&split.stdout).starts_with("c: controlling"),
        "{split:?}"
    );
    bob.hears(&alice.speak());
    alice.send(FloorRelease, []);
    bob.expect(FloorGranted);

    assert!(
        run(&["calls", "merge", "c", "--target", &relay.url])
            .status
            .success()
    );
    server.expect(FloorRelease);
    server.send(FloorGranted, [path(&server.expect(FloorRequest))]);
    server.send(FloorAck, [Field::Source(9), path_to(&bob)]);
    bob.expect(FloorAck);
    server.hears(&bob.speak());
    assert_eq!(relay.metric("role_changes_total", &[]), 2.0);
}

fn path_to(peer: &Peer) -> Field {
    let references = vec![peer.answer["reference"].as_u64().unwrap() as u32];
    Field::TrackInfo(mcptt_relay::wire::TrackInfo {
        queueing_capability: 1,
        participant_type: b"unknown".into(),
        references,
    })
}

#[test]
fn a_lost_partner_shows_in_the_api_the_log_and_the_metrics() {
    let relay = Relay::start();
    let [server, alice, bob] =
        relay.crew(json!({"on_partner_loss": "split", "partner_timeout_ms": 100}));
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    bob.hears(&alice.speak());
    assert_eq!(
        (
            relay.show("c")["partner_lost"].clone(),
            relay.metric("partner_lost_calls", &[])
        ),
        (json!(true), 1.0)
    );
    eventually("the log line", || relay.logged("partner lost").pop());
    alice.send(FloorRelease, []);
    // The first is about Alice's request.
    for _ in 0..10 {
        if relay.show("c")["role"] == "controlling" {
            server.send(FloorIdle, [path(&server.expect(FloorQueuePositionRequest))]);
        }
    }
    relay.await_metric("partner_lost_calls", &[], 0.0);
}

#[test]
fn a_release_does_not_overtake_the_speech_that_waits_before_it() {
    let relay = Relay::start();
    let [server, alice, _] = relay.crew(json!({}));
    server.grant(&alice);
    relay.signal(Signal::SIGSTOP);
    let speech = Vec::from_iter((0..50).map(|_| alice.speak()));
    alice.send(FloorRelease, []);
    relay.signal(Signal::SIGCONT);
    speech.iter().for_each(|packet| server.hears(packet));
}

#[test]
fn a_call_shows_that_it_aggregates_by_its_key_or_by_what_it_has_found() {
    for (key, before, after) in [
        (json!(null), false, true),
        (json!(true), true, true),
        (json!(false), false, false),
    ] {
        let relay = Relay::start();
        let (mut server, mut alice) = (
            Peer::new("server").with(json!({"aggregate": key})),
            Peer::new("alice"),
        );
        relay.create("c", json!({}), Some(&mut server), &mut [&mut alice]);
        assert_eq!(relay.show("c")["aggregating"], before);
        alice.send(FloorRequest, []);
        server.expect(FloorRequest);
        server.send(FloorGranted, []);
        alice.expect(FloorGranted);
        assert_eq!(relay.show("c")["aggregating"], after);
    }
}

#[test]
fn each_bad_datagram_is_counted_by_reason_and_changes_nothing() {
    let relay = Relay::start();
    let [server, alice, _] = relay.crew(json!({}));
    let request = alice
        .message(FloorRequest, [Field::FloorPriority(1)])
        .as_bytes()
        .to_vec();
    let altered = |at: usize, octet| [&request[..at], &[octet], &request[at + 1..]].concat();
    socket("127.0.0.1")
        .send_to(&request, alice.relay("floor"))
        .unwrap();
    alice.media.send_to(&request, alice.relay("floor")).unwrap();
    alice
        .floor
        .send_to(&request, server.relay("floor"))
        .unwrap();
    for datagram in [
        request[..13].into(),
        vec![0x80],
        altered(0, 0x8c),
        altered(8, b'X'),
        altered(13, 1),
        [&request[..], &[0; 5000]].concat(),
    ] {
        alice.send_bytes(&datagram);
    }
    alice.play(b"not RTP");
    alice.send(FloorGranted, []);
    server.send(FloorGranted, []);
    let reasons = [
        "unknown_subtype",
        "not_floor_control",
        "private_layout",
        "too_long",
        "wrong_direction",
        "no_addressee",
    ];
    for (reason, count) in reasons
        .map(|reason| (reason, 1))
        .into_iter()
        .chain([("unknown_source", 3), ("malformed", 3)])
    {
        relay.await_drops(reason, count);
    }
    assert_eq!(
        (
            relay.metric("dropped_total", &[]),
            relay.metric("floor_messages_total", &["\"out\""])
        ),
        (12.0, 0.0)
    );
    server.grant(&alice);
}

#[test]
fn a_flood_does_not_flood_the_log() {
    let relay = Relay::start();
    let [_, alice, _] = relay.crew(json!({}));
    let stranger = socket("127.0.0.1");
    for round in 1..=20 {
        (0..50).for_each(|_| _ = stranger.send_to(b"junk", alice.relay("floor")).unwrap());
        relay.await_drops("unknown_source", 50 * round);
    }
    assert!(
        eventually("a line", || Some(relay.logged("packet dropped").len())
            .filter(|&lines| lines > 0))
            < 10
    );
}

#[test]
fn a_leg_that_cannot_be_reached_stops_no_other() {
    let relay = Relay::start();
    let (mut server, mut gone, mut bob) =
        (Peer::new("server"), Peer::new("gone"), Peer::new("bob"));
    // The kernel refuses to send to a broadcast address, and the closed ports answer with ICMP.
    let mut refused = Peer::new("refused")
        .with(json!({"floor": "127.255.255.255:9", "media": "127.255.255.255:9"}));
    gone.keys = json!({"floor": format!("{}:9", private_address()), "media": format!("{}:9", private_address())});
    relay.create(
        "c",
        json!({}),
        Some(&mut server),
        &mut [&mut gone, &mut refused, &mut bob],
    );
    for _ in 0..3 {
        bob.hears(&server.speak());
        server.send(FloorIdle, []);
        bob.expect(FloorIdle);
    }
    relay.await_drops("send_failed", 6);
}

#[test]
fn each_leg_is_sent_its_own_dialect() {
    let relay = Relay::start();
    let mut server = Peer::new("server")
        .with(json!({"track_info_length": "short", "floor_ssrc": 77, "send_user_id": true}));
    let mut alice = Peer::new("alice").with(json!({"field_ids": "early", "omit_fields": [13]}));
    relay.create("c", json!({}), Some(&mut server), &mut [&mut alice]);
    alice.send(FloorRequest, []);
    let (request, _) = receive(&server.floor);
    assert_eq!(
        (
            parse(&request).ssrc(),
            request[12],
            &request[request.len() - 16..][..2]
        ),
        (77, 6, &[11, 5][..])
    );
    server.send(
        FloorDeny,
        [
            Field::FloorIndicator(0x8000),
            Field::Duration(3),
            path(&parse(&request)),
        ],
    );
    assert_eq!(alice.expect(FloorDeny).as_bytes()[12..], [103, 2, 0, 3]);
}

#[test]
fn sender_reports_take_the_rtcp_port_or_are_multiplexed() {
    let relay = Relay::start();
    let (mut server, mut alice, mut bob) =
        (Peer::new("server"), Peer::new("alice"), Peer::new("bob"));
    bob.keys = json!({"rtcp": bob.media.local_addr().unwrap()});
    relay.create(
        "c",
        json!({}),
        Some(&mut server),
        &mut [&mut alice, &mut bob],
    );
    let rtcp_of = |peer: &Peer| (peer.relay("media").ip(), peer.relay("media").port() + 1).into();
    let report = [&[0x80, 200, 0, 6][..], &[7; 24]].concat();
    server
        .rtcp
        .send_to::<std::net::SocketAddr>(&report, rtcp_of(&server))
        .unwrap();
    assert_eq!(receive(&alice.rtcp), (report.clone(), rtcp_of(&alice)));
    bob.hears(&report);
    bob.play(&[0x80, 201, 0, 1, 0, 0, 0, 1]);
    relay.await_drops("rtcp", 1);
}

#[test]
fn the_bearer_carries_one_copy_for_those_on_it() {
    let relay = Relay::start();
    let (mut server, mut alice, mut bearer) =
        (Peer::new("server"), Peer::new("alice"), Peer::new("bearer"));
    alice.keys = json!({"on_bearer": true});
    bearer.answer = relay.create(
        "c",
        json!({"bearer": bearer.leg()}),
        Some(&mut server),
        &mut [&mut alice],
    )["bearer"]
        .clone();
    bearer.hears(&server.speak());
    server.send(FloorIdle, []);
    bearer.expect(FloorIdle);
    relay.await_metric("media_packets_total", &["\"out\""], 1.0);
    relay.await_metric("floor_messages_total", &["\"out\""], 1.0);
}

#[test]
fn legs_at_one_address_get_ports_of_their_own() {
    let relay = Relay::start();
    let (mut server, mut gateway) = (Peer::new("server"), Peer::new("gateway"));
    relay.create("c", json!({}), Some(&mut server), &mut [&mut gateway]);
    let mut twin = gateway.participant();
    twin["id"] = json!("twin");
    let first = std::mem::replace(
        &mut gateway.answer,
        relay.api("PUT", "c/participants/twin", twin, 201),
    );
    assert_ne!(first["relay"], gateway.answer["relay"]);
    server.grant(&gateway);
    assert_eq!(relay.names("c", "talkers"), ["twin"]);
    relay.api("DELETE", "c/participants/twin", Value::Null, 204);
    server.expect(FloorRelease);
    assert_eq!(relay.metric("port_sets", &["\"local\""]), 1.0);
}

fn class_of_next_datagram(socket: &UdpSocket) -> i32 {
    let (mut payload, mut control) = ([0; 200], nix::cmsg_space!(i32));
    let mut slices = [IoSliceMut::new(&mut payload)];
    match recvmsg::<()>(
        socket.as_raw_fd(),
        &mut slices,
        Some(&mut control),
        MsgFlags::empty(),
    )
    .unwrap()
    .cmsgs()
    .unwrap()
    .next()
    {
        Some(ControlMessageOwned::Ipv4Tos(class)) => class.into(),
        Some(ControlMessageOwned::Ipv6TClass(class)) => class,
        other => panic!("{other:?}"),
    }
}

#[test]
fn each_side_has_its_dscp() {
    let relay = Relay::with("[local]\naddress = '::1'\n[partner]\ndscp = 34");
    let (mut server, mut alice) = (Peer::new("server"), Peer::on("::1", "alice"));
    setsockopt(&server.floor, sockopt::IpRecvTos, &true).unwrap();
    setsockopt(&alice.media, sockopt::Ipv6RecvTClass, &true).unwrap();
    relay.create("c", json!({}), Some(&mut server), &mut [&mut alice]);
    alice.send(FloorRequest, []);
    server.speak();
    assert_eq!(
        [&server.floor, &alice.media].map(class_of_next_datagram),
        [34 << 2, 46 << 2]
    );
}
