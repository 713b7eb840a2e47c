//! Nodes on Redis, and a Redis that fails.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;
use crate::unhurried;

fn await_calls(redis: &Redis, calls: &[&str]) {
    eventually(&format!("Redis to have {calls:?}"), || {
        (redis.calls("north") == calls).then_some(())
    });
}

#[test]
#[ignore = "needs redis-server"]
fn calls_go_on_without_redis_and_it_catches_up_with_deletions_too() {
    for hangs in [false, true] {
        let mut redis = Redis::start();
        let mut relay = Relay::apart(&redis.table("north"));
        let [server, alice, bob] = relay.crew(unhurried());
        relay.api("PUT", "deleted", json!({}), 201);
        if hangs {
            redis.signal(Signal::SIGSTOP)
        } else {
            redis.kill()
        }
        relay.api("DELETE", "deleted", Value::Null, 204);
        relay.api("PUT", "new", json!({}), 201);
        server.grant(&alice);
        bob.hears(&alice.speak());
        assert!(
            relay.metric("state_up", &[]) == 0.0
                && relay.metric("state_unsaved_calls", &[]) >= 2.0
                && relay.is_ready()
        );

        if hangs {
            redis.signal(Signal::SIGCONT)
        } else {
            redis.start_again()
        }
        relay.await_metric("state_up", &[], 1.0);
        assert_eq!(redis.calls("north"), ["c", "new"]);
        relay.restart(Signal::SIGTERM);
        assert_eq!(
            (relay.calls(), relay.names("c", "talkers")),
            (vec!["c".into(), "new".into()], vec!["alice".into()])
        );
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_has_lost_its_data_or_gone_back_in_time_is_refilled() {
    let redis = Redis::start();
    let mut relay = Relay::apart(&redis.table("north"));
    relay.crew(json!({}));
    relay.api("PUT", "deleted", json!({}), 201);
    let copy = "for _, key in ipairs{'head', 'records'} do
        redis.call('COPY', ARGV[1] .. key .. ':north', ARGV[2] .. key .. ':north', 'REPLACE') end";
    redis.command(&["EVAL", copy, "0", "mcptt-relay:", "old:"]);
    relay.api("DELETE", "deleted", Value::Null, 204);
    assert_eq!(
        redis.command(&["EVAL", copy, "0", "old:", "mcptt-relay:"]),
        ""
    );
    await_calls(&redis, &["c"]);
    for loss in [&["FLUSHALL"][..], &["DEL", "mcptt-relay:records:north"]] {
        redis.command(loss);
        await_calls(&redis, &["c"]);
    }
    let before = relay.show("c");
    relay.restart(Signal::SIGKILL);
    assert_eq!(relay.show("c"), before);
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_starts_without_redis_serves_once_it_has_read_its_calls() {
    let mut redis = Redis::start();
    let mut relay = Relay::apart(&redis.table("north"));
    relay.crew(json!({}));
    redis.kill();
    relay.restart(Signal::SIGKILL);
    let statuses = ["/healthz", "/readyz", "/standbyz", "/v1/calls/c"]
        .map(|path| relay.request("GET", path, "").status);
    assert_eq!(statuses, [200, 503, 503, 503]);
    redis.start_again();
    eventually("the relay to serve", || relay.is_ready().then_some(()));
    assert_eq!(relay.calls(), ["c"]);

    relay.stop(Signal::SIGTERM);
    redis.command(&["HSET", "mcptt-relay:records:north", "\tversion", "2"]);
    let head = redis.command(&["HGETALL", "mcptt-relay:head:north"]);
    assert!(relay.refusal().contains("a newer release wrote it"));
    assert_eq!(redis.command(&["HGETALL", "mcptt-relay:head:north"]), head);
}

#[test]
#[ignore = "needs redis-server"]
fn a_deposed_nodes_late_writes_are_rejected() {
    let redis = Redis::start();
    let deposed = Relay::apart(&redis.table("north"));
    deposed.api("PUT", "kept", json!({}), 201);
    deposed.signal(Signal::SIGSTOP);
    let mut successor = Relay::apart(&redis.table("north"));
    successor.api("PUT", "new", json!({}), 201);
    deposed.signal(Signal::SIGCONT);
    for (method, call) in [("DELETE", "kept"), ("PUT", "late")] {
        deposed.api(method, call, json!({}), 503);
    }
    deposed.await_metric("serving", &[], 0.0);
    assert_eq!(
        (redis.calls("north"), successor.calls()),
        (
            vec!["kept".into(), "new".into()],
            vec!["kept".into(), "new".into()]
        )
    );

    // It still has its address, so it serves again when the other has gone.
    successor.stop(Signal::SIGKILL);
    deposed.await_metric("serving", &[], 1.0);
    assert_eq!(deposed.calls(), ["kept", "new"]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_call_belongs_to_one_pair_and_the_others_redirect_to_it() {
    let redis = Redis::start();
    let pairs = ["north", "south"].map(|pair| Relay::apart(&redis.table(pair)));
    let [north, south] = &pairs;
    north.api("PUT", "a%2Fb", json!({}), 201);
    for (method, path) in [
        ("GET", ""),
        ("PUT", ""),
        ("DELETE", ""),
        ("POST", "/split"),
        ("PUT", "/participants/p"),
        ("GET", "/trace"),
    ] {
        let path = format!("/v1/calls/a%2Fb{path}");
        let answer = south.request(method, &path, if method == "GET" { "" } else { "{}" });
        assert_eq!(
            (answer.status, answer.location),
            (307, format!("{}{path}", north.url))
        );
    }
    north.api("DELETE", "a%2Fb", Value::Null, 204);
    south.api("GET", "a%2Fb", Value::Null, 404);
    south.api("PUT", "a%2Fb", json!({}), 201);

    for race in 0..30 {
        let create = |relay: &Relay| {
            relay
                .request("PUT", &format!("/v1/calls/{race}"), "{}")
                .status
        };
        let mut statuses = std::thread::scope(|scope| {
            pairs
                .each_ref()
                .map(|relay| scope.spawn(move || create(relay)))
                .map(|racer| racer.join().unwrap())
        });
        statuses.sort_unstable();
        assert_eq!(statuses, [201, 307]);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn redis_may_ask_for_tls_and_a_password() {
    let (host, folder) = (private_address(), tempfile::tempdir().unwrap());
    let file = |name: &str, content: &str| {
        fs::write(folder.path().join(name), content).unwrap();
        folder.path().join(name)
    };
    let certify = || rcgen::generate_simple_self_signed([host.clone()]).unwrap();
    let own = certify();
    let (certificate, key) = (
        file("crt", &own.cert.pem()),
        file("key", &own.signing_key.serialize_pem()),
    );
    let tls = format!(
        "port 0\ntls-port 6379\ntls-auth-clients no\ntls-cert-file {certificate:?}\ntls-key-file {key:?}\n"
    );
    let _redis = Redis::with(&host, &(tls + "requirepass 'se@sa:me'"));
    let (password, authority) = (
        file("password", "\u{FEFF}se@sa:me\r\n"),
        file("ca", &own.cert.pem()),
    );
    let mut relay = Relay::apart(&format!(
        "[state]\nurl = 'rediss://{host}'\npassword_file = {password:?}\nca_file = {authority:?}"
    ));
    relay.crew(json!({}));
    relay.restart(Signal::SIGKILL);
    assert_eq!(relay.calls(), ["c"]);

    file("ca", &certify().cert.pem());
    relay.restart(Signal::SIGKILL);
    assert!(!relay.is_ready());
    eventually("the cause", || {
        relay.log_text().contains("certificate").then_some(())
    });
    relay.stop(Signal::SIGKILL);
    file("ca", &own.cert.pem());
    file("password", "guessed");
    let said = relay.refusal();
    assert!(
        said.contains("state.password_file") && !said.contains("guessed"),
        "{said}"
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_damaged_record_costs_its_own_call_and_no_other() {
    let redis = Redis::start();
    let mut relay = Relay::apart(&redis.table("north"));
    relay.crew(json!({}));
    relay.api("PUT", "other", json!({}), 201);
    relay.stop(Signal::SIGTERM);
    redis.command(&["HSET", "mcptt-relay:records:north", "c\tcontroller", "{"]);
    relay.start_again();
    assert_eq!([relay.calls(), redis.calls("north")], [["other"]; 2]);
    assert_eq!(
        relay.logged("a call is lost, because a record cannot be read")[0]["record"],
        "c\tcontroller"
    );
}

#[test]
#[ignore = "needs redis-server"]
fn learnt_ports_are_stored_leg_by_leg_and_go_with_their_leg() {
    let redis = Redis::start();
    let mut relay = Relay::apart(&redis.table("north"));
    let mut server = Peer::new("server");
    let mut inside = ["alice", "bob"].map(|name| Peer::new(name).with(json!({"latch": true})));
    relay.create("c", unhurried(), Some(&mut server), &mut inside.each_mut());
    let phones = inside.each_ref().map(Peer::rebound);
    phones.iter().for_each(|phone| phone.play(b""));
    let await_learnt = |count| {
        let keys = || redis.command(&["HKEYS", "mcptt-relay:records:north"]);
        eventually("the learnt ports", || {
            (keys().matches("\tfloor").count() == count).then_some(())
        });
    };
    await_learnt(3);
    relay.restart(Signal::SIGKILL);
    let speech = server.speak();
    phones.iter().for_each(|phone| phone.hears(&speech));
    relay.api("DELETE", "c/participants/bob", Value::Null, 204);
    await_learnt(2);
    relay.api("DELETE", "c", Value::Null, 204);
    await_learnt(0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_takes_over_applies_a_new_file_but_not_an_older_one() {
    let redis = Redis::start();
    let mut relay = Relay::apart(&redis.table("north"));
    let (file, rest) = (
        relay.path("relay.toml"),
        fs::read_to_string(relay.path("relay.toml")).unwrap(),
    );
    let older = "[[call]]\nid = 'c'\nmax_queue = 1\n[[call]]\nid = 'removed'";
    let newer = "[[call]]\nid = 'c'\nmax_queue = 2\n[[call]]\nid = 'added'";
    let await_queue = |relay: &Relay, length: u8, calls: [&str; 2]| {
        eventually("the standing calls", || {
            (relay.is_ready() && relay.calls() == calls && relay.show("c")["max_queue"] == length)
                .then_some(())
        });
    };
    let mut start_with = |tables: &str, length, calls| {
        fs::write(&file, format!("{rest}{tables}")).unwrap();
        relay.restart(Signal::SIGTERM);
        await_queue(&relay, length, calls);
    };
    start_with(older, 1, ["c", "removed"]);
    start_with(newer, 2, ["added", "c"]);
    start_with(older, 2, ["added", "c"]);
    eventually("the warning", || {
        relay
            .log_text()
            .contains("newer configuration")
            .then_some(())
    });
    await_queue(&relay, 2, ["added", "c"]);
    relay.signal(Signal::SIGHUP);
    await_queue(&relay, 1, ["c", "removed"]);
}
