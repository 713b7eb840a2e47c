//! The heartbeat towards a hosted partner. Dave is its relay.

use std::num::NonZero;

use super::scene::*;

fn hosting() -> Scene {
    let mut call = Scene::server()
        .with(|settings| settings.timers.t1_ms = 60_000)
        .given("dave", |dave| dave.heartbeat_ms = NonZero::new(5000));
    acknowledge(&mut call);
    call.forget();
    call
}

fn acknowledge(call: &mut Scene) {
    call.sends("dave", FloorAck, [Field::MessageType(FloorIdle as u8)]);
}

fn probes(call: &mut Scene) -> Vec<Kind> {
    let inbox = call.inbox("dave");
    let probes = inbox.iter().filter(|message| message.asks_for_ack());
    probes.map(Message::kind).collect()
}

fn is_lost(call: &Scene) -> bool {
    call.call.is_lost(Reference(reference("dave")))
}

#[test]
fn its_silence_is_found_after_three_probes_and_so_is_its_return() {
    let mut call = hosting();
    call.wait(5000);
    assert_eq!(probes(&mut call), [FloorIdle]);
    acknowledge(&mut call);
    call.wait(6499);
    assert_eq!((probes(&mut call).len(), is_lost(&call)), (3, false));
    // What it sends unasked does not show that it hears us.
    call.sends("dave", FloorQueuePositionRequest, [via(7)]);
    call.wait(1);
    let participant = || "dave".into();
    assert!(call.reported(&Event::ParticipantLost {
        participant: participant()
    }));
    assert!(!call.status().is_partner_lost && call.inbox("alice").is_empty());
    call.wait(5000);
    assert_eq!(probes(&mut call), [FloorIdle]);
    acknowledge(&mut call);
    assert!(call.reported(&Event::ParticipantRestored {
        participant: participant()
    }));
    assert!(!is_lost(&call));
}

#[test]
fn its_talker_is_never_probed_and_what_it_held_is_freed_when_it_is_lost() {
    let mut call = hosting();
    call.sends("dave", FloorRequest, [via(1)]);
    call.sends("dave", FloorRequest, [via(2)]);
    call.presses("alice");
    call.talks_for("dave", 20_000);
    assert_eq!(probes(&mut call), []);
    assert_eq!(call.queue().len(), 2);
    call.wait(3400);
    assert!(is_lost(&call));
    assert_eq!(
        (call.talkers(), call.queue().len()),
        (vec!["alice".into()], 0)
    );
}

#[test]
fn it_is_probed_while_one_of_ours_talks() {
    let mut call = hosting();
    call.takes_floor("alice");
    call.talks_for("alice", 6600);
    assert_eq!(probes(&mut call), [FloorTaken; 3]);
    assert!(is_lost(&call) && call.talkers() == ["alice"]);
}

#[test]
fn one_that_never_acknowledges_is_back_with_any_message() {
    let mut call = Scene::server().given("dave", |dave| dave.heartbeat_ms = NonZero::new(5000));
    call.wait(1500);
    assert!(is_lost(&call));
    call.takes_floor("dave");
    call.talks_for("dave", 10_000);
    assert!(!is_lost(&call) && probes(&mut call).is_empty());
}
