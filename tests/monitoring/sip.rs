//! Faults of the SIP side.

use std::net::UdpSocket;

use crate::support::*;
use crate::watched::Watched;

/// Its partner never answers. Returns our participating function's socket, and where that sends to.
fn with_sip(group: &str) -> (Watched, UdpSocket, String) {
    let (host, core, partner) = (private_address(), socket("127.0.0.1"), private_address());
    let watched = Watched::with(&format!(
        "[history]\npath = 'history'\n\
         [sip]\nidentity = 'sip:relay@a.example'\nlocal = '{host}:5060'\npartner = '{host}:5062'\n\
         participating = 'sip:{}'\n\
         [sip.partners.county]\nidentity = 'sip:server@b.example'\naddress = '{partner}'\n{group}",
        core.local_addr().unwrap()
    ));
    (watched, core, format!("{host}:5060"))
}

#[test]
#[ignore = "needs prometheus"]
fn a_user_whom_sip_keeps_refusing_raises_an_alert_and_is_in_the_timeline() {
    let group = "[[group]]\nid = 'g'\nuri = 'sip:g@a.example'\nmembers = ['sip:alice@a.example']";
    let (watched, core, relay) = with_sip(group);
    let (own, offer) = (core.local_addr().unwrap(), Peer::new("eve").sdp(""));
    for n in 0..3 {
        let invite = format!(
            "INVITE sip:g@a.example SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{n}\r\nMax-Forwards: 70\r\n\
             From: <sip:eve@a.example>;tag={n}\r\nTo: <sip:g@a.example>\r\nCall-ID: {n}@a.example\r\nCSeq: 1 INVITE\r\n\
             Contact: <sip:eve@{own}>\r\nP-Asserted-Identity: <sip:eve@a.example>\r\n\
             Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n\
             Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n\
             Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{offer}",
            offer.len()
        );
        core.send_to(invite.as_bytes(), &relay).unwrap();
    }
    watched.screen.raises("McpttSipRefusals", "orange");
    let timeline = text(&run(&["calls", "explain", "g", "--target", &watched.relay.url]).stdout);
    assert!(
        timeline.contains("! SIP refused sip:eve@a.example with 403, 3 times"),
        "{timeline}"
    );
}

#[test]
#[ignore = "needs prometheus"]
fn a_group_that_cannot_join_its_partners() {
    let (watched, ..) = with_sip("");
    let join = serde_json::json!({"partner": "county", "uri": "sip:flood@b.example", "user": "sip:city@b.example"});
    let group = serde_json::json!({"uri": "sip:g@a.example", "kind": "chat", "members": ["sip:alice@a.example"], "join": join});
    let answer = watched
        .relay
        .request("PUT", "/v1/groups/g", group.to_string());
    assert_eq!(answer.status, 201, "{}", answer.body);
    watched.screen.raises("McpttSipGroupsUnjoined", "red");
}
