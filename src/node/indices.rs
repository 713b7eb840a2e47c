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

use crate::store::Reservation;
use crate::wire::srtcp::INDEX_END;

const COUNTERS: usize = 4096;
const AHEAD: u32 = 1 << 16;
/// A reservation grows by this much a second by itself, for a month, so that calls go on while the store is down.
const GROWTH: u64 = 16;
const GROWTH_SECONDS: u64 = 30 * 86_400;
const LEAP: std::ops::Range<u32> = 1 << 20..1 << 26;
/// It is renewed this often in any case, to bound what a restart skips.
const RENEWAL_SECONDS: u64 = 3600;

pub struct Indices {
    next: Box<[AtomicU32]>,
    limits: Box<[AtomicU32]>,
    /// When the limits were stored, or 0 if they never were.
    since: AtomicU64,
    is_stored: AtomicBool,
}

fn seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().max(1)
}

fn first_index() -> u32 {
    rand::random_range(INDEX_END / 2..INDEX_END / 4 * 3)
}

fn grown(limit: u32, since: u64) -> u32 {
    (u64::from(limit) + GROWTH * seconds().saturating_sub(since).min(GROWTH_SECONDS)).min(INDEX_END.into()) as u32
}

impl Indices {
    pub fn new() -> Self {
        let next = (0..COUNTERS).map(|_| first_index().into()).collect();
        Self { next, limits: (0..COUNTERS).map(|_| 0.into()).collect(), since: 0.into(), is_stored: false.into() }
    }

    /// The next index of a stream. `None` if the counter has run out, or has outrun its reservation.
    pub fn take(&self, stream: u16) -> Option<u32> {
        let counter = usize::from(stream) % COUNTERS;
        let since = Some(self.since.load(Relaxed)).filter(|&since| since > 0)?;
        let limit = grown(self.limits[counter].load(Relaxed), since);
        self.next[counter].fetch_update(Relaxed, Relaxed, |next| (next < limit).then_some(next + 1)).ok()
    }

    fn is_reserved(&self) -> bool {
        self.since.load(Relaxed) > 0
    }

    pub fn needs_renewal(&self) -> bool {
        let is_low = |(next, limit): (&AtomicU32, &AtomicU32)| next.load(Relaxed) + AHEAD / 2 > limit.load(Relaxed);
        let is_old = seconds() > self.since.load(Relaxed) + RENEWAL_SECONDS;
        self.is_reserved()
            && (is_old || !self.is_stored.load(Relaxed) || self.next.iter().zip(&self.limits).any(is_low))
    }

    /// What to store. It counts once it has been given to [`Self::confirm`].
    pub fn propose(&self) -> Reservation {
        Reservation {
            limits: self.next.iter().map(|next| next.load(Relaxed) + AHEAD).collect(),
            since: Some(seconds()),
        }
    }

    pub fn confirm(&self, stored: &Reservation) {
        self.is_stored.store(true, Relaxed);
        self.since.store(stored.since.unwrap_or(0), Relaxed);
        self.limits.iter().zip(&stored.limits).for_each(|(limit, &stored)| limit.store(stored, Relaxed));
    }

    /// Stops handing out indices, and says exactly how far they have come.
    pub fn close(&self) -> Reservation {
        self.since.store(0, Relaxed);
        Reservation { limits: self.next.iter().map(|next| next.load(Relaxed)).collect(), since: None }
    }

    /// Moves past all that an earlier run may have used. Counters that are nearly used up begin anew if no leg has a key.
    pub fn skip(&self, earlier: Option<&Reservation>, has_keys: bool) {
        let Some(earlier) = earlier else { return };
        for (next, &limit) in self.next.iter().zip(&earlier.limits) {
            let beyond = earlier.since.map_or(limit, |since| grown(limit, since)).min(INDEX_END);
            next.store(if beyond > INDEX_END / 8 * 7 && !has_keys { first_index() } else { beyond }, Relaxed);
        }
    }

    /// Carries on although the store takes no reservation. The next start would begin at the same place as this one,
    /// so this one leaps ahead by a random distance.
    pub fn venture(&self) {
        let leap = rand::random_range(LEAP);
        self.next.iter().for_each(|next| next.store((next.load(Relaxed) + leap).min(INDEX_END), Relaxed));
        self.confirm(&self.propose());
        self.is_stored.store(false, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_reserved_indices_are_used_and_a_restart_begins_beyond_them() {
        let first = Indices::new();
        assert_eq!(first.take(7), None);
        let stored = first.propose();
        first.confirm(&stored);
        let used: Vec<u32> = std::iter::from_fn(|| first.take(7)).collect();
        assert!(used.len() >= AHEAD as usize && used.is_sorted_by(|a, b| a < b) && first.needs_renewal());

        for earlier in [stored, first.close()] {
            let second = Indices::new();
            second.skip(Some(&earlier), true);
            second.confirm(&second.propose());
            assert!(second.take(7) > used.last().copied());
        }
    }
}
