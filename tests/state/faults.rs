//! An I/O error in each write and each sync of a commit, in turn. `strace` brings them about.

use std::fs;
use std::process::{Child, Command};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

/// Far more than the writes of a commit and of the floors behind it.
const MOST_ROUNDS: usize = 200;

/// Fails these system calls of the store's thread, from its return on.
fn inject(relay: &Relay, call: &str, when: &str) -> Child {
    let threads = fs::read_dir(format!("/proc/{}/task", relay.process.id()))
        .unwrap()
        .map(|task| task.unwrap().path());
    let store = threads
        .into_iter()
        .find(|task| fs::read_to_string(task.join("comm")).unwrap() == "store\n")
        .unwrap();
    let mut strace = Command::new("strace");
    strace.args([
        format!("--trace={call}"),
        format!("--inject={call}:error=EIO:when={when}"),
    ]);
    strace
        .arg("-p")
        .arg(store.file_name().unwrap())
        .stderr(fs::File::create(relay.path("strace.log")).unwrap());
    let strace = strace.spawn().expect("strace");
    eventually("strace", || {
        fs::read_to_string(relay.path("strace.log"))
            .unwrap()
            .contains("attached")
            .then_some(())
    });
    strace
}

#[test]
#[ignore = "needs root and strace"]
fn what_the_api_said_holds_after_a_crash_whichever_write_or_sync_failed() {
    let mut relay = Relay::apart("");
    relay.crew(json!({}));
    for (call, lasting) in [
        ("pwrite64", ""),
        ("pwrite64", "+"),
        ("fdatasync", ""),
        ("fdatasync", "+"),
    ] {
        for (method, before, after) in [("PUT", false, true), ("DELETE", true, false)] {
            let (mut nth, mut refusals) = (1, 0);
            for _ in 0..MOST_ROUNDS {
                relay.request(if before { "PUT" } else { "DELETE" }, "/v1/calls/x", "{}");
                let mut strace = inject(&relay, call, &format!("{nth}{lasting}"));
                let is_refused = relay.request(method, "/v1/calls/x", "{}").status == 503;
                let expected = if (is_refused && before) || (!is_refused && after) {
                    &["c", "x"][..]
                } else {
                    &["c"]
                };
                assert_eq!(relay.calls(), expected);
                relay.stop(Signal::SIGKILL);
                strace.wait().unwrap();
                let was_hit = fs::read_to_string(relay.path("strace.log"))
                    .unwrap()
                    .contains("INJECTED");
                relay.start_again();
                assert_eq!(
                    relay.calls(),
                    expected,
                    "{method}, after {call} number {nth}{lasting} failed"
                );
                refusals += u32::from(is_refused);
                if !was_hit {
                    break;
                }
                // A commit makes each system call twice at least. If that was not refused, a floor
                // that was written behind came first and took the error.
                if is_refused || nth > 2 {
                    nth += 1;
                }
            }
            assert!(
                refusals >= 2,
                "{refusals} refusals of {method} for {call}{lasting}"
            );
        }
    }
}

#[test]
#[ignore = "needs root and strace"]
fn a_refused_change_is_not_carried_in_by_the_next_commit() {
    for nth in ["1", "2"] {
        let mut relay = Relay::apart("");
        let mut strace = inject(&relay, "fdatasync", nth);
        relay.api("PUT", "refused", json!({}), 503);
        relay.api("PUT", "accepted", json!({}), 201);
        relay.await_metric("state_up", &[], 1.0);
        relay.restart(Signal::SIGKILL);
        strace.wait().unwrap();
        relay.api("GET", "refused", Value::Null, 404);
        assert_eq!(relay.calls(), ["accepted"]);
    }
}
