//! A real Prometheus server.

use std::fs::{self, File};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::eventually;
use crate::tools::{Run, Running, free_endpoint, get, items, project, read, string, tool};

pub struct Prometheus {
    _process: Running,
    url: String,
    _folder: TempDir,
}

#[derive(Debug)]
pub struct Sample {
    pub labels: Value,
    pub value: f64,
}

impl Prometheus {
    /// Runs the configuration of the Compose file, but faster and for this target.
    pub fn scraping(target: &str) -> Self {
        let (folder, endpoint) = (TempDir::new().unwrap(), free_endpoint());
        let config = read("deploy/compose/prometheus.yml").replace("relay:9381", target).replace(": 5s", ": 1s");
        fs::write(folder.path().join("prometheus.yml"), config).unwrap();
        fs::copy(project("grafana/alerts.yml"), folder.path().join("alerts.yml")).unwrap();
        let log = folder.path().join("log");
        let mut process = tool("prometheus")
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .arg(format!("--web.listen-address={endpoint}"))
            .current_dir(&folder)
            .stderr(File::create(&log).unwrap())
            .start();
        let url = format!("http://{endpoint}");
        eventually("Prometheus to be ready", || {
            assert_eq!(process.0.try_wait().unwrap(), None, "{}", fs::read_to_string(&log).unwrap());
            get(&format!("{url}/-/ready"), &[]).filter(|(status, _)| *status == 200)
        });
        Self { _process: process, url, _folder: folder }
    }

    #[track_caller]
    pub fn query(&self, query: &str) -> Vec<Sample> {
        let url = format!("{}/api/v1/query?query={}", self.url, utf8_percent_encode(query, NON_ALPHANUMERIC));
        let (status, body) = get(&url, &[]).expect("Prometheus answers");
        assert_eq!(status, 200, "{query}: {body}");
        let answer: Value = serde_json::from_str(&body).unwrap();
        items(&answer["data"]["result"])
            .map(|one| Sample { labels: one["metric"].clone(), value: string(&one["value"][1]).parse().unwrap() })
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
