//! The kernel and the sockets, given the same packets, send the same frames.

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::rig::*;
use crate::support::*;

const DUAL_FLOOR: Field = Field::FloorIndicator(0x8200);

type Frames = Vec<Vec<u8>>;

/// Plays a story on both paths and with both IP versions. It returns the frames of each of its steps.
fn compare(toml: &str, story: fn(&Rig) -> Vec<Frames>) {
    for ipv6 in [false, true] {
        let play = |kernel| {
            let play = || story(&Rig::with(Mode { kernel, ipv6 }, &[], toml));
            std::thread::scope(|scope| scope.spawn(play).join().unwrap())
        };
        for (step, (sockets, kernel)) in play(false).into_iter().zip(play(true)).enumerate() {
            let odd = sockets
                .iter()
                .zip(&kernel)
                .find(|(one, other)| one != other);
            assert!(
                sockets == kernel,
                "step {step}, IPv6 {ipv6}: {} and {} frames, {odd:02x?}",
                sockets.len(),
                kernel.len()
            );
        }
    }
}

/// Ten packets of several lengths, which must reach so many local listeners and the partner, and go by the kernel.
#[track_caller]
fn burst(rig: &Rig, talker: &Party, first: u16, [local, partner]: [usize; 2]) -> Frames {
    rig.warm_up(talker, first);
    let (net, earlier) = (rig.net_of(talker), rig.in_the_kernel());
    (1..=10).for_each(|n| {
        net.play(
            talker,
            &talker.rtp(first + n, &vec![n as u8; usize::from(n * n * 5)]),
        )
    });
    net.play(talker, &talker.barrier(first + 11));
    let frames = [
        rig.local.until_barriers(local),
        rig.partner.until_barriers(partner),
    ]
    .concat();
    assert_eq!(frames.len(), 10 * (local + partner));
    assert!(earlier == 0.0 || rig.in_the_kernel() == earlier + 10.0);
    frames
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn each_listener_gets_the_same_frames_as_the_floor_and_the_members_change() {
    compare("", |rig| {
        let [server, alice, bob] = rig.crew(json!({"timers": {"t1_ms": 600_000}}));
        let mut steps = vec![burst(rig, &server, 0, [2, 0])];

        let mut carol = rig.local.party("carol", 6004, 97);
        carol.peer.keys = json!({"hears": "overridden"});
        carol.peer.answer = rig
            .relay
            .api("PUT", "c/participants/carol", carol.participant(), 201);
        steps.push(burst(rig, &server, 100, [3, 0]));

        server.peer.grant(&bob.peer);
        steps.push(burst(rig, &bob, 200, [2, 1]));
        server
            .peer
            .send(FloorTaken, [Field::Ssrc(server.ssrc()), DUAL_FLOOR]);
        eventually("the override", || {
            alice
                .peer
                .expect(FloorTaken)
                .fields()
                .any(|it| it == DUAL_FLOOR)
                .then_some(())
        });
        steps.push(burst(rig, &server, 300, [2, 0]));
        steps.push(burst(rig, &bob, 400, [2, 1]));

        // From the moment that anybody is told, the talker is not heard. Nor is a stranger, or one who never was.
        server.peer.send(FloorIdle, [DUAL_FLOOR]);
        alice.peer.expect(FloorIdle);
        rig.warm_up(&bob, 500);
        server.peer.send(FloorIdle, []);
        carol.peer.expect(FloorIdle);
        rig.local.play(&bob, &bob.rtp(501, b"too late"));
        rig.local.play(&alice, &alice.rtp(1, b"never granted"));
        rig.warm_up(&server, 600);
        let stranger = (server.at.ip(), 5010).into();
        rig.partner.inject(&rig.partner.frame(
            stranger,
            server.peer.relay("media"),
            &server.rtp(601, b"forged"),
        ));
        rig.relay.await_drops("unknown_source", 1);
        eventually("two drops", || {
            (rig.relay.metric("dropped_total", &["no_permission"]) >= 2.0).then_some(())
        });
        rig.relay
            .api("DELETE", "c/participants/alice", json!(null), 204);
        steps.push(burst(rig, &server, 700, [2, 0]));
        steps
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn a_checksum_that_is_left_to_the_interface_comes_out_right() {
    compare("", |rig| {
        let [server, ..] = rig.crew(json!({}));
        rig.warm_up(&server, 0);
        let (socket, earlier) = (rig.partner.socket(&server), rig.in_the_kernel());
        for packet in [
            server.rtp(1, b"odd"),
            server.rtp(2, b"even"),
            server.barrier(3),
        ] {
            socket.send_to(&packet, server.peer.relay("media")).unwrap();
        }
        let frames = rig.local.until_barriers(2);
        assert!(frames.len() == 4 && (earlier == 0.0 || rig.in_the_kernel() == earlier + 2.0));
        vec![frames]
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn hundreds_of_listeners_each_get_their_copy() {
    compare("", |rig| {
        let mut server = rig.partner.party("server", 5000, 96);
        let at =
            |n: u16, offset| std::net::SocketAddr::new(rig.local.host(2), 1024 + 4 * n + offset);
        let listeners = (0..300).map(
            |n| json!({"id": n.to_string(), "user": "u", "media": at(n, 0), "floor": at(n, 2)}),
        );
        let body =
            json!({"controller": server.leg(), "participants": listeners.collect::<Vec<_>>()});
        server.peer.answer = rig.relay.api("PUT", "c", body, 201)["controller"].take();
        // A socket's packets wait in a short queue until the neighbour is known.
        let _ = std::net::UdpSocket::bind((rig.local.host(1), 0))
            .unwrap()
            .send_to(b"", (rig.local.host(2), 10_000));
        eventually("the neighbour", || {
            ip("neighbour show dev net1")
                .contains("lladdr")
                .then_some(())
        });
        vec![burst(rig, &server, 0, [300, 0])]
    });
}

fn odd_frame(rig: &Rig, server: &Party, sequence: u16, rng: &mut StdRng) -> Vec<u8> {
    let length = [
        rng.random_range(0..8),
        rng.random_range(0..100),
        rng.random_range(495..505),
    ][rng.random_range(0..3)];
    let mut rtp = server.rtp(
        sequence,
        &(0..length)
            .map(|_| rng.random_range(0..4))
            .collect::<Vec<u8>>(),
    );
    match rng.random_range(0..8) {
        0 => rtp[0] = rng.random(),
        1 => rtp[0] |= rng.random_range(0..0x40) & 0x31,
        2 => rtp[1] |= 0x80,
        3 => rtp.truncate(rng.random_range(0..=12)),
        _ => {}
    }
    let mut frame = rig
        .partner
        .frame(server.at, server.peer.relay("media"), &rtp);
    let (size, udp) = (frame.len(), frame.len() - rtp.len() - 8);
    match rng.random_range(0..12) {
        0 => frame.truncate(rng.random_range(14..size)),
        1 => frame[rng.random_range(0..size)] ^= 1 << rng.random_range(0..8),
        2 => frame[rng.random_range(12..udp + 8)] ^= 1 << rng.random_range(0..8),
        3 => frame[udp + 6..udp + 8].fill(0),
        4 => frame.resize(size.max(60), 0xAA),
        5 => frame.extend([0xAA; 4]),
        6 => drop(frame.splice(12..12, [0x81, 0, 0, rng.random_range(0..2)])),
        _ => {}
    }
    frame
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn odd_and_cut_off_packets_meet_the_same_fate() {
    compare("", |rig| {
        let ([server, ..], mut rng) = (rig.crew(json!({})), StdRng::seed_from_u64(24_380));
        rig.warm_up(&server, 0);
        let round = |round: u16| {
            (1..50).for_each(|n| {
                rig.partner
                    .inject(&odd_frame(rig, &server, 50 * round + n, &mut rng))
            });
            rig.partner.play(&server, &server.barrier(50 * round + 50));
            rig.local.until_barriers(2)
        };
        let steps: Vec<Frames> = (0..60).map(round).collect();
        let (passed, in_the_kernel) = (steps.concat().len() / 2, rig.in_the_kernel());
        assert!(
            (1000..2500).contains(&passed) && (in_the_kernel == 0.0 || in_the_kernel > 500.0),
            "{passed} {in_the_kernel}"
        );
        steps
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn speech_in_the_kernel_is_counted_and_measured_like_any_other() {
    let rig = Rig::new(KERNEL);
    let [server, ..] = rig.crew(json!({}));
    rig.warm_up(&server, 0);
    let count = |direction| {
        rig.relay.metric(
            "media_packets_total",
            &[&format!("direction=\"{direction}\"")],
        )
    };
    let earlier = [rig.in_the_kernel(), count("in"), count("out")];
    (1..=20)
        .filter(|n| ![7, 8, 15].contains(n))
        .for_each(|n| rig.partner.play(&server, &server.rtp(n, b"words")));
    (0..34).for_each(|_| drop(rig.local.next()));
    let later = [rig.in_the_kernel(), count("in"), count("out")];
    assert_eq!([0, 1, 2].map(|n| later[n] - earlier[n]), [17.0, 17.0, 34.0]);
    assert_eq!(rig.relay.metric("speech_lost_total", &[]), 3.0);
    assert!(rig.relay.metric("speech_jitter_seconds", &[]) > 0.0);
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn speech_in_the_kernel_holds_t1_off_until_t2_ends_the_burst() {
    let rig = Rig::new(KERNEL);
    let [mut alice, mut bob] =
        [("alice", 6000), ("bob", 6002)].map(|(name, port)| rig.local.party(name, port, 96));
    rig.create(
        json!({"timers": {"t1_ms": 2000, "t2_ms": 5000}}),
        None,
        &mut [&mut alice, &mut bob],
    );
    alice.peer.send(FloorRequest, []);
    alice.peer.expect(FloorGranted);
    alice.peer.floor.set_nonblocking(true).unwrap();
    let (mut sequence, mut buffer) = (0, [0; 200]);
    let next = eventually("the burst's end", || {
        sequence += 1;
        rig.local.play(&alice, &alice.rtp(sequence, b"words"));
        alice
            .peer
            .floor
            .recv(&mut buffer)
            .ok()
            .map(|size| parse(&buffer[..size]))
    });
    assert!(
        next.kind() == FloorRevoke
            && next
                .fields()
                .any(|it| matches!(it, Field::RejectCause { cause: 2, .. }))
    );
    assert!(rig.in_the_kernel() > f64::from(sequence) / 2.0);
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn a_flood_gets_no_more_than_its_rate() {
    let rig = Rig::with(KERNEL, &[], "[limits]\nmedia_rate = 300");
    let ([server, ..], began) = (rig.crew(json!({})), std::time::Instant::now());
    rig.warm_up(&server, 0);
    let earlier = rig
        .relay
        .metric("media_packets_total", &["direction=\"in\""]);
    (1..=1000).for_each(|n| rig.partner.play(&server, &server.rtp(n, b"words")));
    eventually("all to be counted", || {
        rig.in_the_kernel();
        let lost = rig.relay.metric("kernel_drops_total", &[]);
        (rig.relay
            .metric("media_packets_total", &["direction=\"in\""])
            + lost
            >= earlier + 1000.0)
            .then_some(())
    });
    let passed = rig
        .relay
        .metric("media_packets_total", &["direction=\"out\""])
        / 2.0;
    assert!(
        passed <= 300.0 * (1.0 + began.elapsed().as_secs_f64()),
        "{passed}"
    );
    assert!(rig.relay.metric("dropped_total", &["rate_limited"]) > 0.0);
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn an_override_that_names_no_ssrc_takes_effect_at_once() {
    let rig = Rig::new(KERNEL);
    let [server, alice, bob] = rig.crew(json!({"timers": {"t1_ms": 600_000}}));
    server.peer.grant(&alice.peer);
    bob.peer.expect(FloorTaken);
    rig.warm_up(&alice, 0);
    server.peer.send(FloorTaken, [DUAL_FLOOR]);
    bob.peer.expect(FloorTaken);
    assert_eq!(rig.relay.metric("kernel_flows", &[]), 0.0);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_hosted_partner_is_served_by_its_own_side_and_key_presses_are_renumbered() {
    compare("", |rig| {
        let mut city = rig.partner.party("city", 5000, 96);
        city.peer.keys = json!({"side": "partner", "partner": "city"});
        let mut alice = rig.local.party("alice", 6000, 104);
        rig.create(
            json!({"timers": {"t1_ms": 600_000}}),
            None,
            &mut [&mut city, &mut alice],
        );
        for (party, number) in [(&city, 104), (&alice, 101)] {
            let events = format!(
                "AVP {number} {}\na=rtpmap:{number} telephone-event/16000",
                party.payload_type
            );
            let sdp = party.leg()["sdp"]
                .as_str()
                .unwrap()
                .replace(&format!("AVP {}", party.payload_type), &events);
            rig.relay.api(
                "PATCH",
                &format!("c/participants/{}", party.peer.name),
                json!({"sdp": sdp}),
                200,
            );
        }
        alice.peer.send(FloorRequest, []);
        alice.peer.expect(FloorGranted);
        let towards_the_partner = burst(rig, &alice, 0, [0, 1]);
        alice.peer.send(FloorRelease, []);
        alice.peer.expect(FloorIdle);

        city.peer.send(FloorRequest, []);
        city.peer.expect(FloorGranted);
        let from_the_partner = burst(rig, &city, 0, [1, 0]);
        for sequence in 12..20 {
            let mut press = city.rtp(sequence, &[5, 10, 1, 64]);
            press[1] = 104;
            rig.partner.play(&city, &press);
            press[1] = 101;
            assert_eq!(rig.local.next().2, press);
        }
        city.peer.send(FloorRelease, []);
        alice.peer.expect(FloorIdle);
        assert!(
            rig.relay
                .metric("speech_received_total", &["partner=\"city\""])
                >= 19.0
        );
        assert!(
            rig.relay.metric(
                "media_packets_total",
                &["side=\"partner\"", "direction=\"out\""]
            ) >= 11.0
        );
        vec![towards_the_partner, from_the_partner]
    });
}
