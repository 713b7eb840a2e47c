//! What mirror ports and tunnels put around a packet.

use crate::build::*;
use crate::{decode, numbers};

const IPV4: u16 = 0x0800;
const MPLS: u16 = 0x8847;

fn gre(header: &str, content: &[u8]) -> Vec<u8> {
    ethernet(IPV4, &ip(47, &behind(header, content)))
}

fn in_udp(port: u16, header: &str, content: &[u8]) -> Vec<u8> {
    ethernet(IPV4, &udp(port, &behind(header, content)))
}

pub fn file(frames: &[Vec<u8>]) -> Vec<u8> {
    LITTLE.pcap(false, ETHERNET, 65_535, frames)
}

/// A Floor Request in each wrapping that tshark reads too.
pub fn wrapped() -> Vec<Vec<u8>> {
    let (v4, v6) = (udp(9, &request()), udp6(&request()));
    let frame = ethernet(IPV4, &v4);
    let tagged = ethernet(0x8100, &behind("0005 86dd", &v6));
    let gtp = in_udp(2152, "30ff 002c 00000001", &v4);
    let mut in_ipv6 = behind("60000000 002c 04 40", &v6[8..40]);
    in_ipv6.extend(&v4);
    vec![
        // ERSPAN I, II, III, and III with a platform's subheader and a frame check sequence.
        gre("0000 88be", &frame),
        gre("1000 88be 00000001 10000001 00000000", &tagged),
        gre("1000 22eb 00000001 20000001 00000000 00000000", &frame),
        gre(
            "0000 22eb 20000001 00000000 00000001 0c000000 00000000",
            &[&frame[..], &[0xEE; 4]].concat(),
        ),
        gre("0000 0800", &v4),
        gre("b000 86dd 00000000 0000002a 00000001", &v6),
        gre("2000 6558 00002a00", &frame),
        gre("0000 8847 00064140", &v4),
        ethernet(IPV4, &ip(4, &v4)),
        ethernet(IPV4, &ip(41, &v6)),
        ethernet(0x86DD, &in_ipv6),
        in_udp(4789, "08000000 00000700", &frame),
        in_udp(4789, "88000005 00000700", &tagged),
        in_udp(8472, "08000000 00000700", &frame),
        in_udp(6081, "0200 6558 00000700 ffff0101 00000000", &frame),
        ethernet(MPLS, &behind("00064140", &v4)),
        ethernet(MPLS, &behind("00064040 00065140", &v6)),
        ethernet(MPLS, &behind("00066140 00000000", &frame)),
        ethernet(IPV4, &ip(137, &behind("00064140", &v4))),
        // A mobile core's link, carried over a data centre's overlay, and mirrored.
        gre(
            "1000 88be 00000001 10000001 00000000",
            &in_udp(4789, "08000000 00000700", &gtp),
        ),
    ]
}

#[test]
fn every_wrapping_gives_the_inner_packet() {
    let mut frames = wrapped();
    let v4 = udp(9, &request());
    frames.push(gre("0000 22eb 20000001 00000000 00000800", &v4));
    // With no control word, whatever the first address looks like.
    for first in ["02", "45", "60", "ac"] {
        frames.push(ethernet(
            MPLS,
            &behind(
                &format!("00064140 {first}0000000001 020000000002 8100 0005 0800"),
                &v4,
            ),
        ));
    }
    let (found, warnings) = decode(&file(&frames));
    assert_eq!(
        numbers(&found),
        Vec::from_iter(1..=frames.len() as u64),
        "{warnings}"
    );
    for line in found {
        assert!(
            line["to"] == "192.0.2.2:9" || line["to"] == "[2001:db8::2]:53",
            "{line}"
        );
        assert_eq!(line["hex"], hex::encode(request()));
    }
    assert!(!warnings.contains("warning"), "{warnings}");
}

#[test]
fn eight_tunnels_are_read_and_a_ninth_is_counted() {
    let nested = |depth| (0..depth).fold(udp(9, &request()), |inner, _| ip(4, &inner));
    let (found, warnings) = decode(&raw(&[nested(8), nested(9), nested(3000)]));
    assert_eq!(numbers(&found), [1]);
    assert!(
        warnings.contains("2 packets skipped, first number 2: inside more than 8 tunnels"),
        "{warnings}"
    );
}

#[test]
fn a_call_may_use_a_tunnels_port() {
    // A Floor Queue Position Request starts with the same octet as VXLAN with a group policy.
    let poll = behind("88cc 0002 00001234", b"MCPT");
    let (found, warnings) = decode(&raw(
        &[2152, 4500, 4789, 6081, 8472].map(|port| udp(port, &poll))
    ));
    assert_eq!(numbers(&found), [1, 2, 3, 4, 5], "{warnings}");
}

#[test]
fn a_wrapping_that_is_not_read_is_named_even_beside_floor_control() {
    let frame = ethernet(IPV4, &udp(9, &request()));
    let frames = [
        (gre("3001 880b 00000000 00000000", &frame), "a form of GRE"),
        (
            gre("1000 88be 00000001 70000001 00000000", &frame),
            "a form of ERSPAN",
        ),
        (gre("0000 883e 00000000", &frame), "EtherType 0x883e"),
        (
            ethernet(MPLS, &behind("00064140 10000007", &[0; 30])),
            "a form of MPLS",
        ),
        (
            in_udp(37008, "01000001 01", &frame),
            "floor control inside a protocol on UDP port 37008",
        ),
        (
            in_udp(4500, "0000beef 00000001", &[7; 40]),
            "encrypted (IPsec ESP)",
        ),
        (
            gre("1000 88be 00000001 10000401 00000000", &frame[..50]),
            "cut short by the switch",
        ),
        (
            gre("1000 88be 00000001 10000001 00000000", &frame[..50]),
            "damaged headers",
        ),
    ];
    let (found, warnings) = decode(&file(
        &[&frames.clone().map(|(frame, _)| frame)[..], &[frame]].concat(),
    ));
    assert_eq!(numbers(&found), [9]);
    for (number, (_, why)) in (1..).zip(frames) {
        assert!(
            warnings.contains(&format!("1 packet skipped, first number {number}: {why}")),
            "{warnings}"
        );
    }
}

#[test]
fn a_frame_that_ends_at_any_octet_is_counted() {
    let prefixes =
        |frame: Vec<u8>| (0..frame.len() - 4).map(move |length| frame[..length].to_vec());
    let frames = Vec::from_iter(wrapped().into_iter().flat_map(prefixes));
    let (found, warnings) = decode(&file(&frames));
    let counts = warnings
        .lines()
        .filter_map(|line| line.strip_prefix("warning: ")?.split(' ').next());
    assert_eq!(
        (
            found.len(),
            counts.map(|count| count.parse::<usize>().unwrap()).sum()
        ),
        (0, frames.len())
    );
}
