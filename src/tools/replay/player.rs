//! One copy of one call, played by the clock.
//!
//! The schedule never gives way to the relay. A cue is held only where real peers would wait too, or where the relay
//! could rightly drop it, and delays count from when it was due. So a relay that stalls shows the whole stall.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::calls::{Call, Plane, Port};
use super::forecast::{Forecast, Own, Recorded};
use super::ledger::{Fault, FloorLedger, SpeechLedger, Timing};
use super::pace::{self, Pace};
use super::report::Tally;
use super::script::{Action, Cue, Script};
use super::{Controller, Options};
use crate::wire::{Kind, TrackInfoLength, parse_datagram};

/// The most speech packets of one call that are on their way at once. A socket's default buffer holds more.
const WINDOW: usize = 64;
/// After this many cues, other calls get a turn.
const TURN: usize = 32;

struct Actor {
    pace: Pace,
    /// Runs on from pass to pass.
    rtp_sequence: u16,
    /// When its unanswered Floor Request was due.
    asked: Option<Instant>,
}

/// When the relay had last done each thing that a cue may wait for, on the clock of [`Timing::ready`].
struct Progress {
    cue: Instant,
    exchange: Instant,
    grant: Instant,
    speech: Instant,
}

pub struct Player {
    script: Arc<Script>,
    call: Call,
    forecast: Box<dyn Forecast>,
    floor: FloorLedger,
    speech: SpeechLedger,
    actors: Vec<Actor>,
    message_pace: Pace,
    speech_pace: Pace,
    /// Added to RTP timestamps, so that no two copies send the same packet.
    rtp_offset: u32,

    speed: f64,
    timeout: Duration,
    /// The time from one pass to the next, if there is a next.
    repeat: Option<Duration>,
    /// When this pass began.
    start: Instant,
    cursor: usize,
    progress: Progress,
    was_crowded: bool,
    /// It waited for something that never came. That is counted as loss, and not as delay of all that follows.
    gave_up: bool,
}

impl Player {
    pub fn new(script: Arc<Script>, call: Call, period: Duration, options: &Options) -> Self {
        let (now, actors) = (Instant::now(), script.far_end() + 1);
        let actor = |actor| Actor {
            pace: Pace::new(pace::messages_of(&script, actor)),
            rtp_sequence: rand::random(),
            asked: None,
        };
        Self {
            forecast: match script.controller {
                Controller::Own => Box::new(Own::new(script.clone())),
                Controller::Recorded => {
                    Box::new(Recorded::new(script.clone(), call.references.clone()))
                }
            },
            floor: FloorLedger::new(actors),
            speech: SpeechLedger::default(),
            actors: (0..actors).map(actor).collect(),
            message_pace: Pace::new(pace::CALL_MESSAGES),
            speech_pace: Pace::new(pace::CALL_SPEECH),
            rtp_offset: rand::random(),
            speed: options.speed,
            timeout: options.timeout,
            repeat: options.duration.map(|_| period.div_f64(options.speed)),
            start: now,
            cursor: 0,
            progress: Progress {
                cue: now,
                exchange: now,
                grant: now,
                speech: now,
            },
            was_crowded: false,
            gave_up: false,
            script,
            call,
        }
    }

    pub fn ports(&self) -> impl Iterator<Item = (usize, Plane, &Port)> {
        let legs = self.call.ports.iter().enumerate();
        legs.flat_map(|(actor, [floor, media])| {
            [(actor, Plane::Floor, floor), (actor, Plane::Media, media)]
        })
    }

    pub fn port(&self, actor: usize, plane: Plane) -> &Port {
        &self.call.ports[actor][plane as usize]
    }

    pub fn begin(&mut self, start: Instant) {
        self.start = start;
    }

    /// Sends no more, and only waits for what is on its way.
    pub fn stop(&mut self) {
        (self.cursor, self.repeat) = (self.script.cues.len(), None);
    }

    /// Sends what can be sent, and says when there is next something to do. `None` when all is done.
    ///
    /// All that had arrived by `read` has been handed over, so a stall of our own is never taken for loss.
    pub fn advance(&mut self, read: Instant, tally: &mut Tally) -> Option<Instant> {
        self.expire(read, tally);
        let next = self.send_due(tally);
        let oldest = [self.floor.oldest(), self.speech.oldest()]
            .into_iter()
            .flatten();
        oldest.map(|sent| sent + self.timeout).chain(next).min()
    }

    fn expire(&mut self, read: Instant, tally: &mut Tally) {
        for (actor, pattern) in self.floor.expire(read, self.timeout) {
            tally.lose(Plane::Floor, || {
                self.incident(actor, pattern.kind().name(), "lost")
            });
            self.gave_up = true;
        }
        let in_flight = self.speech.in_flight();
        for actor in self.speech.expire(read, self.timeout) {
            tally.lose(Plane::Media, || self.incident(actor, "speech", "lost"));
        }
        self.gave_up |= self.speech.in_flight() < in_flight;
    }

    /// Returns when to go on, unless that is up to an arrival.
    fn send_due(&mut self, tally: &mut Tally) -> Option<Instant> {
        let script = self.script.clone();
        for _ in 0..TURN {
            if self.cursor == script.cues.len() {
                (self.start, self.cursor) = (self.start + self.repeat?, 0);
                self.actors.iter_mut().for_each(|actor| actor.asked = None);
            }
            let (cue, now) = (&script.cues[self.cursor], Instant::now());
            let offset = cue.at.div_f64(self.speed);
            if std::mem::take(&mut self.gave_up) {
                self.start += now.saturating_duration_since(self.start + offset);
                self.actors.iter_mut().for_each(|actor| actor.asked = None);
            }
            let due = self.start + offset;
            if due > now {
                return Some(due);
            }
            if self.forecast.skips(cue) {
                tally.withheld += u64::from(matches!(cue.action, Action::Speak(_)));
            } else {
                let ready = self.cleared(cue)?.max(due).max(self.progress.cue).min(now);
                let wait = match cue.action {
                    Action::Speak(_) => self.speech_pace.wait(now),
                    _ => self
                        .message_pace
                        .wait(now)
                        .max(self.actors[cue.actor].pace.wait(now)),
                };
                if !wait.is_zero() {
                    return Some(now + wait);
                }
                self.send(
                    cue,
                    Timing {
                        due,
                        ready,
                        sent: now,
                    },
                    tally,
                );
            }
            self.cursor += 1;
        }
        Some(Instant::now())
    }

    /// Since when nothing stands in a cue's way. `None` if something still does.
    fn cleared(&mut self, cue: &Cue) -> Option<Instant> {
        let (progress, exchange, in_flight) = (
            &self.progress,
            self.floor.exchange(),
            self.speech.in_flight(),
        );
        if matches!(cue.action, Action::Speak(_)) {
            self.was_crowded |= in_flight >= WINDOW;
            let since = if self.was_crowded {
                progress.grant.max(progress.speech)
            } else {
                progress.grant
            };
            (in_flight < WINDOW && !exchange.is_some_and(|exchange| exchange.grants))
                .then_some(since)
        } else if self.forecast.may_cut_speech(cue) {
            (exchange.is_none() && in_flight == 0).then_some(progress.exchange.max(progress.speech))
        } else {
            exchange.is_none().then_some(progress.exchange)
        }
    }

    fn send(&mut self, cue: &Cue, timing: Timing, tally: &mut Tally) {
        (self.progress.cue, self.was_crowded) = (timing.ready, false);
        let ([floor, media], actor) = (&self.call.ports[cue.actor], &mut self.actors[cue.actor]);
        if let Action::Speak(recorded) = &cue.action {
            let mut packet = recorded.to_vec();
            let timestamp = u32::from_be_bytes([packet[4], packet[5], packet[6], packet[7]]);
            actor.rtp_sequence = actor.rtp_sequence.wrapping_add(1);
            packet[2..4].copy_from_slice(&actor.rtp_sequence.to_be_bytes());
            packet[4..8].copy_from_slice(&timestamp.wrapping_add(self.rtp_offset).to_be_bytes());
            self.speech_pace.book(timing.sent);
            if tally.send(Plane::Media, media.send(&packet), timing) {
                self.speech
                    .open(cue.actor, self.actors.len(), packet, timing);
            }
        } else if let Some(exchange) = self.forecast.play(cue) {
            self.message_pace.book(timing.sent);
            actor.pace.book(timing.sent);
            match exchange.message.kind() {
                Kind::FloorRequest if cue.actor != self.script.far_end() => {
                    _ = actor.asked.get_or_insert(timing.due)
                }
                Kind::FloorRelease => actor.asked = None,
                _ => {}
            }
            tally.send(
                Plane::Floor,
                floor.send(exchange.message.as_bytes()),
                timing,
            );
            self.floor.open(exchange, timing);
        }
    }

    /// Judges a datagram that came to an actor from this port.
    pub fn arrive(
        &mut self,
        (actor, plane): (usize, Plane),
        from: u16,
        datagram: &[u8],
        at: Instant,
        tally: &mut Tally,
    ) {
        let verdict = match plane {
            _ if from != self.port(actor, plane).relay.port() => {
                Err(("a datagram from another port", Fault::Unexpected))
            }
            Plane::Floor => self.on_message(actor, datagram, at, tally),
            Plane::Media => self
                .on_speech(actor, datagram, at, tally)
                .map_err(|fault| ("speech", fault)),
        };
        match verdict {
            Ok(()) => tally.plane(plane).received += 1,
            Err((what, fault)) => {
                tally.mismatch(plane, fault, || self.incident(actor, what, fault))
            }
        }
    }

    fn on_speech(
        &mut self,
        actor: usize,
        packet: &[u8],
        at: Instant,
        tally: &mut Tally,
    ) -> Result<(), Fault> {
        let timing = self.speech.arrive(actor, packet)?;
        self.progress.speech = self.progress.speech.max(timing.corrected(at));
        tally.speech_delay.record(timing.corrected(at) - timing.due);
        Ok(())
    }

    fn on_message(
        &mut self,
        actor: usize,
        datagram: &[u8],
        at: Instant,
        tally: &mut Tally,
    ) -> Result<(), (&'static str, Fault)> {
        let [Ok(message)] = &parse_datagram(datagram, TrackInfoLength::Full)[..] else {
            return Err(("a floor message", Fault::Corrupted));
        };
        let grants = self
            .floor
            .exchange()
            .is_some_and(|exchange| exchange.grants);
        let verdict = self
            .floor
            .arrive(actor, message, || self.forecast.excuses(actor, message));
        let Some(timing) = verdict.map_err(|fault| (message.kind().name(), fault))? else {
            return Ok(());
        };
        let arrived = timing.corrected(at);
        self.progress.exchange = self.progress.exchange.max(arrived);
        if grants {
            self.progress.grant = self.progress.exchange;
        }
        use Kind::*;
        if matches!(
            message.kind(),
            FloorGranted | FloorDeny | FloorQueuePositionInfo | FloorRevoke
        ) && let Some(asked) = self.actors[actor].asked.take()
        {
            tally
                .floor_access
                .record(arrived.saturating_duration_since(asked));
            self.forecast
                .answered(actor, at.saturating_duration_since(timing.sent));
        }
        Ok(())
    }

    fn incident(&self, actor: usize, what: &str, fate: impl std::fmt::Display) -> String {
        let who = if actor == self.script.far_end() {
            "the far end".into()
        } else {
            format!("user-{}", actor + 1)
        };
        format!("{}: {what} for {who} was {fate}", self.call.id)
    }
}
