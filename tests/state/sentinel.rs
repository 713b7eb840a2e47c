//! A primary and its replica, under three Sentinels.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;
use crate::unhurried;

struct Monitored {
    servers: [Redis; 2],
    sentinels: [Redis; 3],
}

impl Monitored {
    fn new() -> Self {
        let server = |more: &str| {
            let host = private_address();
            Redis::with(
                &host,
                &format!("replica-announce-ip {host}\nrepl-diskless-sync-delay 0\n{more}"),
            )
        };
        let primary = server("");
        let replica = server(&format!("replicaof {} 6379", primary.host));
        eventually("the replica", || {
            replica
                .command(&["ROLE"])
                .contains("connected")
                .then_some(())
        });
        let sentinels = [(); 3].map(|()| Redis::sentinel("calls", &primary));
        let knows_all = |sentinel: &Redis| {
            let said = sentinel.command(&["SENTINEL", "MASTER", "calls"]);
            let replicas = sentinel.command(&["SENTINEL", "REPLICAS", "calls"]);
            said.contains("num-other-sentinels\n2") && replicas.contains("master-link-status\nok")
        };
        eventually("the Sentinels to meet", || {
            sentinels.iter().all(knows_all).then_some(())
        });
        Self {
            servers: [primary, replica],
            sentinels,
        }
    }

    fn table(&self) -> String {
        let urls = self
            .sentinels
            .each_ref()
            .map(|sentinel| format!("redis://{}", sentinel.host));
        format!("[state]\nurl = 'redis://calls'\npair = 'north'\nsentinels = {urls:?}\n")
    }

    fn has_moved(&self) -> bool {
        let named =
            |sentinel: &Redis| sentinel.command(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "calls"]);
        self.sentinels[1..]
            .iter()
            .all(|sentinel| named(sentinel).starts_with(&format!("{}\n", self.servers[1].host)))
    }
}

/// After a planned move the old primary takes writes for some seconds more, and then loses them.
#[test]
#[ignore = "needs redis-server"]
fn the_relay_follows_the_primary_in_mid_call_and_loses_no_change() {
    for is_planned in [true, false] {
        let mut redis = Monitored::new();
        let mut relay = Relay::apart(&redis.table());
        let [server, alice, bob] = relay.crew(unhurried());
        relay.api("PUT", "deleted", json!({}), 201);
        server.grant(&alice);
        if is_planned {
            assert_eq!(
                redis.sentinels[0].command(&["SENTINEL", "FAILOVER", "calls"]),
                "OK"
            );
        } else {
            redis.servers[0].kill();
            redis.sentinels[0].kill();
        }
        let mut calls = vec!["c".to_owned()];
        let mut change = || {
            calls.push(format!("made-{:04}", calls.len()));
            relay.api("PUT", calls.last().unwrap(), json!({}), 201);
            bob.hears(&alice.speak());
        };
        eventually("the primary to move", || {
            (change(), redis.has_moved().then_some(())).1
        });
        if !is_planned {
            relay.await_metric("state_up", &[], 1.0);
        }
        change();
        relay.api("DELETE", "deleted", Value::Null, 204);
        assert_eq!(redis.servers[1].calls("north"), calls);

        relay.restart(Signal::SIGKILL);
        eventually("the relay to serve", || relay.is_ready().then_some(()));
        assert_eq!(relay.metric("calls", &[]), calls.len() as f64);
        assert_eq!(relay.names("c", "talkers"), ["alice"]);
    }
}

/// The URL of a way to this Sentinel, for one connection, on which its answers take 120 ms longer.
fn from_afar(sentinel: &Redis) -> String {
    let door = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("redis://{}", door.local_addr().unwrap());
    let mut server = TcpStream::connect((sentinel.host.as_str(), 6379)).unwrap();
    std::thread::spawn(move || {
        let mut client = door.accept().unwrap().0;
        let (mut from, mut to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        let mut answer = [0; 8192];
        while let Ok(length @ 1..) = server.read(&mut answer) {
            std::thread::sleep(Duration::from_millis(120));
            let _ = client.write_all(&answer[..length]);
        }
    });
    url
}

#[test]
#[ignore = "needs redis-server"]
fn a_sentinel_in_another_town_is_heard() {
    let redis = Redis::start();
    let sentinel = Redis::sentinel("calls", &redis);
    let url = from_afar(&sentinel);
    let relay = Relay::apart(&format!(
        "[state]\nurl = 'redis://calls'\npair = 'north'\nsentinels = ['{url}']\n"
    ));
    eventually("the relay to serve", || relay.is_ready().then_some(()));
    relay.api("PUT", "c", json!({}), 201);
    assert_eq!(redis.calls("north"), ["c"]);
}
