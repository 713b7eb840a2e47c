//! Talkers that reach the controller in SIP (6.3.4.8, 6.3.5.10, 6.5.2.3.2).

use super::scene::*;

fn speaker(reference: u32, priority: u8, indicator: u16) -> CurrentSpeaker {
    let track_info = TrackInfo {
        queueing_capability: 1,
        participant_type: "unknown".into(),
        references: vec![reference],
    };
    let is_dual = indicator & indicator::DUAL_FLOOR != 0;
    CurrentSpeaker {
        is_dual,
        ssrc: reference,
        priority,
        user: Some(user("zed")),
        track_info,
        indicator,
    }
}

fn bring(call: &mut Scene, speakers: &[(&str, CurrentSpeaker)]) {
    let speakers = speakers
        .iter()
        .map(|(relay, speaker)| (Reference(reference(relay)), speaker.clone()));
    call.command(Command::CurrentSpeakers(speakers.collect()));
}

fn temporary(call: Scene) -> Scene {
    call.with(|settings| settings.temporary_group = true)
}

/// 6.3.4.8.4 item 1.
/// Also 6.3.4.8.3.
#[test]
fn the_best_talker_is_kept_and_the_rest_are_revoked_in_whatever_order_they_come() {
    for (worse, better) in [
        ((4, 0), (5, 0)),
        ((199, 0x8000), (0, 0x1000)),
        ((0, 0x0800), (0, 0x1000)),
        ((199, 0x8000), (0, 0x0800)),
    ] {
        let both = [
            ("alice", speaker(7, worse.0, worse.1)),
            ("bob", speaker(8, better.0, better.1)),
        ];
        for order in [
            &[&both[..]][..],
            &[&both[..1], &both[1..]],
            &[&both[1..], &both[..1]],
        ] {
            let mut call = temporary(Scene::server());
            order.iter().for_each(|speakers| bring(&mut call, speakers));
            assert_eq!(
                (call.talkers(), call.queue()),
                (vec!["bob/8".into()], vec![])
            );
            assert!(
                has(&call.last("bob", FloorGranted), via(8))
                    && call.carries("alice", "alice").is_err()
            );
            let revoke = call
                .inbox("alice")
                .into_iter()
                .find(|message| message.kind() == FloorRevoke)
                .unwrap();
            assert_eq!(
                fields(&revoke),
                [cause(4), Field::FloorIndicator(0x8500), via(7)]
            );
            assert!(has(
                &call.last("carol", FloorTaken),
                Field::GrantedPartysIdentity(user("zed"))
            ));
        }
    }
}

#[test]
fn a_talker_of_equal_rank_keeps_the_floor_and_one_who_may_not_talk_gets_none() {
    let mut call = temporary(Scene::server()).given("dave", |dave| dave.receive_only = true);
    bring(&mut call, &[("dave", speaker(6, 9, 0))]);
    call.takes_floor("carol");
    bring(&mut call, &[("alice", speaker(7, 0, 0))]);
    assert_eq!(
        (call.kinds("alice"), call.talkers()),
        (vec![FloorRevoke, FloorTaken], vec!["carol".into()])
    );
}

/// 6.3.4.8.4 item 2.
#[test]
fn the_best_overriding_talker_overrides_where_the_call_has_a_dual_floor() {
    let speakers = [
        ("alice", speaker(7, 8, 0x0200)),
        ("bob", speaker(8, 9, 0x0200)),
        ("carol", speaker(9, 0, 0)),
    ];
    for (dual_floor, talkers) in [(true, &["carol/9", "bob/8"][..]), (false, &["bob/8"])] {
        let mut call = temporary(Scene::server()).with(|settings| settings.dual_floor = dual_floor);
        bring(&mut call, &speakers);
        assert_eq!(call.talkers(), talkers);
        let revoke = call
            .inbox("alice")
            .into_iter()
            .find(|message| message.kind() == FloorRevoke)
            .unwrap();
        assert!(revoke.indicates(indicator::DUAL_FLOOR));
    }
}

/// 6.5.2.3.2.
#[test]
fn a_call_describes_those_who_talk_and_keeps_a_private_ones_name() {
    let call = Scene::server().with(|settings| settings.max_talkers = 3);
    let mut call = call.given("bob", |bob| bob.privacy = true);
    assert_eq!(call.view().current_speakers, []);
    call.sends(
        "alice",
        FloorRequest,
        [
            priority(5),
            via(7),
            Field::UserId(user("zed")),
            Field::Ssrc(7),
        ],
    );
    call.presses("bob");
    let mut expected = speaker(7, 5, 0x8400);
    expected.track_info.references.push(reference("alice"));
    let described = call.view().current_speakers;
    assert_eq!((&described[0], &described[1].user), (&expected, &None));
}

/// 6.5.2.3.3.
#[test]
fn a_constituent_groups_talker_waits_for_the_verdict_and_asks_by_itself_only_after_t3() {
    let merged = || {
        let mut call = temporary(Scene::server());
        call.takes_floor("alice");
        call.merge();
        call.talks_for("alice", 2900);
        assert!(call.sent_up().is_empty());
        call
    };
    let mut granted = merged();
    granted.sends("controller", FloorGranted, [to("alice")]);
    assert!(granted.speaks("alice").unwrap().contains(&"controller"));

    let mut revoked = merged();
    revoked.sends("controller", FloorRevoke, [cause(4), to("alice")]);
    assert!(has(&revoked.gets("alice", FloorRevoke), cause(4)) && revoked.speaks("alice").is_err());

    let mut forgotten = merged();
    forgotten.wait(100);
    assert_eq!(forgotten.sent_up(), ["Request alice"]);
}
