//! Where packets leave from, and what keeps them from leaving.

mod support;

use std::io::IoSliceMut;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsRawFd;

use mcptt_relay::wire::Kind::*;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use serde_json::json;
use support::*;

/// The peers' own checks compare each packet's source with the address that they were given.
fn talk_with_a_wildcard_bind(wildcard: &str, given: &str, peers: &str) {
    let side = format!("address = '{wildcard}'\nadvertise = '{given}'");
    let relay = Relay::with(&format!("[local]\n{side}\n[partner]\n{side}"));
    let [mut server, mut alice, mut bob] =
        ["server", "alice", "bob"].map(|name| Peer::on(peers, name));
    relay.create(
        "c",
        json!({}),
        Some(&mut server),
        &mut [&mut alice, &mut bob],
    );
    server.grant(&alice);
    let speech = alice.speak();
    [&server, &bob]
        .into_iter()
        .for_each(|listener| listener.hears(&speech));
    let speech = server.speak();
    [&alice, &bob]
        .into_iter()
        .for_each(|listener| listener.hears(&speech));
}

#[test]
#[ignore = "needs root and iproute2"]
fn packets_leave_from_the_address_that_peers_were_given() {
    isolate();
    ip("address add 2001:db8::2/128 dev lo");
    talk_with_a_wildcard_bind("0.0.0.0", "127.0.0.2", "127.0.0.1");
    talk_with_a_wildcard_bind("::", "2001:db8::2", "::1");
}

/// The TTL, or the hop limit, of the next packet.
fn hops_left(socket: &UdpSocket) -> i32 {
    let (mut payload, mut control) = ([0; 2048], nix::cmsg_space!(i32));
    let mut payload = [IoSliceMut::new(&mut payload)];
    let packet = recvmsg::<()>(
        socket.as_raw_fd(),
        &mut payload,
        Some(&mut control),
        MsgFlags::empty(),
    )
    .unwrap();
    match packet.cmsgs().unwrap().next() {
        Some(ControlMessageOwned::Ipv4Ttl(hops) | ControlMessageOwned::Ipv6HopLimit(hops)) => hops,
        other => panic!("{other:?}"),
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_multicast_bearer_leaves_by_the_local_side_and_can_pass_routers() {
    isolate();
    let gateway = Namespace::new();
    // The routes would send it elsewhere.
    ip("link add other up type veth peer others-end");
    ip("link set others-end up");
    ip("route add 224.0.0.0/4 dev other");
    ip("route add multicast ff05::/16 dev other table local metric 1");
    ip(&format!(
        "link add lan up type veth peer lan netns {}",
        gateway.0
    ));
    _ = [
        "address add 192.0.2.1/24 dev lan",
        "address add 2001:db8::1/64 dev lan nodad",
    ]
    .map(ip);
    _ = ["address add 192.0.2.2/24 dev lan", "link set lan up"].map(|step| gateway.ip(step));

    let sides = [
        ("address = '192.0.2.1'", "239.1.1.1", 32),
        (
            "address = '0.0.0.0'\nadvertise = '192.0.2.1'\nmulticast_ttl = 5",
            "239.1.1.2",
            5,
        ),
        ("address = '2001:db8::1'", "ff05::11", 32),
        (
            "address = '::'\nadvertise = '2001:db8::1'\nmulticast_ttl = 5",
            "ff05::12",
            5,
        ),
    ];
    for (side, group, hops) in sides {
        let listener = gateway.within(|| {
            let (listener, lan) = (socket(group), nix::net::if_::if_nametoindex("lan").unwrap());
            match group.parse().unwrap() {
                IpAddr::V4(group) => listener
                    .join_multicast_v4(&group, &[192, 0, 2, 2].into())
                    .unwrap(),
                IpAddr::V6(group) => listener.join_multicast_v6(&group, lan).unwrap(),
            }
            let _ = (
                setsockopt(&listener, sockopt::Ipv4RecvTtl, &true),
                setsockopt(&listener, sockopt::Ipv6RecvHopLimit, &true),
            );
            listener
        });
        let (relay, mut server) = (
            Relay::with(&format!("[local]\n{side}")),
            Peer::new("server"),
        );
        let to = listener.local_addr().unwrap();
        relay.create(
            "c",
            json!({"bearer": {"floor": to, "media": to}}),
            Some(&mut server),
            &mut [],
        );
        server.send(FloorTaken, []);
        server.speak();
        assert_eq!(
            [hops_left(&listener), hops_left(&listener)],
            [hops; 2],
            "{side}"
        );
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn listeners_who_are_absent_from_the_lan_cost_the_others_no_speech() {
    isolate();
    _ = [
        "link add lan up type veth peer nobody",
        "link set nobody up",
        "address add 192.0.2.1/24 dev lan",
    ]
    .map(ip);
    // The look-ups outlast the test, however slow that is.
    ip("ntable change name arp_cache dev lan retrans 60000");
    let relay = Relay::with(&format!(
        "{}[limits]\nmedia_rate = 100000",
        sides("192.0.2.1")
    ));
    let [mut server, mut present] = ["server", "present"].map(|name| Peer::on("192.0.2.1", name));
    relay.create("c", json!({}), Some(&mut server), &mut []);
    for host in 2..252 {
        let leg = json!({"user": "sip:absent", "floor": format!("192.0.2.{host}:9"), "media": format!("192.0.2.{host}:10")});
        relay.api("PUT", &format!("c/participants/{host}"), leg, 201);
    }
    present.answer = relay.api("PUT", "c/participants/present", present.participant(), 201);
    (0..300).for_each(|_| present.hears(&server.speak()));
    assert_eq!(relay.metric("dropped_total", &["send_failed"]), 0.0);
}

#[test]
#[ignore = "needs root and setpriv"]
fn a_relay_that_gets_smaller_buffers_than_the_packaged_sysctls_give_says_so() {
    let relay = Relay::launch(
        &["setpriv", "--bounding-set", "-net_admin"],
        &Relay::configuration(""),
    );
    let packaged = include_str!("../deploy/sysctl.conf")
        .lines()
        .find_map(|line| line.strip_prefix("net.core.wmem_max = "));
    let has = std::fs::read_to_string("/proc/sys/net/core/wmem_max").unwrap();
    let [has, wanted]: [u64; 2] =
        [has.trim(), packaged.unwrap()].map(|number| number.parse().unwrap());
    let warning = relay
        .logged("socket buffers are too small")
        .into_iter()
        .find(|line| line["sysctl"] == "net.core.wmem_max");
    assert_eq!(
        warning.map(|line| json!([line["has"], line["wanted"]])),
        (has < wanted).then(|| json!([has, wanted]))
    );
}
