//! What a worker does next.
//!
//! It is one loop rather than a task for each call, so that it can choose: floor control first, whichever call it
//! is for, then timers, then a short slice of speech.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use slab::Slab;
use tokio::sync::mpsc;

use super::alarm::Alarm;
use super::floor_plane::FloorPlane;
use super::media_plane::MediaPlane;
use super::offload::Offload;
use super::outbound::flush;
use super::reporting::{self, Waits};
use super::resources::{Resources, Shared};
use super::running::{Identity, RunningCall, Setup};
use super::saving::Saved;
use super::{keep_alives, kernel_plane, key_changes};
use crate::floor::Step;
use crate::history::EventKind;
use crate::store::{FloorRecord, Latch};
use crate::transport::reader::CallPlace;
use crate::transport::ready::{Lane, Poller, Ready, Token};
use crate::transport::remote::Plane;
use crate::transport::udp::Inbox;

/// How long speech is carried before floor control is looked for again.
const SLICE: Duration = Duration::from_micros(150);

/// How long after a change a floor goes to the store, so that a request and its answer are written together.
const WRITE_DELAY: Duration = Duration::from_millis(20);

/// A worker that comes to a call this long after its alarm has been held up, and packets may be waiting.
const STALL: Duration = Duration::from_millis(20);

pub type Command = Box<dyn FnOnce(&mut Worker) + Send>;

pub struct Worker {
    calls: Slab<Box<Slot>>,
    ready: Ready,
    /// When to wake which call. An entry may be early, and is never late.
    timers: BTreeSet<(Instant, usize)>,
    /// When to hand which call's floor to the store, the earliest first.
    unsaved: VecDeque<(Instant, usize)>,
    step: Step,
    inbox: Inbox,
    resources: Resources,
    /// The process is about to be restarted, so the kernel goes on with the calls that stop here.
    pub leaves_flows: bool,
}

/// A call, and what the worker has yet to do for it.
struct Slot {
    call: RunningCall,
    /// Its entry among the timers.
    alarm: Option<Instant>,
    /// Whether it is in line for the store.
    is_unsaved: bool,
    saved: Saved,
    /// It neither reads nor sends: it is held ready on a standby, or has been handed over.
    is_dormant: bool,
    /// Something arrived while it was dormant, and the poller will not say so again.
    has_unread: bool,
}

impl Worker {
    pub(super) fn new(poller: Poller, shared: Shared, offload: Option<Offload>) -> Self {
        let mut step = Step::at(Instant::now());
        step.marks = Some(Vec::new());
        Self {
            calls: Slab::new(),
            ready: Ready::new(poller),
            timers: BTreeSet::new(),
            unsaved: VecDeque::new(),
            step,
            inbox: Inbox::new(),
            resources: Resources::new(shared, offload),
            leaves_flows: false,
        }
    }

    /// Serves until the last handle is dropped. `waker` and `alarm` must be those of its poller.
    pub(super) fn run(
        mut self,
        mut commands: mpsc::Receiver<Command>,
        waker: &Waker,
        mut alarm: Alarm,
    ) {
        loop {
            let command = match commands.poll_recv(&mut Context::from_waker(waker)) {
                Poll::Ready(Some(command)) => Some(command),
                Poll::Ready(None) => return,
                Poll::Pending => None,
            };
            let is_due = self
                .next_deadline()
                .is_some_and(|at| alarm.is_due(at, self.step.now));
            self.ready.collect(command.is_none() && !is_due);

            self.step.now = Instant::now();
            let slice_ends = self.step.now + SLICE;
            self.serve(Lane::Floor, slice_ends + SLICE);
            // What came before a command is handled before it: a request is in the queue for the split that follows.
            if let Some(command) = command {
                command(&mut self);
            }
            self.wake_calls(slice_ends);
            self.save_calls(slice_ends);
            self.read_flows(slice_ends);
            self.serve(Lane::Media, slice_ends);
        }
    }

    fn next_deadline(&self) -> Option<Instant> {
        let offload = self.resources.offload.as_ref();
        let flows = offload.and_then(|offload| offload.due.first());
        let entries = [self.timers.first(), self.unsaved.front(), flows];
        entries.into_iter().flatten().map(|&(at, _)| at).min()
    }

    /// Reads ready sockets, one at least, and then until this time.
    fn serve(&mut self, lane: Lane, until: Instant) {
        while let Some(token) = self.ready.pop(lane) {
            self.on_ready(token);
            if self.step.now >= until {
                return;
            }
        }
    }

    /// After a stall, hands a call what waits in its sockets before any of its timers can expire.
    /// Otherwise T1 would end a burst whose speech has come, and an answer that has come would be missed.
    fn catch_up_after_stall(&mut self, key: usize) {
        let Self {
            calls,
            step,
            inbox,
            resources,
            ..
        } = self;
        let Some(slot) = calls.get_mut(key) else {
            return;
        };
        if slot.alarm.is_none_or(|at| step.now < at + STALL) {
            return;
        }
        let call = &mut slot.call;
        step.holds_timers = true;
        kernel_plane::catch_up(&mut MediaPlane {
            call,
            step,
            resources,
        });
        let readers: Vec<usize> = call
            .peers
            .readers
            .iter()
            .map(|(reader, _)| reader)
            .collect();
        for &reader in &readers {
            FloorPlane {
                call,
                step,
                resources,
            }
            .catch_up(reader, inbox);
        }
        for &reader in &readers {
            MediaPlane {
                call,
                step,
                resources,
            }
            .catch_up(reader, inbox);
        }
        step.holds_timers = false;
        call.floor.on_timeout(step);
        if let Some(at) = slot.alarm.take() {
            self.timers.remove(&(at, key));
        }
        self.settle(key);
    }

    fn on_ready(&mut self, token: Token) {
        self.catch_up_after_stall(token.call);
        let Self {
            calls,
            step,
            inbox,
            resources,
            ..
        } = self;
        let Some(slot) = calls.get_mut(token.call) else {
            return;
        };
        if slot.is_dormant {
            slot.has_unread = true;
            return;
        }
        let call = &mut slot.call;
        let has_changed = match token.plane {
            Plane::Floor => {
                kernel_plane::catch_up(&mut MediaPlane {
                    call,
                    step,
                    resources,
                });
                FloorPlane {
                    call,
                    step,
                    resources,
                }
                .on_readable(token.reader, inbox)
                    || !step.is_empty()
            }
            plane => MediaPlane {
                call,
                step,
                resources,
            }
            .on_readable(token.reader, plane, inbox),
        };
        resources
            .offload
            .iter_mut()
            .for_each(|offload| offload.schedule(token.call, call, step.now));
        let has_key_news = !call.peers.with_key_news.is_empty();
        if std::mem::take(&mut call.peers.has_latched) || has_changed || has_key_news {
            self.settle(token.call);
        }
        self.step.now = Instant::now();
    }

    fn wake_calls(&mut self, until: Instant) {
        while let Some(&(at, key)) = self.timers.first().filter(|(at, _)| *at <= self.step.now) {
            self.catch_up_after_stall(key);
            if self.timers.remove(&(at, key)) {
                self.calls[key].alarm = None;
                self.with_call(key, |call, step| call.floor.on_timeout(step));
            }
            self.step.now = Instant::now();
            if self.step.now >= until {
                break;
            }
        }
    }

    fn save_calls(&mut self, until: Instant) {
        while let Some((_, key)) = self.unsaved.pop_front_if(|(at, _)| *at <= self.step.now) {
            let Some(slot) = self.calls.get_mut(key).filter(|slot| slot.is_unsaved) else {
                continue;
            };
            slot.is_unsaved = !slot
                .saved
                .write_behind(&mut slot.call, &self.resources.shared.store);
            self.step.now = Instant::now();
            if slot.is_unsaved {
                self.unsaved.push_back((self.step.now + WRITE_DELAY, key));
            }
            if self.step.now >= until {
                break;
            }
        }
    }

    pub(super) fn save_now(&mut self, key: usize) {
        let Slot { call, saved, .. } = &mut *self.calls[key];
        saved.write_behind(call, &self.resources.shared.store);
    }

    fn read_flows(&mut self, until: Instant) {
        loop {
            let Self {
                calls,
                step,
                resources,
                ..
            } = self;
            let Some(offload) = resources.offload.as_mut() else {
                return;
            };
            let Some(&(at, key)) = offload.due.first().filter(|(at, _)| *at <= step.now) else {
                return;
            };
            offload.due.remove(&(at, key));
            let call = &mut calls[key].call;
            kernel_plane::catch_up(&mut MediaPlane {
                call,
                step,
                resources,
            });
            resources
                .offload
                .iter_mut()
                .for_each(|offload| offload.after_reading(key, call, step.now));
            if !step.is_empty() {
                self.settle(key);
            }
            self.step.now = Instant::now();
            if self.step.now >= until {
                return;
            }
        }
    }

    /// Takes a call in, dormant. Returns its key.
    pub(super) fn add(&mut self, identity: Identity, setup: &mut Setup) -> usize {
        let place = CallPlace {
            poller: self.ready.poller.clone(),
            key: self.calls.vacant_key(),
        };
        let (call, saved) = (RunningCall::new(identity, setup, place), Saved::default());
        self.calls.insert(
            Slot {
                call,
                alarm: None,
                is_unsaved: false,
                saved,
                is_dormant: true,
                has_unread: false,
            }
            .into(),
        )
    }

    /// Starts a new call.
    pub(super) fn start(&mut self, identity: Identity, mut setup: Setup) -> usize {
        let key = self.add(identity, &mut setup);
        self.calls[key].is_dormant = false;
        self.with_call(key, |call, step| call.start(&setup.legs, step));
        key
    }

    /// Wakes a dormant call, to carry on from a stored floor.
    pub(super) fn resume(&mut self, key: usize, floor: FloorRecord, latches: &[Latch]) {
        let Slot {
            call,
            saved,
            is_dormant,
            has_unread,
            ..
        } = &mut *self.calls[key];
        reporting::on_service(call, EventKind::Resumed, &self.resources.shared);
        self.step.now = Instant::now();
        (*saved, *is_dormant, call.active) = (
            Saved::resume(call, floor, latches, &mut self.step),
            false,
            self.step.now,
        );
        if std::mem::take(has_unread) {
            for (_, reader) in &call.peers.readers {
                reader.look_again();
            }
        }
        self.settle(key);
    }

    pub(super) fn note_stop(&self, key: usize) {
        reporting::on_service(
            &self.calls[key].call,
            EventKind::Stopped,
            &self.resources.shared,
        );
    }

    /// Reports what has become due in each call, or `all` the drops. Returns the waits that go on.
    pub fn sweep(&mut self, all: bool) -> Vec<Waits> {
        let (now, mut waits) = (Instant::now(), Vec::new());
        for (_, slot) in &mut self.calls {
            waits.extend(reporting::sweep(
                &mut slot.call,
                all,
                now,
                &self.resources.shared,
            ));
        }
        waits
    }

    pub(super) fn suspend(&mut self, key: usize) -> &RunningCall {
        let Slot {
            call,
            alarm,
            is_unsaved,
            is_dormant,
            ..
        } = &mut *self.calls[key];
        (*is_unsaved, *is_dormant) = (false, true);
        alarm.take().map(|at| self.timers.remove(&(at, key)));
        self.resources
            .offload
            .iter_mut()
            .for_each(|offload| offload.forget(key, call, self.leaves_flows));
        reporting::sweep(call, true, Instant::now(), &self.resources.shared);
        call.meter.clear();
        call.hosted.clear_gauges();
        call.gauges.clear(&self.resources.shared.metrics);
        if let Some(history) = &self.resources.shared.history {
            call.ledger.interrupt(Instant::now(), history);
        }
        call
    }

    pub(super) fn with_call<T>(
        &mut self,
        key: usize,
        act: impl FnOnce(&mut RunningCall, &mut Step) -> T,
    ) -> T {
        self.with_media(key, |media| act(media.call, media.step))
    }

    pub(super) fn with_media<T>(
        &mut self,
        key: usize,
        act: impl FnOnce(&mut MediaPlane) -> T,
    ) -> T {
        self.step.now = Instant::now();
        self.catch_up_after_stall(key);
        let Self {
            calls,
            step,
            resources,
            ..
        } = self;
        let mut media = MediaPlane {
            call: &mut calls[key].call,
            step,
            resources,
        };
        kernel_plane::catch_up(&mut media);
        let result = act(&mut media);
        self.settle(key);
        result
    }

    /// Carries out the step, sets the call's alarm, and puts it in line for the store.
    fn settle(&mut self, key: usize) {
        let Slot {
            call,
            alarm,
            is_unsaved,
            ..
        } = &mut *self.calls[key];
        flush(call, &mut self.step, &mut self.resources);
        key_changes::follow(call, &self.resources.shared, self.step.now);
        keep_alives::send_due(call, &mut self.resources, self.step.now);
        call.hosted.update_gauges(&call.floor);
        call.gauges.update(
            call.floor.status(),
            &call.peers,
            &call.partner,
            &self.resources.shared.metrics,
        );
        if !std::mem::replace(is_unsaved, true) {
            self.unsaved.push_back((self.step.now + WRITE_DELAY, key));
        }
        let deadlines = [call.floor.status().deadline, call.keep_alives.due()];
        if let Some(deadline) = deadlines.into_iter().flatten().min()
            && alarm.is_none_or(|alarm| deadline < alarm)
        {
            alarm
                .replace(deadline)
                .map(|later| self.timers.remove(&(later, key)));
            self.timers.insert((deadline, key));
        }
    }

    pub fn idle_calls(&self) -> Vec<Arc<str>> {
        let calls = self
            .calls
            .iter()
            .filter(|(_, slot)| !slot.is_dormant)
            .map(|(_, slot)| &slot.call);
        calls
            .filter(|call| call.is_idle(self.step.now))
            .map(|call| call.id.clone())
            .collect()
    }

    pub(super) fn remove(&mut self, key: usize) -> RunningCall {
        self.resources
            .offload
            .iter_mut()
            .for_each(|offload| offload.forget(key, &mut self.calls[key].call, false));
        self.suspend(key);
        self.calls.remove(key).call
    }
}
