//! The talk history, from a press to what `calls history` prints.

mod support;

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

const KEPT: &str = "[history]\npath = 'history'";
const FIXTURE: &str = include_str!("fixtures/history-1.jsonl");

/// No timer ends a burst, however slow the machine is.
fn unhurried() -> Value {
    json!({"timers": {"t1_ms": 600_000, "t2_ms": 600_000}})
}

fn command(relay: &Relay, arguments: &[&str]) -> Output {
    let mut command = Command::new(BINARY);
    command
        .args(["calls", "history", "--target", &relay.url])
        .args(arguments)
        .env("TZ", "CET-1")
        .output()
        .unwrap()
}

#[track_caller]
fn printed(relay: &Relay, arguments: &[&str]) -> String {
    let output = command(relay, arguments);
    assert!(output.status.success(), "{}", text(&output.stderr));
    text(&output.stdout)
}

fn parse_lines(lines: &str) -> Vec<Value> {
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[track_caller]
fn records(relay: &Relay, arguments: &[&str]) -> Vec<Value> {
    parse_lines(&printed(relay, &[arguments, &["--json"]].concat()))
}

/// Each record as `user outcome end`. Sorted, since two may begin in one millisecond.
#[track_caller]
fn summary(relay: &Relay, arguments: &[&str]) -> Vec<String> {
    let line = |record: &Value| {
        ["user", "outcome", "end"]
            .map(|key| record[key].as_str().unwrap_or("-"))
            .join(" ")
    };
    let mut lines: Vec<String> = records(relay, arguments).iter().map(line).collect();
    lines.sort();
    lines
}

/// A controlling call in which Alice talks. Bob cannot be queued.
fn alice_talks(relay: &Relay) -> [Peer; 2] {
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::new);
    relay.create("c", unhurried(), None, &mut [&mut alice, &mut bob]);
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    [alice, bob]
}

/// It returns when the worker has noted that, too.
fn is_denied(relay: &Relay, peer: &Peer) {
    peer.send(FloorRequest, []);
    peer.expect(FloorDeny);
    relay.show("c");
}

fn with_fixture() -> Relay {
    let mut relay = Relay::apart(KEPT);
    relay.stop(Signal::SIGTERM);
    fs::write(relay.path("history/talk-00000001.jsonl"), FIXTURE).unwrap();
    relay.start_again();
    relay
}

#[test]
fn it_says_who_talked_and_who_was_refused_also_after_the_call() {
    let relay = Relay::with(KEPT);
    let [server, alice, bob] = relay.crew(unhurried());
    server.grant(&alice);
    bob.hears(&alice.speak());
    bob.send(FloorRequest, [Field::FloorPriority(3)]);
    let cause = Field::RejectCause {
        cause: 1,
        phrase: String::new(),
    };
    server.send(FloorDeny, [cause, path(&server.expect(FloorRequest))]);
    bob.expect(FloorDeny);
    alice.send(FloorRelease, []);
    server.expect(FloorRelease);
    server.send(
        FloorTaken,
        [Field::GrantedPartysIdentity("sip:zed@b.example".into())],
    );
    alice.expect(FloorTaken);
    relay.show("c");
    assert_eq!(
        summary(&relay, &["--user", "sip:zed@b.example"]),
        ["sip:zed@b.example granted -"]
    );

    relay.api("DELETE", "c", Value::Null, 204);
    assert_eq!(
        summary(&relay, &["c", "--since", "1h"]),
        [
            "sip:alice@a.example granted released",
            "sip:bob@a.example denied denied",
            "sip:zed@b.example granted call_ended"
        ]
    );
    let denial = records(&relay, &["--user", "bob"]).remove(0);
    assert_eq!(
        (&denial["cause"], &denial["priority"]),
        (&json!("another_has_permission"), &json!(3))
    );
    assert_eq!(printed(&relay, &["another"]), "No records.\n");
    assert!(
        relay
            .request("GET", "/metrics", "")
            .body
            .contains("\nmcptt_relay_history_lost_total 0\n")
    );
}

#[test]
fn a_burst_outlives_a_stop_or_a_kill_and_a_torn_line() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut relay = Relay::apart(KEPT);
        let [alice, bob] = alice_talks(&relay);
        is_denied(&relay, &bob);
        let (file, ongoing) = (
            relay.path("history/talk-00000001.jsonl"),
            relay.path("history/ongoing.jsonl"),
        );
        if signal == Signal::SIGKILL {
            // Nobody asks for them: they get there by themselves. The floor is in the state file long before.
            let has_lasted = |record: &Value| record["length_ms"].as_u64() > Some(1500);
            eventually("the files", || {
                parse_lines(&fs::read_to_string(&ongoing).ok()?)
                    .pop()
                    .filter(has_lasted)
            });
        }
        relay.stop(signal);
        fs::write(
            &file,
            fs::read_to_string(&file).unwrap() + "{\"id\":\"0123\",\"ti",
        )
        .unwrap();
        relay.start_again();
        alice.send(FloorRelease, []);
        bob.expect(FloorIdle);
        relay.restart(Signal::SIGTERM);

        let hers = records(&relay, &["--user", "alice"]);
        let ends = Vec::from_iter(
            hers.iter()
                .map(|record| (record["end"].as_str(), record["resumed"].as_bool())),
        );
        assert_eq!(
            ends,
            [
                (Some("relay_stopped"), None),
                (Some("released"), Some(true))
            ],
            "{signal}"
        );
        assert_eq!(
            summary(&relay, &["--user", "bob"]),
            ["sip:bob@a.example denied denied"]
        );
        assert!(
            text(&command(&relay, &[]).stderr).contains("passed over: 1\n") && !ongoing.exists()
        );
    }
}

#[test]
fn the_first_format_is_read_and_filtered() {
    let relay = with_fixture();
    let all = parse_lines(FIXTURE);
    assert_eq!(records(&relay, &[]), all);
    assert_eq!(records(&relay, &["fire-north"]), all[..3]);
    assert_eq!(
        records(&relay, &["fire-south", "--user", "sip:dave@a.example"]),
        all[9..]
    );
    // A record counts if any of it lies in the span.
    assert_eq!(
        records(
            &relay,
            &[
                "--since",
                "2026-03-01T10:03:05Z",
                "--until",
                "2026-03-01 11:05"
            ]
        ),
        all[3..5]
    );
    let output = command(&relay, &["--limit", "2", "--json"]);
    assert_eq!(parse_lines(&text(&output.stdout)), all[8..]);
    assert!(text(&output.stderr).contains("only the latest 2 records"));

    let table = printed(&relay, &[]);
    assert_eq!(
        table
            .lines()
            .nth(1)
            .unwrap()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" "),
        "2026-03-01 11:00:00.250+01:00 fire-north sip:alice@a.example alice 5 granted 0.750s 4.000s \
         revoked: pre_empted queued, silent, emergency, privacy, resumed"
    );
    // The CSV has a column for each key.
    let csv = printed(&relay, &["--csv"]);
    let head = csv.lines().next().unwrap();
    assert!(
        all.iter()
            .flat_map(|it| it.as_object().unwrap().keys())
            .all(|key| head.contains(&format!("\"{key}\"")))
    );

    let page = relay.request("GET", "/v1/history?limit=9", "").json();
    let rest = relay
        .request(
            "GET",
            &format!("/v1/history?after={}", page["next"].as_str().unwrap()),
            "",
        )
        .json();
    assert_eq!(
        rest,
        json!({"ongoing": [], "records": [all[0]], "unreadable": 0})
    );
}

#[test]
fn a_name_from_the_network_stays_text() {
    let relay = Relay::with(KEPT);
    let [server, alice, _] = relay.crew(unhurried());
    let name = "=1+1,\"x\"\r\n\u{1b}[2J\u{9b}\u{202e}é";
    server.send(FloorTaken, [Field::GrantedPartysIdentity(name.into())]);
    alice.expect(FloorTaken);
    relay.api("DELETE", "c", Value::Null, 204);
    for (format, lines) in [(&[][..], 2), (&["--json"], 1), (&["--csv"], 2)] {
        let output = printed(&relay, format);
        assert!(
            !output.contains(['\r', '\u{1b}', '\u{9b}', '\u{202e}']) && output.contains('é'),
            "{output:?}"
        );
        assert_eq!(output.lines().count(), lines);
    }
    assert_eq!(records(&relay, &["--user", name])[0]["user"], name);
    let csv = printed(&relay, &["--csv"]);
    let row = csv::Reader::from_reader(csv.as_bytes())
        .into_records()
        .next()
        .unwrap()
        .unwrap();
    assert_eq!(&row[2], "'=1+1,\"x\"\\r\\n\\u{1b}[2J\\u{9b}\\u{202e}é");
}

#[test]
fn what_cannot_be_answered_gets_its_reason() {
    let relay = Relay::start();
    let output = command(&relay, &[]);
    assert!(
        output.status.code() == Some(1)
            && text(&output.stderr).contains("set `path` under [history]")
    );
    assert!(
        !relay
            .request("GET", "/metrics", "")
            .body
            .contains("history_lost")
    );
    for wrong in [
        &["--csv", "--json"][..],
        &["--since", "01/02/2026"],
        &["--since", "1h", "--until", "2h"],
    ] {
        assert_eq!(command(&relay, wrong).status.code(), Some(2), "{wrong:?}");
    }

    let relay = Relay::with(KEPT);
    for field in ["since", "until", "after", "limit"] {
        let answer = relay.request("GET", &format!("/v1/history?{field}=10001"), "");
        assert_eq!(
            (answer.status, &answer.json()["field"]),
            (422, &json!(field))
        );
    }
    assert_eq!(relay.request("GET", "/v1/history?cal=c", "").status, 400);
    assert_eq!(
        relay
            .request_with("GET", "/v1/history", &[("origin", "http://a.example")], "")
            .status,
        403
    );
    assert!(
        relay.request("GET", "/openapi.json", "").json()["paths"]["/v1/history"]["get"].is_object()
    );
}

fn costs_history_and_no_call(relay: &Relay, set_broken: impl Fn(bool)) {
    set_broken(true);
    let [alice, bob] = alice_talks(relay);
    (0..3).for_each(|_| is_denied(relay, &bob));
    relay.await_metric("history_lost_total", &[], 3.0);
    bob.hears(&alice.speak());
    relay.api("PUT", "another", json!({}), 201);
    eventually("one line in the log", || {
        (relay.logged("cannot write the talk history").len() == 1).then_some(())
    });

    set_broken(false);
    is_denied(relay, &bob);
    assert_eq!(
        summary(relay, &[]),
        [
            "sip:alice@a.example granted -",
            "sip:bob@a.example denied denied"
        ]
    );
    assert_eq!(relay.metric("history_lost_total", &[]), 3.0);
}

#[test]
fn a_folder_that_cannot_be_made_costs_history_and_no_call() {
    let obstacle = tempfile::NamedTempFile::new().unwrap();
    let relay = Relay::with(&format!(
        "[history]\npath = {:?}",
        obstacle.path().join("history")
    ));
    assert_eq!(relay.request("GET", "/v1/history", "").status, 503);
    let check = run(&[
        "check",
        "--config",
        relay.path("relay.toml").to_str().unwrap(),
    ]);
    assert!(check.status.code() == Some(2) && text(&check.stderr).contains("is not a folder"));
    costs_history_and_no_call(&relay, |is_broken| {
        assert!(is_broken || fs::remove_file(&obstacle).is_ok())
    });
}

#[test]
fn a_write_that_breaks_off_leaves_no_torn_line() {
    let relay = Relay::with(KEPT);
    let [_alice, bob] = alice_talks(&relay);
    let limit_files = |octets| {
        let limits = Some((octets, rlimit::INFINITY));
        rlimit::prlimit(
            relay.process.id() as _,
            rlimit::Resource::FSIZE,
            limits,
            None,
        )
        .unwrap();
    };
    limit_files(100);
    is_denied(&relay, &bob);
    relay.await_metric("history_lost_total", &[], 1.0);
    limit_files(rlimit::INFINITY);
    is_denied(&relay, &bob);
    let page = relay.request("GET", "/v1/history", "").json();
    assert_eq!(
        (
            page["records"].as_array().unwrap().len(),
            &page["unreadable"]
        ),
        (1, &json!(0))
    );
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn a_full_disk_costs_history_and_no_call() {
    let disk = tempfile::tempdir().unwrap();
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    let mount = |arguments: &[&str], path| {
        assert!(
            Command::new("mount")
                .args(arguments)
                .arg(path)
                .status()
                .unwrap()
                .success()
        )
    };
    mount(&["--make-rprivate"], Path::new("/"));
    mount(&["-t", "tmpfs", "-o", "size=4m", "small"], disk.path());
    let (relay, ballast) = (
        Relay::with(&format!("[history]\npath = {:?}", disk.path())),
        disk.path().join("ballast"),
    );
    costs_history_and_no_call(&relay, |is_full| match is_full {
        true => assert!(fs::write(&ballast, vec![1; 5 << 20]).is_err()),
        false => fs::remove_file(&ballast).unwrap(),
    });
    drop(relay);
    assert!(
        Command::new("umount")
            .arg(disk.path())
            .status()
            .unwrap()
            .success()
    );
}
