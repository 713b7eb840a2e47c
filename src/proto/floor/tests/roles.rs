//! Split and merge.

use super::scene::*;

fn merged_with_talker(level: u8) -> Scene {
    let mut call = Scene::server().with(|settings| {
        (settings.preempt_priority, settings.partner_timeout_ms) = (Some(200), 60_000)
    });
    call.sends("alice", FloorRequest, [priority(level)]);
    call.merge();
    call.forget();
    call
}

/// 6.3.2.3, 6.5.4.16, 6.5.5.3.11 and 6.5.5.4.8.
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
        [
            call.speaks("zed").err(),
            call.offers("controller", FloorIdle, true, []).err()
        ],
        [Some(Discard::Split); 2]
    );
    call.gets("bob", FloorQueuePositionInfo);
    call.assert_quiet();
    call.wait(4000);
    call.gets("bob", FloorGranted);
    assert!(
        has(
            &call.gets("carol", FloorTaken),
            Field::MessageSequenceNumber(2)
        ) && call.kinds("controller").is_empty()
    );
}

/// 6.5.4.16.
#[test]
fn a_split_grants_the_highest_open_request_or_says_idle() {
    let mut call = Scene::relay().given("alice", |alice| alice.max_priority = 1);
    call.sends("controller", FloorTaken, naming("zed"));
    call.sends("alice", FloorRequest, [priority(9)]);
    call.sends("bob", FloorRequest, [priority(5)]);
    call.presses("carol");
    call.split();
    assert_eq!(
        (call.talkers(), call.queue()),
        (vec!["bob".into()], vec!["alice".into()])
    );
    assert_eq!(call.kinds("carol"), [FloorTaken, FloorDeny, FloorTaken]);

    let mut call = Scene::relay();
    call.takes_floor("alice");
    call.releases("alice");
    call.split();
    call.gets("bob", FloorIdle);
}

/// 6.5.4.16.
#[test]
fn an_open_request_pre_empts_at_a_split() {
    let mut call = Scene::relay().with(|settings| settings.preempt_priority = Some(200));
    call.takes_floor("alice");
    call.sends("carol", FloorRequest, [priority(200)]);
    call.split();
    assert!(has(&call.gets("alice", FloorRevoke), cause(4)));
}

/// 6.3.4.6.3, 6.3.5.8.3 and 6.5.2.3.
#[test]
fn a_merge_releases_what_is_over_then_asks_for_the_talker_then_for_the_queue() {
    let mut call = Scene::relay();
    call.takes_floor("carol");
    call.queues("bob", 1);
    call.split();
    call.presses("alice");
    call.releases("carol");
    call.forget();
    call.merge();
    assert_eq!(
        call.sent_up(),
        ["Release carol", "Request bob", "Request alice"]
    );
    assert_eq!(call.queue(), ["alice"]);
}

#[test]
fn the_talker_is_heard_locally_through_a_merge_and_upstream_once_granted() {
    let mut call = merged_with_talker(0);
    call.sends("controller", FloorIdle, []);
    call.sends("controller", FloorIdle, [to("bob")]);
    assert_eq!(call.speaks("alice").unwrap(), ["bob", "carol"]);
    call.sends("controller", FloorGranted, [to("alice")]);
    assert_eq!(
        call.speaks("alice").unwrap(),
        ["bob", "carol", "controller"]
    );
    assert!(call.kinds("bob").is_empty());
}

#[test]
fn a_talker_who_loses_a_merge_is_revoked_and_a_poll_says_who_talks() {
    for (kind, field) in [
        (FloorDeny, cause(1)),
        (FloorQueuePositionInfo, position(1, 0)),
    ] {
        let mut call = merged_with_talker(0);
        call.sends("controller", kind, [field, to("alice")]);
        assert!(has(&call.gets("alice", FloorRevoke), cause(4)) && call.speaks("alice").is_err());
        assert!(call.sent_up().contains(&"QueuePositionRequest poll".into()));
        call.sends(
            "controller",
            FloorTaken,
            naming("zed").into_iter().chain([to_poll()]),
        );
        assert_eq!(call.gets("bob", FloorTaken).track_info(), None);
    }
}

#[test]
fn an_emergency_talks_on_through_a_merge_for_t3_and_a_second() {
    let mut call = merged_with_talker(200);
    for _ in 0..8 {
        call.sends("alice", FloorRequest, [priority(200)]);
        call.sends(
            "controller",
            FloorQueuePositionInfo,
            [position(1, 200), to("alice")],
        );
        call.talks_for("alice", 500);
    }
    assert!(has(&call.gets("alice", FloorRevoke), cause(4)) && call.speaks("alice").is_err());
}

#[test]
fn a_merge_with_no_talker_polls_a_bounded_number_of_times() {
    let mut call = Scene::server();
    call.merge();
    call.wait(60_000);
    assert_eq!(
        (call.kinds("controller"), call.status().deadline),
        (vec![FloorQueuePositionRequest; 10], None)
    );
}

#[test]
fn a_talker_whose_merge_is_never_answered_gives_way_to_remote_speech() {
    let mut call = merged_with_talker(0);
    call.speaks("zed").unwrap();
    call.talks_for("alice", 6000);
    call.talks_for("zed", 1000);
    assert!(has(&call.inbox("alice")[0], cause(4)) && call.talkers().is_empty());
}

#[test]
fn a_split_revokes_the_talkers_that_the_call_has_no_room_for_and_starts_t2() {
    let mut call = Scene::relay();
    for (name, level) in [("alice", 5), ("bob", 1)] {
        call.sends(name, FloorRequest, [priority(level)]);
        call.sends(
            "controller",
            FloorGranted,
            [Field::FloorIndicator(indicator::MULTI_TALKER), to(name)],
        );
    }
    call.forget();
    call.split();
    assert!(has(&call.last("bob", FloorRevoke), cause(4)));
    call.talks_for("alice", 29_900);
    assert!(!call.kinds("alice").contains(&FloorRevoke));
    call.talks_for("alice", 200);
    assert!(has(&call.last("alice", FloorRevoke), cause(2)));
}
