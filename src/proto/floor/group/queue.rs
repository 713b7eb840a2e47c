//! The open requests: those that have had no Floor Granted, Deny, Release or cancellation yet.
//!
//! In the non-controlling role they stand in the order of arrival, and those that are listed are the passive floor
//! request queue. In the controlling role they stand by priority, and are the active one.

use std::cmp::Reverse;
use std::time::Instant;

use foldhash::HashMap;

use crate::floor::group::request::Request;
use crate::floor::path::Path;
use crate::floor::{Reference, Settings};

/// The most open requests in one call, listed or not.
const MAX_REQUESTS: usize = 4096;
/// The most open requests that come through one participant.
const MAX_PATHS: usize = 512;

#[derive(Debug, Default)]
pub struct Queue {
    requests: Vec<Request>,
    /// How many come through each participant that has any, so that looking for another's costs nothing.
    counts: HashMap<Reference, usize>,
}

/// Whether one more request fits.
#[derive(Debug, PartialEq)]
pub enum Room {
    Enough,
    /// Only in place of this less important one.
    InPlaceOf(Path),
    None,
}

impl Room {
    pub fn is_enough(&self) -> bool {
        *self == Self::Enough
    }
}

impl Queue {
    pub fn iter(&self) -> impl Iterator<Item = &Request> {
        self.requests.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Request> {
        self.requests.iter_mut()
    }

    pub fn listed(&self) -> impl Iterator<Item = &Request> {
        self.iter().filter(|request| request.is_listed)
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn get(&self, path: &Path) -> Option<&Request> {
        self.position(path).map(|index| &self.requests[index])
    }

    pub fn get_mut(&mut self, path: &Path) -> Option<&mut Request> {
        self.position(path).map(|index| &mut self.requests[index])
    }

    fn position(&self, path: &Path) -> Option<usize> {
        self.counts.get(&path.participant)?;
        self.iter().position(|request| request.path == *path)
    }

    /// The request of the highest priority, the earliest first.
    pub fn head(&self) -> Option<&Request> {
        self.iter().min_by_key(|request| Reverse(request.rank()))
    }

    /// Adds a request at the end. One that is open already keeps its place.
    pub fn store(&mut self, request: Request, now: Instant) -> &mut Request {
        let Some(index) = self.position(&request.path) else {
            *self.counts.entry(request.path.participant).or_default() += 1;
            return self.requests.push_mut(request);
        };
        self.requests[index].repeat(request, now);
        &mut self.requests[index]
    }

    /// Puts a request behind all those of its priority or a higher one.
    pub fn insert_by_priority(&mut self, request: Request) {
        *self.counts.entry(request.path.participant).or_default() += 1;
        self.requests.insert(
            self.requests
                .partition_point(|other| other.rank() >= request.rank()),
            request,
        );
    }

    pub fn remove(&mut self, path: &Path) -> Option<Request> {
        let request = self.requests.remove(self.position(path)?);
        self.count_out(&request);
        Some(request)
    }

    pub fn remove_where(&mut self, mut is_closed: impl FnMut(&Request) -> bool) -> Vec<Request> {
        let closed: Vec<Request> = self
            .requests
            .extract_if(.., |request| is_closed(request))
            .collect();
        closed.iter().for_each(|request| self.count_out(request));
        closed
    }

    fn count_out(&mut self, Request { path, .. }: &Request) {
        if let Some(more @ 2..) = self.counts.remove(&path.participant) {
            self.counts.insert(path.participant, more - 1);
        }
    }

    /// A pre-emptive request is never kept out by less important ones.
    pub fn room_for(&self, new: &Request, has_to_wait: bool, settings: &Settings) -> Room {
        let is_neighbour = |other: &&Request| other.path.participant == new.path.participant;
        let leg_is_full = self.counts.get(&new.path.participant) >= Some(&MAX_PATHS);
        let call_is_full = self.requests.len() >= MAX_REQUESTS;
        let queue_is_full =
            new.can_queue && has_to_wait && self.listed().count() >= settings.max_queue.into();
        if !(leg_is_full || call_is_full || queue_is_full) {
            return Room::Enough;
        }
        if !settings.is_pre_emptive(new) {
            return Room::None;
        }
        let makes_room = |other: &&Request| {
            if leg_is_full {
                is_neighbour(other)
            } else {
                call_is_full || other.is_listed
            }
        };
        let least = self
            .requests
            .iter()
            .rev()
            .filter(makes_room)
            .min_by_key(|other| other.rank());
        match least.filter(|least| !settings.is_pre_emptive(least)) {
            Some(least) => Room::InPlaceOf(least.path.clone()),
            None if leg_is_full || call_is_full => Room::None,
            None => Room::Enough,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::tests::request;

    fn names<'a>(requests: impl Iterator<Item = &'a Request>) -> Vec<&'a str> {
        requests.map(|request| &*request.name).collect()
    }

    #[test]
    fn the_head_is_the_earliest_of_the_highest_priority_in_either_order() {
        let (mut passive, mut active) = (Queue::default(), Queue::default());
        for (name, level) in [("alice", 1), ("bob", 5), ("dave", 5)] {
            passive.store(request(name, None, level), Instant::now());
            active.insert_by_priority(request(name, None, level));
        }
        assert_eq!(
            (names(passive.iter()), names(active.iter())),
            (vec!["alice", "bob", "dave"], vec!["bob", "dave", "alice"])
        );
        assert_eq!(
            names(passive.head().into_iter().chain(active.head())),
            ["bob", "bob"]
        );
    }

    #[test]
    fn an_emergency_on_a_full_leg_displaces_that_legs_last_routine_request() {
        let (mut queue, settings) = (
            Queue::default(),
            Settings {
                preempt_priority: Some(200),
                ..Settings::default()
            },
        );
        (0..MAX_PATHS as u32)
            .for_each(|user| _ = queue.store(request("alice", Some(user), 1), Instant::now()));
        queue.store(request("bob", None, 0), Instant::now());
        let room = |name, level| queue.room_for(&request(name, Some(9999), level), true, &settings);
        let last = request("alice", Some(MAX_PATHS as u32 - 1), 1).path;
        assert_eq!(
            [room("alice", 199), room("alice", 200), room("dave", 0)],
            [Room::None, Room::InPlaceOf(last), Room::Enough]
        );
    }
}
