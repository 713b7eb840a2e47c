//! SIP beside floor control.

use etherparse::PacketBuilder;
use serde_json::json;

use crate::build::{raw, request, udp};
use crate::support::{run, text};
use crate::{decode, decode_with, numbers};

const KEY: &str = "a-key-in-the-body";

fn message(start: &str, call_id: &str, body: &str) -> String {
    format!(
        "{start}\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\nFrom: <sip:a@a.example>;tag=1\r\n\
         To: <sip:b@b.example>\r\ni: {call_id}\r\nCSeq: 7 INVITE\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

fn invite() -> String {
    message("INVITE sip:b@b.example SIP/2.0", "one", KEY)
}

fn tcp(payload: &str) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64)
        .tcp(4000, 5060, 1, 1000)
        .write(&mut packet, payload.as_bytes())
        .unwrap();
    packet
}

#[test]
fn it_stands_between_the_floor_messages_and_shows_no_body() {
    let file = raw(&[
        udp(9, invite().as_bytes()),
        udp(9, &request()),
        udp(9, message("SIP/2.0 200 OK", "one", KEY).as_bytes()),
    ]);
    let (found, summary) = decode(&file);
    assert_eq!(
        found[0],
        json!({
            "packet": 1, "time": 1_700_000_000.25, "from": "192.0.2.1:4000", "to": "192.0.2.2:9", "type": "sip",
            "sip": {"method": "INVITE", "call_id": "one", "cseq": 7}, "hex": "",
        })
    );
    assert_eq!(found[1]["type"], "floor_request");
    assert_eq!(found[2]["sip"]["status"], 200);
    assert_eq!(
        summary,
        "1 floor message and 0 malformed, in 3 packets, with 2 SIP messages\n"
    );

    let prose = text(&decode_with(&file, &[]).stdout);
    let route = "22:13:20.250000Z 192.0.2.1:4000 > 192.0.2.2:9";
    assert_eq!(
        Vec::from_iter(prose.lines()),
        [
            &format!("#1 {route}  SIP INVITE, CSeq 7, Call-ID one"),
            &format!("#2 {route}  Floor Request, SSRC 0x00001234"),
            "    Floor Priority: 5",
            &format!("#3 {route}  SIP 200 to INVITE, CSeq 7, Call-ID one"),
        ]
    );
    let alone = run(&["decode", "--hex", &hex::encode(invite())]);
    assert_eq!(text(&alone.stdout), "SIP INVITE, CSeq 7, Call-ID one\n");
}

#[test]
fn a_segment_of_tcp_may_hold_several_messages_or_the_start_of_one() {
    let (whole, trying) = (invite(), message("SIP/2.0 100 Trying", "two", ""));
    let (start, rest) = whole.split_at(whole.len() - 5);
    // A body that looks like a message is still a body.
    let nested = message("SIP/2.0 200 OK", "three", &whole);
    let (found, _) = decode(&raw(&[
        tcp(&format!("{trying}{nested}{start}")),
        tcp(rest),
        tcp(&trying),
    ]));
    assert_eq!(numbers(&found), [1, 1, 1, 3]);
    assert_eq!(
        Vec::from_iter(found.iter().map(|line| &line["sip"]["call_id"])),
        ["two", "three", "one", "two"]
    );
    assert_eq!(found[0]["to"], "192.0.2.2:5060");
}

#[test]
fn a_peers_text_stays_text_and_broken_sip_is_only_counted() {
    let odd = message("SIP/2.0 200 OK", "a\u{9b}2J\u{202e}b", "");
    let broken = format!("INVITE sip:b@b.example SIP/2.0\r\nno colon\r\n\r\n{KEY}");
    let output = decode_with(
        &raw(&[udp(9, odd.as_bytes()), udp(9, broken.as_bytes())]),
        &[],
    );
    let prose = text(&output.stdout);
    assert!(
        prose.is_ascii() && prose.contains("Call-ID a\\u"),
        "{prose}"
    );
    assert_eq!(prose.lines().count(), 1, "{prose}");
    assert!(text(&output.stderr).contains("1 packet skipped, first number 2"));
}
