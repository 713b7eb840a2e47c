//! To most servers any Floor Release ends our talker's burst. These are the ones that may go up.

use super::scene::*;

#[test]
fn while_our_user_talks_anothers_release_is_answered_here_unless_the_server_is_vouched_for() {
    for (aggregate, goes_up) in [(None, false), (Some(true), false), (Some(false), true)] {
        let mut call = Scene::relay().with(|settings| settings.aggregate = aggregate);
        call.takes_floor("alice");
        call.presses("bob");
        call.forget();
        call.sends_for_ack("bob", FloorRelease, []);
        assert_eq!(
            call.kinds("bob"),
            if goes_up {
                vec![]
            } else {
                vec![FloorAck, FloorTaken]
            }
        );
        call.talks_for("alice", 10_000);
        assert_eq!(call.kinds("controller").contains(&FloorRelease), goes_up);
    }
}

#[test]
fn after_its_release_a_talker_is_not_sent_up_and_the_release_is_repeated_until_it_is_answered() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.releases("alice");
    assert_eq!(call.speaks("alice").unwrap(), ["bob", "carol"]);
    call.wait(499);
    assert_eq!(call.sent_up(), ["Release alice"]);
    call.wait(1);
    assert_eq!(call.sent_up(), ["Release alice"]);
    call.sends("controller", FloorIdle, []);
    call.wait(60_000);
    assert!(call.sent_up().is_empty());
}

#[test]
fn a_grant_a_position_or_a_revoke_for_a_closed_request_gets_a_release() {
    for (kind, field) in [
        (FloorGranted, None),
        (FloorQueuePositionInfo, Some(position(1, 0))),
        (FloorRevoke, None),
    ] {
        let mut call = Scene::relay();
        call.queues("alice", 1);
        call.releases("alice");
        call.sends("controller", FloorIdle, [to("alice")]);
        call.wait(1000);
        call.forget();
        call.sends("controller", kind, field.into_iter().chain([to("alice")]));
        assert_eq!(call.sent_up(), ["Release alice"]);
        call.assert_quiet();
    }
}

#[test]
fn an_owed_release_waits_for_the_answer_to_anothers_request() {
    for (answer, is_sent) in [
        (Some(FloorGranted), false),
        (Some(FloorDeny), true),
        (None, true),
    ] {
        let mut call = Scene::relay();
        call.queues("alice", 1);
        call.presses("bob");
        call.leaves("alice");
        assert_eq!(call.sent_up(), ["Request bob"]);
        answer
            .into_iter()
            .for_each(|kind| call.sends("controller", kind, [to("bob")]));
        call.wait(500);
        assert_eq!(call.sent_up().contains(&"Release alice".into()), is_sent);
    }
}

#[test]
fn an_owed_release_waits_until_the_controller_has_said_who_follows_our_talker() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    ["bob", "dave"]
        .into_iter()
        .for_each(|name| call.joins(name));
    ["bob", "dave"]
        .into_iter()
        .for_each(|name| call.queues(name, 1));
    call.releases("dave");
    call.wait(1000);
    call.releases("alice");
    call.sends("controller", FloorGranted, [to("bob")]);
    assert!(!call.sent_up().contains(&"Release dave".into()) && call.talkers() == ["bob"]);
}

#[test]
fn a_repeated_release_stays_here_while_a_grant_may_be_on_its_way() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.releases("alice");
    call.presses("bob");
    call.releases("alice");
    assert_eq!(call.sent_up(), ["Release alice", "Request bob"]);
}

#[test]
fn a_server_that_has_not_shown_its_kind_gets_no_guessed_release_over_a_link_that_may_be_cut() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.leaves("alice");
    call.wait(5000);
    assert!(!call.kinds("controller").contains(&FloorRelease));
    call.offers("controller", FloorAck, false, []).unwrap_err();
    call.wait(200);
    assert_eq!(call.sent_up(), ["Release alice"]);
}

#[test]
fn a_talker_who_is_silent_for_ten_seconds_is_revoked_and_released() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.wait(9999);
    assert!(!call.kinds("controller").contains(&FloorRelease) && call.kinds("alice").is_empty());
    call.wait(1);
    assert_eq!(
        (call.kinds("alice"), call.kinds("bob")),
        (vec![FloorRevoke, FloorIdle], vec![FloorIdle])
    );
    assert!(call.sent_up().contains(&"Release alice".into()));
}

#[test]
fn an_ending_call_pays_what_it_owes_before_its_talkers_release() {
    for (aggregate, expected) in [
        (None, &["Release bob", "Release alice"][..]),
        (Some(true), &["Release alice"]),
    ] {
        let mut call = Scene::relay().with(|settings| settings.aggregate = aggregate);
        call.takes_floor("alice");
        call.queues("bob", 1);
        call.releases("bob");
        call.command(Command::End);
        assert_eq!(call.sent_up(), expected);
    }
}

#[test]
fn an_ending_call_sends_no_release_while_the_next_talker_is_unknown() {
    let endings: [fn(&mut Scene); 4] = [
        |call| call.releases("alice"),
        |call| call.leaves("alice"),
        // The way down may be cut, so the lack of an answer does not show that the floor is free.
        |call| {
            call.releases("alice");
            call.wait(5000);
        },
        // A Floor Taken may be just behind this.
        |call| {
            call.presses("bob");
            call.releases("alice");
            call.sends("controller", FloorIdle, []);
        },
    ];
    for aggregate in [None, Some(true)] {
        for end_burst in endings {
            let mut call = Scene::relay().with(|settings| settings.aggregate = aggregate);
            call.presses("alice");
            call.sends("controller", FloorGranted, []);
            end_burst(&mut call);
            call.forget();
            call.command(Command::End);
            assert_eq!(call.sent_up(), [""; 0]);
        }
    }
}

#[test]
fn an_ending_call_withdraws_a_request_for_a_free_floor() {
    let mut call = Scene::relay().with(|settings| settings.aggregate = Some(true));
    call.presses("alice");
    call.forget();
    call.command(Command::End);
    assert_eq!(call.sent_up(), ["Release alice"]);
}

#[test]
fn the_release_of_one_of_several_talkers_is_repeated_while_the_others_talk() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.presses("bob");
    call.sends(
        "controller",
        FloorGranted,
        [Field::FloorIndicator(indicator::MULTI_TALKER), to("bob")],
    );
    call.forget();
    call.releases("bob");
    call.talks_for("alice", 500);
    call.releases("bob");
    assert_eq!(call.sent_up(), ["Release bob"; 3]);
}

#[test]
fn an_older_relays_probe_is_answered_here() {
    let mut call = Scene::relay();
    call.sends("controller", FloorTaken, naming("zed"));
    call.forget();
    call.sends_for_ack("alice", FloorRelease, [via(7)]);
    assert_eq!(call.kinds("alice"), [FloorAck, FloorTaken]);
    call.assert_quiet();
}

#[test]
fn a_request_that_overtakes_a_leavers_release_is_not_denied_for_it() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.leaves("alice");
    call.presses("carol");
    call.wait(100);
    let _ = call.offers("controller", FloorGranted, false, [to("alice")]);
    call.sends(
        "controller",
        FloorTaken,
        naming("alice").into_iter().chain([to_poll()]),
    );
    call.sends("controller", FloorDeny, [cause(1), to("carol")]);
    call.sends("controller", FloorIdle, []);
    call.wait(400);
    assert!(!call.kinds("carol").contains(&FloorDeny));
    assert_eq!(
        call.sent_up()
            .iter()
            .filter(|it| *it == "Request carol")
            .count(),
        2
    );
}
