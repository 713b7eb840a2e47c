//! SIPp as the partner and the members, Kamailio as a proxy, and tshark as a reader.

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::agency::*;
use crate::endpoint::Endpoint;
use crate::sip_text::{Sip, info};
use crate::support::{Peer, Relay, eventually, private_address, sides, text};
use crate::tools::{Run, Running, free_endpoint, project, tool};

/// SIGKILL would leave its children running.
struct Kamailio(Running);

impl Kamailio {
    fn start(address: SocketAddr, relay: &str, members: SocketAddr, folder: &TempDir) -> Self {
        let mut command = tool("kamailio");
        command.args([
            "-DD",
            "-E",
            "-f",
            "tests/sip/lossy_proxy.cfg",
            "-l",
            &format!("udp:{address}"),
        ]);
        command
            .arg("-Y")
            .arg(folder.path())
            .stdout(File::create(folder.path().join("banner")).unwrap());
        let mut kamailio = Self(
            command
                .env("RELAY", relay)
                .env("MEMBERS", members.to_string())
                .start(),
        );
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(50)))
            .unwrap();
        let options = Sip::request("OPTIONS", socket.local_addr().unwrap(), GROUP, GROUP);
        eventually("Kamailio to answer", || {
            kamailio.0.assert_alive();
            socket.send_to(options.text().as_bytes(), address).unwrap();
            socket.recv(&mut [0; 2048]).ok()
        });
        kamailio
    }
}

impl Drop for Kamailio {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.0.0.id() as i32), Signal::SIGTERM);
        let _ = self.0.0.wait();
    }
}

#[test]
#[ignore = "needs SIPp and Kamailio"]
fn sipp_calls_through_a_proxy_that_loses_the_first_copy_of_every_message() {
    let ([proxy, members, partner], host) = ([(); 3].map(|()| free_endpoint()), private_address());
    let (folder, sink) = (
        TempDir::new().unwrap(),
        UdpSocket::bind("127.0.0.1:0").unwrap(),
    );
    let group = county_and_group(
        &proxy,
        "members = ['sip:alice@a.example', 'sip:bob@a.example']",
    );
    let relay = Relay::with(&format!(
        "{}{}{group}",
        sides(&host),
        sip_table("city", &host, &proxy)
    ));
    let _proxy = Kamailio::start(proxy, &host, members, &folder);

    let sipp = |scenario: &str, at: SocketAddr, calls: &str| {
        let mut command = tool("sipp");
        command
            .arg("-sf")
            .arg(project(&format!("tests/sip/{scenario}.xml")))
            .current_dir(folder.path());
        command.args([
            "-i",
            &at.ip().to_string(),
            "-p",
            &at.port().to_string(),
            "-ci",
            &at.ip().to_string(),
        ]);
        command.args([
            "-key",
            "sink",
            &sink.local_addr().unwrap().port().to_string(),
            "-m",
            calls,
        ]);
        command.args([
            "-default_behaviors",
            "all,-abortunexp",
            "-timeout",
            "90",
            "-timeout_error",
            "-nostdin",
        ]);
        let output = command.args([&proxy.to_string(), "-trace_err"]).finish("");
        assert!(
            output.status.success(),
            "{}{}{}",
            text(&output.stdout),
            text(&output.stderr),
            relay.log_text()
        );
    };
    std::thread::scope(|scope| {
        scope.spawn(|| sipp("member", members, "2"));
        sipp("partner", partner, "1");
    });
    assert!(relay.calls().is_empty());
    // Without losses, each member would get an INVITE, an ACK, a re-INVITE and one 200.
    assert!(
        relay.metric(
            "sip_messages_total",
            &["side=\"local\"", "direction=\"out\""]
        ) >= 14.0
    );
    assert_eq!(relay.logged("call type changed").len(), 1);
    assert_eq!(relay.metric("sip_faults_total", &[]), 0.0);
}

/// One of each message that the relay can send.
fn all_that_we_send() -> Vec<Sip> {
    let host = private_address();
    let mut county = Endpoint::new(&private_address(), &format!("{host}:5062"));
    let groups = county_and_group(
        &county.address,
        "members = ['sip:alice@a.example', 'sip:bob@a.example']\ntimers = { t1_ms = 600000, t2_ms = 600000 }",
    ) + "[[group]]\nid = 'police'\nuri = 'sip:police@a.example'\nkind = 'chat'\npartners = ['county']\n\
           join = { partner = 'county', uri = 'sip:flood@county.example', user = 'sip:city@county.example' }";
    let mut city = Agency::start("city", &host, &groups);
    let [mut alice, mut bob, server] = ["alice", "bob", "server"].map(Peer::new);
    for method in ["REGISTER", "PUBLISH", "PUBLISH"] {
        county.confirm(method);
    }
    county.answer(&server.sdp(TERMS));

    let cancelled = city.invite_by(&alice);
    city.core.send(&cancelled);
    let ringing = city.core.expect("INVITE").response(183, city.core.address);
    city.core
        .send(&ringing.with("Require", "100rel").with("RSeq", "1"));
    city.core.confirm("PRACK");
    city.core.send(&cancelled.cancel());
    city.core.confirm("CANCEL");
    city.core.expect("487 INVITE");

    city.core.send(&city.invite_by(&alice));
    city.answers(&mut bob);
    tune(&mut alice, &city.core.acknowledge().1);
    city.core.send(
        &Sip::request("SUBSCRIBE", city.core.address, &alice.user(), GROUP)
            .with("Event", "conference"),
    );
    city.core.confirm("NOTIFY");
    alice.send(mcptt_relay::wire::Kind::FloorRequest, []);
    alice.expect(mcptt_relay::wire::Kind::FloorGranted);
    let (mut countys, _) = county.invite(&invite_by_county(&county, &server));
    county.confirm("INFO");
    county.invite(
        &countys
            .request("INVITE")
            .with_sdp_and_info(&server.sdp(TERMS), &[("emergency-ind", "true")]),
    );
    city.core.answer(&alice.sdp(TERMS));

    for (user, status) in [(alice.user(), 200), ("sip:eve@a.example".into(), 403)] {
        let question = info(&[
            ("mcptt-request-uri", GROUP),
            ("mcptt-calling-user-id", &user),
        ]);
        let options = Sip::request("OPTIONS", county.address, "sip:mcptt@county.example", GROUP);
        county.send(&options.with_body("application/vnd.3gpp.mcptt-info+xml", &question));
        county.expect(&format!("{status} OPTIONS"));
    }
    city.relay
        .api("DELETE", "fire", serde_json::Value::Null, 204);
    county.confirm("BYE");
    [city.core.seen.clone(), county.seen].concat()
}

#[test]
#[ignore = "needs tshark"]
fn tshark_finds_nothing_malformed_in_what_we_send() {
    let (messages, folder) = (all_that_we_send(), TempDir::new().unwrap());
    let (dump, capture) = (folder.path().join("dump"), folder.path().join("sip.pcapng"));
    let line = |message: &Sip| {
        let octets: Vec<String> = message
            .text()
            .bytes()
            .map(|octet| format!("{octet:02x}"))
            .collect();
        format!("000000 {}\n", octets.join(" "))
    };
    fs::write(&dump, messages.iter().map(line).collect::<String>()).unwrap();
    tool("text2pcap")
        .args(["-u", "5060,5060"])
        .args([&dump, &capture])
        .succeeds();
    let fields = [
        "-T",
        "fields",
        "-e",
        "sip.CSeq.method",
        "-e",
        "_ws.malformed",
        "-e",
        "_ws.expert.message",
        "-e",
        "frame.protocols",
    ];
    let readings = tool("tshark")
        .arg("-r")
        .arg(&capture)
        .args(fields)
        .succeeds();

    assert_eq!(readings.lines().count(), messages.len());
    for (reading, message) in readings.lines().zip(&messages) {
        let [method, malformed, remarks, protocols] = reading.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("{reading}");
        };
        assert_eq!(
            [method, malformed, remarks],
            [message.method(), "", ""],
            "{}",
            message.text()
        );
        assert_eq!(
            protocols.contains(":sdp"),
            !message.sdp().is_empty(),
            "{protocols}"
        );
        assert_eq!(
            protocols.contains(":xml"),
            message.body.contains("<?xml"),
            "{protocols}"
        );
    }
}
