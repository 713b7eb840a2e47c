//! A capture of peers that send well-formed messages in no sensible order.

use mcptt_relay::wire::{Field, Kind, Message, TrackInfo};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::captures::Capture;

const FAR_TALKER: u32 = 77;

/// Even seeds give participants and their server, and odd ones a relay and its controller.
pub fn babble(seed: u64) -> Capture {
    use Kind::*;
    let (mut random, mut capture, is_trunk) = (
        StdRng::seed_from_u64(seed),
        Capture::default(),
        seed % 2 == 1,
    );
    for step in 0..200 {
        let (at, user) = (100 * step, random.random_range(1..=4));
        let host = format!("192.0.2.{}", if is_trunk { 10 } else { 10 + user });
        let track = TrackInfo {
            queueing_capability: user as u8 % 2,
            participant_type: vec![],
            references: vec![user],
        };
        let up = [
            FloorRequest,
            FloorRequest,
            FloorRelease,
            FloorRelease,
            FloorQueuePositionRequest,
            FloorAck,
        ];
        let down = [
            FloorGranted,
            FloorGranted,
            FloorTaken,
            FloorIdle,
            FloorDeny,
            FloorRevoke,
            FloorQueuePositionInfo,
        ];
        let is_up = random.random();
        let kind = *if is_up { &up[..] } else { &down }
            .choose(&mut random)
            .unwrap();
        let details = match kind {
            FloorRequest => [1, 5, 200].map(Field::FloorPriority),
            FloorAck => [1, 2, 5].map(Field::MessageType),
            FloorDeny | FloorRevoke => [1, 2, 4].map(|cause| Field::RejectCause {
                cause,
                phrase: String::new(),
            }),
            FloorQueuePositionInfo => [1, 2, 254].map(|position| Field::QueueInfo {
                position,
                priority: 1,
            }),
            _ => [0x8000, 0x0200, 0x0080].map(Field::FloorIndicator),
        };
        let mut message = Message::new(kind, if is_up { user } else { 99 })
            .with_ack(random.random())
            .with(details.choose(&mut random).unwrap().clone());
        if matches!(kind, FloorGranted | FloorTaken) && random.random() {
            message = message.with(Field::Ssrc(
                *[user, FAR_TALKER].choose(&mut random).unwrap(),
            ));
        }
        if is_trunk && (is_up || random.random_ratio(3, 4)) {
            message = message.with(Field::TrackInfo(track));
        }
        let ends = |plane| {
            let (client, server) = (
                format!("{host}:500{plane}"),
                format!("192.0.2.1:600{plane}"),
            );
            if is_up {
                (client, server)
            } else {
                (server, client)
            }
        };
        capture.add(at, &ends(2).0, &ends(2).1, message.as_bytes());
        capture.speak(
            at + 1,
            &ends(0).0,
            &ends(0).1,
            if is_up { user } else { FAR_TALKER },
            3,
        );
    }
    capture
}
