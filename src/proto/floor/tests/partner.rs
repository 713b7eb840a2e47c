//! Losing the partner, and finding it again.

use super::scene::*;

fn splitting() -> Scene {
    Scene::relay().with(|settings| settings.on_partner_loss = OnPartnerLoss::Split)
}

/// Alice's request has split the call, and she has talked and released.
fn split() -> Scene {
    let mut call = splitting();
    call.presses("alice");
    call.wait(1500);
    call.releases("alice");
    call.forget();
    call
}

/// Lets this many seconds pass, and answers the polls of those for which `is_up` holds.
fn poll_for(call: &mut Scene, seconds: u32, is_up: impl Fn(u32) -> bool) {
    for second in 0..seconds {
        call.wait(1000);
        if call.status().role == Role::Controlling && is_up(second) {
            assert!(call.sent_up().contains(&"QueuePositionRequest poll".into()));
            call.sends(
                "controller",
                FloorQueuePositionInfo,
                [position(254, 0), to_poll()],
            );
        }
    }
}

#[test]
fn an_unanswered_request_splits_the_call_however_often_it_is_repeated() {
    let mut call = splitting();
    for _ in 0..3 {
        assert!(!call.status().is_partner_lost);
        call.presses("alice");
        call.wait(500);
    }
    call.gets("alice", FloorGranted);
    assert!(
        call.reported(&Event::PartnerLost)
            && call.reported(&Event::RoleChanged {
                role: Role::Controlling
            })
    );
}

#[test]
fn speech_and_announcements_do_not_show_that_the_way_up_works() {
    let mut call = splitting();
    call.presses("alice");
    call.talks_for("zed", 1400);
    call.sends("controller", FloorTaken, naming("zed"));
    call.wait(100);
    assert!(call.status().is_partner_lost && call.talkers() == ["alice"]);
}

#[test]
fn a_quiet_controller_is_not_a_lost_one() {
    let mut call = splitting();
    call.wait(60_000);
    call.queues("alice", 1);
    for _ in 0..20 {
        call.wait(500);
        assert_eq!(call.sent_up(), ["Request alice"]);
        call.sends(
            "controller",
            FloorQueuePositionInfo,
            [position(1, 0), to("alice")],
        );
    }
    call.wait(1999);
    assert!(!call.reported(&Event::PartnerLost));
    call.wait(1);
    call.last("alice", FloorGranted);
}

#[test]
fn by_default_a_lost_partner_is_only_reported_until_it_answers() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.wait(10_000);
    call.sends("controller", FloorIdle, []);
    assert!(call.status().is_partner_lost && call.status().role == Role::NonControlling);
    assert_eq!(call.sent_up().last().unwrap(), "QueuePositionRequest poll");
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(254, 0), to_poll()],
    );
    assert!(call.reported(&Event::PartnerRestored));
}

#[test]
fn a_split_call_passes_on_what_still_comes_down_unless_one_of_its_own_talks() {
    let mut call = split();
    call.sends("controller", FloorTaken, naming("zed"));
    assert_eq!(
        (call.kinds("bob"), call.speaks("zed").unwrap().len()),
        (vec![FloorTaken], 3)
    );
    call.takes_floor("alice");
    assert_eq!(
        [
            call.speaks("zed").err(),
            call.offers("controller", FloorIdle, false, []).err()
        ],
        [Some(Discard::Split); 2]
    );
    assert_eq!(call.status().role, Role::Controlling);
}

#[test]
fn a_call_rejoins_only_over_a_steady_link_and_more_warily_each_time() {
    let mut call = splitting();
    for steady in [3, 6] {
        call.presses("alice");
        call.wait(1500);
        call.releases("alice");
        poll_for(&mut call, 30, |second| second % 3 != 2);
        poll_for(&mut call, steady, |_| true);
        assert_eq!(call.status().role, Role::Controlling);
        poll_for(&mut call, 1, |_| true);
        assert!(
            call.status().role == Role::NonControlling && call.reported(&Event::PartnerRestored)
        );
    }
}

#[test]
fn a_server_that_answers_no_poll_is_rejoined_by_a_talkers_request_after_the_hold_down() {
    let mut call = split();
    call.presses("bob");
    call.talks_for("bob", 1000);
    call.releases("bob");
    assert!(!call.kinds("controller").contains(&FloorRequest));
    call.wait(2000);
    call.presses("bob");
    assert!(call.sent_up().contains(&"Request bob".into()) && call.talkers() == ["bob"]);
    call.sends("controller", FloorGranted, [to("bob")]);
    assert_eq!(
        call.speaks("bob").unwrap(),
        ["alice", "carol", "controller"]
    );
}

#[test]
fn a_request_that_brought_no_rejoin_is_released_before_the_next() {
    let mut call = split();
    call.wait(3000);
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(254, 0), to_poll()],
    );
    call.sends("controller", FloorIdle, []);
    call.wait(200);
    call.presses("bob");
    call.presses("alice");
    call.forget();
    call.releases("bob");
    assert_eq!(call.sent_up(), ["Release bob", "Request alice"]);
}

#[test]
fn the_answer_to_that_request_may_take_as_long_as_any() {
    let mut call = split().with(|settings| settings.partner_timeout_ms = 4000);
    call.wait(3000);
    call.presses("bob");
    call.talks_for("bob", 3900);
    call.sends("controller", FloorGranted, [to("bob")]);
    assert_eq!(call.status().role, Role::NonControlling);
}

#[test]
fn a_user_who_is_alone_asks_the_controller_again_after_the_hold_down() {
    let mut call = split();
    ["bob", "carol"]
        .into_iter()
        .for_each(|name| call.leaves(name));
    call.presses("alice");
    assert!(has(&call.last("alice", FloorDeny), cause(3)));
    call.wait(3000);
    call.takes_floor("alice");
    assert!(call.status().role == Role::NonControlling && !call.status().is_partner_lost);
}

#[test]
fn over_a_dead_link_only_the_first_request_and_emergencies_are_repeated() {
    let mut call = Scene::relay().with(|settings| settings.preempt_priority = Some(200));
    [200, 0, 200, 0]
        .into_iter()
        .zip(1..)
        .for_each(|(level, user)| call.sends("bob", FloorRequest, [priority(level), via(user)]));
    call.wait(1500);
    call.forget();
    call.wait(500);
    assert_eq!(
        Vec::from_iter(call.sent_up().into_iter().step_by(2)),
        ["Request bob/1", "Request bob/3"]
    );
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [
            position(1, 200),
            track(1, "unknown", &[1, reference("bob")]),
        ],
    );
    assert_eq!(
        Vec::from_iter(call.sent_up().into_iter().step_by(2)),
        ["Request bob/2", "Request bob/4"]
    );
}

#[test]
fn a_split_by_hand_stops_the_rejoining() {
    let mut call = split();
    call.split();
    call.wait(10_000);
    assert!(call.kinds("controller").is_empty());
}

#[test]
fn a_revoke_that_keeps_coming_does_not_hide_that_nothing_goes_up() {
    let mut call = splitting();
    call.presses("alice");
    for _ in 0..2 {
        call.sends("controller", FloorRevoke, [cause(3)]);
        call.wait(750);
    }
    assert!(call.reported(&Event::PartnerLost));
}

#[test]
fn a_split_call_that_ends_sends_no_release_into_a_remote_burst() {
    let mut call = split();
    call.speaks("zed").unwrap();
    call.command(Command::End);
    assert!(call.sent_up().is_empty());
}

#[test]
fn only_the_controllers_answers_count_as_its_own() {
    let mut call = splitting();
    call.presses("alice");
    call.sends("controller", FloorTaken, naming("zed"));
    assert_eq!(call.kinds("alice"), [FloorQueuePositionInfo, FloorTaken]);
    assert_eq!(call.reasons, [Reason::KeepWaiting]);
    call.wait(1500);
    let deciders = call.notes.iter().filter_map(|note| match note {
        Note::Answered { by, .. } | Note::Decision(_, by) => Some(*by),
        _ => None,
    });
    assert_eq!(Vec::from_iter(deciders), [Decider::Call; 2]);
}
