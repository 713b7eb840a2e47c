//! `calls press`, `calls commission` and profiles, with the real binary.

mod support;

use std::process::{Command, Output, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use mcptt_relay::wire::Kind::*;
use mcptt_relay::wire::{Field, Message};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

fn calls(relay: &Relay, words: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command
        .args(["calls", "--target", &relay.url])
        .args(words)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

fn json_of(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", text(&output.stderr)))
}

fn holds(report: &Value) -> Value {
    let findings = report["findings"].as_array().unwrap().iter();
    findings
        .map(|finding| (finding["topic"].as_str().unwrap(), finding["holds"].clone()))
        .collect()
}

/// A relay under our own server. Alice is on the relay, and Zed on the server.
fn joined(trunk: Value) -> (Relay, Relay, Peer, Peer) {
    let ([server, relay], [mut alice, mut zed]) = (
        [(); 2].map(|()| Relay::apart("")),
        ["alice", "zed"].map(Peer::new),
    );
    server.create(
        "c",
        json!({"timers": {"t1_ms": 600_000}}),
        None,
        &mut [&mut zed],
    );
    relay.create("c", json!({}), None, &mut [&mut alice]);
    let mut trunk = trunk;
    trunk["user"] = json!("sip:relay@a.example");
    let offer =
        server.api("PUT", "c/participants/relay", trunk.clone(), 201)["relay"]["sdp"].take();
    let mut merged = relay.api(
        "POST",
        "c/merge",
        json!({"controller": {"sdp": offer}}),
        200,
    );
    trunk["sdp"] = merged["controller"]["relay"]["sdp"].take();
    server.api("PUT", "c/participants/relay", trunk, 200);
    (server, relay, alice, zed)
}

/// Commissions a server that gives these answers.
fn commission(
    mut answer: impl FnMut(&Message) -> Option<(mcptt_relay::wire::Kind, Vec<Field>)> + Send,
) -> Value {
    let (relay, is_over) = (Relay::start(), AtomicBool::new(false));
    let [server, ..] = relay.crew(json!({"on_partner_loss": "split"}));
    server
        .floor
        .set_read_timeout(Some(Duration::from_millis(20)))
        .unwrap();
    let output = thread::scope(|scope| {
        let is_over = &is_over;
        scope.spawn(move || {
            let mut buffer = [0; 1500];
            while !is_over.load(Relaxed) {
                let question = server
                    .floor
                    .recv(&mut buffer)
                    .ok()
                    .map(|size| parse(&buffer[..size]));
                question
                    .as_ref()
                    .and_then(&mut answer)
                    .into_iter()
                    .for_each(|(kind, fields)| server.send(kind, fields));
            }
        });
        let output = calls(&relay, &["commission", "c", "--json"])
            .output()
            .unwrap();
        is_over.store(true, Relaxed);
        output
    });
    let call = relay.show("c");
    assert_eq!(
        (&call["role"], &call["partner_lost"]),
        (&json!("non-controlling"), &json!(false))
    );
    assert_eq!(output.status.success(), json_of(&output)["complete"]);
    json_of(&output)
}

#[test]
fn a_press_is_granted_on_a_free_floor_and_never_takes_a_busy_one() {
    let (server, relay, alice, zed) = joined(json!({}));
    let output = calls(&relay, &["press", "c", "--json"]).output().unwrap();
    let pressed = json_of(&output);
    assert_eq!(
        (&pressed["outcome"], &pressed["speech_packets"]),
        (&json!("granted"), &json!(0))
    );
    assert!(output.status.success());
    zed.expect(FloorTaken);
    zed.expect(FloorIdle);
    assert_eq!(
        server.metric("media_packets_total", &["direction=\"in\""]),
        0.0
    );

    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    let output = calls(&relay, &["press", "c"]).output().unwrap();
    assert!(text(&output.stdout).starts_with("Denied: people talk") && !output.status.success());
    zed.hears(&alice.speak());
    assert_eq!(relay.show("c")["participants"].as_array().unwrap().len(), 1);

    let refusal = calls(&relay, &["commission", "c"]).output().unwrap();
    assert!(text(&refusal.stderr).contains("people talk or wait"));
    let mut cut_in = server.show("c");
    cut_in["audio_cut_in"] = json!(true);
    server.api("PUT", "c", cut_in, 200);
    assert_eq!(
        server.api("POST", "c/press", json!({}), 200)["outcome"],
        "denied"
    );
    zed.hears(&alice.speak());
}

#[test]
fn a_press_that_is_killed_or_that_somebody_needs_the_floor_from_leaves_nothing_behind() {
    let (server, relay, alice, zed) = joined(json!({}));
    let mut speaking = calls(&relay, &["press", "c", "--speak", "10"])
        .spawn()
        .unwrap();
    assert_eq!(receive(&zed.media).0[12..], [0xF7, 0xC0]);
    assert_eq!(relay.names("c", "talkers"), ["(test)"]);
    speaking.kill().and_then(|()| speaking.wait()).unwrap();
    zed.expect(FloorIdle);
    assert!(
        relay.metric(
            "media_packets_total",
            &["direction=\"out\"", "side=\"partner\""]
        ) < 500.0
    );
    eventually("the test's end", || {
        relay.names("c", "talkers").is_empty().then_some(())
    });

    let speaking = calls(&relay, &["press", "c", "--speak", "10", "--json"])
        .spawn()
        .unwrap();
    zed.expect(FloorTaken);
    eventually("the grant", || {
        (!relay.names("c", "talkers").is_empty()).then_some(())
    });
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    assert!(
        json_of(&speaking.wait_with_output().unwrap())["speech_packets"]
            .as_u64()
            .unwrap()
            < 500
    );
    assert_eq!(
        (
            relay.names("c", "talkers"),
            server.names("c", "queue").len()
        ),
        (vec!["alice".into()], 0)
    );
}

#[test]
fn a_press_over_a_dead_link_is_unanswered_even_if_the_call_splits_for_it() {
    let relay = Relay::start();
    let _peers = relay.crew(json!({"on_partner_loss": "split", "partner_timeout_ms": 100}));
    let pressed = relay.api("POST", "c/press", json!({}), 200);
    assert_eq!(
        (&pressed["outcome"], &pressed["role"]),
        (&json!("unanswered"), &json!("controlling"))
    );
    assert!(relay.names("c", "talkers").is_empty());
    assert_eq!(
        relay.api("POST", "c/press", json!({}), 200)["outcome"],
        "unanswered"
    );
    assert_eq!(
        relay.api("POST", "c/press", json!({"speech_seconds": 11}), 422)["field"],
        "speech_seconds"
    );
    assert_eq!(
        relay.api("POST", "c/press", json!({"user": ""}), 422)["field"],
        "user"
    );
}

#[test]
fn our_own_server_is_found_to_do_everything_in_the_length_that_it_writes() {
    let (server, relay, ..) = joined(json!({"track_info_length": "short"}));
    let report = json_of(
        &calls(&relay, &["commission", "c", "--json"])
            .output()
            .unwrap(),
    );
    let expected = json!({
        "answers": true, "echoes_track_info": true, "tells_users_apart": true, "queues": true,
        "acknowledges": true, "answers_poll": true, "needs_ssrc": null,
    });
    assert_eq!(holds(&report), expected);
    assert_eq!(
        report["settings"],
        json!({"aggregate": false, "heartbeat_ms": 5000, "track_info_length": "short"})
    );
    eventually("a free floor", || {
        server.names("c", "talkers").is_empty().then_some(())
    });
}

#[test]
fn a_server_that_echoes_but_grants_everybody_does_not_tell_users_apart() {
    let report = commission(|message| match message.kind() {
        FloorRequest => Some((FloorGranted, vec![Field::Duration(30), path(message)])),
        FloorRelease => Some((FloorIdle, vec![])),
        _ => None,
    });
    let expected = json!({
        "answers": true, "echoes_track_info": true, "tells_users_apart": false, "queues": null,
        "acknowledges": false, "answers_poll": false, "needs_ssrc": false,
    });
    assert_eq!(
        (holds(&report), &report["settings"]),
        (expected, &json!({"aggregate": true}))
    );
}

#[test]
fn a_server_that_serves_only_its_first_ssrc_is_given_that_one() {
    let mut first = None;
    let report = commission(|message| match message.kind() {
        _ if *first.get_or_insert(message.ssrc()) != message.ssrc() => None,
        FloorRequest => Some((FloorGranted, vec![Field::Duration(30)])),
        FloorRelease => Some((FloorIdle, vec![])),
        _ => None,
    });
    assert_eq!(
        report["settings"],
        json!({"aggregate": true, "floor_ssrc": first, "single_ssrc": true})
    );
}

#[test]
fn a_server_that_reads_only_one_length_is_found_by_trying_each() {
    let is_unpadded = |message: &Message| {
        message
            .as_bytes()
            .windows(4)
            .any(|field| field == [11, 13, 1, 7])
    };
    let report = commission(|message| match message.kind() {
        FloorRequest if is_unpadded(message) => Some((FloorGranted, vec![Field::Duration(30)])),
        FloorRelease => Some((FloorIdle, vec![])),
        _ => None,
    });
    assert_eq!(
        report["settings"],
        json!({"aggregate": true, "track_info_length": "unpadded"})
    );
}

#[test]
fn a_server_that_denies_is_not_examined() {
    let deny = |message: &Message| {
        vec![
            Field::RejectCause {
                cause: 3,
                phrase: String::new(),
            },
            path(message),
        ]
    };
    let report =
        commission(|message| (message.kind() == FloorRequest).then(|| (FloorDeny, deny(message))));
    assert!(
        report["findings"][0]["text"]
            .as_str()
            .unwrap()
            .contains("only_one_participant")
    );
}

#[test]
fn a_leg_takes_its_profile_as_the_configuration_was_last_read_and_keeps_it() {
    let mut relay = Relay::apart("[profiles.acme]\naggregate = true\nfloor_ssrc = 7");
    let [mut server, mut alice] = [
        Peer::new("server").with(json!({"profile": "acme"})),
        Peer::new("alice"),
    ];
    assert_eq!(
        relay.create("c", json!({}), Some(&mut server), &mut [&mut alice])["aggregating"],
        true
    );

    let configuration = std::fs::read_to_string(relay.path("relay.toml")).unwrap();
    std::fs::write(
        relay.path("relay.toml"),
        configuration.replace("profiles.acme", "profiles.other"),
    )
    .unwrap();
    relay.signal(Signal::SIGHUP);
    let bob = |profile| {
        json!({"user": "sip:bob", "floor": "127.0.0.1:9", "profile": profile}).to_string()
    };
    let put = |profile| relay.request("PUT", "/v1/calls/c/participants/bob", bob(profile));
    eventually("the reload", || (put("other").status == 201).then_some(()));
    assert!(
        put("acme")
            .body
            .contains("only mcop, other, psc-ns3, vectorcore")
    );

    relay.restart(Signal::SIGTERM);
    alice.send(FloorRequest, []);
    assert_eq!(server.expect(FloorRequest).ssrc(), 7);
}

#[test]
fn a_broadcast_is_not_tested_and_audio_cut_in_is_recognised() {
    let (server, relay, ..) = joined(json!({}));
    let mut call = server.show("c");
    call["audio_cut_in"] = json!(true);
    server.api("PUT", "c", call.clone(), 200);
    let found = holds(&relay.api("POST", "c/commission", json!({}), 200));
    assert_eq!(
        (&found["tells_users_apart"], &found["queues"]),
        (&json!(true), &json!(false))
    );
    call["broadcast"] = json!(true);
    server.api("PUT", "c", call, 200);
    assert!(
        server.api("POST", "c/press", json!({}), 409)["detail"]
            .as_str()
            .unwrap()
            .contains("broadcast")
    );
}

#[test]
fn a_relay_that_stops_in_the_middle_of_a_press_releases_the_floor() {
    let (_server, mut relay, _, zed) = joined(json!({}));
    let mut speaking = calls(&relay, &["press", "c", "--speak", "10"])
        .spawn()
        .unwrap();
    receive(&zed.media);
    relay.stop(Signal::SIGTERM);
    zed.expect(FloorIdle);
    speaking.wait().unwrap();
}

#[test]
fn one_lost_floor_release_changes_no_finding() {
    let (mut holder, mut releases) = (None, 0);
    let report = commission(|message| match message.kind() {
        FloorRequest if *holder.get_or_insert(message.ssrc()) == message.ssrc() => {
            Some((FloorGranted, vec![]))
        }
        FloorRequest => Some((FloorDeny, vec![])),
        FloorRelease => {
            releases += 1;
            holder
                .take_if(|holder| releases > 1 && *holder == message.ssrc())
                .map(|_| (FloorIdle, vec![]))
        }
        _ => None,
    });
    assert_eq!(
        (&holds(&report)["needs_ssrc"], &report["settings"]),
        (&json!(false), &json!({"aggregate": true}))
    );
}

#[test]
fn a_press_is_released_after_a_crash_just_as_its_request_goes_up() {
    let mut relay = Relay::apart("");
    let [server, ..] = relay.crew(json!({}));
    let mut press = calls(&relay, &["press", "c"]).spawn().unwrap();
    let request = server.expect(FloorRequest);
    relay.stop(Signal::SIGKILL);
    press.wait().unwrap();
    relay.start_again();
    // The relay first makes sure that it would hear a talker of the partner's.
    let release = eventually("the Floor Release", || {
        let message = parse(&receive(&server.floor).0);
        if message.kind() == FloorQueuePositionRequest {
            let not_queued = Field::QueueInfo {
                position: 254,
                priority: 0,
            };
            server.send(FloorQueuePositionInfo, [not_queued, path(&message)]);
        }
        (message.kind() == FloorRelease).then_some(message)
    });
    let references = |message: &Message| message.track_info().unwrap().references;
    assert_eq!(references(&release), references(&request));
}
