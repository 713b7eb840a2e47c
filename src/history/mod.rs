//! The talk history: one record for each request or burst, and the events that bear on them.
//!
//! ```text
//! floor's marks ─► ledger ─► bounded queue ─► writer ─► folder ─► search ─► API
//!        on the call's worker               its own thread       a thread for each
//! ```
//!
//! A request or burst is an [`entry`] while it goes on, and a [`record`] once it is shown or stored.

mod entry;
mod event;
mod folder;
mod ledger;
mod line;
mod page;
mod record;
mod repeats;
mod search;
mod spans;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use jiff::Timestamp;
use prometheus::IntCounter;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;
use tracing::warn;

pub use self::entry::{ANSWER_IS_DUE, Upward};
pub use self::event::{Event, EventKind};
pub use self::folder::Position;
use self::ledger::Update;
pub use self::ledger::{Circumstances, Ledger, Sink};
use self::line::Series;
pub use self::page::{EventPage, Page};
pub use self::record::{End, Outcome, Record};
pub use self::search::{Filter, MAX_PAGE, is_same_name};
use self::search::{Found, Search, Searchable};
use self::spans::Spans;
use self::writer::{Inbox, Questions, View, Writer};
use crate::config::HistoryConfig;
use crate::metrics::Metrics;
use crate::scheduling::give_way_to_workers;

/// Updates that can wait for the writer, and as many events. A burst takes about four updates.
const BACKLOG: usize = 65_536;
const SEARCHES_AT_ONCE: usize = 2;
/// How long a search waits for its turn and for the disk, and how long a relay that stops does.
const SEARCH_PATIENCE: Duration = Duration::from_secs(20);
const STOP_PATIENCE: Duration = Duration::from_secs(2);

/// The way to the writer, which lives for as long as one of these does.
#[derive(Clone)]
pub struct History {
    folder: Arc<Path>,
    spans: Arc<Spans>,
    updates: SyncSender<Update>,
    events: SyncSender<Box<Event>>,
    questions: Arc<Questions>,
    wakes: SyncSender<()>,
    searches: Arc<Semaphore>,
    lost: IntCounter,
}

impl History {
    /// `None` if none is configured. A folder that cannot be used is no error here: calls go on without it.
    pub fn start(config: &HistoryConfig, metrics: &Metrics) -> io::Result<Option<Self>> {
        let Some(folder) = config.path.as_deref().map(Arc::<Path>::from) else {
            return Ok(None);
        };
        let (history, inbox, wakes) =
            Self::new(folder.clone(), BACKLOG, metrics.add_history_lost());
        let (spans, lost) = (history.spans.clone(), history.lost.clone());
        let writer = Writer::new(folder, config.into(), spans, lost);
        let questions = history.questions.clone();
        std::thread::Builder::new()
            .name("history".into())
            .spawn(move || {
                give_way_to_workers();
                writer.run(&inbox, &questions, &wakes)
            })?;
        Ok(Some(history))
    }

    /// Also returns the writer's ends of its queues.
    fn new(
        folder: Arc<Path>,
        backlog: usize,
        lost: IntCounter,
    ) -> (Self, Inbox, std::sync::mpsc::Receiver<()>) {
        let (updates, events) = (sync_channel(backlog), sync_channel(backlog));
        let (wakes, woken) = sync_channel(1);
        let history = Self {
            folder,
            spans: Arc::default(),
            updates: updates.0,
            events: events.0,
            questions: Arc::default(),
            wakes,
            searches: Semaphore::new(SEARCHES_AT_ONCE).into(),
            lost,
        };
        let inbox = Inbox {
            updates: updates.1,
            events: events.1,
        };
        (history, inbox, woken)
    }

    /// Adds an event. It never waits, so the event is lost if the writer is far behind.
    pub fn note(&self, event: Event) {
        let _ = self.events.try_send(Box::new(event));
    }

    /// Notes that a SIP request for a call was refused with this status.
    pub fn note_sip_refusal(&self, call: &str, user: Option<&str>, reason: &str, status: u16) {
        self.note(Event {
            user: user.map(event::shortened),
            status: Some(status),
            ..Event::new(call, EventKind::SipRefused).because(reason)
        });
    }

    /// One page of the records that match, the latest to end first. It has all that happened before it was asked for.
    pub async fn records(
        &self,
        filter: Filter,
        after: Option<Position>,
        limit: usize,
    ) -> io::Result<Page> {
        let (ongoing, found) =
            timeout(SEARCH_PATIENCE, self.search(filter, after, limit)).await??;
        Ok(Page {
            ongoing,
            records: found.lines,
            unreadable: found.unreadable,
            next: found.next.map(|next| next.to_string()),
        })
    }

    /// The same for events.
    pub async fn events(
        &self,
        filter: Filter,
        after: Option<Position>,
        limit: usize,
    ) -> io::Result<EventPage> {
        let (_, found) = timeout(SEARCH_PATIENCE, self.search(filter, after, limit)).await??;
        Ok(EventPage {
            events: found.lines,
            unreadable: found.unreadable,
            next: found.next.map(|next| next.to_string()),
            standing_by: false,
        })
    }

    /// Returns the records that go on, if it is their first page, and what the files have.
    async fn search<T: Searchable>(
        &self,
        filter: Filter,
        after: Option<Position>,
        limit: usize,
    ) -> io::Result<(Vec<Record>, Found<T>)> {
        let turn = self.searches.clone().acquire_owned().await;
        let turn = turn.map_err(io::Error::other)?;
        let (mut entries, end) = match after {
            Some(end) => (Vec::new(), end),
            None => {
                let view = self.view().await?;
                (view.ongoing, view.ends[T::SERIES as usize])
            }
        };
        if T::SERIES != Series::Talk {
            entries.clear();
        }
        let (folder, spans) = (self.folder.clone(), self.spans.clone());
        let (answer, answered) = oneshot::channel();
        // A relay that stops waits for the runtime's blocking tasks, but not for a thread on a stalled disk.
        std::thread::Builder::new()
            .name("history-search".into())
            .spawn(move || {
                let _turn = turn;
                give_way_to_workers();
                let ongoing = search::ongoing(entries, &filter);
                let search = Search {
                    folder: &folder,
                    spans: &spans,
                    filter: &filter,
                    limit,
                    is_abandoned: &|| answer.is_closed(),
                };
                let found = search.page(end);
                let _ = answer.send(found.map(|found| (ongoing, found)));
            })?;
        answered.await.map_err(io::Error::other)?
    }

    /// Returns when what the workers have handed over is written.
    pub async fn finish(&self) {
        if timeout(STOP_PATIENCE, self.view()).await.is_err() {
            warn!("the last of the talk history may not be written");
        }
    }

    async fn view(&self) -> io::Result<View> {
        let answer = self.questions.add();
        // If that fails, the writer has been woken already.
        let _ = self.wakes.try_send(());
        answer.await.map_err(io::Error::other)?
    }
}

impl Sink for History {
    fn time(&self, at: std::time::Instant) -> Timestamp {
        let now = Timestamp::now();
        now.checked_sub(at.elapsed()).unwrap_or(now)
    }

    /// The writer does not sleep on this queue, so this neither waits nor makes a system call.
    fn take(&self, update: Update) {
        let is_last = matches!(update, Update::Ended(..));
        if self.updates.try_send(update).is_err() && is_last {
            self.lost.inc();
        }
    }
}
