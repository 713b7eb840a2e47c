//! A group that invites its partner (10.1.1.5.5).

use serde_json::{from_value, json};

use super::rig::*;
use super::text::Dialog;

fn regrouped(kind: &str) -> Rig {
    Rig::new(&format!(
        "kind = '{kind}'\nregrouped = {{ partner = 'county', uri = '{THEIR_GROUP}' }}"
    ))
}

fn partner_accepts(rig: &mut Rig, group: &str) -> Dialog {
    let invite = rig.take_for("INVITE", group);
    rig.county_sends(&invite.response(200, COUNTY_AT).with_sdp(&rig.sdp()));
    Dialog::of_callee(&invite, COUNTY_AT)
}

#[test]
fn the_crew_waits_three_seconds_for_a_partner_that_rings_and_is_merged_when_that_answers() {
    let mut rig = regrouped("prearranged");
    rig.core_sends(&rig.invite_by("alice"));
    let to_county = rig.take_for("INVITE", THEIR_GROUP);
    rig.county_sends(&to_county.response(100, COUNTY_AT));
    rig.wait(2.9);
    assert_eq!(rig.kinds(), [""; 0]);
    rig.wait(0.2);
    rig.answers("bob");
    rig.take("200 INVITE");
    let role = |rig: &Rig| json!(rig.call().unwrap().role);
    assert_eq!(
        (role(&rig), rig.present()),
        (json!("controlling"), vec!["alice".into(), "bob".into()])
    );
    rig.wait(20.0);
    rig.county_sends(&to_county.response(200, COUNTY_AT).with_sdp(&rig.sdp()));
    assert_eq!(role(&rig), "non-controlling");
}

#[test]
fn a_partner_out_of_reach_is_tried_again_and_one_that_refuses_only_when_there_is_news() {
    let mut rig = regrouped("chat");
    let mut alice = rig.calls_in(&rig.invite_by("alice"));
    let refuse = |rig: &mut Rig, status| {
        let invite = rig.take_for("INVITE", THEIR_GROUP);
        rig.county_sends(&invite.response(status, COUNTY_AT));
        rig.kinds();
    };
    refuse(&mut rig, 503);
    rig.wait(10.0);
    refuse(&mut rig, 480);
    rig.wait(100.0);
    assert_eq!(rig.kinds(), [""; 0]);
    rig.calls_in(&rig.invite_by("bob"));
    refuse(&mut rig, 480);
    rig.restart();
    refuse(&mut rig, 480);
    rig.core_sends(
        &alice
            .request("INVITE")
            .with_sdp_and_info(&rig.sdp(), &[("emergency-ind", "true")]),
    );
    assert_eq!(
        rig.take_for("INVITE", THEIR_GROUP).element("emergency-ind"),
        Some("true")
    );
}

#[test]
fn the_partners_dialog_follows_an_edit_and_ends_with_the_last_member() {
    let mut rig = regrouped("chat");
    let mut alice = rig.calls_in(&rig.invite_by("alice"));
    let flood = partner_accepts(&mut rig, THEIR_GROUP);

    let patch = from_value(json!({"regrouped": {"uri": "sip:storm@county.example"}})).unwrap();
    rig.block_on(rig.node.groups.patch("fire", &patch, &Default::default()))
        .unwrap();
    rig.settle();
    rig.take_in("BYE", &flood);
    let storm = partner_accepts(&mut rig, "sip:storm@county.example");

    rig.core_sends(&alice.request("BYE"));
    rig.take_in("BYE", &storm);
    assert!(rig.call().is_none());
}
