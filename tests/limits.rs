//! Each stated limit, at ten times its size: a clear refusal, from a process whose memory is capped.

mod support;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use mcptt_relay::wire::Kind::*;
use mcptt_relay::wire::{Field, TrackInfo};
use rlimit::Resource;
use serde_json::{Value, json};
use support::*;

/// Of writable memory, whether it is touched or not.
const MEMORY: u64 = 256 << 20;

fn capped(limits: &str) -> Relay {
    let relay = Relay::with(&format!("[limits]\nworkers = 1\n{limits}"));
    rlimit::prlimit(
        relay.process.id() as i32,
        Resource::DATA,
        Some((MEMORY, MEMORY)),
        None,
    )
    .unwrap();
    relay
}

fn connect(relay: &Relay) -> TcpStream {
    let connection = TcpStream::connect(relay.url.trim_start_matches("http://")).unwrap();
    connection.set_read_timeout(Some(PATIENCE)).unwrap();
    connection
}

/// The answer to a request that the relay may stop reading.
fn answer_to(relay: &Relay, request: &[u8]) -> String {
    let (connection, mut answer) = (connect(relay), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| (&connection).write_all(request));
        let end = (&connection).read_to_end(&mut answer);
        assert!(end.map_or_else(|error| error.kind() == ErrorKind::ConnectionReset, |_| true));
    });
    text(&answer)
}

#[test]
fn a_datagram_is_dropped_and_counted() {
    let relay = capped("");
    let [server, alice, _] = relay.crew(json!({}));
    let filler = Field::Uninterpreted {
        id: 200,
        value: vec![1; 40_960],
    };
    alice.send(FloorRequest, [filler]);
    relay.await_drops("too_long", 1);
    server.grant(&alice);
    alice.play(&[alice.frame(), vec![0; 40_960]].concat());
    relay.await_drops("too_long", 2);
    server.hears(&alice.speak());
}

#[test]
fn a_body_and_a_head_are_refused() {
    let relay = capped("");
    let (start, body) = (
        "PUT /v1/calls/c HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n",
        " ".repeat(40 << 20),
    );
    let requests = [
        (
            format!("{start}content-length: {}\r\n\r\n{body}", body.len()),
            "413",
        ),
        (
            format!(
                "{start}transfer-encoding: chunked\r\n\r\n{:x}\r\n{body}\r\n0\r\n\r\n",
                body.len()
            ),
            "413",
        ),
        (
            format!("{start}filler: {}\r\n\r\n", "x".repeat(640 << 10)),
            "431",
        ),
        (
            format!("{start}{}\r\n", "filler: x\r\n".repeat(1000)),
            "431",
        ),
    ];
    for (request, status) in requests {
        let answer = answer_to(&relay, request.as_bytes());
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status}")),
            "{answer}"
        );
    }
    relay.api("GET", "c", Value::Null, 404);
}

#[test]
fn text_and_numbers_are_refused_by_field() {
    let relay = capped("");
    let long = |octets: usize| json!("x".repeat(10 * octets));
    let leg = |key: &str, value: Value| {
        let mut leg = json!({"id": "a", "user": "sip:a"});
        leg[key] = value;
        json!({"participants": [leg]})
    };
    let table = [
        (
            json!({"group": long(255)}),
            "group: must have 1 to 255 octets",
        ),
        (
            json!({"default_type": long(64)}),
            "default_type: must have 1 to 64 octets",
        ),
        (
            json!({"controller": {"partner": long(64)}}),
            "controller.partner: must have 1 to 64 octets",
        ),
        (
            json!({"max_queue": 20_000}),
            "max_queue: must be from 0 to 2000",
        ),
        (json!({"max_talkers": 320}), "max_talkers: invalid value"),
        (
            json!({"timers": {"t2_ms": 864_000_000}}),
            "timers.t2_ms: must be from 10 to 86400000",
        ),
        (
            leg("srtcp", json!({"cs_id": 2550})),
            "participants[0].srtcp.cs_id: must be a whole number from 0 to 255",
        ),
        (
            leg("id", long(255)),
            "participants[0].id: must have 1 to 255 octets",
        ),
        (
            leg("user", long(255)),
            "participants[0].user: must have 1 to 255 octets",
        ),
        (
            leg("type", long(64)),
            "participants[0].type: must have 1 to 64 octets",
        ),
        (
            leg("sdp", long(16 << 10)),
            "participants[0].sdp: is longer than 16 KiB",
        ),
        (
            leg("omit_fields", json!(vec![1; 2560])),
            "participants[0].omit_fields: lists more IDs",
        ),
        (
            leg("srtcp", json!({"mki": "00".repeat(40)})),
            "participants[0].srtcp.mki: must be 4 octets",
        ),
        (
            json!({"participants": vec![json!({}); 50_000]}),
            "participants: a call may have at most 5000",
        ),
    ];
    for (body, detail) in table {
        let problem = relay.api("PUT", "c", body, 422);
        assert!(
            problem["detail"].as_str().unwrap().starts_with(detail),
            "{problem}"
        );
    }
    assert_eq!(
        relay.api("PUT", &"x".repeat(2550), json!({}), 422)["detail"],
        "id: must have 1 to 255 octets"
    );
    assert_eq!(
        relay.request("GET", "/v1/calls?limit=10000", "").json()["detail"],
        "limit: must be from 1 to 1000"
    );
    assert_eq!(relay.metric("calls", &[]), 0.0);
}

/// A leg takes far more memory than the three octets that `{},` does.
#[test]
fn a_body_that_is_all_empty_legs_is_refused() {
    let relay = capped("");
    let body = format!(
        "{{\"participants\": [{}{{}}]}}",
        "{},".repeat((4 << 20) / 3 - 10)
    );
    let answer = relay.request("PUT", "/v1/calls/c", body);
    assert!(
        answer.status == 422 && answer.json()["field"] == "participants",
        "{}",
        answer.body
    );
}

#[test]
fn calls_and_participants_are_refused_once_full() {
    let relay = capped("calls = 10\nparticipants = 10");
    for number in 0..100 {
        let status = if number < 10 { 201 } else { 503 };
        let call = relay.api("PUT", &number.to_string(), json!({}), status);
        let leg = relay.api(
            "PUT",
            &format!("0/participants/{number}"),
            json!({"user": "sip:a"}),
            status,
        );
        for (problem, limit) in [(call, "limits.calls"), (leg, "limits.participants")] {
            assert!(
                status == 201 || problem["detail"].as_str().unwrap().contains(limit),
                "{problem}"
            );
        }
    }
    assert_eq!(
        [
            relay.metric("calls", &[]),
            relay.metric("participants", &[])
        ],
        [10.0; 2]
    );
}

fn behind(references: Vec<u32>) -> Field {
    Field::TrackInfo(TrackInfo {
        queueing_capability: 1,
        participant_type: b"unknown".into(),
        references,
    })
}

#[test]
fn requests_beyond_the_queue_or_beyond_one_legs_share_are_denied() {
    for (max_queue, room) in [(20, 20), (2000, 512)] {
        let relay = capped("floor_rate = 1000000");
        let (mut talker, mut trunk) = (Peer::new("talker"), Peer::new("trunk"));
        let policy = json!({"max_queue": max_queue, "timers": {"t1_ms": 600_000}});
        relay.create("c", policy, None, &mut [&mut talker, &mut trunk]);
        talker.send(FloorRequest, []);
        talker.expect(FloorGranted);
        let queue_full = Field::RejectCause {
            cause: 7,
            phrase: String::new(),
        };
        for user in 0..10 * room {
            trunk.send(FloorRequest, [behind(vec![user])]);
            let answer = trunk.expect(if user < room {
                FloorQueuePositionInfo
            } else {
                FloorDeny
            });
            assert!(user < room || answer.fields().any(|field| field == queue_full));
        }
        assert_eq!(relay.names("c", "queue").len(), room as usize);
    }
}

/// Its length octet cannot count ten times as many.
#[test]
fn a_track_info_with_no_room_for_a_reference_goes_no_further() {
    let relay = capped("");
    let [server, alice, bob] = relay.crew(json!({}));
    alice.send(FloorRequest, [behind(vec![1; 61])]);
    relay.await_drops("track_info_full", 1);
    bob.send(FloorRequest, [behind(vec![2; 60])]);
    assert_eq!(
        server.expect(FloorRequest).track_info().unwrap().references[..60],
        [2; 60]
    );
}

#[test]
fn slow_readers_lose_events_and_hold_no_call_up() {
    const BATCH: usize = 32;
    let relay = capped("floor_rate = 1000000");
    // A long name makes events so large that the kernel's buffers hold few of them.
    let mut listener = Peer::new(&"x".repeat(240)).with(json!({"receive_only": true}));
    relay.create(
        "c",
        json!({}),
        None,
        &mut [&mut listener, &mut Peer::new("other")],
    );
    let mut readers = ["events", "calls/c/trace"].map(|path| {
        let mut connection = connect(&relay);
        write!(
            connection,
            "GET /v1/{path} HTTP/1.1\r\nhost: localhost\r\n\r\n"
        )
        .unwrap();
        let mut lines = BufReader::new(connection).lines().map(Result::unwrap);
        assert!(lines.any(|line| line.ends_with("subscribed")));
        lines
    });
    for _ in 0..10 {
        for _ in 0..8192 / BATCH {
            (0..BATCH).for_each(|_| listener.send(FloorRequest, []));
            (0..BATCH).for_each(|_| _ = listener.expect(FloorDeny));
        }
        // A reader that took nothing at all would be cut off on a slow machine.
        readers.iter_mut().for_each(|lines| _ = lines.nth(3000));
    }
    for lines in readers {
        let mut events = lines
            .filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data: ")?).ok());
        assert!(
            events.find(|event| event["type"] == "lagged").unwrap()["missed"].as_u64() > Some(0)
        );
        assert!(
            events.any(|event| event["type"] != "lagged"),
            "the stream goes on"
        );
    }
}

#[test]
fn partner_labels_stop_growing() {
    let relay = capped("");
    let labels = || {
        let metrics = relay.request("GET", "/metrics", "").body;
        let values = metrics
            .split("partner=\"")
            .skip(1)
            .map(|rest| rest.split('"').next().unwrap().to_owned());
        values.collect::<std::collections::HashSet<_>>().len()
    };
    relay.api("PUT", "c", json!({"controller": {}}), 201);
    for number in 0..1000 {
        relay.api(
            "PUT",
            "c",
            json!({"controller": {"partner": format!("p{number}")}}),
            200,
        );
    }
    assert!((100..=103).contains(&labels()), "{}", labels());
}

#[test]
fn a_configuration_and_a_token_are_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let [large, small] = ["large", "relay.toml"].map(|name| folder.path().join(name));
    File::create(&large).unwrap().set_len(320 << 20).unwrap();
    fs::write(&small, "[http]\ntoken_file = 'large'").unwrap();
    for (file, why) in [
        (large, "large: it is larger than 32 MiB"),
        (small, "large is larger than 1 MiB"),
    ] {
        let mut shell = Command::new("sh");
        shell.args([
            "-c",
            &format!("ulimit -d {} && exec \"$@\"", MEMORY >> 10),
            "sh",
            BINARY,
            "check",
            "--config",
        ]);
        let output = shell.arg(file).output().unwrap();
        assert!(
            output.status.code() == Some(2) && text(&output.stderr).contains(why),
            "{output:?}"
        );
    }
}

#[test]
fn a_calls_own_idle_time_takes_the_place_of_the_nodes_and_is_stored() {
    let mut relay = Relay::apart("[limits]\nidle_call_seconds = 2");
    for (call, seconds) in [
        ("never", json!(0)),
        ("patient", json!(3600)),
        ("usual", Value::Null),
    ] {
        relay.api("PUT", call, json!({"idle_seconds": seconds}), 201);
    }
    relay.restart(nix::sys::signal::Signal::SIGKILL);
    eventually("the usual call to end", || {
        (relay.calls() == ["never", "patient"]).then_some(())
    });
    relay.api("PUT", "patient", json!({"idle_seconds": 1}), 200);
    eventually("the other to end", || {
        (relay.calls() == ["never"]).then_some(())
    });
}

#[test]
fn one_change_tells_each_who_waits_its_new_place_once() {
    let relay = Relay::start();
    let mut crew =
        Vec::from_iter((0..8).map(|n| Peer::new(&n.to_string()).with(json!({"queueing": true}))));
    let timers = json!({"t1_ms": 600_000, "t2_ms": 600_000});
    relay.create(
        "c",
        json!({"timers": timers}),
        None,
        &mut Vec::from_iter(&mut crew),
    );
    for (place, peer) in crew.iter().enumerate() {
        peer.send(FloorRequest, []);
        peer.expect(if place == 0 {
            FloorGranted
        } else {
            FloorQueuePositionInfo
        });
    }
    let told = || relay.metric("floor_messages_total", &["floor_queue_position_info"]);
    relay.await_metric("floor_messages_total", &["floor_queue_position_info"], 7.0);
    let staying = [0, 6, 7].map(|place| crew[place].participant());
    relay.api(
        "PUT",
        "c",
        json!({"timers": timers, "participants": staying}),
        200,
    );
    assert_eq!(told(), 9.0);
    let place = crew[7].expect(FloorQueuePositionInfo);
    assert!(
        place
            .fields()
            .any(|field| matches!(field, Field::QueueInfo { position: 2, .. }))
    );
}

#[test]
fn an_answer_is_a_valid_request_however_large() {
    let (relay, peer) = (
        Relay::with("[limits]\nparticipants = 300"),
        Peer::new("phone"),
    );
    relay.api("PUT", "c", json!({}), 201);
    for n in 0..300 {
        let sdp = peer
            .sdp("")
            .replace("127.0.0.1", &format!("127.1.{}.{}", n / 200, 1 + n % 200));
        let leg = json!({"user": "sip:a", "sdp": sdp + "a=x:" + &"x".repeat(15_000)});
        relay.api("PUT", &format!("c/participants/{n}"), leg, 201);
    }
    let shown = relay.request("GET", "/v1/calls/c", "").body;
    assert!(shown.len() > 4 << 20);
    assert_eq!(relay.request("PUT", "/v1/calls/c", &shown).status, 200);
    assert_eq!(relay.request("PUT", "/v1/calls/other", &shown).status, 413);
}

#[test]
fn unfinished_bodies_share_a_bounded_room_and_hold_no_small_request_up() {
    let relay = capped("");
    let head = format!(
        "PUT /v1/calls/c HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n",
        4 << 20
    );
    let request = head + &" ".repeat((4 << 20) - 1);
    let mut connections = Vec::new();
    for _ in 0..100 {
        let mut connection = connect(&relay);
        connection
            .set_write_timeout(Some(std::time::Duration::from_millis(20)))
            .unwrap();
        // That times out once the relay has stopped reading.
        let _ = connection.write_all(request.as_bytes());
        connections.push(connection);
    }
    relay.api("PUT", "small", json!({}), 201);
    let resident = relay.request("GET", "/metrics", "").body;
    let resident = resident
        .lines()
        .find(|line| !line.starts_with('#') && line.contains("process_resident_memory_bytes"));
    let octets: f64 = resident
        .unwrap()
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(octets < 150e6, "{octets}");
    drop(connections);
    assert_eq!(
        relay
            .request("PUT", "/v1/calls/c", " ".repeat(3 << 20) + "{}")
            .status,
        201
    );
}
