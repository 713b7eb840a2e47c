//! A server that follows TS 24.380 6.3: one state machine for the whole leg (6.3.5), and silence where the text has no
//! procedure.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::server::{Floor, Logic, REMOTE_USERS, granted, says};
use super::{EMERGENCY, Packet, Type, field};

const T1: u64 = 4000;
const T3: u64 = 3000;
/// T7, T8 and T20.
const REPEAT: u64 = 1000;
/// How long one of its own users takes to obey a Floor Revoke.
const REACTION: u64 = 300;
const DUAL_FLOOR: [u8; 2] = [0x86, 0];

/// The states of 6.3.5. The two of 'U: not permitted' differ only by whether the floor is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Leg {
    NotPermitted,
    Permitted,
    PendingFloorRevoke,
    NotPermittedButSendsMedia,
}

pub struct ByTheBook {
    regrants: bool,
    dual_floor: bool,
    leg: Leg,
    is_overridden: bool,
    /// Each user's last Floor Request.
    requests: HashMap<u32, Packet>,
    /// When the burst ends by itself: T1, T3, or a user's reaction.
    ends: Option<u64>,
    /// What is being repeated, when, and how many more times.
    repeat: Option<(Packet, u64, u32)>,
}

impl ByTheBook {
    pub fn new(regrants: bool, dual_floor: bool) -> Self {
        let (leg, requests) = (Leg::NotPermitted, HashMap::new());
        Self {
            regrants,
            dual_floor,
            leg,
            is_overridden: false,
            requests,
            ends: None,
            repeat: None,
        }
    }

    fn priority(&self, user: u32) -> u8 {
        self.requests.get(&user).map_or(0, Packet::priority)
    }

    /// 6.3.5.4.4: an emergency pre-empts unless another talks or waits.
    fn may_pre_empt(&self, floor: &Floor, user: u32, priority: u8) -> bool {
        let mut others = floor
            .leg
            .iter()
            .chain(&floor.talkers)
            .chain(&floor.queue)
            .filter(|&&other| other != user);
        priority >= EMERGENCY && others.all(|&other| self.priority(other) < EMERGENCY)
    }

    fn on_floor_request(&mut self, floor: &mut Floor, request: &Packet) {
        let (user, priority) = (request.ssrc(), request.priority());
        let is_repeat = floor.queue.contains(&user) && self.priority(user) == priority;
        let pre_empts = !is_repeat && self.may_pre_empt(floor, user, priority);
        match self.leg {
            Leg::NotPermitted if !floor.is_taken() => self.grant(floor, user, request),
            // 6.3.5.5.9
            Leg::Permitted if floor.leg == Some(user) || self.regrants => {
                self.grant(floor, user, request)
            }
            Leg::Permitted | Leg::NotPermitted if self.leg == Leg::NotPermitted || pre_empts => {
                self.requests.insert(user, request.clone());
                self.enqueue(floor, user, pre_empts);
                floor
                    .outbox
                    .push(floor.position(user, 254, priority).echoing(request));
            }
            _ => {}
        }
    }

    /// 6.3.5.3.7, 6.3.5.4.5, 6.3.5.5.3, 6.3.5.6.5 and 6.3.5.7.4.
    fn on_floor_release(&mut self, floor: &mut Floor, release: &Packet) {
        floor.outbox.extend(release.ack(2, says(Type::Ack).ssrc()));
        match self.leg {
            Leg::Permitted | Leg::PendingFloorRevoke => return self.end_burst(floor),
            Leg::NotPermitted => floor.queue.retain(|&waiting| waiting != release.ssrc()),
            Leg::NotPermittedButSendsMedia => (self.leg, self.repeat) = (Leg::NotPermitted, None),
        }
        floor.outbox.push(floor.state().echoing(release));
    }

    fn enqueue(&mut self, floor: &mut Floor, user: u32, pre_empts: bool) {
        floor.enqueue(user);
        floor
            .queue
            .sort_by_key(|&waiting| Reverse(self.priority(waiting)));
        match self.leg {
            Leg::Permitted if pre_empts => {
                (self.leg, self.ends) = (Leg::PendingFloorRevoke, Some(floor.now + T3));
                self.keep_saying(floor, says(Type::Revoke).with(field::CAUSE, &[0, 4]), 2);
            }
            _ if pre_empts => self.ends = self.ends.or(Some(floor.now + REACTION)),
            _ => {}
        }
    }

    fn grant(&mut self, floor: &mut Floor, user: u32, request: &Packet) {
        if floor.leg.replace(user).is_none() {
            self.ends = Some(floor.now + T1);
        }
        self.requests.insert(user, request.clone());
        (self.leg, self.repeat) = (Leg::Permitted, None);
        floor.outbox.push(
            granted()
                .with(field::PRIORITY, &[request.priority(), 0])
                .echoing(request),
        );
    }

    fn grant_own_user(&mut self, floor: &mut Floor, user: u32) {
        floor.talkers.push(user);
        if self.leg == Leg::NotPermitted {
            self.repeat = None;
            floor.outbox.push(floor.state());
        }
    }

    /// 6.3.4.3.2. A leg that is still 'U: permitted' has no procedure for the first Floor Idle.
    fn end_burst(&mut self, floor: &mut Floor) {
        let misses_the_idle = self.leg == Leg::Permitted;
        if floor.leg.take().is_some() {
            (self.leg, self.repeat) = (Leg::NotPermitted, None);
        }
        self.ends = None;
        if std::mem::take(&mut self.is_overridden) {
            return;
        }
        floor.talkers.clear();
        match floor.next_in_line() {
            Some(user) if REMOTE_USERS.contains(&user) => self.grant_own_user(floor, user),
            Some(user) => {
                self.grant(floor, user, &self.requests[&user].clone());
                self.repeat = Some((granted(), floor.now + REPEAT, 2));
            }
            None if misses_the_idle => {
                self.repeat = Some((says(Type::Idle), floor.now + REPEAT, 2))
            }
            None if self.leg == Leg::NotPermitted => self.keep_saying(floor, says(Type::Idle), 2),
            None => {}
        }
    }

    fn keep_saying(&mut self, floor: &mut Floor, packet: Packet, more: u32) {
        floor.outbox.push(packet.clone());
        self.repeat = Some((packet, floor.now + REPEAT, more));
    }
}

impl Logic for ByTheBook {
    fn on_packet(&mut self, floor: &mut Floor, packet: &Packet) {
        match packet.kind() {
            Type::Request => self.on_floor_request(floor, packet),
            Type::Release => self.on_floor_release(floor, packet),
            // 6.3.5.4.7
            Type::PositionRequest if self.leg == Leg::NotPermitted && floor.is_taken() => {
                floor.outbox.push(
                    floor
                        .position(packet.ssrc(), 254, self.priority(packet.ssrc()))
                        .echoing(packet),
                );
            }
            _ => {}
        }
    }

    fn on_press(&mut self, floor: &mut Floor, user: u32, priority: u8) {
        self.requests.insert(
            user,
            Packet::new(Type::Request, user).with(field::PRIORITY, &[priority, 0]),
        );
        let pre_empts = self.may_pre_empt(floor, user, priority);
        if !floor.is_taken() {
            self.grant_own_user(floor, user);
        } else if pre_empts && self.dual_floor && self.leg == Leg::Permitted {
            // 6.3.6.3.2
            self.is_overridden = true;
            floor.talkers.push(user);
            floor.outbox.extend([
                says(Type::Idle),
                floor.state().with(field::INDICATOR, &DUAL_FLOOR),
            ]);
        } else {
            self.enqueue(floor, user, pre_empts);
        }
    }

    fn on_let_go(&mut self, floor: &mut Floor, has_talked: bool) {
        if has_talked && std::mem::take(&mut self.is_overridden) {
            floor
                .outbox
                .push(says(Type::Idle).with(field::INDICATOR, &DUAL_FLOOR));
        } else if has_talked {
            self.end_burst(floor);
        }
    }

    fn carries(&self, floor: &Floor, _: u32) -> bool {
        floor.leg.is_some()
    }

    /// 6.3.5.3.8, 6.3.5.4.6 and 6.3.5.5.6.
    fn on_speech(&mut self, floor: &mut Floor) {
        match self.leg {
            Leg::Permitted => (self.ends, self.repeat) = (Some(floor.now + T1), None),
            Leg::NotPermitted => {
                self.leg = Leg::NotPermittedButSendsMedia;
                self.keep_saying(
                    floor,
                    says(Type::Revoke).with(field::CAUSE, &[0, 3]),
                    u32::MAX,
                );
            }
            Leg::PendingFloorRevoke | Leg::NotPermittedButSendsMedia => {}
        }
    }

    fn tick(&mut self, floor: &mut Floor) {
        if self.ends.is_some_and(|at| at <= floor.now) {
            self.end_burst(floor);
        }
        if let Some((packet, _, more @ 1..)) = self.repeat.take_if(|(_, at, _)| *at <= floor.now) {
            self.keep_saying(floor, packet, more - 1);
        }
    }
}
