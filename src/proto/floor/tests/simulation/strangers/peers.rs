//! Three open servers, as they behave on the wire. None of these has a timer, so only the relay can free a stale floor.

use super::server::{Floor, Logic, REMOTE_USERS, granted, says};
use super::{Packet, Type, field};

/// VectorCore's NYX-BRANCH. It ignores Track Info and priority, and has one state for the leg.
#[derive(Default)]
pub struct PerLeg {
    /// A second user's request has overwritten the leg's state, so the floor counts as free.
    is_confused: bool,
}

impl PerLeg {
    fn grant(&mut self, floor: &mut Floor, user: u32) {
        if REMOTE_USERS.contains(&user) {
            return floor.grant_own_user(user);
        }
        (floor.leg, self.is_confused) = (Some(user), false);
        floor
            .outbox
            .push(granted().with(field::SSRC, &[&user.to_be_bytes()[..], &[0, 0]].concat()));
    }

    /// It does this at any release, whoever talks.
    fn start_over(&mut self, floor: &mut Floor) {
        floor.talkers.clear();
        floor.outbox.push(says(Type::Idle));
        floor
            .next_in_line()
            .into_iter()
            .for_each(|user| self.grant(floor, user));
    }
}

impl Logic for PerLeg {
    fn on_packet(&mut self, floor: &mut Floor, packet: &Packet) {
        let user = packet.ssrc();
        let is_not_anothers = floor.leg.is_none_or(|holder| holder == user);
        match packet.kind() {
            Type::Request if is_not_anothers && floor.talkers.is_empty() => self.grant(floor, user),
            Type::Request => {
                self.is_confused = true;
                floor.enqueue(user);
                floor.outbox.push(floor.position(user, 254, 0));
            }
            Type::PositionRequest => floor.outbox.push(floor.position(user, 254, 0)),
            Type::Release if is_not_anothers => {
                floor.leg = None;
                floor.queue.retain(|waiting| REMOTE_USERS.contains(waiting));
                self.start_over(floor);
            }
            _ => {}
        }
    }

    fn on_press(&mut self, floor: &mut Floor, user: u32, _: u8) {
        let seems_free = floor.talkers.is_empty() && (floor.leg.is_none() || self.is_confused);
        if seems_free {
            self.grant(floor, user)
        } else {
            floor.enqueue(user)
        }
    }

    fn on_let_go(&mut self, floor: &mut Floor, _: bool) {
        self.start_over(floor);
    }

    fn carries(&self, floor: &Floor, ssrc: u32) -> bool {
        floor.leg == Some(ssrc)
    }
}

/// VectorCore's main branch. Each leg has a floor of its own, and is told nothing of the others.
pub struct GrantsOnly;

impl Logic for GrantsOnly {
    fn on_packet(&mut self, floor: &mut Floor, packet: &Packet) {
        let is_anothers = floor.leg.is_some_and(|holder| holder != packet.ssrc());
        let (leg, answer) = match packet.kind() {
            Type::Request if is_anothers => (floor.leg, says(Type::Deny)),
            Type::Request => (Some(packet.ssrc()), granted()),
            Type::PositionRequest => (floor.leg, says(Type::Position)),
            Type::Release if !is_anothers => (None, says(Type::Idle)),
            _ => return,
        };
        floor.leg = leg;
        floor.outbox.push(answer);
    }

    fn on_press(&mut self, floor: &mut Floor, user: u32, _: u8) {
        floor.talkers.push(user);
    }

    fn on_let_go(&mut self, _: &mut Floor, _: bool) {}

    fn carries(&self, floor: &Floor, ssrc: u32) -> bool {
        floor.leg == Some(ssrc)
    }
}

/// NIST's psc-ns3. It echoes Track Info, except in a grant from its queue, but goes by the leg's one header SSRC.
pub struct HalfEcho;

impl HalfEcho {
    fn pass_the_floor_on(floor: &mut Floor) {
        floor.leg = None;
        match floor.next_in_line() {
            Some(user) if REMOTE_USERS.contains(&user) => floor.grant_own_user(user),
            Some(user) => {
                floor.leg = Some(user);
                floor.outbox.push(granted());
            }
            None => floor.outbox.push(says(Type::Idle)),
        }
    }
}

impl Logic for HalfEcho {
    fn on_packet(&mut self, floor: &mut Floor, packet: &Packet) {
        let (user, own_user_talks) = (packet.ssrc(), !floor.talkers.is_empty());
        let answer = match (packet.kind(), own_user_talks) {
            (Type::Request, false) => {
                floor.leg = Some(user);
                granted()
            }
            (Type::Request, true) => {
                floor.enqueue(user);
                floor.position(user, 255, 0)
            }
            (Type::PositionRequest, true) => floor.position(user, 255, 0),
            (Type::Release, true) => {
                floor.queue.retain(|&waiting| waiting != user);
                floor.state()
            }
            (Type::Release, false) => return Self::pass_the_floor_on(floor),
            _ => return,
        };
        floor.outbox.push(answer.echoing(packet));
    }

    fn on_press(&mut self, floor: &mut Floor, user: u32, _: u8) {
        if floor.is_taken() {
            floor.enqueue(user)
        } else {
            floor.grant_own_user(user)
        }
    }

    fn on_let_go(&mut self, floor: &mut Floor, has_talked: bool) {
        if has_talked {
            Self::pass_the_floor_on(floor);
        }
    }

    fn carries(&self, floor: &Floor, _: u32) -> bool {
        floor.leg.is_some()
    }
}
