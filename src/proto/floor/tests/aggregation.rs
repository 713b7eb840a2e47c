//! Servers that cannot tell our users apart.

use super::scene::*;

fn aggregating() -> Scene {
    Scene::relay()
        .with(|settings| (settings.aggregate, settings.preempt_priority) = (Some(true), Some(200)))
}

#[test]
fn a_server_gives_itself_away_by_an_answer_without_track_info() {
    for (kind, field) in [
        (FloorGranted, None),
        (FloorDeny, None),
        (FloorQueuePositionInfo, Some(position(1, 0))),
    ] {
        for (key, expected) in [(None, true), (Some(false), false)] {
            let mut call = Scene::relay().with(|settings| settings.aggregate = key);
            call.presses("alice");
            call.sends("controller", kind, field.clone());
            assert_eq!(
                (call.kinds("alice")[0], call.status().is_aggregating),
                (kind, expected)
            );
        }
    }
}

#[test]
fn a_repeated_grant_a_revoke_or_an_ack_without_track_info_gives_nothing_away() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.sends("controller", FloorGranted, []);
    call.sends("controller", FloorRevoke, [cause(4)]);
    call.sends_for_ack("alice", FloorRelease, []);
    call.sends("controller", FloorAck, []);
    assert_eq!(
        (call.kinds("alice"), call.status().is_aggregating),
        (vec![FloorGranted, FloorRevoke, FloorAck], false)
    );
}

#[test]
fn a_grant_over_our_talker_gives_it_away_and_the_talker_talks_on() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.presses("bob");
    call.sends("controller", FloorGranted, [to("bob")]);
    assert_eq!(
        call.sent_up(),
        ["Request bob", "Request alice", "QueuePositionRequest poll"]
    );
    assert!(has(
        &call.gets("bob", FloorQueuePositionInfo),
        position(255, 0)
    ));
    assert!(call.status().is_aggregating && call.talkers() == ["alice"]);
}

#[test]
fn answering_our_talker_twice_and_another_not_at_all_gives_it_away() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.presses("bob");
    for expected in [false, true] {
        call.talks_for("alice", 500);
        call.sends("controller", FloorGranted, [to("alice")]);
        assert_eq!(call.status().is_aggregating, expected);
    }
}

#[test]
fn a_server_that_answers_the_poll_with_who_talks_was_only_unlucky() {
    let mut call = Scene::relay();
    for (talker, next) in [("alice", "bob"), ("bob", "alice")] {
        call.takes_floor(talker);
        call.presses(next);
        call.sends("controller", FloorGranted, [to(next)]);
        assert_eq!(
            call.status().is_aggregating,
            talker == "alice",
            "it is doubted only once"
        );
        call.sends(
            "controller",
            FloorTaken,
            naming(next).into_iter().chain([to_poll()]),
        );
        assert!(!call.status().is_aggregating);
    }
}

#[test]
fn with_no_preempt_priority_an_emergency_still_pre_empts_our_talker() {
    for (level, bits, pre_empts) in [
        (199, 0x8000, false),
        (200, 0x8000, true),
        (1, 0x1000, true),
        (0, 0x1000, false),
    ] {
        let mut call = aggregating().with(|settings| settings.preempt_priority = None);
        call.takes_floor("alice");
        call.sends(
            "carol",
            FloorRequest,
            [priority(level), Field::FloorIndicator(bits)],
        );
        assert_eq!(
            (
                call.kinds("alice") == [FloorRevoke],
                call.kinds("carol").is_empty()
            ),
            (pre_empts, pre_empts)
        );
    }
}

#[test]
fn a_grant_that_came_too_late_for_its_radio_is_given_back_after_t1() {
    let mut call = aggregating();
    call.presses("carol");
    call.wait(3000);
    call.sends("controller", FloorGranted, [to("carol")]);
    call.wait(4000);
    assert!(call.sent_up().contains(&"Release carol".into()));
}

#[test]
fn what_was_found_out_lasts_through_a_restart_but_not_for_another_controller() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.sends("controller", FloorGranted, []);
    call.restart();
    assert!(call.status().is_aggregating);
    call.command(Command::ControllerMoved);
    assert!(!call.status().is_aggregating);
}

#[test]
fn an_answer_that_could_be_for_several_is_dropped_and_the_first_asks_again_alone() {
    let mut call = Scene::relay();
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.forget();
    assert_eq!(
        call.offers("controller", FloorGranted, false, []),
        Err(Discard::NoAddressee)
    );
    call.wait(500);
    let sent = call.sent_up();
    assert!(sent[0] == "Request alice" && !sent.contains(&"Request bob".into()));
    call.sends("controller", FloorGranted, []);
    assert_eq!(
        (call.talkers(), call.queue()),
        (vec!["alice".into()], vec!["bob".into()])
    );
}

#[test]
fn a_grant_goes_to_the_one_whose_ssrc_it_names_and_our_talkers_request_follows() {
    let mut call = Scene::relay();
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.forget();
    call.sends("controller", FloorGranted, [Field::Ssrc(ssrc("alice"))]);
    assert_eq!(
        (call.talkers(), call.sent_up()),
        (vec!["alice".into()], vec!["Request alice".into()])
    );
    assert!(call.notes.contains(&Note::Untracked));
}

#[test]
fn users_take_turns_and_only_the_head_is_heard_of() {
    let mut call = aggregating();
    call.takes_floor("alice");
    ["bob", "carol"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.sends("bob", FloorQueuePositionRequest, []);
    assert!(
        call.inbox("bob")
            .iter()
            .map(fields)
            .eq([[position(255, 0)], [position(255, 0)]])
    );
    assert!(has(&call.gets("carol", FloorDeny), cause(1)));
    call.talks_for("alice", 20_000);
    call.assert_quiet();

    call.releases("alice");
    assert_eq!(call.sent_up(), ["Release alice"]);
    call.sends("controller", FloorIdle, []);
    assert_eq!(call.sent_up(), ["Request bob"]);
    call.sends("controller", FloorGranted, []);
    call.gets("bob", FloorGranted);
}

#[test]
fn a_release_that_is_not_answered_goes_up_again_before_the_next_request() {
    let mut call = aggregating();
    call.takes_floor("alice");
    call.presses("bob");
    call.releases("alice");
    call.wait(500);
    assert_eq!(
        call.sent_up(),
        ["Release alice", "Release alice", "Request bob"]
    );
}

#[test]
fn a_higher_priority_takes_a_waiting_heads_place_and_a_grant_for_that_is_released() {
    let mut call = aggregating();
    call.queues("alice", 1);
    call.sends("bob", FloorRequest, [priority(5)]);
    call.sends("controller", FloorQueuePositionInfo, [position(2, 5)]);
    call.sends("controller", FloorGranted, [Field::Ssrc(ssrc("alice"))]);
    call.presses("alice");
    call.sends("controller", FloorIdle, []);
    assert_eq!(
        call.sent_up(),
        ["Release alice", "Request bob", "Request bob"]
    );
    assert!(!call.kinds("alice").contains(&FloorGranted));
}

#[test]
fn no_release_goes_up_while_a_remote_user_talks() {
    let mut call = aggregating();
    call.sends("controller", FloorTaken, naming("zed"));
    call.queues("alice", 1);
    call.releases("alice");
    call.gets("alice", FloorTaken);
    call.talks_for("zed", 30_000);
    call.assert_quiet();
    call.sends("controller", FloorGranted, []);
    assert_eq!(call.sent_up(), ["Release alice"]);
}

#[test]
fn an_idle_that_ends_our_talkers_permission_leaves_its_release_owed_whoever_talks_next() {
    let mut call = aggregating();
    call.takes_floor("alice");
    call.sends("controller", FloorIdle, []);
    call.sends("controller", FloorTaken, naming("zed"));
    call.talks_for("zed", 3000);
    call.sends("controller", FloorIdle, []);
    assert!(call.sent_up().is_empty());
    call.wait(1000);
    assert_eq!(call.sent_up(), ["Release alice"]);
}

#[test]
fn a_refusal_while_nobody_talks_is_put_down_to_a_stale_floor_once() {
    let mut call = aggregating();
    call.takes_floor("alice");
    call.releases("alice");
    call.sends("controller", FloorIdle, []);
    call.wait(1000);
    call.presses("bob");
    call.forget();
    call.sends("controller", FloorDeny, []);
    assert_eq!(
        (call.sent_up(), call.kinds("bob")),
        (vec!["Release alice".into()], vec![])
    );
    call.wait(500);
    assert!(call.sent_up().contains(&"Request bob".into()));
    call.sends("controller", FloorDeny, []);
    assert_eq!(call.kinds("bob"), [FloorDeny]);
}

#[test]
fn a_server_may_have_given_its_floor_to_our_poll() {
    let mut call = aggregating().with(|settings| settings.on_partner_loss = OnPartnerLoss::Split);
    call.presses("alice");
    call.wait(1500);
    call.releases("alice");
    call.wait(1000);
    call.sends("controller", FloorQueuePositionInfo, [to_poll()]);
    call.merge();
    call.sends("controller", FloorIdle, []);
    call.wait(200);
    call.presses("alice");
    call.forget();
    call.sends("controller", FloorDeny, []);
    call.wait(500);
    assert!(call.sent_up().contains(&"Release poll".into()));
}

#[test]
fn a_grant_from_the_queue_under_an_unknown_ssrc_is_the_heads() {
    let mut call = aggregating();
    call.queues("alice", 1);
    call.sends("controller", FloorGranted, [Field::Ssrc(77)]);
    assert_eq!(call.talkers(), ["alice"], "the server has chosen that SSRC");
}

#[test]
fn an_emergency_pre_empts_our_talker_here_even_if_it_cannot_queue() {
    let mut call = aggregating();
    call.takes_floor("alice");
    call.sends("carol", FloorRequest, [priority(200)]);
    call.talks_for("alice", 2900);
    assert!(
        call.inbox("alice")
            .iter()
            .map(fields)
            .eq([[cause(4)], [cause(4)], [cause(4)]])
    );
    call.assert_quiet();
    call.wait(100);
    call.sends("controller", FloorIdle, []);
    assert_eq!(call.sent_up(), ["Release alice", "Request carol"]);
}

#[test]
fn a_turn_that_is_not_used_is_repeated_and_passes_on_after_t1() {
    let mut call = aggregating();
    call.queues("alice", 1);
    call.presses("bob");
    call.sends("controller", FloorGranted, []);
    call.wait(4000);
    assert_eq!(
        call.kinds("alice"),
        [
            FloorGranted,
            FloorGranted,
            FloorGranted,
            FloorRevoke,
            FloorDeny,
            FloorIdle
        ]
    );
    assert!(call.sent_up().contains(&"Release alice".into()));
}

#[test]
fn a_merge_leaves_one_of_several_talkers() {
    let mut call = Scene::server()
        .with(|settings| (settings.aggregate, settings.max_talkers) = (Some(true), 2));
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| call.takes_floor(name));
    call.merge();
    assert_eq!(
        (call.talkers(), call.sent_up()),
        (vec!["alice".into()], vec!["Request alice".into()])
    );
    call.gets("bob", FloorRevoke);
}
