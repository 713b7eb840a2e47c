//! Writing UDP datagrams as pcapng, for Wireshark.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};

const TTL: u8 = 64;

/// Puts made-up IP and UDP headers around datagrams that really passed.
pub struct Writer<W: Write>(PcapNgWriter<W>);

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut writer = PcapNgWriter::new(out).map_err(io::Error::other)?;
        let options = vec![InterfaceDescriptionOption::IfTsResol(
            InterfaceTsResolution::NANO,
        )];
        let interface = InterfaceDescriptionBlock {
            linktype: DataLink::RAW,
            snaplen: 0,
            options,
        };
        writer
            .write_pcapng_block(interface)
            .map_err(io::Error::other)?;
        Ok(Self(writer))
    }

    /// `time` counts from 1970.
    pub fn write(
        &mut self,
        time: Duration,
        from: SocketAddr,
        to: SocketAddr,
        payload: &[u8],
    ) -> io::Result<()> {
        let ip = match (from.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), TTL)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), TTL)
            }
            _ => {
                return Err(io::Error::other(
                    "a datagram cannot pass between IPv4 and IPv6",
                ));
            }
        };
        let mut packet = Vec::new();
        ip.udp(from.port(), to.port())
            .write(&mut packet, payload)
            .map_err(io::Error::other)?;
        let original_len = packet.len() as u32;
        let block = EnhancedPacketBlock {
            interface_id: 0,
            timestamp: time,
            original_len,
            data: packet.into(),
            options: Vec::new(),
        };
        self.0
            .write_pcapng_block(block)
            .map(drop)
            .map_err(io::Error::other)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.0.get_mut().flush()
    }
}
