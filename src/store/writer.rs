//! The store's thread: it gathers changes into batches, and reports how the backend fares.

use std::io;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, timeout_at};
use tracing::{error, info};

use super::{BACKLOG, Backend, Changes, Fault, Saved, Status};
use crate::metrics::StateMetrics;
use crate::scheduling::give_way_to_workers;

/// How long a change to the floor waits for others to share its sync.
const LINGER: Duration = Duration::from_millis(20);
/// So many different causes of one outage are logged.
const MAX_LOGGED: usize = 16;

type Reply = oneshot::Sender<Result<Saved, Fault>>;
/// Does something with the backend, and returns the means to answer.
type Question = Box<dyn FnOnce(&mut dyn Backend) -> Box<dyn FnOnce()> + Send>;

pub enum Request {
    Commit(Changes, Reply),
    Floor(Box<dyn FnOnce(&mut Changes) + Send>),
    Ask(Question),
}

pub struct Writer {
    backend: Box<dyn Backend>,
    batch: Changes,
    /// When the batch has to be written, and who waits for that.
    due: Option<Instant>,
    waiting: Vec<Reply>,
    ticked: Instant,
    status: watch::Sender<Status>,
    metrics: StateMetrics,
    /// The causes that have been logged since the store was last up.
    logged: Vec<Fault>,
}

impl Writer {
    pub fn spawn(
        backend: Box<dyn Backend>,
        inbox: mpsc::Receiver<Request>,
        metrics: StateMetrics,
    ) -> io::Result<watch::Receiver<Status>> {
        let (status, watcher) = watch::channel(Status::Cold);
        let (batch, waiting, ticked) = (Changes::default(), Vec::new(), Instant::now());
        let mut writer = Self {
            backend,
            batch,
            due: None,
            waiting,
            ticked,
            status,
            metrics,
            logged: Vec::new(),
        };
        writer.report();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()?;
        std::thread::Builder::new()
            .name("store".into())
            .spawn(move || {
                give_way_to_workers();
                runtime.block_on(writer.run(inbox))
            })?;
        Ok(watcher)
    }

    async fn run(mut self, mut inbox: mpsc::Receiver<Request>) {
        let mut requests = Vec::new();
        loop {
            let arrival = inbox.recv_many(&mut requests, BACKLOG);
            let count = match self.due.into_iter().chain(self.next_tick()).min() {
                Some(deadline) => timeout_at(deadline, arrival).await.ok(),
                None => Some(arrival.await),
            };
            if count == Some(0) {
                return;
            }
            requests.drain(..).for_each(|request| self.take(request));
            if self.due.is_some_and(|due| due <= Instant::now()) {
                self.write();
            }
            if self.next_tick().is_some_and(|at| at <= Instant::now()) {
                self.backend.tick();
                self.ticked = Instant::now();
                self.report();
            }
        }
    }

    fn next_tick(&self) -> Option<Instant> {
        Some(self.ticked + self.backend.interval()?)
    }

    fn take(&mut self, request: Request) {
        match request {
            Request::Commit(changes, reply) => {
                self.batch.append(changes);
                self.waiting.push(reply);
                self.due = Some(Instant::now());
            }
            Request::Floor(update) => {
                update(&mut self.batch);
                self.due.get_or_insert_with(|| Instant::now() + LINGER);
            }
            Request::Ask(question) => {
                let answer = question(&mut *self.backend);
                self.report();
                answer();
            }
        }
    }

    fn write(&mut self) {
        let timer = self.metrics.write_time.start_timer();
        let outcome = self.backend.write(std::mem::take(&mut self.batch));
        timer.observe_duration();
        self.due = None;
        self.report();
        self.waiting
            .drain(..)
            .for_each(|reply| drop(reply.send(outcome.clone())));
    }

    fn report(&mut self) {
        let health = self.backend.health();
        self.status
            .send_if_modified(|known| std::mem::replace(known, health.status) != health.status);
        self.metrics.up.set(health.trouble.is_none().into());
        self.metrics.unsaved_calls.set(health.unsaved_calls as i64);
        self.metrics
            .errors
            .inc_by(health.failures - self.metrics.errors.get());
        match health.trouble {
            Some(cause) if !self.logged.contains(&cause) && self.logged.len() < MAX_LOGGED => {
                error!(cause = cause.to_string(), "the store is down");
                self.logged.push(cause);
            }
            None if !std::mem::take(&mut self.logged).is_empty() => info!("the store is up again"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::Metrics;
    use crate::store::file::StateFile;

    #[test]
    fn changes_that_wait_together_share_one_write() {
        let (folder, metrics) = (tempfile::tempdir().unwrap(), Metrics::new().state);
        let (requests, inbox) = mpsc::channel(BACKLOG);
        let commit = |call: u32| {
            let (mut changes, (reply, answer)) = (Changes::default(), oneshot::channel());
            changes.call(&call.to_string(), None);
            assert!(requests.try_send(Request::Commit(changes, reply)).is_ok());
            answer
        };
        let answers: Vec<_> = (0..50).map(commit).collect();
        Writer::spawn(
            Box::new(StateFile::open(&folder.path().join("state")).unwrap()),
            inbox,
            metrics.clone(),
        )
        .unwrap();
        assert!(
            answers
                .into_iter()
                .all(|answer| answer.blocking_recv() == Ok(Ok(Saved::Now)))
        );
        assert_eq!(metrics.write_time.get_sample_count(), 1);
    }
}
