//! A pair in network namespaces, with real keepalived and Redis.

use std::time::Duration;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::site::{LOCAL, PAIR, PARTNER, Site};
use crate::support::*;
use crate::{sequence, unhurried};

/// Call `c`, in which Alice talks and Bob waits.
struct Crew {
    server: Peer,
    alice: Peer,
    bob: Peer,
    bobs_path: Field,
    sequence: u16,
}

impl Crew {
    fn on(relay: &Relay) -> Self {
        let mut server = Peer::on(PARTNER, "server");
        let [mut alice, mut bob] =
            ["alice", "bob"].map(|name| Peer::on(LOCAL, name).with(json!({"queueing": true})));
        relay.create(
            "c",
            unhurried(),
            Some(&mut server),
            &mut [&mut alice, &mut bob],
        );
        server.grant(&alice);
        let sequence = sequence(&bob.expect(FloorTaken));
        bob.send(FloorRequest, [Field::FloorPriority(177)]);
        Self {
            bobs_path: path(&server.expect(FloorRequest)),
            server,
            alice,
            bob,
            sequence,
        }
    }

    /// Returns once Redis has the floor.
    fn stored(site: &Site, serving: usize) -> Self {
        let crew = Self::on(&site.nodes[serving].relay);
        let floor = || {
            site.redis
                .command(&["HGET", &format!("mcptt-relay:records:{PAIR}"), "c\tfloor"])
        };
        eventually("the floor to be stored", || {
            floor().contains("\"priority\":177").then_some(())
        });
        crew
    }

    /// Alice talks until both of the others hear her.
    fn is_heard(&self) {
        for listener in [&self.bob, &self.server] {
            listener
                .media
                .set_read_timeout(Some(Duration::from_millis(20)))
                .unwrap();
            let first = self.alice.frame();
            eventually("speech", || {
                self.alice.speak();
                let mut heard = [0; 100];
                listener
                    .media
                    .recv(&mut heard)
                    .ok()
                    .filter(|_| heard[2..4] > first[2..4])
            });
        }
    }

    fn carries_on(&self, relay: &Relay) {
        assert_eq!(
            [relay.names("c", "talkers"), relay.names("c", "queue")],
            [["alice"], ["bob"]]
        );
        self.is_heard();
        self.alice.send(FloorRelease, []);
        self.server.expect(FloorRelease);
        self.server.send(FloorGranted, [self.bobs_path.clone()]);
        self.bob.expect(FloorGranted);
        assert!(sequence(&self.alice.expect(FloorTaken)) > self.sequence);
    }
}

#[test]
#[ignore = "needs root, iproute2, keepalived and redis-server"]
fn the_standby_takes_over_from_a_killed_process_which_comes_back_as_the_standby() {
    let mut site = Site::with_keepalived();
    let crew = Crew::stored(&site, 0);
    let redirect = site.nodes[1].relay.request("GET", "/v1/calls/c", "");
    assert_eq!(
        (redirect.status, redirect.location),
        (307, format!("{}/v1/calls/c", site.nodes[0].relay.url))
    );
    site.nodes[0].relay.stop(Signal::SIGKILL);
    assert_eq!(site.serving(), 1);
    site.nodes[0].relay.start_again();
    assert!(!site.nodes[0].relay.is_ready());
    crew.carries_on(&site.nodes[1].relay);
}

#[test]
#[ignore = "needs root, iproute2, keepalived and redis-server"]
fn a_planned_handover_loses_nothing_of_the_floor() {
    let mut site = Site::with_keepalived();
    let crew = Crew::on(&site.nodes[0].relay);
    let before = site.nodes[0].relay.show("c");
    for (from, to) in [(0, 1), (1, 0)] {
        site.nodes[from].stop_keepalived();
        assert_eq!(site.serving(), to);
        assert_eq!(site.nodes[to].relay.show("c"), before);
        site.nodes[from].relay.restart(Signal::SIGTERM);
        site.nodes[from].start_keepalived();
    }
    crew.carries_on(&site.nodes[0].relay);
}

/// Both nodes hold the addresses while one is cut off, and either may keep them when the link heals.
#[test]
#[ignore = "needs root, iproute2, keepalived and redis-server"]
fn a_node_that_was_cut_off_brings_no_old_state_back() {
    let mut site = Site::with_keepalived();
    let crew = Crew::stored(&site, 0);
    let mut last = "first".to_owned();
    site.nodes[0].relay.api("PUT", &last, json!({}), 201);
    for (round, cut) in [1, 1, 0, 0, 1].into_iter().enumerate() {
        site.nodes[cut].set_connected(false);
        eventually("both to serve", || {
            site.nodes
                .iter_mut()
                .all(|node| node.serves())
                .then_some(())
        });
        crew.is_heard();
        let connected = &site.nodes[1 - cut].relay;
        connected.api(
            "DELETE",
            &std::mem::replace(&mut last, format!("round-{round}")),
            Value::Null,
            204,
        );
        connected.api("PUT", &last, json!({}), 201);

        site.nodes[cut].set_connected(true);
        eventually("the pair to settle", || {
            let serving = site.serving();
            let page = site.nodes[serving]
                .relay
                .request("GET", "/v1/calls", "")
                .json();
            let is_up = site
                .nodes
                .iter()
                .all(|node| node.relay.metric("state_up", &[]) == 1.0);
            (is_up && page["calls"][1]["id"] == last && site.serving() == serving).then_some(())
        });
        assert_eq!(site.redis.calls(PAIR), ["c", &last]);
    }
    let serving = site.serving();
    crew.carries_on(&site.nodes[serving].relay);
}

#[test]
#[ignore = "needs root, iproute2 and redis-server"]
fn a_warm_standby_takes_over_without_redis_and_keeps_what_it_had_missed() {
    let mut site = Site::new();
    site.nodes[0].set_addresses(true);
    site.serving();
    let crew = Crew::stored(&site, 0);
    ["deleted-there", "deleted-here"]
        .iter()
        .for_each(|call| _ = site.nodes[0].relay.api("PUT", call, json!({}), 201));
    site.nodes[1].relay.restart(Signal::SIGTERM);

    site.nodes[1].set_connected(false);
    let first = &mut site.nodes[0].relay;
    first.api("DELETE", "deleted-there", Value::Null, 204);
    first.api("PUT", "made-there", json!({}), 201);
    first.stop(Signal::SIGKILL);
    site.redis.kill();
    site.nodes[0].set_addresses(false);
    site.nodes[1].set_connected(true);
    site.nodes[1].set_addresses(true);
    assert_eq!(site.serving(), 1);
    crew.is_heard();
    site.nodes[1]
        .relay
        .api("DELETE", "deleted-here", Value::Null, 204);
    site.nodes[1].relay.api("PUT", "made-here", json!({}), 201);

    site.redis.start_again();
    let second = &site.nodes[1].relay;
    eventually("the merge", || {
        (second.request("GET", "/v1/calls/made-there", "").status == 200).then_some(())
    });
    assert_eq!(
        [second.calls(), site.redis.calls(PAIR)],
        [["c", "made-here", "made-there"]; 2]
    );
    crew.carries_on(second);
}

/// The dead node's last heartbeat waits in Redis's socket, and is carried out when Redis wakes.
#[test]
#[ignore = "needs root, iproute2 and redis-server"]
fn a_dead_nodes_late_write_costs_its_successor_nothing() {
    let mut site = Site::new();
    site.nodes[0].set_addresses(true);
    site.serving();
    site.nodes[0].relay.api("PUT", "deleted", json!({}), 201);
    site.nodes[1].relay.restart(Signal::SIGTERM);
    site.redis.signal(Signal::SIGSTOP);
    site.nodes[0].relay.await_metric("state_up", &[], 0.0);
    site.nodes[0].relay.stop(Signal::SIGKILL);
    site.nodes[0].set_addresses(false);
    site.nodes[1].set_addresses(true);
    assert_eq!(site.serving(), 1);
    let second = &site.nodes[1].relay;
    second.api("DELETE", "deleted", Value::Null, 204);
    second.api("PUT", "new", json!({}), 201);
    site.redis.signal(Signal::SIGCONT);
    second.await_metric("state_up", &[], 1.0);
    assert_eq!([second.calls(), site.redis.calls(PAIR)], [["new"]; 2]);
}

#[test]
#[ignore = "needs root, iproute2 and redis-server"]
fn srtcp_indices_rise_across_a_takeover_and_beyond_those_of_a_node_that_was_cut_off() {
    let mut site = Site::new();
    site.nodes[0].set_addresses(true);
    site.serving();
    let srtcp =
        json!({"master_key": "11".repeat(16), "master_salt": "22".repeat(12), "mki": "00000001"});
    let (mut server, mut alice) = (
        Peer::on(PARTNER, "server"),
        Peer::on(LOCAL, "alice").with(json!({"srtcp": srtcp})),
    );
    site.nodes[0]
        .relay
        .create("c", json!({}), Some(&mut server), &mut [&mut alice]);
    alice
        .floor
        .set_read_timeout(Some(Duration::from_millis(50)))
        .unwrap();
    let mut used = Vec::new();
    let mut next_index = || {
        let mut packet = [0; 100];
        let length = eventually("a message", || {
            server.send(FloorIdle, []);
            alice.floor.recv(&mut packet).ok()
        });
        let index = u32::from_be_bytes(packet[length - 8..length - 4].try_into().unwrap());
        assert!(!used.contains(&index));
        used.push(index);
        index
    };
    let first = next_index();
    site.nodes[0].set_addresses(false);
    site.nodes[1].set_addresses(true);
    assert_eq!(site.serving(), 1);
    eventually("higher indices", || {
        (next_index() > first + 64).then_some(())
    });
    site.nodes[0].relay.restart(Signal::SIGTERM);

    site.nodes[0].set_connected(false);
    site.nodes[0].set_addresses(true);
    eventually("both to serve", || site.nodes[0].serves().then_some(()));
    let before = next_index();
    site.nodes[0].set_addresses(false);
    site.nodes[0].set_connected(true);
    eventually("the leap", || {
        (next_index() > before + (1 << 16)).then_some(())
    });
}

#[test]
#[ignore = "needs root, iproute2 and redis-server"]
fn of_two_nodes_that_bind_every_address_only_the_holder_of_the_advertised_ones_serves() {
    let mut site = Site::binding("address = '0.0.0.0'\nadvertise");
    assert!(!site.nodes.iter().any(|node| node.relay.is_ready()));
    site.nodes[0].set_addresses(true);
    assert_eq!(site.serving(), 0);
    let crew = Crew::stored(&site, 0);
    site.nodes[0].set_addresses(false);
    site.nodes[1].set_addresses(true);
    assert_eq!(site.serving(), 1);
    assert!(!site.nodes[0].relay.is_ready());
    crew.carries_on(&site.nodes[1].relay);
}

#[test]
#[ignore = "needs root, iproute2 and redis-server"]
fn a_standby_serves_the_calls_as_they_are_and_not_as_it_first_prepared_them() {
    let mut site = Site::new();
    site.nodes[0].set_addresses(true);
    site.serving();
    let [first, standby] = site.nodes.each_ref().map(|node| &node.relay);
    let leg =
        |id: &str, port: u16| json!({"id": id, "user": "u", "floor": format!("{LOCAL}:{port}")});
    for call in ["deleted", "joined", "kept", "replaced"] {
        first.api(
            "PUT",
            call,
            json!({"participants": [leg("a", 1), leg("b", 2)]}),
            201,
        );
    }
    standby.await_metric("port_sets", &[], 4.0);
    first.api("PUT", "joined/participants/c", leg("c", 3), 201);
    first.api("DELETE", "joined/participants/a", Value::Null, 204);
    first.api("DELETE", "replaced", Value::Null, 204);
    first.api(
        "PUT",
        "replaced",
        json!({"participants": [leg("a", 4)]}),
        201,
    );
    first.api("DELETE", "deleted", Value::Null, 204);
    standby.await_metric("port_sets", &[], 3.0);
    first.api("PUT", "late", json!({"participants": [leg("a", 5)]}), 201);
    let shown = |relay: &Relay| Vec::from_iter(relay.calls().iter().map(|call| relay.show(call)));
    let before = shown(first);
    site.nodes[0].set_addresses(false);
    site.nodes[1].set_addresses(true);
    assert_eq!(site.serving(), 1);
    assert_eq!(shown(&site.nodes[1].relay), before);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_single_node_is_not_ready_while_it_lacks_its_address() {
    isolate();
    ip("address add 192.0.2.10/32 dev lo");
    let relay = Relay::with(&sides("192.0.2.10"));
    for (verb, is_ready) in [("del", false), ("add", true)] {
        ip(&format!("address {verb} 192.0.2.10/32 dev lo"));
        eventually("/readyz to follow", || {
            (relay.is_ready() == is_ready).then_some(())
        });
    }
}
