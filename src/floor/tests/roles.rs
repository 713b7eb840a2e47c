//! Split, merge and the loss of a partner.

use super::scene::*;

const ME: [u32; 1] = [PROBE];

fn to_probe() -> Field {
    track(0, "unknown", &ME)
}

fn merged_with_talker(level: u8) -> Scene {
    let mut call =
        Scene::server().with(|settings| (settings.preempt_priority, settings.partner_timeout_ms) = (Some(200), 60_000));
    call.sends("alice", FloorRequest, [priority(level)]);
    call.merge();
    call.forget();
    call
}

fn splitting() -> Scene {
    Scene::relay().with(|settings| settings.on_partner_loss = OnPartnerLoss::Split)
}

/// Lets this many seconds pass, and answers the probes of those for which `is_up` holds.
fn probe_for(call: &mut Scene, seconds: u32, is_up: impl Fn(u32) -> bool) {
    for second in 0..seconds {
        call.wait(1000);
        if call.call.role() == Role::Controlling && is_up(second) {
            assert!(has(&call.last("controller", FloorRelease), to_probe()));
            call.sends("controller", FloorIdle, [to_probe()]);
        }
    }
}

#[test]
fn a_talker_talks_through_a_split_and_the_queue_is_kept() {
    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.presses("bob");
    call.wait(900);
    call.forget();
    call.split();
    assert_eq!(call.speaks("alice").unwrap(), ["bob", "carol"]);
    assert_eq!(
        [call.speaks("zed").err(), call.offers("controller", FloorIdle, true, []).err()],
        [Some(Discard::Split); 2]
    );
    call.gets("bob", FloorQueuePositionInfo);
    call.assert_quiet();
    call.wait(4000);
    call.gets("bob", FloorGranted);
    assert!(
        has(&call.gets("carol", FloorTaken), Field::MessageSequenceNumber(2)) && call.kinds("controller").is_empty()
    );
}

#[test]
fn a_split_grants_the_highest_open_request_or_says_idle() {
    let mut call = Scene::relay().given("alice", |alice| alice.max_priority = 1);
    call.sends("controller", FloorTaken, naming("zed"));
    call.sends("alice", FloorRequest, [priority(9)]);
    call.sends("bob", FloorRequest, [priority(5)]);
    call.presses("carol");
    call.split();
    assert_eq!((call.talkers(), call.queue()), (vec!["bob".into()], vec!["alice".into()]));
    call.last("carol", FloorDeny);

    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.releases("alice");
    call.split();
    call.gets("bob", FloorIdle);
}

#[test]
fn an_open_request_pre_empts_at_a_split() {
    let mut call = Scene::relay().with(|settings| settings.preempt_priority = Some(200));
    call.takes_floor("alice");
    call.sends("carol", FloorRequest, [priority(200)]);
    call.split();
    assert!(has(&call.gets("alice", FloorRevoke), cause(4)));
}

#[test]
fn a_merge_releases_what_is_over_then_asks_for_the_talker_then_for_the_queue() {
    let mut call = Scene::relay();
    call.takes_floor("carol");
    call.presses("bob");
    call.split();
    call.presses("alice");
    call.releases("carol");
    call.forget();
    call.merge();
    let sent: Vec<_> = call.inbox("controller").iter().map(|message| (message.kind(), fields(message))).collect();
    assert_eq!(
        sent,
        [(FloorRelease, vec![to("carol")]), (FloorRequest, vec![to("bob")]), (FloorRequest, vec![to("alice")])]
    );
    assert_eq!(call.queue(), ["alice"]);
}

#[test]
fn the_talker_is_heard_locally_through_a_merge_and_upstream_once_granted() {
    let mut call = merged_with_talker(0);
    call.sends("controller", FloorIdle, []);
    assert_eq!(call.speaks("alice").unwrap(), ["bob", "carol"]);
    call.sends("controller", FloorGranted, [to("alice")]);
    assert_eq!(call.speaks("alice").unwrap(), ["bob", "carol", "controller"]);
    assert!(call.kinds("bob").is_empty());
}

#[test]
fn a_talker_who_loses_a_merge_is_revoked_and_a_probe_says_who_talks() {
    for (kind, field) in [(FloorDeny, cause(1)), (FloorQueuePositionInfo, position(1, 0))] {
        let mut call = merged_with_talker(0);
        call.sends("controller", kind, [field, to("alice")]);
        assert!(has(&call.gets("alice", FloorRevoke), cause(4)) && call.speaks("alice").is_err());
        let probe = call.gets("controller", FloorRelease);
        assert_eq!((fields(&probe), probe.asks_for_ack()), (vec![to_probe()], true));
        call.sends("controller", FloorAck, [to_probe()]);
        call.sends("controller", FloorTaken, naming("zed").into_iter().chain([to_probe()]));
        assert_eq!(call.gets("bob", FloorTaken).track_info(), None);
    }
}

#[test]
fn an_emergency_talks_on_through_a_merge_for_t3_and_a_second() {
    let mut call = merged_with_talker(200);
    call.sends("controller", FloorQueuePositionInfo, [position(1, 200), to("alice")]);
    call.talks_for("alice", 4000);
    assert!(has(&call.gets("alice", FloorRevoke), cause(4)) && call.speaks("alice").is_err());
}

#[test]
fn a_merge_repeats_itself_a_bounded_number_of_times() {
    let mut call = merged_with_talker(0);
    call.talks_for("alice", 20_000);
    assert_eq!(call.kinds("controller").iter().filter(|kind| **kind == FloorRequest).count(), 10);

    let mut call = Scene::server();
    call.merge();
    call.wait(499);
    call.gets("controller", FloorRelease);
    call.wait(60_000);
    assert_eq!((call.kinds("controller"), call.call.deadline()), (vec![FloorRelease; 10], None));
}

#[test]
fn an_unanswered_request_splits_the_call_however_often_it_is_repeated() {
    let mut call = splitting();
    for _ in 0..3 {
        assert!(!call.call.is_partner_lost());
        call.presses("alice");
        call.wait(500);
    }
    call.gets("alice", FloorGranted);
    assert!(call.reported(&Event::PartnerLost) && call.reported(&Event::RoleChanged { role: Role::Controlling }));
}

#[test]
fn a_quiet_controller_is_not_a_lost_one() {
    let mut call = splitting();
    call.wait(60_000);
    call.presses("alice");
    call.talks_for("zed", 3000);
    for _ in 0..10 {
        call.wait(1000);
        assert!(has(&call.last("controller", FloorQueuePositionRequest), to("alice")));
        call.sends("controller", FloorQueuePositionInfo, [position(1, 0), to("alice")]);
    }
    call.wait(2499);
    assert!(!call.reported(&Event::PartnerLost));
    call.wait(1);
    call.last("alice", FloorGranted);
}

#[test]
fn by_default_a_lost_partner_is_only_reported() {
    let mut call = Scene::relay();
    call.presses("alice");
    call.wait(10_000);
    assert!(call.call.is_partner_lost() && call.call.role() == Role::NonControlling);
    call.sends("controller", FloorGranted, [to("alice")]);
    assert!(call.reported(&Event::PartnerRestored));
}

#[test]
fn a_call_rejoins_only_over_a_steady_link_and_more_warily_each_time() {
    let mut call = splitting();
    for steady in [3, 6] {
        call.presses("alice");
        call.wait(1500);
        call.releases("alice");
        probe_for(&mut call, 30, |second| second % 3 != 2);
        probe_for(&mut call, steady, |_| true);
        assert_eq!(call.call.role(), Role::Controlling);
        probe_for(&mut call, 1, |_| true);
        assert!(call.call.role() == Role::NonControlling && call.reported(&Event::PartnerRestored));
    }
}

#[test]
fn a_split_by_hand_stops_the_rejoining() {
    let mut call = splitting();
    call.presses("alice");
    call.wait(1500);
    call.split();
    call.forget();
    call.wait(10_000);
    assert!(call.kinds("controller").is_empty());
}

#[test]
fn a_talker_whose_merge_is_never_answered_gives_way_to_remote_speech() {
    let mut call = merged_with_talker(0);
    call.speaks("zed").unwrap();
    call.talks_for("alice", 6000);
    call.speaks("zed").unwrap();
    assert!(has(&call.gets("alice", FloorRevoke), cause(4)) && call.talkers().is_empty());
}

#[test]
fn a_split_revokes_the_talkers_that_the_call_has_no_room_for_and_starts_t2() {
    let mut call = Scene::relay();
    for (name, level) in [("alice", 5), ("bob", 1)] {
        call.sends(name, FloorRequest, [priority(level)]);
        call.sends("controller", FloorGranted, [Field::FloorIndicator(indicator::MULTI_TALKER), to(name)]);
    }
    call.forget();
    call.split();
    assert!(has(&call.last("bob", FloorRevoke), cause(4)));
    call.talks_for("alice", 29_900);
    assert!(!call.kinds("alice").contains(&FloorRevoke));
    call.talks_for("alice", 200);
    assert!(has(&call.last("alice", FloorRevoke), cause(2)));
}
