//! What a relay that has just started exposes.

use crate::alerts::OPTIONAL;
use crate::dashboards;
use crate::support::{Relay, text};
use crate::tools::{Run, read, tool};

const PREFIX: &str = "mcptt_relay_";

fn exposition() -> String {
    Relay::start().request("GET", "/metrics", "").body
}

/// The names, without their prefix, of the metrics that a text mentions.
fn names(text: &str) -> impl Iterator<Item = &str> {
    text.split(PREFIX).skip(1).filter_map(|rest| {
        rest.split(|c: char| !c.is_ascii_lowercase() && c != '_')
            .next()
    })
}

#[test]
#[ignore = "needs promtool"]
fn promtool_finds_nothing_wrong() {
    let output = tool("promtool")
        .args(["check", "metrics"])
        .finish(&exposition());
    assert_eq!(
        (
            output.status.code(),
            text(&output.stdout) + &text(&output.stderr)
        ),
        (Some(0), String::new())
    );
}

#[test]
fn every_metric_that_is_queried_exists_from_the_start() {
    let exposition = exposition();
    let queries = dashboards::queries()
        .into_iter()
        .map(|query| query.expression + "\n")
        .collect::<String>();
    for name in names(&(queries + &read("grafana/alerts.yml"))) {
        let exists = [' ', '{']
            .iter()
            .any(|after| exposition.contains(&format!("\n{PREFIX}{name}{after}")));
        assert!(exists || OPTIONAL.contains(&name), "{name}");
    }
}

#[test]
fn the_manual_has_every_metric_and_every_reason_for_a_drop() {
    let (exposition, manual) = (
        exposition(),
        read("docs/monitoring.md") + &read("docs/floor.md"),
    );
    let metrics = exposition
        .lines()
        .filter(|line| line.starts_with("# TYPE"))
        .flat_map(names);
    let reasons = exposition
        .split("reason=\"")
        .skip(1)
        .filter_map(|rest| rest.split('"').next());
    let missing: Vec<_> = metrics
        .chain(reasons)
        .filter(|name| !manual.contains(&format!("`{name}`")))
        .collect();
    assert!(missing.is_empty(), "the manual lacks {missing:?}");
}
