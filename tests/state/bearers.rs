//! A multicast bearer follows its side's address from one interface to another.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::Duration;

use nix::net::if_::if_nametoindex;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::*;

/// Our address, its prefix, and the bearer's address.
const VERSIONS: [(&str, &str, &str); 2] = [
    ("192.0.2.1", "24", "239.7.7.7:7000"),
    ("2001:db8:a::1", "64 nodad", "[ff3e::8000:1]:7000"),
];

fn add_link(name: &str) {
    ip(&format!("link add {name} up type veth peer {name}far"));
    ip(&format!("link set {name}far up"));
}

/// The server talks until a radio on the link `lan` hears it. Linux loops back only what leaves by that link.
fn is_heard(server: &Peer, bearer: &str, own: &str) {
    let radio = UdpSocket::bind(bearer).unwrap();
    match (radio.local_addr().unwrap().ip(), own.parse::<Ipv4Addr>()) {
        (IpAddr::V4(group), Ok(own)) => radio.join_multicast_v4(&group, &own),
        (IpAddr::V6(group), _) => radio.join_multicast_v6(&group, if_nametoindex("lan").unwrap()),
        _ => panic!("two IP versions"),
    }
    .unwrap();
    radio
        .set_read_timeout(Some(Duration::from_millis(20)))
        .unwrap();
    eventually("speech on the bearer", || {
        server.speak();
        radio.recv(&mut [0; 200]).ok()
    });
}

fn call_with_a_bearer(relay: &Relay, bearer: &str) -> Peer {
    let mut server = Peer::new("server");
    relay.create(
        "c",
        json!({"bearer": {"media": bearer}}),
        Some(&mut server),
        &mut [],
    );
    server
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_bearer_outlasts_its_link_and_is_counted_meanwhile() {
    for (own, prefix, bearer) in VERSIONS {
        isolate();
        let make_lan = || {
            add_link("lan");
            ip(&format!("address add {own}/{prefix} dev lan"));
        };
        make_lan();
        let relay = Relay::with(&format!("[local]\naddress = '{own}'"));
        let server = call_with_a_bearer(&relay, bearer);
        is_heard(&server, bearer, own);
        ip("link del lan");
        relay.await_metric("bearers_without_interface", &[], 1.0);
        eventually("a refusal that names the address", || {
            relay.request("PUT", "/v1/calls/d", "{}").json()["detail"]
                .as_str()?
                .contains(own)
                .then_some(())
        });
        make_lan();
        relay.await_metric("bearers_without_interface", &[], 0.0);
        is_heard(&server, bearer, own);
    }
}

#[test]
#[ignore = "needs root, iproute2 and redis-server"]
fn a_bearer_leaves_by_its_own_side_after_a_takeover() {
    for (own, prefix, bearer) in VERSIONS {
        isolate();
        add_link("wan");
        add_link("lan");
        ip("-6 route add multicast ff3e::/16 dev wan table local");
        let (redis, floating) = (Redis::start(), format!("{own}/{prefix} dev lan"));
        ip(&format!("address add {floating}"));
        let mut relay = Relay::with(&format!(
            "[local]\naddress = '{own}'\n{}",
            redis.table("north")
        ));
        let server = call_with_a_bearer(&relay, bearer);
        relay.stop(Signal::SIGTERM);
        ip(&format!("address del {}", floating.replace(" nodad", "")));
        relay.start_again();
        relay.await_metric("port_sets", &["local"], 1.0);
        ip(&format!("address add {floating}"));
        eventually("the relay to serve", || relay.is_ready().then_some(()));
        is_heard(&server, bearer, own);
        assert_eq!(relay.metric("bearers_without_interface", &[]), 0.0);
    }
}
