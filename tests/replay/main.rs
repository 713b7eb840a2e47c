//! `mcptt-relay replay`, against healthy relays and against one whose packets are tampered with.

mod babble;
mod captures;
mod duplicates;
mod saboteur;
mod silences;
#[path = "../support/mod.rs"]
mod support;

use std::net::UdpSocket;
use std::process::{Child, Command, Output, Stdio};

use captures::{Capture, SAMPLE};
use mcptt_relay::wire::{Field, Kind, Message, TrackInfo};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use saboteur::{Harm, Saboteur};
use serde_json::{Value, json};
use support::{BINARY, Relay, eventually, run, text};

const CONTROLLERS: [&str; 2] = ["own", "recorded"];

fn start(capture: &str, options: &str) -> Child {
    let mut command = Command::new(BINARY);
    command
        .args(["replay", capture, "--json"])
        .args(options.split_whitespace());
    command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

#[track_caller]
fn report_of(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("no report: {}", text(&output.stderr)))
}

#[track_caller]
fn ends_clean(replay: Child) -> Value {
    let output = replay.wait_with_output().unwrap();
    let report = report_of(&output);
    assert!(
        output.status.success() && report["lost"] == 0 && report["mismatched"] == 0,
        "{report:#}"
    );
    report
}

#[track_caller]
fn clean(capture: &str, options: &str) -> Value {
    ends_clean(start(
        capture,
        &format!("--speed 50 --timeout 30 {options}"),
    ))
}

fn number(report: &Value, pointer: &str) -> u64 {
    report
        .pointer(pointer)
        .and_then(Value::as_u64)
        .unwrap_or_else(|| panic!("no {pointer} in {report:#}"))
}

fn calls(relay: &Relay) -> Vec<Value> {
    relay.request("GET", "/v1/calls", "").json()["calls"]
        .as_array()
        .unwrap()
        .clone()
}

#[test]
fn the_sample_is_clean_with_either_controller() {
    for controller in CONTROLLERS {
        let report = clean(SAMPLE, &format!("--controller {controller} --copies 3"));
        assert_eq!([&report["calls"], &report["participants"]], [3, 9]);
        assert!(
            number(&report, "/speech/sent") > 200 && number(&report, "/floor_access_ms/count") >= 9,
            "{report:#}"
        );
        assert_eq!(
            number(&report, "/speech/received"),
            3 * number(&report, "/speech/sent")
        );
        assert!(
            controller == "recorded" || report["withheld"] == 0,
            "{report:#}"
        );
    }
}

#[test]
fn a_capture_of_either_side_alone_is_enough() {
    for is_trunk in [false, true] {
        let capture = Capture::sample_side(is_trunk).save();
        for controller in CONTROLLERS {
            let report = clean(
                capture.to_str().unwrap(),
                &format!("--controller {controller}"),
            );
            assert_eq!(
                [&report["calls"], &report["participants"]],
                [1, 3],
                "{report:#}"
            );
            assert!(
                number(&report, "/speech/sent") > 50 && report["withheld"] == 0,
                "{report:#}"
            );
        }
    }
}

#[test]
fn the_relay_counts_what_the_report_says_and_is_left_as_it_was() {
    let relay = Relay::start();
    let report = clean(
        SAMPLE,
        &format!(
            "--target {} --controller recorded --partner police",
            relay.url
        ),
    );
    relay.await_metric(
        "media_packets_total",
        &["direction=\"in\""],
        number(&report, "/speech/sent") as f64,
    );
    relay.await_metric(
        "media_packets_total",
        &["direction=\"out\""],
        number(&report, "/speech/received") as f64,
    );
    assert!(relay.metric("floor_access_seconds_count", &["partner=\"police\""]) >= 3.0);
    assert_eq!(relay.metric("dropped_total", &[]), 0.0);
    assert_eq!(calls(&relay).len(), 0);
}

#[test]
fn our_controller_pre_empts_as_the_recorded_one_did() {
    let relay = Relay::start();
    clean(SAMPLE, &format!("--target {}", relay.url));
    relay.await_metric(
        "floor_messages_total",
        &["side=\"partner\"", "direction=\"in\"", "floor_revoke\""],
        1.0,
    );
}

#[test]
fn it_loops_until_ctrl_c_and_then_removes_its_calls() {
    let relay = Relay::start();
    let options = format!(
        "--target {} --duration 5m --speed 1000 --copies 2 --timeout 30",
        relay.url
    );
    let replay = start(SAMPLE, &options);
    eventually("several passes", || {
        (relay.metric("floor_messages_total", &["floor_revoke\""]) > 24.0).then_some(())
    });
    assert_eq!(
        calls(&relay)
            .iter()
            .filter(|call| call["role"] == "non-controlling")
            .count(),
        2
    );
    kill(Pid::from_raw(replay.id() as i32), Signal::SIGINT).unwrap();
    let report = ends_clean(replay);
    assert_eq!(
        [
            &report["interrupted"],
            &report["generator"]["was_the_limit"]
        ],
        [true, true]
    );
    assert!(report["speed"].as_f64() < report["speed_asked"].as_f64());
    assert_eq!(calls(&relay).len(), 0);
}

#[test]
fn calls_are_removed_when_the_relay_refuses_one() {
    let relay = Relay::with("[limits]\ncalls = 3");
    let output = run(&["replay", SAMPLE, "--target", &relay.url, "--copies", "2"]);
    assert!(
        output.status.code() == Some(1) && text(&output.stderr).contains("503"),
        "{}",
        text(&output.stderr)
    );
    assert_eq!(calls(&relay).len(), 0);
}

#[test]
fn a_relay_that_loses_duplicates_corrupts_or_misroutes_is_caught() {
    let relay = Relay::start();
    let harms = [
        (Harm::Lose, "/lost"),
        (Harm::Duplicate, "/mismatches/duplicated"),
        (Harm::Corrupt, "/mismatches/corrupted"),
        (Harm::Misroute, "/mismatches/unexpected"),
    ];
    let mut runs = Vec::new();
    for controller in CONTROLLERS {
        for (plane, counts) in [("floor", "/floor"), ("media", "/speech")] {
            for (harm, symptom) in harms {
                let saboteur = Saboteur::start(&relay, plane, harm);
                let options = format!(
                    "--target {} --controller {controller} --speed 10",
                    saboteur.url
                );
                runs.push((start(SAMPLE, &options), saboteur, counts, symptom));
            }
        }
    }
    for (replay, _saboteur, counts, symptom) in runs {
        let output = replay.wait_with_output().unwrap();
        let report = report_of(&output);
        assert_eq!(output.status.code(), Some(1), "{counts} {symptom}");
        let in_plane = format!(
            "{counts}/{}",
            if symptom == "/lost" {
                "lost"
            } else {
                "mismatched"
            }
        );
        assert!(
            number(&report, symptom) >= 1 && number(&report, &in_plane) >= 1,
            "{symptom}: {report:#}"
        );
    }
    let saboteur = Saboteur::start(&relay, "media", Harm::None);
    clean(SAMPLE, &format!("--target {}", saboteur.url));
}

#[test]
fn a_healthy_relay_is_not_blamed_whatever_the_peers_send() {
    let captures: Vec<_> = (0..4).map(|seed| babble::babble(seed).save()).collect();
    let mut replays = Vec::new();
    for (capture, controller) in captures
        .iter()
        .flat_map(|capture| CONTROLLERS.map(|name| (capture, name)))
    {
        replays.push(start(
            capture.to_str().unwrap(),
            &format!("--controller {controller} --speed 99 --timeout 30"),
        ));
    }
    for report in replays.into_iter().map(ends_clean) {
        assert!(
            number(&report, "/floor/sent") > 50 && number(&report, "/speech/sent") > 0,
            "{report:#}"
        );
    }
}

#[test]
fn it_gives_up_on_a_relay_that_udp_does_not_reach() {
    let relay = Relay::with(&format!(
        "[local]\nadvertise = '{}'",
        support::private_address()
    ));
    let output = run(&[
        "replay",
        SAMPLE,
        "--target",
        &relay.url,
        "--duration",
        "5m",
        "--timeout",
        "100ms",
    ]);
    assert!(
        text(&output.stderr).contains("nothing comes back"),
        "{}",
        text(&output.stderr)
    );
    assert_eq!(calls(&relay).len(), 0);
}

#[test]
fn a_stall_shows_as_delay_and_not_as_loss() {
    let relay = Relay::start();
    let saboteur = Saboteur::start(&relay, "media", Harm::Stall);
    let report = clean(SAMPLE, &format!("--target {}", saboteur.url));
    // More packets wait than were on their way when it stalled: those that fell due meanwhile count too.
    assert_eq!(
        report["speech_delay_ms"]["meets_target"], false,
        "{report:#}"
    );
    assert_eq!(report["withheld"], 0);
}

/// Two calls on a server with a port for each participant, which asks for acknowledgements. Speech has SSRCs that
/// floor control never mentions. One talker never releases, and one user is denied.
fn two_calls(host: &str) -> Capture {
    let mut capture = Capture::default();
    for call in [0, 1] {
        let ssrc = |user: u16| u32::from(100 * call + user + 1);
        let ends = |user: u16, plane: u16| {
            let port = 5000 + 100 * call + 10 * user + plane;
            (format!("{host}:{port}"), format!("{host}:{}", port + 1000))
        };
        let mut floor = |ms: u32, user: u16, message: Message| {
            let (client, server) = ends(user, 2);
            let (from, to) = if message.ssrc() == 0 {
                (server, client)
            } else {
                (client, server)
            };
            capture.add(ms, &from, &to, message.as_bytes());
        };
        for (at, talker, other) in [(0, 0, 1), (1000, 1, 0)] {
            floor(at, talker, Message::new(Kind::FloorRequest, ssrc(talker)));
            floor(
                at + 5,
                other,
                Message::new(Kind::FloorTaken, 0).with(Field::Ssrc(ssrc(talker))),
            );
            floor(
                at + 6,
                talker,
                Message::new(Kind::FloorGranted, 0).with_ack(true),
            );
            floor(
                at + 7,
                talker,
                Message::new(Kind::FloorAck, ssrc(talker)).with(Field::MessageType(1)),
            );
            [0, 1]
                .into_iter()
                .for_each(|user| floor(at + 900, user, Message::new(Kind::FloorIdle, 0)));
        }
        floor(100, 1, Message::new(Kind::FloorRequest, ssrc(1)));
        floor(
            105,
            1,
            Message::new(Kind::FloorDeny, 0).with(Field::RejectCause {
                cause: 1,
                phrase: String::new(),
            }),
        );
        floor(1800, 1, Message::new(Kind::FloorRelease, ssrc(1)));
        for (at, talker) in [(20, 0), (1020, 1)] {
            let ((client, server), (listener, fan_out)) = (ends(talker, 0), ends(1 - talker, 0));
            capture.speak(at, &client, &server, ssrc(talker) + 7000, 10);
            capture.speak(at, &fan_out, &listener, ssrc(talker) + 7000, 10);
        }
    }
    capture.speak(0, "192.0.2.1:4000", "192.0.2.2:4000", 9, 5);
    capture
}

#[test]
fn calls_and_talkers_are_found_without_signalling_and_their_addresses_get_nothing() {
    let host = support::private_address();
    let ports = [5000, 5002, 5010, 5012, 6000, 6002, 6010, 6012];
    let recorded = ports.map(|port| UdpSocket::bind((host.as_str(), port)).unwrap());
    let capture = two_calls(&host).save();
    for controller in CONTROLLERS {
        let report = clean(
            capture.to_str().unwrap(),
            &format!("--controller {controller}"),
        );
        assert_eq!(
            [
                &report["calls"],
                &report["participants"],
                &report["withheld"]
            ],
            [2, 4, 0],
            "{report:#}"
        );
        assert_eq!(
            report["speech"],
            json!({"sent": 40, "received": 80, "lost": 0, "mismatched": 0})
        );
    }
    for socket in recorded {
        socket.set_nonblocking(true).unwrap();
        assert!(socket.recv(&mut [0]).is_err());
    }
}

#[test]
fn a_recorded_controller_may_share_the_floor() {
    let (relay, server) = ("192.0.2.1:5002", "192.0.2.2:6002");
    let tracked = |message: Message, user: u32| {
        let track = TrackInfo {
            queueing_capability: 1,
            participant_type: b"unit".into(),
            references: vec![user],
        };
        message.with(Field::TrackInfo(track))
    };
    for (bit, end) in [
        (0x0200, Kind::FloorIdle),
        (0x0080, Kind::FloorReleaseMultiTalker),
    ] {
        let mut capture = Capture::default();
        for (user, bits) in [(1, 0), (2, bit)] {
            let granted = Message::new(Kind::FloorGranted, 9).with(Field::FloorIndicator(bits));
            capture.add(
                100 * user,
                relay,
                server,
                tracked(Message::new(Kind::FloorRequest, user), user).as_bytes(),
            );
            capture.add(
                100 * user + 5,
                server,
                relay,
                tracked(granted, user).as_bytes(),
            );
        }
        capture.speak(110, "192.0.2.1:5000", "192.0.2.2:6000", 1, 30);
        capture.speak(210, "192.0.2.1:5000", "192.0.2.2:6000", 2, 12);
        let end = Message::new(end, 9)
            .with(Field::Ssrc(2))
            .with(Field::FloorIndicator(bit));
        capture.add(400, server, relay, end.as_bytes());
        let report = clean(capture.save().to_str().unwrap(), "--controller recorded");
        assert_eq!(
            [&report["speech"]["sent"], &report["withheld"]],
            [40, 2],
            "{report:#}"
        );
    }
}

#[test]
fn a_capture_that_starts_in_mid_burst_and_lacks_the_answers_is_played() {
    let mut capture = Capture::default();
    capture.speak(0, "192.0.2.1:5000", "192.0.2.2:6000", 7, 5);
    capture.add(
        200,
        "192.0.2.1:5002",
        "192.0.2.2:6002",
        Message::new(Kind::FloorRelease, 7).as_bytes(),
    );
    let path = capture.save();
    let output = run(&["replay", path.to_str().unwrap(), "--timeout", "30"]);
    let (printed, rows) = (
        text(&output.stdout),
        [
            "floor control 2 5 0 0",
            "speech 5 5 0 0",
            "Nothing was lost",
        ],
    );
    let words = printed.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(rows.iter().all(|row| words.contains(row)), "{printed}");

    let output = run(&["replay", path.to_str().unwrap(), "--controller", "recorded"]);
    assert!(text(&output.stderr).contains("nothing from a floor control server"));
}

#[test]
fn what_cannot_be_played_is_refused() {
    let output = run(&["replay", Capture::default().save().to_str().unwrap()]);
    assert!(output.status.code() == Some(1) && text(&output.stderr).contains("no floor control"));
    for option in [
        "--speed=0",
        "--speed=NaN",
        "--copies=0",
        "--duration=-1",
        "--duration=3weeks",
        "--timeout=1h",
    ] {
        assert_eq!(
            run(&["replay", SAMPLE, option]).status.code(),
            Some(2),
            "{option}"
        );
    }
}
