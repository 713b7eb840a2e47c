//! Faults in which the relay and the link are up, and a user is cut off all the same.

use std::thread::sleep;
use std::time::Duration;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use serde_json::{Value, json};

use crate::dashboards::{self, query_of};
use crate::screen::GREY;
use crate::support::*;
use crate::tools::items;
use crate::watched::Watched;

const ROUTINE_SHARE: &str = "Granted within 300 ms";
const EMERGENCY_SHARE: &str = "Emergencies granted within 300 ms";
const EMERGENCY: Field = Field::FloorPriority(250);

/// Its partner is not taken for lost, however slow it is, and Alice can be queued.
fn patient() -> Watched {
    let watched = Watched::new();
    let patch = |path, body| watched.relay.api("PATCH", path, body, 200);
    patch(
        "c",
        json!({"partner_timeout_ms": 60_000, "timers": {"t1_ms": 60_000}}),
    );
    patch("c/participants/alice", json!({"queueing": true}));
    watched
}

fn key() -> Value {
    json!({"srtcp": {"master_key": "11".repeat(16), "master_salt": "22".repeat(12), "mki": "00000001"}})
}

fn zed() -> Field {
    Field::GrantedPartysIdentity("sip:zed@b.example".into())
}

impl Watched {
    /// Alice presses, is granted after this delay, and releases.
    fn press(&self, fields: &[Field], delay: Duration) {
        self.alice.send(FloorRequest, fields.to_vec());
        let request = self.server.expect(FloorRequest);
        sleep(delay);
        self.server.send(FloorGranted, [path(&request)]);
        self.alice.expect(FloorGranted);
        self.release();
    }

    fn release(&self) {
        self.alice.send(FloorRelease, []);
        self.server.expect(FloorRelease);
        self.server.send(FloorIdle, []);
        self.alice.expect(FloorIdle);
    }

    fn is_denied(&self) {
        self.alice.send(FloorRequest, []);
        let cause = Field::RejectCause {
            cause: 1,
            phrase: String::new(),
        };
        let request = self.server.expect(FloorRequest);
        self.server.send(FloorDeny, [cause, path(&request)]);
        self.alice.expect(FloorDeny);
    }

    fn shows_for_rail(&self, panel: &str, is_wanted: impl Fn(f64) -> bool) {
        self.screen
            .prometheus
            .await_sample(&query_of(panel), |one| {
                one.labels["partner"] == "rail" && is_wanted(one.value)
            });
    }
}

#[test]
#[ignore = "needs prometheus"]
fn an_emergency_that_waits_behind_the_partners_talker() {
    let call = patient();
    call.server.send(FloorTaken, [zed()]);
    call.alice.expect(FloorTaken);
    call.alice.send(FloorRequest, [EMERGENCY]);
    let place = Field::QueueInfo {
        position: 1,
        priority: 250,
    };
    let request = call.server.expect(FloorRequest);
    call.server
        .send(FloorQueuePositionInfo, [place, path(&request)]);
    call.screen
        .raises_while("McpttEmergencyWaiting", "red", || _ = call.server.speak());
    call.shows_for_rail("Longest wait", |seconds| seconds > 5.0);
    call.shows_for_rail(EMERGENCY_SHARE, |share| share == 0.0);
}

#[test]
#[ignore = "needs prometheus"]
fn a_partner_that_refuses_everything_but_not_one_that_is_busy() {
    let call = patient();
    call.server.send(FloorTaken, [zed()]);
    call.alice.expect(FloorTaken);
    call.bob.hears(&call.server.speak());
    for _ in 0..3 {
        call.is_denied();
    }
    call.relay.await_metric("floor_presses_total", &[], 3.0);
    assert_eq!(
        call.relay
            .metric("floor_failures_in_a_row", &[r#"failure="refused""#]),
        0.0
    );
    call.server.send(FloorIdle, []);
    call.alice.expect(FloorIdle);

    for aggregate in [false, true] {
        let patch = json!({"controller": {"aggregate": aggregate}});
        call.relay.api("PATCH", "c", patch, 200);
        for _ in 0..3 {
            call.is_denied();
        }
        call.screen.raises("McpttPartnerRefuses", "red");
        call.screen
            .shows("Partners", "red", "rail | A partner refuses every request");
        call.shows_for_rail(ROUTINE_SHARE, |share| share < 0.5);
        call.press(&[], Duration::ZERO);
        call.screen.until("Alerts", |lines| {
            lines
                .iter()
                .all(|line| line.labels["alertname"] != "McpttPartnerRefuses")
        });
    }
}

#[test]
#[ignore = "needs prometheus"]
fn talkers_here_and_at_the_partner_whose_speech_never_arrives() {
    let call = patient();
    let burst = Duration::from_millis(1100);
    for _ in 0..2 {
        call.server.send(FloorTaken, [zed()]);
        call.alice.expect(FloorTaken);
        sleep(burst);
        call.server.send(FloorIdle, []);
        call.alice.expect(FloorIdle);

        call.server.grant(&call.alice);
        call.alice.rebound().speak();
        sleep(burst);
        call.release();
    }
    call.screen.raises("McpttPartnerUnheard", "red");
    call.screen.raises("McpttTalkerUnheard", "red");
    call.screen.shows(
        "Partners",
        "red",
        "rail | A partner's talkers are not heard",
    );
    call.shows_for_rail("Had the floor, but was not heard", |bursts| bursts > 0.0);
}

#[test]
#[ignore = "needs prometheus"]
fn a_wrong_port_and_a_wrong_key_are_named_after_a_few_messages() {
    let call = patient();
    call.relay.api("PATCH", "c/participants/bob", key(), 200);
    let rebooted = call.alice.rebound();
    for _ in 0..3 {
        rebooted.send(FloorRequest, []);
        call.bob.send(FloorRequest, []);
    }
    call.screen.raises("McpttPressesDropped", "orange");
    for cause in [" local wrong address or port | ", " local wrong key | "] {
        call.screen.until("Alerts", |lines| {
            lines.iter().any(|line| line.text.contains(cause))
        });
    }

    let patch = json!({"controller": key(), "partner_timeout_ms": 100});
    call.relay.api("PATCH", "c", patch, 200);
    call.alice.send(FloorRequest, []);
    call.screen.raises("McpttPartnerLost", "red");
    call.screen.raises_while("McpttPartnerKeyWrong", "red", || {
        call.server.send(FloorIdle, [])
    });
    call.screen
        .shows("Partners", "red", "rail | Its packets fail the key check");
}

/// The relay tells Alice position 255, which is no answer of the partner's.
#[test]
#[ignore = "needs prometheus"]
fn each_press_under_a_dead_partner_is_late_and_a_split_calls_grants_are_not_the_partners() {
    let call = Watched::new();
    call.relay.api(
        "PATCH",
        "c/participants/alice",
        json!({"queueing": true}),
        200,
    );
    let takes_turns = json!({"controller": {"aggregate": true}});
    call.relay.api("PATCH", "c", takes_turns, 200);
    call.bob.send(FloorRequest, []);
    call.server.expect(FloorRequest);
    call.alice.send(FloorRequest, []);
    call.alice.expect(FloorQueuePositionInfo);
    sleep(Duration::from_secs(2));
    call.alice.send(FloorRequest, []);
    let late = [r#"partner="rail""#, r#"result="late""#];
    call.relay.await_metric("floor_presses_total", &late, 3.0);

    for radio in [&call.alice, &call.bob] {
        radio.send(FloorRelease, []);
    }
    call.relay.api("POST", "c/split", json!({}), 200);
    call.alice.send(FloorRequest, []);
    let own = [r#"partner="none""#, r#"result="in_time""#];
    call.relay.await_metric("floor_presses_total", &own, 1.0);
    call.screen
        .prometheus
        .await_sample(&query_of(ROUTINE_SHARE), |one| one.value == 1.0);
    call.shows_for_rail(ROUTINE_SHARE, |share| share == 0.0);
}

#[test]
#[ignore = "needs prometheus"]
fn a_few_late_presses_in_a_row_and_one_late_emergency_among_many_good_presses() {
    let (call, late) = (patient(), Duration::from_millis(400));
    for _ in 0..3 {
        call.press(&[], late);
    }
    call.screen.raises("McpttPartnerSlow", "orange");
    for _ in 0..10 {
        call.press(&[], Duration::ZERO);
    }
    call.press(&[EMERGENCY], late);
    call.screen.raises("McpttEmergencyAccessSlow", "red");
    call.shows_for_rail(EMERGENCY_SHARE, |share| share == 0.0);
    call.shows_for_rail(ROUTINE_SHARE, |share| share > 0.0);
}

/// Grafana gives the text for no value the base colour of the thresholds.
#[test]
#[ignore = "needs prometheus"]
fn a_quiet_night_is_green_with_grey_words() {
    let call = Watched::new();
    let [overview, ..] = dashboards::all();
    let panels = [
        (ROUTINE_SHARE, "No requests"),
        (EMERGENCY_SHARE, "No emergencies"),
        ("Speech lost", "Nobody has talked"),
        ("Speech jitter", "Nobody has talked"),
    ];
    for (title, words) in panels {
        assert!(call.screen.prometheus.query(&query_of(title)).is_empty());
        let panel = items(&overview["panels"])
            .find(|panel| panel["title"] == title)
            .unwrap();
        let defaults = &panel["fieldConfig"]["defaults"];
        assert_eq!(defaults["noValue"], words);
        if panel["type"] == "bargauge" {
            assert_eq!(defaults["thresholds"]["steps"][0]["color"], GREY);
        }
    }
}

/// The headline owns up to that, and the others are still served.
#[test]
#[ignore = "needs prometheus"]
fn a_radio_whose_ports_are_closed_goes_unseen() {
    let Watched {
        relay: _relay,
        screen,
        server,
        alice,
        bob,
    } = Watched::new();
    drop(alice);
    for _ in 0..10 {
        bob.hears(&server.speak());
    }
    screen.is_green();
    let [overview, ..] = dashboards::all();
    let headline = overview["panels"][1]["description"].as_str().unwrap();
    assert!(headline.ends_with("goes unseen."));
}
