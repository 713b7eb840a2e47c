//! Two relays, of which City's has regrouped its group into County's.

use std::fs;
use std::path::Path;

use mcptt_relay::wire::Field;
use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tempfile::TempDir;

use crate::agency::*;
use crate::endpoint::Endpoint;
use crate::sip_text::Sip;
use crate::support::{Peer, eventually, private_address};

/// Writes `ca.crt`, and a certificate and a key for each name.
fn certify(folder: &Path, names: &[&str]) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    fs::write(folder.join("ca.crt"), authority.pem()).unwrap();
    for name in names {
        let key = KeyPair::generate().unwrap();
        let request = CertificateParams::new([format!("{name}.example")]).unwrap();
        fs::write(
            folder.join(format!("{name}.crt")),
            request.signed_by(&key, &authority).unwrap().pem(),
        )
        .unwrap();
        fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
    }
}

/// City has Alice, and County has Bob. `certificates` are those that each shows.
fn start(transport: &str, certificates: [&str; 2]) -> ([Agency; 2], TempDir) {
    let (folder, hosts) = (
        TempDir::new().unwrap(),
        [private_address(), private_address()],
    );
    certify(folder.path(), &["city", "county", "other"]);
    let regrouped = format!("regrouped = {{ partner = 'county', uri = '{GROUP}' }}");
    let agencies = [
        (0, "city", "county", "alice", &*regrouped),
        (1, "county", "city", "bob", ""),
    ];
    let agencies = agencies.map(|(index, us, them, member, keys)| {
        let (host, theirs, path) = (&hosts[index], &hosts[1 - index], folder.path().display());
        let (port, tls_name) = match transport {
            "tls" => (5061, format!("tls_name = '{them}.example'")),
            _ => (5062, String::new()),
        };
        let shown = certificates[index];
        let toml = format!(
            "[sip.tls]\ncertificate = '{path}/{shown}.crt'\nkey = '{path}/{shown}.key'\nca = '{path}/ca.crt'\n\
             partner = '{host}:5061'\n\
             [sip.partners.{them}]\nidentity = 'sip:mcptt@{them}.example'\naddress = '{theirs}:{port}'\n\
             transport = '{transport}'\n{tls_name}\n\
             [[group]]\nid = 'fire'\nuri = '{GROUP}'\npartners = ['{them}']\nmembers = ['sip:{member}@a.example']\n{keys}"
        );
        Agency::start(us, host, &toml)
    });
    (agencies, folder)
}

fn talk(talker: &Peer, listener: &Peer) {
    talker.send(FloorRequest, []);
    talker.expect(FloorGranted);
    let named = Field::GrantedPartysIdentity(talker.user());
    assert!(
        listener
            .expect(FloorTaken)
            .fields()
            .any(|field| field == named)
    );
    listener.hears(&talker.speak());
    talker.send(FloorRelease, []);
    listener.expect(FloorIdle);
    talker.expect(FloorIdle);
}

#[test]
fn two_agencies_talk_and_share_an_emergency_across_restarts_on_each_transport() {
    for transport in ["udp", "tcp", "tls"] {
        let ([mut city, mut county], _certificates) = start(transport, ["city", "county"]);
        let [mut alice, mut bob] = ["alice", "bob"].map(Peer::new);
        city.core.send(&city.invite_by(&alice));
        let mut bobs = county.answers(&mut bob);
        let (mut alices, accepted) = city.core.acknowledge();
        tune(&mut alice, &accepted);
        assert!(accepted.header("Warning").contains("148"), "{transport}");
        talk(&alice, &bob);
        talk(&bob, &alice);
        assert_eq!(
            city.relay
                .metric("dropped_total", &["reason=\"unknown_source\""]),
            0.0
        );

        city.relay.restart(Signal::SIGKILL);
        let emergency = [("emergency-ind", "true")];
        county.core.invite(
            &bobs
                .request("INVITE")
                .with_sdp_and_info(&bob.sdp(TERMS), &emergency),
        );
        let (_, told) = city.core.answer(&alice.sdp(TERMS));
        assert_eq!(told.element("emergency-ind"), Some("true"));
        assert_eq!(told.element("mcptt-calling-user-id"), Some(&*bob.user()));
        assert_eq!(city.relay.show("fire")["call_type"], "emergency");

        county.relay.restart(Signal::SIGKILL);
        city.core.send(&alices.request("BYE"));
        city.core.expect("200 BYE");
        // The gauge is also 0 just after a start, so it is not enough to wait for that.
        eventually("Bob to be the first in the county's call", || {
            let call = county.relay.show("fire");
            (call["participants"][0]["dialog"]["call_id"] == bobs.call_id).then_some(())
        });
        county
            .relay
            .await_metric("sip_dialogs", &["side=\"partner\""], 0.0);
        assert!(city.relay.calls().is_empty());
    }
}

#[test]
fn a_certificate_for_another_name_is_refused_at_either_end_and_the_crew_gets_its_call_alone() {
    for certificates in [["other", "county"], ["city", "other"]] {
        let ([mut city, county], _certificates) = start("tls", certificates);
        city.calls_in(&mut Peer::new("alice"));
        assert_eq!(city.relay.show("fire")["role"], "controlling");
        let suspicious = if certificates[0] == "other" {
            &county
        } else {
            &city
        };
        eventually("the refusal to be counted", || {
            (suspicious
                .relay
                .metric("sip_dropped_total", &["side=\"partner\""])
                >= 1.0)
                .then_some(())
        });
        assert!(county.relay.calls().is_empty());
    }
}

#[test]
fn a_partner_that_is_set_to_tls_is_not_believed_in_the_clear() {
    let ([city, county], _certificates) = start("tls", ["city", "county"]);
    let [from, to] = [&city, &county].map(|agency| agency.core.relay.ip().to_string());
    let in_the_clear = Endpoint::new(&from, &format!("{to}:5062"));
    let invite = Sip::request(
        "INVITE",
        in_the_clear.address,
        "sip:mcptt@city.example",
        GROUP,
    );
    in_the_clear.send(&invite.with_sdp(&Peer::new("relay").sdp(TERMS)));
    county
        .relay
        .await_metric("sip_dropped_total", &["reason=\"stranger\""], 1.0);
    assert!(county.relay.calls().is_empty());
}
