//! Carrying on from a snapshot, fresh or stale.

use super::scene::*;

#[test]
fn the_talker_talks_on_and_the_queue_keeps_its_order() {
    for mut call in [Scene::relay(), Scene::server()] {
        call.takes_floor("alice");
        call.sends("bob", FloorRequest, [via(7)]);
        call.presses("bob");
        let (queue, listeners) = (call.queue(), call.speaks("alice"));
        call.restart();
        assert_eq!((call.queue(), call.speaks("alice")), (queue, listeners));
        assert!(
            call.kinds("alice").is_empty() && !call.kinds("controller").contains(&FloorRelease)
        );
    }
}

#[test]
fn sequence_numbers_stay_ahead_of_those_that_were_not_stored() {
    let mut call = Scene::relay();
    let stored = call.call.snapshot();
    (0..1000).for_each(|_| call.sends("controller", FloorIdle, []));
    call.restart_from(&stored);
    call.sends("controller", FloorIdle, []);
    assert!(call.gets("bob", FloorIdle).number(id::SEQUENCE_NUMBER) > Some(1000));
}

#[test]
fn requests_that_were_not_stored_are_granted_and_queued_all_the_same() {
    let mut call = Scene::relay();
    let stored = call.call.snapshot();
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.restart_from(&stored);
    call.sends("controller", FloorGranted, [to("alice")]);
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(1, 0), to("bob")],
    );
    call.last("bob", FloorQueuePositionInfo);
    assert_eq!(call.talkers(), ["alice"]);
    call.sends("controller", FloorGranted, [to("bob")]);
    assert_eq!(call.talkers(), ["bob"]);
    assert!(call.kinds("controller").is_empty());
}

#[test]
fn a_talker_who_lost_the_floor_meanwhile_is_found_out_by_the_next_ones_speech() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.restart();
    call.talks_for("zed", 1000);
    assert_eq!(
        call.sent_up(),
        ["Request alice", "QueuePositionRequest poll"]
    );
    call.sends(
        "controller",
        FloorTaken,
        naming("zed").into_iter().chain([to_poll()]),
    );
    assert!(call.talkers().is_empty() && call.kinds("alice") == [FloorTaken]);
}

#[test]
fn a_floor_that_is_believed_taken_is_polled() {
    let mut call = Scene::relay();
    call.sends("controller", FloorTaken, naming("zed"));
    call.restart();
    assert_eq!(call.sent_up(), ["QueuePositionRequest poll"]);
    call.sends("controller", FloorIdle, [to_poll()]);
    call.gets("bob", FloorIdle);
}

#[test]
fn a_server_tells_all_how_the_floor_stands_and_frees_a_stale_one() {
    let mut call = Scene::server();
    let idle = call.call.snapshot();
    call.takes_floor("alice");
    let taken = call.call.snapshot();
    call.restart_from(&idle);
    call.wait(1000);
    call.gets("bob", FloorIdle);

    call.restart_from(&taken);
    call.gets("bob", FloorTaken);
    call.presses("bob");
    call.wait(4000);
    assert_eq!(call.talkers(), ["bob"]);
}

#[test]
fn a_talker_who_has_left_since_holds_nothing() {
    let mut call = Scene::server();
    call.takes_floor("alice");
    call.presses("bob");
    let stored = call.call.snapshot();
    call.leaves("alice");
    call.restart_from(&stored);
    assert_eq!(call.talkers(), ["bob"]);
}

#[test]
fn a_call_that_split_for_a_lost_partner_still_rejoins_and_releases_what_it_left_open() {
    let mut call = Scene::relay().with(|settings| settings.on_partner_loss = OnPartnerLoss::Split);
    call.presses("alice");
    call.wait(1500);
    call.releases("alice");
    call.restart();
    while call.status().role == Role::Controlling {
        call.wait(1000);
        call.sends(
            "controller",
            FloorQueuePositionInfo,
            [position(254, 0), to_poll()],
        );
    }
    assert!(call.sent_up().contains(&"Release alice".into()));
}

#[test]
fn what_a_leaver_still_holds_upstream_is_released_long_after() {
    let mut call = Scene::relay();
    call.presses("bob");
    call.leaves("bob");
    call.restart();
    call.wait(60_000);
    call.sends("controller", FloorIdle, []);
    call.wait(1000);
    call.forget();
    assert_eq!(
        call.offers("controller", FloorGranted, false, [to("bob")]),
        Err(Discard::UnknownReference)
    );
    assert!(has(&call.gets("controller", FloorRelease), to("bob")));
}
