//! Every query, on a real Prometheus that scrapes a real relay.

use std::process::Stdio;

use crate::alerts;
use crate::dashboards::{self, Query, fill, query_of};
use crate::prometheus::{Prometheus, Rules, instance};
use crate::support::{BINARY, Relay};
use crate::tools::{Run, items, string, tool};

/// Panels that a healthy load must move off zero.
const BUSY: &[&str] = &[
    "Granted within 300 ms",
    "Access time, 95th percentile",
    "Grants",
    "Calls by role",
    "Participants",
    "Ports free",
    "Calls free",
    "Open files free",
    "Access time",
    "Decisions",
    "From participants",
    "To partners",
    "To participants",
    "From partners",
    "Floor control delay",
    "Speech delay",
    "Speech packets",
    "CPU",
    "Memory",
];

#[test]
#[ignore = "needs prometheus and yq"]
fn every_panel_variable_and_alert_has_data_under_replayed_load() {
    let relay = Relay::start();
    let prometheus = Prometheus::scraping(&[instance(&relay)], Rules::AsShipped);
    prometheus.await_sample("up", |up| up.value == 1.0);
    let mut load = tool(BINARY)
        .args([
            "replay",
            "samples/demo.pcapng",
            "--target",
            &relay.url,
            "--partner",
            "north",
        ])
        .args(["--copies", "10", "--duration", "120s"])
        .stdout(Stdio::null())
        .start();

    for title in BUSY {
        prometheus.await_sample(&query_of(title), |sample| sample.value > 0.0);
        load.assert_alive();
    }
    // A histogram has no quantile before its first observation.
    let has_saved = relay.metric("state_write_seconds_count", &[]) > 0.0;
    for (instance, partner) in [(".+", ".+"), (instance(&relay), "north")] {
        for Query {
            panel,
            expression,
            legend,
        } in dashboards::queries()
        {
            // A healthy relay has none.
            if panel == "Alerts" {
                continue;
            }
            let may_be_nan = expression.contains("sip_setup_seconds")
                || (expression.contains("state_write_seconds") && !has_saved);
            let samples = prometheus.await_sample(&fill(&expression, instance, partner), |one| {
                may_be_nan || one.value.is_finite()
            });
            for label in legend
                .split("{{")
                .skip(1)
                .filter_map(|rest| rest.split("}}").next())
            {
                assert!(
                    samples.iter().all(|one| one.labels[label].is_string()),
                    "{panel} has no {label}: {samples:?}"
                );
            }
        }
    }
    for dashboard in dashboards::all() {
        for (variable, choice) in items(&dashboard["templating"]["list"])
            .skip(1)
            .zip([instance(&relay), "north"])
        {
            let arguments = string(&variable["query"])
                .strip_prefix("label_values(")
                .unwrap()
                .trim_end_matches(')');
            let (series, label) = arguments.rsplit_once(", ").unwrap();
            prometheus.await_sample(&fill(series, ".+", ".+"), |sample| {
                sample.labels[label] == choice
            });
        }
    }
    for rule in alerts::rules().into_iter().filter(|rule| {
        !alerts::OPTIONAL
            .iter()
            .any(|name| string(&rule["expr"]).contains(name))
    }) {
        // Without a second node, the relay is in no pair.
        let measure = alerts::measure(&rule).replace(r#"{pair!=""}"#, "");
        let samples = prometheus.await_sample(&measure, |sample| sample.value.is_finite());
        let named = string(&rule["annotations"]["summary"])
            .split("{{ $labels.")
            .skip(1);
        for label in named
            .filter_map(|rest| rest.split(' ').next())
            .filter(|label| *label != "pair")
        {
            assert!(
                samples[0].labels[label].is_string(),
                "{} has no {label}",
                rule["alert"]
            );
        }
    }
    load.assert_alive();
}
