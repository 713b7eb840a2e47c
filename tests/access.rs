//! Who gets in: to the API, and to a call.

mod support;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use mcptt_relay::wire::Kind::*;
use mcptt_relay::wire::{Field, TrackInfo};
use nix::sys::signal::Signal;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::{Value, json};
use support::*;

fn reload(relay: &Relay) {
    relay.signal(Signal::SIGHUP);
    eventually("the reload", || relay.logged("reloaded").pop());
}

#[test]
fn a_token_guards_all_but_health_and_metrics_and_is_renewed_by_sighup() {
    let folder = tempfile::tempdir().unwrap();
    let token = folder.path().join("token");
    fs::write(&token, "\u{FEFF}first\r\n").unwrap();
    let relay = Relay::with(&format!("token_file = {token:?}"));
    let status = |path, value| {
        relay
            .request_with("GET", path, &[("authorization", value)], "")
            .status
    };
    assert_eq!(
        ["", "Bearer ", "Bearer firs", "Basic first", "bearer first"]
            .map(|value| status("/v1/calls", value)),
        [401, 401, 401, 401, 200]
    );
    assert_eq!(
        [
            "/openapi.json",
            "/v1/events",
            "/metrics",
            "/healthz",
            "/readyz"
        ]
        .map(|path| status(path, "")),
        [401, 401, 200, 200, 200]
    );
    fs::write(&token, "second").unwrap();
    reload(&relay);
    assert_eq!(status("/v1/calls", "Bearer first"), 401);
    assert!(
        run(&[
            "calls",
            "list",
            "--target",
            &relay.url,
            "--token-file",
            token.to_str().unwrap()
        ])
        .status
        .success()
    );
}

#[test]
fn a_web_page_cannot_drive_an_api_that_has_no_token() {
    let relay = Relay::with("hosts = ['Relay.example']");
    let status = |header| {
        relay
            .request_with("POST", "/v1/calls/c/split", &[header], "")
            .status
    };
    let refused = [
        ("origin", "http://page.example"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("host", "rebound.example:9380"),
    ];
    assert_eq!(refused.map(status), [403; 4]);
    assert_eq!(
        [
            ("host", "localhost:9380"),
            ("host", "[::1]:9380"),
            ("host", "relay.example")
        ]
        .map(status),
        [404; 3]
    );
}

/// Writes `NAME.ca`, and a certificate and key from that authority as `NAME.crt` and `NAME.key`.
fn certify(folder: &Path, name: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()])
        .unwrap()
        .signed_by(&key, &authority)
        .unwrap();
    for (extension, pem) in [
        ("ca", authority.pem()),
        ("crt", certificate.pem()),
        ("key", key.serialize_pem()),
    ] {
        fs::write(folder.join(name).with_extension(extension), pem).unwrap();
    }
}

#[test]
fn tls_demands_a_client_certificate_and_is_renewed_by_sighup() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    ["server", "client", "stranger"]
        .into_iter()
        .for_each(|name| certify(folder.path(), name));
    let [certificate, key, authority] = ["server.crt", "server.key", "client.ca"].map(file);
    let mut relay = Relay::with(&format!(
        "status_listen = '127.0.0.1:0'\ntls_certificate = {certificate:?}\ntls_key = {key:?}\ntls_client_ca = {authority:?}"
    ));
    let url = relay.url.clone();
    let gets_in = |name: Option<&str>| {
        let identity = name.map(|name| {
            [
                "--tls-certificate".into(),
                file(&format!("{name}.crt")),
                "--tls-key".into(),
                file(&format!("{name}.key")),
            ]
        });
        let mut command = std::process::Command::new(BINARY);
        command
            .args([
                "calls",
                "list",
                "--target",
                &url,
                "--tls-ca",
                &file("server.ca"),
            ])
            .args(identity.into_iter().flatten());
        command.output().unwrap().status.success()
    };
    assert_eq!(
        [Some("client"), Some("stranger"), None].map(gets_in),
        [true, false, false]
    );
    certify(folder.path(), "server");
    assert!(!gets_in(Some("client")));
    reload(&relay);
    assert!(gets_in(Some("client")));

    relay.url = relay.logged("ready")[0]["status"].as_str().unwrap().into();
    assert_eq!(
        ["/metrics", "/readyz", "/v1/calls"].map(|path| relay.request("GET", path, "").status),
        [200, 200, 404]
    );
}

#[test]
fn idle_and_slow_connections_are_closed() {
    let relay = Relay::start();
    let starts = [
        "",
        "GET /v1/calls HTTP/1.1\r\n",
        "PUT /v1/calls/c HTTP/1.1\r\nhost: localhost\r\ncontent-length: 9\r\n\r\n{",
    ];
    let connections = starts.map(|start| {
        let mut connection = TcpStream::connect(relay.url.trim_start_matches("http://")).unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        connection.write_all(start.as_bytes()).unwrap();
        connection
    });
    for mut connection in connections {
        connection
            .read_to_end(&mut Vec::new())
            .expect("the relay closes it");
    }
}

#[test]
fn calls_on_one_relay_may_be_joined_but_never_in_a_ring() {
    let relay = Relay::start();
    let ends = ["a", "b", "c"].map(|call| {
        let body = json!({"participants": [Peer::new("p").participant()]});
        relay.api("PUT", call, body, 201)["participants"][0]["relay"].clone()
    });
    let point = |call: &str, at: usize, status| {
        let leg =
            json!({"user": "sip:trunk", "floor": ends[at]["floor"], "media": ends[at]["media"]});
        relay.api("PUT", &format!("{call}/participants/to-{at}"), leg, status)
    };
    assert!(
        point("a", 0, 422)["detail"]
            .as_str()
            .unwrap()
            .contains("loop")
    );
    for (call, at) in [("a", 1), ("b", 0), ("b", 2), ("c", 1)] {
        point(call, at, 201);
    }
    point("c", 0, 422);
    relay.api("DELETE", "b", Value::Null, 204);
    point("c", 0, 201);
}

#[test]
fn each_port_latches_on_a_valid_packet_and_never_on_another_legs() {
    let relay = Relay::start();
    let (mut server, mut alice, mut bob) =
        (Peer::new("server"), Peer::new("alice"), Peer::new("bob"));
    alice.keys = json!({"latch": true, "floor": "127.0.0.1:9", "media": "127.0.0.1:10", "rtcp": "127.0.0.1:11"});
    relay.create(
        "c",
        json!({}),
        Some(&mut server),
        &mut [&mut alice, &mut bob],
    );
    let (intruder, elsewhere) = (
        Peer::new("intruder").answering(alice.answer.clone()),
        Peer::on("127.0.0.2", "x").answering(alice.answer.clone()),
    );
    intruder.send_bytes(b"junk");
    intruder.send(FloorIdle, []);
    intruder.play(b"junk");
    elsewhere.send(FloorRequest, []);
    bob.media
        .send_to(
            bob.message(FloorRequest, []).as_bytes(),
            alice.relay("floor"),
        )
        .unwrap();
    relay.await_metric("dropped_total", &[], 5.0);

    server.grant(&alice);
    intruder.send(FloorRelease, []);
    relay.await_drops("unknown_source", 3);
    server.hears(&alice.speak());
    intruder.speak();
    relay.await_drops("unknown_source", 4);
    relay.api("PUT", "c/participants/alice", alice.participant(), 200);
    alice.hears(&server.speak());
}

#[test]
fn a_participant_cannot_release_or_use_anothers_floor() {
    let relay = Relay::start();
    let (mut alice, mut bob, mut carol) =
        (Peer::new("alice"), Peer::new("bob"), Peer::new("carol"));
    relay.create(
        "c",
        json!({"timers": {"t1_ms": 600_000}}),
        None,
        &mut [&mut alice, &mut bob, &mut carol],
    );
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);

    bob.ssrc = alice.ssrc;
    let references = vec![alice.answer["reference"].as_u64().unwrap() as u32];
    let her_path = Field::TrackInfo(TrackInfo {
        queueing_capability: 0,
        participant_type: vec![],
        references,
    });
    let her_names = [Field::Ssrc(alice.ssrc), Field::UserId(alice.user())];
    bob.send(FloorRelease, her_names.clone());
    bob.send(FloorRelease, her_names.into_iter().chain([her_path]));
    bob.send(
        FloorRevokeRequest,
        [Field::FloorRevokeRequestUserId(alice.user())],
    );
    bob.send(FloorIdle, []);
    relay.await_drops("wrong_direction", 1);
    bob.play(&[bob.frame(), b"forged".into()].concat());
    relay.await_drops("no_permission", 1);
    assert_eq!(relay.names("c", "talkers"), ["alice"]);
    carol.hears(&alice.speak());
}

#[test]
fn a_participant_that_is_not_chained_goes_by_its_own_name_alone() {
    let relay = Relay::start();
    let (mut alice, mut bob) = (
        Peer::new("alice").with(json!({"chained": false})),
        Peer::new("bob"),
    );
    relay.create("c", json!({}), None, &mut [&mut alice, &mut bob]);
    let behind = Field::TrackInfo(TrackInfo {
        queueing_capability: 0,
        participant_type: vec![],
        references: vec![5],
    });
    alice.send(FloorRequest, [behind]);
    alice.send(FloorRequest, [Field::UserId(bob.user())]);
    relay.await_drops("not_authorised", 2);
    alice.send(FloorRequest, [Field::UserId(alice.user())]);
    assert!(
        bob.expect(FloorTaken)
            .fields()
            .any(|field| field == Field::GrantedPartysIdentity(alice.user()))
    );
}

#[test]
fn a_flooding_leg_is_held_to_its_rate_and_its_release_still_gets_through() {
    let relay = Relay::with("[limits]\nfloor_rate = 1\nmedia_rate = 1");
    let [server, alice, bob] = relay.crew(json!({}));
    server.grant(&alice);
    for _ in 0..100 {
        alice.send(FloorQueuePositionRequest, []);
        alice.speak();
    }
    alice.send(FloorRelease, []);
    bob.send(FloorRequest, []);
    server.expect(FloorRelease);
    server.expect(FloorRequest);
    eventually("the drops", || {
        (relay.metric("dropped_total", &["rate_limited"]) > 130.0).then_some(())
    });
}
