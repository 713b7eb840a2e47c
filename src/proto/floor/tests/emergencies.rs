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
fn an_emergency_stays_one_whatever_priority_the_controller_grants() {
    for granted in [0, 200] {
        let mut call = urgent(Scene::relay());
        call.sends("alice", FloorRequest, [priority(200)]);
        call.sends("controller", FloorGranted, [priority(granted), to("alice")]);
        call.split();
        call.sends("bob", FloorRequest, [priority(200)]);
        assert!(!call.kinds("alice").contains(&FloorRevoke));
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
    call.talks_for("alice", 2000);
    assert_eq!(call.sent_up(), ["Request bob", "Request bob"]);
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
    assert_eq!(asked, [Some(199), Some(199), Some(199), None]);
}

#[test]
fn without_a_key_an_emergency_is_priority_200_or_a_claim_with_any_priority() {
    let claim = Field::FloorIndicator(indicator::EMERGENCY);
    for (request, is_emergency) in [
        (vec![priority(199)], false),
        (vec![priority(200)], true),
        (vec![priority(0), claim.clone()], false),
        (vec![priority(1), claim], true),
    ] {
        for mut call in [
            Scene::server(),
            Scene::relay().with(|it| it.aggregate = Some(true)),
        ] {
            call.takes_floor("alice");
            call.sends("bob", FloorRequest, request.clone());
            assert_eq!(
                call.kinds("alice").contains(&FloorRevoke),
                is_emergency,
                "{request:?}"
            );
        }
    }
}

#[test]
fn sdp_caps_only_routine_requests_and_the_operator_caps_all() {
    for (negotiated, max_priority, pre_empts) in [(0, 255, true), (255, 199, false)] {
        let mut call = Scene::server().given("bob", |bob| {
            (bob.negotiated_priority, bob.max_priority) = (negotiated, max_priority)
        });
        call.takes_floor("alice");
        call.sends("bob", FloorRequest, [priority(250)]);
        assert_eq!(call.kinds("alice").contains(&FloorRevoke), pre_empts);
    }
}

#[test]
fn where_users_take_turns_an_emergency_pre_empts_past_those_who_wait_and_a_full_queue() {
    for name in ["carol", "dave"] {
        let mut call = Scene::relay().with(|it| (it.aggregate, it.max_queue) = (Some(true), 1));
        call.joins("dave");
        call.takes_floor("alice");
        call.presses("bob");
        call.sends(name, FloorRequest, [priority(200)]);
        assert!(has(&call.last("alice", FloorRevoke), cause(4)));
        call.releases("alice");
        call.sends("controller", FloorIdle, []);
        assert_eq!(
            call.sent_up(),
            ["Release alice".into(), format!("Request {name}")]
        );
    }
}
