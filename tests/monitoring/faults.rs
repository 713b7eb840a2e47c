//! Each fault in the runbook, on real relays under a real Prometheus. The first row is green before it, and not with it.
//!
//! Alerts fire at once here. How long each waits is in `grafana/alerts.test.yml`.

use std::fs;
use std::net::UdpSocket;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::dashboards::query_of;
use crate::prometheus::{Prometheus, Rules, instance};
use crate::screen::{GREY, HEADLINE, Screen};
use crate::support::site::{LOCAL, PARTNER, Site};
use crate::support::*;
use crate::tools::free_endpoint;
use crate::watched::{Watched, controller};

#[test]
#[ignore = "needs prometheus"]
fn a_lost_partner_is_red_and_first_and_its_detail_says_where_and_whether_it_has_split() {
    let relay = Relay::start();
    let node = instance(&relay).to_owned();
    let Watched {
        relay,
        screen,
        server,
        alice,
        ..
    } = Watched::on(relay, &node, Rules::AsShipped);
    for partner in ["ambulance", "zoo"] {
        let mut other = controller(partner);
        relay.create(partner, json!({}), Some(&mut other), &mut []);
        other.send(FloorIdle, []);
    }
    let [mut second, mut carol, mut dave] =
        [controller("rail"), Peer::new("carol"), Peer::new("dave")];
    let policy = json!({"partner_timeout_ms": 100, "on_partner_loss": "split"});
    relay.create("d", policy, Some(&mut second), &mut [&mut carol, &mut dave]);

    alice.send(FloorRequest, []);
    let request = server.expect(FloorRequest);
    let first = "Act now | rail | No answer in 1 of 2 calls; nobody in them gets the floor";
    screen.until("Partners", |lines| {
        lines.len() == 3 && lines[0].text == first
    });
    screen.raises("McpttPartnerLost", "yellow");
    screen.shows(HEADLINE, "red", "");

    carol.send(FloorRequest, []);
    let text = format!("rail | {node} | No answer in 2 of 2 calls; in 1 our own crews go on alone");
    screen.shows("Status on each node", "red", &text);

    // An order to split ends the loss, but the crew is still cut off from the partner.
    server.send(FloorDeny, [path(&request)]);
    relay.api("POST", "d/split", json!({}), 200);
    screen.shows(
        "Partners",
        "orange",
        "rail | 1 of 2 calls are parted from it by order, until merged",
    );
}

#[test]
#[ignore = "needs prometheus"]
fn a_partner_that_has_sent_nothing_is_unknown() {
    let Watched { relay, screen, .. } = Watched::new();
    let mut unnamed = Peer::new("server");
    relay.create("d", json!({}), Some(&mut unnamed), &mut []);
    screen.shows(
        "Partners",
        GREY,
        "Unnamed partner | Not heard since its node started",
    );
    screen.shows(HEADLINE, GREY, "");
    unnamed.send(FloorIdle, []);
    screen.is_green();

    let later = screen.prometheus.query_ahead(&query_of("Partners"), 125);
    assert_eq!(
        Vec::from_iter(later.iter().map(|one| &one.labels["state"])),
        ["Not heard for over 2 minutes"; 2]
    );
}

#[test]
#[ignore = "needs prometheus"]
fn a_partner_that_is_lost_again_and_again() {
    let Watched {
        relay,
        screen,
        server,
        alice,
        ..
    } = Watched::new();
    for losses in 1..=3 {
        alice.send(FloorRequest, []);
        let request = server.expect(FloorRequest);
        relay.await_metric("partner_losses_total", &[], losses.into());
        screen.raises("McpttPartnerLost", "red");
        server.send(FloorDeny, [path(&request)]);
        relay.await_metric("partner_lost_calls", &[], 0.0);
        // Otherwise the next round could take this alert for its own, just before it ends.
        screen.until("Alerts", |lines| {
            lines
                .iter()
                .all(|line| line.labels["alertname"] != "McpttPartnerLost")
        });
    }
    screen.raises("McpttPartnerFlapping", "orange");
}

#[test]
#[ignore = "needs prometheus"]
fn requests_that_are_never_answered_are_late() {
    let Watched {
        relay,
        screen,
        mut server,
        ..
    } = Watched::new();
    let mut crew: Vec<_> = (0..25).map(|n| Peer::new(&format!("user{n}"))).collect();
    relay.create(
        "d",
        json!({"partner_timeout_ms": 60_000}),
        Some(&mut server),
        &mut Vec::from_iter(&mut crew),
    );
    crew.iter().for_each(|user| user.send(FloorRequest, []));
    screen.raises("McpttFloorAccessSlow", "red");
    screen.shows(
        "Partners",
        "red",
        "rail | Requests are answered late, or never",
    );
    let query = query_of("Granted within 300 ms");
    let on_time = screen.prometheus.await_sample(&query, |_| true);
    assert_eq!(Vec::from_iter(on_time.iter().map(|one| one.value)), [0.0]);
}

#[test]
#[ignore = "needs prometheus"]
fn speech_with_gaps() {
    let Watched {
        relay: _relay,
        screen,
        server,
        bob,
        ..
    } = Watched::new();
    screen.raises_while("McpttSpeechLoss", "orange", || {
        (0..30).for_each(|_| bob.hears(&server.speak()));
        (0..3).for_each(|_| _ = server.frame());
    });
    screen.shows("Partners", "orange", "rail | A partner's speech has gaps");
}

/// Each packet holds a quarter of a second, and the link lets 30 of them go together.
#[test]
#[ignore = "needs prometheus"]
fn speech_that_comes_in_lumps() {
    let Watched {
        relay: _relay,
        screen,
        server,
        bob,
        ..
    } = Watched::new();
    let mut timestamp = 0u32;
    screen.raises_while("McpttSpeechJitter", "orange", || {
        for _ in 0..30 {
            let mut packet = server.frame();
            timestamp += 4000;
            packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
            server.play(&packet);
            bob.hears(&packet);
        }
    });
}

#[test]
#[ignore = "needs prometheus"]
fn packets_from_a_wrong_address() {
    let Watched {
        relay: _relay,
        screen,
        server,
        ..
    } = Watched::new();
    let moved = server.rebound();
    screen.raises_while("McpttPacketsDropped", "orange", || {
        (0..50).for_each(|_| _ = moved.speak())
    });
    screen.until("Alerts", |lines| {
        lines
            .iter()
            .any(|line| line.text.contains(" partner wrong address or port | "))
    });
}

#[test]
#[ignore = "needs prometheus"]
fn a_node_that_falls_behind() {
    let Watched {
        relay,
        screen,
        server,
        ..
    } = Watched::new();
    relay.signal(Signal::SIGSTOP);
    let large = [server.frame(), vec![0; 1200]].concat();
    (0..30_000).for_each(|_| server.play(&large));
    relay.signal(Signal::SIGCONT);
    screen.raises_while("McpttKernelDrops", "orange", || server.play(&large));
}

#[test]
#[ignore = "needs prometheus"]
fn ports_that_run_low() {
    let address = private_address();
    let relay =
        Relay::with(&sides(&address).replace("[partner]", "ports = '20000-20011'\n[partner]"));
    let node = instance(&relay).to_owned();
    let watched = Watched::on(relay, &node, Rules::Hurried);
    assert!((0..10).any(|n| watched.add_call(&format!("more{n}")) == 503));
    watched.screen.raises("McpttPortsLow", "orange");
    watched.screen.raises("McpttNodeFull", "red");
    watched.screen.shows("Nodes", "red", "Full");
}

#[test]
#[ignore = "needs prometheus"]
fn a_node_that_fills_up_and_refuses_calls() {
    let watched = Watched::with("[limits]\ncalls = 2");
    assert_eq!(watched.add_call("d"), 201);
    watched.screen.raises("McpttCallsNearLimit", "orange");
    assert_eq!(watched.add_call("e"), 503);
    watched.screen.raises("McpttCallsRefused", "red");
}

#[test]
#[ignore = "needs prometheus and prlimit"]
fn descriptors_that_run_low() {
    let toml = format!("[limits]\nworkers = 1\n{}", sides(&private_address()));
    let relay = Relay::launch(
        &["prlimit", "--nofile=200:200"],
        &Relay::configuration(&toml),
    );
    let node = instance(&relay).to_owned();
    let watched = Watched::on(relay, &node, Rules::Hurried);
    for n in (0..).take_while(|_| watched.relay.metric("process_open_fds", &[]) < 165.0) {
        assert_eq!(watched.add_call(&format!("more{n}")), 201);
    }
    watched.screen.raises("McpttDescriptorsLow", "orange");
}

#[test]
#[ignore = "needs prometheus"]
fn a_node_that_drains_and_dies_leaves_its_partners_unknown() {
    let Watched {
        mut relay, screen, ..
    } = Watched::new();
    assert!(run(&["drain", "--target", &relay.url]).status.success());
    screen.shows("Nodes", "orange", "Draining");
    relay.stop(Signal::SIGKILL);
    screen.raises("McpttRelayDown", "red");
    screen.raises("McpttNoNodeServing", "red");
    screen.shows("Nodes", "red", "Down");
    screen.shows("Partners", GREY, "rail | Its node is out of service");
}

#[test]
#[ignore = "needs prometheus"]
fn a_prometheus_that_loses_its_rules_or_its_targets() {
    let relay = Relay::start();
    let node = instance(&relay).to_owned();
    let watched = Watched::on(relay, &node, Rules::Hurried);
    watched
        .screen
        .prometheus
        .reconfigure(&[&node], Rules::Missing);
    watched.screen.raises("McpttRulesMissing", "orange");
    watched.screen.prometheus.reconfigure(&[], Rules::Hurried);
    watched.screen.raises("McpttRelayAbsent", "red");
    watched.screen.shows("Nodes", GREY, "No longer watched");
}

#[test]
#[ignore = "needs prometheus"]
fn a_node_that_keeps_restarting() {
    let Watched {
        mut relay, screen, ..
    } = Watched::new();
    screen.raises_while("McpttRelayRestarting", "orange", || {
        relay.restart(Signal::SIGKILL);
        // Only a run that Prometheus has seen counts.
        let now = std::time::SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap()
            .as_secs_f64();
        screen
            .prometheus
            .await_sample("timestamp(mcptt_relay_process_start_time_seconds)", |one| {
                one.value > now
            });
    });
}

#[test]
#[ignore = "needs prometheus and redis-server"]
fn a_store_that_goes_and_comes_back() {
    let mut redis = Redis::start();
    let Watched {
        relay: _relay,
        screen,
        ..
    } = Watched::with(&redis.table("north"));
    redis.kill();
    screen.raises("McpttStoreDown", "red");
    screen.shows("Nodes", "orange", "Cannot save its calls");
    redis.start_again();
    screen.is_green();
}

#[test]
#[ignore = "needs prometheus"]
fn a_call_that_is_stranded_until_its_port_is_free() {
    let Watched {
        mut relay,
        screen,
        server,
        alice,
        ..
    } = Watched::new();
    relay.stop(Signal::SIGKILL);
    let squatter = UdpSocket::bind(alice.relay("media")).unwrap();
    relay.start_again();
    screen.raises("McpttCallsStranded", "red");
    screen.shows("Nodes", "red", "Stranded calls: 1");
    drop(squatter);
    eventually("the call", || (relay.calls() == ["c"]).then_some(()));
    server.send(FloorIdle, []);
    screen.is_green();
}

#[test]
#[ignore = "needs prometheus"]
fn a_standing_call_that_cannot_start() {
    let Watched {
        mut relay,
        screen,
        server,
        alice,
        ..
    } = Watched::new();
    let squatter = socket(&alice.relay("media").ip().to_string());
    let (host, held) = (alice.relay("media").ip(), squatter.local_addr().unwrap());
    let leg = format!(
        "id = 'p', user = 'p', floor = '{}'",
        alice.floor.local_addr().unwrap()
    );
    let call = format!(
        "[[call]]\nid = 's'\nparticipants = [{{ {leg}, relay = {{ floor = '{held}', media = '{host}:5000' }} }}]\n"
    );
    fs::write(
        relay.path("relay.toml"),
        fs::read_to_string(relay.path("relay.toml")).unwrap() + &call,
    )
    .unwrap();
    relay.restart(Signal::SIGKILL);
    screen.raises("McpttStandingCallsMissing", "red");
    drop(squatter);
    relay.signal(Signal::SIGHUP);
    server.send(FloorIdle, []);
    screen.is_green();
}

#[test]
#[ignore = "needs root, iproute2, prometheus and redis-server"]
fn a_pair_in_which_both_nodes_have_the_address_or_neither_or_the_survivor() {
    let mut site = Site::new();
    let nodes = site
        .nodes
        .each_ref()
        .map(|node| instance(&node.relay).to_owned());
    let screen = Screen::of(Prometheus::scraping(
        &[&nodes[0], &nodes[1]],
        Rules::Hurried,
    ));
    site.nodes[0].set_addresses(true);
    site.serving();
    let mut server = Peer::on(PARTNER, "server").with(json!({"partner": "rail"}));
    site.nodes[0].relay.create(
        "c",
        json!({}),
        Some(&mut server),
        &mut [&mut Peer::on(LOCAL, "alice")],
    );
    server.send(FloorIdle, []);
    screen.shows("Nodes", "green", &format!("north | {} | Serving", nodes[0]));
    screen.shows(
        "Nodes",
        "green",
        &format!("north | {} | Standing by", nodes[1]),
    );
    screen.is_green();

    site.nodes[1].set_addresses(true);
    screen.raises("McpttBothNodesServing", "red");
    screen.shows("Nodes", "red", "Both nodes hold the address");

    site.nodes.iter().for_each(|node| node.set_addresses(false));
    screen.raises("McpttNoNodeServing", "red");
    screen.shows("Nodes", "red", "Stands by, and no node serves");
    screen.shows("Partners", GREY, "rail | Its node is out of service");

    site.nodes[0].relay.stop(Signal::SIGKILL);
    site.nodes[1].set_addresses(true);
    screen.shows("Nodes", "red", &format!("north | {} | Down", nodes[0]));
    screen.until("Partners", |lines| {
        server.send(FloorIdle, []);
        lines.len() == 1 && lines[0].colour == "green"
    });
    screen.until("Alerts", |lines| {
        lines.len() == 1 && lines[0].labels["alertname"] == "McpttRelayDown"
    });
}

#[test]
#[ignore = "needs root, iproute2 and prometheus"]
fn a_lone_node_that_loses_its_address() {
    isolate();
    ip("address add 192.0.2.10/32 dev lo");
    let relay = Relay::with(&sides("192.0.2.10"));
    let screen = Screen::of(Prometheus::scraping(&[instance(&relay)], Rules::Hurried));
    screen.is_green();
    ip("address del 192.0.2.10/32 dev lo");
    screen.raises("McpttNoNodeServing", "red");
    screen.shows("Nodes", "red", "Has lost its address");
}

#[test]
#[ignore = "needs prometheus"]
fn a_talk_history_that_cannot_be_written() {
    let Watched {
        relay,
        screen,
        server,
        alice,
        ..
    } = Watched::with("[history]\npath = 'history'");
    rlimit::prlimit(
        relay.process.id() as _,
        rlimit::Resource::FSIZE,
        Some((1, rlimit::INFINITY)),
        None,
    )
    .unwrap();
    alice.send(FloorRequest, []);
    server.send(FloorDeny, [path(&server.expect(FloorRequest))]);
    screen.raises("McpttHistoryLost", "orange");
}

#[test]
#[ignore = "needs prometheus"]
fn a_heartbeat_makes_a_quiet_partner_green_and_a_dead_one_red_before_anybody_presses() {
    let Watched { relay, screen, .. } = Watched::new();
    let mut quiet = Peer::new("server").with(json!({"partner": "fire", "heartbeat_ms": 200}));
    relay.create(
        "d",
        json!({}),
        Some(&mut quiet),
        &mut [&mut Peer::new("carol")],
    );
    screen.shows("Partners", GREY, "fire | Not heard since its node started");
    let answer = || {
        let not_queued = Field::QueueInfo {
            position: 254,
            priority: 0,
        };
        quiet.send(
            FloorQueuePositionInfo,
            [not_queued, path(&quiet.expect(FloorQueuePositionRequest))],
        );
    };
    screen.until(HEADLINE, |lines| {
        answer();
        lines[0].colour == "green"
    });
    // It has to have answered two polls, and earlier ones may be waiting in its socket.
    quiet.floor.set_nonblocking(true).unwrap();
    while quiet.floor.recv(&mut [0; 200]).is_ok() {}
    quiet.floor.set_nonblocking(false).unwrap();
    (0..2).for_each(|_| answer());
    screen.raises("McpttPartnerLost", "red");
    screen.shows(
        "Partners",
        "red",
        "fire | No answer in 1 of 1 calls; nobody in them gets the floor",
    );
}

#[test]
#[ignore = "needs prometheus and root"]
fn a_program_that_cannot_be_loaded() {
    let status = free_endpoint().to_string();
    let configuration = Relay::configuration(&format!(
        "status_listen = '{status}'\n[kernel]\nforwarding = true"
    ));
    let _relay = Relay::launch(&["setpriv", "--bounding-set", "-all"], &configuration);
    Screen::of(Prometheus::scraping(&[&status], Rules::Hurried))
        .raises("McpttKernelForwardingOff", "orange");
}
