//! Clause 6.5 to the letter.

use super::scene::*;

fn strict() -> Scene {
    Scene::relay().with(|settings| settings.strict = true)
}

#[test]
fn each_message_passes_once_however_long_the_answer_takes() {
    let mut call = strict();
    call.presses("alice");
    call.presses("bob");
    call.releases("bob");
    call.wait(60_000);
    assert_eq!(
        call.sent_up(),
        ["Request alice", "Request bob", "Release bob"]
    );
    call.assert_quiet();
    call.sends("controller", FloorGranted, [to("alice")]);
    assert_eq!(
        (call.kinds("alice"), call.kinds("bob")),
        (vec![FloorGranted], vec![FloorTaken])
    );
    assert!(call.reasons.is_empty() && !call.reported(&Event::PartnerLost));
}

#[test]
fn a_release_goes_up_while_another_talks_and_an_idle_reaches_one_who_waits() {
    let mut call = strict();
    call.takes_floor("alice");
    call.queues("bob", 1);
    call.releases("carol");
    assert_eq!(call.sent_up(), ["Release carol"]);
    call.sends("controller", FloorIdle, []);
    assert_eq!((call.kinds("bob"), call.queue()), (vec![FloorIdle], vec![]));
}

#[test]
fn our_users_hear_what_comes_back_and_the_talker_does_not() {
    let mut call = strict();
    call.takes_floor("alice");
    let frame = call.frame(ssrc("alice"));
    assert_eq!(call.plays("alice", frame).unwrap(), ["controller"]);
    assert_eq!(call.plays("controller", frame).unwrap(), ["bob", "carol"]);
}

#[test]
fn nothing_is_said_for_one_who_joins_or_leaves_and_nothing_is_guessed() {
    let mut call = strict();
    call.takes_floor("alice");
    call.joins("dave");
    call.leaves("alice");
    call.wait(60_000);
    call.assert_quiet();
    call.presses("bob");
    assert_eq!(
        call.offers("controller", FloorGranted, false, []),
        Err(Discard::NoAddressee)
    );
    assert_eq!(
        call.offers("controller", FloorRevoke, false, [to("bob")]),
        Err(Discard::NoProcedure)
    );
}

#[test]
fn a_change_of_mode_waits_until_nothing_is_open() {
    let mut call = Scene::relay().with(|it| it.aggregate = Some(true));
    call.takes_floor("alice");
    call.presses("bob");
    let mut call = call.with(|it| it.strict = true);
    call.releases("alice");
    call.sends("controller", FloorIdle, []);
    call.sends("controller", FloorDeny, [cause(5)]);
    assert_eq!(call.sent_up(), ["Release alice", "Request bob"]);
    call.takes_floor("alice");
    let mut call = call.with(|it| (it.strict, it.audio_cut_in) = (false, true));
    assert_eq!(call.speaks("alice").unwrap(), ["controller"]);
    call.releases("alice");
    assert_eq!(call.sent_up(), ["Release alice"]);
}

#[test]
fn one_who_may_no_longer_talk_is_released_and_not_granted() {
    let mut call = strict();
    call.queues("alice", 1);
    let mut call = call.given("alice", |alice| alice.receive_only = true);
    assert_eq!(call.sent_up(), ["Release alice"]);
    assert!(
        call.offers("controller", FloorGranted, false, [to("alice")])
            .is_err()
    );
    assert!(call.talkers().is_empty());
}

#[test]
fn a_release_that_withdraws_a_request_goes_up_even_after_our_revoke() {
    let mut call = strict();
    assert!(call.speaks("alice").is_err());
    call.queues("alice", 1);
    call.releases("alice");
    assert_eq!(call.sent_up(), ["Release alice"]);
}
