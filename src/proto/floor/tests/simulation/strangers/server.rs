//! Another system's floor control server, with two users of its own and one leg to the relay.

use super::by_the_book::ByTheBook;
use super::peers::{GrantsOnly, HalfEcho, PerLeg};
use super::{Packet, Type, field};

/// The SSRCs of the server's own users.
pub const REMOTE_USERS: [u32; 2] = [900, 901];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Make {
    PerLeg,
    GrantsOnly,
    HalfEcho,
    /// Clause 6.3 says nothing of a second user's request on a leg that has the floor. It `regrants`, or discards it.
    ByTheBook {
        regrants: bool,
        dual_floor: bool,
    },
}

impl Make {
    /// The one header SSRC that it wants from the leg.
    pub fn floor_ssrc(self) -> Option<u32> {
        (self == Self::HalfEcho).then_some(800)
    }

    pub fn pre_empts(self) -> bool {
        matches!(self, Self::ByTheBook { .. })
    }
}

/// What every make keeps. Users are known by their header SSRC.
#[derive(Default)]
pub struct Floor {
    pub now: u64,
    /// Those of its own users who have the floor.
    pub talkers: Vec<u32>,
    /// For whom the leg has the floor.
    pub leg: Option<u32>,
    pub queue: Vec<u32>,
    pub outbox: Vec<Packet>,
}

impl Floor {
    pub fn is_taken(&self) -> bool {
        self.leg.is_some() || !self.talkers.is_empty()
    }

    /// Adds a user at the end, unless it is there.
    pub fn enqueue(&mut self, user: u32) {
        if !self.queue.contains(&user) {
            self.queue.push(user);
        }
    }

    pub fn next_in_line(&mut self) -> Option<u32> {
        (!self.queue.is_empty()).then(|| self.queue.remove(0))
    }

    pub fn position(&self, user: u32, if_absent: u8, priority: u8) -> Packet {
        let place = self
            .queue
            .iter()
            .position(|&waiting| waiting == user)
            .map_or(if_absent, |index| index as u8 + 1);
        says(Type::Position).with(field::QUEUE_INFO, &[place, priority])
    }

    /// Floor Taken for one of its own users, with no SSRC, or else Floor Idle.
    pub fn state(&self) -> Packet {
        let taken = |user| {
            says(Type::Taken).with(
                field::GRANTED_PARTY,
                format!("sip:{user}@b.example").as_bytes(),
            )
        };
        self.talkers.last().map_or(says(Type::Idle), taken)
    }

    pub fn grant_own_user(&mut self, user: u32) {
        self.talkers.push(user);
        self.outbox.push(self.state());
    }
}

pub fn says(kind: Type) -> Packet {
    Packet::new(kind, 700)
}

pub fn granted() -> Packet {
    says(Type::Granted).with(field::DURATION, &[0, 30])
}

/// What sets a make apart.
pub trait Logic {
    fn on_packet(&mut self, floor: &mut Floor, packet: &Packet);

    /// One of its own users asks for the floor.
    fn on_press(&mut self, floor: &mut Floor, user: u32, priority: u8);

    /// One of its own users has stopped talking, or else has stopped waiting.
    fn on_let_go(&mut self, floor: &mut Floor, has_talked: bool);

    /// Whether its users would hear this speech from the leg.
    fn carries(&self, floor: &Floor, ssrc: u32) -> bool;

    fn on_speech(&mut self, _floor: &mut Floor) {}

    fn tick(&mut self, _floor: &mut Floor) {}
}

pub struct Server {
    pub make: Make,
    pub floor: Floor,
    logic: Box<dyn Logic>,
}

impl Server {
    pub fn new(make: Make) -> Self {
        let logic: Box<dyn Logic> = match make {
            Make::PerLeg => Box::<PerLeg>::default(),
            Make::GrantsOnly => Box::new(GrantsOnly),
            Make::HalfEcho => Box::new(HalfEcho),
            Make::ByTheBook {
                regrants,
                dual_floor,
            } => Box::new(ByTheBook::new(regrants, dual_floor)),
        };
        Self {
            make,
            floor: Floor::default(),
            logic,
        }
    }

    pub fn receive(&mut self, packet: &Packet) {
        self.logic.on_packet(&mut self.floor, packet);
    }

    /// Says whether its users hear it.
    pub fn hear(&mut self, ssrc: u32) -> bool {
        self.logic.on_speech(&mut self.floor);
        self.carries(ssrc)
    }

    pub fn carries(&self, ssrc: u32) -> bool {
        if REMOTE_USERS.contains(&ssrc) {
            self.floor.talkers.contains(&ssrc)
        } else {
            self.logic.carries(&self.floor, ssrc)
        }
    }

    pub fn press(&mut self, user: u32, priority: u8) {
        if !self.floor.talkers.contains(&user) && !self.floor.queue.contains(&user) {
            self.logic.on_press(&mut self.floor, user, priority);
        }
    }

    pub fn let_go(&mut self, user: u32) {
        let (has_talked, has_waited) = (
            self.floor.talkers.contains(&user),
            self.floor.queue.contains(&user),
        );
        self.floor.talkers.retain(|&other| other != user);
        self.floor.queue.retain(|&other| other != user);
        if has_talked || has_waited {
            self.logic.on_let_go(&mut self.floor, has_talked);
        }
    }

    pub fn tick(&mut self) {
        self.logic.tick(&mut self.floor);
    }
}
