//! The state file: new, damaged, full and taken.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::{Duration, Instant};

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::*;
use crate::unhurried;

fn stopped_with_a_call() -> Relay {
    let mut relay = Relay::apart("");
    relay.crew(json!({}));
    relay.stop(Signal::SIGTERM);
    relay
}

#[track_caller]
fn assert_refused_and_untouched(relay: &mut Relay, reason: &str) {
    let before = fs::read(relay.path("calls.redb")).unwrap();
    let said = relay.refusal();
    assert!(
        said.contains(reason) && said.contains("calls.redb"),
        "{said}"
    );
    assert!(fs::read(relay.path("calls.redb")).unwrap() == before);
}

#[test]
fn only_its_owner_can_read_it_and_a_second_relay_is_told_that_it_is_taken() {
    let mut relay = stopped_with_a_call();
    let path = relay.path("calls.redb");
    let mode = || fs::metadata(&path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(), 0o600);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
    relay.start_again();
    assert_eq!(mode(), 0o600);

    std::os::unix::fs::symlink(&path, relay.path("alias")).unwrap();
    fs::write(
        relay.path("second.toml"),
        Relay::configuration("[state]\npath = 'alias'"),
    )
    .unwrap();
    let second = run(&[
        "serve",
        "--config",
        relay.path("second.toml").to_str().unwrap(),
    ]);
    assert!(
        second.status.code() == Some(1)
            && text(&second.stderr).contains("another relay is using it")
    );
    assert_eq!(relay.calls(), ["c"]);
}

#[test]
fn a_newer_or_foreign_file_is_refused_and_left_untouched() {
    let table = [
        ("\tversion", "2", "a newer release wrote it"),
        ("c\tcall", "{", r#"the record "c\tcall" cannot be read"#),
    ];
    for (key, value, reason) in table {
        let mut relay = stopped_with_a_call();
        let database = redb::Database::open(relay.path("calls.redb")).unwrap();
        let transaction = database.begin_write().unwrap();
        let records = redb::TableDefinition::<&str, &[u8]>::new("records");
        transaction
            .open_table(records)
            .unwrap()
            .insert(key, value.as_bytes())
            .unwrap();
        transaction.commit().unwrap();
        drop(database);
        assert_refused_and_untouched(&mut relay, reason);
    }
    let mut relay = stopped_with_a_call();
    fs::write(relay.path("calls.redb"), "[http]\n").unwrap();
    assert_refused_and_untouched(&mut relay, "not a state file");
}

#[test]
fn damage_is_either_harmless_or_refused() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut relay = Relay::apart("");
        relay.crew(json!({}));
        let call = relay.show("c");
        relay.stop(signal);
        let whole = fs::read(relay.path("calls.redb")).unwrap();
        let used: Vec<usize> = (0..whole.len() / 4096)
            .filter(|page| whole[page * 4096] != 0)
            .collect();
        let mut refusals = 0;
        for round in 0..40 {
            let mut damaged = whole.clone();
            let at = used[rng.random_range(0..used.len())] * 4096 + rng.random_range(0..320);
            match round % 8 {
                0 => damaged.truncate(at + 1),
                1..4 => damaged[at..at + 512].fill(rng.random()),
                4 => damaged[at % 320] ^= 1 << rng.random_range(0..8),
                _ => damaged[at] ^= 1 << rng.random_range(0..8),
            }
            fs::write(relay.path("calls.redb"), &damaged).unwrap();
            if relay.try_again() {
                assert_eq!(relay.show("c"), call, "round {round}");
                relay.stop(Signal::SIGKILL);
            } else {
                assert_refused_and_untouched(&mut relay, "cannot use the state file");
                refusals += 1;
            }
        }
        assert!(refusals > 5);
    }
}

fn refuses_changes_while_full(mut relay: Relay, set_full: impl Fn(&Relay, bool)) {
    let [server, alice, bob] = relay.crew(unhurried());
    set_full(&relay, true);
    let many: Vec<Value> = (1..=2000)
        .map(|n| json!({"id": n.to_string(), "user": "u", "sdp": null}))
        .collect();
    let detail = relay.api("PUT", "large", json!({"participants": many}), 503)["detail"].take();
    assert!(
        detail
            .as_str()
            .unwrap()
            .contains("cannot write the state file"),
        "{detail}"
    );
    assert!(relay.calls() == ["c"] && relay.metric("state_errors_total", &[]) > 0.0);
    server.grant(&alice);
    bob.hears(&alice.speak());
    // Small writes that fit, and the store's own attempts, do not make it look well.
    let start = Instant::now();
    while start.elapsed() < Duration::from_millis(2500) {
        bob.send(
            FloorRequest,
            [Field::FloorPriority(start.elapsed().as_millis() as u8)],
        );
        std::thread::sleep(Duration::from_millis(50));
        assert_eq!(relay.metric("state_up", &[]), 0.0);
    }

    set_full(&relay, false);
    relay.api("PUT", "small", json!({}), 201);
    relay.await_metric("state_up", &[], 1.0);
    relay.restart(Signal::SIGTERM);
    assert_eq!(
        (relay.calls(), relay.names("c", "talkers")),
        (vec!["c".into(), "small".into()], vec!["alice".into()])
    );
    server.send(FloorIdle, []);
    bob.expect(FloorIdle);
}

#[test]
fn a_file_that_cannot_be_written_refuses_changes_and_calls_go_on() {
    refuses_changes_while_full(Relay::apart(""), |relay, full| {
        let limit = if full { 4096 } else { rlimit::INFINITY };
        rlimit::prlimit(
            relay.process.id() as _,
            rlimit::Resource::FSIZE,
            Some((limit, rlimit::INFINITY)),
            None,
        )
        .unwrap();
        if full {
            let before = relay.show("c");
            let joiner = json!({"id": "dave", "user": "sip:d", "floor": "127.0.0.1:9"});
            relay.api("PUT", "c/participants/dave", joiner.clone(), 503);
            relay.api(
                "PATCH",
                "c/participants/alice",
                json!({"privacy": true}),
                503,
            );
            relay.api(
                "PATCH",
                "c",
                json!({"max_queue": 1, "participants": [joiner]}),
                503,
            );
            relay.api("DELETE", "c/participants/alice", Value::Null, 503);
            relay.api("POST", "c/split", json!({}), 503);
            relay.api("DELETE", "c/participants/bob", Value::Null, 503);
            relay.api("DELETE", "c", Value::Null, 503);
            assert_eq!(relay.show("c"), before);
            assert_eq!(relay.metric("state_up", &[]), 0.0);
        }
    });
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn a_full_disk_refuses_changes_and_calls_go_on() {
    let disk = tempfile::tempdir().unwrap();
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    let mount = |arguments: &[&str], path| {
        assert!(
            Command::new("mount")
                .args(arguments)
                .arg(path)
                .status()
                .unwrap()
                .success()
        )
    };
    mount(&["--make-rprivate"], std::path::Path::new("/"));
    mount(&["-t", "tmpfs", "-o", "size=4m", "small"], disk.path());
    let relay = Relay::apart(&format!("[state]\npath = {:?}", disk.path()));
    refuses_changes_while_full(relay, |_, full| match full {
        true => assert!(fs::write(disk.path().join("ballast"), vec![1; 4 << 20]).is_err()),
        false => fs::remove_file(disk.path().join("ballast")).unwrap(),
    });
    assert!(
        Command::new("umount")
            .arg(disk.path())
            .status()
            .unwrap()
            .success()
    );
}
