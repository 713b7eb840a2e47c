//! As much of RTP and RTCP (RFC 3550) as routing needs. SRTP leaves these octets in the clear.

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;

/// The fixed header of an RTP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The sequence number.
    pub sequence: u16,
    /// The timestamp.
    pub timestamp: u32,
    /// The synchronisation source.
    pub ssrc: u32,
}

/// What a datagram on a media port is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packet {
    /// RTP.
    Speech(Header),
    /// RTCP that starts with a sender report.
    SenderReport {
        /// Its sender.
        ssrc: u32,
    },
    /// Any other RTCP.
    OtherRtcp,
}

/// The SSRC of an RTCP packet that begins with a sender or a receiver report.
pub fn reporter(datagram: &[u8]) -> Option<u32> {
    let [first, SENDER_REPORT | RECEIVER_REPORT, _, _, ssrc @ ..] = *datagram.first_chunk::<8>()?
    else {
        return None;
    };
    (first >> 6 == 2).then_some(u32::from_be_bytes(ssrc))
}

impl Packet {
    /// Tells RTCP from RTP by the second octet (RFC 5761 section 4). `None` if it is neither.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let word = |at: usize| {
            datagram
                .get(at..)?
                .first_chunk()
                .copied()
                .map(u32::from_be_bytes)
        };
        let &[first, second, high, low] = datagram.first_chunk()?;
        if first >> 6 != 2 {
            return None;
        }
        Some(match second {
            SENDER_REPORT => Self::SenderReport { ssrc: word(4)? },
            192..=223 => Self::OtherRtcp,
            _ => Self::Speech(Header {
                sequence: u16::from_be_bytes([high, low]),
                timestamp: word(4)?,
                ssrc: word(8)?,
            }),
        })
    }
}
