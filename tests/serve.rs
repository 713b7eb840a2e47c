//! Starting, running and stopping the relay.

mod support;

use std::fs;
use std::io::{BufRead, BufReader};

use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

fn standing(id: &str, peer: &Peer) -> String {
    let floor = peer.floor.local_addr().unwrap();
    format!(
        "[[call]]\nid = '{id}'\n[[call.participants]]\nid = 'p'\nuser = 'sip:p@a.example'\nfloor = '{floor}'\n"
    )
}

#[test]
fn a_standing_call_runs_on_its_fixed_ports() {
    let (address, mut server, mut alice) =
        (private_address(), Peer::new("server"), Peer::new("alice"));
    let fixed = |port: u16| {
        format!(
            "relay = {{ floor = '{address}:{}', media = '{address}:{port}' }}\n",
            port + 2
        )
    };
    let relay = Relay::with(&format!(
        "[local]\naddress = '{address}'\n[partner]\naddress = '{address}'\n{}{}{}[call.controller]\nfloor = '{}'\n{}",
        standing("free", &alice),
        standing("fixed", &alice),
        fixed(20000),
        server.floor.local_addr().unwrap(),
        fixed(7000),
    ));
    (alice.answer, server.answer) = [20002, 7002]
        .map(|port| json!({"relay": {"floor": format!("{address}:{port}")}}))
        .into();
    server.grant(&alice);
    assert_eq!(relay.names("fixed", "talkers"), ["p"]);
}

#[test]
fn a_bad_configuration_is_named_and_exits_with_2() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("relay.toml");
    let outcome = |command: &str, toml: &[u8]| {
        fs::write(&path, toml).unwrap();
        let output = run(&[command, "--config", path.to_str().unwrap()]);
        (output.status.code().unwrap(), text(&output.stderr))
    };
    assert_eq!(
        outcome("check", b"\xEF\xBB\xBF[local]\r\ndscp = 0\r\n"),
        (0, String::new())
    );
    let (status, said) = outcome("check", b"\n[local]\nprots = '1-9'");
    assert!(
        status == 2
            && said
                .contains("relay.toml:3: local.prots: unknown key `prots` (did you mean `ports`?)"),
        "{said}"
    );
    let (status, said) = outcome(
        "serve",
        b"[http]\nlisten = '127.0.0.1:0'\n[partner]\naddress = '192.0.2.1'",
    );
    assert!(
        status == 2
            && said.contains("partner.address: 192.0.2.1 is not an address of this machine"),
        "{said}"
    );
}

#[test]
fn sigterm_and_ctrl_c_stop_it_cleanly() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut relay = Relay::start();
        let _reader = relay
            .agent
            .get(format!("{}/v1/events", relay.url))
            .call()
            .unwrap();
        relay.crew(json!({}));
        assert!(relay.stop(signal).success() && relay.logged("stopped").len() == 1);
    }
}

#[test]
fn sighup_changes_standing_calls_and_the_log_level_and_nothing_else() {
    let peer = Peer::new("p");
    let relay = Relay::with(&(standing("stays", &peer) + &standing("goes", &peer)));
    let [server, alice, bob] = relay.crew(json!({}));
    server.grant(&alice);
    relay.api("PUT", "stays/participants/bob", bob.participant(), 201);
    let stays = relay.show("stays");
    let reload = |toml: String, message: &str| {
        fs::write(relay.path("relay.toml"), toml).unwrap();
        let before = relay.logged(message).len();
        relay.signal(Signal::SIGHUP);
        eventually(message, || relay.logged(message).get(before).cloned())
    };

    let wanted = standing("stays", &peer) + &standing("comes", &peer);
    let held = alice.floor.local_addr().unwrap();
    let unusable = format!(
        "{}relay = {{ floor = '{held}', media = '{}' }}",
        standing("later", &peer),
        alice.media.local_addr().unwrap()
    );
    for bad in ["[[call]]\nidd = 'x'".to_owned(), unusable] {
        reload(
            Relay::configuration(&(wanted.clone() + &bad)),
            "reload failed, and nothing changed",
        );
        relay.show("goes");
        relay.api("GET", "comes", Value::Null, 404);
    }
    reload(
        Relay::configuration(&wanted).replace("[log]", "[log]\nlevel = 'debug'"),
        "reloaded",
    );
    relay.api("GET", "goes", Value::Null, 404);
    assert_eq!(
        (relay.show("stays"), relay.show("comes")["role"].clone()),
        (stays, json!("controlling"))
    );
    server.hears(&alice.speak());
    server.send(FloorIdle, []);
    eventually("a debug line", || relay.logged("floor").pop());
}

#[test]
fn a_drain_refuses_new_calls_and_ends_with_the_last_one() {
    let mut relay = Relay::start();
    let [server, alice, _] = relay.crew(json!({}));
    let drain = |arguments: &[&str]| {
        assert!(
            run(&[&["drain", "--target", &relay.url], arguments].concat())
                .status
                .success()
        )
    };
    drain(&[]);
    drain(&["--cancel"]);
    assert_eq!(relay.request("GET", "/readyz", "").status, 200);
    drain(&[]);
    assert_eq!(
        (
            relay.request("GET", "/readyz", "").status,
            relay.metric("draining", &[])
        ),
        (503, 1.0)
    );
    relay.api("PUT", "new", json!({}), 503);
    relay.api(
        "PUT",
        "c/participants/dave",
        Peer::new("dave").participant(),
        201,
    );
    server.grant(&alice);
    relay.api("DELETE", "c", Value::Null, 204);
    assert!(relay.exit_status().success());
}

#[test]
fn a_drain_ends_the_calls_at_its_deadline() {
    let mut relay = Relay::start();
    let [server, alice, _] = relay.crew(json!({}));
    server.grant(&alice);
    assert!(
        run(&["drain", "--deadline", "0", "--wait", "--target", &relay.url])
            .status
            .success()
    );
    server.expect(FloorRelease);
    assert!(relay.exit_status().success());
}

#[test]
fn a_forgotten_call_is_reaped_and_a_standing_one_is_not() {
    let relay = Relay::with(&format!(
        "[limits]\nidle_call_seconds = 1\n{}",
        standing("standing", &Peer::new("p"))
    ));
    relay.api("PUT", "forgotten", json!({}), 201);
    let ended = eventually("the reaper", || relay.logged("call ended").pop());
    assert_eq!(
        (&ended["call"], &ended["reason"]),
        (&json!("forgotten"), &json!("idle"))
    );
    relay.show("standing");
}

#[test]
fn a_trace_shows_messages_and_drops_and_writes_a_capture() {
    let relay = Relay::start();
    let [server, alice, bob] = relay.crew(json!({}));
    let capture = relay.path("trace.pcapng");
    let mut trace = std::process::Command::new(BINARY);
    trace
        .args(["calls", "trace", "c", "--target", &relay.url, "--capture"])
        .arg(&capture);
    let mut trace = trace.stdout(std::process::Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(trace.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    assert!(lines.next().unwrap().contains("relay"));

    server.grant(&alice);
    bob.send(FloorIdle, []);
    relay.await_drops("wrong_direction", 1);
    relay.api("DELETE", "c", Value::Null, 204);
    let ladder = lines.collect::<Vec<_>>().join("\n");
    for expected in [
        "alice: Floor Request",
        "Floor Granted  Track Info [alice]",
        "bob: Floor Taken",
        "dropped: wrong_direction",
    ] {
        assert!(ladder.contains(expected), "{ladder}");
    }
    assert!(trace.wait().unwrap().success());
    assert_eq!(
        text(&run(&["decode", "--json", capture.to_str().unwrap()]).stdout)
            .lines()
            .count(),
        7
    );
}

#[test]
fn a_reader_that_stalls_never_holds_up_its_call() {
    let relay = Relay::with("[limits]\nfloor_rate = 100000");
    let [server, alice, _] = relay.crew(json!({}));
    let _stalled = relay
        .agent
        .get(format!("{}/v1/calls/c/trace", relay.url))
        .call()
        .unwrap();
    let ballast = mcptt_relay::wire::Field::Uninterpreted {
        id: 200,
        value: vec![1; 3000],
    };
    for _ in 0..1500 {
        alice.send(FloorRevokeRequest, [ballast.clone()]);
        server.expect(FloorRevokeRequest);
    }
}

#[test]
fn the_man_page_and_completions_know_the_commands() {
    for arguments in [&["manpage"][..], &["completions", "bash"]] {
        assert!(text(&run(arguments).stdout).contains("trace"));
    }
}

#[test]
fn standing_calls_can_swap_their_ports_and_a_clash_is_found_before_any_call_ends() {
    let address = private_address();
    let leg = |id: &str, port: u16| {
        let relay = format!(
            "{{ floor = '{address}:{}', media = '{address}:{port}' }}",
            port + 2
        );
        format!(
            "[[call.participants]]\nid = '{id}'\nuser = 'sip:p'\nfloor = '{address}:9'\nrelay = {relay}\n"
        )
    };
    let file = |calls: &[(&str, String)]| {
        calls.iter().fold(sides(&address), |file, (id, legs)| {
            format!("{file}[[call]]\nid = '{id}'\n{legs}")
        })
    };
    let relay = Relay::with(&file(&[("a", leg("p", 5000)), ("b", leg("p", 5004))]));
    let reload = |toml: String, outcome| {
        fs::write(relay.path("relay.toml"), Relay::configuration(&toml)).unwrap();
        relay.signal(Signal::SIGHUP);
        eventually(outcome, || relay.logged(outcome).pop());
    };
    reload(
        file(&[("a", leg("p", 5004)), ("b", leg("p", 5000))]),
        "reloaded",
    );
    assert_eq!(
        relay.show("a")["participants"][0]["relay"]["media"],
        format!("{address}:5004")
    );
    reload(
        file(&[("c", leg("p", 5008) + &leg("q", 5008))]),
        "reload failed, and nothing changed",
    );
    assert_eq!(relay.calls(), ["a", "b"]);
}

#[test]
fn merging_from_the_command_line_keeps_the_controllers_key() {
    let relay = Relay::start();
    let srtcp =
        json!({"master_key": "11".repeat(16), "master_salt": "22".repeat(12), "mki": "00000001"});
    let (first, second) = (
        Peer::new("first").with(json!({"srtcp": srtcp, "partner": "p"})),
        Peer::new("second").leg(),
    );
    relay.api("PUT", "c", json!({"controller": first.leg()}), 201);
    relay.api("POST", "c/split", json!({}), 200);
    assert!(
        run(&[
            "calls",
            "merge",
            "c",
            "--floor",
            second["floor"].as_str().unwrap(),
            "--target",
            &relay.url
        ])
        .status
        .success()
    );
    let leg = &relay.show("c")["controller"];
    assert_eq!(
        [&leg["floor"], &leg["srtcp"]["mki"], &leg["partner"]],
        [&second["floor"], &srtcp["mki"], &json!("p")]
    );
}
