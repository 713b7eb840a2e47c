//! SRTCP indices that are never used twice.
//!
//! A nonce must not repeat under one key and SSRC, whichever legs and calls share them, and whenever. So indices come
//! from a fixed table of counters that belongs to the node: a hash of key and SSRC picks the counter. Streams that
//! share a counter only use it up faster.
//!
//! Counters start at random in the upper half of the range. Peers count up from zero, so we stay clear of a peer that
//! sends under the same key and SSRC, and almost surely of another node that does.
//!
//! An index is used only if a stored [`Reservation`] covers it, and a restart begins beyond that.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::SystemTime;

use crate::wire::srtcp::INDEX_END;

const COUNTERS: usize = 4096;
const AHEAD: u32 = 1 << 16;
/// A reservation grows by this much a second by itself, for a week, so that calls go on while the store is down.
/// Both numbers are part of the stored format.
const GROWTH: u64 = 64;
const GROWTH_MS: u64 = 7 * 86_400_000;
/// It is renewed this often in any case, to bound what a restart skips.
const RENEWAL_MS: u64 = 3_600_000;

/// No SRTCP index at or above these limits has been used, apart from a set number more for each second since.
#[derive(Clone, Debug)]
pub struct Reservation {
    pub limits: Vec<u32>,
    /// Milliseconds since 1970.
    pub since: u64,
}

pub struct Indices {
    next: Box<[AtomicU32]>,
    limits: Box<[AtomicU32]>,
    /// That of the reservation, or 0 while no index may be used.
    since: AtomicU64,
    /// The reservation is an earlier run's, with nothing left of it but its growth.
    is_inherited: AtomicBool,
    has_served: AtomicBool,
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_millis()
        .max(1) as u64
}

fn first_index() -> u32 {
    rand::random_range(INDEX_END / 2..INDEX_END / 4 * 3)
}

fn grown(limit: u32, since: u64, now: u64) -> u32 {
    (u64::from(limit) + GROWTH * now.saturating_sub(since).min(GROWTH_MS) / 1000)
        .min(INDEX_END.into()) as u32
}

impl Indices {
    pub fn new() -> Self {
        let next = (0..COUNTERS).map(|_| first_index().into()).collect();
        let limits = (0..COUNTERS).map(|_| 0.into()).collect();
        Self {
            next,
            limits,
            since: 0.into(),
            is_inherited: false.into(),
            has_served: false.into(),
        }
    }

    /// The next index of a stream. `None` if the counter has run out, or has outrun its reservation.
    pub fn take(&self, stream: u16) -> Option<u32> {
        let counter = usize::from(stream) % COUNTERS;
        let since = Some(self.since.load(Relaxed)).filter(|&since| since > 0)?;
        let limit = grown(self.limits[counter].load(Relaxed), since, now());
        self.next[counter]
            .try_update(Relaxed, Relaxed, |next| (next < limit).then_some(next + 1))
            .ok()
    }

    pub fn needs_renewal(&self) -> bool {
        let is_low = |(next, limit): (&AtomicU32, &AtomicU32)| {
            next.load(Relaxed) + AHEAD / 2 > limit.load(Relaxed)
        };
        let since = self.since.load(Relaxed);
        let is_stale = now() > since + RENEWAL_MS || self.is_inherited.load(Relaxed);
        since > 0 && (is_stale || self.next.iter().zip(&self.limits).any(is_low))
    }

    /// What to store. It counts once it has been given to [`Self::confirm`].
    pub fn propose(&self) -> Reservation {
        Reservation {
            limits: self
                .next
                .iter()
                .map(|next| next.load(Relaxed) + AHEAD)
                .collect(),
            since: now(),
        }
    }

    pub fn confirm(&self, stored: &Reservation) {
        self.is_inherited.store(false, Relaxed);
        self.has_served.store(true, Relaxed);
        self.since.store(stored.since, Relaxed);
        self.limits
            .iter()
            .zip(&stored.limits)
            .for_each(|(limit, &stored)| limit.store(stored, Relaxed));
    }

    /// Carries on although the store takes no new reservation, on the growth of the one that it has. The next start
    /// begins beyond that, whether it has been stored by then or not.
    pub fn inherit(&self, earlier: &Reservation) {
        self.confirm(earlier);
        self.is_inherited.store(true, Relaxed);
    }

    /// Stops handing out indices, and says exactly how far they have come.
    pub fn close(&self) -> Reservation {
        self.since.store(0, Relaxed);
        Reservation {
            limits: self.next.iter().map(|next| next.load(Relaxed)).collect(),
            since: now(),
        }
    }

    /// Moves past all that another run may have used by now. No counter that has been used goes back.
    pub fn skip(&self, other: &Reservation) {
        let (has_served, now) = (self.has_served.load(Relaxed), now());
        for (next, &limit) in self.next.iter().zip(&other.limits) {
            let beyond = grown(limit, other.since, now);
            if has_served {
                _ = next.fetch_max(beyond, Relaxed)
            } else {
                next.store(beyond, Relaxed)
            }
        }
    }

    /// Lets counters that are nearly used up begin anew. Only a node with no protected leg may do that.
    pub fn recycle_unless(&self, has_keys: impl FnOnce() -> bool) {
        let worn: Vec<_> = self
            .next
            .iter()
            .filter(|next| next.load(Relaxed) > INDEX_END / 8 * 7)
            .collect();
        if !worn.is_empty() && !has_keys() {
            worn.into_iter()
                .for_each(|next| next.store(first_index(), Relaxed));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn started_from(earlier: &Reservation) -> Indices {
        let indices = Indices::new();
        indices.skip(earlier);
        indices
    }

    #[test]
    fn only_reserved_indices_are_used_and_a_restart_begins_beyond_them() {
        let first = Indices::new();
        assert_eq!(first.take(7), None);
        let stored = first.propose();
        first.confirm(&stored);
        let used: Vec<u32> = std::iter::from_fn(|| first.take(7)).collect();
        assert!(
            used.len() >= AHEAD as usize
                && used.is_sorted_by(|a, b| a < b)
                && first.needs_renewal()
        );

        for earlier in [stored, first.close()] {
            let second = started_from(&earlier);
            second.confirm(&second.propose());
            assert!(second.take(7) > used.last().copied());
        }
    }

    #[test]
    fn starts_that_can_store_nothing_still_count_upwards() {
        let (stored, mut last) = (Indices::new().propose(), 0);
        for _ in 0..3 {
            let indices = started_from(&stored);
            indices.inherit(&stored);
            let index = std::iter::repeat_with(|| indices.take(7))
                .flatten()
                .next()
                .unwrap();
            assert!(index > std::mem::replace(&mut last, index) && indices.needs_renewal());
        }
    }
}
