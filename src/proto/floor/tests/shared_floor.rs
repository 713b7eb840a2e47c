//! Dual floor and multi-talker, in both roles.

use super::scene::*;

const DUAL: Field = Field::FloorIndicator(0x8600);
const MULTI: Field = Field::FloorIndicator(0x8480);

fn listening(call: Scene) -> Scene {
    let mut call = call
        .given("carol", |carol| carol.hears = Hears::Overriding)
        .given("dave", |dave| dave.hears = Hears::Overridden);
    call.takes_floor("alice");
    call
}

/// 6.5.4.9 and 6.5.4.12.
#[test]
fn a_remote_talker_overrides_ours_and_each_hears_whom_it_chose() {
    let mut call = listening(Scene::relay());
    call.queues("bob", 1);
    call.sends(
        "controller",
        FloorTaken,
        naming("zed").into_iter().chain([DUAL]),
    );
    assert_eq!(
        ["bob", "carol", "dave"].map(|name| call.kinds(name)),
        [vec![FloorTaken], vec![FloorIdle, FloorTaken], vec![]]
    );
    assert_eq!(call.speaks("alice").unwrap(), ["bob", "dave", "controller"]);
    assert_eq!(call.speaks("zed").unwrap(), ["alice", "bob", "carol"]);

    call.sends("controller", FloorIdle, [DUAL]);
    assert_eq!(
        ["bob", "carol", "dave"].map(|name| call.kinds(name)),
        [vec![], vec![FloorIdle, FloorTaken], vec![]]
    );
    assert_eq!(
        call.speaks("alice").unwrap(),
        ["bob", "carol", "dave", "controller"]
    );
    assert_eq!(call.queue(), ["bob"]);
}

/// 6.5.4.9 and 6.5.4.12.
#[test]
fn the_idle_for_one_who_hears_only_the_override_has_the_indicator_less_the_bit() {
    let mut call = listening(Scene::relay());
    call.sends(
        "controller",
        FloorTaken,
        naming("zed").into_iter().chain([DUAL]),
    );
    assert!(has(&call.inbox("carol")[0], Field::FloorIndicator(0x8400)));
}

/// 6.5.4.8.
#[test]
fn an_override_lasts_through_messages_without_the_bit() {
    let mut call = listening(Scene::relay());
    call.sends(
        "controller",
        FloorTaken,
        naming("zed").into_iter().chain([DUAL]),
    );
    call.releases("alice");
    call.presses("bob");
    for (kind, field) in [
        (FloorIdle, None),
        (FloorGranted, Some(to("bob"))),
        (FloorTaken, Some(Field::Ssrc(5))),
    ] {
        call.sends("controller", kind, field);
        assert_eq!(call.speaks("zed").unwrap(), ["alice", "bob", "carol"]);
    }
    call.sends("controller", FloorIdle, [DUAL]);
    assert_eq!(
        call.speaks("zed").unwrap(),
        ["alice", "bob", "carol", "dave"]
    );
}

/// 6.3.6.3.2.
#[test]
fn the_plain_idle_that_begins_an_override_takes_nothing_from_our_talker() {
    for (pause, has_released, talkers) in [(499, false, 1), (500, false, 0), (0, true, 0)] {
        let mut call = listening(Scene::relay());
        call.sends("controller", FloorIdle, []);
        call.wait(pause);
        has_released.then(|| call.releases("alice"));
        call.sends(
            "controller",
            FloorTaken,
            naming("zed").into_iter().chain([DUAL]),
        );
        assert_eq!(call.talkers().len(), talkers);
    }
}

/// 6.5.4.17.
#[test]
fn a_release_multi_talker_with_track_info_goes_to_that_participant_alone() {
    let mut call = Scene::relay();
    call.sends(
        "controller",
        FloorReleaseMultiTalker,
        [Field::Ssrc(ssrc("zed")), to("bob")],
    );
    assert_eq!(
        fields(&call.gets("bob", FloorReleaseMultiTalker)),
        [Field::Ssrc(ssrc("zed"))]
    );
    call.assert_quiet();
}

#[test]
fn the_end_of_one_talker_is_not_taken_for_that_of_another_with_its_ssrc() {
    let mut call = Scene::server().with(|settings| settings.max_talkers = 2);
    [7, 8]
        .into_iter()
        .for_each(|user| call.sends("alice", FloorRequest, [via(user)]));
    call.forget();
    call.sends("alice", FloorRelease, [via(7)]);
    call.gets("bob", FloorTaken);
}

/// 6.3.6 and 6.5.4.6.
#[test]
fn a_local_talker_overrides_another_in_either_role() {
    let server = Scene::server()
        .with(|settings| (settings.dual_floor, settings.preempt_priority) = (true, Some(200)));
    for mut call in [listening(Scene::relay()), listening(server)] {
        let is_relay = call.status().role == Role::NonControlling;
        call.sends("bob", FloorRequest, [priority(200)]);
        is_relay.then(|| call.sends("controller", FloorGranted, [DUAL, to("bob")]));
        assert!(
            has(&call.gets("bob", FloorGranted), DUAL)
                && has(&call.gets("alice", FloorTaken), DUAL)
        );
        assert_eq!(call.speaks("bob").unwrap()[..2], ["alice", "carol"]);
        assert_eq!(call.speaks("alice").unwrap()[..2], ["bob", "dave"]);
        call.releases("bob");
        is_relay.then(|| call.sends("controller", FloorIdle, [DUAL]));
        assert!(has(&call.gets("bob", FloorIdle), DUAL));
        assert_eq!(call.talkers(), ["alice"]);
    }
}

/// 6.3.6.3.3 to 6.3.6.3.5.
#[test]
fn an_overriding_talker_has_its_own_timers_and_t12_stops_it_at_once() {
    let mut call = Scene::server().with(|settings| {
        (settings.dual_floor, settings.preempt_priority) = (true, Some(200));
        (settings.timers.t11_ms, settings.timers.t12_ms) = (300, 1000);
    });
    call.takes_floor("alice");
    call.sends("bob", FloorRequest, [priority(200)]);
    call.wait(300);
    assert_eq!(call.talkers(), ["alice"], "T11");
    call.sends("bob", FloorRequest, [priority(200)]);
    call.talks_for("bob", 1000);
    assert_eq!(call.kinds("bob")[3..], [FloorRevoke, FloorIdle], "T12");
    assert_eq!(
        (call.speaks("bob").is_ok(), call.talkers()),
        (false, vec!["alice".into()])
    );
}

/// Carol hears only the override, and Dave only the other. Bob is a relay.
fn overridden_at_the_server() -> Scene {
    let call = Scene::server()
        .with(|settings| (settings.dual_floor, settings.preempt_priority) = (true, Some(200)));
    let mut call = call.given("erin", |_| ());
    call.sends("bob", FloorRelease, [via(7)]);
    listening(call)
}

/// Each message as its kind, and whether it has the dual floor bit.
fn told(call: &mut Scene, name: &str) -> Vec<(Kind, bool)> {
    call.inbox(name)
        .iter()
        .map(|message| (message.kind(), message.indicates(indicator::DUAL_FLOOR)))
        .collect()
}

/// 6.3.6.3.2, and 6.3.6.3.3, .4, .6 and .8 for its four ends.
/// Also 6.3.5.4.10, 6.3.5.5.8, 6.3.5.5.9, 6.3.6.2.2, 6.3.6.3.4, 6.3.6.3.5, 6.3.6.3.6, 6.3.6.3.7 and 6.3.6.3.8.
#[test]
fn the_server_says_each_message_of_an_override() {
    let ends: [fn(&mut Scene); 4] = [
        |call| (0..40).for_each(|_| call.talks_for("alice", 100)),
        |call| {
            (0..11).for_each(|_| _ = (call.speaks("alice"), call.speaks("erin"), call.wait(100)))
        },
        |call| call.releases("erin"),
        |call| call.leaves("erin"),
    ];
    for end in ends {
        let mut call = overridden_at_the_server().with(|settings| settings.timers.t12_ms = 1000);
        call.sends("erin", FloorRequest, [priority(200)]);
        let (start, finish) = (
            vec![(FloorIdle, false), (FloorTaken, true)],
            vec![(FloorIdle, true), (FloorTaken, false)],
        );
        let all = |call: &mut Scene| ["alice", "bob", "carol", "dave"].map(|name| told(call, name));
        assert_eq!(
            all(&mut call),
            [vec![(FloorTaken, true)], start.clone(), start, vec![]]
        );
        end(&mut call);
        assert_eq!(
            all(&mut call),
            [vec![(FloorIdle, true)], finish.clone(), finish, vec![]]
        );
    }
}

/// 6.3.4.3.2, 6.3.5.5.4 and 6.3.6.3.9.
#[test]
fn when_the_overridden_talker_ends_its_listeners_get_idle_and_the_other_talks_on() {
    let mut call = overridden_at_the_server();
    call.sends("erin", FloorRequest, [priority(200)]);
    call.forget();
    call.releases("alice");
    for name in ["alice", "bob", "dave"] {
        assert_eq!(
            told(&mut call, name),
            [(FloorIdle, false), (FloorTaken, false)],
            "{name}"
        );
    }
    assert_eq!(
        [told(&mut call, "carol"), told(&mut call, "erin")],
        [[(FloorTaken, false)], [(FloorIdle, false)]]
    );
    assert_eq!(
        call.speaks("erin").unwrap(),
        ["alice", "bob", "carol", "dave"]
    );
}

#[test]
fn a_relay_gets_no_plain_idle_while_one_of_its_users_talks_or_waits() {
    for talks in [false, true] {
        let mut call = overridden_at_the_server();
        call.sends("bob", FloorRequest, [via(7)]);
        talks.then(|| call.releases("alice"));
        call.sends("erin", FloorRequest, [priority(200)]);
        (!talks).then(|| call.releases("alice"));
        assert!(!told(&mut call, "bob").contains(&(FloorIdle, false)));
    }
}

/// The on-network conditions of the conformance table for Floor Taken: with and without Functional Alias, and with
/// one talker or several.
#[test]
fn floor_taken_has_the_fields_of_the_conformance_table() {
    let alias = |name: &str| format!("sip:{name}-role@a.example");
    let server = || Scene::server().with(|settings| settings.max_talkers = 2);
    for (mut call, has_alias) in [
        (Scene::relay(), false),
        (Scene::relay(), true),
        (server(), false),
        (server(), true),
    ] {
        let is_relay = call.status().role == Role::NonControlling;
        let mut taken = [("alice", 0x8400), ("bob", 0x8480)]
            .into_iter()
            .map(|(name, bits)| {
                call.sends(
                    name,
                    FloorRequest,
                    has_alias.then(|| Field::FunctionalAlias(alias(name))),
                );
                if call.status().role == Role::NonControlling {
                    call.sends(
                        "controller",
                        FloorGranted,
                        [Field::FloorIndicator(bits), to(name)],
                    );
                }
                fields(&call.gets("carol", FloorTaken))
            });
        let one = [
            Some(Field::GrantedPartysIdentity(user("alice"))),
            Some(Field::PermissionToRequestTheFloor(true)),
            Some(Field::MessageSequenceNumber(1)),
            Some(Field::FloorIndicator(0x8400)),
            Some(Field::Ssrc(ssrc("alice"))),
            has_alias.then(|| Field::FunctionalAlias(alias("alice"))),
            Some(Field::Location(Location::NotProvided)),
        ];
        let several = [
            // 6.5.4.6 has it, and 6.3.4.4.7a does not.
            is_relay.then(|| Field::GrantedPartysIdentity(user("bob"))),
            Some(Field::PermissionToRequestTheFloor(true)),
            Some(Field::MessageSequenceNumber(2)),
            Some(MULTI),
            Some(Field::ListOfGrantedUsers(vec![user("alice"), user("bob")])),
            Some(Field::ListOfSsrcs(vec![ssrc("alice"), ssrc("bob")])),
            has_alias.then(|| Field::ListOfFunctionalAliases(vec![alias("alice"), alias("bob")])),
            Some(Field::ListOfLocations(vec![Location::NotProvided; 2])),
        ];
        for expected in [one.to_vec(), several.to_vec()] {
            assert_eq!(
                taken.next().unwrap(),
                expected.into_iter().flatten().collect::<Vec<_>>()
            );
        }
    }
}

#[test]
fn a_relay_lists_remote_talkers_too_and_follows_their_releases() {
    let mut call = Scene::relay().given("alice", |alice| alice.privacy = true);
    call.sends("controller", FloorTaken, naming("zed"));
    call.presses("alice");
    call.sends("controller", FloorGranted, [MULTI, to("alice")]);
    let listed =
        Field::ListOfGrantedUsers(vec![user("zed"), "sip:anonymous@anonymous.invalid".into()]);
    assert!(has(&call.last("bob", FloorTaken), listed));
    call.sends(
        "controller",
        FloorTaken,
        [MULTI, Field::ListOfSsrcs(vec![ssrc("zed"), ssrc("alice")])],
    );
    call.sends(
        "controller",
        FloorTaken,
        [
            MULTI,
            Field::ListOfSsrcs(vec![ssrc("zed"), ssrc("alice")]),
            to("alice"),
        ],
    );
    assert_eq!(
        (call.last("alice", FloorTaken).kind(), call.talkers().len()),
        (FloorTaken, 1)
    );

    call.sends(
        "controller",
        FloorReleaseMultiTalker,
        [Field::UserId(user("alice")), Field::Ssrc(ssrc("alice"))],
    );
    call.last("bob", FloorReleaseMultiTalker);
    assert!(call.talkers().is_empty());
    call.joins("dave");
    assert!(has(
        &call.gets("dave", FloorTaken),
        Field::ListOfSsrcs(vec![ssrc("zed")])
    ));
}

/// 6.3.4.4.6 and 6.3.5.4.11.
#[test]
fn one_of_several_talkers_stops_and_the_queue_moves_up() {
    let mut call = Scene::server().with(|settings| settings.max_talkers = 2);
    ["alice", "carol"]
        .into_iter()
        .for_each(|name| call.takes_floor(name));
    call.presses("bob");
    call.releases("alice");
    assert_eq!(
        call.kinds("bob"),
        [
            FloorQueuePositionInfo,
            FloorReleaseMultiTalker,
            FloorGranted
        ]
    );
    assert_eq!(
        fields(&call.inbox("carol")[0]),
        [
            Field::UserId(user("alice")),
            Field::Ssrc(ssrc("alice")),
            MULTI
        ]
    );
    call.forget();
    ["carol", "bob"]
        .into_iter()
        .for_each(|name| call.releases(name));
    assert_eq!(
        call.kinds("alice"),
        [FloorReleaseMultiTalker, FloorReleaseMultiTalker, FloorIdle]
    );
}

/// 6.3.4.4.3, 6.3.4.4.7a, 6.3.4.4.11, 6.3.4.5.2, 6.3.4.5.4, 6.3.4.5.5 and 6.3.4.5.6.
#[test]
fn each_end_of_one_of_several_talkers_is_told_and_the_weakest_is_pre_empted() {
    let call = Scene::server()
        .with(|settings| (settings.max_talkers, settings.preempt_priority) = (2, Some(200)));
    let mut call = call.given("dave", |_| ());
    [("alice", 5), ("bob", 1), ("dave", 200)]
        .into_iter()
        .for_each(|(name, level)| call.sends(name, FloorRequest, [priority(level)]));
    assert_eq!(fields(&call.last("bob", FloorRevoke)), [cause(4), MULTI]);
    call.wait(4000);
    call.leaves("dave");
    let ends = call
        .inbox("carol")
        .into_iter()
        .filter(|message| message.kind() == FloorReleaseMultiTalker);
    assert!(
        ends.map(|end| end.named_ssrc().unwrap())
            .eq(["bob", "alice", "dave"].map(ssrc))
    );
}

#[test]
fn names_too_long_to_list_leave_the_ssrcs() {
    let long = |profile: &mut Profile| {
        profile.names = Names::new(profile.names.id(), &"x".repeat(200), None)
    };
    let mut call = Scene::server()
        .with(|settings| settings.max_talkers = 2)
        .given("alice", long)
        .given("bob", long);
    ["alice", "bob"]
        .into_iter()
        .for_each(|name| call.presses(name));
    let taken = call.last("carol", FloorTaken);
    assert!(
        taken.uris(id::GRANTED_USERS).is_none()
            && has(&taken, Field::ListOfSsrcs(vec![ssrc("alice"), ssrc("bob")]))
    );
}

/// 6.3.6.3.9.
#[test]
fn an_overriding_talker_keeps_its_timers_when_the_other_ends() {
    let mut call = Scene::server().with(|settings| {
        (settings.dual_floor, settings.preempt_priority) = (true, Some(200));
        (settings.timers.t11_ms, settings.timers.t12_ms) = (9000, 120_000);
    });
    call.takes_floor("alice");
    call.sends("bob", FloorRequest, [priority(200)]);
    call.talks_for("bob", 40_000);
    call.wait(8000);
    assert_eq!(call.talkers(), ["bob"]);
    assert!(!call.kinds("bob").contains(&FloorRevoke));
}
