//! The talk history: one record for each request or burst.
//!
//! ```text
//! floor's marks ─► ledger ─► bounded queue ─► writer ─► folder ─► search ─► API
//!        on the call's worker               its own thread       a blocking thread
//! ```
//!
//! A request or burst is an [`entry`] while it goes on, and a [`record`] once it is shown or stored.

mod entry;
mod folder;
mod ledger;
mod record;
mod search;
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

pub use self::folder::Position;
pub use self::ledger::Ledger;
use self::ledger::{Sink, Update};
pub use self::record::Record;
pub use self::search::{Filter, MAX_PAGE, Page};
use self::writer::{Question, View, Writer};
use crate::config::HistoryConfig;
use crate::metrics::Metrics;

/// Updates that can wait for the writer. A burst takes about four.
const BACKLOG: usize = 65_536;
const SEARCHES_AT_ONCE: usize = 2;
/// How long a search waits for its turn and for the disk, and how long a relay that stops does.
const SEARCH_PATIENCE: Duration = Duration::from_secs(20);
const STOP_PATIENCE: Duration = Duration::from_secs(2);

/// The way to the writer, which lives for as long as one of these does.
#[derive(Clone)]
pub struct History {
    folder: Arc<Path>,
    updates: SyncSender<Update>,
    questions: SyncSender<Question>,
    searches: Arc<Semaphore>,
    lost: IntCounter,
}

impl History {
    /// `None` if none is configured. A folder that cannot be used is no error here: calls go on without it.
    pub fn start(config: &HistoryConfig, metrics: &Metrics) -> io::Result<Option<Self>> {
        let Some(folder) = config.path.as_deref().map(Arc::<Path>::from) else {
            return Ok(None);
        };
        let ((updates, inbox), (questions, asked)) =
            (sync_channel(BACKLOG), sync_channel(SEARCHES_AT_ONCE + 1));
        let lost = metrics.add_history_lost();
        let writer = Writer::new(folder.clone(), config.into(), lost.clone());
        std::thread::Builder::new()
            .name("history".into())
            .spawn(move || writer.run(&inbox, &asked))?;
        Ok(Some(Self {
            folder,
            updates,
            questions,
            searches: Semaphore::new(SEARCHES_AT_ONCE).into(),
            lost,
        }))
    }

    /// One page of the records that match, the latest to end first. It has all that happened before it was asked for.
    pub async fn search(
        &self,
        filter: Filter,
        after: Option<Position>,
        limit: usize,
    ) -> io::Result<Page> {
        let search = async {
            let turn = self
                .searches
                .clone()
                .acquire_owned()
                .await
                .map_err(io::Error::other)?;
            let view = match after {
                Some(end) => View {
                    ongoing: Vec::new(),
                    end,
                },
                None => self.view().await?,
            };
            let folder = self.folder.clone();
            let read = move || {
                let _turn = turn;
                search::page(&folder, &view, &filter, limit)
            };
            tokio::task::spawn_blocking(read).await?
        };
        timeout(SEARCH_PATIENCE, search).await?
    }

    /// Returns when what the workers have handed over is written.
    pub async fn finish(&self) {
        if timeout(STOP_PATIENCE, self.view()).await.is_err() {
            warn!("the last of the talk history may not be written");
        }
    }

    async fn view(&self) -> io::Result<View> {
        let (question, answer) = oneshot::channel();
        self.questions
            .try_send(question)
            .map_err(|_| io::Error::other("its disk does not answer"))?;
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
