//! Calls that SIPp places through Kamailio, which sets them up in the relay.

mod caller;
mod kamailio;
#[path = "../support/mod.rs"]
mod support;
#[path = "../deploy/tools.rs"]
mod tools;

use std::fs;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use self::caller::Caller;
use self::kamailio::Kamailio;
use self::support::{Peer, Relay};

const SDP: &str = "application/sdp";

/// A relay with a token, Kamailio in front of it, and a partner that has set `fire-north` up.
struct Site {
    relay: Relay,
    kamailio: Kamailio,
    server: Peer,
    partner: Caller,
}

impl Site {
    fn new() -> Self {
        let token = NamedTempFile::new().unwrap();
        fs::write(&token, "sesame\n").unwrap();
        let relay = Relay::with(&format!("token_file = {:?}", token.path()));
        let (kamailio, mut server) = (
            Kamailio::start(&relay.url, token.path()),
            Peer::new("server"),
        );
        let mut partner = Caller::new(kamailio.address, &server);
        partner.host.clone_from(&kamailio.partner);
        let offer = server.sdp("mc_queueing");
        partner.call(&mut server, SDP, &offer);
        let site = Self {
            relay,
            kamailio,
            server,
            partner,
        };

        // However long SIPp takes to start, a talker must not lose the floor meanwhile.
        let mut call = site.call();
        (call["timers"], call["partner_timeout_ms"]) =
            (json!({"t1_ms": 600_000, "t2_ms": 600_000}), json!(600_000));
        assert_eq!(
            site.ask("PUT", &call.to_string())["timers"]["t1_ms"],
            600_000
        );
        site
    }

    fn caller(&self, name: &str) -> (Peer, Caller) {
        let peer = Peer::new(name);
        let caller = Caller::new(self.kamailio.address, &peer);
        (peer, caller)
    }

    fn ask(&self, method: &str, body: &str) -> Value {
        self.relay
            .request_with(
                method,
                "/v1/calls/fire-north",
                &[("authorization", "Bearer sesame")],
                body,
            )
            .json()
    }

    fn call(&self) -> Value {
        self.ask("GET", "")
    }

    fn users(&self) -> Vec<Value> {
        tools::items(&self.call()["participants"])
            .map(|leg| leg["user"].clone())
            .collect()
    }
}

#[test]
#[ignore = "needs Kamailio with its Python module, and SIPp"]
fn floor_control_and_speech_flow_on_the_ports_that_sip_negotiated() {
    let mut site = Site::new();
    let [(mut alice, mut alices), (mut bob, mut bobs)] =
        ["alice", "bob"].map(|name| site.caller(name));
    let multipart = format!(
        "--part\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo/>\r\n\
         --part\r\nContent-Type: {SDP}\r\n\r\n{}\r\n--part--\r\n",
        bob.sdp("")
    );
    bobs.call(&mut bob, "multipart/mixed;boundary=part", &multipart);
    let offer = alice.sdp("mc_queueing;mc_implicit_request");
    assert!(
        alices
            .call(&mut alice, SDP, &offer)
            .contains("mc_queueing;mc_implicit_request")
    );

    site.server.send(
        FloorGranted,
        [support::path(&site.server.expect(FloorRequest))],
    );
    alice.expect(FloorGranted);
    assert!(
        bob.expect(FloorTaken)
            .fields()
            .any(|field| field == Field::GrantedPartysIdentity(alice.user()))
    );
    let speech = alice.speak();
    site.server.hears(&speech);
    bob.hears(&speech);

    // A re-INVITE moves the talker, who keeps the floor.
    let mut moved = Peer::new("alice");
    let offer = moved.sdp("mc_queueing");
    alices.call(&mut moved, SDP, &offer);
    assert_eq!(moved.answer, alice.answer);
    bob.hears(&moved.speak());

    // While the partner is away, the call goes on by itself.
    site.partner.bye(200);
    assert_eq!(site.call()["role"], "controlling");
    bob.hears(&moved.speak());
    let (mut server, mut partner) = site.caller("another-server");
    partner.host.clone_from(&site.kamailio.partner);
    let offer = server.sdp("mc_queueing");
    partner.call(&mut server, SDP, &offer);
    server.send(FloorGranted, [support::path(&server.expect(FloorRequest))]);

    alices.bye(200);
    server.expect(FloorRelease);
    assert_eq!(site.users(), [bob.user()]);
    bob.hears(&server.speak());
}

#[test]
#[ignore = "needs Kamailio with its Python module, and SIPp"]
fn an_invite_without_an_offer_gets_ours_which_the_ack_answers_or_refuses() {
    let mut site = Site::new();
    let (mut alice, mut alices) = site.caller("alice");
    alices.answer = alice.sdp("");
    assert!(alices.call(&mut alice, SDP, "").contains(";offered>"));
    let sdp_type =
        |expected: &str| (site.call()["participants"][0]["sdp_type"] == expected).then_some(());
    support::eventually("the answer", || sdp_type("answer"));
    alice.hears(&site.server.speak());

    for refusal in [String::new(), alice.sdp("").replace(" 0 97", " 0")] {
        alices.answer = refusal;
        alices.call(&mut alice, SDP, "");
        support::eventually("our offer to be withdrawn", || sdp_type("rollback"));
        alice.hears(&site.server.speak());
    }
    let held = alice.sdp("").replace("a=rtcp:", "a=sendonly\r\na=rtcp:");
    assert!(alices.call(&mut alice, SDP, &held).contains("a=recvonly"));
    site.partner.invite(
        SDP,
        &site.server.sdp("mc_queueing").replace("o=- 1 1", "o=- 1 2"),
        200,
    );
}

#[test]
#[ignore = "needs Kamailio with its Python module, and SIPp"]
fn sip_text_stays_text_and_each_refusal_has_its_status() {
    let mut site = Site::new();
    let (mut peer, mut caller) = site.caller("odd");
    caller.user = "sip:a$ci%22@a.example".into();
    caller.call_id = "../../?x#\"".into();
    let offer = peer.sdp("").replace("s=-", r#"s="\$ci{}"#);
    caller.call(&mut peer, SDP, &offer);
    let leg = &site.call()["participants"][0];
    assert_eq!(leg["user"], caller.user);
    assert!(tools::string(&leg["sdp"]).starts_with(&offer));
    caller.bye(200);
    caller.bye(481);

    let (peer, mut caller) = site.caller("refused");
    caller.invite(SDP, &peer.sdp("").replace(" 0 97", " 0"), 488);
    assert!(site.kamailio.log().contains("no codec in common"));
    caller.invite("text/plain", &peer.sdp(""), 488);
    caller.invite(
        "multipart/mixed;boundary=part",
        "--part\r\nContent-Type: text/plain\r\n\r\nno\r\n--part--\r\n",
        488,
    );
    for group in ["unknown", "..", "x/../fire-north"] {
        caller.group = group;
        caller.invite(SDP, &peer.sdp(""), 404);
    }
    assert!(site.users().is_empty());

    site.partner
        .invite(SDP, &site.server.sdp("mc_queueing"), 200);
    site.partner.invite(SDP, &peer.sdp("mc_queueing"), 488);
    site.relay.stop(Signal::SIGTERM);
    site.partner.bye(503);
}

/// The test stands between the two Kamailios, as the controller's SIP core would.
#[test]
#[ignore = "needs Kamailio with its Python module, and SIPp"]
fn a_groups_talker_reaches_the_controlling_relay_in_an_info() {
    const FLOOR_REQUEST: &str = "application/vnd.3gpp.mcptt-floor-request+xml";
    let [(controlling, bob, _), (constituent, alice, _)] =
        [("bob", 1), ("alice", 2)].map(|(name, priority)| {
            let mut site = Site::new();
            let (mut talker, mut caller) = site.caller(name);
            let (mut listener, mut other) = site.caller("listener");
            let offers = [talker.sdp("mc_priority=9"), listener.sdp("")];
            caller.call(&mut talker, SDP, &offers[0]);
            other.call(&mut listener, SDP, &offers[1]);
            site.partner.bye(200);
            let mut call = site.call();
            (
                call["temporary_group"],
                call["timers"]["t3_ms"],
                call["controller"],
            ) = (json!(true), json!(600_000), Value::Null);
            assert_eq!(site.ask("PUT", &call.to_string())["temporary_group"], true);
            talker.send(FloorRequest, [Field::FloorPriority(priority)]);
            talker.expect(FloorGranted);
            (site, talker, listener)
        });
    let (mut unused, mut towards_controlling) = controlling.caller("constituent");
    let (_, mut towards_constituent) = constituent.caller("controlling");
    let core = support::socket(&constituent.kamailio.partner);
    towards_constituent
        .host
        .clone_from(&constituent.kamailio.partner);
    towards_constituent.contact = core.local_addr().ok();
    let body = |message: &str| {
        message[message.find("v=0").unwrap()..]
            .trim_end()
            .to_owned()
            + "\r\n"
    };

    let provisional = unused.sdp("mc_queueing;mc_priority=255");
    let offer = body(&towards_controlling.call(&mut unused, SDP, &provisional));
    let answer = body(&towards_constituent.call(&mut unused, SDP, &offer));
    towards_controlling.call(&mut unused, SDP, &answer);

    let info = support::text(&support::receive(&core).0);
    let (head, document) = info.split_once("\r\n\r\n").unwrap();
    for part in [
        "INFO sip:caller@",
        "Call-ID: call-of-controlling\r",
        ">;tag=caller\r",
        FLOOR_REQUEST,
    ] {
        assert!(head.contains(part), "{part} is not in {head}");
    }
    assert_eq!(head.matches("tag=").count(), 2, "{head}");
    towards_controlling.info("text/plain", document, 415);
    towards_controlling.info(FLOOR_REQUEST, "<mcptt-floor-request/>", 488);
    towards_controlling.info(FLOOR_REQUEST, document, 200);
    bob.expect(FloorRevoke);
    alice.expect(FloorGranted);
    bob.hears(&alice.speak());
}
