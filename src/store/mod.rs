//! Keeps calls across a restart: in a file for one machine, or on Redis for a pair.
//!
//! One thread owns the [`Backend`] and does all the waiting. A change through the API is committed before it is made
//! and answered. The floor is written behind, and a worker never waits for it.

mod contents;
mod disk;
mod file;
mod format;
mod overlay;
mod redis;
mod writer;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};

pub use self::contents::{Contents, StoredCall};
pub use self::format::{
    CallOwner, CallRecord, Changes, FloorRecord, GroupRecord, Latch, LegRecord, Order,
};
use self::writer::{Request, Writer};
use crate::config::Config;
use crate::floor::Leg;
use crate::metrics::StateMetrics;
use crate::transport::indices::Reservation;

/// Requests that may wait for the store's thread. Beyond this, the API waits and workers try again later.
const BACKLOG: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// It is another's, or newer, or damaged. It has been left as it was.
    #[error("{0}")]
    Unusable(String),
    /// It cannot be reached or written for now.
    #[error("{0}")]
    Down(String),
    /// Redis, or its Sentinels, will not let this node in as it is configured.
    #[error("{0}")]
    Denied(String),
    #[error("Redis is out of memory (maxmemory), and takes only deletions")]
    OutOfMemory,
    #[error("the other node of the pair is serving")]
    Deposed,
}

/// What became of changes that were accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Saved {
    Now,
    /// Redis is down, and will get them when it is back.
    Later,
}

/// Where this node stands with the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It has not been able to read the calls yet.
    Cold,
    /// It knows the calls, and could take over.
    Warm,
    /// Its calls are the ones that count.
    Current,
    /// The other node of the pair has written what this one does not run. It has to stand down.
    Overtaken,
}

/// The pair that a call belongs to.
pub struct Owner {
    pub pair: String,
    pub api_url: Option<String>,
}

/// A place to keep calls. Its methods block.
trait Backend: Send {
    /// Becomes the one that writes. Without `force`, only if no other node still does.
    fn take_over(&mut self, force: bool, prepared: HashSet<Arc<str>>) -> Result<Contents, Fault>;

    /// Of changes that it refuses, it keeps those to the floor for the next attempt.
    fn write(&mut self, changes: Changes) -> Result<Saved, Fault>;

    /// Leaves the writing to whoever comes next.
    fn stand_down(&mut self);

    /// How soon [`Self::tick`] has something to do, if ever.
    fn interval(&self) -> Option<Duration>;

    fn tick(&mut self);

    fn health(&self) -> Health;

    /// The other pair that has a call, or with `None` this pair. With `claim`, a call that has no owner becomes ours.
    fn owner(&mut self, _call: Option<&str>, _claim: bool) -> Option<Owner> {
        None
    }

    /// See [`Store::changed_calls`].
    fn changed_calls(&mut self) -> (Vec<String>, Vec<StoredCall>) {
        Default::default()
    }

    fn count_all_as_changed(&mut self) {}

    /// See [`Store::indices_used_elsewhere`].
    fn indices_used_elsewhere(&mut self) -> Option<Reservation> {
        None
    }
}

struct Health {
    status: Status,
    /// Why the last attempt failed, if it did.
    trouble: Option<Fault>,
    /// Failed attempts so far.
    failures: u64,
    unsaved_calls: usize,
}

/// The way to the store's thread. One that is made by `default` stores nothing.
#[derive(Clone, Default)]
pub struct Store(Option<Thread>);

#[derive(Clone)]
struct Thread {
    requests: mpsc::Sender<Request>,
    status: watch::Receiver<Status>,
    is_shared: bool,
}

impl Store {
    /// `api_url` is where other pairs are to redirect to, unless the configuration says.
    pub fn open(
        config: &Config,
        api_url: Option<String>,
        metrics: StateMetrics,
    ) -> anyhow::Result<Self> {
        let is_shared = config.state.url.is_some();
        let backend: Box<dyn Backend> = match is_shared {
            true => Box::new(redis::Redis::open(config, api_url)?),
            false => Box::new(file::StateFile::open(&config.state.file()?)?),
        };
        let (requests, inbox) = mpsc::channel(BACKLOG);
        let status = Writer::spawn(backend, inbox, metrics)?;
        Ok(Self(Some(Thread {
            requests,
            status,
            is_shared,
        })))
    }

    /// Finds what is wrong with the settings, without touching the store.
    pub fn check(config: &Config) -> Result<(), crate::session::Invalid> {
        config
            .state
            .url
            .as_ref()
            .map_or(Ok(()), |_| redis::Server::new(&config.state).map(drop))
    }

    /// Whether other nodes use it too.
    pub fn is_shared(&self) -> bool {
        self.0.as_ref().is_some_and(|thread| thread.is_shared)
    }

    pub fn status(&self) -> Status {
        self.0
            .as_ref()
            .map_or(Status::Current, |thread| *thread.status.borrow())
    }

    pub async fn overtaken(&self) {
        match &self.0 {
            Some(thread) => {
                _ = thread
                    .status
                    .clone()
                    .wait_for(|now| *now == Status::Overtaken)
                    .await
            }
            None => std::future::pending().await,
        }
    }

    /// For a standby: some of the calls whose set-up has changed since they were last named here, and what has become
    /// of those that are still there.
    pub async fn changed_calls(&self) -> (Vec<String>, Vec<StoredCall>) {
        self.ask(|backend| backend.changed_calls())
            .await
            .unwrap_or_default()
    }

    /// For a standby that has prepared nothing yet.
    pub async fn count_all_as_changed(&self) {
        self.ask(|backend| backend.count_all_as_changed()).await;
    }

    /// `prepared` are the calls that the node has from [`Self::changed_calls`].
    pub async fn take_over(
        &self,
        force: bool,
        prepared: HashSet<Arc<str>>,
    ) -> Result<Contents, Fault> {
        self.ask(move |backend| backend.take_over(force, prepared))
            .await
            .unwrap_or_else(|| Ok(Contents::default()))
    }

    pub async fn stand_down(&self) {
        self.ask(|backend| backend.stand_down()).await;
    }

    /// Returns when the changes are durable. Those that are made at the same time share one sync.
    pub async fn commit(&self, changes: Changes) -> Result<Saved, Fault> {
        let Some(thread) = self.0.as_ref().filter(|_| !changes.is_empty()) else {
            return Ok(Saved::Now);
        };
        thread.call(|reply| Request::Commit(changes, reply)).await
    }

    /// Returns when all that has been written behind is durable, or has failed to become so.
    pub async fn flush(&self) {
        if let Some(thread) = &self.0 {
            let _ = thread
                .call(|reply| Request::Commit(Changes::default(), reply))
                .await;
        }
    }

    /// Never waits. Says whether the store took it.
    pub fn write_behind(&self, update: impl FnOnce(&mut Changes) + Send + 'static) -> bool {
        self.0.as_ref().is_none_or(|thread| {
            thread
                .requests
                .try_send(Request::Floor(Box::new(update)))
                .is_ok()
        })
    }

    /// Deletes the floor of a call that has ended and what was learnt of these legs, behind all that was written for it.
    pub async fn forget_floor(&self, call: &Arc<str>, latched: Vec<Leg>) {
        let (Some(thread), call) = (&self.0, call.clone()) else {
            return;
        };
        let forget = move |changes: &mut Changes| {
            changes.floor(&call, None);
            latched
                .into_iter()
                .for_each(|leg| changes.latches(&call, 0, leg, Vec::new()));
        };
        thread.send(Request::Floor(Box::new(forget))).await;
    }

    /// The other pair that has a call. With `claim`, one that has no owner is kept for this pair to create.
    pub async fn owner(&self, call: &str, claim: bool) -> Option<Owner> {
        let call = self.is_shared().then(|| call.to_owned())?;
        self.ask(move |backend| backend.owner(Some(&call), claim))
            .await?
    }

    /// What the other node of the pair may have used while it served cut off, once it has said so.
    pub async fn indices_used_elsewhere(&self) -> Option<Reservation> {
        self.is_shared().then_some(())?;
        self.ask(|backend| backend.indices_used_elsewhere()).await?
    }

    pub async fn own_pair(&self) -> Option<Owner> {
        self.ask(|backend| backend.owner(None, false)).await?
    }

    async fn ask<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut dyn Backend) -> T + Send + 'static,
    ) -> Option<T> {
        let request = |reply: oneshot::Sender<T>| {
            Request::Ask(Box::new(move |backend| {
                let answer = act(backend);
                Box::new(move || drop(reply.send(answer)))
            }))
        };
        Some(self.0.as_ref()?.call(request).await)
    }
}

impl Thread {
    async fn send(&self, request: Request) {
        self.requests
            .send(request)
            .await
            .map_err(drop)
            .expect("the store's thread outlives its handles");
    }

    async fn call<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> T {
        let (reply, answer) = oneshot::channel();
        self.send(request(reply)).await;
        answer
            .await
            .expect("the store's thread answers every request")
    }
}
