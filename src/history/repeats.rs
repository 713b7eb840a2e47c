//! Keeps one stuck radio from filling the history, by writing what it repeats as one line with a count.

use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::quality::RandomState;

use super::event::Event;
use super::event::EventKind::{Dropped, Moved, SipRefused};
use super::record::Record;

/// So many alike are written singly. After that, one line stands for those of each interval.
pub const ALLOWANCE: u32 = 60;
const INTERVAL: Duration = Duration::from_secs(10);
/// A burst that lasts this long always has its own record.
const LONG_BURST_MS: u64 = 1000;
/// So many kinds of line are followed at once. Any more are written as they come.
const MAX_KINDS: usize = 16_384;

pub trait Repeatable {
    /// What those that are alike have in common. `None` if it must stand alone.
    fn kind(&self, hasher: &RandomState) -> Option<u64>;
    fn absorb(&mut self, later: &Self);
}

impl Repeatable for Record {
    fn kind(&self, hasher: &RandomState) -> Option<u64> {
        let who = (
            &self.call,
            &self.participant,
            &self.via,
            &self.user,
            self.test,
        );
        let what = (self.outcome, self.end, self.cause_code);
        let how = (
            self.emergency,
            self.silent,
            self.split,
            self.refused_by_partner,
        );
        let is_long = self.length_ms.or(self.wait_ms) >= Some(LONG_BURST_MS);
        (!is_long).then(|| hasher.hash_one((who, what, how)))
    }

    fn absorb(&mut self, later: &Self) {
        self.count = Some(self.count.unwrap_or(1) + 1);
        self.ended = self.ended.max(later.ended);
    }
}

impl Repeatable for Event {
    fn kind(&self, hasher: &RandomState) -> Option<u64> {
        matches!(self.event, Dropped | Moved | SipRefused).then(|| hasher.hash_one(self.likeness()))
    }

    fn absorb(&mut self, later: &Self) {
        Self::absorb(self, later);
    }
}

pub struct Repeats<T> {
    kinds: HashMap<u64, Run<T>>,
    hasher: RandomState,
}

struct Run<T> {
    /// How much of the allowance is used. Each interval gives one back.
    used: u32,
    interval_began: Instant,
    held: Option<Box<T>>,
}

impl<T: Repeatable> Repeats<T> {
    pub fn new() -> Self {
        Self {
            kinds: HashMap::default(),
            hasher: RandomState::default(),
        }
    }

    /// Returns the line if it is to be written now.
    pub fn admit(&mut self, line: T, now: Instant) -> Option<T> {
        let Some(kind) = line.kind(&self.hasher) else {
            return Some(line);
        };
        if self.kinds.len() >= MAX_KINDS && !self.kinds.contains_key(&kind) {
            return Some(line);
        }
        let run = self.kinds.entry(kind).or_insert(Run {
            used: 0,
            interval_began: now,
            held: None,
        });
        match &mut run.held {
            Some(held) => held.absorb(&line),
            None if run.used >= ALLOWANCE => run.held = Some(Box::new(line)),
            None => {
                run.used += 1;
                return Some(line);
            }
        }
        None
    }

    /// Adds the lines whose interval is over, or `all` that are held, to `lines`.
    pub fn release(&mut self, all: bool, now: Instant, lines: &mut Vec<T>) {
        self.kinds.retain(|_, run| {
            let is_over = now >= run.interval_began + INTERVAL;
            match run.held.take_if(|_| all || is_over) {
                Some(held) => lines.push(*held),
                None if is_over => run.used -= 1,
                None => {}
            }
            if is_over {
                run.interval_began = now;
            }
            run.used > 0
        });
    }
}
