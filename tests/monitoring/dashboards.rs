//! The dashboards' JSON, without a relay.

use std::collections::HashSet;
use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use crate::screen::HEADLINE;
use crate::tools::{Run, items, project, read, string, tool};

pub struct Query {
    pub panel: String,
    pub expression: String,
    pub legend: String,
}

pub fn all() -> [Value; 3] {
    ["overview", "detail", "runbook"].map(|name| {
        serde_json::from_str(&read(&format!("grafana/dashboards/{name}.json"))).unwrap()
    })
}

fn panels(dashboard: &Value) -> impl Iterator<Item = &Value> {
    items(&dashboard["panels"]).filter(|panel| panel["type"] != "row" && panel["type"] != "text")
}

pub fn queries() -> Vec<Query> {
    let query = |panel: &Value, target: &Value| Query {
        panel: string(&panel["title"]).into(),
        expression: string(&target["expr"]).into(),
        legend: string(&target["legendFormat"]).into(),
    };
    let dashboards = all();
    let panels = dashboards.iter().flat_map(panels);
    panels
        .flat_map(|panel| items(&panel["targets"]).map(move |target| query(panel, target)))
        .collect()
}

/// Does what Grafana does with the variables.
pub fn fill(query: &str, instance: &str, partner: &str) -> String {
    query
        .replace("$instance", instance)
        .replace("$partner", partner)
        .replace("$__rate_interval", "1m")
}

/// A panel's first query, for all instances and partners.
pub fn query_of(title: &str) -> String {
    let query = queries().into_iter().find(|query| query.panel == title);
    fill(
        &query
            .unwrap_or_else(|| panic!("no panel {title}"))
            .expression,
        ".+",
        ".+",
    )
}

#[test]
#[ignore = "needs Grafana's Foundation SDK"]
fn the_json_is_what_the_source_builds() {
    let folder = TempDir::new().unwrap();
    tool("python3")
        .arg("grafana/source/build.py")
        .arg(folder.path())
        .succeeds();
    let mut count = 0;
    for built in fs::read_dir(&folder).unwrap().map(Result::unwrap) {
        let committed = read(&format!(
            "grafana/dashboards/{}",
            built.file_name().display()
        ));
        assert!(
            fs::read_to_string(built.path()).unwrap() == committed,
            "run grafana/source/build.py"
        );
        count += 1;
    }
    assert_eq!(
        [
            count,
            fs::read_dir(project("grafana/dashboards")).unwrap().count()
        ],
        [all().len(); 2]
    );
}

#[test]
fn every_panel_explains_itself_and_follows_the_variables() {
    for dashboard in all().into_iter().take(2) {
        let variables: Vec<_> = items(&dashboard["templating"]["list"])
            .map(|one| string(&one["name"]))
            .collect();
        assert_eq!(variables, ["datasource", "instance", "partner"]);
        assert!(panels(&dashboard).count() > 10);
        for panel in panels(&dashboard) {
            let (title, defaults) = (&panel["title"], &panel["fieldConfig"]["defaults"]);
            let description = string(&panel["description"]);
            assert!(
                (20..=120).contains(&description.len()) && !description.contains('\n'),
                "{title}"
            );
            assert!(!string(&defaults["unit"]).is_empty(), "{title}");
            assert!(
                defaults["thresholds"]["steps"][0]["color"].is_string(),
                "{title}"
            );
            assert_eq!(panel["datasource"]["uid"], "${datasource}", "{title}");
            assert!(panel["targets"][0].is_object(), "{title}");
        }
    }
    for Query {
        panel, expression, ..
    } in queries()
    {
        // No choice of a variable may hide an alert, or make the headline green.
        if [HEADLINE, "Alerts"].contains(&&*panel) {
            assert_eq!(fill(&expression, "one", "one"), expression, "{panel}");
        } else {
            assert_eq!(
                expression.matches('{').count(),
                expression.matches("instance=~").count(),
                "{panel}"
            );
            assert!(expression.contains(r#"instance=~"$instance""#), "{panel}");
        }
    }
}

#[test]
fn panels_fill_the_grid_and_never_overlap() {
    for dashboard in all() {
        let (mut cells, mut ids) = (HashSet::new(), HashSet::new());
        for panel in items(&dashboard["panels"]) {
            let [x, y, width, height] =
                ["x", "y", "w", "h"].map(|key| panel["gridPos"][key].as_u64().unwrap());
            let mut own =
                (x..x + width).flat_map(|column| (y..y + height).map(move |line| (column, line)));
            assert!(
                x + width <= 24 && own.all(|cell| cells.insert(cell)),
                "{}",
                panel["title"]
            );
            assert!(ids.insert(panel["id"].as_u64().unwrap()));
        }
        let lines = cells.iter().map(|(_, line)| line + 1).max().unwrap();
        assert_eq!(
            cells.len() as u64,
            24 * lines,
            "{} has a hole",
            dashboard["title"]
        );
    }
}

#[test]
fn links_lead_to_the_dashboards_and_the_one_back_clears_the_filter() {
    let uids = all().map(|dashboard| format!("{}?", string(&dashboard["uid"])));
    for dashboard in all() {
        let text = dashboard.to_string();
        let links: Vec<_> = text.split(r#""url":"/d/"#).skip(1).collect();
        assert!(
            links.len() >= 2
                && links
                    .iter()
                    .all(|link| uids.iter().any(|uid| link.starts_with(uid)))
        );
    }
    let back = &all()[1]["links"][0];
    assert!(
        string(&back["url"])
            .starts_with("/d/mcptt-relay-overview?var-instance=All&var-partner=All&")
    );
    assert_eq!(back["includeVars"], false);
}

#[test]
fn a_series_keeps_its_colour_and_one_that_is_hidden_has_no_outline() {
    let dashboards = all();
    for graph in dashboards
        .iter()
        .flat_map(panels)
        .filter(|panel| panel["type"] == "timeseries")
    {
        assert_eq!(
            graph["fieldConfig"]["defaults"]["color"]["mode"],
            "palette-classic-by-name"
        );
        for hidden in items(&graph["fieldConfig"]["overrides"]) {
            assert!(
                items(&hidden["properties"])
                    .any(|one| one["id"] == "custom.lineWidth" && one["value"] == 0)
            );
        }
    }
}
