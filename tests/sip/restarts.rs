//! Dialogs across a failover.

use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::agency::*;
use crate::endpoint::Endpoint;
use crate::support::site::{LOCAL, PARTNER, Site};
use crate::support::{Peer, eventually};

#[test]
#[ignore = "needs root, iproute2 and redis-server"]
fn the_standby_goes_on_with_each_dialog_in_either_direction() {
    let mut site = Site::new();
    let (mut core, mut county) = (
        Endpoint::new(LOCAL, "192.0.2.10:5060"),
        Endpoint::new(PARTNER, "198.51.100.10:5062"),
    );
    let sip = sip_table("city", "192.0.2.10", &core.address)
        .replace("192.0.2.10:5062", "198.51.100.10:5062");
    let tables = sip + &county_and_group(&county.address, "members = ['sip:alice@a.example']");
    for node in &mut site.nodes {
        let file = node.relay.path("relay.toml");
        std::fs::write(
            &file,
            std::fs::read_to_string(&file).unwrap() + "\n" + &tables,
        )
        .unwrap();
        node.relay.restart(Signal::SIGTERM);
    }
    site.nodes[0].set_addresses(true);
    assert_eq!(site.serving(), 0);

    let (mut alice, mut server) = (Peer::on(LOCAL, "alice"), Peer::on(PARTNER, "server"));
    let [alices_sdp, servers_sdp] = [(&alice, LOCAL), (&server, PARTNER)]
        .map(|(peer, host)| peer.sdp(TERMS).replace("127.0.0.1", host));
    let mut invite = invite_by_county(&county, &server);
    invite.body = invite.body.replace(&server.sdp(TERMS), &servers_sdp);
    county.send(&invite);
    let (alices, to_alice) = core.answer(&alices_sdp);
    let (mut countys, accepted) = county.acknowledge();
    tune(&mut alice, &to_alice);
    tune(&mut server, &accepted);

    site.nodes[0].relay.stop(Signal::SIGKILL);
    site.nodes[0].set_addresses(false);
    site.nodes[1].set_addresses(true);
    assert_eq!(site.serving(), 1);
    county.invite(
        &countys
            .request("INVITE")
            .with_sdp_and_info(&servers_sdp, &[("emergency-ind", "true")]),
    );
    let (_, told) = core.answer(&alices_sdp);
    assert_eq!(
        (told.header("Call-ID"), told.sequence()),
        (&*alices.call_id, to_alice.sequence() + 1)
    );
    alice.send(FloorRequest, []);
    server.expect(FloorRequest);

    county.send(&countys.request("BYE"));
    county.expect("200 BYE");
    let standby = &site.nodes[1].relay;
    eventually("the split", || {
        (standby.show("fire")["role"] == "controlling").then_some(())
    });
    standby.api("DELETE", "fire", Value::Null, 204);
    assert_eq!(core.confirm("BYE").header("Call-ID"), alices.call_id);
}
