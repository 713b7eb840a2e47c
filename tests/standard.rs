//! Temporary groups and the broadcast bearer, over real sockets.

mod support;

use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

fn patient(mut call: Value) -> Value {
    call["timers"] = json!({"t1_ms": 600_000, "t2_ms": 600_000, "t3_ms": 600_000});
    call
}

/// 6.5.2.3.2 and 6.3.4.8.
#[test]
fn the_better_of_two_groups_talkers_talks_on_through_their_merge() {
    let [mut server, north, south] = [(); 3].map(|()| Relay::apart(""));
    server.api("PUT", "c", patient(json!({"temporary_group": true})), 201);
    let join = |name: &str, relay: &Relay, priority| {
        let [mut talker, mut listener] = [name, "listener"].map(Peer::new);
        relay.create(
            "c",
            patient(json!({"temporary_group": true})),
            None,
            &mut [&mut talker, &mut listener],
        );
        assert_eq!(
            relay.request("GET", "/v1/calls/c/floor-request", "").status,
            204
        );
        talker.send(
            FloorRequest,
            [mcptt_relay::wire::Field::FloorPriority(priority)],
        );
        talker.expect(FloorGranted);
        let document = relay.request("GET", "/v1/calls/c/floor-request", "");
        assert_eq!(
            document.content_type,
            "application/vnd.3gpp.mcptt-floor-request+xml"
        );

        let path = format!("c/participants/{name}");
        let offer = server.api("PUT", &path, json!({"user": name}), 201)["relay"]["sdp"].take();
        let mut merged = relay.api(
            "POST",
            "c/merge",
            json!({"controller": {"sdp": offer}}),
            200,
        );
        let answer = merged["controller"]["relay"]["sdp"].take();
        server.api(
            "PUT",
            &path,
            json!({"user": name, "sdp": answer, "floor_request": document.body}),
            200,
        );
        (talker, listener)
    };
    let (worse, its_listener) = join("north", &north, 1);
    worse.expect(FloorGranted);
    let (better, _) = join("south", &south, 2);
    better.expect(FloorGranted);
    worse.expect(FloorRevoke);
    its_listener.hears(&better.speak());

    // The document has had its effect, and is not a request for ever.
    better.send(FloorRelease, []);
    its_listener.expect(FloorIdle);
    server.api("PUT", "c", server.show("c"), 200);
    server.restart(Signal::SIGTERM);
    assert!(server.names("c", "talkers").is_empty());
    let refusal = server.api(
        "PUT",
        "c/participants/x",
        json!({"user": "x", "floor_request": "<a>"}),
        422,
    );
    assert_eq!(refusal["field"], "floor_request");
}

/// 6.5.4.12.
#[test]
fn a_relay_that_needs_it_is_sent_its_own_speech_back() {
    let relay = Relay::start();
    let (mut other, mut bob) = (
        Peer::new("other").with(json!({"send_back": true})),
        Peer::new("bob"),
    );
    relay.create("c", patient(json!({})), None, &mut [&mut other, &mut bob]);
    other.send(FloorRequest, []);
    other.expect(FloorGranted);
    let speech = other.speak();
    [&other, &bob].iter().for_each(|peer| peer.hears(&speech));
}

/// 8.4 and 10.2.
#[test]
fn the_group_is_mapped_before_its_floor_taken_and_unmapped_on_both_subchannels() {
    let relay = Relay::start();
    let (mut server, mut alice, bearer) = (
        Peer::new("server"),
        Peer::new("alice").with(json!({"on_bearer": true})),
        Peer::new("b"),
    );
    let (mut leg, control) = (bearer.leg(), socket("127.0.0.1"));
    (leg["tmgi"], leg["control"]) = (json!("00000162F210"), json!(control.local_addr().unwrap()));
    let call =
        json!({"group": "sip:g", "bearer": leg, "timers": {"t16_ms": 600_000, "t15_ms": 600_000}});
    relay.create("c", call.clone(), Some(&mut server), &mut [&mut alice]);
    server.send(FloorTaken, []);
    assert_eq!(parse(&receive(&bearer.floor).0).kind(), FloorTaken);
    let decoded = |socket| text(&run(&["decode", "--hex", &hex::encode(receive(socket).0)]).stdout);
    let (media, floor) = (
        bearer.media.local_addr().unwrap(),
        bearer.floor.local_addr().unwrap().port(),
    );
    let fields = format!(
        "    MCPTT Group ID: sip:g\n    TMGI: 00000162f210\n    \
         MBMS Subchannel: {media}, floor port {floor}, audio m-line 1, floor m-line 2\n"
    );
    let map = decoded(&control);
    assert!(
        map.starts_with("Map Group To Bearer, SSRC") && map.ends_with(&fields),
        "{map}"
    );
    relay.api("DELETE", "c", Value::Null, 204);
    assert!(
        [&control, &bearer.floor]
            .into_iter()
            .all(|socket| decoded(socket).starts_with("Unmap Group To Bearer"))
    );

    let faults = [
        ("/group", Value::Null, "group"),
        ("/bearer/tmgi", json!("0102"), "bearer.tmgi"),
        ("/bearer/tmgi", Value::Null, "bearer.tmgi"),
        ("/bearer/control", Value::Null, "bearer.control"),
        ("/bearer/control", json!("192.0.2.1:9"), "bearer.control"),
        ("/bearer/floor", json!("127.0.0.2:9"), "bearer.floor"),
    ];
    for (place, value, field) in faults {
        let mut call = call.clone();
        *call.pointer_mut(place).unwrap() = value;
        assert_eq!(relay.api("PUT", "c", call, 422)["field"], field);
    }
}
