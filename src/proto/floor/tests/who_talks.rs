//! Finding out who talks, when a Floor Taken or a Floor Idle has been lost.

use super::scene::*;

const POLLED: [&str; 1] = ["QueuePositionRequest poll"];

#[test]
fn speech_that_no_taken_accounts_for_brings_a_poll_whose_answer_is_passed_on_once() {
    let mut call = Scene::relay();
    call.talks_for("zed", 900);
    call.assert_quiet();
    call.talks_for("zed", 100);
    assert_eq!(call.sent_up(), POLLED);
    for told in [1, 0] {
        call.sends(
            "controller",
            FloorTaken,
            naming("zed").into_iter().chain([to_poll()]),
        );
        assert_eq!(call.kinds("bob").len(), told);
    }
}

#[test]
fn such_speech_makes_our_talker_ask_again_since_not_every_server_answers_a_poll() {
    let mut call = Scene::relay().with(|settings| settings.aggregate = Some(true));
    call.takes_floor("alice");
    call.talks_for("zed", 1100);
    assert_eq!(call.sent_up(), ["Request alice"]);
    call.sends("controller", FloorQueuePositionInfo, [position(1, 0)]);
    assert_eq!(call.speaks("alice"), Err(Discard::NoPermission));
}

#[test]
fn a_taken_floor_that_stays_silent_brings_a_poll_and_in_the_end_is_free() {
    let mut call = Scene::relay();
    call.sends("controller", FloorTaken, naming("zed"));
    call.forget();
    call.wait(999);
    call.assert_quiet();
    call.wait(1);
    assert_eq!(call.sent_up(), POLLED);
    call.wait(3999);
    assert!(call.kinds("alice").is_empty());
    call.wait(1);
    call.gets("alice", FloorIdle);
}

#[test]
fn a_shared_floor_is_polled_although_one_talker_speaks() {
    let mut call = Scene::relay();
    call.sends(
        "controller",
        FloorTaken,
        [Field::ListOfSsrcs(vec![ssrc("zed"), ssrc("dave")])],
    );
    call.talks_for("zed", 1000);
    assert_eq!(call.sent_up(), POLLED);
}

#[test]
fn a_taken_with_no_ssrc_accounts_for_the_first_stream_that_follows_it() {
    let mut call = Scene::relay();
    call.sends(
        "controller",
        FloorTaken,
        [Field::GrantedPartysIdentity(user("zed"))],
    );
    call.forget();
    call.talks_for("zed", 30_000);
    call.assert_quiet();
    for _ in 0..15 {
        call.carries("controller", "erin").unwrap();
        call.wait(100);
    }
    let taken = call.gets("alice", FloorTaken);
    assert_eq!(
        (taken.named_ssrc(), taken.has(id::GRANTED_PARTYS_IDENTITY)),
        (Some(ssrc("erin")), false)
    );
    call.wait(1500);
    call.gets("alice", FloorIdle);
}

#[test]
fn our_server_answers_a_poll_or_an_older_relays_probe_with_both_talkers_of_a_dual_floor() {
    for (kind, first) in [
        (FloorQueuePositionRequest, FloorQueuePositionInfo),
        (FloorRelease, FloorAck),
    ] {
        let mut call = Scene::server()
            .with(|settings| (settings.dual_floor, settings.preempt_priority) = (true, Some(1)));
        call.takes_floor("alice");
        call.sends("bob", FloorRequest, [priority(1)]);
        for about_the_override in [FloorTaken, FloorIdle] {
            call.forget();
            call.offers("carol", kind, kind == FloorRelease, [via(7)])
                .unwrap();
            let answers = call.inbox("carol");
            assert_eq!(
                Vec::from_iter(answers.iter().map(Message::kind)),
                [first, FloorTaken, about_the_override]
            );
            assert!(
                answers[2].indicates(indicator::DUAL_FLOOR)
                    && answers.iter().all(|answer| has(answer, via(7)))
            );
            call.releases("bob");
        }
    }
}

#[test]
fn a_burst_does_not_outlast_the_controllers_old_address_for_long() {
    let mut call = Scene::relay();
    call.sends("controller", FloorTaken, naming("zed"));
    call.talks_for("zed", 1000);
    call.forget();
    call.command(Command::ControllerMoved);
    call.wait(1000);
    call.gets("alice", FloorIdle);
}
