//! Reaching a worker, and a call on it, from another thread.

use std::io;

use tokio::sync::{mpsc, oneshot};

use super::alarm::{Alarm, waker_for};
use super::event_loop::{Command, Worker};
use super::offload::Offload;
use super::resources::Shared;
use super::running::{Identity, RunningCall, Setup};
use super::saving;
use crate::floor::{Leg, Step};
use crate::scheduling::ask_for_short_turns;
use crate::store::{Changes, FloorRecord, Latch};
use crate::transport::ready::Poller;

const COMMAND_BACKLOG: usize = 256;

/// A worker lives for as long as a handle to it does.
#[derive(Clone)]
pub struct WorkerHandle {
    commands: mpsc::Sender<Command>,
    poller: Poller,
}

/// Where a call runs.
pub struct CallHandle {
    worker: WorkerHandle,
    key: usize,
}

/// A call that holds its ports, and neither reads nor sends. It stays on its worker until it is resumed or discarded.
#[must_use]
pub struct DormantCall(CallHandle);

impl DormantCall {
    pub async fn resume(self, floor: FloorRecord, latches: Vec<Latch>) -> CallHandle {
        let key = self.0.key;
        self.0
            .worker
            .ask(move |worker| worker.resume(key, floor, &latches))
            .await;
        self.0
    }

    pub async fn discard(self) {
        let CallHandle { worker, key } = self.0;
        worker.ask(move |worker| drop(worker.remove(key))).await;
    }
}

impl WorkerHandle {
    pub fn spawn(index: usize, shared: Shared, offload: Option<Offload>) -> io::Result<Self> {
        let poller = Poller::new()?;
        let (alarm, waker) = (Alarm::new(&poller)?, waker_for(&poller)?);
        let worker = Worker::new(poller.clone(), shared, offload);
        let (commands, inbox) = mpsc::channel(COMMAND_BACKLOG);
        std::thread::Builder::new()
            .name(format!("worker-{index}"))
            .spawn(move || {
                ask_for_short_turns();
                worker.run(inbox, &waker, alarm)
            })?;
        Ok(Self { commands, poller })
    }

    pub fn poller(&self) -> &Poller {
        &self.poller
    }

    /// Grows by one with each call, since each holds a handle.
    pub fn load(&self) -> usize {
        self.commands.strong_count()
    }

    pub async fn start(&self, identity: Identity, setup: Setup) -> CallHandle {
        CallHandle {
            worker: self.clone(),
            key: self.ask(move |worker| worker.start(identity, setup)).await,
        }
    }

    /// Makes all of a stored call but its floor.
    pub async fn prepare(&self, identity: Identity, mut setup: Setup) -> DormantCall {
        let key = self
            .ask(move |worker| worker.add(identity, &mut setup))
            .await;
        DormantCall(CallHandle {
            worker: self.clone(),
            key,
        })
    }

    pub async fn ask<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Worker) -> T + Send + 'static,
    ) -> T {
        let (reply, answer) = oneshot::channel();
        let command: Command = Box::new(move |worker| drop(reply.send(act(worker))));
        self.commands
            .send(command)
            .await
            .expect("a worker outlives its handles");
        answer.await.expect("a worker answers every command")
    }
}

impl CallHandle {
    pub fn worker(&self) -> &WorkerHandle {
        &self.worker
    }

    /// Does something to the call on its own thread, and sends what follows from that.
    pub async fn run<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut RunningCall, &mut Step) -> T + Send + 'static,
    ) -> T {
        let key = self.key;
        self.worker
            .ask(move |worker| worker.with_call(key, act))
            .await
    }

    /// Hands the store the floor as it stands, without the usual delay.
    pub async fn save_now(&self) {
        let key = self.key;
        self.worker.ask(move |worker| worker.save_now(key)).await;
    }

    /// Sends one packet of a tester's or a guest's speech. Says whether that may talk.
    pub async fn say(&self, tester: Leg, packet: Vec<u8>) -> bool {
        let key = self.key;
        self.worker
            .ask(move |worker| worker.with_media(key, |media| media.say(tester, packet).is_ok()))
            .await
    }

    /// Stops the call without ending it. Returns what stores its floor as it stands.
    pub async fn suspend(self) -> (impl FnOnce(&mut Changes), DormantCall) {
        let key = self.key;
        let suspend = move |worker: &mut Worker| {
            worker.with_call(key, RunningCall::dismiss_testers_and_guests);
            worker.note_stop(key);
            saving::last_state(worker.suspend(key))
        };
        (self.worker.ask(suspend).await, DormantCall(self))
    }

    /// Returns the legs whose learnt ports the store may hold.
    pub async fn end(self) -> Vec<Leg> {
        let key = self.key;
        let end = move |worker: &mut Worker| {
            worker.with_call(key, RunningCall::end);
            saving::latched_legs(&worker.remove(key))
        };
        self.worker.ask(end).await
    }
}
