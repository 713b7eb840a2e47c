//! `mcptt-relay decode`, on captures of every shape that it claims to read.

mod build;
mod compression;
mod pcapng;
mod sip;
#[path = "../support/mod.rs"]
mod support;
#[path = "../deploy/tools.rs"]
mod tools;
mod tshark;
mod tunnels;

use std::io::Write;
use std::process::{Command, Output, Stdio};

use build::*;
use etherparse::PacketBuilder;
use mcptt_relay::wire::{Field, Kind, Message};
use serde_json::{Value, json};
use support::{BINARY, run, text};

fn decode_with(file: &[u8], options: &[&str]) -> Output {
    let mut saved = tempfile::NamedTempFile::new().unwrap();
    saved.write_all(file).unwrap();
    run(&[&["decode", saved.path().to_str().unwrap()], options].concat())
}

fn lines(output: &Output) -> Vec<Value> {
    text(&output.stdout)
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// The lines of JSON, and standard error.
#[track_caller]
fn decode(file: &[u8]) -> (Vec<Value>, String) {
    let output = decode_with(file, &["--json"]);
    assert!(output.status.success(), "{}", text(&output.stderr));
    (lines(&output), text(&output.stderr))
}

fn numbers(lines: &[Value]) -> Vec<u64> {
    lines
        .iter()
        .map(|line| line["packet"].as_u64().unwrap())
        .collect()
}

#[test]
fn every_file_format_reads_alike() {
    let frames = [udp(9, &request())];
    let mut files = vec![];
    for order in [BIG, LITTLE] {
        files.extend([false, true].map(|nano| order.pcap(nano, RAW, 65_535, &frames)));
        files.push(order.section(&[(RAW, frames[0].clone())]));
    }
    files.extend(files.clone().iter().map(|file| gzip(file)));
    let expected = json!({
        "packet": 1, "time": 1_700_000_000.25, "from": "192.0.2.1:4000", "to": "192.0.2.2:9", "type": "floor_request",
        "ack_required": false, "ssrc": 0x1234, "fields": [{"id": 0, "name": "floor_priority", "value": 5}],
        "hex": hex::encode(request()),
    });
    for file in files {
        assert_eq!(decode(&file).0, std::slice::from_ref(&expected));
    }
}

#[test]
fn every_link_layer_is_read_across_interfaces_and_sections() {
    let (v4, v6) = (udp(9, &request()), udp6(&request()));
    let macs = "020000000001 020000000002";
    let frames = [
        (
            1,
            [behind(&format!("{macs} 0800"), &v4), vec![0xEE; 4]].concat(),
        ),
        (1, behind(&format!("{macs} 8100 0005 86dd"), &v6)),
        (1, behind(&format!("{macs} 88a8 0005 8100 0006 0800"), &v4)),
        (113, behind("0000 0304 0006 0000000000000000 0800", &v4)),
        (
            276,
            behind("86dd 0000 00000001 0304 00 06 0000000000000000", &v6),
        ),
        (0, behind("02000000", &v4)),
        (0, behind("1e000000", &v6)),
        (108, behind("00000002", &v4)),
        (228, v4.clone()),
        (229, v6.clone()),
        (RAW, udp(2152, &behind("30ff 002c 00000001", &v4))),
        (
            RAW,
            udp(2152, &behind("34ff 0048 00000001 0000 00 85 01100100", &v6)),
        ),
    ];
    let (found, warnings) =
        decode(&[LITTLE.section(&frames[..5]), BIG.section(&frames[5..])].concat());
    assert_eq!(found.len(), frames.len(), "{warnings}");
    assert!(
        found
            .iter()
            .all(|line| line["hex"] == hex::encode(request()))
    );
    assert_eq!(
        [&found[10]["to"], &found[11]["to"]],
        ["192.0.2.2:9", "[2001:db8::2]:53"]
    );
}

#[test]
fn other_traffic_is_passed_over_in_silence() {
    let mut tcp = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64)
        .tcp(1, 2, 3, 4)
        .write(&mut tcp, b"MCPT")
        .unwrap();
    let report = behind("80c9 0001 00000001", &[]);
    let other_app = behind("80cc 0002 00000001", b"PoC1");
    let compound = [report.clone(), request(), request()].concat();
    let payloads = [
        b"INVITE sip:a@b MCPT".to_vec(),
        vec![0x80; 73],
        report,
        other_app,
        vec![],
        compound,
    ];
    let (found, warnings) = decode(&raw(&[
        vec![tcp],
        payloads.map(|payload| udp(9, &payload)).to_vec(),
    ]
    .concat()));
    assert_eq!(
        found.iter().map(|line| &line["packet"]).collect::<Vec<_>>(),
        [7, 7]
    );
    assert_eq!(warnings, "2 floor messages and 0 malformed, in 7 packets\n");
}

#[test]
fn with_no_floor_control_every_packet_has_its_reason() {
    let frames = [
        (
            ethernet(0x0800, &udp(9, &[0x80; 73])),
            "UDP that is not floor control",
        ),
        (ethernet(0x0800, &ip(6, &[0; 20])), "TCP or SCTP"),
        // It quotes the floor message that could not be delivered.
        (
            ethernet(
                0x0800,
                &ip(1, &behind("0303 0000 00000000", &udp(9, &request()))),
            ),
            "ICMP",
        ),
        (ethernet(0x0806, &[0; 28]), "the network's own protocols"),
        (ethernet(0x0800, &ip(50, &[7; 40])), "encrypted (IPsec ESP)"),
        (ethernet(0x0800, &ip(115, &[7; 40])), "IP protocol 115"),
        (ethernet(0x88E5, &[7; 40]), "EtherType 0x88e5"),
        (
            ethernet(0x0800, &ip(6, &[vec![0; 22], request()].concat())),
            "floor control inside a protocol other",
        ),
    ];
    let (_, warnings) = decode(&LITTLE.pcap(
        false,
        ETHERNET,
        65_535,
        &frames.clone().map(|(frame, _)| frame),
    ));
    for (number, (_, why)) in (1..).zip(&frames) {
        assert!(
            warnings.contains(&format!(
                "warning: 1 packet skipped, first number {number}: {why}"
            )),
            "{warnings}"
        );
    }
    assert_eq!(warnings.lines().count(), frames.len() + 1, "{warnings}");
}

#[test]
fn a_file_cannot_bring_thousands_of_warnings() {
    let frames = Vec::from_iter((0x1000..0x2000).map(|ether_type| ethernet(ether_type, &[])));
    let (_, warnings) = decode(&LITTLE.pcap(false, ETHERNET, 65_535, &frames));
    assert_eq!(warnings.lines().count(), 42);
    assert!(
        warnings.contains("4056 packets skipped, first number 41: further reasons"),
        "{warnings}"
    );
}

#[test]
fn what_cannot_be_read_is_counted_and_named() {
    let long = Message::new(Kind::FloorTaken, 1).with(Field::GrantedPartysIdentity("x".repeat(99)));
    let mut fragment = udp(9, &request());
    fragment[6] = 0x20;
    let encrypted = [&request()[..8], &[0x5A; 8 + 16], &[0x80, 0, 0, 1], &[7; 4]].concat();
    let frames = [
        udp(9, long.as_bytes()),
        fragment.clone(),
        fragment,
        udp(9, &encrypted),
        udp(9, &[0x80; 200]),
    ];
    let (found, warnings) = decode(&LITTLE.pcap(false, RAW, 96, &frames));
    assert_eq!(found, [] as [Value; 0]);
    for expected in [
        "1 packet skipped, first number 1: floor control cut short by the snap length",
        "2 packets skipped, first number 2: IP fragments",
        "1 packet skipped, first number 4: encrypted",
        "1 packet skipped, first number 5: cut short by the snap length",
    ] {
        assert!(warnings.contains(expected), "{warnings}");
    }
    assert!(
        decode(&LITTLE.pcap(false, 105, 96, &frames))
            .1
            .contains("5 packets skipped, first number 1: link type 105")
    );
}

#[test]
fn a_file_that_is_cut_off_gives_what_it_has() {
    let frame = udp(9, &request());
    for file in [
        raw(&[frame.clone(), frame.clone()]),
        BIG.section(&[(RAW, frame.clone()), (RAW, frame)]),
    ] {
        let (found, warnings) = decode(&file[..file.len() - 9]);
        assert_eq!(found.len(), 1);
        assert!(
            warnings.contains("after 1 packet, the file is cut off"),
            "{warnings}"
        );
        let packed = gzip(&file);
        let (found, warnings) = decode(&packed[..packed.len() - 4]);
        assert!(
            found.len() == 2 && warnings.contains("cut off"),
            "{warnings}"
        );
    }
}

#[test]
fn no_damaged_octet_makes_it_panic() {
    let tunnelled = udp(
        2152,
        &behind(
            "34ff 0034 00000001 0000 00 85 01100100",
            &udp(9, &request()),
        ),
    );
    let file = LITTLE.section(&[(RAW, tunnelled)]);
    for at in 0..file.len() {
        let mut damaged = file.clone();
        damaged[at] ^= 0xFF;
        let output = decode_with(&damaged, &[]);
        assert!(
            matches!(output.status.code(), Some(0 | 1)),
            "octet {at}: {}",
            text(&output.stderr)
        );
    }
}

#[test]
fn standard_input_is_read() {
    let mut command = Command::new(BINARY);
    command
        .args(["decode", "-", "--json"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(&gzip(&raw(&[udp(9, &request())])))
        .unwrap();
    assert_eq!(
        lines(&child.wait_with_output().unwrap())[0]["type"],
        "floor_request"
    );
}

#[test]
fn people_get_the_standards_words_and_no_control_characters() {
    let revoke = Message::new(Kind::FloorRevoke, 7).with(Field::RejectCause {
        cause: 4,
        phrase: "\u{1b}[2J".into(),
    });
    let file = raw(&[
        udp(9, revoke.with(Field::FloorIndicator(0x1400)).as_bytes()),
        udp(9, &request()[..14]),
    ]);
    let expected = [
        "#1 22:13:20.250000Z 192.0.2.1:4000 > 192.0.2.2:9  Floor Revoke, SSRC 0x00000007",
        "    Reject Cause: 4 (pre-empted) \"\\u{1b}[2J\"",
        "    Floor Indicator: 0x1400 (emergency, queueing)",
        "#2 22:13:20.250000Z 192.0.2.1:4000 > 192.0.2.2:9  Malformed: the RTCP length does not fit the datagram",
        "    80cc0003000012344d4350540002",
    ];
    assert_eq!(
        text(&decode_with(&file, &[]).stdout)
            .lines()
            .collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn hex_is_taken_as_people_paste_it() {
    for form in [
        "80cc0003000012344d43505400020500",
        "0x80CC0003 0x00001234\n4d:43:50:54 00 02 05 00",
    ] {
        assert_eq!(
            lines(&run(&["decode", "--json", "--hex", form]))[0]["fields"][0]["value"],
            5
        );
    }
    let overrun = run(&[
        "decode",
        "--json",
        "--hex",
        "80cc0003000012344d4350540b400500",
    ]);
    assert_eq!(overrun.status.code(), Some(1));
    assert_eq!(
        lines(&overrun)[0]["reason"],
        "field 11 runs past the end of the message"
    );
    for usage in [
        &["decode", "--hex", "80c"][..],
        &["decode"],
        &["decode", "file", "--hex", "80"],
    ] {
        assert_eq!(run(usage).status.code(), Some(2));
    }
}

#[test]
fn what_is_no_capture_is_refused_by_name() {
    for (file, why) in [
        (&b""[..], "is empty"),
        (b"hello", "not a pcap"),
        (&raw(&[])[..10], "header is cut off"),
    ] {
        let output = decode_with(file, &[]);
        assert!(
            output.status.code() == Some(1) && text(&output.stderr).contains(why),
            "{}",
            text(&output.stderr)
        );
    }
}
