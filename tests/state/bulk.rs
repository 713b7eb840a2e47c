//! Nothing that is sent to Redis grows with the state or the backlog.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

const CALLS: usize = 12;
const LEGS: usize = 600;

fn create_calls(relay: &Relay) {
    let leg = |n: usize| {
        let [floor, media] = [10_000, 20_000].map(|first| format!("127.0.0.1:{}", first + 2 * n));
        json!({"id": format!("p{n}"), "user": format!("u{n}"), "floor": floor, "media": media})
    };
    let body = json!({"participants": (0..LEGS).map(leg).collect::<Vec<_>>()});
    for call in 0..CALLS {
        relay.api("PUT", &format!("c{call}"), body.clone(), 201);
    }
}

fn figure(redis: &Redis, section: &str, before: &str) -> usize {
    let info = redis.command(&["INFO", section]);
    let rest = info.split_once(before).map_or("0", |(_, rest)| rest);
    rest.split([',', '\r', '\n'])
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

fn await_stored(relay: &Relay) {
    relay.await_metric("state_unsaved_calls", &[], 0.0);
    relay.await_metric("state_up", &[], 1.0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_refill_fits_wherever_the_calls_do() {
    let redis = Redis::start();
    let mut relay = Relay::apart(&redis.table("north"));
    create_calls(&relay);
    let room = figure(&redis, "memory", "used_memory:") + 800_000;
    redis.command(&["CONFIG", "SET", "maxmemory", &room.to_string()]);
    let (head, records) = ("mcptt-relay:head:north", "mcptt-relay:records:north");
    let stale = "redis.call('HSET', KEYS[1], 'version', 1)
        redis.call('HSET', KEYS[2], 'gone\\tcall', '{}', 'c3\\tcall', '{}')";
    for (call, loss) in [
        ("stale", &["EVAL", stale, "2", head, records][..]),
        ("emptied", &["DEL", records]),
    ] {
        redis.command(loss);
        relay.api("PUT", call, json!({}), 201);
        await_stored(&relay);
        assert_eq!(redis.calls("north"), relay.calls());
    }
    relay.restart(Signal::SIGKILL);
    eventually("the relay to serve", || relay.is_ready().then_some(()));
    assert_eq!(relay.calls().len(), CALLS + 2);
    assert_eq!(
        relay.show("c3")["participants"].as_array().unwrap().len(),
        LEGS
    );
}

#[test]
#[ignore = "needs redis-server"]
fn only_a_node_that_knows_nothing_takes_half_a_refill() {
    let redis = Redis::start();
    let mut serving = Relay::apart(&redis.table("north"));
    let standby = Relay::apart(&(redis.table("north") + "floating_addresses = ['192.0.2.10']"));
    let empty = figure(&redis, "memory", "used_memory:");
    create_calls(&serving);
    let sets = serving.metric("port_sets", &[]);
    standby.await_metric("port_sets", &[], sets);

    serving.signal(Signal::SIGSTOP);
    redis.command(&[
        "DEL",
        "mcptt-relay:records:north",
        "mcptt-relay:changes:north",
    ]);
    let room = empty.max(figure(&redis, "memory", "used_memory:")) + 500_000;
    redis.command(&["CONFIG", "SET", "maxmemory", &room.to_string()]);
    serving.signal(Signal::SIGCONT);
    eventually("the refill to begin", || redis.calls("north").pop());
    serving.await_metric("state_up", &[], 0.0);
    let unsaved = serving.metric("state_unsaved_calls", &[]) as usize;
    serving.stop(Signal::SIGKILL);
    let stored = redis.calls("north");
    assert!((1..CALLS).contains(&stored.len()));
    assert!(unsaved >= CALLS - stored.len());

    redis.command(&["CONFIG", "RESETSTAT"]);
    eventually("the standby to look", || {
        (figure(&redis, "commandstats", "cmdstat_evalsha:calls=") > 2).then_some(())
    });
    assert_eq!(figure(&redis, "commandstats", "cmdstat_hscan:calls="), 0);
    assert_eq!(standby.metric("port_sets", &[]), sets);

    // For a node that knows nothing, half of the calls are better than none.
    redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
    serving.start_again();
    eventually("the relay to serve", || serving.is_ready().then_some(()));
    assert_eq!(serving.calls(), stored);
}

#[test]
#[ignore = "needs redis-server"]
fn a_standby_catches_up_page_by_page() {
    let redis = Redis::start();
    let serving = Relay::apart(&redis.table("north"));
    let standby = Relay::apart(&(redis.table("north") + "floating_addresses = ['192.0.2.10']"));
    serving.crew(json!({}));
    standby.await_metric("port_sets", &[], serving.metric("port_sets", &[]));
    standby.signal(Signal::SIGSTOP);
    create_calls(&serving);
    serving.api("DELETE", "c", Value::Null, 204);

    // With this, Redis logs each command, also those within a script.
    redis.command(&["CONFIG", "SET", "slowlog-max-len", "100000"]);
    redis.command(&["CONFIG", "SET", "slowlog-log-slower-than", "0"]);
    standby.signal(Signal::SIGCONT);
    standby.await_metric("port_sets", &[], serving.metric("port_sets", &[]));
    let log = redis.command(&["SLOWLOG", "GET", "100000"]);
    let reads: Vec<usize> = log
        .split("\nEVALSHA\n")
        .map(|script| script.matches("\nHGET\n").count())
        .collect();
    assert!(reads.iter().sum::<usize>() >= CALLS * LEGS, "{reads:?}");
    assert!(reads.iter().all(|&records| records < 2000), "{reads:?}");
}

#[test]
#[ignore = "needs redis-server"]
fn a_user_who_may_not_scan_still_reads_and_refills() {
    let redis = Redis::start();
    redis.command(&["ACL", "SETUSER", "default", "-hscan"]);
    let mut relay = Relay::apart(&redis.table("north"));
    relay.crew(json!({}));
    relay.restart(Signal::SIGKILL);
    assert_eq!(relay.calls(), ["c"]);
}
