//! One packet of speech. Its payload says all that a listener needs to check it.

use std::time::Duration;

/// An RTP header and 20 ms of AMR-WB at 23.85 kbit/s.
const LENGTH: usize = 73;
pub const PAYLOAD_TYPE: u8 = 97;
/// Where payload types are mixed, every second listener has this one.
pub const OTHER_PAYLOAD_TYPE: u8 = 114;
const SAMPLES: u32 = 320;

#[derive(Clone, Copy)]
pub struct Frame {
    pub call: u32,
    pub number: u32,
    pub sent: Duration,
}

pub fn ssrc(call: u32) -> u32 {
    0x5000_0000 | call
}

impl Frame {
    pub fn write(self) -> [u8; LENGTH] {
        let mut packet = [(self.call ^ self.number) as u8; LENGTH];
        packet[..2].copy_from_slice(&[0x80, PAYLOAD_TYPE]);
        packet[2..4].copy_from_slice(&(self.number as u16).to_be_bytes());
        packet[4..8].copy_from_slice(&self.number.wrapping_mul(SAMPLES).to_be_bytes());
        packet[8..12].copy_from_slice(&ssrc(self.call).to_be_bytes());
        packet[12..16].copy_from_slice(&self.call.to_be_bytes());
        packet[16..20].copy_from_slice(&self.number.to_be_bytes());
        packet[20..28].copy_from_slice(&(self.sent.as_nanos() as u64).to_be_bytes());
        packet
    }

    /// `None` unless the packet is, octet for octet, one that [`Self::write`] makes, under either payload type.
    pub fn read(packet: &[u8]) -> Option<Self> {
        let frame = Self {
            call: u32::from_be_bytes(*packet.get(12..)?.first_chunk()?),
            number: u32::from_be_bytes(*packet.get(16..)?.first_chunk()?),
            sent: Duration::from_nanos(u64::from_be_bytes(*packet.get(20..)?.first_chunk()?)),
        };
        let mut expected = frame.write();
        if packet[1] == OTHER_PAYLOAD_TYPE {
            expected[1] = OTHER_PAYLOAD_TYPE;
        }
        (expected == packet).then_some(frame)
    }
}
