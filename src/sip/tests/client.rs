//! `join`: the relay as one client of a partner's server.

use std::io::Write;

use super::rig::*;
use super::text::{Dialog, Sip, info};

fn joining(partner_keys: &str) -> Rig {
    let join = format!(
        "{{ partner = 'county', uri = '{THEIR_GROUP}', user = 'sip:city@county.example' }}"
    );
    Rig::with(
        partner_keys,
        &format!(
            "kind = 'chat'\nmembers = ['{}']\njoin = {join}",
            user("alice")
        ),
    )
}

/// Accepts each step of the sign-in, and returns the INVITE.
fn sign_in(rig: &mut Rig) -> Sip {
    for (method, event) in [
        ("REGISTER", ""),
        ("PUBLISH", "poc-settings"),
        ("PUBLISH", "presence"),
    ] {
        let request = rig.take(method);
        assert_eq!(request.header("Event"), event);
        rig.county_sends(&request.response(200, COUNTY_AT));
    }
    rig.take("INVITE")
}

fn unjoined(rig: &Rig) -> i64 {
    rig.node.facilities.metrics.sip.unjoined_groups.get()
}

#[test]
fn it_tries_again_after_pauses_that_double_while_the_crew_has_its_call() {
    let mut rig = joining("");
    rig.calls_in(&rig.invite_by("alice"));
    for pause in [1.0, 2.0, 4.0, 8.0, 16.0, 30.0, 30.0] {
        let invite = sign_in(&mut rig);
        rig.county_sends(&invite.response(403, COUNTY_AT));
        rig.wait(pause - 0.1);
        assert_eq!(rig.kinds(), ["ACK"]);
        assert!(unjoined(&rig) == 1 && !rig.has_a_controller() && rig.present() == ["alice"]);
        rig.wait(0.1);
    }
    let invite = sign_in(&mut rig);
    rig.county_sends(&invite.response(200, COUNTY_AT).with_sdp(&rig.sdp()));
    assert!(unjoined(&rig) == 0 && rig.has_a_controller());

    rig.wait(40.0);
    rig.county_sends(&Dialog::of_callee(&invite, COUNTY_AT).request("BYE"));
    rig.kinds();
    rig.wait(1.0);
    sign_in(&mut rig);
}

#[test]
fn a_new_process_keeps_the_dialog_and_only_signs_in_again() {
    let mut rig = joining("");
    let invite = sign_in(&mut rig);
    rig.county_sends(&invite.response(200, COUNTY_AT).with_sdp(&rig.sdp()));
    rig.kinds();
    rig.restart();
    for method in ["REGISTER", "PUBLISH", "PUBLISH"] {
        let request = rig.take(method);
        rig.county_sends(&request.response(200, COUNTY_AT));
    }
    assert!(rig.kinds().is_empty() && rig.has_a_controller());
}

#[test]
fn a_challenge_is_met_once_and_the_password_is_never_sent() {
    let mut password = tempfile::NamedTempFile::new().unwrap();
    writeln!(password, "a-long-enough-password").unwrap();
    let mut rig = joining(&format!(
        "username = 'city'\npassword_file = {:?}",
        password.path()
    ));
    let challenge = |request: &Sip| {
        let demand = "Digest realm=\"county.example\", nonce=\"abc\", algorithm=SHA-256";
        request
            .response(401, COUNTY_AT)
            .with("WWW-Authenticate", demand)
    };
    let first = rig.take("REGISTER");
    rig.county_sends(&challenge(&first));
    let second = rig.take("REGISTER");

    let hash = |text: &str| hex::encode(<sha2::Sha256 as sha2::Digest>::digest(text));
    let (secret, request) = (
        hash("city:county.example:a-long-enough-password"),
        hash("REGISTER:sip:county.example"),
    );
    assert!(
        second
            .header("Authorization")
            .contains(&hash(&format!("{secret}:abc:{request}"))),
        "{second:?}"
    );
    assert!(second.sequence() > first.sequence() && !second.text().contains("a-long-enough"));
    rig.county_sends(&challenge(&second));
    assert_eq!(rig.kinds(), ["PUBLISH"]);
}

#[test]
fn the_registration_is_renewed_in_half_the_time_that_the_server_grants() {
    let mut rig = joining("");
    let register = rig.take("REGISTER");
    rig.county_sends(&register.response(200, COUNTY_AT).with("Expires", "60"));
    for _ in 0..2 {
        let publish = rig.take("PUBLISH");
        rig.county_sends(&publish.response(200, COUNTY_AT).with("SIP-ETag", "first"));
    }
    let invite = rig.take("INVITE");
    rig.county_sends(&invite.response(200, COUNTY_AT).with_sdp(&rig.sdp()));
    rig.wait(29.0);
    assert_eq!(rig.kinds(), ["ACK"]);
    rig.wait(1.0);
    let again = rig.take("REGISTER");
    assert_eq!(again.header("Call-ID"), register.header("Call-ID"));
    rig.county_sends(&again.response(200, COUNTY_AT));
    assert_eq!(rig.take("PUBLISH").header("SIP-If-Match"), "first");
}

#[test]
fn an_emergency_that_the_server_tells_by_message_reaches_the_members_and_does_not_go_back() {
    let mut rig = joining("");
    let invite = sign_in(&mut rig);
    rig.county_sends(&invite.response(200, COUNTY_AT).with_sdp(&rig.sdp()));
    let alice = rig.calls_in(&rig.invite_by("alice"));
    rig.kinds();
    let message = |value| {
        let us = "sip:city@county.example";
        let elements = [
            ("mcptt-request-uri", us),
            ("mcptt-calling-group-id", THEIR_GROUP),
            ("emergency-ind", value),
        ];
        Sip::request("MESSAGE", COUNTY_AT, COUNTY, us)
            .with_body("application/vnd.3gpp.mcptt-info+xml", &info(&elements))
    };
    rig.core_sends(&message("true"));
    assert_eq!(rig.kinds(), ["405 MESSAGE"]);
    for value in ["true", "false"] {
        rig.county_sends(&message(value));
        let told = rig.take_in("INVITE", &alice);
        assert_eq!(told.element("emergency-ind"), Some(value));
        rig.core_sends(&told.response(200, CORE_AT).with_sdp(&rig.sdp()));
        assert_eq!(rig.kinds(), ["200 MESSAGE", "ACK"]);
    }
}

#[test]
fn an_emergency_ends_when_its_server_has_gone_and_no_member_is_left() {
    let mut rig = joining("");
    let invite = sign_in(&mut rig);
    rig.county_sends(&invite.response(200, COUNTY_AT).with_sdp(&rig.sdp()));
    let mut server = Dialog::of_callee(&invite, COUNTY_AT);
    rig.county_sends(
        &server
            .request("INVITE")
            .with_sdp_and_info(&rig.sdp(), &[("emergency-ind", "true")]),
    );
    rig.county_sends(&server.request("BYE"));
    rig.wait(1.0);
    assert_eq!(sign_in(&mut rig).element("emergency-ind"), None);
}

#[test]
fn the_partner_that_we_have_joined_cannot_join_us_in_turn() {
    let mut rig = joining("");
    let invite = sign_in(&mut rig);
    rig.county_sends(&invite.response(200, COUNTY_AT).with_sdp(&rig.sdp()));
    rig.county_sends(&Sip::request("INVITE", COUNTY_AT, COUNTY, GROUP).with_sdp(&rig.sdp()));
    assert_eq!(rig.kinds(), ["ACK", "482 INVITE"]);
}
