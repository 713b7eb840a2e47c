//! No call is lost to a crash, an upgrade or a dead machine.

mod bearers;
mod bulk;
mod crash;
mod failover;
mod faults;
mod file;
mod redis;
mod refusals;
mod restart;
mod sentinel;
#[path = "../support/mod.rs"]
mod support;
mod tls;
mod upgrade;

use mcptt_relay::wire::{Field, Message};
use serde_json::{Value, json};

fn sequence(message: &Message) -> u16 {
    let number = |field| {
        if let Field::MessageSequenceNumber(number) = field {
            Some(number)
        } else {
            None
        }
    };
    message.fields().find_map(number).unwrap()
}

/// A call's body that lets a test take its time.
fn unhurried() -> Value {
    json!({"partner_timeout_ms": 600_000, "timers": {"t1_ms": 600_000, "t2_ms": 600_000}})
}

/// Waits until a state file holds this text, as it does once a floor has been written behind, and that write is over.
fn await_stored(relay: &support::Relay, text: &str) {
    let holds_it = || {
        support::text(&std::fs::read(relay.path("calls.redb")).unwrap())
            .contains(text)
            .then_some(())
    };
    support::eventually("the floor to be stored", holds_it);
    relay.api("PUT", "marker", json!({}), 201);
    relay.api("DELETE", "marker", Value::Null, 204);
}
