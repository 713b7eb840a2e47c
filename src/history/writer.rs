//! The thread that takes the workers' updates to the folder.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use prometheus::IntCounter;
use tokio::sync::oneshot;
use tracing::{error, info};

use super::BACKLOG;
use super::entry::Entry;
use super::folder::{Bounds, Folder, Position};
use super::ledger::Update;
use super::record::{End, Record};

/// Twice this is what a `kill -9` may cost, which leaves time for the writing itself.
const INTERVAL: Duration = Duration::from_millis(500);

pub type Question = oneshot::Sender<io::Result<View>>;

/// The history at one moment: what goes on, and up to where the files have what has ended.
pub struct View {
    pub ongoing: Vec<Arc<Entry>>,
    pub end: Position,
}

pub struct Writer {
    path: Arc<Path>,
    bounds: Bounds,
    /// Opening it is tried again in each round.
    folder: io::Result<Folder>,
    ongoing: HashMap<u64, Ongoing>,
    is_failing: bool,
    lost: IntCounter,
}

struct Ongoing {
    entry: Arc<Entry>,
    /// Its ledger had let go of it a round ago. If no update has come since, that was lost to a full queue.
    is_abandoned: bool,
}

impl Writer {
    pub fn new(path: Arc<Path>, bounds: Bounds, lost: IntCounter) -> Self {
        let folder = Err(io::ErrorKind::NotConnected.into());
        Self {
            path,
            bounds,
            folder,
            ongoing: HashMap::default(),
            is_failing: false,
            lost,
        }
    }

    pub fn run(mut self, updates: &Receiver<Update>, questions: &Receiver<Question>) {
        self.round(updates);
        loop {
            let question = questions.recv_timeout(INTERVAL);
            self.round(updates);
            match question {
                Ok(question) => _ = question.send(self.view()),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    pub(super) fn view(&self) -> io::Result<View> {
        let folder = self
            .folder
            .as_ref()
            .map_err(|cause| io::Error::other(cause.to_string()))?;
        Ok(View {
            ongoing: self.ongoing.values().map(|it| it.entry.clone()).collect(),
            end: folder.end(),
        })
    }

    pub(super) fn round(&mut self, updates: &Receiver<Update>) {
        let mut ended = Vec::new();
        if self.folder.is_err() {
            self.folder = Folder::open(&self.path, self.bounds).map(|(folder, interrupted)| {
                ended = interrupted;
                folder
            });
        }
        for update in updates.try_iter().take(BACKLOG) {
            match update {
                Update::Ongoing(entry) => {
                    _ = self.ongoing.insert(
                        entry.id,
                        Ongoing {
                            entry,
                            is_abandoned: false,
                        },
                    )
                }
                Update::Ended(entry, end, at) => {
                    self.ongoing.remove(&entry.id);
                    ended.push(entry.record(Some(end), at));
                }
            }
        }
        self.ongoing.retain(|_, it| {
            !std::mem::replace(&mut it.is_abandoned, Arc::strong_count(&it.entry) == 1)
        });

        let mut unwritten = &ended[..];
        let result = self.write(&mut unwritten);
        self.lost.inc_by(unwritten.len() as u64);
        match result {
            Err(cause) if !self.is_failing => {
                error!(path = %self.path.display(), %cause, "cannot write the talk history");
                self.is_failing = true;
            }
            Ok(()) if self.is_failing && !ended.is_empty() => {
                info!("the talk history is written again");
                self.is_failing = false;
            }
            _ => {}
        }
    }

    fn write(&mut self, ended: &mut &[Record]) -> io::Result<()> {
        let folder = self
            .folder
            .as_mut()
            .map_err(|cause| io::Error::other(cause.to_string()))?;
        let (pruned, appended, now) = (folder.prune(0), folder.append(ended), Instant::now());
        let ongoing = self
            .ongoing
            .values()
            .map(|it| it.entry.record(Some(End::RelayStopped), now));
        appended.and(folder.set_ongoing(ongoing)).and(pruned)
    }
}
