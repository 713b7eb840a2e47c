//! Following the host's routes and neighbours.

use nix::sys::socket::{setsockopt, sockopt};
use serde_json::json;

use crate::rig::*;
use crate::support::*;

/// Talks until the kernel sends a packet to this MAC address.
fn talk_until_sent_to(rig: &Rig, server: &Party, mac: [u8; 6]) {
    eventually("the new next hop", || {
        let earlier = rig.in_the_kernel();
        rig.partner.play(server, &server.rtp(1, b"words"));
        let frames = [rig.local.next().0, rig.local.next().0];
        (frames.iter().all(|frame| frame[..6] == mac) && rig.in_the_kernel() > earlier)
            .then_some(())
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn it_follows_a_neighbour_and_a_route_on_a_host_that_forwards_no_ip() {
    for ipv6 in [false, true] {
        let rig = Rig::new(Mode { ipv6, ..KERNEL });
        std::fs::write("/proc/sys/net/ipv4/ip_forward", "0").unwrap();
        let ([server, ..], [peers, router]) =
            (rig.crew(json!({})), [2, 9].map(|host| rig.local.host(host)));
        talk_until_sent_to(&rig, &server, [2, 0, 0, 0, 1, 2]);
        ip(&format!(
            "neighbour replace {peers} dev net1 lladdr 02:00:00:00:01:07"
        ));
        talk_until_sent_to(&rig, &server, [2, 0, 0, 0, 1, 7]);
        ip(&format!(
            "neighbour replace {router} dev net1 lladdr 02:00:00:00:01:09"
        ));
        ip(&format!("route add {peers} via {router}"));
        talk_until_sent_to(&rig, &server, [2, 0, 0, 0, 1, 9]);
        assert!(ip(&format!("neighbour show {router}")).contains("PERMANENT"));
    }
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn an_absent_listener_keeps_nobody_out_of_the_kernel_and_is_found_when_it_comes() {
    let rig = Rig::new(KERNEL);
    let [server, ..] = rig.crew(json!({}));
    let [floor, media] = [7002, 7000].map(|port| format!("{}:{port}", rig.local.host(3)));
    rig.relay.api(
        "PUT",
        "c/participants/late",
        json!({"user": "late", "floor": floor, "media": media}),
        201,
    );
    rig.warm_up(&server, 0);
    rig.local
        .namespace
        .ip(&format!("address add {} dev far", rig.local.with_prefix(3)));
    eventually("the latecomer to hear", || {
        let earlier = rig.in_the_kernel();
        rig.partner.play(&server, &server.rtp(1, b"words"));
        rig.partner.play(&server, &server.rtp(2, b"more words"));
        let ports: Vec<u16> = (0..4).map(|_| rig.local.next().1).collect();
        (ports.contains(&7000) && rig.in_the_kernel() == earlier + 2.0).then_some(())
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn speech_passes_a_bridge() {
    let rig = Rig::new(KERNEL);
    let address = rig.local.with_prefix(1);
    let moves = [
        format!("address del {address} dev net1"),
        format!("address add {address} dev bridge0"),
    ];
    ip("link add bridge0 address 02:00:00:00:01:01 up type bridge");
    ip("link set net1 master bridge0");
    moves.iter().for_each(|command| drop(ip(command)));
    let [server, alice, _] = rig.crew(json!({"timers": {"t1_ms": 600_000}}));
    server.peer.grant(&alice.peer);
    rig.warm_up(&alice, 0);
    let earlier = rig.in_the_kernel();
    rig.local.play(&alice, &alice.rtp(1, b"words"));
    assert_eq!([rig.local.next().1, rig.partner.next().1], [6002, 5000]);
    assert_eq!(rig.in_the_kernel(), earlier + 1.0);
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn an_ipsec_policy_or_a_listener_on_this_host_leaves_speech_to_the_sockets() {
    let with_ipsec = |_: &Rig| {
        drop(ip(
            "xfrm policy add src 203.0.113.1 dst 203.0.113.2 dir out action block",
        ))
    };
    let with_a_recorder = |rig: &Rig| {
        let [floor, media] = [7002, 7000].map(|port| format!("{}:{port}", rig.local.host(1)));
        rig.relay.api(
            "PUT",
            "c/participants/recorder",
            json!({"user": "r", "floor": floor, "media": media}),
            201,
        );
    };
    for change in [with_ipsec as fn(&Rig), with_a_recorder] {
        let rig = Rig::new(KERNEL);
        let [server, ..] = rig.crew(json!({}));
        rig.warm_up(&server, 0);
        change(&rig);
        eventually("the sockets to take over", || {
            rig.partner.play(&server, &server.rtp(1, b"words"));
            rig.local.next();
            (rig.fallbacks("unsupported_route") > 0.0).then_some(())
        });
        assert_eq!(rig.relay.metric("kernel_flows", &[]), 0.0);
    }
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn an_ipsec_policy_is_heeded_for_peers_that_were_silent_when_it_came() {
    let rig = Rig::new(KERNEL);
    let [server, ..] = rig.crew(json!({}));
    rig.warm_up(&server, 0);
    rig.relay.await_metric("kernel_flows", &[], 0.0);
    ip("xfrm policy add src 203.0.113.1 dst 203.0.113.2 dir out action block");
    eventually("a refusal", || {
        rig.partner.play(&server, &server.rtp(1, b"words"));
        let is_refused = rig.fallbacks("unsupported_route") > 0.0;
        // A flow that stayed would have its peers looked at anyway.
        rig.relay.await_metric("kernel_flows", &[], 0.0);
        is_refused.then_some(())
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn rules_for_udp_are_obeyed_and_those_for_ports_are_left_to_the_sockets() {
    for (ipv6, version) in [(false, "-4"), (true, "-6")] {
        let rig = Rig::new(Mode { ipv6, ..KERNEL });
        let ([server, ..], [peers, router]) =
            (rig.crew(json!({})), [2, 9].map(|host| rig.local.host(host)));
        ip(&format!(
            "neighbour replace {router} dev net1 lladdr 02:00:00:00:01:09"
        ));
        ip(&format!("route add {peers} via {router} table 100"));
        ip(&format!(
            "{version} rule add ipproto tcp dport 22 lookup 101"
        ));
        ip(&format!("{version} rule add ipproto udp lookup 100"));
        talk_until_sent_to(&rig, &server, [2, 0, 0, 0, 1, 9]);
        ip(&format!("{version} rule add dport 6000 lookup main"));
        eventually("the sockets to take over", || {
            rig.partner.play(&server, &server.rtp(1, b"words"));
            rig.local.next();
            (rig.fallbacks("unsupported_route") > 0.0).then_some(())
        });
    }
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn a_burst_does_not_wait_for_arp_to_give_up() {
    let rig = Rig::new(KERNEL);
    std::fs::write("/proc/sys/net/ipv4/neigh/net1/mcast_solicit", "1000").unwrap();
    let [server, ..] = rig.crew(json!({}));
    let [floor, media] = [7002, 7000].map(|port| format!("{}:{port}", rig.local.host(3)));
    rig.relay.api(
        "PUT",
        "c/participants/off",
        json!({"user": "off", "floor": floor, "media": media}),
        201,
    );
    rig.warm_up(&server, 0);
    assert!(ip(&format!("neighbour show {}", rig.local.host(3))).contains("INCOMPLETE"));
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn each_of_several_joined_datagrams_gets_its_listeners_payload_type() {
    let rig = Rig::new(KERNEL);
    let [server, _, bob] = rig.crew(json!({}));
    rig.warm_up(&server, 0);
    let frames = [1, 2, 3].map(|sequence| server.rtp(sequence, b"words"));
    let talker = rig.partner.socket(&server);
    setsockopt(&talker, sockopt::UdpGsoSegment, &(frames[0].len() as i32)).unwrap();
    talker
        .send_to(&frames.concat(), server.peer.relay("media"))
        .unwrap();
    let mut heard = Vec::new();
    while heard.len() < frames.len() {
        let (_, port, payload) = rig.local.next();
        if port == bob.at.port() {
            heard.push((payload[1], payload[3], payload.len()));
        }
    }
    assert_eq!(
        heard,
        [1, 2, 3].map(|sequence| (bob.payload_type, sequence, frames[0].len()))
    );
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn speech_that_has_no_listener_does_not_come_up_as_well() {
    let rig = Rig::new(KERNEL);
    let mut server = rig.partner.party("server", 5000, 96);
    rig.create(json!({}), Some(&mut server), &mut []);
    rig.warm_up(&server, 0);
    rig.partner.play(&server, &server.rtp(1, b"words"));
    rig.partner.play(&server, &server.barrier(2));
    rig.relay
        .await_metric("kernel_fallbacks_total", &["too_long"], 1.0);
    assert_eq!(rig.fallbacks("unusual_packet"), 0.0);
}
