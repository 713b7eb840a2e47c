//! Servers that do not echo Track Info.

use super::scene::*;

#[test]
fn a_repeated_grant_stays_with_its_talker() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.sends_for_ack("controller", FloorGranted, []);
    call.presses("bob");
    call.wait(900);
    call.sends_for_ack("controller", FloorGranted, []);
    assert_eq!(call.talkers(), ["alice"]);
    call.releases("alice");
    call.sends_for_ack("controller", FloorGranted, []);
    assert_eq!(call.talkers(), ["bob"]);
}

#[test]
fn requests_whose_denials_name_nobody_are_closed_one_by_one() {
    let mut call = Scene::relay();
    ["alice", "bob", "carol"].into_iter().for_each(|name| call.presses(name));
    for _ in 0..3 {
        assert_eq!(call.offers("controller", FloorDeny, false, []), Err(Discard::NoAddressee));
    }
    call.forget();
    for name in ["alice", "bob", "carol"] {
        call.wait(1000);
        assert_eq!(call.gets("controller", FloorQueuePositionRequest).ssrc(), ssrc(name));
        call.sends("controller", FloorQueuePositionInfo, [position(254, 0)]);
        call.gets(name, FloorQueuePositionInfo);
    }
    call.presses("bob");
    call.sends("controller", FloorGranted, []);
    assert_eq!(call.talkers(), ["bob"]);
}

#[test]
fn a_merge_sends_such_a_server_no_probe_while_anyone_waits() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.sends("controller", FloorGranted, []);
    call.split();
    call.presses("bob");
    call.merge();
    call.sends("controller", FloorQueuePositionInfo, [position(1, 0), Field::Ssrc(ssrc("alice"))]);
    call.wait(1400);
    assert!(!call.kinds("controller").contains(&FloorRelease));
}

#[test]
fn a_floor_ack_without_track_info_does_not_stop_the_probes() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.sends_for_ack("alice", FloorRelease, []);
    call.sends("controller", FloorAck, []);
    call.forget();
    call.wait(5000);
    assert!(has(&call.gets("controller", FloorRelease), track(0, "unknown", &[PROBE])));
}
