//! Messages that are malformed, too large or from strangers, beside a call that goes on.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use mcptt_relay::wire::Kind::*;
use socket2::{Domain, Socket, Type};

use crate::agency::*;
use crate::endpoint::Endpoint;
use crate::sip_text::Sip;
use crate::support::{PATIENCE, Peer, private_address, text};

fn chat_group() -> (Agency, [Peer; 2]) {
    let group = format!(
        "[[group]]\nid = 'fire'\nuri = '{GROUP}'\nkind = 'chat'\ntimers = {{ t1_ms = 600000, t2_ms = 600000 }}\n\
         members = ['sip:alice@a.example', 'sip:bob@a.example']"
    );
    (
        Agency::start("city", &private_address(), &group),
        ["alice", "bob"].map(Peer::new),
    )
}

fn connect(core: &Endpoint) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket
        .bind(&SocketAddr::new(core.address.ip(), 0).into())
        .unwrap();
    socket.connect(&core.relay.into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.into()
}

#[test]
fn each_bad_message_gets_its_error_or_is_counted_and_speech_goes_on() {
    let (mut city, [mut alice, mut bob]) = chat_group();
    city.calls_in(&mut alice);
    city.calls_in(&mut bob);
    alice.send(FloorRequest, []);
    alice.expect(FloorGranted);

    let stranger = Endpoint::new(&private_address(), &city.core.relay.to_string());
    for _ in 0..50 {
        stranger.send(&city.invite_by(&bob));
        city.core.send_octets(b"\xff\xfe no SIP \r\n\r\n");
        bob.hears(&alice.speak());
    }
    city.relay
        .await_metric("sip_dropped_total", &["reason=\"stranger\""], 50.0);
    city.relay
        .await_metric("sip_dropped_total", &["reason=\"malformed\""], 50.0);

    let invite = || city.invite_by(&bob);
    let forged = "sip:x\u{1b}[2J&#13;&#10;Forged: yes@a.example";
    for (request, status) in [
        (invite().without("Contact"), 400),
        (
            invite().with_body("application/vnd.3gpp.mcptt-info+xml", "<a><b>"),
            400,
        ),
        (
            invite()
                .with("Call-ID", &"x".repeat(4000))
                .with("Contact", &format!("<sip:{}@a>", "x".repeat(4500))),
            400,
        ),
        (invite().with("Require", "precondition"), 420),
        (invite().with_sdp("v=0\r\nm=\"\r\n"), 488),
        (
            invite().with_sdp_and_info(&bob.sdp(TERMS), &[("mcptt-calling-user-id", forged)]),
            403,
        ),
        (
            Sip::request("MESSAGE", city.core.address, &bob.user(), GROUP),
            405,
        ),
    ] {
        city.core.send(&request);
        let refusal = city.core.expect(&format!("{status} {}", request.method()));
        assert!(!refusal.text().contains("Forged"));
        bob.hears(&alice.speak());
    }
    assert!(!city.relay.log_text().contains('\u{1b}'));
    assert_eq!(city.relay.metric("sip_faults_total", &[]), 0.0);
}

#[test]
fn a_stream_may_come_in_any_pieces_and_one_that_is_no_sip_is_closed() {
    let (city, [alice, _]) = chat_group();
    let mut stream = connect(&city.core);
    stream.set_nodelay(true).unwrap();
    for piece in format!("\r\n{}", city.invite_by(&alice).text())
        .as_bytes()
        .chunks(7)
    {
        stream.write_all(piece).unwrap();
    }
    let (mut answer, mut buffer) = (String::new(), [0; 4096]);
    while !answer.contains("SIP/2.0 200") {
        let length = stream.read(&mut buffer).unwrap();
        assert!(length > 0, "{answer}");
        answer += &text(&buffer[..length]);
    }

    let huge = format!("OPTIONS {GROUP} SIP/2.0\r\nContent-Length: 999999999\r\n\r\n");
    for (octets, reason) in [
        ("GET / HTTP/1.1\r\n\r\n", "malformed"),
        (&huge, "too_large"),
    ] {
        let mut stream = connect(&city.core);
        stream.write_all(octets.as_bytes()).unwrap();
        assert_eq!(stream.read(&mut buffer).unwrap(), 0);
        city.relay
            .await_metric("sip_dropped_total", &[&format!("reason=\"{reason}\"")], 1.0);
    }
    assert_eq!(city.relay.calls(), ["fire"]);
}
