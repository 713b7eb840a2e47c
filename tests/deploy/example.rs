//! The example configuration.

use std::fs;
use std::process::Output;

use tempfile::TempDir;

use crate::support::{BINARY, text};
use crate::tools::{Run, read, tool};

fn check(config: &str) -> Output {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("relay.toml"), config).unwrap();
    tool(BINARY)
        .args(["check", "--config", "relay.toml"])
        .current_dir(&folder)
        .finish("")
}

/// The example with every key and table that it shows in a comment.
fn uncommented() -> String {
    read("deploy/relay.toml")
        .lines()
        .map(|line| format!("{}\n", line.strip_prefix("# ").unwrap_or(line)))
        .collect()
}

#[test]
fn check_accepts_it() {
    let said = tool(BINARY)
        .args(["check", "--config", "deploy/relay.toml"])
        .succeeds();
    assert!(
        said.contains("Standing calls: 0. Ports for 2000 calls."),
        "{said}"
    );
}

#[test]
fn check_accepts_its_standing_call() {
    let all = uncommented();
    let output = check(&(read("deploy/relay.toml") + &all[all.find("[[call]]").unwrap()..]));
    assert!(
        text(&output.stdout).contains("Standing calls: 1."),
        "{}",
        text(&output.stderr)
    );
}

/// The relay names the valid keys when it meets an unknown one.
#[test]
fn it_shows_every_key_that_the_relay_knows() {
    let valid = |config: &str| -> Vec<String> {
        let error = text(&check(config).stderr);
        let list = error
            .split_once("the valid ones are ")
            .unwrap_or_else(|| panic!("{error}"))
            .1;
        list.trim().split(", ").map(String::from).collect()
    };
    let example: toml::Table = uncommented().parse().unwrap();
    let tables = valid("zzz = 1");
    assert!(tables.len() > 4, "{tables:?}");
    for table in tables
        .iter()
        .filter(|table| *table != "call" && !table.starts_with("profiles"))
    {
        let shown = &example[if table == "partner" { "local" } else { table }];
        let mut keys = valid(&format!("[{table}]\nzzz = 1"));
        assert!(!keys.is_empty());
        keys.retain(|key| shown.get(key).is_none());
        assert!(
            keys.is_empty(),
            "deploy/relay.toml lacks {keys:?} of [{table}]"
        );
    }
}
