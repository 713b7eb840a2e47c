//! Mapping the group to its bearer (clause 10), and what has to go by unicast.

use super::scene::Mapping::*;
use super::scene::*;

fn with_bearer(call: Scene, bearer: Bearer) -> Scene {
    let mut call = call
        .with(|settings| settings.bearer = bearer)
        .given("bob", |bob| bob.on_bearer = true);
    call.forget();
    call
}

fn mapped(call: Scene) -> Scene {
    with_bearer(
        call,
        Bearer {
            needs_mapping: true,
            ..BEARER
        },
    )
}

/// 10.2.2.2.
#[test]
fn a_request_a_floor_taken_or_speech_maps_the_group_and_nothing_else_does() {
    let beginnings: [fn(&mut Scene); 3] = [
        |call| call.presses("alice"),
        |call| call.sends("controller", FloorTaken, []),
        |call| _ = call.speaks("zed"),
    ];
    for begin in beginnings {
        let mut call = mapped(Scene::relay());
        call.sends("controller", FloorIdle, []);
        call.releases("alice");
        assert_eq!(
            (call.kinds("bob"), call.kinds("bearer"), &call.mappings[..]),
            (vec![FloorIdle], vec![], &[][..])
        );
        (0..2).for_each(|_| begin(&mut call));
        call.sends("controller", FloorTaken, []);
        call.last("bearer", FloorTaken);
        assert_eq!(
            (call.kinds("bob"), &call.mappings[..]),
            (vec![], &[Map][..])
        );
    }
}

/// 10.2.3.5 to 10.2.3.9, 11.1.4 and 11.2.4.
/// Also 10.2.3.6, 10.2.3.7 and 10.2.3.8.
#[test]
fn t16_repeats_the_map_until_t15_expires_and_t17_repeats_the_unmap() {
    let mut call = mapped(Scene::server()).with(|settings| settings.timers.c7 = 1);
    call.takes_floor("alice");
    call.talks_for("alice", 10_000);
    call.releases("alice");
    call.wait(29_999);
    assert_eq!(std::mem::take(&mut call.mappings), [Map; 80]);
    for (wait, unmaps) in [(1, 1), (199, 1), (1, 2), (60_000, 4)] {
        call.wait(wait);
        assert_eq!(call.mappings, vec![Unmap; unmaps]);
    }
    assert_eq!(call.status().deadline, None);
}

/// 10.2.3.10 and 10.2.3.11.
#[test]
fn a_new_talker_cuts_the_unmapping_short_and_the_calls_end_unmaps() {
    let mut call = mapped(Scene::relay()).with(|settings| settings.timers.t15_ms = 100);
    call.speaks("zed").unwrap();
    call.wait(100);
    call.speaks("zed").unwrap();
    call.command(Command::End);
    assert_eq!(call.mappings, [Map, Unmap, Map, Unmap]);
    call.speaks("zed").unwrap();
    let mut call = call.with(|settings| settings.bearer = Bearer::default());
    call.wait(60_000);
    assert_eq!(call.mappings[4..], [Map]);
}

/// 6.4.2 and 6.4.3.
#[test]
fn what_the_bearer_cannot_carry_goes_by_unicast() {
    for carries_media in [true, false] {
        let mut call = with_bearer(
            Scene::relay(),
            Bearer {
                carries_media,
                carries_floor_control: !carries_media,
                ..BEARER
            },
        );
        call.sends("controller", FloorTaken, []);
        call.gets(if carries_media { "bob" } else { "bearer" }, FloorTaken);
        let listeners = if carries_media {
            ["alice", "carol", "bearer"]
        } else {
            ["alice", "bob", "carol"]
        };
        assert_eq!(call.speaks("zed").unwrap(), listeners);
    }
}
