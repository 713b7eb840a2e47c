//! The packets that a peer sends only to keep its NAT binding (RFC 6263). RTCP reports serve too, and are read as such.

use super::nat::Evidence;

const STUN_HEADER: usize = 20;
const RTP_HEADER: usize = 12;

/// What a datagram shows of its sender, if it is a keep-alive.
#[inline]
pub fn recognise(datagram: &[u8]) -> Option<Evidence> {
    match datagram {
        [first, second, ..] if first >> 6 == 2 => {
            let ssrc = u32::from_be_bytes(*datagram.get(8..)?.first_chunk()?);
            let is_empty = payload_length(datagram) == Some(0) && !(192..=223).contains(second);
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

/// What is left of an RTP packet without its header, its extension and its padding (RFC 3550 5.1).
fn payload_length(packet: &[u8]) -> Option<usize> {
    let (has_padding, has_extension, sources) = (
        packet[0] & 0x20 != 0,
        packet[0] & 0x10 != 0,
        packet[0] & 0x0F,
    );
    let mut rest = packet.get(RTP_HEADER + 4 * usize::from(sources)..)?;
    if has_extension {
        rest =
            rest.get(4 + 4 * usize::from(u16::from_be_bytes(*rest.get(2..)?.first_chunk()?))..)?;
    }
    rest.len().checked_sub(if has_padding {
        usize::from(*rest.last()?)
    } else {
        0
    })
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
