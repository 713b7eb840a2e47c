//! Packets, and capture files to hold them.

use std::io::Write;

use etherparse::PacketBuilder;
use flate2::Compression;
use flate2::write::GzEncoder;
use mcptt_relay::wire::{Field, Kind, Message};

pub const SECONDS: u32 = 1_700_000_000;
pub const MICROS: u64 = SECONDS as u64 * 1_000_000 + 250_000;
pub const ETHERNET: u32 = 1;
pub const RAW: u32 = 101;

pub fn request() -> Vec<u8> {
    Message::new(Kind::FloorRequest, 0x1234)
        .with(Field::FloorPriority(5))
        .as_bytes()
        .to_vec()
}

pub fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64)
        .udp(4000, port)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

pub fn udp6(payload: &[u8]) -> Vec<u8> {
    let host = |last| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets();
    let mut packet = Vec::new();
    PacketBuilder::ipv6(host(1), host(2), 64)
        .udp(4000, 53)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

pub fn behind(header: &str, packet: &[u8]) -> Vec<u8> {
    [&hex::decode(header.replace(' ', "")).unwrap(), packet].concat()
}

pub fn ip(protocol: u8, content: &[u8]) -> Vec<u8> {
    behind(
        &format!(
            "4500 {:04x} 0000 0000 40{protocol:02x} 0000 c6336401 c6336402",
            20 + content.len()
        ),
        content,
    )
}

pub fn ethernet(ether_type: u16, content: &[u8]) -> Vec<u8> {
    behind(
        &format!("020000000001 020000000002 {ether_type:04x}"),
        content,
    )
}

fn padded(octets: &[u8]) -> Vec<u8> {
    [octets, &[0; 3][..octets.len().wrapping_neg() % 4]].concat()
}

/// Writes capture files in one byte order. Every packet is a quarter of a second after [`SECONDS`].
#[derive(Clone, Copy)]
pub struct Order(fn(u32) -> [u8; 4]);

pub const BIG: Order = Order(u32::to_be_bytes);
pub const LITTLE: Order = Order(u32::to_le_bytes);

impl Order {
    pub fn words(self, words: &[u32]) -> Vec<u8> {
        words.iter().copied().flat_map(self.0).collect()
    }

    /// The word that holds these two 16-bit numbers.
    pub fn halves(self, first: u32, second: u32) -> u32 {
        if self.0(1)[0] == 1 {
            second << 16 | first
        } else {
            first << 16 | second
        }
    }

    pub fn pcap(self, nano: bool, link: u32, snap: usize, frames: &[Vec<u8>]) -> Vec<u8> {
        let (magic, fraction) = if nano {
            (0xA1B2_3C4D, 250_000_000)
        } else {
            (0xA1B2_C3D4, 250_000)
        };
        let mut file = self.words(&[magic, self.halves(2, 4), 0, 0, snap as u32, link]);
        for frame in frames {
            let kept = frame.len().min(snap);
            file.extend(self.words(&[SECONDS, fraction, kept as u32, frame.len() as u32]));
            file.extend(&frame[..kept]);
        }
        file
    }

    pub fn block(self, kind: u32, head: &[u32], data: &[u8]) -> Vec<u8> {
        let body = [self.words(head), padded(data)].concat();
        let size = body.len() as u32 + 12;
        [self.words(&[kind, size]), body, self.words(&[size])].concat()
    }

    pub fn section_header(self, options: &[u8]) -> Vec<u8> {
        self.block(
            0x0A0D_0D0A,
            &[0x1A2B_3C4D, self.halves(1, 0), u32::MAX, u32::MAX],
            options,
        )
    }

    pub fn interface(self, link: u32, options: &[u8]) -> Vec<u8> {
        self.block(1, &[self.halves(link, 0), 0], options)
    }

    pub fn packet(self, interface: u32, ticks: u64, frame: &[u8], options: &[u8]) -> Vec<u8> {
        let length = frame.len() as u32;
        let head = [
            interface,
            (ticks >> 32) as u32,
            ticks as u32,
            length,
            length,
        ];
        self.block(6, &head, &[&padded(frame), options].concat())
    }

    pub fn option(self, code: u32, value: &[u8]) -> Vec<u8> {
        [
            self.words(&[self.halves(code, value.len() as u32)]),
            padded(value),
        ]
        .concat()
    }

    /// One section of a pcapng file, with an interface for each frame.
    pub fn section(self, frames: &[(u32, Vec<u8>)]) -> Vec<u8> {
        let mut file = self.section_header(&[]);
        for (interface, (link, frame)) in (0..).zip(frames) {
            file.extend(self.interface(*link, &[]));
            file.extend(self.packet(interface, MICROS, frame, &[]));
        }
        file
    }
}

pub fn raw(frames: &[Vec<u8>]) -> Vec<u8> {
    LITTLE.pcap(false, RAW, 65_535, frames)
}

pub fn gzip(file: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(file).unwrap();
    encoder.finish().unwrap()
}
