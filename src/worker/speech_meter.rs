//! Loss and jitter of the speech that a partner sends in one call, gathered for its metrics.

use std::num::NonZero;
use std::time::SystemTime;

use crate::metrics::PartnerMetrics;
use crate::transport::reception::{Reception, Sample};
use crate::wire::rtp::Header;
use crate::wire::sdp::Codec;

/// So many talkers at once are measured. Any more cross the same link, and are passed over.
const STREAMS: usize = 3;
/// Metrics are shared between the workers, so they are written only once in so many packets, and on a loss.
const REPORT_EVERY: u8 = 16;
/// The nanoseconds in one unit of a timestamp: of AMR-WB and EVS, and of the codecs with a static payload type.
const WIDEBAND_TICK: u32 = 62_500;
const NARROWBAND_TICK: u32 = 125_000;

#[derive(Default)]
pub struct SpeechMeter {
    ssrcs: [u32; STREAMS],
    streams: [Reception; STREAMS],
    /// The packets since the last report, and the stream of the last.
    unreported: u8,
    latest: u8,
}

/// A packet of RTP from the partner.
pub struct Heard {
    pub header: Header,
    /// Its second octet: the marker and the payload type.
    pub kind: u8,
    /// It is a key press, comfort noise or the like, whose timestamps say nothing of the link.
    pub is_other_format: bool,
    /// That of the call's codec, if any leg has negotiated one.
    pub clock_rate: Option<NonZero<u32>>,
    pub at: SystemTime,
}

impl SpeechMeter {
    pub fn on_packet(
        &mut self,
        Heard {
            header,
            kind,
            is_other_format,
            clock_rate,
            at,
        }: Heard,
        partner: &PartnerMetrics,
    ) {
        let arrival = at
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default()
            .as_nanos() as u64;
        let Some(index) = self.stream_of(header.ssrc, arrival) else {
            return;
        };
        let tick = match clock_rate {
            _ if is_other_format => 0,
            _ if Codec::has_static_encoding(kind & 0x7F) => NARROWBAND_TICK,
            Some(rate) => 1_000_000_000 / rate,
            None => WIDEBAND_TICK,
        };
        let Header {
            sequence,
            timestamp,
            ..
        } = header;
        let lost = self.streams[index].on_packet(Sample {
            sequence,
            timestamp,
            marker: kind >= 0x80,
            arrival,
            tick,
        });
        (self.unreported, self.latest) = (self.unreported + 1, index as u8);
        if lost != 0 {
            partner.speech.on_loss(lost);
        }
        if self.unreported == REPORT_EVERY {
            self.report(partner);
            partner.on_heard(at);
        }
    }

    /// Another talks now, or nobody, so what comes next need not follow on from what came before.
    pub fn on_floor_moved(&mut self, partner: &PartnerMetrics) {
        self.report(partner);
        self.streams.iter_mut().for_each(Reception::end_burst);
    }

    fn report(&mut self, partner: &PartnerMetrics) {
        if let packets @ 1.. = std::mem::take(&mut self.unreported) {
            partner.speech.on_received(
                packets.into(),
                self.streams[usize::from(self.latest)].jitter(),
            );
        }
    }

    fn stream_of(&mut self, ssrc: u32, now: u64) -> Option<usize> {
        self.ssrcs
            .iter()
            .position(|known| *known == ssrc)
            .or_else(|| {
                let free = self
                    .streams
                    .iter()
                    .position(|stream| stream.is_silent(now))?;
                (self.ssrcs[free], self.streams[free]) = (ssrc, Reception::default());
                Some(free)
            })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::metrics::Metrics;

    /// Plays packets as (SSRC, number), each at 20 ms times its number. Returns received, lost and jitter.
    fn measure(kind: u8, samples: u32, packets: impl IntoIterator<Item = (u32, u16)>) -> [f64; 3] {
        let (metrics, mut meter) = (Metrics::new(), SpeechMeter::default());
        let partner = metrics.partner("rail");
        for (ssrc, sequence) in packets {
            let header = Header {
                ssrc,
                sequence,
                timestamp: u32::from(sequence) * samples,
            };
            let at = SystemTime::UNIX_EPOCH + Duration::from_millis(20) * sequence.into();
            meter.on_packet(
                Heard {
                    header,
                    kind,
                    is_other_format: false,
                    clock_rate: None,
                    at,
                },
                &partner,
            );
        }
        meter.on_floor_moved(&partner);
        let text = metrics.render();
        ["received_total", "lost_total", "jitter_seconds"].map(|name| {
            let series = format!("mcptt_relay_speech_{name}{{partner=\"rail\"}} ");
            text.lines()
                .find_map(|line| line.strip_prefix(&series))
                .unwrap()
                .parse()
                .unwrap()
        })
    }

    #[test]
    fn each_talker_has_its_own_numbering() {
        let in_turn = (0..10).flat_map(|ssrc| (0..10).map(move |n| (ssrc, 100 * ssrc as u16 + n)));
        assert_eq!(measure(96, 320, in_turn), [100.0, 0.0, 0.0]);
    }

    #[test]
    fn more_talkers_than_it_measures_do_not_push_each_other_out() {
        let at_once = (0..20)
            .filter(|n| *n != 7)
            .flat_map(|n| (1..=8).map(move |ssrc| (ssrc, n)));
        assert_eq!(
            measure(96, 320, at_once),
            [19.0 * STREAMS as f64, STREAMS as f64, 0.0]
        );
    }

    #[test]
    fn a_static_payload_type_has_its_own_clock_rate() {
        assert_eq!(measure(8, 160, (0..50).map(|n| (1, n))), [50.0, 0.0, 0.0]);
    }
}
