//! Participants that claim to be, or to mean, someone else.

use super::scene::*;

#[test]
fn one_that_is_not_chained_speaks_only_for_itself() {
    for call in [Scene::relay(), Scene::server()] {
        let mut call = call.given("alice", |alice| alice.chained = false);
        for forged in [via(7), Field::UserId(user("bob"))] {
            assert_eq!(
                call.offers("alice", FloorRequest, false, [forged]),
                Err(Discard::NotAuthorised)
            );
        }
        call.assert_quiet();
        call.sends(
            "alice",
            FloorRequest,
            [track(1, "medic", &[]), Field::UserId(user("alice"))],
        );
    }
}

#[test]
fn a_relays_user_is_never_announced_as_one_of_our_participants() {
    let mut call = Scene::server();
    call.sends("alice", FloorRequest, [via(7), Field::UserId(user("bob"))]);
    assert_eq!(
        call.gets("carol", FloorTaken)
            .uri(id::GRANTED_PARTYS_IDENTITY),
        None
    );
}

/// 6.5.4.9.
#[test]
fn anothers_ssrc_does_not_keep_the_floor_for_a_revoked_talker() {
    let mut call = Scene::relay();
    call.sends("alice", FloorRequest, [Field::Ssrc(ssrc("zed"))]);
    call.sends("controller", FloorGranted, [to("alice")]);
    call.sends("controller", FloorRevoke, [cause(4), to("alice")]);
    call.sends("controller", FloorTaken, naming("zed"));
    assert!(call.talkers().is_empty() && call.speaks("alice").is_err());
}

#[test]
fn a_dispatchers_unreadable_names_mean_nobody() {
    let mut call = Scene::server().given("carol", |carol| carol.dispatcher = true);
    call.takes_floor("alice");
    call.presses("bob");
    for (kind, id) in [
        (QueuedFloorRequests, id::QUEUED_USERS),
        (FloorRevokeRequest, id::REVOKE_USER_ID),
    ] {
        let names = Field::Uninterpreted {
            id,
            value: vec![9, 200, 0xFF],
        };
        assert_eq!(
            call.offers("carol", kind, false, [names]),
            Err(Discard::Malformed)
        );
    }
    assert!(call.queue() == ["bob"] && call.kinds("alice").is_empty());
}
