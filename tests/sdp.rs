//! Legs that are set up by offer and answer.

mod support;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use serde_json::{Value, json};
use support::*;

/// Puts a participant with this SDP into call `c`, and returns ours.
#[track_caller]
fn put(relay: &Relay, peer: &mut Peer, sdp: Option<String>, status: u16) -> String {
    relay.negotiate(peer, json!({"sdp": sdp}), status)
}

#[track_caller]
fn offer(relay: &Relay, peer: &mut Peer, parameters: &str) -> String {
    put(relay, peer, Some(peer.sdp(parameters)), 201)
}

fn parameters(sdp: &str) -> &str {
    sdp.lines()
        .find_map(|line| line.strip_prefix("a=fmtp:MCPTT "))
        .unwrap_or_default()
}

fn under(relay: &Relay, parameters: &str) -> Peer {
    let server = Peer::new("server");
    let answer = relay.api(
        "PUT",
        "c",
        json!({"controller": {"sdp": server.sdp(parameters)}, "preempt_priority": 200}),
        201,
    );
    server.answering(answer["controller"].clone())
}

/// 14.2.1, 14.2.2, 14.3.1 and 14.3.2.
#[test]
fn an_offer_is_answered_line_for_line_and_its_parameters_take_effect() {
    let relay = Relay::start();
    let (server, mut alice, mut bob) = (
        under(&relay, "mc_queueing;mc_priority=9"),
        Peer::new("alice"),
        Peer::new("bob"),
    );
    let with_video =
        alice.sdp("mc_queueing;mc_priority=20;mc_floor_ssrc=77;mc_implicit_request;mc_granted");
    let answer = put(
        &relay,
        &mut alice,
        Some(with_video.replace("m=app", "m=video 5 RTP/AVP 31\r\nm=app")),
        201,
    );
    let media: Vec<&str> = answer
        .lines()
        .filter(|line| line.starts_with("m="))
        .collect();
    let (audio, floor) = (alice.relay("media").port(), alice.relay("floor").port());
    assert_eq!(
        media,
        [
            &format!("m=audio {audio} RTP/AVP 97"),
            "m=video 0 RTP/AVP 31",
            &format!("m=application {floor} udp MCPTT")
        ]
    );
    let ssrc = &alice.answer["negotiated"]["media_ssrc"];
    assert!(
        parameters(&answer).starts_with(&format!(
            "mc_queueing;mc_priority=20;mc_implicit_request;mc_ssrc={ssrc};mc_floor_ssrc="
        )),
        "{answer}"
    );
    assert_eq!(parameters(&offer(&relay, &mut bob, "mc_unheard_of")), "");

    let request = server.expect(FloorRequest);
    assert_eq!(
        (
            request.track_info().unwrap().queueing_capability,
            request.fields().next()
        ),
        (1, Some(Field::FloorPriority(20)))
    );
    server.send(FloorGranted, [path(&request)]);
    assert_eq!(alice.expect(FloorGranted).ssrc(), 77);
    assert!(
        bob.expect(FloorTaken)
            .fields()
            .any(|field| field == Field::Ssrc(ssrc.as_u64().unwrap() as u32))
    );
    let speech = alice.speak();
    server.hears(&speech);
    bob.hears(&speech);
}

#[test]
fn an_implicit_request_is_granted_in_the_answer_if_the_offer_allows_that() {
    let relay = Relay::start();
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::new);
    relay.api("PUT", "c", json!({}), 201);
    offer(&relay, &mut carol, "");
    let asking = "mc_implicit_request;mc_granted;mc_queueing";
    let answer = offer(&relay, &mut alice, asking);
    assert!(
        answer.contains("mc_granted") && !offer(&relay, &mut bob, asking).contains("mc_granted")
    );
    let again = alice.sdp(asking);
    assert_eq!(put(&relay, &mut alice, Some(again), 200), answer);
    assert_eq!(
        (relay.names("c", "talkers"), relay.names("c", "queue")),
        (vec!["alice".into()], vec!["bob".into()])
    );
}

#[test]
fn no_negotiated_priority_means_the_default_and_no_joiner_pre_empts() {
    let relay = Relay::start();
    let [mut alice, mut bob, mut carol, mut dave] =
        ["alice", "bob", "carol", "dave"].map(Peer::new);
    relay.api("PUT", "c", json!({"preempt_priority": 200}), 201);
    [&mut alice, &mut bob]
        .into_iter()
        .for_each(|peer| _ = offer(&relay, peer, "mc_queueing"));
    let trusted =
        json!({"user": "sip:carol", "sdp": carol.sdp("mc_queueing"), "max_priority": 150});
    carol.answer = relay.api("PUT", "c/participants/carol", trusted, 201);
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    for (peer, expected) in [(&bob, 0), (&carol, 150)] {
        peer.send(FloorRequest, [Field::FloorPriority(199)]);
        assert_eq!(
            peer.expect(FloorQueuePositionInfo).fields().next(),
            Some(Field::QueueInfo {
                position: 1,
                priority: expected
            })
        );
    }
    offer(
        &relay,
        &mut dave,
        "mc_queueing;mc_priority=250;mc_implicit_request",
    );
    assert_eq!(
        relay.show("c")["queue"][0],
        json!({"participant": "dave", "priority": 199})
    );
}

#[test]
fn a_leg_with_no_addresses_gets_our_offer_and_answers_later() {
    let relay = Relay::start();
    let (mut server, mut alice, mut bob) =
        (Peer::new("server"), Peer::new("alice"), Peer::new("bob"));
    let call = relay.api("PUT", "c", json!({"controller": {}}), 201);
    let ours = call["controller"]["relay"]["sdp"].clone();
    assert!(
        ours.as_str().unwrap().contains("a=rtpmap:96 AMR-WB/16000")
            && ours.as_str().unwrap().contains("mc_queueing")
    );
    offer(&relay, &mut alice, "mc_implicit_request");

    let mut call = relay.show("c");
    call["controller"]["sdp"] = json!(server.sdp(""));
    server.answer = relay.api("PUT", "c", call, 200)["controller"].clone();
    assert_eq!(server.answer["relay"]["sdp"], ours);
    server.send(FloorGranted, [path(&server.expect(FloorRequest))]);
    alice.expect(FloorGranted);

    assert!(
        !put(&relay, &mut bob, None, 201).contains("mc_queueing"),
        "the controller does not queue"
    );
    let answer = bob.sdp("");
    put(&relay, &mut bob, Some(answer), 200);
    bob.expect(FloorTaken);
    bob.hears(&alice.speak());
}

#[test]
fn a_new_offer_keeps_the_ports_the_reference_the_floor_and_the_queue_place() {
    let relay = Relay::start();
    let (server, mut alice, mut bob) = (
        under(&relay, "mc_queueing"),
        Peer::new("alice"),
        Peer::new("bob"),
    );
    offer(&relay, &mut alice, "mc_queueing");
    offer(&relay, &mut bob, "mc_queueing");
    server.grant(&alice);
    bob.send(FloorRequest, []);
    server.expect(FloorRequest);

    let mut moved = Peer::new("alice");
    let sdp = moved.sdp("mc_queueing");
    assert_eq!(
        put(&relay, &mut moved, Some(sdp), 200),
        alice.answer["relay"]["sdp"]
    );
    assert_eq!(moved.answer["reference"], alice.answer["reference"]);
    let usual = bob.sdp("mc_queueing");
    for held in [
        usual.replace("a=rtcp:", "a=sendonly\r\na=rtcp:"),
        usual.replace("c=IN IP4 127.0.0.1", "c=IN IP4 0.0.0.0"),
    ] {
        assert_eq!(
            put(&relay, &mut bob, Some(held.clone()), 200).contains("a=recvonly"),
            held.contains("sendonly")
        );
        server.hears(&moved.speak());
    }
    assert!(
        put(&relay, &mut bob, Some(usual), 200).contains(" 3 IN IP4"),
        "our version rises with each change"
    );
    bob.hears(&moved.speak());
    assert_eq!(
        (relay.names("c", "talkers"), relay.names("c", "queue")),
        (vec!["alice".into()], vec!["bob".into()])
    );
}

#[test]
fn sdp_that_cannot_be_used_is_refused_with_its_line() {
    let relay = Relay::with("[local]\nallow = ['127.0.0.1']");
    under(&relay, "");
    let mut alice = Peer::new("alice");
    let good = alice.sdp("");
    let faults = [
        (
            " 0 97",
            " 0",
            "sdp: line 6: it has no codec in common with the call, which uses AMR-WB/16000, and the relay does not transcode",
        ),
        (
            "a=rtcp:",
            "a=fmtp:97 octet-align=1\r\na=rtcp:",
            "sdp: line 6: it has no codec in common",
        ),
        (
            "c=IN IP4 127.0.0.1",
            "c=IN IP4 127.0.0.2",
            "sdp: line 4: 127.0.0.2 is outside",
        ),
        (
            "a=rtcp:",
            "c=IN IP4 127.0.0.2\r\na=rtcp:",
            "sdp: line 8: 127.0.0.2 is outside",
        ),
        (
            "c=IN IP4 127.0.0.1",
            "c=IN IP4 0.0.0.0",
            "sdp: line 4: it has no address",
        ),
        ("t=0 0", "nonsense", "sdp: line 5: "),
    ];
    for (usual, odd, detail) in faults {
        assert!(
            put(&relay, &mut alice, Some(good.replace(usual, odd)), 422).starts_with(detail),
            "{}",
            alice.answer
        );
    }
    assert!(put(&relay, &mut alice, Some(good.repeat(1000)), 422).contains("longer than 16 KiB"));
    assert_eq!(relay.show("c")["participants"], Value::Array(vec![]));
}

#[test]
fn an_rtcp_address_that_cannot_be_used_is_passed_over() {
    let relay = Relay::with("[local]\nallow = ['127.0.0.1']");
    under(&relay, "");
    for (rtcp, expected) in [
        ("7 IN IP4 10.0.0.2", json!("127.0.0.1:7")),
        ("7 IN IP6 phone.example", json!("127.0.0.1:7")),
        ("0", Value::Null),
    ] {
        let mut phone = Peer::new(&rtcp.len().to_string());
        relay.describe(
            &mut phone,
            |peer| {
                peer.sdp("")
                    .replace("a=rtcp:", &format!("a=rtcp:{rtcp}\r\na=x:"))
            },
            201,
        );
        assert_eq!(phone.answer["negotiated"]["rtcp"], expected);
    }
}

#[test]
fn an_answer_repeats_the_offers_times_and_multiplexes_only_what_was_offered_so() {
    let (relay, mut alice) = (Relay::start(), Peer::new("alice"));
    under(&relay, "");
    let multiplexed = |peer: &Peer| {
        peer.sdp("")
            .replace("a=rtcp:", "a=rtcp-mux\r\na=rtcp:")
            .replace("t=0 0", "t=5 0")
    };
    let is_multiplexed =
        |peer: &Peer| peer.answer["negotiated"]["rtcp"] == peer.answer["negotiated"]["media"];
    put(&relay, &mut alice, None, 201);
    relay.describe(&mut alice, multiplexed, 200);
    assert!(!is_multiplexed(&alice));
    let answer = relay.describe(
        &mut alice,
        |peer| multiplexed(peer).replace("o=- 1 1", "o=- 1 2"),
        200,
    );
    assert!(
        is_multiplexed(&alice)
            && answer.contains("t=5 0")
            && put(&relay, &mut alice, None, 200).contains("rtcp-mux")
    );
}

#[test]
fn only_the_offer_that_begins_a_session_presses_the_button() {
    let (relay, [mut alice, mut bob]) = (Relay::start(), ["alice", "bob"].map(Peer::new));
    relay.api("PUT", "c", json!({}), 201);
    offer(&relay, &mut bob, "");
    for (origin, status, presses) in [
        ("o=- 1 1", 201, true),
        ("o=- 1 2", 200, false),
        ("o=- 2 1", 200, true),
    ] {
        let answer = relay.describe(
            &mut alice,
            |peer| peer.sdp("mc_implicit_request").replace("o=- 1 1", origin),
            status,
        );
        assert_eq!(
            (
                relay.names("c", "talkers").len(),
                answer.contains("mc_implicit_request")
            ),
            (presses.into(), presses)
        );
        alice.send_bytes(alice.message(FloorRelease, []).with_ack(true).as_bytes());
        alice.expect(FloorAck);
    }
}

#[test]
fn an_offer_after_ours_is_answered_if_ours_was_withdrawn_or_it_says_or_shows_what_it_is() {
    let (relay, mut alice) = (Relay::start(), Peer::new("alice"));
    under(&relay, "");
    assert!(
        relay
            .negotiate(&mut alice, json!({"sdp_type": "rollback"}), 422)
            .contains("no offer of ours")
    );
    let usual = alice.sdp("");
    assert!(
        relay
            .negotiate(&mut alice, json!({"sdp_type": "answer", "sdp": usual}), 422)
            .contains("no offer of ours")
    );
    offer(&relay, &mut alice, "");
    let (held, negotiated) = (
        usual.replace("a=rtcp:", "a=sendonly\r\na=rtcp:"),
        alice.answer["negotiated"].clone(),
    );

    put(&relay, &mut alice, None, 200);
    relay.negotiate(&mut alice, json!({"sdp_type": "rollback"}), 200);
    assert_eq!(alice.answer["negotiated"], negotiated);
    assert!(put(&relay, &mut alice, Some(held.clone()), 200).contains("a=recvonly"));
    for keys in [
        json!({"sdp": held, "sdp_type": "offer"}),
        json!({"sdp": held.clone() + "m=video 5 RTP/AVP 31\r\n"}),
    ] {
        assert!(put(&relay, &mut alice, None, 200).contains("a=sendrecv"));
        assert!(
            relay
                .negotiate(&mut alice, keys, 200)
                .contains("a=recvonly")
        );
    }
}

#[test]
fn a_second_merge_brings_the_answer_to_the_first_ones_offer() {
    let (relay, mut server, mut alice) = (Relay::start(), Peer::new("server"), Peer::new("alice"));
    relay.create("c", json!({}), None, &mut [&mut alice]);
    relay.api("POST", "c/merge", json!({"controller": {}}), 200);
    let answer = json!({"controller": {"sdp": server.sdp("").replace("97\r\na=rtpmap:97", "96\r\na=rtpmap:96"), "sdp_type": "answer"}});
    server.answer = relay.api("POST", "c/merge", answer, 200)["controller"].clone();
    server.grant(&alice);
    server.hears(&alice.speak());
}

/// 12.1.2.2, 14.2.3 and 14.3.3.
#[test]
fn mc_priority_is_0_only_as_an_echo_and_one_who_only_listens_has_none() {
    let relay = Relay::start();
    relay.api("PUT", "c", json!({}), 201);
    for (name, mut keys, asked) in [
        ("a", json!({"max_priority": 0}), 5),
        ("b", json!({"receive_only": true}), 5),
        ("c", json!({}), 0),
    ] {
        let mut peer = Peer::new(name);
        let invitation = relay.negotiate(
            &mut Peer::new(&format!("invited-{name}")),
            keys.clone(),
            201,
        );
        assert_eq!(invitation.contains("mc_priority"), name == "c");
        keys["sdp"] = peer.sdp(&format!("mc_queueing;mc_priority={asked}")).into();
        assert_eq!(
            parameters(&relay.negotiate(&mut peer, keys, 201)),
            if asked == 0 {
                "mc_queueing;mc_priority=0"
            } else {
                "mc_queueing"
            }
        );
    }
}

/// 14.4.
#[test]
fn what_an_answer_adds_to_our_offer_is_dropped() {
    let (relay, mut alice) = (Relay::start(), Peer::new("alice"));
    relay.api("PUT", "c", json!({}), 201);
    relay.negotiate(
        &mut alice,
        json!({"queueing": false, "max_priority": 7}),
        201,
    );
    put(&relay, &mut Peer::new("bob"), None, 201);
    let answer = alice.sdp("mc_queueing;mc_priority=9;mc_ssrc=5;mc_implicit_request;mc_granted");
    put(&relay, &mut alice, Some(answer), 200);
    let terms = &alice.answer["negotiated"];
    assert_eq!(
        [
            &terms["queueing"],
            &terms["max_priority"],
            &terms["media_ssrc"]
        ],
        [&json!(false), &json!(7), &Value::Null]
    );
    assert!(relay.names("c", "talkers").is_empty());
}

/// 14.3.6.
#[test]
fn a_colliding_ssrc_gets_another_which_it_keeps() {
    let relay = Relay::start();
    relay.api("PUT", "c", json!({}), 201);
    let sdp = |peer: &Peer| {
        peer.sdp("mc_queueing;mc_implicit_request")
            .replace("a=rtcp:", "a=ssrc:77 cname:x\r\na=rtcp:")
    };
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::new);
    assert!(
        relay
            .describe(&mut alice, sdp, 201)
            .contains("mc_ssrc=77\r")
    );
    let answer = relay.describe(&mut bob, sdp, 201);
    let given = bob.answer["negotiated"]["media_ssrc"].clone();
    assert!(given != 77 && answer.contains(&format!("mc_ssrc={given}\r")));
    relay.describe(&mut bob, |bob| sdp(bob).replace("o=- 1 1", "o=- 1 2"), 200);
    assert_eq!(bob.answer["negotiated"]["media_ssrc"], given);
}

/// 6.3.4.4.12, 14.3.4, 14.3.5 and 14.5.
#[test]
fn a_later_offer_asks_for_the_floor_only_as_an_upgrade_and_only_once() {
    let relay = Relay::start();
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::new);
    let timers = json!({"t1_ms": 600_000, "t3_ms": 600_000});
    relay.api(
        "PUT",
        "c",
        json!({"temporary_group": true, "timers": timers}),
        201,
    );
    offer(&relay, &mut bob, "mc_queueing");
    assert!(!offer(&relay, &mut alice, "mc_implicit_request;mc_granted").contains("mc_granted"));
    alice.expect(FloorGranted);

    let sdp = bob.sdp("mc_queueing;mc_implicit_request;mc_granted");
    assert_eq!(
        parameters(&put(&relay, &mut bob, Some(sdp.clone()), 200)),
        "mc_queueing"
    );
    let answer = relay.negotiate(&mut bob, json!({"sdp": sdp, "upgrade": true}), 200);
    assert!(parameters(&answer).starts_with("mc_queueing;mc_implicit_request;mc_ssrc="));
    alice.expect(FloorRevoke);
    bob.send(FloorRelease, []);
    eventually("the release", || {
        relay.names("c", "queue").is_empty().then_some(())
    });
    relay.api("PUT", "c", relay.show("c"), 200);
    assert!(relay.names("c", "queue").is_empty());
    assert!(
        relay
            .negotiate(&mut bob, json!({"upgrade": true}), 422)
            .contains("needs an offer")
    );
}

/// 14.3.4 and 14.3.5.
#[test]
fn an_offer_that_only_sends_may_ask_for_the_floor_and_an_upgrade_is_not_granted_in_the_answer() {
    let relay = Relay::start();
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::new);
    relay.api("PUT", "c", json!({"timers": {"t1_ms": 600_000}}), 201);
    offer(&relay, &mut bob, "mc_queueing");
    let sdp = alice
        .sdp("mc_implicit_request;mc_granted")
        .replace("m=application", "a=sendonly\r\nm=application");
    assert!(put(&relay, &mut alice, Some(sdp), 201).contains("mc_granted"));
    bob.hears(&alice.speak());

    alice.send(FloorRelease, []);
    eventually("the release", || {
        relay.names("c", "talkers").is_empty().then_some(())
    });
    let upgrade = json!({"sdp": bob.sdp("mc_implicit_request;mc_granted"), "upgrade": true});
    assert!(
        !relay
            .negotiate(&mut bob, upgrade, 200)
            .contains("mc_granted")
    );
    assert_eq!(relay.names("c", "talkers"), ["bob"]);
}
