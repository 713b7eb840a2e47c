//! `calls say` and `calls listen`, against real relays.

mod reference;
mod sound;
#[path = "../support/mod.rs"]
mod support;

use std::path::Path;
use std::process::{Child, Command, Stdio};

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::*;

fn start(relay: &Relay, verb: &str, file: &Path, more: &[&str]) -> Child {
    let mut command = Command::new(BINARY);
    command.args(["calls", verb, "c", "--target", &relay.url]);
    if verb == "listen" {
        command.arg("--output");
    }
    command.arg(file).args(more);
    command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

/// Whether it succeeded, and all that it printed.
fn finish(child: Child) -> (bool, String) {
    let output = child.wait_with_output().unwrap();
    (
        output.status.success(),
        text(&output.stdout) + &text(&output.stderr),
    )
}

fn await_guests(relay: &Relay, count: usize) {
    eventually("the guests", || {
        (relay.show("c")["guests"].as_array().map_or(0, Vec::len) == count).then_some(())
    });
}

fn listen(relay: &Relay) -> Child {
    let listener = start(relay, "listen", &relay.path("heard.wav"), &[]);
    await_guests(relay, 1);
    listener
}

/// Ends the call, so that the listener writes what it still has. Returns that, and what it printed.
fn heard(relay: &Relay, listener: Child) -> (Vec<i16>, String) {
    relay.api("DELETE", "c", Value::Null, 204);
    let (has_succeeded, printed) = finish(listener);
    assert!(has_succeeded, "{printed}");
    (
        sound::sounding(&sound::recording(&relay.path("heard.wav"))),
        printed,
    )
}

fn cause(cause: u16) -> Field {
    let phrase = String::new();
    Field::RejectCause { cause, phrase }
}

/// Neither side allows the address that the commands run on.
#[test]
fn what_is_said_at_one_agency_is_heard_at_the_other() {
    let [city_host, county_host] = [(); 2].map(|()| private_address());
    let relay = |own: &str, other: &str| {
        let side = format!("address = '{own}'\nallow = ['{other}']");
        Relay::with(&format!(
            "[history]\npath = 'history'\n[local]\n{side}\n[partner]\n{side}"
        ))
    };
    let (city, county) = (
        relay(&city_host, &county_host),
        relay(&county_host, &city_host),
    );
    let end =
        |host: &str| json!({"floor": format!("{host}:7002"), "media": format!("{host}:7000")});
    let leg = |own, other| {
        let mut leg = end(other);
        leg["relay"] = end(own);
        leg
    };
    let mut trunk = leg(&county_host, &city_host);
    (trunk["id"], trunk["user"]) = (json!("city"), json!("sip:flood@city.example"));
    county.api("PUT", "c", json!({"participants": [trunk]}), 201);
    let mut controller = leg(&city_host, &county_host);
    controller["send_user_id"] = true.into();
    city.api("PUT", "c", json!({"controller": controller}), 201);

    let listener = listen(&county);
    let shown = text(&run(&["calls", "show", "c", "--target", &county.url]).stdout);
    assert!(
        shown.contains("sip:listen@") && shown.contains("listening"),
        "{shown}"
    );
    let user = ["--user", "sip:chief@city.example"];
    let said = finish(start(&city, "say", &sound::file(&city, 0.5), &user));
    assert!(
        said.0 && said.1.ends_with("Speaking for 0.5 s.\nReleased.\n"),
        "{said:?}"
    );
    await_guests(&city, 0);
    eventually("the release", || {
        county.names("c", "talkers").is_empty().then_some(())
    });

    let (samples, printed) = heard(&county, listener);
    assert_eq!(samples.len(), 25 * sound::FRAME);
    assert!(sound::share(&samples, 450.0) > 0.8);
    assert!(
        printed.contains("Talking: sip:chief@city.example"),
        "{printed}"
    );

    let records = |query| {
        city.request("GET", &format!("/v1/history{query}"), "")
            .json()["records"]
            .take()
    };
    let test = &records("?tests=true")[0];
    assert_eq!(records(""), json!([]));
    assert_eq!(
        json!([test["test"], test["packets"], test["packets_up"]]),
        json!([true, 25, 25])
    );
    let timeline = text(&run(&["calls", "explain", "c", "--target", &county.url]).stdout);
    assert!(timeline.contains("joined to listen."), "{timeline}");
}

#[test]
fn it_speaks_in_the_format_that_the_call_has_negotiated_or_says_why_it_cannot() {
    let (relay, mut alice) = (Relay::start(), Peer::new("alice"));
    let file = sound::file(&relay, 0.1);
    let mut say_to = |replacement: &str| {
        relay.request("DELETE", "/v1/calls/c", "");
        relay.api("PUT", "c", json!({}), 201);
        relay.describe(
            &mut alice,
            |peer| {
                peer.sdp("")
                    .replace("AMR-WB/16000", replacement)
                    .replace("AVP 0 ", "AVP ")
            },
            201,
        );
        finish(start(&relay, "say", &file, &[]))
    };
    let (has_succeeded, printed) = say_to("EVS/16000");
    assert!(
        !has_succeeded && printed.contains("codec is EVS/16000"),
        "{printed}"
    );
    assert!(say_to("AMR-WB/16000\r\na=fmtp:97 octet-align=1;mode-set=0,1,2").0);
    let (packet, _) = receive(&alice.media);
    // The marker and Alice's number; no mode request; one good frame of mode 2, which has 32 octets.
    assert_eq!(
        (packet[1], packet[12], packet[13], packet.len()),
        (0x80 | 97, 0xF0, 2 << 3 | 4, 46)
    );
}

#[test]
fn it_says_when_it_is_queued_denied_or_revoked() {
    let relay = Relay::start();
    let [server, alice, _] = relay.crew(json!({"partner_timeout_ms": 60_000}));
    let speaker = start(&relay, "say", &sound::file(&relay, 20.0), &[]);
    let its = path(&server.expect(FloorRequest));
    let place = Field::QueueInfo {
        position: 2,
        priority: 0,
    };
    server.send(FloorQueuePositionInfo, [place, its.clone()]);
    server.send(FloorGranted, [its.clone()]);
    receive(&alice.media);
    server.send(FloorRevoke, [cause(4), its]);
    server.expect(FloorRelease);
    server.send(FloorIdle, []);
    let (has_succeeded, printed) = finish(speaker);
    assert!(
        !has_succeeded && printed.starts_with("Queued, at position 2.\nGranted"),
        "{printed}"
    );
    assert!(
        printed.ends_with("of 20.0 s: a higher priority took over\n"),
        "{printed}"
    );

    relay.api("DELETE", "c", Value::Null, 204);
    relay.api("PUT", "c", json!({}), 201);
    let denied = finish(start(&relay, "say", &sound::file(&relay, 0.1), &[]));
    assert_eq!(
        denied,
        (
            false,
            "error: the floor was denied: nobody else is in the call\n".into()
        )
    );
    let (has_succeeded, printed) = finish(start(&relay, "say", &relay.path("relay.toml"), &[]));
    assert!(
        !has_succeeded && printed.contains("not a WAV file"),
        "{printed}"
    );
}

#[test]
fn nothing_is_left_when_a_command_or_the_relay_is_killed() {
    let mut relay = Relay::apart("");
    let [server, alice, _] = relay.crew(json!({"timers": {"t1_ms": 600_000}}));
    let (before, file) = (relay.show("c"), sound::file(&relay, 20.0));
    let speak = |relay: &Relay| {
        let speaker = start(relay, "say", &file, &[]);
        server.send(FloorGranted, [path(&server.expect(FloorRequest))]);
        speaker
    };
    let mut children = [listen(&relay), speak(&relay)];
    receive(&alice.media);
    for child in &mut children {
        child.kill().unwrap();
        child.wait().unwrap();
    }
    server.expect(FloorRelease);
    server.send(FloorIdle, []);
    await_guests(&relay, 0);
    assert_eq!(relay.show("c")["participants"], before["participants"]);
    // A listener that is killed before it has begun its file has nothing to leave whole.
    if relay
        .path("heard.wav")
        .metadata()
        .is_ok_and(|it| it.len() > 0)
    {
        sound::recording(&relay.path("heard.wav"));
    }

    let speaker = speak(&relay);
    eventually("the grant", || relay.names("c", "talkers").pop());
    relay.restart(Signal::SIGKILL);
    assert!(!finish(speaker).0);
    let call = relay.show("c");
    assert_eq!(
        (&call["guests"], &call["talkers"]),
        (&Value::Null, &json!([]))
    );
}

#[test]
fn sound_goes_to_a_pipe_and_the_talkers_beside_it() {
    let relay = Relay::start();
    let [server, alice, _] = relay.crew(json!({"timers": {"t1_ms": 600_000}}));
    server.send(
        FloorTaken,
        [Field::GrantedPartysIdentity(
            "sip:zed\u{1b}@b.example".into(),
        )],
    );
    alice.expect(FloorTaken);
    let output = run(&[
        "calls",
        "listen",
        "c",
        "--seconds",
        "1",
        "--target",
        &relay.url,
    ]);
    let reader = hound::WavReader::new(&output.stdout[..]).unwrap();
    assert_eq!(
        (reader.duration(), output.stdout.len()),
        (16_000, 44 + 32_000)
    );
    assert!(text(&output.stderr).ends_with("Talking: sip:zed\\u{1b}@b.example\n"));
}

#[test]
fn a_guest_that_cannot_be_served_gets_its_reason() {
    let relay = Relay::start();
    relay.api("PUT", "c", json!({"broadcast": true}), 201);
    relay.api("POST", "nowhere/listen", json!({}), 404);
    relay.api("POST", "c/say", json!({"payloads": ["f0"]}), 409);
    relay.api("POST", "c/listen", json!({"user": "a\nb"}), 422);
    for payloads in [
        json!([]),
        json!([""]),
        json!(["xy"]),
        json!(["00".repeat(129)]),
    ] {
        assert_eq!(
            relay.api("POST", "c/say", json!({"payloads": payloads}), 422)["field"],
            "payloads"
        );
    }
    let listeners =
        Vec::from_iter((0..8).map(|_| start(&relay, "listen", Path::new("/dev/null"), &[])));
    await_guests(&relay, 8);
    relay.api("POST", "c/listen", json!({}), 409);
    relay.api("DELETE", "c", Value::Null, 204);
    assert!(listeners.into_iter().all(|listener| finish(listener).0));
}

#[test]
fn it_says_when_the_partner_does_not_answer_or_the_call_is_split() {
    let relay = Relay::start();
    let _crew = relay.crew(json!({"partner_timeout_ms": 600_000}));
    let file = sound::file(&relay, 0.1);
    let said = finish(start(&relay, "say", &file, &["--wait", "1"]));
    assert!(
        !said.0 && said.1.contains("the partner did not answer"),
        "{said:?}"
    );
    relay.api("POST", "c/split", json!({}), 200);
    let said = finish(start(&relay, "say", &file, &[]));
    assert!(
        said.0 && said.1.contains("warning: the call is split"),
        "{said:?}"
    );
}
