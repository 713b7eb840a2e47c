//! What RFC 3261 asks of a user agent whose messages are lost, repeated, forked or crossed.

use super::rig::*;
use super::text::{Dialog, Sip};
use crate::floor::CallType;

#[test]
fn an_invite_is_repeated_until_its_member_is_given_up_and_nothing_is_left() {
    let mut rig = Rig::with("", "members = ['sip:alice@city.example']");
    rig.county_sends(&rig.invite_by_county());
    rig.wait(29.9);
    assert_eq!(rig.kinds(), ["INVITE"; 6]);
    rig.wait(0.2);
    assert_eq!(rig.kinds(), ["480 INVITE"]);
    assert!(rig.call().is_none());
    rig.wait(300.0);
    assert_eq!(rig.deadline(), None);
}

#[test]
fn a_repeated_invite_makes_one_call_and_a_repeated_200_gets_its_ack_again() {
    let mut rig = Rig::new("");
    let invite = rig.invite_by_county();
    rig.county_sends(&invite);
    rig.county_sends(&invite);
    let accepted = rig
        .take_for("INVITE", &user("alice"))
        .response(200, CORE_AT)
        .with_sdp(&rig.sdp());
    assert_eq!(rig.kinds(), ["INVITE"]);
    rig.core_sends(&accepted);
    rig.core_sends(&accepted);
    let mut kinds = rig.kinds();
    kinds.sort();
    assert_eq!(kinds, ["200 INVITE", "ACK", "ACK"]);
    rig.county_sends(&invite);
    assert!(!rig.kinds().contains(&"INVITE".to_owned()));
}

#[test]
fn our_200_is_repeated_until_its_ack_and_without_one_the_dialog_ends() {
    let mut rig = Rig::new("kind = 'chat'");
    let _bob = rig.calls_in(&rig.invite_by("bob"));
    rig.core_sends(&rig.invite_by("alice"));
    rig.wait(31.9);
    assert_eq!(rig.kinds(), ["200 INVITE"; 11]);
    rig.wait(0.2);
    assert_eq!(
        (rig.kinds(), rig.present()),
        (vec!["BYE".into()], vec!["bob".into()])
    );
}

#[test]
fn a_cancel_waits_for_a_sign_of_each_member_and_a_200_that_crosses_it_gets_a_bye() {
    let mut rig = Rig::new("");
    let invite = rig.invite_by_county();
    rig.county_sends(&invite);
    let [alice, bob] = ["alice", "bob"].map(|name| rig.take_for("INVITE", &user(name)));
    rig.core_sends(&alice.response(180, CORE_AT));
    rig.county_sends(&invite.cancel());
    rig.take("200 CANCEL");
    rig.take("487 INVITE");
    rig.take_for("CANCEL", &user("alice"));
    assert_eq!(rig.kinds(), [""; 0]);
    assert!(rig.call().is_none());

    rig.core_sends(&bob.response(180, CORE_AT));
    assert_eq!(rig.kinds(), ["CANCEL"]);
    rig.core_sends(&alice.response(200, CORE_AT).with_sdp(&rig.sdp()));
    assert_eq!(rig.kinds(), ["ACK", "BYE"]);
    assert!(rig.call().is_none());
}

#[test]
fn a_cancel_after_our_200_changes_nothing() {
    let mut rig = Rig::new("kind = 'chat'");
    let invite = rig.invite_by("alice");
    rig.core_sends(&invite);
    rig.core_sends(&invite.cancel());
    assert_eq!(rig.kinds(), ["200 INVITE", "200 CANCEL"]);
    assert_eq!(rig.present(), ["alice"]);
}

#[test]
fn the_second_fork_that_answers_gets_a_bye_and_the_first_stays() {
    let mut rig = Rig::new("");
    rig.county_sends(&rig.invite_by_county());
    let invite = rig.take_for("INVITE", &user("alice"));
    let accepted = invite.response(200, CORE_AT).with_sdp(&rig.sdp());
    rig.core_sends(&accepted);
    rig.kinds();
    rig.core_sends(&accepted.with("To", &format!("<{}>;tag=other", user("alice"))));
    rig.take("ACK");
    assert!(rig.take("BYE").header("To").ends_with("tag=other"));
    rig.core_sends(&Dialog::of_callee(&invite, CORE_AT).request("OPTIONS"));
    assert_eq!(rig.kinds(), ["200 OPTIONS"]);
}

#[test]
fn a_reliable_183_gets_one_prack_and_its_answer_counts() {
    let mut rig = Rig::new("");
    rig.county_sends(&rig.invite_by_county());
    let invite = rig.take_for("INVITE", &user("alice"));
    let progress = invite
        .response(183, CORE_AT)
        .with("Require", "100rel")
        .with("RSeq", "7")
        .with_sdp(&rig.sdp());
    rig.core_sends(&progress);
    rig.core_sends(&progress);
    assert_eq!(rig.take("PRACK").header("RAck"), "7 1 INVITE");
    assert_eq!(rig.kinds(), ["INVITE"]);
    rig.core_sends(&invite.response(200, CORE_AT));
    assert_eq!(rig.take("ACK").sequence(), 1);
    assert_eq!(rig.kinds(), ["200 INVITE"]);
}

#[test]
fn requests_follow_the_recorded_route_but_never_to_a_stranger() {
    for (route, goes_to) in [
        ("127.0.0.1:5999", "127.0.0.1:5999"),
        ("127.0.0.77:5999", "127.0.0.1:5080"),
    ] {
        let mut rig = Rig::new("kind = 'chat'");
        let route = format!("<sip:{route};lr>");
        rig.calls_in(
            &rig.invite_by("alice")
                .with("Record-Route", &format!("{route}, <sip:far.example;lr>")),
        );
        rig.kinds();
        rig.block_on(rig.node.calls.end("fire", "api")).unwrap();
        rig.settle();
        let (flow, bye) = rig.sent.remove(0);
        assert_eq!(flow.remote.to_string(), goes_to);
        assert_eq!(bye.all("Route"), [&route, "<sip:far.example;lr>"]);
    }
}

#[test]
fn re_invites_that_cross_both_get_491_and_the_emergency_is_told_after_all() {
    let mut rig = Rig::new("");
    let [mut county, mut alice, mut bob] = rig.call_from_county();
    rig.core_sends(
        &alice
            .request("INVITE")
            .with_sdp_and_info(&rig.sdp(), &[("emergency-ind", "true")]),
    );
    rig.take("200 INVITE");
    rig.core_sends(&alice.request("ACK"));
    let to_county = rig.take_in("INVITE", &county);
    rig.county_sends(&to_county.response(200, COUNTY_AT).with_sdp(&rig.sdp()));

    let to_bob = rig.take_in("INVITE", &bob);
    rig.core_sends(&bob.request("INVITE").with_sdp(&rig.sdp()));
    rig.take("491 INVITE");
    rig.core_sends(&to_bob.response(491, CORE_AT));
    rig.wait(2.0);
    assert!(!rig.kinds().contains(&"INVITE".to_owned()));
    rig.wait(2.0);
    let again = rig.take_in("INVITE", &bob);
    assert_eq!(again.element("emergency-ind"), Some("true"));
    assert_eq!(
        again.element("mcptt-calling-user-id"),
        Some(&*user("alice"))
    );

    // An old request that comes late must not undo a newer one.
    let late = county
        .request("INVITE")
        .with_sdp_and_info(&rig.sdp(), &[("emergency-ind", "false")]);
    rig.county_sends(&county.request("OPTIONS"));
    rig.county_sends(&late);
    rig.take("500 INVITE");
    assert_eq!(rig.call_type(), Some(CallType::Emergency));
}

#[test]
fn a_peer_cannot_end_a_dialog_of_the_other_side() {
    let mut rig = Rig::new("");
    let [mut county, mut alice, _] = rig.call_from_county();
    rig.county_sends(&alice.request("BYE"));
    rig.core_sends(&county.request("BYE"));
    assert_eq!(rig.kinds(), ["481 BYE"; 2]);
    assert!(rig.has_a_controller() && rig.present() == ["alice", "bob"]);
}

#[test]
fn a_re_invite_without_an_offer_gets_ours_and_its_ack_answers() {
    let mut rig = Rig::new("kind = 'chat'");
    let mut alice = rig.calls_in(&rig.invite_by("alice"));
    rig.core_sends(&alice.request("INVITE"));
    assert!(rig.take("200 INVITE").sdp().contains("m=application"));
    rig.core_sends(&alice.request("ACK").with_sdp(&rig.sdp()));
    rig.core_sends(&alice.request("INVITE").with_sdp("v=0\r\n"));
    rig.take("488 INVITE");
    assert_eq!(rig.present(), ["alice"]);
}

#[test]
fn a_mikey_body_reaches_the_members_and_is_not_stored() {
    let mut rig = Rig::new("");
    let mut invite: Sip = rig.invite_by_county();
    invite.body = invite.body.replace(
        "--part--",
        "--part\r\nContent-Type: application/mikey\r\n\r\nS3CR3T\r\n--part--",
    );
    rig.county_sends(&invite);
    assert!(
        rig.sent
            .iter()
            .filter(|(_, sent)| sent.body.contains("\r\n\r\nS3CR3T\r\n--"))
            .count()
            == 2
    );
    assert!(
        !serde_json::to_string(&rig.call())
            .unwrap()
            .contains("S3CR3T")
    );
}

#[test]
fn a_cancel_leaves_two_who_have_answered_their_call() {
    let members = ["alice", "bob", "carol"].map(user);
    let dispatcher = format!("{{ user = '{}', required = true }}", user("dispatcher"));
    let mut rig = Rig::with(
        "",
        &format!("members = ['{}', {dispatcher}]", members.join("', '")),
    );
    rig.core_sends(&rig.invite_by("alice"));
    rig.answers("bob");
    rig.answers("carol");
    rig.kinds();

    // A second try does not get her past the required member.
    let again = rig.invite_by("alice");
    rig.core_sends(&again);
    rig.core_sends(&again.cancel());
    assert_eq!(
        rig.kinds(),
        ["480 INVITE", "183 INVITE", "200 CANCEL", "487 INVITE"]
    );
    assert_eq!(rig.present(), ["bob", "carol", "dispatcher"]);
}

#[test]
fn one_who_has_not_been_told_of_an_emergency_cannot_end_it() {
    let mut rig = Rig::new("kind = 'chat'");
    let mut bob = rig.calls_in(&rig.invite_by("bob"));
    rig.core_sends(
        &rig.invite_by("alice")
            .with_sdp_and_info(&rig.sdp(), &[("emergency-ind", "true")]),
    );
    let lost = rig.take_in("INVITE", &bob);
    rig.core_sends(&lost.response(503, CORE_AT));
    rig.core_sends(
        &bob.request("INVITE")
            .with_sdp_and_info(&rig.sdp(), &[("emergency-ind", "false")]),
    );
    assert_eq!(rig.call_type(), Some(CallType::Emergency));
}
