//! Who hears what.

use super::scene::*;
use crate::wire::rtp::Packet;

/// 6.5.4.12 and 6.5.4.13.
#[test]
fn remote_speech_reaches_all_before_any_taken() {
    assert_eq!(
        Scene::relay().speaks("zed").unwrap(),
        ["alice", "bob", "carol"]
    );
}

/// 6.5.4.12 and 6.5.4.13.
#[test]
fn local_speech_goes_up_and_across_and_its_echo_goes_nowhere() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    let frame = call.frame(4242);
    assert_eq!(
        call.plays("alice", frame).unwrap(),
        ["bob", "carol", "controller"]
    );
    call.sends("controller", FloorIdle, []);
    assert_eq!(call.plays("controller", frame), Err(Discard::Echo));
    let renumbered = call.frame(4242);
    assert_eq!(call.plays("controller", renumbered), Err(Discard::Echo));
    call.sends("controller", FloorTaken, naming("zed"));
    let same_ssrc_but_never_ours = call.frame(4242);
    assert!(call.plays("controller", same_ssrc_but_never_ours).is_ok());
}

/// 6.5.5.3.9.
#[test]
fn speech_without_permission_is_revoked_once_a_second() {
    for mut call in [Scene::relay(), Scene::server()] {
        for _ in 0..15 {
            assert_eq!(call.speaks("bob"), Err(Discard::NoPermission));
            call.wait(100);
        }
        assert_eq!(
            call.inbox("bob").iter().map(fields).collect::<Vec<_>>(),
            [[cause(3)], [cause(3)]]
        );
    }
}

/// 6.5.5.3.9.
#[test]
fn speech_that_trails_a_burst_earns_no_revoke() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.sends("controller", FloorIdle, []);
    call.forget();
    for (wait, revokes) in [(499, 0), (1, 1)] {
        call.wait(wait);
        assert_eq!(
            (call.speaks("alice"), call.kinds("alice").len()),
            (Err(Discard::NoPermission), revokes)
        );
    }
}

#[test]
fn the_release_that_answers_our_revoke_stays_here_unless_it_withdraws_a_request() {
    let mut call = Scene::relay();
    call.sends("controller", FloorTaken, naming("zed"));
    call.presses("alice");
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| assert!(call.speaks(name).is_err()));
    call.forget();
    call.sends_for_ack("bob", FloorRelease, []);
    assert_eq!(call.kinds("bob"), [FloorAck, FloorTaken]);
    call.assert_quiet();
    call.releases("alice");
    call.gets("controller", FloorRelease);
}

#[test]
fn a_relays_user_who_lost_the_floor_cannot_ride_on_anothers_permission() {
    let mut call = Scene::server();
    call.sends("alice", FloorRequest, [via(7), Field::Ssrc(ssrc("dave"))]);
    call.sends("alice", FloorRelease, [via(7)]);
    call.sends("alice", FloorRequest, [via(8)]);
    call.wait(500);
    assert!(call.speaks("alice").is_ok());
    assert_eq!(call.carries("alice", "dave"), Err(Discard::NoPermission));
    assert_eq!(
        fields(&call.last("alice", FloorRevoke)),
        [cause(3), Field::Ssrc(ssrc("dave"))]
    );
}

#[test]
fn a_talkers_ssrc_is_that_of_its_grant_or_else_its_sdp_or_else_its_request() {
    for (granted, from_sdp, expected) in [
        (Some(5), Some(6), 5),
        (None, Some(6), 6),
        (None, None, ssrc("alice")),
    ] {
        let mut call = Scene::relay().given("alice", |alice| alice.media_ssrc = from_sdp);
        call.presses("alice");
        assert_eq!(call.gets("controller", FloorRequest).named_ssrc(), from_sdp);
        call.sends(
            "controller",
            FloorGranted,
            granted.map(Field::Ssrc).into_iter().chain([to("alice")]),
        );
        assert!(has(&call.gets("bob", FloorTaken), Field::Ssrc(expected)));
    }
}

#[test]
fn a_grant_lets_a_path_be_heard_whatever_became_of_its_stream_before() {
    let mut call = Scene::server();
    call.sends("alice", FloorRequest, [via(7), Field::Ssrc(ssrc("dave"))]);
    call.sends("alice", FloorRelease, [via(7)]);
    call.wait(1000);
    call.sends("alice", FloorRequest, [via(7)]);
    assert!(call.carries("alice", "dave").is_ok());
}

#[test]
fn sender_reports_follow_their_media_and_are_no_speech() {
    let mut call = Scene::server();
    let report = Packet::SenderReport {
        ssrc: ssrc("alice"),
    };
    assert_eq!(call.plays("alice", report), Err(Discard::NoPermission));
    call.assert_quiet();
    call.takes_floor("alice");
    call.wait(3999);
    assert_eq!(call.plays("alice", report).unwrap(), ["bob", "carol"]);
    assert_eq!(call.plays("bob", Packet::OtherRtcp), Err(Discard::Rtcp));
    call.wait(1);
    assert!(call.talkers().is_empty());
}

#[test]
fn flow_control_stops_and_resumes_one_participants_media() {
    let mut call = Scene::relay();
    call.sends_for_ack(
        "bob",
        UnicastMediaFlowControl,
        [Field::MediaFlowControlIndicator(false)],
    );
    assert_eq!(
        fields(&call.gets("bob", FloorAck)),
        [Field::Source(3), Field::MessageType(11)]
    );
    assert_eq!(call.speaks("zed").unwrap(), ["alice", "carol"]);
    call.sends(
        "bob",
        UnicastMediaFlowControl,
        [Field::MediaFlowControlIndicator(true)],
    );
    let for_a_whole_relay = [Field::MediaFlowControlIndicator(false), via(7)];
    assert_eq!(
        call.offers("bob", UnicastMediaFlowControl, false, for_a_whole_relay),
        Err(Discard::NotAuthorised)
    );
    assert_eq!(call.speaks("zed").unwrap(), ["alice", "bob", "carol"]);
    call.assert_quiet();
}

/// 6.4.2, 6.4.3, 10.2.3.2, 10.2.3.3, 10.2.3.4 and 10.2.3.5.
#[test]
fn the_bearer_gets_one_copy_of_what_is_meant_for_all() {
    let on_bearer = |profile: &mut Profile| profile.on_bearer = true;
    let mut call = Scene::relay()
        .given("alice", on_bearer)
        .given("bob", on_bearer);
    assert_eq!(
        call.speaks("zed").unwrap(),
        ["alice", "bob", "carol"],
        "there is no bearer yet"
    );
    let mut call = call.with(|settings| settings.bearer = BEARER);
    assert_eq!(call.speaks("zed").unwrap(), ["carol", "bearer"]);
    call.sends("controller", FloorGranted, [to("alice")]);
    call.gets("alice", FloorGranted);
    assert_eq!(
        call.gets("bearer", FloorTaken),
        call.gets("carol", FloorTaken)
    );
    call.assert_quiet();
}
