//! Polling a quiet controller.

use super::scene::*;

const POLL: &str = "QueuePositionRequest poll";

fn beating(on_loss: OnPartnerLoss) -> Scene {
    let mut call = Scene::relay()
        .with(|settings| (settings.heartbeat_ms, settings.on_partner_loss) = (Some(5000), on_loss));
    call.forget();
    call
}

fn answer(call: &mut Scene) {
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(254, 0), to_poll()],
    );
}

/// Answers two polls, which shows that it does.
fn introduce(call: &mut Scene) {
    answer(call);
    call.wait(500);
    assert_eq!(call.sent_up().last().unwrap(), POLL);
    answer(call);
}

#[test]
fn a_dead_link_shows_before_anybody_presses_and_so_does_its_return() {
    let mut call = beating(OnPartnerLoss::Wait);
    introduce(&mut call);
    for _ in 0..3 {
        answer(&mut call);
        call.wait(5000);
        assert_eq!(call.sent_up(), [POLL]);
    }
    call.wait(1499);
    assert_eq!(
        (call.sent_up(), call.status().is_partner_lost),
        (vec![POLL.into(); 2], false)
    );
    call.wait(1);
    assert!(call.reported(&Event::PartnerLost));
    answer(&mut call);
    assert!(call.reported(&Event::PartnerRestored));
    introduce(&mut call);
    call.wait(6500);
    assert!(call.status().is_partner_lost);
    assert!(call.inbox("alice").is_empty());
}

#[test]
fn a_call_that_splits_does_so_in_time_for_the_first_press() {
    let mut call = beating(OnPartnerLoss::Split);
    introduce(&mut call);
    call.restart();
    call.wait(6500);
    call.presses("alice");
    call.last("alice", FloorGranted);
}

#[test]
fn a_server_that_has_never_answered_on_a_free_floor_is_not_lost() {
    let mut call = beating(OnPartnerLoss::Split);
    // It answers because Zed has begun to talk, and we learn of that only afterwards.
    answer(&mut call);
    call.sends("controller", FloorTaken, naming("zed"));
    call.talks_for("zed", 6000);
    assert!(call.sent_up().is_empty());
    call.sends("controller", FloorIdle, []);
    call.wait(60_000);
    assert_eq!(
        (call.sent_up().len(), call.reported(&Event::PartnerLost)),
        (12, false)
    );
}

#[test]
fn a_server_that_has_ceased_to_answer_polls_is_lost_only_once() {
    let mut call = beating(OnPartnerLoss::Wait);
    introduce(&mut call);
    call.wait(6500);
    assert!(call.status().is_partner_lost);
    call.takes_floor("alice");
    call.releases("alice");
    call.sends("controller", FloorIdle, []);
    call.wait(60_000);
    assert!(!call.status().is_partner_lost);
}
