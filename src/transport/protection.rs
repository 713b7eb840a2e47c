//! One leg's SRTCP: its key, and for a while the one before.

use std::time::{Duration, Instant};

use bytes::BytesMut;

use super::indices::Indices;
use crate::discard::Discard;
use crate::wire::rtp;
use crate::wire::srtcp::{Context, MasterKey, Refused};

/// How long a peer has to change over to a new key.
const OVERLAP: Duration = Duration::from_secs(10);

pub struct Protection {
    master: MasterKey,
    current: Context,
    stream: u16,
    previous: Option<(MasterKey, Context, Instant)>,
}

impl Protection {
    /// For a leg that is sent this header SSRC. What has been received under a key that it had `earlier` is remembered.
    pub fn new(
        master: MasterKey,
        ssrc: u32,
        earlier: Option<Box<Self>>,
        now: Instant,
    ) -> Box<Self> {
        let (current, previous) = match earlier.map(|earlier| *earlier) {
            Some(earlier) if earlier.master == master => (earlier.current, earlier.previous),
            Some(earlier) => {
                let again = earlier
                    .previous
                    .filter(|(key, ..)| *key == master)
                    .map(|(_, context, _)| context);
                (
                    again.unwrap_or_else(|| Context::new(&master)),
                    Some((earlier.master, earlier.current, now + OVERLAP)),
                )
            }
            None => (Context::new(&master), None),
        };
        Box::new(Self {
            stream: current.stream_id(ssrc),
            master,
            current,
            previous,
        })
    }

    pub fn unprotect(&mut self, datagram: &[u8], now: Instant) -> Result<Vec<u8>, Discard> {
        self.previous.take_if(|(.., until)| now >= *until);
        let opened = match (self.current.unprotect(datagram), &mut self.previous) {
            (Err(Refused::Unauthenticated), Some((_, previous, _))) => previous.unprotect(datagram),
            (opened, _) => opened,
        };
        opened.map_err(|refused| {
            if refused == Refused::Replayed {
                Discard::Replayed
            } else {
                Discard::Unauthenticated
            }
        })
    }

    /// Appends a protected copy of the packet that lies in `out` from `start` on. `None` if there is no index for it.
    pub fn protect(&self, out: &mut BytesMut, start: usize, indices: &Indices) -> Option<()> {
        let (index, end) = (indices.take(self.stream)?, out.len());
        out.extend_from_within(start..end);
        self.current.protect(out, end, index);
        Some(())
    }

    /// Fills `out` with a protected copy of a talker's report, which keeps the talker's SSRC.
    pub fn protect_report(
        &self,
        report: &[u8],
        out: &mut BytesMut,
        indices: &Indices,
    ) -> Option<()> {
        let index = indices.take(self.current.stream_id(rtp::reporter(report)?))?;
        out.clear();
        out.extend_from_slice(report);
        self.current.protect(out, 0, index);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_old_key_is_accepted_for_a_while_and_its_replay_window_is_kept() {
        let [old, new] = [1, 2].map(|n| MasterKey {
            key: [n; 16],
            salt: [n; 12],
            mki: [n; 4],
        });
        let sealed = |index| {
            let mut out = BytesMut::from(&b"\x80\xcc\0\x02ssrcMCPT"[..]);
            Context::new(&old).protect(&mut out, 0, index);
            out
        };
        let now = Instant::now();
        let mut leg = Protection::new(old.clone(), 1, None, now);
        assert!(leg.unprotect(&sealed(1), now).is_ok());
        let mut leg = Protection::new(new, 1, Some(leg), now);
        let outcomes = [(1, now), (2, now), (3, now + OVERLAP)]
            .map(|(index, at)| leg.unprotect(&sealed(index), at).err());
        assert_eq!(
            outcomes,
            [
                Some(Discard::Replayed),
                None,
                Some(Discard::Unauthenticated)
            ]
        );
    }
}
