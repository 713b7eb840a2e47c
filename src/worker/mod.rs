//! A thread that owns some of the calls, and carries their packets.
//!
//! It is one tokio task rather than one for each call, so that it can choose what to do next: floor control first,
//! whichever call it is for, then timers, then a short slice of speech.

mod alarm;
mod events;
mod floor_plane;
mod handle;
mod media_plane;
mod resources;
mod running;
mod saving;
mod trace;

use std::collections::{BTreeSet, VecDeque};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use slab::Slab;
use tokio::sync::mpsc;

use self::alarm::Alarm;
pub use self::events::CallEvent;
pub use self::handle::{CallHandle, WorkerHandle};
use self::resources::Resources;
pub use self::resources::Shared;
use self::running::RunningCall;
pub use self::running::{Identity, Setup};
pub use self::trace::TracedPacket;
use crate::floor::Step;
use crate::transport::ports::Plane;
use crate::transport::ready::{Lane, Token};

/// How long speech is carried before floor control is looked for again.
const SLICE: Duration = Duration::from_micros(150);

/// How long after a change a floor goes to the store, so that a request and its answer are written together.
const WRITE_DELAY: Duration = Duration::from_millis(20);

type Command = Box<dyn FnOnce(&mut Worker) + Send>;

pub struct Worker {
    calls: Slab<RunningCall>,
    /// When to wake which call. An entry may be early, and is never late.
    timers: BTreeSet<(Instant, usize)>,
    /// When to hand which call's floor to the store, the earliest first.
    unsaved: VecDeque<(Instant, usize)>,
    step: Step,
    resources: Resources,
}

impl Worker {
    fn new(resources: Resources) -> Self {
        Self {
            calls: Slab::new(),
            timers: BTreeSet::new(),
            unsaved: VecDeque::new(),
            step: Step::at(Instant::now()),
            resources,
        }
    }

    /// Serves until the last handle is dropped.
    async fn run(mut self, mut commands: mpsc::Receiver<Command>, mut alarm: Alarm) {
        loop {
            let command = poll_fn(|cx| {
                if let Poll::Ready(command) = commands.poll_recv(cx) {
                    return Poll::Ready(command.map(Some));
                }
                let next = self.timers.first().into_iter().chain(self.unsaved.front()).min();
                let is_due = next.is_some_and(|&(at, _)| alarm.poll(at, cx));
                if is_due || self.resources.ready.poll(cx) { Poll::Ready(Some(None)) } else { Poll::Pending }
            });
            let Some(command) = command.await else { return };

            self.step.now = Instant::now();
            let slice_ends = self.step.now + SLICE;
            self.serve(Lane::Floor, slice_ends + SLICE);
            // What came before a command is handled before it: a request is in the queue for the split that follows.
            let had_command = command.map(|command| command(&mut self)).is_some();
            self.wake_calls(slice_ends);
            self.save_calls(slice_ends);
            let is_done = self.serve(Lane::Media, slice_ends);
            if had_command || !is_done || self.step.now >= slice_ends {
                // Only now does tokio ask the kernel which sockets have become readable.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Reads ready sockets, one at least, and then until this time. Says whether it got through them all.
    fn serve(&mut self, lane: Lane, until: Instant) -> bool {
        while let Some(token) = self.resources.ready.pop(lane) {
            self.on_ready(token);
            if self.step.now >= until {
                return false;
            }
        }
        true
    }

    fn on_ready(&mut self, token: Token) {
        let Some(call) = self.calls.get_mut(token.call) else { return };
        let has_changed = match token.plane {
            Plane::Floor => call.on_floor_readable(token.reader, &mut self.step, &mut self.resources),
            plane => call.on_media_readable(token.reader, plane, &mut self.step, &mut self.resources),
        };
        if std::mem::take(&mut call.peers.has_latched) || has_changed {
            self.settle(token.call);
        }
        self.step.now = Instant::now();
    }

    fn wake_calls(&mut self, until: Instant) {
        while let Some(&(at, key)) = self.timers.first().filter(|(at, _)| *at <= self.step.now) {
            self.timers.remove(&(at, key));
            self.calls[key].alarm = None;
            self.with_call(key, RunningCall::on_timeout);
            if self.step.now >= until {
                break;
            }
        }
    }

    fn save_calls(&mut self, until: Instant) {
        while let Some((_, key)) = self.unsaved.pop_front_if(|(at, _)| *at <= self.step.now) {
            let Some(call) = self.calls.get_mut(key).filter(|call| call.is_unsaved) else { continue };
            call.is_unsaved = !call.write_behind(&self.resources.shared.store);
            self.step.now = Instant::now();
            if call.is_unsaved {
                self.unsaved.push_back((self.step.now + WRITE_DELAY, key));
            }
            if self.step.now >= until {
                break;
            }
        }
    }

    fn with_call<T>(&mut self, key: usize, act: impl FnOnce(&mut RunningCall, &mut Step) -> T) -> T {
        self.step.now = Instant::now();
        let result = act(&mut self.calls[key], &mut self.step);
        self.settle(key);
        result
    }

    /// Carries out the step, sets the call's alarm, and puts it in line for the store.
    fn settle(&mut self, key: usize) {
        let call = &mut self.calls[key];
        call.flush(&mut self.step, &mut self.resources);
        call.update_gauges(&self.resources.shared.metrics);
        if !std::mem::replace(&mut call.is_unsaved, true) {
            self.unsaved.push_back((self.step.now + WRITE_DELAY, key));
        }
        if let Some(deadline) = call.floor().deadline().filter(|&at| call.alarm.is_none_or(|alarm| at < alarm)) {
            call.alarm.replace(deadline).map(|later| self.timers.remove(&(later, key)));
            self.timers.insert((deadline, key));
        }
    }

    pub fn silent_for(&self, time: Duration) -> Vec<Arc<str>> {
        self.calls.iter().filter(|(_, call)| call.is_silent_for(time)).map(|(_, call)| call.id.clone()).collect()
    }

    fn remove(&mut self, key: usize) -> RunningCall {
        let mut call = self.calls.remove(key);
        call.alarm.map(|at| self.timers.remove(&(at, key)));
        call.clear_gauges(&self.resources.shared.metrics);
        call
    }
}
