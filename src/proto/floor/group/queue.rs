//! The open requests: those that have had no Floor Granted, Deny, Release or cancellation yet.
//!
//! In the non-controlling role they stand in the order of arrival, and those that are listed are the
//! passive floor request queue. In the controlling role they stand by rank, and are the active one.

use std::cmp::Reverse;
use std::time::Instant;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use indexmap::map::Entry;

use super::request::Request;
use crate::floor::path::Path;

/// The most open requests in one call, listed or not.
const MAX_REQUESTS: usize = 4096;
/// The most open requests that come through one participant.
const MAX_PER_PARTICIPANT: usize = 512;

#[derive(Debug, Default)]
pub struct Queue(IndexMap<Path, Request, RandomState>);

/// Whether one more request fits.
#[derive(Debug, PartialEq)]
pub enum Room {
    Enough,
    /// It is an emergency, and fits in place of this routine request.
    InPlaceOf(Path),
    None,
}

impl Queue {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Request> {
        self.0.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Request> {
        self.0.values_mut()
    }

    pub fn listed(&self) -> impl Iterator<Item = &Request> {
        self.iter().filter(|request| request.is_listed)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, path: &Path) -> Option<&Request> {
        self.0.get(path)
    }

    pub fn get_mut(&mut self, path: &Path) -> Option<&mut Request> {
        self.0.get_mut(path)
    }

    /// The request with its index, which counts from 0.
    pub fn find(&mut self, path: &Path) -> Option<(usize, &mut Request)> {
        let (index, _, request) = self.0.get_full_mut(path)?;
        Some((index, request))
    }

    /// The request of the highest rank, the earliest first.
    pub fn head(&self) -> Option<&Request> {
        self.iter().min_by_key(|request| Reverse(request.rank()))
    }

    /// Adds a request at the end. One that is open already keeps its place.
    pub fn store(&mut self, request: Request, now: Instant) -> &mut Request {
        match self.0.entry(request.path.clone()) {
            Entry::Vacant(entry) => entry.insert(request),
            Entry::Occupied(entry) => {
                let open = entry.into_mut();
                open.repeat(request, now);
                open
            }
        }
    }

    /// Puts a request behind all those of its rank or a higher one.
    pub fn insert_by_rank(&mut self, request: Request) {
        let index = self
            .0
            .partition_point(|_, other| other.rank() >= request.rank());
        self.0.insert_before(index, request.path.clone(), request);
    }

    pub fn sort_by_rank(&mut self) {
        self.0
            .sort_by(|_, one, _, other| other.rank().cmp(&one.rank()));
    }

    pub fn remove(&mut self, path: &Path) -> Option<Request> {
        self.0.shift_remove(path)
    }

    pub fn remove_where(&mut self, mut is_closed: impl FnMut(&Request) -> bool) -> Vec<Request> {
        let mut closed = Vec::new();
        self.0.retain(|_, request| {
            let goes = is_closed(request);
            if goes {
                closed.push(request.clone());
            }
            !goes
        });
        closed
    }

    /// `max_listed` is the length of the queue, if the new request would have to wait in it.
    pub fn room_for(&self, new: &Request, max_listed: Option<usize>) -> Room {
        let is_neighbour = |other: &&Request| other.path.participant == new.path.participant;
        let leg_is_full = self.iter().filter(is_neighbour).count() >= MAX_PER_PARTICIPANT;
        let call_is_full = self.0.len() >= MAX_REQUESTS;
        let queue_is_full =
            new.can_queue && max_listed.is_some_and(|most| self.listed().count() >= most);
        if !(leg_is_full || call_is_full || queue_is_full) {
            return Room::Enough;
        }
        if !new.is_emergency {
            return Room::None;
        }

        let makes_room = |other: &&Request| {
            if leg_is_full {
                is_neighbour(other)
            } else {
                call_is_full || other.is_listed
            }
        };
        let routine = self.iter().rev().filter(|other| !other.is_emergency);
        match routine.filter(makes_room).min_by_key(|other| other.rank()) {
            Some(least) => Room::InPlaceOf(least.path.clone()),
            None if leg_is_full || call_is_full => Room::None,
            // The length of the queue is only a policy, so emergencies may go beyond it.
            None => Room::Enough,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::tests::request;

    fn names(queue: &Queue) -> Vec<&str> {
        queue.iter().map(|request| &*request.name).collect()
    }

    #[test]
    fn the_head_is_the_earliest_of_the_highest_priority_in_either_order() {
        let (mut passive, mut active) = (Queue::default(), Queue::default());
        for (name, level) in [("alice", 1), ("bob", 5), ("dave", 5)] {
            passive.store(request(name, None, level), Instant::now());
            active.insert_by_rank(request(name, None, level));
        }
        assert_eq!(names(&passive), ["alice", "bob", "dave"]);
        assert_eq!(names(&active), ["bob", "dave", "alice"]);
        for queue in [passive, active] {
            assert_eq!(&*queue.head().unwrap().name, "bob");
        }
    }

    #[test]
    fn an_emergency_on_a_full_leg_displaces_that_legs_last_routine_request() {
        let mut queue = Queue::default();
        for user in 0..MAX_PER_PARTICIPANT as u32 {
            queue.store(request("alice", Some(user), 1), Instant::now());
        }
        queue.store(request("bob", None, 0), Instant::now());
        let room = |name, level| queue.room_for(&request(name, Some(9999), level), Some(1000));
        let last = request("alice", Some(MAX_PER_PARTICIPANT as u32 - 1), 1).path;
        assert_eq!(room("alice", 199), Room::None);
        assert_eq!(room("alice", 200), Room::InPlaceOf(last));
        assert_eq!(room("dave", 0), Room::Enough);
    }
}
