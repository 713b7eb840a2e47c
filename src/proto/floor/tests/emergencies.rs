//! Priority, and that nothing keeps an emergency out.

use super::scene::*;

fn urgent(call: Scene) -> Scene {
    call.with(|settings| settings.preempt_priority = Some(200))
}

#[test]
fn one_who_asks_again_has_the_new_priority_across_a_split_and_a_merge() {
    let mut call = urgent(Scene::relay());
    call.takes_floor("alice");
    call.queues("bob", 1);
    call.sends("bob", FloorRequest, [priority(200)]);
    call.split();
    assert!(has(&call.gets("alice", FloorRevoke), cause(4)));

    let mut call = urgent(Scene::server());
    call.takes_floor("alice");
    call.sends("alice", FloorRequest, [priority(200)]);
    call.sends("bob", FloorRequest, [priority(200)]);
    call.merge();
    assert!(
        !call.kinds("alice").contains(&FloorRevoke)
            && has(&call.inbox("controller")[0], priority(200))
    );
}

#[test]
fn under_a_controller_a_talker_has_the_priority_of_its_last_grant() {
    for (granted, is_pre_empted) in [(5, true), (200, false)] {
        let mut call = urgent(Scene::relay());
        call.sends("alice", FloorRequest, [priority(200)]);
        call.sends("controller", FloorGranted, [priority(granted), to("alice")]);
        call.split();
        call.sends("bob", FloorRequest, [priority(200)]);
        assert_eq!(call.kinds("alice").contains(&FloorRevoke), is_pre_empted);
    }
}

#[test]
fn an_emergency_displaces_the_least_important_request_from_a_full_queue() {
    for call in [Scene::relay(), Scene::server()] {
        let mut call = urgent(call)
            .with(|settings| settings.max_queue = 1)
            .given("dave", |_| ());
        call.takes_floor("alice");
        call.presses("bob");
        call.sends("dave", FloorRequest, [priority(200)]);
        assert!(has(&call.last("bob", FloorDeny), cause(7)) && call.queue() == ["dave"]);
    }
}

#[test]
fn t9_does_not_bar_an_emergency() {
    let mut call = urgent(Scene::server()).with(|settings| settings.timers.t2_ms = 500);
    call.takes_floor("alice");
    call.talks_for("alice", 600);
    call.releases("alice");
    for (level, answer) in [(199, FloorDeny), (200, FloorGranted)] {
        call.sends("alice", FloorRequest, [priority(level)]);
        call.last("alice", answer);
    }
}

#[test]
fn an_emergency_that_is_queued_behind_our_unrevoked_talker_is_asked_after() {
    let mut call = urgent(Scene::relay());
    call.takes_floor("alice");
    call.sends("bob", FloorRequest, [priority(200)]);
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(1, 200), to("bob")],
    );
    call.talks_for("alice", 1000);
    assert_eq!(
        call.sent_up(),
        ["Request bob", "QueuePositionRequest bob", "Request bob"]
    );
}

#[test]
fn a_dual_floor_makes_room_for_an_emergency_when_neither_talker_has_one() {
    let mut call = urgent(Scene::server()).with(|settings| settings.dual_floor = true);
    call.takes_floor("alice");
    [200, 0]
        .into_iter()
        .for_each(|level| call.sends("bob", FloorRequest, [priority(level)]));
    call.sends("carol", FloorRequest, [priority(200)]);
    call.last("alice", FloorRevoke);
    call.releases("alice");
    assert_eq!(call.talkers(), ["bob", "carol"]);
}

#[test]
fn one_who_missed_its_grant_and_its_revoke_asks_anew() {
    let mut call = urgent(Scene::server());
    call.takes_floor("alice");
    call.sends("bob", FloorRequest, [priority(200)]);
    call.presses("alice");
    assert_eq!(
        (call.talkers(), call.queue()),
        (vec!["bob".into()], vec!["alice".into()])
    );

    let mut call = urgent(Scene::relay());
    call.takes_floor("alice");
    call.sends("controller", FloorRevoke, [cause(4), to("alice")]);
    call.presses("alice");
    call.sends("controller", FloorTaken, naming("zed"));
    assert_eq!(call.sent_up(), ["Release alice", "Request alice"]);
    assert!(call.queue() == ["alice"] && !call.kinds("alice").contains(&FloorDeny));
}

#[test]
fn a_joiners_implicit_request_stays_below_the_threshold() {
    let priorities = [
        urgent(Scene::server()),
        urgent(Scene::relay()),
        Scene::server(),
        Scene::relay(),
    ];
    let asked = priorities.map(|mut call| {
        call.asks_in_sdp("alice", false);
        let told = [call.inbox("alice"), call.inbox("controller")].concat();
        told[0].number(id::FLOOR_PRIORITY)
    });
    assert_eq!(asked, [Some(199), Some(199), Some(255), None]);
}
