//! Changing a live call without undoing what others have changed.

mod support;

use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

const CALL: &str = "/v1/calls/c";
const ALICE: &str = "/v1/calls/c/participants/alice";

fn members(relay: &Relay) -> Vec<String> {
    let call = relay.show("c");
    let legs = call["participants"].as_array().unwrap().iter();
    legs.map(|leg| leg["id"].as_str().unwrap().into()).collect()
}

fn key(mki: &str) -> Value {
    json!({"master_key": "11".repeat(16), "master_salt": "22".repeat(12), "mki": mki})
}

#[test]
fn a_patch_changes_what_it_names_in_mid_burst() {
    let relay = Relay::start();
    let [server, alice, _bob] = relay.crew(json!({"max_queue": 5, "timers": {"t1_ms": 60_000}}));
    let mut phone = Peer::new("phone");
    relay.describe(&mut phone, |phone| phone.sdp("mc_queueing"), 201);
    relay.api(
        "PATCH",
        "c/participants/phone",
        json!({"srtcp": key("00000001")}),
        200,
    );
    server.grant(&alice);
    let before = relay.show("c");

    let patch = json!({"call_type": "emergency", "max_queue": null, "timers": {"t2_ms": 9000}, "controller": {"partner": "county"}});
    let after = relay.api("PATCH", "c", patch, 200);
    assert_eq!(
        [
            &after["call_type"],
            &after["max_queue"],
            &after["timers"]["t1_ms"],
            &after["controller"]["partner"]
        ],
        [
            &json!("emergency"),
            &Value::Null,
            &json!(60_000),
            &json!("county")
        ]
    );
    assert_eq!(after["participants"], before["participants"]);
    server.hears(&alice.speak());

    let muted = relay.api(
        "PATCH",
        "c/participants/phone",
        json!({"receive_only": true}),
        200,
    );
    assert_eq!(muted["srtcp"], json!({"mki": "00000001"}));
    relay.api(
        "PATCH",
        "c/participants/alice",
        json!({"receive_only": true}),
        200,
    );
    alice.expect(FloorRevoke);
}

#[test]
fn a_patch_that_cannot_be_used_changes_nothing() {
    let relay = Relay::start();
    let _crew = relay.crew(json!({}));
    let before = relay.show("c");
    for (path, patch, status, field) in [
        ("c", json!({"max_talkers": 0}), 422, json!("max_talkers")),
        (
            "c",
            json!({"controller": {"flor": 1}}),
            422,
            json!("controller.flor"),
        ),
        ("c", json!({"controller": null}), 409, Value::Null),
        (
            "c/participants/alice",
            json!({"user": null}),
            422,
            json!("user"),
        ),
        (
            "c/participants/alice",
            json!({"id": "bob"}),
            422,
            json!("id"),
        ),
        ("c/participants/nobody", json!({}), 404, Value::Null),
        ("none", json!({}), 404, Value::Null),
    ] {
        assert_eq!(relay.api("PATCH", path, patch, status)["field"], field);
    }
    assert_eq!(relay.show("c"), before);
}

#[test]
fn a_tag_follows_the_set_up_and_not_the_floor_and_outlasts_a_restart() {
    let mut relay = Relay::apart("");
    let [server, alice, _bob] = relay.crew(json!({}));
    let tags = |relay: &Relay| [CALL, ALICE].map(|path| relay.request("GET", path, "").etag);
    let [call, leg] = tags(&relay);
    server.grant(&alice);
    relay.restart(Signal::SIGKILL);
    assert_eq!(tags(&relay), [call.clone(), leg.clone()]);
    assert_eq!(
        relay
            .request_with("GET", CALL, &[("If-None-Match", &call)], "")
            .status,
        304
    );

    let changed = relay.request_with(
        "PATCH",
        ALICE,
        &[("If-Match", &leg)],
        r#"{"privacy": true}"#,
    );
    assert_eq!(
        (changed.status, changed.etag),
        (200, tags(&relay)[1].clone())
    );
    let split = format!("{CALL}/split");
    for (method, path, stale) in [
        ("PUT", CALL, &call),
        ("PATCH", CALL, &call),
        ("DELETE", CALL, &call),
        ("POST", &split, &call),
        ("PUT", ALICE, &leg),
        ("PATCH", ALICE, &leg),
        ("DELETE", ALICE, &leg),
    ] {
        for condition in [("If-Match", &**stale), ("If-None-Match", "*")] {
            assert_eq!(
                relay.request_with(method, path, &[condition], "{}").status,
                412,
                "{method} {path}"
            );
        }
    }
    assert_eq!(members(&relay), ["alice", "bob"]);
    let create = |condition| {
        relay
            .request_with(
                "PUT",
                "/v1/calls/new",
                &[(condition, "*")],
                r#"{"participants": null}"#,
            )
            .status
    };
    assert_eq!(["If-Match", "If-None-Match"].map(create), [412, 201]);
}

#[test]
fn the_command_line_adds_and_removes_but_never_replaces() {
    let relay = Relay::start();
    let _crew = relay.crew(json!({}));
    let calls = |words: &str| {
        run(&Vec::from_iter(
            ["calls", "--target", &relay.url]
                .into_iter()
                .chain(words.split(' ')),
        ))
    };
    let add = "add c dave/2 --user sip:dave --floor 127.0.0.1:9";
    assert!(text(&calls(add).stdout).starts_with("Added dave/2 to c. It sends floor control to "));
    assert!(text(&calls(add).stderr).contains("exists already"));
    assert!(calls("remove c bob").status.success() && !calls("remove c bob").status.success());
    assert_eq!(members(&relay), ["alice", "dave/2"]);
}

#[test]
fn an_edited_table_keeps_what_the_api_did_at_a_reload_and_at_a_start() {
    let leg =
        |id, port| format!("{{ id = '{id}', user = 'sip:{id}', floor = '127.0.0.1:{port}' }}");
    let mut relay = Relay::apart(&format!(
        "[[call]]\nid = 'c'\nmax_queue = 10\nparticipants = [{}, {}]",
        leg("alice", 7),
        leg("stolen", 8)
    ));
    relay.api("DELETE", "c/participants/stolen", Value::Null, 204);
    relay.api(
        "PUT",
        "c/participants/joiner",
        json!({"user": "sip:j", "floor": "127.0.0.1:9"}),
        201,
    );
    relay.api(
        "PATCH",
        "c/participants/alice",
        json!({"srtcp": key("00000002")}),
        200,
    );
    for (from, to) in [(10, 20), (20, 30)] {
        let file = relay.path("relay.toml");
        let text = std::fs::read_to_string(&file).unwrap();
        std::fs::write(
            &file,
            text.replace(&format!("max_queue = {from}"), &format!("max_queue = {to}")),
        )
        .unwrap();
        if to == 20 {
            relay.signal(Signal::SIGHUP);
        } else {
            relay.restart(Signal::SIGTERM);
        }
        let edit = eventually("the edit is logged", || {
            relay
                .logged("standing call edited")
                .pop()
                .filter(|_| relay.show("c")["max_queue"] == to)
        });
        assert!(
            edit.to_string().contains(r#""changes":"max_queue""#),
            "{edit}"
        );
        assert_eq!(members(&relay), ["alice", "joiner"]);
        assert_eq!(
            relay.show("c")["participants"][0]["srtcp"]["mki"],
            "00000002"
        );
    }
}

#[test]
fn a_removed_radio_stays_out_whatever_has_become_of_its_standing_call() {
    let leg =
        |id, port| format!("{{ id = '{id}', user = 'sip:{id}', floor = '127.0.0.1:{port}' }}");
    let mut relay = Relay::apart(&format!(
        "[[call]]\nid = 'c'\nmax_queue = 10\nparticipants = [{}, {}]",
        leg("alice", 7),
        leg("stolen", 8)
    ));
    relay.api("DELETE", "c/participants/stolen", Value::Null, 204);
    let joiner = relay.api(
        "PUT",
        "c/participants/joiner",
        json!({"user": "sip:j", "floor": "127.0.0.1:9"}),
        201,
    );
    let file = relay.path("relay.toml");
    let edit = |from: &str, to: &str| {
        std::fs::write(
            &file,
            std::fs::read_to_string(&file).unwrap().replace(from, to),
        )
        .unwrap()
    };
    let expect = |relay: &Relay, max_queue: u32, role: &str| {
        eventually("the edit", || {
            (relay.request("GET", CALL, "").json()["max_queue"] == max_queue).then_some(())
        });
        assert_eq!(
            (members(relay), &relay.show("c")["role"]),
            (vec!["alice".into(), "joiner".into()], &json!(role))
        );
    };

    // It is stranded at a start with an edited file.
    relay.stop(Signal::SIGKILL);
    let squatter = std::net::UdpSocket::bind(joiner["relay"]["floor"].as_str().unwrap()).unwrap();
    edit("max_queue = 10", "max_queue = 20");
    relay.start_again();
    drop(squatter);
    expect(&relay, 20, "controlling");

    // The API has given it a controller, and has sent the answer back.
    let merged = relay.api(
        "POST",
        "c/merge",
        json!({"controller": {"floor": "127.0.0.1:10"}}),
        200,
    );
    relay.api("PUT", "c", merged, 200);
    edit("max_queue = 20", "max_queue = 30");
    relay.signal(Signal::SIGHUP);
    expect(&relay, 30, "non-controlling");

    // Its table gains a controller, so it starts anew.
    edit(
        "max_queue = 30",
        "max_queue = 40\ncontroller = { floor = '127.0.0.1:11' }",
    );
    relay.signal(Signal::SIGHUP);
    expect(&relay, 40, "non-controlling");
}

#[test]
fn check_says_what_a_reload_would_change_and_changes_nothing() {
    let table = |id: &str, keys: &str| format!("[[call]]\nid = '{id}'\n{keys}\n");
    let stolen = |port| {
        format!("participants = [{{ id = 'stolen', user = 'sip:s', floor = '127.0.0.1:{port}' }}]")
    };
    let before = [
        table("c", &stolen(7)),
        table("gone", ""),
        table("same", ""),
        table("split", ""),
    ];
    let relay = Relay::with(&before.concat());
    relay.api("DELETE", "c/participants/stolen", Value::Null, 204);
    relay.api("PUT", "taken", json!({}), 201);
    let file = relay.path("next.toml");
    let check = |tables: &[String]| {
        std::fs::write(&file, tables.concat()).unwrap();
        let said = relay.command(&["check", "--config", file.to_str().unwrap()]);
        Vec::from_iter(said.lines().skip(1).map(String::from))
    };
    assert_eq!(check(&before), ["A reload would change no standing call."]);
    let after = [
        table("c", &format!("max_queue = 3\n{}", stolen(8))),
        table("new", ""),
        table("same", ""),
        table("split", "controller = { floor = '127.0.0.1:9' }"),
        table("taken", ""),
    ];
    assert_eq!(
        check(&after),
        [
            "A reload would edit c: max_queue; participant stolen: edited, but stays out, since the API has removed it.",
            "A reload would end gone.",
            "A reload would create new.",
            "A reload would end split, and create it again from the file alone.",
            "A reload would replace taken, which is no standing call yet.",
        ]
    );
    assert_eq!(relay.calls(), ["c", "gone", "same", "split", "taken"]);
    assert!(relay.show("c")["max_queue"].is_null());
    let twice = json!({"calls": [{"id": "c"}, {"id": "c"}]}).to_string();
    let refusal = relay.request("POST", "/v1/reload-preview", twice);
    assert_eq!(refusal.json()["field"], "call[1].id");
}

#[test]
fn null_means_absent_at_any_depth() {
    let relay = Relay::start();
    let leg = json!({"id": "a", "user": "sip:a", "floor": "127.0.0.1:9", "omit_fields": null, "srtcp": null, "relay": null});
    let body = json!({"participants": [leg], "controller": null, "talkers": null, "timers": {"t1_ms": null, "t2_ms": 9000}});
    let timers = relay.api("PUT", "c", body, 201)["timers"].take();
    assert_eq!([&timers["t1_ms"], &timers["t2_ms"]], [4000, 9000]);
    relay.api(
        "POST",
        "c/press",
        json!({"user": null, "speech_seconds": null}),
        200,
    );
    relay.api("PUT", "c", json!({"participants": null}), 200);
    assert!(members(&relay).is_empty());
    let refusal = relay.api("PUT", "c", json!({"participants": [null]}), 422);
    assert_eq!(refusal["field"], "participants[0]");
}

#[test]
fn a_patch_can_go_without_its_answer() {
    let relay = Relay::start();
    relay.crew(json!({}));
    let answer = relay.request_with(
        "PATCH",
        CALL,
        &[("prefer", "return=minimal")],
        r#"{"max_queue": 3}"#,
    );
    assert_eq!((answer.status, &*answer.body), (204, ""));
    assert!(relay.show("c")["max_queue"] == 3 && members(&relay) == ["alice", "bob"]);
}

#[test]
fn who_owns_a_call_is_shown_and_cannot_be_set() {
    let relay = Relay::with("[[call]]\nid = 'standing'");
    let mut shown = relay.show("standing");
    assert_eq!(shown["owner"], "configuration");
    assert_eq!(relay.api("PUT", "standing", shown.clone(), 200), shown);
    (shown["id"], shown["owner"]) = (json!("c"), json!("sip"));
    assert!(relay.api("PUT", "c", shown, 201)["owner"].is_null());
}
