//! Protected floor control.

mod support;

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use mcptt_relay::wire::Kind::{self, *};
use mcptt_relay::wire::{Field, Message};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

/// The other end of a protected leg.
struct Libsrtp {
    process: Child,
    mki: [u8; 4],
}

fn key(n: u8) -> Value {
    json!({"master_key": hex::encode([n; 16]), "master_salt": hex::encode([!n; 12]), "mki": hex::encode([0, 0, 0, n])})
}

impl Libsrtp {
    fn new(key: &Value) -> Self {
        let [master, salt, mki] =
            ["master_key", "master_salt", "mki"].map(|name| key[name].as_str().unwrap());
        let mut python = Command::new("python3");
        python
            .args(["tests/support/libsrtp.py", &format!("{master}{salt}")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        Self {
            process: python.spawn().unwrap(),
            mki: hex::decode(mki).unwrap().try_into().unwrap(),
        }
    }

    fn ask(&mut self, verb: &str, packet: &[u8]) -> Vec<u8> {
        writeln!(
            self.process.stdin.as_ref().unwrap(),
            "{verb} {}",
            hex::encode(packet)
        )
        .unwrap();
        hex::decode(
            BufReader::new(self.process.stdout.as_mut().unwrap())
                .lines()
                .next()
                .expect("libsrtp refused")
                .unwrap(),
        )
        .unwrap()
    }

    fn protect(&mut self, message: &Message) -> Vec<u8> {
        [self.ask("protect", message.as_bytes()), self.mki.into()].concat()
    }

    fn expect(&mut self, peer: &Peer, kind: Kind) -> Message {
        loop {
            let (sealed, _) = receive(&peer.floor);
            let clear = self.ask("unprotect", sealed.strip_suffix(&self.mki.clone()).unwrap());
            // A leg whose key has changed is sent receiver reports too.
            if clear[1] == 201 {
                continue;
            }
            let message = parse(&clear);
            if message.kind() == kind {
                return message;
            }
        }
    }
}

impl Drop for Libsrtp {
    fn drop(&mut self) {
        self.process.stdin.take();
        self.process.wait().unwrap();
    }
}

/// 13.
#[test]
#[ignore = "needs python3 with pylibsrtp"]
fn libsrtp_talks_through_the_relay_with_a_key_for_each_leg_and_across_a_new_key() {
    let relay = Relay::start();
    let (mut server, mut alice, mut bob) =
        (Peer::new("server"), Peer::new("alice"), Peer::new("bob"));
    // Python's hmac module gives this master key and salt for that signalling key.
    alice.keys = json!({"latch": true, "floor": "127.0.0.1:9", "srtcp": {"key": "11".repeat(16), "key_id": "00000022", "rand": "33".repeat(16)}});
    let derived = json!({"master_key": "ed999d613c43639c4cfded3ff92a5c56", "master_salt": "9a21450f7132c3101993e1ac", "mki": "00000022"});
    server.keys = json!({"srtcp": key(1), "partner": "p"});
    relay.create(
        "c",
        json!({"partner_timeout_ms": 60_000}),
        Some(&mut server),
        &mut [&mut alice, &mut bob],
    );
    let (mut at_server, mut at_alice) = (Libsrtp::new(&key(1)), Libsrtp::new(&derived));

    let request = alice.message(FloorRequest, [Field::FloorPriority(3)]);
    socket("127.0.0.1")
        .send_to(request.as_bytes(), alice.relay("floor"))
        .unwrap();
    relay.await_drops("unauthenticated", 1);
    let sealed = at_alice.protect(&request);
    alice.send_bytes(&sealed);
    let passed = at_server.expect(&server, FloorRequest);
    assert!(passed.fields().next() == request.fields().next() && passed.ssrc() != alice.ssrc);
    server.send_bytes(
        &at_server
            .protect(&server.message(FloorGranted, [Field::Ssrc(passed.ssrc()), path(&passed)])),
    );
    at_alice.expect(&alice, FloorGranted);
    assert!(
        bob.expect(FloorTaken)
            .fields()
            .any(|field| field == Field::Ssrc(alice.ssrc))
    );
    alice.send_bytes(&sealed);
    relay.await_drops("replayed", 1);

    alice.keys["srtcp"] = key(2);
    relay.api("PUT", "c/participants/alice", alice.participant(), 200);
    let mut renewed = Libsrtp::new(&key(2));
    for peer in [&mut at_alice, &mut renewed] {
        alice.send_bytes(&peer.protect(&alice.message(FloorRelease, [])));
        at_server.expect(&server, FloorRelease);
    }
    server.send_bytes(&at_server.protect(&server.message(FloorIdle, [])));
    renewed.expect(&alice, FloorIdle);
}

#[test]
fn no_index_is_used_twice_under_one_key_and_ssrc_across_legs_calls_and_restarts() {
    let mut relay = Relay::apart("");
    let keys = json!({"srtcp": key(1), "floor_ssrc": 7});
    let [mut alice, mut bob, mut carol] =
        ["alice", "bob", "carol"].map(|name| Peer::new(name).with(keys.clone()));
    let (mut first, mut second) = (Peer::new("first"), Peer::new("second"));
    relay.create(
        "c",
        json!({}),
        Some(&mut first),
        &mut [&mut alice, &mut bob],
    );
    relay.create("d", json!({}), Some(&mut second), &mut [&mut carol]);
    let mut used = HashSet::new();
    for signal in [
        Signal::SIGKILL,
        Signal::SIGTERM,
        Signal::SIGKILL,
        Signal::SIGKILL,
    ] {
        for _ in 0..20 {
            first.send(FloorIdle, []);
            second.send(FloorIdle, []);
            for peer in [&alice, &bob, &carol] {
                let (packet, _) = receive(&peer.floor);
                assert!(
                    packet[4..8] == [0, 0, 0, 7]
                        && used.insert(packet[packet.len() - 8..].to_vec())
                );
            }
        }
        relay.restart(signal);
    }
}

#[test]
fn no_key_is_ever_shown() {
    let relay = Relay::start();
    let (secret, peer) = ("5e".repeat(16), Peer::new("alice"));
    let srtcp = json!({"master_key": secret, "master_salt": secret[..24], "mki": "0000000A"});
    let sdp = peer.sdp("") + &format!("a=crypto:1 AES inline:{secret}\r\n");
    let leg = |srtcp: Value| json!({"user": "sip:a", "sdp": sdp, "srtcp": srtcp});
    let mut said = vec![
        relay.api("PUT", "c", json!({}), 201),
        relay.api("PUT", "c/participants/a", leg(srtcp), 201),
    ];
    assert_eq!(said[1]["srtcp"], json!({"mki": "0000000a"}));
    said.push(relay.api("PUT", "c", relay.show("c"), 200));
    peer.answering(said[1].clone()).send(FloorRequest, []);
    relay.await_drops("unauthenticated", 1);
    for bad in [
        json!(secret),
        json!({"master_key": secret}),
        json!({"key": format!("{secret}z")}),
        json!({"cs_id": secret}),
        json!({"mki": "0000000b"}),
    ] {
        said.push(relay.api("PUT", "c/participants/a", leg(bad), 422));
    }
    said.push(relay.api("PUT", "c", json!({"controller": secret}), 422));
    let everything = format!(
        "{}{}{}",
        json!(said),
        relay.log_text(),
        relay.request("GET", "/metrics", "").body
    );
    assert!(!everything.contains("5e5e5e5e"), "{everything}");
}

/// 13.3.4 and 13.3.5.
#[test]
#[ignore = "needs python3 with pylibsrtp"]
fn a_sender_report_is_protected_hop_by_hop_where_that_was_negotiated() {
    let relay = Relay::start();
    let protected = |name, n| Peer::new(name).with(json!({"srtcp": key(n), "protect_rtcp": true}));
    let (mut server, mut alice, mut bob) = (
        protected("server", 1),
        protected("alice", 2),
        protected("bob", 3),
    );
    let mut carol = Peer::new("carol").with(json!({"srtcp": key(4)}));
    relay.create(
        "c",
        json!({}),
        Some(&mut server),
        &mut [&mut alice, &mut bob, &mut carol],
    );
    let (report, mut theirs) = (
        [&b"\x80\xc8\0\x06"[..], &server.ssrc.to_be_bytes(), &[7; 20]].concat(),
        Libsrtp::new(&key(1)),
    );
    let sealed = [theirs.ask("protect", &report), theirs.mki.into()].concat();
    for packet in [&report, &sealed, &sealed] {
        server
            .rtcp
            .send_to(
                packet,
                (server.relay("media").ip(), server.relay("media").port() + 1),
            )
            .unwrap();
    }
    for (listener, n) in [(&alice, 2), (&bob, 3)] {
        let heard = receive(&listener.rtcp).0;
        assert_eq!(
            Libsrtp::new(&key(n)).ask("unprotect", heard.strip_suffix(&[0, 0, 0, n]).unwrap()),
            report
        );
    }
    assert_eq!(receive(&carol.rtcp).0, report);
    ["unauthenticated", "replayed"]
        .iter()
        .for_each(|reason| relay.await_drops(reason, 1));
}

/// TS 33.180 E.1.3, and 13.1 for the general purpose subchannel.
/// 13.2.
#[test]
#[ignore = "needs python3 with pylibsrtp"]
fn a_bearers_keys_are_derived_with_cs_id_7_unless_it_has_the_key_of_6_already() {
    let (relay, bearer, control) = (Relay::start(), Peer::new("bearer"), socket("127.0.0.1"));
    let signalling = json!({"key": "11".repeat(16), "key_id": "00000022", "rand": "33".repeat(16)});
    // By Python's hmac module.
    let derived = |key, salt| json!({"master_key": key, "master_salt": salt, "mki": "00000022"});
    let six = derived(
        "ed999d613c43639c4cfded3ff92a5c56",
        "9a21450f7132c3101993e1ac",
    );
    let seven = derived(
        "4c6a97e0ba991eda7386063248a7e81b",
        "823ab160e36e250f0e9f05ca",
    );
    for (call, earlier, expected) in [("new", &signalling, &seven), ("upgraded", &six, &six)] {
        let (mut server, mut leg) = (Peer::new("server"), bearer.leg());
        (leg["tmgi"], leg["control"]) = (json!("000001"), json!(control.local_addr().unwrap()));
        (leg["srtcp"], leg["control_srtcp"]) = (earlier.clone(), signalling.clone());
        let mut body = relay.create(
            call,
            json!({"group": "g", "bearer": leg}),
            Some(&mut server),
            &mut [],
        );
        assert_eq!(body["bearer"]["control_srtcp"], json!({"mki": "00000022"}));
        body["bearer"]["srtcp"] = signalling.clone();
        relay.api("PUT", call, body, 200);
        server.send(FloorTaken, []);
        Libsrtp::new(expected).expect(&bearer, FloorTaken);
        let map = Libsrtp::new(&seven).ask(
            "unprotect",
            receive(&control).0.strip_suffix(&[0, 0, 0, 0x22]).unwrap(),
        );
        assert_eq!(&map[8..12], b"MCMC");
    }
}
