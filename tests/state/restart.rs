//! What comes back after a restart, and how it carries on.

use std::net::UdpSocket;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;
use crate::{await_stored, sequence, unhurried};

#[test]
fn the_talker_talks_on_and_a_grant_finds_the_one_who_asked_before() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut relay = Relay::apart("");
        let [server, alice, bob] = relay.crew(unhurried());
        server.grant(&alice);
        let taken = bob.expect(FloorTaken);
        bob.send(FloorRequest, [Field::FloorPriority(177)]);
        let request = server.expect(FloorRequest);
        server.send(
            FloorQueuePositionInfo,
            [
                Field::QueueInfo {
                    position: 9,
                    priority: 177,
                },
                path(&request),
            ],
        );
        await_stored(&relay, "\"told\":[9,177]");
        let before = relay.show("c");
        relay.restart(signal);

        assert_eq!(relay.show("c"), before);
        let speech = alice.speak();
        [&server, &bob]
            .iter()
            .for_each(|listener| listener.hears(&speech));
        server.send(FloorGranted, [path(&request)]);
        bob.expect(FloorGranted);
        assert!(sequence(&alice.expect(FloorTaken)) > sequence(&taken));
        alice.hears(&bob.speak());
    }
}

#[test]
fn a_controlling_call_keeps_its_queue_in_order_and_its_learnt_ports() {
    let mut relay = Relay::apart("");
    let nat =
        json!({"queueing": true, "latch": true, "floor": "127.0.0.1:9", "media": "127.0.0.1:10"});
    let mut alice = Peer::new("alice").with(nat);
    let [mut bob, mut carol] =
        ["bob", "carol"].map(|name| Peer::new(name).with(json!({"queueing": true})));
    relay.create(
        "c",
        unhurried(),
        None,
        &mut [&mut alice, &mut bob, &mut carol],
    );
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    bob.hears(&alice.speak());
    for (peer, priority) in [(&bob, 1), (&carol, 177)] {
        peer.send(FloorRequest, [Field::FloorPriority(priority)]);
        peer.expect(FloorQueuePositionInfo);
    }
    await_stored(&relay, "\"priority\":177");
    relay.restart(Signal::SIGKILL);

    assert_eq!(relay.names("c", "queue"), ["carol", "bob"]);
    relay.api("DELETE", "c/participants/bob", Value::Null, 204);
    let stranger = Peer::new("stranger").answering(alice.answer.clone());
    stranger.send(FloorRelease, []);
    relay.await_drops("unknown_source", 1);
    alice.send(FloorRelease, []);
    carol.expect(FloorGranted);
    alice.hears(&carol.speak());
}

#[test]
fn a_restart_between_offer_and_answer_loses_nothing() {
    let mut relay = Relay::apart("");
    let (alice, mut bob) = (Peer::new("alice"), Peer::new("bob"));
    relay.create("c", unhurried(), None, &mut [&mut bob]);
    let offered = relay.api(
        "PUT",
        "c/participants/alice",
        json!({"user": "sip:alice"}),
        201,
    );
    relay.restart(Signal::SIGKILL);
    assert_eq!(relay.show("c")["participants"][1], offered);
    let answered = relay.api(
        "PUT",
        "c/participants/alice",
        json!({"user": "sip:alice", "sdp": alice.sdp("")}),
        200,
    );
    assert_eq!(answered["relay"], offered["relay"]);
    relay.restart(Signal::SIGKILL);
    let alice = alice.answering(answered);
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);
    bob.hears(&alice.speak());
}

#[test]
fn a_call_whose_port_is_held_waits_for_it_and_no_other_does() {
    let mut relay = Relay::apart("");
    let [server, alice, _] = relay.crew(unhurried());
    let mut other = Peer::new("other");
    relay.create("doomed", json!({}), None, &mut [&mut other]);
    relay.api("PUT", "free", json!({}), 201);
    relay.stop(Signal::SIGKILL);
    let squatters = [&alice, &other].map(|peer| UdpSocket::bind(peer.relay("media")).unwrap());
    relay.start_again();
    assert_eq!(
        (relay.calls(), relay.metric("state_stranded_calls", &[])),
        (vec!["free".into()], 2.0)
    );
    assert!(
        relay.api("GET", "c", Value::Null, 503)["detail"]
            .as_str()
            .unwrap()
            .contains("is in use")
    );
    let page = relay.request("GET", "/v1/calls?limit=1", "").json();
    assert_eq!(
        (&page["calls"], &page["stranded"][0]["id"], &page["next"]),
        (&json!([]), &json!("c"), &json!("c"))
    );
    let list = |format: &[&str]| {
        text(&run(&[&["calls", "list", "--target", &relay.url], format].concat()).stdout)
    };
    let (table, all) = (
        list(&[]),
        serde_json::from_str::<Value>(&list(&["--json"])).unwrap(),
    );
    assert_eq!(
        Vec::from_iter(table.lines().nth(1).unwrap().split_whitespace()),
        ["c", "stranded", "default", "2", "-", "-"]
    );
    let cause = all["stranded"][1]["cause"].as_str().unwrap();
    assert!(
        cause.contains("is in use") && table.contains(&format!("\ndoomed is stranded: {cause}")),
        "{table}"
    );
    relay.api("DELETE", "doomed", Value::Null, 204);

    relay.create("new", json!({}), Some(&mut Peer::new("another")), &mut []);
    drop(squatters);
    relay.await_metric("state_stranded_calls", &[], 0.0);
    server.grant(&alice);
    relay.restart(Signal::SIGKILL);
    assert_eq!(relay.calls(), ["c", "free", "new"]);
}

#[test]
fn the_configuration_at_the_restart_decides_about_standing_calls_and_allowed_legs() {
    let (address, kept) = (private_address(), private_address());
    let standing = |id: &str| {
        format!(
            "[[call]]\nid = '{id}'\nparticipants = [{{ id = 'p', user = 'p', floor = '{kept}:9' }}]\n"
        )
    };
    let mut relay = Relay::with(&(sides(&address) + &standing("gone") + &standing("stays")));
    relay.create(
        "c",
        json!({}),
        None,
        &mut [&mut Peer::new("alice"), &mut Peer::on(&kept, "bob")],
    );
    let before = relay.show("stays");
    let narrowed =
        sides(&address).replace("[partner]", &format!("allow = ['{kept}/32']\n[partner]"));
    std::fs::write(
        relay.path("relay.toml"),
        Relay::configuration(&(narrowed + &standing("stays"))),
    )
    .unwrap();
    relay.restart(Signal::SIGKILL);
    assert_eq!(
        (relay.calls(), relay.show("stays")),
        (vec!["c".into(), "stays".into()], before)
    );
    let participants = relay.show("c")["participants"].take();
    assert!(
        participants
            .as_array()
            .unwrap()
            .iter()
            .map(|leg| &leg["id"])
            .eq(["bob"])
    );
}

#[test]
fn a_drain_leaves_nothing_to_come_back() {
    let mut relay = Relay::apart("");
    relay.crew(json!({}));
    relay.request("POST", "/v1/drain", r#"{"deadline_seconds": 0}"#);
    assert!(relay.exit_status().success());
    relay.start_again();
    assert!(relay.calls().is_empty());
}

#[test]
fn sequence_numbers_never_run_backwards_however_soon_it_is_killed() {
    let mut relay = Relay::apart("");
    let [server, alice, _] = relay.crew(unhurried());
    let mut last = 0;
    for _ in 0..8 {
        for _ in 0..3 {
            server.send(FloorIdle, []);
            let number = sequence(&alice.expect(FloorIdle));
            assert!(number > std::mem::replace(&mut last, number));
        }
        relay.restart(Signal::SIGKILL);
    }
}

#[test]
fn sequence_numbers_that_were_not_worth_storing_are_skipped_too() {
    let mut relay = Relay::with(&(sides(&private_address()) + "[limits]\nfloor_rate = 100000"));
    let [server, alice, _bob] = relay.crew(unhurried());
    let announce = || {
        server.send(FloorIdle, []);
        sequence(&alice.expect(FloorIdle))
    };
    // This is more than a restart skips, and nothing else changes meanwhile.
    for _ in 0..2500 {
        announce();
    }
    // This commit follows the floor into the store, if the floor has been handed over by now.
    let last = announce();
    relay.api("PUT", "other", json!({}), 201);
    relay.restart(Signal::SIGKILL);
    assert!(announce() > last);
}

#[test]
fn sequence_numbers_that_a_crowd_of_joiners_has_just_used_are_skipped_too() {
    let mut relay = Relay::apart("");
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::new);
    relay.create("c", unhurried(), None, &mut [&mut alice]);
    let (absent, mut body) = (private_address(), unhurried());
    let mut legs = vec![alice.participant()];
    for n in 0..3000 {
        let floor = format!("{absent}:{}", 10_000 + n);
        legs.push(json!({"id": format!("p{n}"), "user": format!("u{n}"), "floor": floor}));
    }
    legs.push(bob.participant());
    body["participants"] = legs.into();
    let answer = relay.api("PUT", "c", body, 200);
    relay.restart(Signal::SIGKILL);
    bob.answer = answer["participants"][3001].clone();
    let last = sequence(&bob.expect(FloorIdle));

    alice.send(FloorRequest, []);
    let taken = std::iter::repeat_with(|| parse(&receive(&bob.floor).0))
        .find(|message| message.kind() == FloorTaken);
    assert!(sequence(&taken.unwrap()) > last);
}

#[test]
fn a_standing_call_that_cannot_have_its_ports_keeps_no_other_call_down() {
    let address = private_address();
    let standing = |id: &str, port: u16| {
        let relay = format!(
            "{{ floor = '{address}:{}', media = '{address}:{port}' }}",
            port + 2
        );
        format!(
            "[[call]]\nid = '{id}'\nparticipants = [{{ id = 'p', user = 'p', floor = '{address}:9', relay = {relay} }}]\n"
        )
    };
    let mut relay = Relay::with(&(sides(&address) + &standing("old", 5000)));
    relay.api("PUT", "c", json!({}), 201);
    relay.stop(Signal::SIGKILL);
    let file =
        sides(&address) + &standing("old", 5000) + &standing("held", 5004) + &standing("new", 5008);
    std::fs::write(relay.path("relay.toml"), Relay::configuration(&file)).unwrap();
    let [on_old, on_held] = [5000, 5004].map(|port| UdpSocket::bind((&*address, port)).unwrap());
    relay.start_again();
    assert_eq!(relay.calls(), ["c", "new"]);
    drop(on_old);
    eventually("the stranded call", || {
        (relay.calls() == ["c", "new", "old"]).then_some(())
    });
    drop(on_held);
    // A process that another test is just starting may hold the port for a moment longer.
    eventually("the call that had never started", || {
        relay.signal(Signal::SIGHUP);
        (relay.calls() == ["c", "held", "new", "old"]).then_some(())
    });
}
