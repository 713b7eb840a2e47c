//! The links between the parties, and the ladder of all that passes over them.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

use super::strangers::Packet;

use crate::wire::{Field, Message, parse_datagram};

/// How long a packet takes in fair weather.
pub const LATENCY: u64 = 10;
pub const LONGEST_DELAY: u64 = 1500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum End {
    User(usize),
    /// One of our calls.
    Node(usize),
    Stranger,
}

#[derive(Clone)]
pub enum Payload {
    /// It is `made_up` if a relay says it on its own account.
    Floor {
        packet: Packet,
        made_up: bool,
    },
    Speech {
        ssrc: u32,
        sequence: u16,
    },
}

/// The chances that a packet is lost, repeated and held up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Weather {
    pub loss: f64,
    pub repeat: f64,
    pub delay: f64,
}

impl Weather {
    pub const CUT: Self = Self {
        loss: 1.0,
        repeat: 0.0,
        delay: 0.0,
    };
}

pub struct Network {
    /// Milliseconds.
    pub now: u64,
    rng: Xoshiro256PlusPlus,
    in_flight: BTreeMap<(u64, u64), (End, End, Payload)>,
    sent: u64,
    drawing: Option<Vec<String>>,
    /// Every packet that has been sent, with its time and its ends.
    traffic: DefaultHasher,
}

impl Network {
    pub fn new(rng: Xoshiro256PlusPlus) -> Self {
        Self {
            now: 0,
            rng,
            in_flight: BTreeMap::new(),
            sent: 0,
            drawing: None,
            traffic: DefaultHasher::new(),
        }
    }

    pub fn start_drawing(&mut self) {
        self.drawing = Some(Vec::new());
    }

    pub fn send(&mut self, from: End, to: End, payload: Payload, weather: Weather) {
        (self.now, from, to).hash(&mut self.traffic);
        match &payload {
            Payload::Floor { packet, .. } => packet.0.hash(&mut self.traffic),
            Payload::Speech { ssrc, sequence } => (ssrc, sequence).hash(&mut self.traffic),
        }
        let mut happens = |chance: f64| chance > 0.0 && self.rng.random_bool(chance);
        let copies = if happens(weather.loss) {
            0
        } else {
            1 + usize::from(happens(weather.repeat))
        };
        let mut delays = Vec::new();
        for _ in 0..copies {
            let is_late = weather.delay > 0.0 && self.rng.random_bool(weather.delay);
            let delay = if is_late {
                self.rng.random_range(LATENCY..LONGEST_DELAY)
            } else {
                LATENCY
            };
            delays.extend(is_late.then_some(delay));
            self.sent += 1;
            self.in_flight
                .insert((self.now + delay, self.sent), (from, to, payload.clone()));
        }
        if let Payload::Floor { packet, .. } = &payload {
            self.remark(|| {
                format!(
                    "{from:?} > {to:?} {} x{copies} {delays:?}",
                    describe(packet)
                )
            });
        }
    }

    pub fn next_arrival(&self) -> Option<u64> {
        self.in_flight.first_key_value().map(|(&(at, _), _)| at)
    }

    /// Lets the time pass until the next packet arrives.
    pub fn receive(&mut self) -> (End, End, Payload) {
        let ((at, _), arrival) = self.in_flight.pop_first().expect("a packet is on its way");
        self.now = at;
        arrival
    }

    pub fn remark(&mut self, text: impl FnOnce() -> String) {
        if let Some(rows) = &mut self.drawing {
            rows.push(format!("{:8.3}   {}", self.now as f64 / 1000.0, text()));
        }
    }

    pub fn hash_of_traffic(&self) -> u64 {
        self.traffic.finish()
    }

    pub fn drawing(&self) -> String {
        self.drawing
            .as_ref()
            .map(|drawing| drawing.join("\n"))
            .unwrap_or_default()
    }
}

/// A stranger's packet as the relay reads it.
pub fn read(packet: &Packet) -> Message {
    parse_datagram(&packet.0, Default::default())
        .remove(0)
        .unwrap()
}

/// A packet in one line of the ladder.
fn describe(packet: &Packet) -> String {
    let message = read(packet);
    let mut text = format!("{:?} from {}", message.kind(), message.ssrc());
    for field in message.fields() {
        match field {
            Field::TrackInfo(track) => text += &format!(" via {:?}", track.references),
            Field::MessageSequenceNumber(_)
            | Field::PermissionToRequestTheFloor(_)
            | Field::Location(_)
            | Field::Duration(_) => {}
            _ => text += &format!(" {field:?}"),
        }
    }
    text
}
