//! The overview's first row: its queries on a real Prometheus, put through the value mappings of its JSON.

use std::time::{Duration, Instant};

use serde_json::Value;

use crate::dashboards::{self, fill};
use crate::prometheus::{Prometheus, Sample};
use crate::support::PATIENCE;
use crate::tools::{items, string};

pub const HEADLINE: &str = "All partners and nodes";
pub const GREY: &str = "#6e7079";

/// One line of a table, or the headline.
#[derive(Debug)]
pub struct Line {
    pub colour: String,
    pub labels: Value,
    /// The cells, with " | " between them.
    pub text: String,
}

pub struct Screen {
    pub prometheus: Prometheus,
    panels: Vec<Value>,
}

impl Screen {
    pub fn of(prometheus: Prometheus) -> Self {
        let [overview, detail, _] = dashboards::all();
        let first_row = |dashboard: &Value| -> Vec<Value> {
            items(&dashboard["panels"])
                .skip(1)
                .take_while(|panel| panel["type"] != "row")
                .cloned()
                .collect()
        };
        Self {
            prometheus,
            panels: [first_row(&overview), first_row(&detail)].concat(),
        }
    }

    pub fn lines(&self, title: &str) -> Vec<Line> {
        let panel = self
            .panels
            .iter()
            .find(|panel| panel["title"] == title)
            .expect("a panel of a first row");
        let samples =
            self.prometheus
                .query(&fill(string(&panel["targets"][0]["expr"]), ".+", ".+"));
        samples
            .into_iter()
            .map(|sample| draw(panel, sample))
            .collect()
    }

    /// Waits until a panel's lines are as wanted.
    #[track_caller]
    pub fn until(&self, title: &str, mut is_wanted: impl FnMut(&[Line]) -> bool) -> Vec<Line> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let lines = self.lines(title);
            if is_wanted(&lines) {
                return lines;
            }
            let row = || ["Alerts", "Partners", "Nodes"].map(|title| self.lines(title));
            assert!(
                Instant::now() < deadline,
                "gave up on {title}: {lines:#?}\n{:#?}",
                row()
            );
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Waits for a line that has this colour and ends in this text.
    #[track_caller]
    pub fn shows(&self, title: &str, colour: &str, text: &str) {
        self.until(title, |lines| {
            lines
                .iter()
                .any(|line| line.colour == colour && line.text.ends_with(text))
        });
    }

    /// Waits until the headline is green, and with it the whole row.
    #[track_caller]
    pub fn is_green(&self) {
        let is_green = |title| self.lines(title).iter().all(|line| line.colour == "green");
        self.until(HEADLINE, |lines| {
            lines[0].colour == "green" && ["Alerts", "Partners", "Nodes"].into_iter().all(is_green)
        });
    }

    /// Goes on with a fault until its alert fires. The headline must show it, and its line lead to its runbook entry.
    #[track_caller]
    pub fn raises_while(&self, alert: &str, colour: &str, mut go_on: impl FnMut()) {
        let is_it = |line: &Line| line.labels["alertname"] == alert && line.colour == colour;
        let lines = self.until("Alerts", |lines| {
            let is_raised = lines.iter().any(is_it);
            if !is_raised {
                go_on();
            }
            is_raised
        });
        assert!(
            [colour, "red"].contains(&&*self.lines(HEADLINE)[0].colour),
            "{alert}"
        );

        let line = lines.into_iter().find(is_it).unwrap();
        let [.., runbook] = dashboards::all();
        let id: u64 = string(&line.labels["entry"]).parse().unwrap();
        assert_eq!(
            items(&runbook["panels"])
                .find(|panel| panel["id"] == id)
                .unwrap()["title"],
            alert
        );
        assert!(
            !line.text.contains(alert) && !line.text.ends_with(&format!("| {id}")),
            "no words in {line:?}"
        );
    }

    #[track_caller]
    pub fn raises(&self, alert: &str, colour: &str) {
        self.raises_while(alert, colour, || {});
    }
}

fn draw(panel: &Value, Sample { labels, value }: Sample) -> Line {
    let mapped = |column: &str, value: &str| {
        let own = items(&panel["fieldConfig"]["overrides"])
            .filter(|one| one["matcher"]["options"] == column);
        let own = own
            .flat_map(|one| items(&one["properties"]))
            .find(|property| property["id"] == "mappings");
        own.map_or(
            &panel["fieldConfig"]["defaults"]["mappings"],
            |own| &own["value"],
        )[0]["options"][value]
            .clone()
    };
    let verdict = mapped("Value", &value.to_string());
    let columns = items(&panel["transformations"][0]["options"]["include"]["names"])
        .skip(1)
        .map(string);
    let cells = columns.map(|column| {
        let raw = labels[column].as_str().unwrap_or("-");
        mapped(column, raw)["text"]
            .as_str()
            .unwrap_or(raw)
            .to_owned()
    });
    let text = [string(&verdict["text"]).to_owned()]
        .into_iter()
        .chain(cells)
        .collect::<Vec<_>>()
        .join(" | ");
    Line {
        colour: string(&verdict["color"]).into(),
        labels,
        text,
    }
}
