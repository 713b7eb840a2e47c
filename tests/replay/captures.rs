//! Captures for replay to play.

use std::fs::File;
use std::net::SocketAddrV4;
use std::time::Duration;

use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapWriter, RawPcapPacket};
use pcap_file::pcapng::{Block, PcapNgReader};
use tempfile::{NamedTempFile, TempPath};

pub const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/samples/demo.pcapng");

pub fn udp(from: &str, to: &str, payload: &[u8]) -> Vec<u8> {
    let [from, to] = [from, to].map(|address| address.parse::<SocketAddrV4>().unwrap());
    let (ip, mut packet) = (
        PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), 64),
        Vec::new(),
    );
    ip.udp(from.port(), to.port())
        .write(&mut packet, payload)
        .unwrap();
    packet
}

/// IP packets with their times, in any order.
#[derive(Default)]
pub struct Capture(pub Vec<(Duration, Vec<u8>)>);

impl Capture {
    /// The sample, as a tap on one side of the relay would have seen it.
    pub fn sample_side(is_trunk: bool) -> Self {
        let blocks = PcapNgReader::new(File::open(SAMPLE).unwrap())
            .unwrap()
            .into_iter()
            .map(Result::unwrap);
        let packets = blocks.filter_map(|block| match block {
            Block::EnhancedPacket(packet) => Some((packet.timestamp, packet.data.into_owned())),
            _ => None,
        });
        let mut packets: Vec<_> = packets.collect();
        let ports = |packet: &[u8]| match SlicedPacket::from_ip(packet).unwrap().transport {
            Some(TransportSlice::Udp(udp)) => [udp.source_port(), udp.destination_port()],
            _ => panic!("the sample holds only UDP"),
        };
        // The first floor message and the first speech are on their way to the relay's local ports.
        let is_speech =
            |(_, packet): &&(_, Vec<u8>)| !packet.windows(4).any(|name| name == b"MCPT");
        let local = [&packets[0], packets.iter().find(is_speech).unwrap()]
            .map(|(_, packet)| ports(packet)[1]);
        packets.retain(|(_, packet)| {
            ports(packet).iter().any(|port| local.contains(port)) != is_trunk
        });
        Self(packets)
    }

    pub fn add(&mut self, ms: u32, from: &str, to: &str, payload: &[u8]) {
        self.0
            .push((Duration::from_millis(ms.into()), udp(from, to, payload)));
    }

    /// Adds RTP packets, 20 ms apart.
    pub fn speak(&mut self, ms: u32, from: &str, to: &str, ssrc: u32, packets: u32) {
        for number in 0..packets {
            let words = [
                0x8060_0000 + number,
                (ms + 20 * number).wrapping_mul(16),
                ssrc,
                number,
            ];
            self.add(
                ms + 20 * number,
                from,
                to,
                &words.map(u32::to_be_bytes).concat(),
            );
        }
    }

    pub fn save(self) -> TempPath {
        self.save_as(DataLink::RAW)
    }

    /// For packets that have this link's header.
    pub fn save_as(self, datalink: DataLink) -> TempPath {
        let file = NamedTempFile::new().unwrap();
        let header = PcapHeader {
            datalink,
            ..PcapHeader::default()
        };
        let mut writer = PcapWriter::with_header(file.as_file(), header).unwrap();
        for (time, packet) in self.0 {
            let (ts_sec, ts_frac, length) = (
                time.as_secs() as u32,
                time.subsec_micros(),
                packet.len() as u32,
            );
            let record = RawPcapPacket {
                ts_sec,
                ts_frac,
                incl_len: length,
                orig_len: length,
                data: packet.into(),
            };
            writer.write_raw_packet(&record).unwrap();
        }
        file.into_temp_path()
    }
}
