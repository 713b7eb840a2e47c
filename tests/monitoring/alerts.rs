//! The alert rules, without a relay.

use serde_json::Value;

use crate::dashboards;
use crate::tools::{Run, items, read, string, tool, yaml_file};

/// Only a relay that is configured for them has these metrics.
pub const OPTIONAL: [&str; 2] = ["history_lost_total", "kernel_forwarding"];

/// Without the recording rules.
pub fn rules() -> Vec<Value> {
    let mut rules: Vec<_> = items(&yaml_file("grafana/alerts.yml")["groups"])
        .flat_map(|group| items(&group["rules"]))
        .cloned()
        .collect();
    rules.retain(|rule| rule["alert"].is_string());
    assert!(!rules.is_empty());
    rules
}

/// What a rule compares with its threshold.
pub fn measure(rule: &Value) -> &str {
    let (rest, threshold) = string(&rule["expr"]).trim().rsplit_once(' ').unwrap();
    assert!(
        threshold.parse::<f64>().is_ok(),
        "{rule} does not end in a number"
    );
    ["<", ">", "=="]
        .iter()
        .find_map(|comparison| rest.strip_suffix(comparison))
        .expect("a comparison")
}

#[test]
#[ignore = "needs promtool"]
fn the_rules_pass_their_cases() {
    tool("promtool")
        .args(["check", "rules", "--lint-fatal", "grafana/alerts.yml"])
        .succeeds();
    tool("promtool")
        .args(["test", "rules", "grafana/alerts.test.yml"])
        .succeeds();
}

#[test]
#[ignore = "needs yq"]
fn each_rule_has_a_runbook_entry_a_case_that_fires_and_one_that_does_not() {
    let (manual, tests) = (
        read("docs/monitoring.md"),
        yaml_file("grafana/alerts.test.yml"),
    );
    let cases: Vec<_> = items(&tests["tests"])
        .flat_map(|test| items(&test["alert_rule_test"]))
        .collect();
    for rule in rules() {
        let name = string(&rule["alert"]);
        assert!(
            manual.contains(&format!("\n### {name}\n")),
            "{name} has no runbook entry"
        );
        let [.., runbook] = dashboards::all();
        let advice = items(&runbook["panels"]).find(|panel| panel["title"] == name);
        let entry = &advice.unwrap_or_else(|| panic!("{name} has no advice"))["id"];
        assert_eq!(
            rule["annotations"]["runbook_url"],
            format!("/d/mcptt-relay-runbook?viewPanel={entry}"),
            "{name}"
        );
        assert!(
            ["critical", "warning"].contains(&string(&rule["labels"]["severity"])),
            "{name}"
        );
        for fires in [true, false] {
            let is_covered = cases
                .iter()
                .any(|case| case["alertname"] == name && case["exp_alerts"].is_array() == fires);
            assert!(is_covered, "{name} has no case with fires = {fires}");
        }
    }
}

#[test]
fn the_alert_and_the_dashboard_agree_on_which_drops_are_routine() {
    let routine = |text: &str| {
        text.split("reason!~")
            .nth(1)
            .unwrap()
            .split('"')
            .nth(1)
            .unwrap()
            .to_owned()
    };
    let panel = dashboards::queries()
        .into_iter()
        .find(|query| query.panel == "Drops that need a look")
        .unwrap();
    assert_eq!(
        routine(&read("grafana/alerts.yml")),
        routine(&panel.expression)
    );
}
