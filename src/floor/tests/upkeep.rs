//! Mending what a lost packet leaves wrong.

use super::scene::*;

#[test]
fn a_lost_release_is_sent_again_when_the_controller_mentions_the_request() {
    let mut call = Scene::relay();
    ["alice", "bob"].into_iter().for_each(|name| call.presses(name));
    call.releases("alice");
    call.leaves("bob");
    call.forget();
    for name in ["alice", "bob"] {
        let _ = call.offers("controller", FloorQueuePositionInfo, false, [position(1, 0), to(name)]);
        assert_eq!(fields(&call.gets("controller", FloorRelease)), [to(name)]);
    }
}

#[test]
fn the_server_reminds_a_relay_of_its_queued_requests() {
    let mut call = Scene::server();
    call.takes_floor("carol");
    call.presses("alice");
    call.sends("bob", FloorRequest, [via(7)]);
    call.forget();
    call.talks_for("carol", 3000);
    assert_eq!(fields(&call.gets("bob", FloorQueuePositionInfo)), [position(2, 0), via(7)]);
    call.assert_quiet();
}

#[test]
fn a_request_that_the_controller_never_mentions_is_asked_after() {
    let mut call = Scene::relay();
    call.sends("controller", FloorTaken, naming("zed"));
    call.presses("alice");
    call.forget();
    call.talks_for("zed", 5000);
    assert_eq!(fields(&call.gets("controller", FloorQueuePositionRequest)), [to("alice")]);
}

#[test]
fn asking_after_a_lost_grant_brings_it_again() {
    let mut call = Scene::server();
    call.takes_floor("alice");
    call.sends("alice", FloorQueuePositionRequest, []);
    call.gets("alice", FloorGranted);
}

#[test]
fn a_lost_taken_is_fetched_when_unannounced_speech_goes_on() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.talks_for("zed", 1000);
    call.assert_quiet();
    call.speaks("zed").unwrap();
    let path = Field::TrackInfo(call.gets("controller", FloorRelease).track_info().unwrap());
    for told in [1, 0] {
        call.sends("controller", FloorTaken, naming("zed").into_iter().chain([path.clone()]));
        assert_eq!((call.kinds("bob").len(), call.talkers().len()), (told, 0));
    }
}

#[test]
fn a_lost_idle_is_fetched_when_the_floor_stays_silent() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.wait(4999);
    call.assert_quiet();
    call.wait(1);
    assert!(has(&call.gets("controller", FloorRelease), track(0, "unknown", &[PROBE])));
}

#[test]
fn a_server_that_ignores_track_info_gets_no_release_that_it_could_mistake() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.sends("controller", FloorGranted, []);
    call.forget();
    call.wait(20_000);
    call.talks_for("zed", 3000);
    call.assert_quiet();
}

#[test]
fn a_probe_learns_both_talkers_of_a_dual_floor() {
    let mut server =
        Scene::server().with(|settings| (settings.dual_floor, settings.preempt_priority) = (true, Some(1)));
    let mut relay = Scene::relay();
    relay.sends("controller", FloorGranted, [Field::Ssrc(ssrc("bob")), Field::FloorIndicator(0x8200), to("bob")]);
    server.takes_floor("alice");
    server.sends("bob", FloorRequest, [priority(1)]);
    for talkers in [2, 1] {
        server.forget();
        server.sends_for_ack("carol", FloorRelease, [via(PROBE)]);
        server.inbox("carol").iter().for_each(|answer| relay.sends("controller", answer.kind(), answer.fields()));
        assert_eq!((relay.call.board.all_speakers().count(), relay.talkers().len()), (talkers, talkers - 1));
        server.releases("bob");
    }
}

#[test]
fn a_shared_floor_is_probed_although_one_talker_speaks() {
    let mut call = Scene::relay();
    call.sends("controller", FloorTaken, [Field::ListOfSsrcs(vec![ssrc("zed"), ssrc("dave")])]);
    call.talks_for("zed", 5000);
    call.gets("controller", FloorRelease);
}

#[test]
fn a_taken_with_no_ssrc_does_not_account_for_speech_for_ever() {
    let mut call = Scene::relay();
    call.sends("controller", FloorTaken, [Field::GrantedPartysIdentity(user("zed"))]);
    call.talks_for("zed", 5900);
    assert!(call.kinds("controller").is_empty());
    call.talks_for("zed", 300);
    call.gets("controller", FloorRelease);
}
