//! A Redis that answers, and says no.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;
use crate::unhurried;

#[track_caller]
fn await_cause(relay: &Relay, words: &str) {
    let is_named = |line: &Value| line["cause"].as_str().unwrap().contains(words);
    eventually(words, || {
        relay
            .logged("the store is down")
            .iter()
            .any(is_named)
            .then_some(())
    });
    assert_eq!(relay.metric("state_up", &[]), 0.0);
}

#[test]
#[ignore = "needs redis-server"]
fn deletions_reach_a_redis_that_is_out_of_memory() {
    let redis = Redis::start();
    let mut relay = Relay::apart(&redis.table("north"));
    relay.crew(json!({}));
    ["first", "second"]
        .iter()
        .for_each(|call| _ = relay.api("PUT", call, json!({}), 201));
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    relay.api("DELETE", "first", Value::Null, 204);
    assert_eq!(redis.calls("north"), ["c", "second"]);

    // It starts under it too, and a call that waits for memory holds no deletion up.
    relay.restart(Signal::SIGKILL);
    eventually("the relay to serve", || relay.is_ready().then_some(()));
    relay.api("PUT", "new", json!({}), 201);
    relay.api("DELETE", "second", Value::Null, 204);
    assert_eq!(redis.calls("north"), ["c"]);
    await_cause(&relay, "out of memory");

    redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
    relay.await_metric("state_up", &[], 1.0);
    assert_eq!(redis.calls("north"), ["c", "new"]);
}

#[test]
#[ignore = "needs redis-server"]
fn each_refusal_is_named_and_tried_again() {
    let redis = Redis::start();
    let relay = Relay::apart(&redis.table("north"));
    let nobody = private_address();
    let table: [(&[&str], &[&str], &str); 4] = [
        (
            &["REPLICAOF", &nobody, "6379"],
            &["REPLICAOF", "NO", "ONE"],
            "is a replica",
        ),
        (
            &["CONFIG", "SET", "min-replicas-to-write", "1"],
            &["CONFIG", "SET", "min-replicas-to-write", "0"],
            "too few",
        ),
        (
            &["ACL", "SETUSER", "default", "-hset"],
            &["ACL", "SETUSER", "default", "+hset"],
            "(ACL)",
        ),
        (
            &["SET", "mcptt-relay:pairs", "text"],
            &["DEL", "mcptt-relay:pairs"],
            "holds something else",
        ),
    ];
    for (number, (harm, cure, words)) in table.into_iter().enumerate() {
        assert_eq!(redis.command(harm), "OK");
        relay.api("PUT", &number.to_string(), json!({}), 201);
        await_cause(&relay, words);
        redis.command(cure);
        relay.await_metric("state_up", &[], 1.0);
        assert_eq!(redis.calls("north").len(), number + 1);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn too_many_clients_is_not_a_wrong_password() {
    let redis = Redis::with(&private_address(), "requirepass sesame\nmaxclients 2");
    let admitted = || {
        let (mut client, mut answer) = (TcpStream::connect((&*redis.host, 6379)).ok()?, [0; 3]);
        client
            .write_all(b"AUTH sesame\r\n")
            .and_then(|()| client.read_exact(&mut answer))
            .ok()?;
        (&answer == b"+OK").then_some(client)
    };
    let crowd = [(); 2].map(|()| eventually("a place", admitted));
    let relay = Relay::apart(&format!("[state]\nurl = 'redis://:sesame@{}'", redis.host));
    await_cause(&relay, "too many clients");
    drop(crowd);
    eventually("the relay to serve", || relay.is_ready().then_some(()));
}

/// The rule is read from the manual.
#[test]
#[ignore = "needs redis-server"]
fn a_pair_needs_all_of_the_manuals_acl_rule_and_no_more() {
    let manual = fs::read_to_string("docs/operations.md").unwrap();
    let rule = manual
        .lines()
        .find(|line| line.starts_with("user mcptt-relay "))
        .unwrap();
    let redis = Redis::with(&private_address(), rule);
    let table = |pair| {
        redis
            .table(pair)
            .replace("redis://", "redis://mcptt-relay:PASSWORD@")
    };
    redis.command(&["CONFIG", "RESETSTAT"]);

    let (mut north, south) = (Relay::apart(&table("north")), Relay::apart(&table("south")));
    let standby = Relay::apart(&(table("north") + "floating_addresses = ['192.0.2.10']"));
    let [server, alice, _] = north.crew(unhurried());
    server.grant(&alice);
    north.api("PUT", "deleted", json!({}), 201);
    north.api("DELETE", "deleted", Value::Null, 204);
    assert_eq!(
        [&south, &standby].map(|other| other.request("GET", "/v1/calls/c", "").status),
        [307; 2]
    );
    redis.command(&["FLUSHALL"]);
    eventually("the refill", || {
        (redis.calls("north") == ["c"]).then_some(())
    });
    north.restart(Signal::SIGTERM);
    assert_eq!(north.names("c", "talkers"), ["alice"]);

    let permitted = rule
        .split(' ')
        .filter_map(|word| word.strip_prefix('+')?.split('|').next());
    for command in permitted {
        north.api("PUT", command, json!({}), 201);
        let is_used = || {
            redis
                .command(&["INFO", "commandstats"])
                .contains(&format!("cmdstat_{command}"))
        };
        eventually(&format!("{command} to be used"), || is_used().then_some(()));
    }
    assert_eq!(redis.command(&["ACL", "LOG"]), "");
    assert_eq!(
        [&north, &south, &standby].map(|node| node.metric("state_errors_total", &[])),
        [0.0; 3]
    );
}
