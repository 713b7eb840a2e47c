//! The thread that takes the workers' updates to the folder.

use std::io;
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use prometheus::IntCounter;
use tokio::sync::oneshot;
use tracing::{error, info};

use super::BACKLOG;
use super::entry::Entry;
use super::event::Event;
use super::folder::{Bounds, Folder, Position};
use super::ledger::Update;
use super::line::Series;
use super::record::{End, Record};
use super::repeats::Repeats;
use super::spans::Spans;

/// Twice this is what a `kill -9` may cost, which leaves time for the writing itself.
const INTERVAL: Duration = Duration::from_millis(500);

type Question = oneshot::Sender<io::Result<View>>;

/// Those who wait to hear that all so far is written. One who gives up takes no room.
#[derive(Default)]
pub struct Questions(Mutex<Vec<Question>>);

impl Questions {
    pub fn add(&self) -> oneshot::Receiver<io::Result<View>> {
        let (question, answer) = oneshot::channel();
        let mut waiting = self.lock();
        waiting.retain(|earlier| !earlier.is_closed());
        waiting.push(question);
        answer
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Question>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The history at one moment: what goes on, and up to where the files have what has ended.
pub struct View {
    pub ongoing: Vec<Arc<Entry>>,
    /// By series.
    pub ends: [Position; 2],
}

/// Events have a queue of their own, so that a large call's joins cost no record.
pub struct Inbox {
    pub updates: Receiver<Update>,
    pub events: Receiver<Box<Event>>,
}

pub struct Writer {
    path: Arc<Path>,
    bounds: Bounds,
    spans: Arc<Spans>,
    /// Opening it is tried again in each round.
    folder: io::Result<Folder>,
    ongoing: HashMap<u64, Ongoing>,
    repeated_records: Repeats<Record>,
    repeated_events: Repeats<Event>,
    is_failing: bool,
    lost: IntCounter,
}

struct Ongoing {
    entry: Arc<Entry>,
    /// Its ledger had let go of it a round ago. If no update has come since, that was lost to a full queue.
    is_abandoned: bool,
}

impl Writer {
    pub fn new(path: Arc<Path>, bounds: Bounds, spans: Arc<Spans>, lost: IntCounter) -> Self {
        Self {
            path,
            bounds,
            spans,
            folder: Err(io::ErrorKind::NotConnected.into()),
            ongoing: HashMap::default(),
            repeated_records: Repeats::new(),
            repeated_events: Repeats::new(),
            is_failing: false,
            lost,
        }
    }

    /// `wakes` ends a pause early, for a question.
    pub fn run(mut self, inbox: &Inbox, questions: &Questions, wakes: &Receiver<()>) {
        loop {
            // Only a round that begins after a question has all that happened before it.
            let asked = std::mem::take(&mut *questions.lock());
            self.round(inbox, !asked.is_empty());
            for question in asked {
                let _ = question.send(self.view());
            }
            if wakes.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Disconnected) {
                return self.round(inbox, true);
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
            ends: [Series::Talk, Series::Events].map(|series| folder.end(series)),
        })
    }

    /// Writes what has come. If it `is_asked`, that includes the repeats that it would hold back.
    pub(super) fn round(&mut self, inbox: &Inbox, is_asked: bool) {
        let (mut ended, mut events) = (Vec::new(), Vec::new());
        if self.folder.is_err() {
            let opened = Folder::open(&self.path, self.bounds, self.spans.clone());
            self.folder = opened.map(|(folder, interrupted)| {
                ended = interrupted;
                folder
            });
        }
        let now = Instant::now();
        for update in inbox.updates.try_iter().take(BACKLOG) {
            match update {
                Update::Ongoing(entry) => {
                    let is_abandoned = false;
                    self.ongoing.insert(
                        entry.id,
                        Ongoing {
                            entry,
                            is_abandoned,
                        },
                    );
                }
                Update::Ended(entry, end, at) => {
                    self.ongoing.remove(&entry.id);
                    let record = entry.record(Some(end), at);
                    ended.extend(self.repeated_records.admit(record, now));
                }
            }
        }
        for event in inbox.events.try_iter().take(BACKLOG) {
            events.extend(self.repeated_events.admit(*event, now));
        }
        self.repeated_records.release(is_asked, now, &mut ended);
        self.repeated_events.release(is_asked, now, &mut events);
        self.ongoing.retain(|_, it| {
            !std::mem::replace(&mut it.is_abandoned, Arc::strong_count(&it.entry) == 1)
        });

        let mut unwritten = &ended[..];
        let result = self.write(&mut unwritten, &events);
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

    /// Each part is tried, whether or not an earlier one has failed.
    fn write(&mut self, ended: &mut &[Record], mut events: &[Event]) -> io::Result<()> {
        let folder = self
            .folder
            .as_mut()
            .map_err(|cause| io::Error::other(cause.to_string()))?;
        let (pruned, appended, now) = (folder.prune(0), folder.append(ended), Instant::now());
        let ongoing = self
            .ongoing
            .values()
            .map(|it| it.entry.record(Some(End::RelayStopped), now));
        let (replaced, noted) = (folder.set_ongoing(ongoing), folder.append(&mut events));
        folder.save_spans();
        appended.and(replaced).and(noted).and(pruned)
    }
}
