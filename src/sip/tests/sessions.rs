//! Session timers (RFC 4028).

use super::rig::*;
use super::text::{Dialog, Sip};
use crate::floor::CallType;

/// A chat group's call, with Alice in it on these terms.
fn alice_with(terms: impl Fn(Sip) -> Sip) -> (Rig, Dialog) {
    let mut rig = Rig::new("kind = 'chat'");
    let alice = rig.calls_in(&terms(rig.invite_by("alice")));
    rig.kinds();
    (rig, alice)
}

fn refreshing_itself(request: Sip) -> Sip {
    request
        .with("Supported", "timer")
        .with("Session-Expires", "90")
}

#[test]
fn a_radio_that_refreshes_by_update_stays_and_one_that_vanishes_leaves() {
    let (mut rig, mut alice) = alice_with(refreshing_itself);
    for _ in 0..5 {
        rig.wait(45.0);
        rig.core_sends(&refreshing_itself(alice.request("UPDATE")));
        assert_eq!(
            rig.take("200 UPDATE").header("Session-Expires"),
            "90;refresher=uac"
        );
        assert_eq!(rig.kinds(), [""; 0]);
    }
    rig.wait(89.0);
    assert_eq!(rig.present(), ["alice"]);
    rig.wait(2.0);
    rig.take("BYE");
    assert!(rig.call().is_none());
}

#[test]
fn we_refresh_for_a_radio_that_knows_no_timers_by_update_if_it_takes_that() {
    for (allowed, method) in [("INVITE, UPDATE", "UPDATE"), ("INVITE", "INVITE")] {
        let (mut rig, _) = alice_with(|invite| invite.with("Allow", allowed));
        for _ in 0..3 {
            rig.wait(899.0);
            assert!(!rig.kinds().contains(&method.to_owned()));
            rig.wait(1.0);
            let refresh = rig.take(method);
            rig.core_sends(&refresh.response(200, CORE_AT).with_sdp(&rig.sdp()));
        }
        assert_eq!(rig.present(), ["alice"]);
    }
}

#[test]
fn a_lost_refresh_ends_nothing_but_a_481_does() {
    let (mut rig, _) = alice_with(|invite| invite);
    rig.wait(1500.0);
    assert_eq!(rig.present(), ["alice"]);
    rig.kinds();
    while rig.sent.is_empty() {
        rig.wait(0.5);
    }
    let refresh = rig.take("INVITE");
    rig.core_sends(&refresh.response(481, CORE_AT));
    assert!(rig.call().is_none());
}

#[test]
fn too_short_a_session_gets_422_and_a_members_422_gets_a_longer_one() {
    let mut rig = Rig::new("");
    rig.county_sends(&refreshing_itself(rig.invite_by_county()).with("Session-Expires", "30"));
    assert_eq!(rig.take("422 INVITE").header("Min-SE"), "90");
    assert!(rig.call().is_none());

    rig.county_sends(&rig.invite_by_county());
    let first = rig.take_for("INVITE", &user("alice"));
    rig.core_sends(&first.response(422, CORE_AT).with("Min-SE", "3600"));
    let second = rig.take_for("INVITE", &user("alice"));
    assert_eq!(
        (second.header("Session-Expires"), second.sequence()),
        ("3600", 2)
    );
}

#[test]
fn the_call_splits_when_the_partners_session_expires() {
    let mut rig = Rig::new("kind = 'chat'");
    rig.calls_in(&rig.invite_by("alice"));
    rig.county_sends(&refreshing_itself(rig.invite_by_county()));
    let mut county = Dialog::of_caller(&rig.take("200 INVITE"), COUNTY_AT);
    rig.county_sends(&county.request("ACK"));
    rig.wait(89.0);
    assert!(rig.has_a_controller());
    rig.wait(2.0);
    assert!(!rig.has_a_controller() && rig.present() == ["alice"]);
}

#[test]
fn a_refresh_never_presses_the_button() {
    let (mut rig, mut alice) = alice_with(|invite| invite);
    rig.calls_in(&rig.invite_by("bob"));
    let pressing = rig
        .sdp()
        .replace("mc_queueing", "mc_implicit_request;mc_queueing");
    rig.core_sends(&alice.request("INVITE").with_sdp(&pressing));
    assert!(!rig.take("200 INVITE").sdp().contains("mc_implicit_request"));
    assert_eq!(rig.call().unwrap().talkers.unwrap_or_default().len(), 0);
    rig.core_sends(&alice.request("ACK"));

    rig.core_sends(
        &alice
            .request("INVITE")
            .with_sdp_and_info(&pressing, &[("emergency-ind", "true")]),
    );
    assert_eq!(rig.call().unwrap().talkers.unwrap().len(), 1);
}

#[test]
fn a_new_process_goes_on_with_the_timers_and_tells_what_was_still_to_be_told() {
    let mut rig = Rig::new("");
    let [mut county, alice, bob] = rig.call_from_county();
    rig.county_sends(
        &county
            .request("INVITE")
            .with_sdp_and_info(&rig.sdp(), &[("emergency-ind", "true")]),
    );
    let (to_alice, lost) = (rig.take_in("INVITE", &alice), rig.take_in("INVITE", &bob));
    rig.core_sends(&to_alice.response(200, CORE_AT).with_sdp(&rig.sdp()));
    rig.kinds();

    rig.restart();
    let again = rig.take_in("INVITE", &bob);
    assert!(again.sequence() > lost.sequence() && again.element("emergency-ind") == Some("true"));
    assert_eq!(
        (rig.kinds(), rig.call_type()),
        (vec![], Some(CallType::Emergency))
    );
    rig.wait(1801.0);
    assert!(rig.call().is_none());
}
