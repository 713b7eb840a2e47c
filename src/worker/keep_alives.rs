//! The harmless packets that the relay sends to quiet legs: for `keepalive_ms`, and to show a new key.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use strum::{EnumCount, VariantArray};

use super::resources::Resources;
use super::running::RunningCall;
use crate::discard::Discard;
use crate::floor::{Leg, Route};
use crate::transport::keep_alive;
use crate::transport::leg::PlacedLeg;
use crate::transport::peers::Peer;
use crate::transport::remote::Plane;

const KEY_REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// After so many packets the worker turns to other calls, and comes back after the pause.
const MOST_AT_ONCE: usize = 64;
const PAUSE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct KeepAlives {
    legs: BTreeMap<Leg, Schedule>,
    /// The last packet of speech, and of its RTCP. Noting each of its listeners would slow speech down.
    forwarded: [Option<Forwarded>; 2],
    /// It may be early, and is never late.
    due: Option<Instant>,
    /// The leg with which a round that has paused goes on.
    paused_at: Option<Leg>,
}

#[derive(Clone, Copy)]
pub struct Forwarded {
    pub at: Instant,
    pub route: Route,
    pub spared: Option<Leg>,
}

struct Schedule {
    interval: Option<Duration>,
    /// When each port was last sent anything.
    sent: [Instant; Plane::COUNT],
    sequence: u16,
    key_reports: u8,
    next_key_report: Instant,
}

impl KeepAlives {
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn attach(&mut self, placed: &PlacedLeg, now: Instant) {
        let interval = placed.setup.options().keepalive;
        if interval.is_some() || self.legs.contains_key(&placed.leg) {
            self.schedule(placed.leg, now).interval = interval;
            self.wake_by(now + interval.unwrap_or_default());
        }
    }

    pub fn detach(&mut self, leg: Leg) {
        self.legs.remove(&leg);
    }

    /// Sends the leg at least so many reports under its key, a second apart.
    pub fn show_key(&mut self, leg: Leg, reports: u8, now: Instant) {
        let schedule = self.schedule(leg, now);
        schedule.key_reports = schedule.key_reports.max(reports);
        let next = schedule.next_key_report;
        self.wake_by(next);
    }

    pub fn on_floor_control(&mut self, to: Leg, now: Instant) {
        if let Some(schedule) = self.legs.get_mut(&to) {
            schedule.sent[Plane::Floor as usize] = now;
        }
    }

    pub fn on_media(&mut self, plane: Plane, packet: Forwarded) {
        self.forwarded[usize::from(plane == Plane::Rtcp)] = Some(packet);
    }

    fn schedule(&mut self, leg: Leg, now: Instant) -> &mut Schedule {
        self.legs.entry(leg).or_insert(Schedule {
            interval: None,
            sent: [now; Plane::COUNT],
            sequence: 0,
            key_reports: 0,
            next_key_report: now,
        })
    }

    fn wake_by(&mut self, at: Instant) {
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
    }
}

impl Schedule {
    /// Whether a port is to be sent something now. If so, that is counted.
    fn take_turn(&mut self, plane: Plane, now: Instant) -> bool {
        // Those that are nearly due go too, so that a large call is not looked through for each leg.
        let is_near = |at: Instant, interval: Duration| at <= now + interval / 8;
        let sent = &mut self.sent[plane as usize];
        let mut is_due = self
            .interval
            .is_some_and(|interval| is_near(*sent + interval, interval));
        if plane == Plane::Floor
            && self.key_reports > 0
            && is_near(self.next_key_report, KEY_REPORT_INTERVAL)
        {
            self.key_reports -= 1;
            self.next_key_report = now + KEY_REPORT_INTERVAL;
            is_due = true;
        }
        if is_due {
            *sent = now;
        }
        is_due
    }

    fn next_turn(&self) -> Option<Instant> {
        let quietest = self.sent.iter().min()?;
        let keep_alive = self.interval.map(|interval| *quietest + interval);
        let key_report = (self.key_reports > 0).then_some(self.next_key_report);
        keep_alive.into_iter().chain(key_report).min()
    }
}

pub fn send_due(call: &mut RunningCall, resources: &mut Resources, now: Instant) {
    if call.keep_alives.due.is_none_or(|due| now < due) {
        return;
    }
    if call.keep_alives.paused_at.is_none() {
        note_listeners(call);
    }
    let KeepAlives {
        legs,
        due,
        paused_at,
        ..
    } = &mut call.keep_alives;
    let rest = match paused_at.take() {
        Some(leg) => legs.range_mut(leg..),
        None => legs.range_mut(..),
    };
    let mut count = 0;
    for (&leg, schedule) in rest {
        if count >= MOST_AT_ONCE {
            (*paused_at, *due) = (Some(leg), Some(now + PAUSE));
            return;
        }
        for &plane in Plane::VARIANTS {
            if schedule.take_turn(plane, now)
                && let Some(peer) = call.peers.get(leg)
            {
                send(peer, plane, &mut schedule.sequence, resources);
                count += 1;
            }
        }
    }
    *due = legs.values().filter_map(Schedule::next_turn).min();
}

/// Credits the last media packets to the legs that they went to.
fn note_listeners(call: &mut RunningCall) {
    let KeepAlives {
        legs, forwarded, ..
    } = &mut call.keep_alives;
    for (plane, packet) in [Plane::Media, Plane::Rtcp].into_iter().zip(forwarded) {
        let Some(Forwarded { at, route, spared }) = packet.take() else {
            continue;
        };
        for run in call
            .audiences
            .get(route.voice, plane, &call.floor, &call.peers)
        {
            for (leg, _) in run.listeners() {
                if run.way.is_on(route)
                    && Some(leg) != spared
                    && let Some(schedule) = legs.get_mut(&leg)
                {
                    let sent = &mut schedule.sent[plane as usize];
                    *sent = at.max(*sent);
                }
            }
        }
    }
}

fn send(
    peer: &Peer,
    plane: Plane,
    sequence: &mut u16,
    Resources {
        outgoing, shared, ..
    }: &mut Resources,
) {
    let Some((socket, to)) = peer.address(plane) else {
        return;
    };
    let placed = &peer.placed;
    let metrics = shared.metrics.side(placed.ports.side);
    outgoing.clear();
    if plane == Plane::Media {
        *sequence = sequence.wrapping_add(1);
        keep_alive::write_rtp(placed.own.floor_out, *sequence, outgoing);
    } else {
        let ssrc = placed.dialect().floor_ssrc.unwrap_or(placed.own.floor_out);
        keep_alive::write_report(ssrc, outgoing);
    }
    let mut start = 0;
    let is_protected = plane == Plane::Floor || (plane == Plane::Rtcp && peer.protects_rtcp());
    if is_protected && let Some(protection) = &peer.protection {
        start = outgoing.len();
        if protection.protect(outgoing, 0, &shared.indices).is_none() {
            return metrics.dropped(Discard::SendFailed);
        }
    }
    let datagram = std::iter::once((&outgoing[start..], to));
    placed.ports.send(socket, datagram, |_, _, _| {
        metrics.dropped(Discard::SendFailed)
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds at which a floor control port has its turns.
    fn turns(keep_alives: &mut KeepAlives, start: Instant, most: usize) -> Vec<u128> {
        let (schedule, mut turns) = (keep_alives.schedule(Leg::Controller, start), Vec::new());
        while turns.len() < most
            && let Some(at) = schedule.next_turn()
        {
            for &plane in Plane::VARIANTS {
                if schedule.take_turn(plane, at) && plane == Plane::Floor {
                    turns.push((at - start).as_millis());
                }
            }
        }
        turns
    }

    #[test]
    fn other_packets_put_a_keep_alive_off() {
        let (start, mut keep_alives) = (Instant::now(), KeepAlives::default());
        keep_alives.schedule(Leg::Controller, start).interval = Some(Duration::from_secs(10));
        keep_alives.on_floor_control(Leg::Controller, start + Duration::from_secs(5));
        assert_eq!(turns(&mut keep_alives, start, 2), [15_000, 25_000]);
    }

    #[test]
    fn a_key_is_shown_once_a_second_at_most_however_often_that_is_asked_for() {
        let (start, mut keep_alives) = (Instant::now(), KeepAlives::default());
        keep_alives.show_key(Leg::Controller, 2, start);
        assert_eq!(turns(&mut keep_alives, start, 9), [0, 1000]);
        for _ in 0..5 {
            keep_alives.show_key(Leg::Controller, 1, start + Duration::from_millis(1100));
        }
        assert_eq!(turns(&mut keep_alives, start, 9), [2000]);
    }
}
