//! "I pressed and nobody heard me": what `calls explain`, `show`, `list` and `watch` make of each cause.

mod support;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

const KEPT: &str = "[history]\npath = 'history'";

/// No timer ends a burst or a wait, however slow the machine is.
fn unhurried() -> Value {
    json!({"timers": {"t1_ms": 600_000, "t2_ms": 600_000}, "partner_timeout_ms": 600_000})
}

fn crew() -> (Relay, [Peer; 3]) {
    let relay = Relay::with(KEPT);
    let crew = relay.crew(unhurried());
    (relay, crew)
}

#[track_caller]
fn printed(relay: &Relay, arguments: &[&str]) -> String {
    let output = run(&[&["calls"], arguments, &["--target", &relay.url]].concat());
    assert!(output.status.success(), "{}", text(&output.stderr));
    text(&output.stdout)
}

fn timeline(relay: &Relay, arguments: &[&str]) -> Vec<Value> {
    let lines = printed(relay, &[&["explain", "c", "--json"], arguments].concat());
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// Waits until the timeline of this user has exactly these findings. Returns their sentences.
#[track_caller]
fn finds(relay: &Relay, user: &str, findings: &[&str]) -> String {
    eventually(&format!("{findings:?}"), || {
        let mut lines = timeline(relay, &["--user", user]);
        lines.retain(|line| line["finding"].is_string());
        let texts = Vec::from_iter(lines.iter().map(|line| line["text"].as_str().unwrap()));
        lines
            .iter()
            .map(|line| &line["finding"])
            .eq(findings)
            .then(|| texts.join("\n"))
    })
}

fn release(server: &Peer, talker: &Peer) {
    talker.send(FloorRelease, []);
    server.expect(FloorRelease);
    server.send(FloorIdle, []);
    talker.expect(FloorIdle);
}

fn cause(cause: u16) -> Field {
    let phrase = String::new();
    Field::RejectCause { cause, phrase }
}

fn key(number: u8) -> Value {
    let (key, salt) = (hex::encode([number; 16]), hex::encode([number; 12]));
    json!({"srtcp": {"master_key": key, "master_salt": salt, "mki": hex::encode([number; 4])}})
}

#[test]
fn a_burst_that_was_heard_has_its_packets_and_no_finding() {
    let (relay, [server, alice, bob]) = crew();
    server.grant(&alice);
    for _ in 0..3 {
        bob.hears(&alice.speak());
    }
    release(&server, &alice);
    // The tail of a burst is dropped in every healthy call.
    alice.speak();
    relay.await_drops("no_permission", 1);
    let all = printed(&relay, &["explain", "c"]);
    assert!(
        all.ends_with("It sent 3 packets, and all went up to the partner.\n"),
        "{all}"
    );
    assert!(
        !all.contains('!') && relay.show("c")["drops"].is_null(),
        "{all}"
    );
}

#[test]
fn the_radio_was_not_in_the_call() {
    let (relay, [_, alice, bob]) = crew();
    let carol = Peer::on(&private_address(), "carol").answering(alice.answer.clone());
    carol.send(FloorRequest, []);
    let story = finds(&relay, &carol.user(), &["not_in_call", "not_in_call"]);
    assert!(
        story.starts_with("sip:carol@a.example was not in the call"),
        "{story}"
    );
    assert!(
        story.contains(&format!("from {}", carol.floor.local_addr().unwrap())),
        "{story}"
    );

    relay.api("DELETE", "c/participants/bob", Value::Null, 204);
    let later = (jiff::Timestamp::now() + jiff::SignedDuration::from_secs(1)).to_string();
    let since = |user: &str| timeline(&relay, &["--user", user, "--since", &later]).remove(0);
    assert_eq!(since(&bob.user())["finding"], "not_in_call");
    assert_eq!(since(&alice.user().to_uppercase())["event"], "joined");
}

#[test]
fn it_sent_from_another_port_and_its_repeats_are_one_line() {
    let relay = Relay::with(KEPT);
    let (mut alice, mut bob) = (Peer::new("alice"), Peer::on(&private_address(), "bob"));
    relay.create("c", unhurried(), None, &mut [&mut alice, &mut bob]);
    let rebooted = alice.rebound();
    for count in 1..=3 {
        rebooted.send(FloorRequest, []);
        relay.await_drops("unknown_source", count);
        timeline(&relay, &[]);
    }
    let story = finds(&relay, "alice", &["wrong_port"]);
    let expected = alice.floor.local_addr().unwrap();
    assert!(
        story.starts_with("Dropped 3 packets of floor control"),
        "{story}"
    );
    assert!(
        story.ends_with(&format!(
            "probably sip:alice@a.example, whose leg has {expected}."
        )),
        "{story}"
    );
    finds(&relay, "bob", &[]);
    assert!(printed(&relay, &["list"]).contains("dropping alice: unknown_source"));
}

#[test]
fn it_sent_under_the_wrong_key() {
    let (relay, [_, alice, _]) = crew();
    relay.api("PATCH", "c/participants/alice", key(7), 200);
    alice.send(FloorRequest, []);
    assert!(finds(&relay, "alice", &["wrong_key"]).ends_with("it failed the key check."));
    let all = printed(&relay, &["explain", "c"]);
    assert!(
        all.contains("sip:alice@a.example was given a new key.") && !all.contains("0707"),
        "{all}"
    );
    let shown = printed(&relay, &["show", "c"]);
    let hers = shown
        .lines()
        .find(|line| line.starts_with("alice"))
        .unwrap();
    assert!(hers.ends_with("dropping: unauthenticated"), "{shown}");
}

#[test]
fn the_partner_never_answered() {
    let (relay, [server, alice, _]) = crew();
    alice.send(FloorRequest, []);
    server.expect(FloorRequest);
    relay.await_metric("floor_presses_total", &[r#"result="late""#], 1.0);
    alice.send(FloorRelease, []);
    assert!(finds(&relay, "alice", &["partner_unanswered"]).contains("The request went up"));
}

#[test]
fn the_partner_denied_or_revoked_it_and_not_the_relay() {
    let (relay, [server, alice, bob]) = crew();
    alice.send(FloorRequest, []);
    server.send(FloorDeny, [cause(6), path(&server.expect(FloorRequest))]);
    alice.expect(FloorDeny);
    assert!(finds(&relay, "alice", &["partner_refused"]).ends_with(": no resources."));

    alice.send(FloorRequest, []);
    let hers = path(&server.expect(FloorRequest));
    server.send(FloorGranted, [hers.clone()]);
    alice.expect(FloorGranted);
    bob.hears(&alice.speak());
    server.send(FloorRevoke, [cause(4), hers]);
    alice.expect(FloorRevoke);
    release(&server, &alice);
    let story = finds(&relay, "alice", &["partner_refused"; 2]);
    assert!(
        story.contains("the partner revoked it: a higher priority took over"),
        "{story}"
    );

    relay.api(
        "PATCH",
        "c/participants/bob",
        json!({"receive_only": true}),
        200,
    );
    bob.send(FloorRequest, []);
    assert!(finds(&relay, "bob", &["relay_refused"]).ends_with("it may only listen."));
}

#[test]
fn it_was_granted_and_sent_no_speech() {
    let (relay, [server, alice, _]) = crew();
    server.grant(&alice);
    release(&server, &alice);
    assert!(finds(&relay, "alice", &["no_speech"]).ends_with("No speech came."));
}

#[test]
fn its_speech_was_dropped() {
    let (relay, [server, alice, _]) = crew();
    server.grant(&alice);
    let moved = alice.rebound();
    pause();
    for _ in 0..5 {
        moved.speak();
    }
    relay.await_drops("unknown_source", 5);
    release(&server, &alice);
    let story = finds(&relay, "alice", &["speech_dropped", "wrong_port"]);
    assert!(
        story.contains("from another port was dropped, and was probably its own."),
        "{story}"
    );
}

#[test]
fn the_call_had_split_for_a_part_of_the_burst_or_for_all_of_it() {
    let (relay, [server, alice, bob]) = crew();
    server.grant(&alice);
    bob.hears(&alice.speak());
    relay.api("POST", "c/split", json!({}), 200);
    bob.hears(&alice.speak());
    alice.send(FloorRelease, []);
    bob.expect(FloorIdle);
    bob.send(FloorRequest, []);
    bob.expect(FloorGranted);
    alice.hears(&bob.speak());
    assert!(finds(&relay, "alice", &["split"]).contains("2 packets, and 1 went up"));
    assert!(finds(&relay, "bob", &["split"]).ends_with("so only our side heard."));
}

#[test]
fn a_calls_life_is_told_in_order() {
    let mut relay = Relay::apart(KEPT);
    let [_server, alice, _] =
        relay.crew(json!({"partner_timeout_ms": 50, "on_partner_loss": "split"}));
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    alice.send(FloorRelease, []);
    alice.expect(FloorIdle);
    relay.restart(Signal::SIGTERM);
    relay.api("POST", "c/merge", json!({}), 200);
    relay.api("DELETE", "c/participants/bob", Value::Null, 204);
    relay.api("DELETE", "c", Value::Null, 204);
    let lines = timeline(&relay, &[]);
    let mut events = Vec::from_iter(lines.iter().map(|line| line["event"].as_str().unwrap()));
    events.retain(|event| !event.starts_with("partner_"));
    assert_eq!(
        events.join(" "),
        "call_created joined joined joined burst split stopped resumed merged left call_ended"
    );
    let split = lines.iter().find(|line| line["event"] == "split").unwrap();
    assert_eq!(split["reason"], "partner_lost");
    assert!(lines.iter().any(|line| line["event"] == "partner_lost"));
}

#[test]
#[ignore = "needs root, iproute2 and redis-server"]
fn after_a_failover_each_node_says_that_the_other_has_the_rest() {
    let mut site = site::Site::new();
    for node in &mut site.nodes {
        let path = node.relay.path("relay.toml");
        std::fs::write(&path, std::fs::read_to_string(&path).unwrap() + "\n" + KEPT).unwrap();
        node.relay.restart(Signal::SIGTERM);
    }
    site.nodes[0].set_addresses(true);
    site.serving();
    site.nodes[0].relay.api("PUT", "c", json!({}), 201);
    site.nodes[0].set_addresses(false);
    site.nodes[1].set_addresses(true);
    for (node, words) in site
        .nodes
        .iter()
        .zip(["has the rest: ask it", "that one has the rest"])
    {
        eventually(words, || {
            printed(&node.relay, &["explain", "c"])
                .contains(words)
                .then_some(())
        });
    }
}

#[test]
fn an_emergency_that_was_declared_in_mid_burst_stays_one() {
    let relay = Relay::with(KEPT);
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::new);
    relay.create("c", unhurried(), None, &mut [&mut alice, &mut bob]);
    for priority in [1, 250, 1] {
        alice.send(FloorRequest, [Field::FloorPriority(priority)]);
        alice.expect(FloorGranted);
    }
    assert_eq!(timeline(&relay, &[]).pop().unwrap()["emergency"], true);
}

#[test]
fn a_replay_runs_under_allow_and_stays_out_of_the_history_unless_asked() {
    let side = format!(
        "address = '{}'\nallow = ['{}']",
        private_address(),
        private_address()
    );
    let relay = Relay::with(&format!("{KEPT}\n[local]\n{side}\n[partner]\n{side}"));
    let replay = run(&[
        "replay",
        "samples/demo.pcapng",
        "--speed=50",
        "--timeout=30",
        "--target",
        &relay.url,
    ]);
    assert!(replay.status.success(), "{}", text(&replay.stderr));
    assert_eq!(printed(&relay, &["history"]), "No records.\n");
    assert_eq!(
        relay.request("GET", "/v1/history/events", "").json()["events"],
        json!([])
    );
    assert!(printed(&relay, &["history", "--tests"]).contains("test\n"));

    // A test is let through to this node alone, and never by SDP.
    let (here, elsewhere) = (Peer::new("here"), Peer::on(&private_address(), "elsewhere"));
    relay.api("PUT", "c", json!({}), 201);
    let by_sdp = json!({"user": "u", "test": true, "sdp": here.sdp("")});
    for leg in [
        here.participant(),
        elsewhere.with(json!({"test": true})).participant(),
        by_sdp,
    ] {
        let name = leg["id"].as_str().unwrap_or("sdp");
        let refusal = relay.api("PUT", &format!("c/participants/{name}"), leg.clone(), 422);
        assert!(
            refusal["detail"].as_str().unwrap().contains("`allow`"),
            "{refusal}"
        );
    }
}

#[test]
fn who_talks_and_waits_is_shown_as_it_changes() {
    let (relay, [server, alice, _]) = crew();
    let mut carol = Peer::new("carol");
    relay.describe(&mut carol, |peer| peer.sdp(""), 201);
    let mut watch = Command::new(BINARY);
    watch.args(["calls", "watch", "c", "--json", "--target", &relay.url]);
    let mut watch = watch.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(lines.next().unwrap()["participant_count"], 3);

    server.send(
        FloorTaken,
        [Field::GrantedPartysIdentity("sip:zed@b.example".into())],
    );
    alice.expect(FloorTaken);
    alice.send(FloorRequest, [Field::FloorPriority(250)]);
    let place = Field::QueueInfo {
        position: 1,
        priority: 250,
    };
    server.send(
        FloorQueuePositionInfo,
        [place, path(&server.expect(FloorRequest))],
    );
    let busy = lines.find(|line| line["emergency"] == true).unwrap();
    assert_eq!(busy["remote_talkers"][0]["user"], "sip:zed@b.example");
    assert_eq!(busy["queue"][0]["participant"], "alice");

    let (list, shown) = (printed(&relay, &["list"]), printed(&relay, &["show", "c"]));
    assert!(
        list.contains("sip:zed@b.example") && list.contains("EMERGENCY"),
        "{list}"
    );
    let negotiated = carol.floor.local_addr().unwrap().to_string();
    for words in [
        "talking: sip:zed@b.example",
        "(priority 250) (emergency)",
        &negotiated,
    ] {
        assert!(shown.contains(words), "{shown}");
    }
    // The answer is still a valid request.
    relay.api("PUT", "c", relay.show("c"), 200);
    relay.api("DELETE", "c", Value::Null, 204);
    assert!(lines.any(|line| line["ended"] == true));
    watch.kill().unwrap();
    watch.wait().unwrap();
}

/// Times are stored in milliseconds, so what must keep its order or must not overlap has to be a few of them apart.
fn pause() {
    std::thread::sleep(std::time::Duration::from_millis(10));
}

#[test]
fn a_burst_is_not_blamed_for_the_drops_of_those_around_it() {
    let (relay, [server, alice, bob]) = crew();
    let (moved, mut dropped) = (alice.rebound(), 0);
    for speech in ["moved", "good", "none", "moved"] {
        server.grant(&alice);
        if speech == "good" {
            bob.hears(&alice.speak());
        } else if speech == "moved" {
            pause();
            moved.speak();
            dropped += 1;
            relay.await_drops("unknown_source", dropped);
        }
        release(&server, &alice);
        pause();
    }
    let findings = [
        "speech_dropped",
        "wrong_port",
        "no_speech",
        "speech_dropped",
    ];
    finds(&relay, "alice", &findings);
}

#[test]
fn a_radio_that_has_left_is_not_taken_for_its_neighbour() {
    let (relay, [_, alice, _]) = crew();
    relay.api("DELETE", "c/participants/alice", Value::Null, 204);
    alice.send(FloorRequest, []);
    assert!(finds(&relay, "alice", &["not_in_call"]).ends_with("until it left the call."));
    finds(&relay, "bob", &[]);
}

#[test]
fn a_neighbours_speech_from_another_port_is_not_the_talkers() {
    let (relay, [server, alice, bob]) = crew();
    server.grant(&alice);
    bob.hears(&alice.speak());
    bob.rebound().speak();
    relay.await_drops("unknown_source", 1);
    release(&server, &alice);
    assert!(!finds(&relay, "alice", &["wrong_port"]).contains("alice"));
}

#[test]
fn a_mistyped_call_or_user_gets_no_verdict() {
    let (relay, _crew) = crew();
    let unknown = printed(&relay, &["explain", "C", "--user", "alice"]);
    assert!(unknown.contains("has nothing of C"), "{unknown}");
    let near = printed(&relay, &["explain", "c", "--user", "alice@a.example"]);
    assert!(
        near.contains("Try --user sip:alice@a.example") && !near.contains('!'),
        "{near}"
    );
}

#[test]
fn a_revoke_before_any_speech_is_the_finding() {
    let (relay, [server, alice, _]) = crew();
    alice.send(FloorRequest, []);
    let hers = path(&server.expect(FloorRequest));
    server.send(FloorGranted, [hers.clone()]);
    server.send(FloorRevoke, [cause(4), hers]);
    alice.expect(FloorRevoke);
    release(&server, &alice);
    finds(&relay, "alice", &["partner_refused"]);
}

#[test]
fn speech_before_the_grant_is_not_taken_for_a_tail() {
    let (relay, [server, alice, _]) = crew();
    alice.send(FloorRequest, []);
    let hers = path(&server.expect(FloorRequest));
    pause();
    alice.speak();
    relay.await_drops("no_permission", 1);
    server.send(FloorGranted, [hers]);
    alice.expect(FloorGranted);
    release(&server, &alice);
    assert!(finds(&relay, "alice", &["speech_dropped"; 2]).contains("before the grant"));
}

#[test]
fn a_partners_talker_may_have_a_members_name() {
    let (relay, [server, alice, bob]) = crew();
    server.send(FloorTaken, [Field::GrantedPartysIdentity(alice.user())]);
    bob.expect(FloorTaken);
    bob.hears(&server.speak());
    assert_eq!(relay.show("c")["remote_talkers"][0]["user"], alice.user());
    assert!(printed(&relay, &["explain", "c"]).contains("alice@a.example, at the partner,"));
}

#[test]
fn stored_lines_are_explained_by_no_more_than_they_say() {
    let mut relay = Relay::apart(KEPT);
    relay.stop(Signal::SIGTERM);
    let start = jiff::Timestamp::now() - jiff::SignedDuration::from_secs(600);
    let at = |seconds: i64| (start + jiff::SignedDuration::from_secs(seconds)).to_string();
    let records = [
        json!({"outcome": "denied", "end": "denied", "cause_code": 1}),
        json!({"outcome": "unanswered", "wait_ms": 1000}),
        json!({"outcome": "cancelled", "queued": true}),
        json!({"packets": 5, "packets_up": 5}),
        json!({"packets": 0, "participant": null, "resumed": true}),
        json!({"packets": 5, "test": true, "user": "t", "participant": "t", "time": at(19)}),
        json!({"packets": 5, "test": true, "user": "t", "participant": "t"}),
    ];
    let mut lines = String::new();
    for (keys, index) in records.into_iter().zip(0..) {
        let mut record = json!({
            "id": index.to_string(), "time": at(10 * index), "ended": at(10 * index + 5), "call": "c",
            "user": "u", "participant": "u", "outcome": "granted", "end": "released",
        });
        for (key, value) in keys.as_object().unwrap() {
            record[key] = value.clone();
        }
        lines += &format!("{record}\n");
    }
    let events = [
        json!({"time": at(32), "call": "c", "event": "partner_lost"}),
        json!({"time": at(70), "call": "fier", "event": "sip_refused", "user": "v", "status": 404}),
    ];
    let events = events.map(|event| format!("{event}\n")).concat();
    std::fs::write(relay.path("history/talk-00000099.jsonl"), lines).unwrap();
    std::fs::write(relay.path("history/events-00000099.jsonl"), events).unwrap();
    relay.start_again();

    let findings = [
        "refused",
        "partner_unanswered",
        "not_granted",
        "partner_lost",
    ];
    assert!(finds(&relay, "u", &findings).contains("it was denied"));
    let all = printed(&relay, &["explain", "c", "--user", "u"]);
    assert!(
        all.contains("u was still announced") && all.matches("(test)").count() == 1,
        "{all}"
    );
    assert!(printed(&relay, &["explain", "c", "--user", "v"]).contains("It had asked for fier"));
}
