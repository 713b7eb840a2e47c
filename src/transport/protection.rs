//! One leg's SRTCP: its key, the next one, and for a while the one before.
//!
//! A peer that holds our new key as its next goes on with the old one until it sees the new one used.
//! A quiet call would leave it there until we no longer accept that. So a leg whose key has changed
//! is sent a few empty reports under it.

use std::time::{Duration, Instant};

use bytes::BytesMut;

use super::indices::Indices;
use crate::discard::Discard;
use crate::wire::rtp;
use crate::wire::srtcp::{Context, MasterKey, Refused};

/// How long a peer has to change over to a new key.
const OVERLAP: Duration = Duration::from_secs(10);
/// They go a second apart, so this many last through the overlap.
const REPORTS_OF_A_NEW_KEY: u8 = 10;

pub struct Protection {
    current: Key,
    ssrc: u32,
    stream: u16,
    next: Option<Box<Key>>,
    /// With the time until which it is accepted.
    previous: Option<(Box<Key>, Instant)>,
    /// The MKI of the previous key, which outlasts it.
    retired: Option<[u8; 4]>,
    /// Whether the peer has been heard under any of these keys. A new process does not know which one it has retired.
    has_heard_peer: bool,
    news: KeyNews,
}

struct Key {
    master: MasterKey,
    context: Context,
}

/// What the call has to do about a leg's keys.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct KeyNews {
    /// The peer has used the next key, which has this MKI. That has to be stored.
    pub promoted: Option<[u8; 4]>,
    /// So many reports are to show the peer which key we use.
    pub reports: u8,
}

impl Key {
    fn new(master: &MasterKey) -> Self {
        Self {
            master: master.clone(),
            context: Context::new(master),
        }
    }
}

impl Protection {
    /// For a leg that is sent this header SSRC.
    pub fn new(master: &MasterKey, ssrc: u32) -> Box<Self> {
        let current = Key::new(master);
        Box::new(Self {
            stream: current.context.stream_id(ssrc),
            current,
            ssrc,
            next: None,
            previous: None,
            retired: None,
            has_heard_peer: false,
            news: KeyNews::default(),
        })
    }

    /// Follows the leg's set-up. What has been received under a key that stays is remembered.
    pub fn update(
        &mut self,
        master: &MasterKey,
        next: Option<&MasterKey>,
        ssrc: u32,
        now: Instant,
    ) {
        (self.ssrc, self.stream) = (ssrc, self.current.context.stream_id(ssrc));
        // The peer has changed over, and this set-up was made before that was stored.
        if next == Some(&self.current.master) && self.retired == Some(master.mki) {
            self.news.promoted = Some(self.current.master.mki);
            return;
        }
        if self.current.master != *master {
            let key = self.take_known(master);
            self.change_to(*key, now);
            self.news.reports = REPORTS_OF_A_NEW_KEY;
        }
        if self.next.as_ref().map(|key| &key.master) != next {
            self.next = next.map(|next| self.take_known(next));
            // A peer that has changed over already answers a report under the old key.
            self.news.reports = self.news.reports.max(next.is_some().into());
        }
    }

    fn take_known(&mut self, master: &MasterKey) -> Box<Key> {
        if let Some(next) = self.next.take_if(|key| key.master == *master) {
            return next;
        }
        match self.previous.take_if(|(key, _)| key.master == *master) {
            Some((previous, _)) => previous,
            None => Box::new(Key::new(master)),
        }
    }

    fn change_to(&mut self, key: Key, now: Instant) {
        let old = std::mem::replace(&mut self.current, key);
        self.stream = self.current.context.stream_id(self.ssrc);
        self.retired = Some(old.master.mki);
        self.previous = Some((Box::new(old), now + OVERLAP));
    }

    pub fn has_news(&self) -> bool {
        self.news != KeyNews::default()
    }

    pub fn take_news(&mut self) -> KeyNews {
        std::mem::take(&mut self.news)
    }

    pub fn unprotect(&mut self, datagram: &[u8], now: Instant) -> Result<Vec<u8>, Discard> {
        self.previous.take_if(|(_, until)| now >= *until);
        let mut opened = self.current.context.unprotect(datagram);
        if opened == Err(Refused::Unauthenticated)
            && let Some(next) = &mut self.next
        {
            opened = next.context.unprotect(datagram);
            if let Some(next) = self.next.take_if(|_| opened.is_ok()) {
                self.news.promoted = Some(next.master.mki);
                self.change_to(*next, now);
            }
        }
        if opened == Err(Refused::Unauthenticated) {
            let may_be_behind = match self.retired {
                Some(mki) => datagram.ends_with(&mki),
                None => !self.has_heard_peer && !datagram.ends_with(&self.current.master.mki),
            };
            if may_be_behind {
                self.news.reports = self.news.reports.max(1);
            }
            if let Some((previous, _)) = &mut self.previous {
                opened = previous.context.unprotect(datagram);
            }
        }
        self.has_heard_peer |= opened.is_ok();
        opened.map_err(|refused| match refused {
            Refused::Replayed => Discard::Replayed,
            Refused::Unauthenticated => Discard::Unauthenticated,
        })
    }

    /// Appends a protected copy of the packet that lies in `out` from `start` on. `None` if there is no index for it.
    pub fn protect(&self, out: &mut BytesMut, start: usize, indices: &Indices) -> Option<()> {
        let (index, end) = (indices.take(self.stream)?, out.len());
        out.extend_from_within(start..end);
        self.current.context.protect(out, end, index);
        Some(())
    }

    /// Fills `out` with a protected copy of a talker's report, which keeps the talker's SSRC.
    pub fn protect_report(
        &self,
        report: &[u8],
        out: &mut BytesMut,
        indices: &Indices,
    ) -> Option<()> {
        let index = indices.take(self.current.context.stream_id(rtp::reporter(report)?))?;
        out.clear();
        out.extend_from_slice(report);
        self.current.context.protect(out, 0, index);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(n: u8) -> MasterKey {
        MasterKey {
            key: [n; 16],
            salt: [n; 12],
            mki: [n; 4],
        }
    }

    fn sealed(n: u8, index: u32) -> BytesMut {
        let mut out = BytesMut::from(&b"\x80\xcc\0\x02ssrcMCPT"[..]);
        Context::new(&key(n)).protect(&mut out, 0, index);
        out
    }

    #[test]
    fn the_old_key_is_accepted_for_a_while_and_its_replay_window_is_kept() {
        let (now, mut leg) = (Instant::now(), Protection::new(&key(1), 1));
        assert!(leg.unprotect(&sealed(1, 1), now).is_ok());
        leg.update(&key(2), None, 1, now);
        assert_eq!(leg.take_news().reports, REPORTS_OF_A_NEW_KEY);
        let outcomes = [(1, now), (2, now), (3, now + OVERLAP)]
            .map(|(index, at)| leg.unprotect(&sealed(1, index), at).err());
        assert_eq!(
            outcomes,
            [
                Some(Discard::Replayed),
                None,
                Some(Discard::Unauthenticated)
            ]
        );
    }

    #[test]
    fn a_peer_that_has_missed_the_change_is_shown_the_new_key_however_late() {
        let (now, mut leg) = (Instant::now(), Protection::new(&key(1), 1));
        leg.update(&key(2), None, 1, now);
        leg.take_news();
        for (n, reports) in [(1, 1), (9, 0)] {
            assert!(leg.unprotect(&sealed(n, 1), now + 1000 * OVERLAP).is_err());
            assert_eq!(leg.take_news().reports, reports);
        }
    }

    #[test]
    fn a_new_process_shows_its_key_to_a_peer_that_uses_another_until_it_has_heard_that_peer() {
        let (now, mut leg) = (Instant::now(), Protection::new(&key(2), 1));
        for (n, reports) in [(1, 1), (2, 0), (1, 0)] {
            let _ = leg.unprotect(&sealed(n, 1), now);
            assert_eq!(leg.take_news().reports, reports);
        }
    }

    #[test]
    fn the_next_key_waits_for_the_peer_and_a_late_set_up_does_not_take_it_back() {
        let (now, mut leg) = (Instant::now(), Protection::new(&key(1), 1));
        leg.update(&key(1), Some(&key(2)), 1, now);
        let later = now + 1000 * OVERLAP;
        let mut forged = sealed(2, 1);
        forged[9] ^= 1;
        assert!(
            leg.unprotect(&forged, later).is_err() && leg.unprotect(&sealed(1, 1), later).is_ok()
        );
        assert_eq!(
            (leg.take_news().promoted, leg.current.master.mki),
            (None, [1; 4])
        );

        assert!(leg.unprotect(&sealed(2, 1), later).is_ok());
        assert_eq!(leg.take_news().promoted, Some([2; 4]));
        leg.update(&key(1), Some(&key(2)), 1, later);
        assert_eq!(leg.current.master, key(2));
        assert_eq!(leg.unprotect(&sealed(2, 1), later), Err(Discard::Replayed));
        assert!(leg.unprotect(&sealed(1, 2), later + OVERLAP).is_err());
    }
}
