//! The conference event package.

use super::rig::*;
use super::text::Sip;

fn subscribe(name: &str, seconds: &str) -> Sip {
    Sip::request("SUBSCRIBE", CORE_AT, &user(name), GROUP)
        .with("Event", "conference")
        .with("Expires", seconds)
}

#[test]
fn a_subscriber_gets_the_whole_state_then_changes_and_then_its_end() {
    let mut rig = Rig::new("kind = 'chat'");
    rig.calls_in(&rig.invite_by("alice"));
    rig.core_sends(&subscribe("alice", "60"));
    let full = rig.take("NOTIFY");
    assert!(full.body.contains("state=\"full\" version=\"1\"") && !full.body.contains("bob"));

    // The next one waits for the answer to this, so that versions cannot overtake each other.
    let mut bob = rig.calls_in(&rig.invite_by("bob"));
    rig.wait(0.4);
    assert!(!rig.kinds().contains(&"NOTIFY".to_owned()));
    rig.core_sends(&full.response(200, CORE_AT));
    let joined = rig.take("NOTIFY");
    assert!(
        joined.body.contains("state=\"partial\" version=\"2\"")
            && joined.body.contains(&user("bob"))
    );
    rig.core_sends(&joined.response(200, CORE_AT));

    rig.core_sends(&bob.request("BYE"));
    rig.wait(0.3);
    let left = rig.take("NOTIFY");
    assert!(
        left.body
            .contains(&format!("entity=\"{}\" state=\"deleted\"", user("bob")))
    );
    rig.core_sends(&left.response(200, CORE_AT));
    rig.wait(60.0);
    assert_eq!(
        rig.take("NOTIFY").header("Subscription-State"),
        "terminated;reason=timeout"
    );
}

#[test]
fn only_those_in_the_call_may_subscribe_and_a_private_member_is_not_named() {
    let members = format!(
        "members = ['{}', {{ user = '{}', privacy = true }}]",
        user("alice"),
        user("bob")
    );
    let mut rig = Rig::with("", &format!("kind = 'chat'\n{members}"));
    rig.core_sends(&subscribe("alice", "60"));
    assert!(rig.take("404 SUBSCRIBE").header("Warning").contains("137"));
    rig.calls_in(&rig.invite_by("bob"));
    rig.core_sends(&subscribe("alice", "60"));
    assert!(rig.take("403 SUBSCRIBE").header("Warning").contains("138"));
    rig.calls_in(&rig.invite_by("alice"));
    rig.core_sends(&subscribe("alice", "60"));
    assert!(!rig.take("NOTIFY").body.contains("bob"));
}
