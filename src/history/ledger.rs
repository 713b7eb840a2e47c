//! Follows one call's floor, and says when an entry begins, changes and ends. No I/O and no clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;

use super::entry::{Entry, Party, State};
use super::record::End;
use crate::floor::{Asker, Mark, Speaker, Step, Turn};

/// Each has the whole entry, so one that is lost spoils no other.
#[derive(Debug)]
pub enum Update {
    Ongoing(Arc<Entry>),
    Ended(Arc<Entry>, End, Instant),
}

/// Where updates go, and who knows the time of day.
pub trait Sink {
    fn time(&self, at: Instant) -> Timestamp;
    fn take(&self, update: Update);
}

/// A call's entries. It has no more of them than the floor has requests and talkers, and a quiet call has none.
#[derive(Default)]
pub struct Ledger(Option<Box<Entries>>);

#[derive(Default)]
struct Entries {
    waiting: BTreeMap<(u32, Vec<u32>), Arc<Entry>>,
    talking: BTreeMap<(u32, Vec<u32>), Arc<Entry>>,
    remote: Vec<(Speaker, Arc<Entry>)>,
}

impl Ledger {
    /// Takes the marks of a step.
    pub fn follow(&mut self, call: &Arc<str>, step: &mut Step, sink: &impl Sink) {
        let Some(marks) = step.marks.as_mut().filter(|marks| !marks.is_empty()) else {
            return;
        };
        let entries = self.0.get_or_insert_default();
        let mut clerk = Clerk {
            call,
            now: step.now,
            is_resuming: false,
            sink,
        };
        let (mut has_resumed, mut remote_end) = (false, End::FloorMoved);
        for mark in marks.drain(..) {
            match mark {
                Mark::Of(asker, turn) => entries.on_turn(asker, turn, &clerk),
                Mark::Restoring => clerk.is_resuming = true,
                Mark::Restored => (clerk.is_resuming, has_resumed) = (false, true),
                Mark::RemoteSilence => remote_end = End::Silence,
                Mark::RemoteTalkers(speakers) => {
                    let clerk = Clerk {
                        is_resuming: has_resumed,
                        ..clerk
                    };
                    entries.on_remote_talkers(speakers, remote_end, &clerk);
                }
                Mark::Ended => return self.end_all(End::CallEnded, step.now, sink),
                _ => {}
            }
        }
        self.0.take_if(|left| {
            left.waiting.is_empty() && left.talking.is_empty() && left.remote.is_empty()
        });
    }

    /// The call stops here, and may go on after a restart or on another node.
    pub fn interrupt(&mut self, now: Instant, sink: &impl Sink) {
        self.end_all(End::RelayStopped, now, sink);
    }

    fn end_all(&mut self, end: End, now: Instant, sink: &impl Sink) {
        let Some(entries) = self.0.take() else { return };
        let remote = entries.remote.into_iter().map(|(_, entry)| entry);
        for entry in remote
            .chain(entries.talking.into_values())
            .chain(entries.waiting.into_values())
        {
            sink.take(Update::Ended(entry, end, now));
        }
    }
}

impl Entries {
    fn on_turn(&mut self, asker: Asker, turn: Turn, clerk: &Clerk<impl Sink>) {
        let path = asker.path.clone();
        match turn {
            Turn::Asked | Turn::Queued => {
                let mut entry = self.request(asker, true, clerk);
                entry.was_queued |= turn == Turn::Queued;
                self.waiting.insert(path, clerk.publish(entry));
            }
            Turn::Denied(cause) => {
                clerk.end(
                    Entry {
                        state: State::Denied { cause },
                        ..self.request(asker, true, clerk)
                    }
                    .into(),
                    End::Denied,
                );
            }
            Turn::Granted => {
                self.talking
                    .remove(&path)
                    .into_iter()
                    .for_each(|earlier| clerk.end(earlier, End::FloorMoved));
                let entry = Entry {
                    state: State::granted(clerk.now),
                    ..self.request(asker, false, clerk)
                };
                self.talking.insert(path, clerk.publish(entry));
            }
            Turn::Spoke | Turn::Revoked(_) => {
                let Some(known) = self.talking.get_mut(&path) else {
                    return;
                };
                let mut entry = Entry {
                    party: Party::Local(asker),
                    ..Entry::clone(known)
                };
                match (&mut entry.state, turn) {
                    (State::Granted { revoked_for, .. }, Turn::Revoked(cause)) => {
                        _ = revoked_for.get_or_insert(cause)
                    }
                    (State::Granted { has_spoken, .. }, _) => *has_spoken = true,
                    _ => {}
                }
                *known = clerk.publish(entry);
            }
            Turn::Closed(ending) => self
                .waiting
                .remove(&path)
                .into_iter()
                .for_each(|it| clerk.end(it, ending.into())),
            Turn::Stopped(ending) => {
                // A talker may have raised its priority since its grant.
                let Some(entry) = self.talking.remove(&path) else {
                    return;
                };
                clerk.end(
                    Entry {
                        party: Party::Local(asker),
                        ..Arc::unwrap_or_clone(entry)
                    }
                    .into(),
                    ending.into(),
                );
            }
        }
    }

    /// Takes out the entry of a request that waits, on its latest terms, or else begins one.
    fn request(&mut self, asker: Asker, has_asked: bool, clerk: &Clerk<impl Sink>) -> Entry {
        match self.waiting.remove(&asker.path) {
            Some(entry) => Entry {
                party: Party::Local(asker),
                ..Arc::unwrap_or_clone(entry)
            },
            None => Entry {
                has_asked,
                ..clerk.begin(Party::Local(asker))
            },
        }
    }

    /// Of the partner's talkers, a call knows only whom the controller announces.
    fn on_remote_talkers(&mut self, speakers: Vec<Speaker>, end: End, clerk: &Clerk<impl Sink>) {
        let has_stopped = |(known, _): &mut (Speaker, _)| {
            !speakers
                .iter()
                .any(|speaker| known.is_same_talker_as(speaker))
        };
        for (_, entry) in self.remote.extract_if(.., has_stopped) {
            clerk.end(entry, end);
        }
        for speaker in speakers {
            if !self
                .remote
                .iter()
                .any(|(known, _)| known.is_same_talker_as(&speaker))
            {
                let entry = Entry {
                    state: State::granted(clerk.now),
                    ..clerk.begin(Party::Remote(speaker.clone()))
                };
                self.remote.push((speaker, clerk.publish(entry)));
            }
        }
    }
}

/// What all the entries of one step have in common.
struct Clerk<'a, S> {
    call: &'a Arc<str>,
    now: Instant,
    is_resuming: bool,
    sink: &'a S,
}

impl<S: Sink> Clerk<'_, S> {
    fn begin(&self, party: Party) -> Entry {
        Entry {
            id: rand::random(),
            call: self.call.clone(),
            party,
            began: (self.sink.time(self.now), self.now),
            has_asked: false,
            was_queued: false,
            is_resumed: self.is_resuming,
            state: State::Waiting,
        }
    }

    fn publish(&self, entry: Entry) -> Arc<Entry> {
        let entry = Arc::new(entry);
        self.sink.take(Update::Ongoing(entry.clone()));
        entry
    }

    fn end(&self, entry: Arc<Entry>, end: End) {
        self.sink.take(Update::Ended(entry, end, self.now));
    }
}
