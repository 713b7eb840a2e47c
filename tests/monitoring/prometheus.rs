//! A real Prometheus server.
#![allow(dead_code, reason = "each test binary uses its own part of this")]

use std::fs::{self, File};
use std::time::SystemTime;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Relay, eventually};
use crate::tools::{Run, Running, free_endpoint, get, items, read, string, tool};

pub struct Prometheus {
    process: Running,
    url: String,
    folder: TempDir,
}

#[derive(Clone, Copy)]
pub enum Rules {
    AsShipped,
    /// Each alert fires as soon as its condition holds.
    Hurried,
    Missing,
}

pub fn instance(relay: &Relay) -> &str {
    relay.url.trim_start_matches("http://")
}

/// The configuration of the Compose file, but faster and for these targets.
fn configure(folder: &TempDir, targets: &[&str], rules: Rules) {
    let config = read("deploy/compose/prometheus.yml")
        .replace(r#"["relay:9381"]"#, &json!(targets).to_string());
    fs::write(
        folder.path().join("prometheus.yml"),
        config.replace(": 5s", ": 500ms"),
    )
    .unwrap();
    let is_kept = |line: &&str| match rules {
        Rules::AsShipped => true,
        Rules::Hurried => !line.trim().starts_with("for: "),
        Rules::Missing => false,
    };
    let rules = Vec::from_iter(
        read("grafana/alerts.yml")
            .lines()
            .filter(is_kept)
            .map(str::to_owned),
    )
    .join("\n");
    fs::write(folder.path().join("alerts.yml"), rules).unwrap();
}

#[derive(Debug)]
pub struct Sample {
    pub labels: Value,
    pub value: f64,
}

impl Prometheus {
    pub fn scraping(targets: &[&str], rules: Rules) -> Self {
        let (folder, endpoint) = (TempDir::new().unwrap(), free_endpoint());
        configure(&folder, targets, rules);
        let log = folder.path().join("log");
        let mut process = tool("prometheus")
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .arg(format!("--web.listen-address={endpoint}"))
            .current_dir(&folder)
            .stderr(File::create(&log).unwrap())
            .start();
        let url = format!("http://{endpoint}");
        eventually("Prometheus to be ready", || {
            assert_eq!(
                process.0.try_wait().unwrap(),
                None,
                "{}",
                fs::read_to_string(&log).unwrap()
            );
            get(&format!("{url}/-/ready"), &[]).filter(|(status, _)| *status == 200)
        });
        Self {
            process,
            url,
            folder,
        }
    }

    pub fn reconfigure(&self, targets: &[&str], rules: Rules) {
        configure(&self.folder, targets, rules);
        kill(Pid::from_raw(self.process.0.id() as i32), Signal::SIGHUP).unwrap();
    }

    #[track_caller]
    pub fn query(&self, query: &str) -> Vec<Sample> {
        self.query_ahead(query, 0)
    }

    /// What a query will give in so many seconds, if no series changes until then.
    #[track_caller]
    pub fn query_ahead(&self, query: &str, seconds: u32) -> Vec<Sample> {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() + f64::from(seconds);
        let encoded = utf8_percent_encode(query, NON_ALPHANUMERIC);
        let url = format!("{}/api/v1/query?time={time}&query={encoded}", self.url);
        let (status, body) = get(&url, &[]).expect("Prometheus answers");
        assert_eq!(status, 200, "{query}: {body}");
        let answer: Value = serde_json::from_str(&body).unwrap();
        items(&answer["data"]["result"])
            .map(|one| Sample {
                labels: one["metric"].clone(),
                value: string(&one["value"][1]).parse().unwrap(),
            })
            .collect()
    }

    /// Waits until a query has a sample that is wanted, and returns all its samples.
    #[track_caller]
    pub fn await_sample(&self, query: &str, is_wanted: impl Fn(&Sample) -> bool) -> Vec<Sample> {
        eventually(query, || {
            std::thread::sleep(std::time::Duration::from_millis(20));
            Some(self.query(query)).filter(|samples| samples.iter().any(&is_wanted))
        })
    }
}
