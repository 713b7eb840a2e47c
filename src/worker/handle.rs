//! Reaching a worker, and a call on it, from another thread.

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot};

use super::alarm::Alarm;
use super::resources::{Resources, Shared};
use super::running::{Identity, RunningCall, Setup};
use super::{Command, Worker};
use crate::floor::Step;
use crate::store::FloorRecord;

const COMMAND_BACKLOG: usize = 256;

/// A worker lives for as long as a handle to it does.
#[derive(Clone)]
pub struct WorkerHandle {
    commands: mpsc::Sender<Command>,
    runtime: Handle,
}

/// Where a call runs.
pub struct CallHandle {
    worker: WorkerHandle,
    key: usize,
}

impl WorkerHandle {
    pub fn spawn(index: usize, shared: Shared) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (commands, inbox) = mpsc::channel(COMMAND_BACKLOG);
        let handle = Self { commands, runtime: runtime.handle().clone() };
        let worker = Worker::new(Resources::new(shared));
        let alarm = {
            let _context = runtime.enter();
            Alarm::new()?
        };
        // As a spawned task it is woken without a system call. It shares out its time by itself, not by tokio's budget.
        let task = runtime.spawn(tokio::task::coop::unconstrained(worker.run(inbox, alarm)));
        std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || runtime.block_on(task))?;
        Ok(handle)
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    /// Grows by one with each call, since each holds a handle.
    pub fn load(&self) -> usize {
        self.commands.strong_count()
    }

    /// Starts a call, from its stored `floor` if it has one.
    pub async fn start(
        &self,
        id: Arc<str>,
        identity: Identity,
        setup: Setup,
        floor: Option<FloorRecord>,
    ) -> CallHandle {
        let worker = self.clone();
        let start = move |worker: &mut Worker| {
            let (key, ready) = (worker.calls.vacant_key(), worker.resources.ready.clone());
            let links = setup.links.clone();
            worker.calls.insert(RunningCall::new(id, identity, setup, ready.for_call(key)));
            worker.with_call(key, |call, step| match floor {
                Some(floor) => call.resume(floor, step),
                None => links.iter().for_each(|link| call.make_implicit_request(link, step)),
            });
            key
        };
        CallHandle { key: self.ask(start).await, worker }
    }

    pub async fn ask<T: Send + 'static>(&self, act: impl FnOnce(&mut Worker) -> T + Send + 'static) -> T {
        let (reply, answer) = oneshot::channel();
        let command: Command = Box::new(move |worker| drop(reply.send(act(worker))));
        self.commands.send(command).await.expect("a worker outlives its handles");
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
        self.worker.ask(move |worker| worker.with_call(key, act)).await
    }

    /// Stops the call without ending it, and says how its floor stands.
    pub async fn suspend(self) -> FloorRecord {
        self.worker.ask(move |worker| worker.remove(self.key).floor_record()).await
    }

    pub async fn end(self) {
        let key = self.key;
        let end = move |worker: &mut Worker| {
            worker.with_call(key, RunningCall::end);
            worker.remove(key);
        };
        self.worker.ask(end).await;
    }
}
