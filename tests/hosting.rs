//! Two relays on a link: the county hosts a group, and the city is a participant on its partner side.

mod support;

use std::fs;

use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

const CITY: &str = "partner=\"city\"";
const HOSTED: &str = "c/participants/city";

struct Link {
    county: Relay,
    city: Relay,
    /// The county's user, and the city's.
    zed: Peer,
    alice: Peer,
}

impl Link {
    /// With these keys on the county's leg to the city, and on the city's to the county.
    fn new(mut hosted: Value, mut controller: Value) -> Self {
        let [county, city] = [(); 2].map(|()| Relay::apart(""));
        let [mut zed, mut alice] = ["zed", "alice"].map(Peer::new);
        let unhurried = json!({"timers": {"t1_ms": 600_000, "t2_ms": 600_000}});
        county.create("c", unhurried.clone(), None, &mut [&mut zed]);
        (hosted["side"], hosted["partner"]) = (json!("partner"), json!("city"));
        (hosted["user"], hosted["floor"]) = (json!("sip:c@city"), json!("127.0.0.1:9"));
        let ports = county.api("PUT", HOSTED, hosted, 201)["relay"].take();
        (controller["floor"], controller["media"]) =
            (ports["floor"].clone(), ports["media"].clone());
        let mut call = unhurried;
        call["controller"] = controller;
        let ports = city.create("c", call, None, &mut [&mut alice])["controller"]["relay"].take();
        county.api("PATCH", HOSTED, ports, 200);
        Self {
            county,
            city,
            zed,
            alice,
        }
    }

    /// A burst each way. A radio here never repeats a message, so one that is lost shows.
    fn talk(&self) {
        for (talker, listener) in [(&self.zed, &self.alice), (&self.alice, &self.zed)] {
            talker.send(FloorRequest, []);
            talker.expect(FloorGranted);
            listener.expect(FloorTaken);
            listener.hears(&talker.speak());
            talker.send(FloorRelease, []);
            talker.expect(FloorIdle);
            listener.expect(FloorIdle);
        }
    }

    fn hosted(&self) -> Value {
        self.county.show(HOSTED)
    }

    fn await_promotion(&self) {
        eventually("the county to change over", || {
            let leg = self.hosted();
            (leg["srtcp"] == json!({"mki": "00000002"}) && leg["srtcp_next"].is_null())
                .then_some(())
        });
    }
}

fn key(n: u8) -> Value {
    json!({"master_key": hex::encode([n; 16]), "master_salt": hex::encode([!n; 12]), "mki": hex::encode([0, 0, 0, n])})
}

fn protected() -> Link {
    Link::new(json!({"srtcp": key(1)}), json!({"srtcp": key(1)}))
}

#[test]
fn a_hosted_partner_has_its_sides_ports_and_counts_under_its_name() {
    let link = Link::new(json!({}), json!({}));
    let county = &link.county;
    link.talk();
    let ours: std::net::SocketAddr = link.hosted()["relay"]["floor"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    assert!((26_000..32_000).contains(&ours.port()));
    county.await_metric("speech_received_total", &[CITY], 1.0);
    for direction in ["direction=\"in\"", "direction=\"out\""] {
        county.await_metric("media_packets_total", &["side=\"partner\"", direction], 1.0);
    }
    assert!(county.metric("partner_last_heard_timestamp_seconds", &[CITY]) > 0.0);
    assert!(county.command(&["calls", "list"]).contains("city (hosted)"));

    let calls = |partner| {
        ["partner_calls", "partner_hosted_calls"].map(|name| county.metric(name, &[partner]))
    };
    assert_eq!(calls(CITY), [1.0; 2]);
    county.api("PATCH", HOSTED, json!({"partner": "town"}), 200);
    assert_eq!(
        [calls(CITY), calls("partner=\"town\"")],
        [[0.0; 2], [1.0; 2]]
    );
    county.api("DELETE", "c", Value::Null, 204);
    assert_eq!(calls("partner=\"town\""), [0.0; 2]);
}

#[test]
fn each_side_has_its_own_allow() {
    let relay = Relay::with("[partner]\nallow = ['127.9.0.0/16']");
    relay.api("PUT", "c", json!({}), 201);
    for (side, floor, status) in [
        ("partner", "127.0.0.1:9", 422),
        ("partner", "127.9.0.1:9", 201),
        ("local", "127.0.0.1:9", 200),
    ] {
        relay.api(
            "PUT",
            HOSTED,
            json!({"user": "sip:c", "side": side, "floor": floor}),
            status,
        );
    }
    let refusal = relay.api("PATCH", HOSTED, json!({"heartbeat_ms": 5000}), 422);
    assert_eq!(refusal["field"], "heartbeat_ms");
}

#[test]
fn a_hosted_partner_that_dies_in_mid_burst_is_shown_as_lost_and_its_floor_is_freed() {
    let mut link = Link::new(json!({}), json!({}));
    link.alice.send(FloorRequest, []);
    link.alice.expect(FloorGranted);
    link.zed.expect(FloorTaken);
    link.city.stop(Signal::SIGKILL);
    let mut events = link.county.events("");
    link.county
        .api("PATCH", HOSTED, json!({"heartbeat_ms": 100}), 200);
    link.zed.expect(FloorIdle);
    let lost = events.find(|event| event["type"] == "participant_lost");
    assert_eq!(lost.unwrap()["participant"], "city");
    link.county.await_metric("partner_lost_calls", &[CITY], 1.0);
    assert_eq!(link.county.metric("partner_losses_total", &[CITY]), 1.0);
    assert_eq!(link.county.show("c")["lost_participants"], json!(["city"]));
    assert!(
        link.county
            .command(&["calls", "list"])
            .contains("city (hosted, lost)")
    );

    link.city.start_again();
    assert!(events.any(|event| event["type"] == "participant_restored"));
    link.county.await_metric("partner_lost_calls", &[CITY], 0.0);
}

#[test]
fn a_quiet_peer_changes_to_its_next_key_unasked_and_stays_with_it() {
    let mut link = protected();
    link.county
        .api("PATCH", HOSTED, json!({"srtcp_next": key(2)}), 200);
    link.county.restart(Signal::SIGKILL);
    assert_eq!(link.hosted()["srtcp_next"], json!({"mki": "00000002"}));
    link.talk();
    // A clean restart stores the free floor. The kill below could otherwise bring a talker back.
    link.county.restart(Signal::SIGTERM);
    let before = link.hosted();

    link.city
        .api("PATCH", "c", json!({"controller": {"srtcp": key(2)}}), 200);
    link.await_promotion();
    // After these restarts, neither has the old key.
    link.county.restart(Signal::SIGKILL);
    link.city.restart(Signal::SIGTERM);
    link.county.api("PUT", HOSTED, before, 200);
    link.await_promotion();
    link.talk();
    for relay in [&link.county, &link.city] {
        for reason in ["reason=\"unauthenticated\"", "reason=\"malformed\""] {
            assert_eq!(relay.metric("dropped_total", &[reason]), 0.0);
        }
    }
}

#[test]
fn both_may_have_the_next_key_before_one_of_them_names_it() {
    let link = protected();
    link.county
        .api("PATCH", HOSTED, json!({"srtcp_next": key(2)}), 200);
    link.city.api(
        "PATCH",
        "c",
        json!({"controller": {"srtcp_next": key(2)}}),
        200,
    );
    link.talk();
    assert_eq!(link.hosted()["srtcp"]["mki"], "00000001");
    link.city.api(
        "PATCH",
        "c",
        json!({"controller": {"srtcp": {"mki": "00000002"}}}),
        200,
    );
    link.talk();
    link.await_promotion();
}

#[test]
fn a_key_comes_from_a_file_that_a_reload_reads_again_and_no_error_quotes() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("county.key");
    let save = |n| {
        fs::write(
            &file,
            format!(
                "\u{FEFF}{}",
                toml::to_string(&key(n)).unwrap().replace('\n', "\r\n")
            ),
        )
        .unwrap()
    };
    save(1);
    let table = |name: &str| {
        format!(
            "[[call]]\nid = 'c'\ncontroller = {{ floor = '127.0.0.1:9', srtcp = {{ file = '{name}' }} }}"
        )
    };
    let relay = Relay::with(&table(file.to_str().unwrap()));
    assert_eq!(
        relay.show("c")["controller"]["srtcp"],
        json!({"mki": "00000001"})
    );
    save(2);
    relay.signal(Signal::SIGHUP);
    eventually("the new key", || {
        (relay.show("c")["controller"]["srtcp"]["mki"] == "00000002").then_some(())
    });
    let refusal = relay.api(
        "PATCH",
        "c",
        json!({"controller": {"srtcp": {"file": file}}}),
        422,
    );
    assert_eq!(refusal["field"], "controller.srtcp.file");

    let (configuration, secret) = (folder.path().join("relay.toml"), "5e".repeat(16));
    fs::write(&configuration, table("county.key")).unwrap();
    for content in [
        secret.clone(),
        format!("{secret} = 1"),
        format!("master_key = '{secret}'"),
        "mki = '00000001'".into(),
    ] {
        fs::write(&file, content).unwrap();
        let output = run(&["check", "--config", configuration.to_str().unwrap()]);
        let error = text(&output.stderr);
        assert!(
            error.contains("relay.toml:3: call[0].controller.srtcp.file: ")
                && !error.contains(&secret),
            "{error}"
        );
    }
}
