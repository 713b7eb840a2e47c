//! Captures that hold a packet once for each interface that it crossed.

use std::time::Duration;

use mcptt_relay::wire::{Kind, Message};
use pcap_file::DataLink;
use serde_json::Value;

use crate::captures::{Capture, SAMPLE, udp};
use crate::support::text;
use crate::{CONTROLLERS, clean, report_of, start};

const CLIENT: &str = "192.0.2.1:5002";
const SERVER: &str = "192.0.2.2:6002";
const INCOMING: u8 = 0;
const OUTGOING: u8 = 4;

fn cooked(link: DataLink, interface: u8, direction: u8, packet: &[u8]) -> Vec<u8> {
    match link {
        DataLink::LINUX_SLL => [
            &[0, direction, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0, 8, 0],
            packet,
        ]
        .concat(),
        _ => [
            &[
                8, 0, 0, 0, 0, 0, 0, interface, 0, 1, direction, 6, 2, 0, 0, 0, 0, 1, 0, 0,
            ],
            packet,
        ]
        .concat(),
    }
}

fn played(report: &Value) -> [Value; 4] {
    ["/calls", "/participants", "/floor/sent", "/speech/sent"]
        .map(|key| report.pointer(key).unwrap().clone())
}

#[test]
fn a_capture_of_every_interface_plays_as_one_of_a_single_interface() {
    for controller in CONTROLLERS.map(|name| format!("--controller {name}")) {
        let single = clean(
            Capture::sample_side(false).save().to_str().unwrap(),
            &controller,
        );
        for link in [DataLink::LINUX_SLL, DataLink::LINUX_SLL2] {
            // In by a bond's member and the bond, and out after a wait in a queue.
            let places = [(0, 2, INCOMING), (5, 3, INCOMING), (4000, 4, OUTGOING)];
            let packets = places
                .into_iter()
                .flat_map(|(micros, interface, direction)| {
                    Capture::sample_side(false)
                        .0
                        .into_iter()
                        .map(move |(time, packet)| {
                            (
                                time + Duration::from_micros(micros),
                                cooked(link, interface, direction, &packet),
                            )
                        })
                });
            let every = clean(
                Capture(packets.collect()).save_as(link).to_str().unwrap(),
                &controller,
            );
            assert_eq!(played(&every), played(&single), "{link:?} {controller}");
        }
    }
}

/// How many Floor Requests are played, of those seen at these milliseconds, on these interfaces, with these IPv4
/// identifications.
fn requests_played(sightings: &[(u64, u8, u8)]) -> u64 {
    let packets = sightings.iter().map(|&(ms, interface, id)| {
        let mut packet = udp(
            CLIENT,
            SERVER,
            Message::new(Kind::FloorRequest, 7).as_bytes(),
        );
        packet[5] = id;
        (
            Duration::from_millis(ms),
            cooked(DataLink::LINUX_SLL2, interface, INCOMING, &packet),
        )
    });
    let file = Capture(packets.collect()).save_as(DataLink::LINUX_SLL2);
    let output = start(file.to_str().unwrap(), "--speed 50 --timeout 30")
        .wait_with_output()
        .unwrap();
    // Replay adds the release.
    let played = report_of(&output)["floor"]["sent"].as_u64().unwrap() - 1;
    let warning = format!("warning: {} duplicate", sightings.len() as u64 - played);
    assert_eq!(
        text(&output.stderr).contains(&warning),
        played < sightings.len() as u64,
        "{}",
        text(&output.stderr)
    );
    played
}

#[test]
fn a_retransmission_stays() {
    assert_eq!(requests_played(&[(0, 1, 0), (20, 1, 0), (40, 1, 0)]), 3);
    assert_eq!(
        requests_played(&[(0, 1, 0), (2, 2, 0), (40, 1, 0), (42, 2, 0)]),
        2
    );
    // The second is sent before the first has got through.
    assert_eq!(
        requests_played(&[(0, 1, 0), (20, 1, 0), (50, 2, 0), (70, 2, 0)]),
        2
    );
    // It takes another way.
    assert_eq!(requests_played(&[(0, 1, 0), (500, 2, 0)]), 2);
    assert_eq!(requests_played(&[(0, 1, 1), (0, 2, 2)]), 2);
}

#[test]
fn both_sides_of_a_nat_are_one_call() {
    let (inner, listener) = ("198.51.100.7:9002", "192.0.2.3:5002");
    let messages = [
        (0, SERVER, listener, Message::new(Kind::FloorIdle, 9)),
        (0, SERVER, CLIENT, Message::new(Kind::FloorIdle, 9)),
        (100, CLIENT, SERVER, Message::new(Kind::FloorRequest, 7)),
        (110, SERVER, CLIENT, Message::new(Kind::FloorGranted, 9)),
        (110, SERVER, listener, Message::new(Kind::FloorTaken, 9)),
        (400, CLIENT, SERVER, Message::new(Kind::FloorRelease, 7)),
    ];
    let mut capture = Capture::default();
    for (id, (ms, from, to, message)) in (1..).zip(messages) {
        let hops = if from == SERVER {
            [(inner, to), (from, to)]
        } else {
            [(from, to), (from, inner)]
        };
        for (hops_left, (from, to)) in [64, 63].into_iter().zip(hops) {
            let mut packet = udp(from, to, message.as_bytes());
            (packet[5], packet[8]) = (id, hops_left);
            capture.0.push((Duration::from_millis(ms), packet));
        }
    }
    // Its SSRC is not the one in floor control, so only its hosts tell whose it is.
    capture.speak(120, "192.0.2.1:5000", "198.51.100.7:9000", 70, 5);
    assert_eq!(
        played(&clean(capture.save().to_str().unwrap(), "")),
        [1, 2, 2, 5]
    );
}

#[test]
fn the_sample_has_none() {
    let output = start(SAMPLE, "--speed 50 --timeout 30")
        .wait_with_output()
        .unwrap();
    assert!(
        output.status.success() && !text(&output.stderr).contains("duplicate"),
        "{}",
        text(&output.stderr)
    );
}
