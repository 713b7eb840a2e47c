//! Every query, on a real Prometheus that scrapes a real relay.

use std::process::Stdio;

use mcptt_relay::wire::Kind;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::dashboards::{self, Query};
use crate::prometheus::Prometheus;
use crate::support::{BINARY, Peer, Relay};
use crate::tools::{Run, items, string, tool};
use crate::{alerts, support};

/// Panels that a healthy load must move off zero.
const BUSY: &[&str] = &[
    "Partners",
    "Nodes",
    "Store",
    "Answered within 300 ms",
    "Access time, 95th percentile",
    "Grants",
    "Calls by role",
    "Participants",
    "Ports free",
    "Calls free",
    "Descriptors free",
    "Access time",
    "Decisions",
    "From participants",
    "To controllers",
    "To participants",
    "From controllers",
    "Floor control delay",
    "Speech delay",
    "Speech packets",
    "CPU",
    "Memory",
];

/// Does what Grafana does with the variables.
fn fill(query: &str, instance: &str, partner: &str) -> String {
    let filled = query.replace("$instance", instance).replace("$partner", partner).replace("$__rate_interval", "1m");
    assert!(!filled.contains('$'), "{filled}");
    filled
}

fn panel(title: &str) -> String {
    let query = dashboards::queries().into_iter().find(|query| query.panel == title);
    fill(&query.unwrap_or_else(|| panic!("no panel {title}")).expression, ".+", ".+")
}

fn instance(relay: &Relay) -> &str {
    relay.url.trim_start_matches("http://")
}

#[test]
#[ignore = "needs prometheus and yq"]
fn every_panel_variable_and_alert_has_data_under_replayed_load() {
    let relay = Relay::start();
    let prometheus = Prometheus::scraping(instance(&relay));
    prometheus.await_sample("up", |up| up.value == 1.0);
    let mut load = tool(BINARY)
        .args(["replay", "samples/demo.pcapng", "--target", &relay.url, "--partner", "north"])
        .args(["--copies", "10", "--duration", "120s"])
        .stdout(Stdio::null())
        .start();

    for title in BUSY {
        prometheus.await_sample(&panel(title), |sample| sample.value > 0.0);
        load.assert_alive();
    }
    // A histogram has no quantile before its first observation.
    let has_saved = relay.metric("state_write_seconds_count", &[]) > 0.0;
    for (instance, partner) in [(".+", ".+"), (instance(&relay), "north")] {
        for Query { panel, expression, legend } in dashboards::queries() {
            let may_be_nan = expression.contains("state_write_seconds") && !has_saved;
            let samples = prometheus
                .await_sample(&fill(&expression, instance, partner), |one| may_be_nan || one.value.is_finite());
            for label in legend.split("{{").skip(1).filter_map(|rest| rest.split("}}").next()) {
                assert!(samples.iter().all(|one| one.labels[label].is_string()), "{panel} has no {label}: {samples:?}");
            }
        }
    }
    for dashboard in dashboards::all() {
        for (variable, choice) in items(&dashboard["templating"]["list"]).skip(1).zip([instance(&relay), "north"]) {
            let arguments = string(&variable["query"]).strip_prefix("label_values(").unwrap().trim_end_matches(')');
            let (series, label) = arguments.rsplit_once(", ").unwrap();
            prometheus.await_sample(&fill(series, ".+", ".+"), |sample| sample.labels[label] == choice);
        }
    }
    for rule in alerts::rules() {
        // Without a second node, the relay is in no pair.
        let measure = alerts::measure(&rule).replace(r#"{pair!=""}"#, "");
        let samples = prometheus.await_sample(&measure, |sample| sample.value.is_finite());
        let named = string(&rule["annotations"]["summary"]).split("{{ $labels.").skip(1);
        for label in named.filter_map(|rest| rest.split(' ').next()).filter(|label| *label != "pair") {
            assert!(samples[0].labels[label].is_string(), "{} has no {label}", rule["alert"]);
        }
    }
    load.assert_alive();
}

#[test]
#[ignore = "needs prometheus"]
fn a_silent_partner_a_drain_and_a_dead_relay_show_and_raise_their_alerts() {
    let mut relay = Relay::start();
    let prometheus = Prometheus::scraping(instance(&relay));
    let raised =
        |name: &str| prometheus.await_sample(&format!("ALERTS{{alertname='{name}'}}"), |_| true).remove(0).labels;
    let shows = |title: &str, value: f64| prometheus.await_sample(&panel(title), |sample| sample.value == value);

    let (mut server, mut alice) = (Peer::new("server").with(json!({"partner": "north"})), Peer::new("alice"));
    relay.create("c", json!({"partner_timeout_ms": 100}), Some(&mut server), &mut [&mut alice]);
    assert_eq!(shows("Partners", 1.0)[0].labels["partner"], "north");
    shows("Nodes", 2.0);

    alice.send(Kind::FloorRequest, []);
    shows("Partners", 0.0);
    assert_eq!(raised("McpttPartnerLost")["partner"], "north");

    assert!(support::run(&["drain", "--target", &relay.url]).status.success());
    shows("Nodes", 3.0);

    relay.stop(Signal::SIGKILL);
    shows("Nodes", 0.0);
    assert_eq!(raised("McpttRelayDown")["instance"], instance(&relay));
    assert_eq!(raised("McpttNoNodeServing")["severity"], "critical");
}
