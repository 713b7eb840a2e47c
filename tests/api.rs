//! The control API, and the commands that use it.

mod support;

use std::net::UdpSocket;

use mcptt_relay::wire::Kind::*;
use serde_json::{Value, json};
use support::*;

fn member(name: &str, port: u16) -> Value {
    json!({"id": name, "user": format!("sip:{name}@a.example"), "floor": format!("127.0.0.1:{port}")})
}

/// 6.5.2.2.
#[test]
fn an_update_keeps_the_ports_references_and_floor_of_the_legs_that_stay() {
    let relay = Relay::start();
    let [server, alice, bob] = relay.crew(json!({"group": "sip:g@a.example"}));
    server.grant(&alice);
    bob.send(FloorRequest, []);
    server.expect(FloorRequest);
    let before = relay.show("c");
    assert_eq!(
        relay.api("PUT", "c", before.clone(), 200),
        before,
        "an answer is a valid request"
    );

    let mut dave = Peer::new("dave");
    let moved = Peer::new("alice");
    let after = relay.api(
        "PUT",
        "c",
        json!({"controller": server.leg(), "participants": [dave.participant(), moved.participant()]}),
        200,
    );
    for key in ["relay", "reference"] {
        assert_eq!(after["participants"][1][key], alice.answer[key]);
    }
    assert_eq!(
        (relay.names("c", "talkers"), relay.names("c", "queue").len()),
        (vec!["alice".into()], 0)
    );
    dave.answer = after["participants"][0].clone();
    dave.expect(FloorTaken);
    dave.hears(&moved.answering(alice.answer.clone()).speak());
    relay.api("DELETE", "c", Value::Null, 204);
    server.expect(FloorRelease);
    assert_eq!(
        relay.metric("calls", &[])
            + relay.metric("participants", &[])
            + relay.metric("port_sets", &[]),
        0.0
    );
}

#[test]
fn a_put_never_changes_the_role() {
    let relay = Relay::start();
    let (with, without) = (json!({"controller": {"floor": "127.0.0.1:9"}}), json!({}));
    relay.api("PUT", "ours", without.clone(), 201);
    relay.api("PUT", "ours", with.clone(), 409);
    relay.api("POST", "ours/merge", json!({}), 409);
    relay.api("POST", "ours/merge", with.clone(), 200);
    assert_eq!(
        relay.api("PUT", "ours", without.clone(), 200)["role"],
        "non-controlling"
    );

    relay.api("PUT", "theirs", with.clone(), 201);
    relay.api("PUT", "theirs", without, 409);
    relay.api(
        "POST",
        "theirs/merge",
        json!({"controller": {"floor": "127.0.0.1:10"}}),
        409,
    );
    relay.api("POST", "theirs/split", Value::Null, 200);
    assert_eq!(relay.api("PUT", "theirs", with, 200)["role"], "controlling");
}

#[test]
fn a_refusal_names_the_field_and_changes_nothing() {
    let relay =
        Relay::with("[local]\nallow = ['127.0.0.0/24']\n[limits]\nparticipants = 2\ncalls = 1");
    relay.api(
        "PUT",
        "c",
        json!({"participants": [member("a", 1), member("b", 2)]}),
        201,
    );
    let before = relay.show("c");
    let with = |key: &str, value: Value| {
        let mut leg = member("b", 2);
        leg[key] = value;
        json!({"participants": [member("a", 1), leg]}).to_string()
    };
    let table = [
        (
            with("floor", json!("nowhere")),
            422,
            "participants[1].floor: not an IP address with a port",
        ),
        (
            with("media", json!("127.0.1.1:5")),
            422,
            "participants[1].media: 127.0.1.1 is outside",
        ),
        (
            with("media", json!("127.0.0.1:0")),
            422,
            "participants[1].media: ",
        ),
        (
            with("queuing", json!(true)),
            422,
            "did you mean `queueing`?",
        ),
        (
            with("max_priority", json!(256)),
            422,
            "participants[1].max_priority: invalid value: integer `256`, expected a whole number from 0 to 255",
        ),
        (
            with("id", json!("a")),
            422,
            "participants[1].id: another participant has it",
        ),
        (
            with("user", json!("a\r\nb")),
            422,
            "participants[1].user: must not hold control characters",
        ),
        (
            with("user", json!("x".repeat(2560))),
            422,
            "participants[1].user: must have 1 to 255 octets",
        ),
        (
            with("partner", json!("p")),
            422,
            "participants[1].partner: is only for the controller, or a participant with `side`",
        ),
        (
            json!({"timers": {"t1_ms": 0}}).to_string(),
            422,
            "timers.t1_ms: must be from 10",
        ),
        (
            json!({"timers": [4000]}).to_string(),
            422,
            "timers: invalid type: sequence, expected an object",
        ),
        (
            with("relay", json!(["127.0.0.1:9", "127.0.0.1:6", null])),
            422,
            "participants[1].relay: invalid type",
        ),
        (
            json!({"participants": [["a", "sip:a"]]}).to_string(),
            422,
            "participants[0]: invalid type: sequence",
        ),
        (json!({"id": "d"}).to_string(), 422, "id: differs"),
        (
            json!({"participants": vec![member("a", 1); 20]}).to_string(),
            422,
            "participants: a call may have at most 2",
        ),
        ("{\"group\": ".into(), 400, "not JSON"),
        ("[]".into(), 400, "a JSON object"),
        (" ".repeat(5 << 20), 413, "larger than 4 MiB"),
    ];
    for (body, status, detail) in table {
        let answer = relay.request("PUT", "/v1/calls/c", body);
        assert_eq!(
            (answer.status, answer.content_type.as_str()),
            (status, "application/problem+json"),
            "{}",
            answer.body
        );
        assert!(
            answer.json()["detail"].as_str().unwrap().contains(detail),
            "{}",
            answer.body
        );
    }
    relay.api("PUT", "c/participants/d", member("d", 3), 503);
    relay.api("PUT", "another", json!({}), 503);
    for (method, path, status) in [
        ("GET", "another", 404),
        ("DELETE", "c/participants/d", 404),
        ("GET", "c/x", 404),
        ("POST", "c", 405),
        ("GET", "%ff", 400),
    ] {
        assert_eq!(
            relay.api(method, path, Value::Null, status)["status"],
            status
        );
    }
    assert_eq!(relay.show("c"), before);
}

#[test]
fn a_body_saved_on_windows_reads_as_the_clean_one() {
    let relay = Relay::start();
    let body: Vec<u8> = "\u{FEFF}{\r\n\"group\": \"Zürich\"\r\n}"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    assert_eq!(
        relay.request("PUT", "/v1/calls/c", body).json()["group"],
        "Zürich"
    );
}

#[test]
fn ports_rest_before_reuse_and_a_held_one_is_skipped() {
    let address = private_address();
    let _held = UdpSocket::bind((address.as_str(), 1101)).unwrap();
    let relay = Relay::with(&format!(
        "[local]\naddress = '{address}'\nports = '1100-1111'"
    ));
    let body = json!({"participants": [member("a", 1)]});
    let media_of = |call: &str| {
        relay.api("PUT", call, body.clone(), 201)["participants"][0]["relay"]["media"].clone()
    };
    assert_eq!(media_of("a"), format!("{address}:1104"));
    relay.api("DELETE", "a", Value::Null, 204);
    assert_eq!(
        ["b", "c", "d"].map(media_of),
        [1106, 1110, 1104].map(|port| format!("{address}:{port}"))
    );
    assert!(
        relay.api("PUT", "e", body, 503)["detail"]
            .as_str()
            .unwrap()
            .starts_with("no ports left in local.ports")
    );
    relay.api("GET", "e", Value::Null, 404);
}

#[test]
fn calls_are_listed_in_pages_and_by_the_command() {
    let relay = Relay::start();
    for id in ["c", "a%2F1", "b"] {
        relay.api(
            "PUT",
            id,
            json!({"participants": [member("\u{202e}x", 1)]}),
            201,
        );
    }
    let page = |query| {
        relay
            .request("GET", &format!("/v1/calls?{query}"), "")
            .json()
    };
    assert_eq!(
        (&page("limit=2")["calls"][0]["id"], &page("limit=2")["next"]),
        (&json!("a/1"), &json!("b"))
    );
    assert_eq!(
        (
            &page("limit=2&after=b")["calls"][0]["id"],
            page("after=b").get("next")
        ),
        (&json!("c"), None)
    );
    assert_eq!(page("limit=0")["status"], 400);

    let calls =
        |arguments: &[&str]| run(&[&["calls"], arguments, &["--target", &relay.url]].concat());
    assert_eq!(text(&calls(&["list"]).stdout).lines().count(), 4);
    assert!(text(&calls(&["show", "a/1"]).stdout).contains("\\u{202e}x"));
    assert_eq!(
        serde_json::from_slice::<Value>(&calls(&["show", "b", "--json"]).stdout).unwrap(),
        relay.show("b")
    );
    assert!(calls(&["end", "a/1"]).status.success());
    let again = calls(&["end", "a/1"]);
    assert!(
        again.status.code() == Some(1) && text(&again.stderr).contains("there is no call \"a/1\"")
    );
}

#[test]
fn events_tell_a_calls_story() {
    let relay = Relay::start();
    let events = relay.events("?call=c");
    relay.api("PUT", "other", json!({}), 201);
    let [server, alice, _] = relay.crew(json!({}));
    server.grant(&alice);
    relay.api("POST", "c/split", Value::Null, 200);
    relay.api("DELETE", "c", Value::Null, 204);
    let told: Vec<Value> = events.take(5).map(|event| event["type"].clone()).collect();
    assert_eq!(
        told,
        [
            "call_created",
            "floor_granted",
            "floor_taken",
            "role_changed",
            "call_ended"
        ]
    );
}

#[test]
fn the_openapi_document_has_the_routes_and_health_answers() {
    let relay = Relay::start();
    let document = relay.request("GET", "/openapi.json", "").json();
    assert!(document["paths"]["/v1/calls/{call}/participants/{participant}"]["put"].is_object());
    assert!(document["components"]["schemas"]["Leg"]["properties"]["max_priority"].is_object());
    assert_eq!(
        ["/healthz", "/readyz"].map(|path| relay.request("GET", path, "").status),
        [200; 2]
    );
}

#[test]
fn repeating_the_first_body_does_not_undo_a_merge_with_another_controller() {
    let relay = Relay::start();
    let (first, second) = (Peer::new("first"), Peer::new("second"));
    let body = json!({"controller": first.leg()});
    relay.api("PUT", "c", body.clone(), 201);
    relay.api("POST", "c/split", Value::Null, 200);
    let merged = relay.api("POST", "c/merge", json!({"controller": second.leg()}), 200);
    assert_eq!(relay.api("PUT", "c", body, 200), merged);
}
