//! The example configuration.

use std::fs;
use std::process::Output;

use tempfile::TempDir;

use crate::image::instructions;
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

#[test]
fn check_accepts_its_sip_side_and_the_image_exposes_those_ports() {
    let (all, folder) = (uncommented(), TempDir::new().unwrap());
    let ours = rcgen::generate_simple_self_signed(["sip.a.example".into()]).unwrap();
    for (name, content) in [
        ("sip.crt", ours.cert.pem()),
        ("sip-ca.crt", ours.cert.pem()),
        ("sip.key", ours.signing_key.serialize_pem()),
        ("county-b.password", "password".into()),
    ] {
        fs::write(folder.path().join(name), content).unwrap();
    }
    let tables = &all[all.find("[profiles.county-b]").unwrap()..all.find("[[call]]").unwrap()];
    let here = tables.replace("/etc/mcptt-relay", folder.path().to_str().unwrap());
    let output = check(&(read("deploy/relay.toml") + &here));
    assert!(output.status.success(), "{}", text(&output.stderr));

    let (example, exposed) = (
        all.parse::<toml::Table>().unwrap(),
        instructions("EXPOSE").remove(0),
    );
    let sip = &example["sip"];
    for side in ["local", "partner"] {
        for (table, suffix) in [(sip, ""), (sip, "/udp"), (&sip["tls"], "")] {
            let port = table[side]
                .as_str()
                .unwrap()
                .rsplit(':')
                .next()
                .unwrap()
                .to_owned()
                + suffix;
            assert!(
                exposed.split(' ').any(|it| it == port),
                "{port} is not in {exposed}"
            );
        }
    }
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
    let tables = tables.iter().map(String::as_str);
    for table in tables
        .filter(|table| !["call", "group"].contains(table) && !table.starts_with("profiles"))
        .chain(["sip.tls", "sip.partners.county-b"])
    {
        let mut shown = &example;
        for name in if table == "partner" { "local" } else { table }.split('.') {
            shown = shown[name].as_table().unwrap();
        }
        let mut keys = valid(&format!("[{table}]\nzzz = 1"));
        assert!(!keys.is_empty());
        // An example of keys for SRTCP would be one that somebody uses.
        keys.retain(|key| shown.get(key).is_none() && !key.starts_with("srtcp"));
        assert!(
            keys.is_empty(),
            "deploy/relay.toml lacks {keys:?} of [{table}]"
        );
    }
}
