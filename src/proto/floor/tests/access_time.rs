//! Requests that get no answer within 300 ms.

use super::scene::*;

fn unanswered(call: &Scene) -> usize {
    call.notes
        .iter()
        .filter(|note| **note == Note::Unanswered)
        .count()
}

#[test]
fn a_request_is_reported_at_300_ms_and_once_however_it_goes_on() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.wait(299);
    assert_eq!(unanswered(&call), 0);
    call.wait(1);
    assert_eq!(unanswered(&call), 1);
    call.presses("alice");
    call.wait(700);
    call.sends("controller", FloorGranted, [to("alice")]);
    assert_eq!(
        (unanswered(&call), call.talkers()),
        (1, vec!["alice".into()])
    );
}

#[test]
fn one_that_is_answered_or_withdrawn_in_time_is_not() {
    let mut call = Scene::relay();
    ["alice", "bob", "carol"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.wait(299);
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(1, 0), to("alice")],
    );
    call.sends("controller", FloorDeny, [cause(1), to("carol")]);
    call.releases("bob");
    call.wait(10_000);
    assert_eq!(unanswered(&call), 0);
}

#[test]
fn a_late_answer_that_outruns_the_timer_is_late_all_the_same() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.now += ms(301);
    call.sends("controller", FloorGranted, [to("alice")]);
    assert_eq!(unanswered(&call), 1);
}

#[test]
fn a_request_from_before_a_restart_is_not_timed() {
    let mut call = Scene::relay();
    call.queues("alice", 1);
    call.restart();
    call.wait(1000);
    assert_eq!(unanswered(&call), 0);
}
