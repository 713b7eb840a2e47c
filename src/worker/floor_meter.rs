//! Judges each press and each burst of one call as its user would, for the metrics.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::floor::{Asker, Decider, Event, Leg, Mark, Note, Reference, Speaker, Step, Turn};
use crate::history::ANSWER_IS_DUE;
use crate::metrics::{Failure, PartnerMetrics, PressResult, Talker, Urgency};

/// A radio has stopped repeating its request by this long after its press, so a later one is a new press.
const NEXT_PRESS: Duration = Duration::from_secs(2);
/// A shorter burst may be no more than a click of the button.
const SHORTEST_BURST: Duration = Duration::from_secs(1);

type Path = (u32, Vec<u32>);

/// What the meter needs to know of its call.
pub struct Scope<'a> {
    /// The call's partner, or `none`.
    pub partner: &'a Arc<PartnerMetrics>,
    /// The same while the controller decides the floor, and otherwise `none`.
    pub decider: &'a Arc<PartnerMetrics>,
    pub is_test: &'a dyn Fn(Leg) -> bool,
}

/// A quiet call has no state.
#[derive(Default)]
pub struct FloorMeter(Option<Box<State>>);

#[derive(Default)]
struct State {
    waiting: BTreeMap<Path, Waiter>,
    /// The presses that are not yet due to be judged, the earliest first.
    presses: VecDeque<Press>,
    talking: BTreeMap<Path, Burst>,
    remote: Option<(Vec<Speaker>, Burst)>,
}

struct Waiter {
    since: Instant,
    pressed: Instant,
    urgency: Urgency,
    is_queued: bool,
}

struct Press {
    path: Path,
    at: Instant,
    urgency: Urgency,
    decider: Arc<PartnerMetrics>,
    is_answered: bool,
    is_denied: bool,
    /// Somebody has had the floor since it was made.
    is_contended: bool,
}

struct Burst {
    since: Instant,
    /// It has had speech, or needs none.
    is_heard: bool,
}

impl FloorMeter {
    /// Reads a step's marks and notes, and leaves them there.
    pub fn follow(&mut self, step: &Step, scope: &Scope) {
        let Some(marks) = step.marks.as_ref().filter(|marks| !marks.is_empty()) else {
            return;
        };
        let state = self.0.get_or_insert_default();
        state.judge_presses(step.now);
        let mut is_restoring = false;
        for mark in marks {
            match mark {
                Mark::Of(asker, turn) => state.on_turn(asker, *turn, is_restoring, step, scope),
                Mark::RemoteTalkers(speakers) => state.on_remote_talkers(speakers, step.now, scope),
                Mark::Restoring => is_restoring = true,
                Mark::Restored => is_restoring = false,
                Mark::Ended => return self.clear(),
                _ => {}
            }
        }
        if state.is_taken() {
            for press in &mut state.presses {
                press.is_contended = true;
            }
        }
    }

    pub fn on_remote_speech(&mut self) {
        if let Some((_, burst)) = self.0.as_mut().and_then(|state| state.remote.as_mut()) {
            burst.is_heard = true;
        }
    }

    /// Judges the presses that are due. Returns the longest wait that goes on, by urgency.
    pub fn sweep(&mut self, now: Instant) -> [Duration; 2] {
        let mut longest = [Duration::ZERO; 2];
        let Some(state) = &mut self.0 else {
            return longest;
        };
        state.judge_presses(now);
        for waiter in state.waiting.values() {
            let wait = &mut longest[waiter.urgency as usize];
            *wait = now.saturating_duration_since(waiter.since).max(*wait);
        }
        if state.waiting.is_empty() && state.presses.is_empty() && !state.is_taken() {
            self.clear();
        }
        longest
    }

    pub fn clear(&mut self) {
        self.0 = None;
    }

    /// The partner's users who are announced as talking.
    pub fn remote_talkers(&self) -> &[Speaker] {
        let remote = self.0.as_ref().and_then(|state| state.remote.as_ref());
        remote.map_or(&[], |(speakers, _)| speakers)
    }
}

impl State {
    fn is_taken(&self) -> bool {
        !self.talking.is_empty() || self.remote.is_some()
    }

    fn on_turn(
        &mut self,
        asker: &Asker,
        turn: Turn,
        is_restoring: bool,
        step: &Step,
        scope: &Scope,
    ) {
        let (path, now) = (&asker.path, step.now);
        match turn {
            Turn::Asked => self.on_request(asker, is_restoring, now, scope),
            Turn::Queued => {
                self.on_request(asker, true, now, scope);
                if let Some(waiter) = self.waiting.get_mut(path) {
                    waiter.is_queued = true;
                }
                if let Some(press) = self.press_of(path) {
                    press.is_answered = true;
                }
            }
            Turn::Denied(_) if is_denied_by_the_controller(asker, step) => {
                self.waiting.remove(path);
                if let Some(press) = self.press_of(path) {
                    (press.is_answered, press.is_denied) = (true, true);
                }
                if !self.is_taken() {
                    scope.partner.floor.in_a_row(Failure::Refused).inc();
                }
            }
            // The relay's own denials follow from the call's policy, and one who lets go has not waited.
            Turn::Denied(_) | Turn::Closed(_) => {
                self.waiting.remove(path);
                self.presses
                    .retain(|press| press.path != *path || press.is_denied);
            }
            Turn::Granted => self.on_granted(asker, is_restoring, now, scope),
            Turn::Spoke => {
                if let Some(burst) = self.talking.get_mut(path) {
                    burst.is_heard = true;
                }
            }
            Turn::Revoked(_) => {}
            Turn::Stopped(_) => {
                if let Some(burst) = self.talking.remove(path) {
                    burst.judge(Talker::Participant, now, scope);
                }
            }
        }
    }

    /// `is_old` says that no press has caused it.
    fn on_request(&mut self, asker: &Asker, is_old: bool, now: Instant, scope: &Scope) {
        let urgency = Urgency::of(asker.is_emergency);
        let (is_taken, mut is_new) = (self.is_taken(), false);
        let waiter = self.waiting.entry(asker.path.clone()).or_insert_with(|| {
            is_new = true;
            Waiter {
                since: now,
                pressed: now,
                urgency,
                is_queued: false,
            }
        });
        if waiter.urgency != urgency {
            // An emergency has waited only since it became one.
            (waiter.urgency, waiter.since, is_new) = (urgency, now, true);
        }
        // One who is queued while nobody talks has had only the relay's word, and may well press again.
        let waits_its_turn = waiter.is_queued && is_taken;
        if !is_old && (is_new || (!waits_its_turn && now >= waiter.pressed + NEXT_PRESS)) {
            waiter.pressed = now;
            let press = Press {
                path: asker.path.clone(),
                at: now,
                urgency,
                decider: scope.decider.clone(),
                is_answered: waiter.is_queued,
                is_denied: false,
                is_contended: is_taken,
            };
            self.presses.push_back(press);
        }
    }

    fn on_granted(&mut self, asker: &Asker, is_restoring: bool, now: Instant, scope: &Scope) {
        if let Some(waiter) = self.waiting.remove(&asker.path) {
            let meters = &scope.decider.floor;
            meters.in_a_row(Failure::Refused).set(0);
            if !waiter.is_queued || waiter.urgency == Urgency::Emergency {
                meters.on_grant(
                    waiter.urgency,
                    now.saturating_duration_since(waiter.pressed),
                );
            }
        }
        let is_its = |press: &Press| press.path == asker.path && !press.is_denied;
        if let Some(index) = self.presses.iter().rposition(is_its)
            && let Some(press) = self.presses.remove(index)
        {
            press
                .decider
                .floor
                .on_press(press.urgency, PressResult::InTime);
            press.decider.floor.in_a_row(Failure::Late).set(0);
        }
        let is_test = (scope.is_test)(Leg::Participant(Reference(asker.path.0)));
        let burst = Burst {
            since: now,
            is_heard: is_test || is_restoring,
        };
        self.talking.insert(asker.path.clone(), burst);
    }

    fn on_remote_talkers(&mut self, speakers: &[Speaker], now: Instant, scope: &Scope) {
        let goes_on = |known: &Speaker| speakers.iter().any(|it| it.is_same_talker_as(known));
        let mut burst = Burst {
            since: now,
            is_heard: (scope.is_test)(Leg::Controller),
        };
        match self.remote.take() {
            Some((known, earlier)) if known.iter().any(goes_on) => burst = earlier,
            Some((_, earlier)) => earlier.judge(Talker::Controller, now, scope),
            None => {}
        }
        if !speakers.is_empty() {
            self.remote = Some((speakers.to_vec(), burst));
        }
    }

    fn press_of(&mut self, path: &Path) -> Option<&mut Press> {
        self.presses.iter_mut().rfind(|press| press.path == *path)
    }

    /// A denial is judged only now, since the Floor Taken that explains it may come after it.
    fn judge_presses(&mut self, now: Instant) {
        while let Some(press) = self.presses.pop_front_if(|it| now > it.at + ANSWER_IS_DUE) {
            let is_routine = press.urgency == Urgency::Routine;
            let result = if press.is_answered && press.is_contended && is_routine {
                PressResult::Busy
            } else if press.is_denied {
                PressResult::Refused
            } else {
                PressResult::Late
            };
            let meters = &press.decider.floor;
            meters.on_press(press.urgency, result);
            if press.is_denied || (press.is_answered && press.is_contended) {
                meters.in_a_row(Failure::Late).set(0);
            } else {
                meters.in_a_row(Failure::Late).inc();
            }
        }
    }
}

impl Burst {
    fn judge(self, talker: Talker, now: Instant, scope: &Scope) {
        if !self.is_heard && now >= self.since + SHORTEST_BURST {
            scope.partner.floor.on_silent_burst(talker);
        }
    }
}

fn is_denied_by_the_controller(asker: &Asker, step: &Step) -> bool {
    step.notes.iter().any(|note| {
        matches!(note, Note::Decision(Event::FloorDenied { participant, .. }, Decider::Controller)
            if *participant == asker.participant)
    })
}
