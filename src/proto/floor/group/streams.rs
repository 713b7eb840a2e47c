//! The streams of speech that a call has to recognise again. Nothing here allocates for a packet.

use std::time::{Duration, Instant};

use super::request::Request;
use super::roster::TRAILING_SPEECH;
use crate::floor::path::Path;
use crate::floor::{MAX_TALKERS, Reference};
use crate::wire::rtp::Header;

/// The longest that a controller may take to send our speech back, and the same in packets of 20 ms.
const RETURN_TIME: Duration = Duration::from_secs(10);
const RETURN_PACKETS: u16 = 500;
/// For how long after our last packet its SSRC alone marks speech as ours.
const RENUMBERED_RETURN_TIME: Duration = Duration::from_secs(2);
const MAX_STREAMS: usize = MAX_TALKERS as usize;

#[derive(Debug, Default)]
pub struct Streams {
    /// What went up lately, the latest last.
    sent_up: Vec<SentUp>,
    /// The last bursts of users behind other relays, the latest last.
    ended: Vec<Ended>,
}

#[derive(Clone, Copy, Debug)]
struct SentUp {
    talker: Reference,
    ssrc: u32,
    /// The highest sequence number so far.
    sequence: u16,
    at: Instant,
    /// A remote user has got the floor since, and may happen to have the same SSRC.
    is_in_doubt: bool,
}

#[derive(Debug)]
struct Ended {
    path: Path,
    ssrc: u32,
    at: Instant,
}

impl Streams {
    /// A grant lets its user be heard, whatever became of its stream before.
    pub fn on_burst_began(&mut self, request: &Request) {
        self.ended.retain(|ended| ended.path != request.path);
        self.sent_up.reserve_exact(MAX_STREAMS - self.sent_up.len());
    }

    pub fn on_burst_ended(&mut self, request: &Request, at: Instant) {
        let Some(ssrc) = request.ssrc else { return };
        if request.path.is_direct() {
            return;
        }
        self.ended.retain(|ended| ended.ssrc != ssrc);
        if self.ended.len() == MAX_STREAMS {
            self.ended.remove(0);
        }
        let path = request.path.clone();
        self.ended.push(Ended { path, ssrc, at });
    }

    /// Whether this stream is known as that of a relay's user who has lost the floor.
    pub fn has_ended(&self, relay: Reference, ssrc: u32, now: Instant) -> bool {
        self.ended.iter().any(|ended| {
            ended.path.participant == relay
                && ended.ssrc == ssrc
                && now >= ended.at + TRAILING_SPEECH
        })
    }

    pub fn on_sent_up(&mut self, talker: Reference, header: Header, at: Instant) {
        let Header {
            ssrc, mut sequence, ..
        } = header;
        if let Some(index) = self.sent_up.iter().rposition(|sent| sent.ssrc == ssrc) {
            let earlier = self.sent_up.remove(index);
            if earlier.has_sent(sequence) && at < earlier.at + RETURN_TIME {
                sequence = earlier.sequence;
            }
        } else if self.sent_up.len() == MAX_STREAMS {
            self.sent_up.remove(0);
        }
        self.sent_up.push(SentUp {
            talker,
            ssrc,
            sequence,
            at,
            is_in_doubt: false,
        });
    }

    pub fn on_remote_talker(&mut self) {
        for sent in &mut self.sent_up {
            sent.is_in_doubt = true;
        }
    }

    /// Whether it is among the last streams that went up, however long ago.
    pub fn was_ever_sent_up(&self, ssrc: u32) -> bool {
        self.sent_up.iter().any(|sent| sent.ssrc == ssrc)
    }

    /// Whether speech with this SSRC went up so lately that it could still come back.
    pub fn has_sent_up(&self, ssrc: u32, now: Instant) -> bool {
        self.find(ssrc, now).is_some()
    }

    /// The participant whose media this is, if the controller is sending it back.
    ///
    /// 6.5.4.12 goes by the SSRC alone. So do we, except where that could silence a remote user.
    pub fn returned_to(&self, ssrc: u32, sequence: Option<u16>, now: Instant) -> Option<Reference> {
        let sent = self.find(ssrc, now)?;
        let ssrc_suffices = !sent.is_in_doubt && now < sent.at + RENUMBERED_RETURN_TIME;
        let is_ours = ssrc_suffices || sequence.is_none_or(|number| sent.has_sent(number));
        is_ours.then_some(sent.talker)
    }

    fn find(&self, ssrc: u32, now: Instant) -> Option<&SentUp> {
        self.sent_up
            .iter()
            .find(|sent| sent.ssrc == ssrc && now < sent.at + RETURN_TIME)
    }
}

impl SentUp {
    fn has_sent(&self, sequence: u16) -> bool {
        self.sequence.wrapping_sub(sequence) < RETURN_PACKETS
    }
}
