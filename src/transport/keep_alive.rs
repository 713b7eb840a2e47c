//! The packets that are sent only to keep a NAT binding (RFC 6263). RTCP reports serve too, and are read as such.

use bytes::{BufMut, BytesMut};

use super::content::payload;
use super::nat::Evidence;

const STUN_HEADER: usize = 20;
const RTP_HEADER: usize = 12;
/// RFC 3551 leaves it unassigned, so a peer passes it over (RFC 6263 4.6).
const UNKNOWN_PAYLOAD_TYPE: u8 = 20;

/// What a datagram shows of its sender, if it is a keep-alive.
#[inline]
pub fn recognise(datagram: &[u8]) -> Option<Evidence> {
    match datagram {
        [first, second, ..] if first >> 6 == 2 => {
            let ssrc = u32::from_be_bytes(*datagram.get(8..)?.first_chunk()?);
            let is_empty =
                payload(datagram).is_some_and(<[u8]>::is_empty) && !(192..=223).contains(second);
            is_empty.then_some(Evidence::Stream {
                ssrc,
                sequence: None,
            })
        }
        _ => (is_blank(datagram) || is_stun(datagram) || is_rtp_of_version_0(datagram))
            .then_some(Evidence::None),
    }
}

/// No octets, a line break or two, or a few zeros.
fn is_blank(datagram: &[u8]) -> bool {
    datagram.len() <= 4 && datagram.iter().all(|octet| b"\0\r\n".contains(octet))
}

/// A Binding request or indication. The older form of STUN has no magic cookie.
fn is_stun(datagram: &[u8]) -> bool {
    matches!(*datagram, [0, 0x01 | 0x11, high, low, ..] if STUN_HEADER + usize::from(u16::from_be_bytes([high, low])) == datagram.len())
}

fn is_rtp_of_version_0(datagram: &[u8]) -> bool {
    datagram.len() == RTP_HEADER && datagram[0] >> 6 == 0
}

/// Our own, for a port that takes RTP.
pub fn write_rtp(ssrc: u32, sequence: u16, out: &mut BytesMut) {
    out.put_slice(&[0x80, UNKNOWN_PAYLOAD_TYPE]);
    out.put_u16(sequence);
    out.put_u32(0);
    out.put_u32(ssrc);
}

/// Our own, for a port that takes RTCP: an empty receiver report, and the CNAME that has to go with it (RFC 3550 6.1).
pub fn write_report(ssrc: u32, out: &mut BytesMut) {
    out.put_slice(&[0x80, 201, 0, 1]);
    out.put_u32(ssrc);
    out.put_slice(&[0x81, 202, 0, 3]);
    out.put_u32(ssrc);
    out.put_slice(b"\x01\x05relay\0");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_usual_form_is_one_and_nothing_with_a_payload_is() {
        let rtp =
            |first: u8, rest: &[u8]| [&[first, 96, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7], rest].concat();
        let stun = [&[0, 0x11, 0, 0][..], &[0x21; 16]].concat();
        for anonymous in [&b""[..], b"\r\n", b"\r\n\r\n", &[0], &stun, &rtp(0, &[])] {
            assert_eq!(recognise(anonymous), Some(Evidence::None), "{anonymous:?}");
        }
        for named in [
            rtp(0x80, &[]),
            rtp(0x81, &[1; 4]),
            rtp(0x90, &[0, 0, 0, 1, 9, 9, 9, 9]),
            rtp(0xA0, &[0, 0, 0, 4]),
        ] {
            assert_eq!(
                recognise(&named),
                Some(Evidence::Stream {
                    ssrc: 7,
                    sequence: None
                }),
                "{named:?}"
            );
        }
        let floor_control = b"\x80\xcc\0\x02ssrcMCPT";
        for other in [
            &rtp(0x80, &[1])[..],
            &rtp(0xA0, &[1, 1]),
            &rtp(0x9F, &[]),
            &stun[..19],
            floor_control,
            b"junk",
        ] {
            assert_eq!(recognise(other), None, "{other:?}");
        }
    }
}
