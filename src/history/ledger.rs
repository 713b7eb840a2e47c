//! Follows one call's floor, and says when an entry begins, changes and ends. No I/O and no clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;

use super::entry::{Entry, Party, State, Upward};
use super::record::End;
use crate::floor::{Asker, Decider, Event, Leg, Mark, Note, Reference, Role, Speaker, Step, Turn};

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

/// What an entry needs to know of its call, and no mark says.
pub struct Circumstances<'a> {
    pub call: &'a Arc<str>,
    pub role: Role,
    /// Says whether a leg's traffic is a test.
    pub is_test: &'a dyn Fn(Leg) -> bool,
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
    pub fn follow(&mut self, call: &Circumstances, step: &mut Step, sink: &impl Sink) {
        let Some(marks) = step.marks.as_mut().filter(|marks| !marks.is_empty()) else {
            return;
        };
        let entries = self.0.get_or_insert_default();
        let mut clerk = Clerk {
            call,
            notes: &step.notes,
            now: step.now,
            is_resuming: false,
            sink,
        };
        let (mut has_resumed, mut remote_end) = (false, End::FloorMoved);
        for mark in marks.drain(..) {
            match mark {
                Mark::Of(asker, turn) => entries.on_turn(asker, turn, &clerk),
                Mark::AskedAgain(asker) => entries.on_talkers_request(asker, &clerk),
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

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Counts speech towards its talker's burst. It allocates nothing.
    pub fn on_speech(&self, sender: Leg, ssrc: u32, packets: u64, upward: Upward) {
        let Some(entries) = &self.0 else { return };
        let mut talker = None;
        let remote = entries.remote.iter().map(|(_, entry)| entry);
        for entry in entries.talking.values().chain(remote) {
            let (leg, known_ssrc) = match &entry.party {
                Party::Local(asker) => (Leg::Participant(Reference(asker.path.0)), asker.ssrc),
                Party::Remote(speaker) => (Leg::Controller, speaker.ssrc),
            };
            // Only the SSRC tells apart the talkers who share a leg.
            if leg == sender && (talker.is_none() || known_ssrc == Some(ssrc)) {
                talker = Some(entry);
            }
        }
        if let Some(entry) = talker {
            entry.speech.count(packets, upward);
        }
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
                entry.has_asked_partner |= clerk.call.role == Role::NonControlling;
                self.waiting.insert(path, clerk.publish(entry));
            }
            Turn::Denied(cause) => {
                clerk.end(
                    Entry {
                        state: State::Denied { cause },
                        is_refused_by_partner: clerk.partner_refuses(&asker),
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
                let is_refused_by_partner = clerk.partner_refuses(&asker);
                let mut entry = Entry::clone(known).of(asker);
                entry.is_refused_by_partner |= is_refused_by_partner;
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
                clerk.end(Arc::unwrap_or_clone(entry).of(asker).into(), ending.into());
            }
        }
    }

    fn on_talkers_request(&mut self, asker: Asker, clerk: &Clerk<impl Sink>) {
        if let Some(known) = self.talking.get_mut(&asker.path) {
            *known = clerk.publish(Entry::clone(known).of(asker));
        }
    }

    /// Takes out the entry of a request that waits, on its latest terms, or else begins one.
    fn request(&mut self, asker: Asker, has_asked: bool, clerk: &Clerk<impl Sink>) -> Entry {
        match self.waiting.remove(&asker.path) {
            Some(entry) => Arc::unwrap_or_clone(entry).of(asker),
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
    call: &'a Circumstances<'a>,
    notes: &'a [Note],
    now: Instant,
    is_resuming: bool,
    sink: &'a S,
}

impl<S: Sink> Clerk<'_, S> {
    fn begin(&self, party: Party) -> Entry {
        let (leg, was_emergency) = match &party {
            Party::Local(asker) => (
                Leg::Participant(Reference(asker.path.0)),
                asker.is_emergency,
            ),
            Party::Remote(_) => (Leg::Controller, false),
        };
        Entry {
            id: rand::random(),
            call: self.call.call.clone(),
            is_test: (self.call.is_test)(leg),
            has_asked_partner: false,
            is_refused_by_partner: false,
            was_emergency,
            speech: Arc::default(),
            party,
            began: (self.sink.time(self.now), self.now),
            has_asked: false,
            was_queued: false,
            is_resumed: self.is_resuming,
            state: State::Waiting,
        }
    }

    /// Whether the controller denies or revokes this participant in this step.
    fn partner_refuses(&self, asker: &Asker) -> bool {
        self.notes.iter().any(|note| match note {
            Note::Decision(
                Event::FloorDenied { participant, .. } | Event::FloorRevoked { participant, .. },
                Decider::Controller,
            ) => *participant == asker.participant,
            _ => false,
        })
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
