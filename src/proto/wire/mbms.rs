//! The messages that map a group to a bearer and unmap it (TS 24.380 8.4).

use std::net::{IpAddr, SocketAddr};

use super::message::{APP, VERSION_2};
use super::padded;

pub(super) const NAME: &[u8; 4] = b"MCMC";
const MAP: u8 = 0;
const UNMAP: u8 = 1;
const SUBCHANNEL: u8 = 0;
const TMGI: u8 = 1;
const GROUP_ID: u8 = 2;

/// Where a group's conversation is on a bearer (8.4.3.3).
pub struct Subchannel {
    /// Where its speech is.
    pub media: SocketAddr,
    /// The port of its floor control, at the same IP address.
    pub floor_port: u16,
    /// The numbers of its `m=` lines in the bearer's announcement, from 1 to 15.
    pub audio_line: u8,
    /// See [`Self::audio_line`].
    pub floor_line: u8,
}

/// 8.4.4. `group` and `tmgi` have at most 255 octets.
pub fn map(ssrc: u32, group: &str, tmgi: &[u8], subchannel: &Subchannel) -> Vec<u8> {
    let &Subchannel {
        media,
        floor_port,
        audio_line,
        floor_line,
    } = subchannel;
    let floor_port = Some(floor_port).filter(|&port| port != media.port());
    let (version, address) = match media.ip() {
        IpAddr::V4(address) => (0, address.octets().to_vec()),
        IpAddr::V6(address) => (1, address.octets().to_vec()),
    };
    let mut value = vec![
        audio_line << 4 | floor_port.map_or(0, |_| floor_line),
        version << 4,
    ];
    value.extend(
        floor_port
            .into_iter()
            .chain([media.port()])
            .flat_map(|port| u32::from(port).to_be_bytes()),
    );
    value.extend(address);
    packet(
        MAP,
        ssrc,
        &[
            (GROUP_ID, group.as_bytes()),
            (TMGI, tmgi),
            (SUBCHANNEL, &value),
        ],
    )
}

/// 8.4.5.
pub fn unmap(ssrc: u32, group: &str) -> Vec<u8> {
    packet(UNMAP, ssrc, &[(GROUP_ID, group.as_bytes())])
}

fn packet(subtype: u8, ssrc: u32, fields: &[(u8, &[u8])]) -> Vec<u8> {
    let mut packet = [[VERSION_2 | subtype, APP, 0, 0], ssrc.to_be_bytes(), *NAME].concat();
    for (id, value) in fields {
        packet.extend([*id, value.len() as u8].iter().chain(*value));
        packet.resize(padded(packet.len()), 0);
    }
    let words = (packet.len() / 4 - 1) as u16;
    packet[2..4].copy_from_slice(&words.to_be_bytes());
    packet
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 8.4.3.3 to 8.4.5.
    /// Also 8.4.4.
    #[test]
    fn map_and_unmap_have_the_octets_of_the_standard() {
        let at = |media: &str, floor_port| {
            let subchannel = Subchannel {
                media: media.parse().unwrap(),
                floor_port,
                audio_line: 1,
                floor_line: 2,
            };
            hex::encode(map(7, "sip:g", &[1, 2, 3], &subchannel))
        };
        let start = "000000074d434d4302057369703a67000103010203000000";
        assert_eq!(
            at("232.0.0.1:256", 258),
            format!("80cc000a{start}000e12000000010200000100e8000001")
        );
        assert_eq!(
            at("[ff3e::1]:256", 256),
            format!("80cc000c{start}0016101000000100ff3e{}01", "00".repeat(13))
        );
        assert_eq!(
            hex::encode(unmap(7, "sip:g")),
            "81cc0004000000074d434d4302057369703a6700"
        );
    }
}
