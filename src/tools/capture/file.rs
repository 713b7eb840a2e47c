//! From a pcap or pcapng file, perhaps compressed, to its frames.

use std::error::Error;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use flate2::read::MultiGzDecoder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::{
    ENHANCED_PACKET_BLOCK, INTERFACE_DESCRIPTION_BLOCK, PACKET_BLOCK, SECTION_HEADER_BLOCK, SIMPLE_PACKET_BLOCK,
};
use pcap_file::pcapng::{Block, PcapNgReader};

use super::Omission;
use crate::session::text::printable;

/// The longest packet or block, in octets.
const MAX_RECORD: usize = 8 << 20;
/// The most that one section's interface descriptions may take up. They are all that is kept while reading.
const MAX_INTERFACE_OCTETS: usize = 4 << 20;

/// One packet as it was captured.
pub struct Frame<'a> {
    pub time: Duration,
    pub link: DataLink,
    pub data: &'a [u8],
    /// The packet was longer than `data`.
    pub is_cut: bool,
}

pub type Input = Box<dyn Read>;
/// Why the rest of a file cannot be read.
type Damage = Option<String>;

pub fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}

/// A file, and what to call it in errors.
pub fn open(path: &Path) -> Result<(String, Input)> {
    if is_standard_input(path) {
        return Ok(("standard input".into(), Box::new(io::stdin())));
    }
    let name = printable(&path.to_string_lossy());
    let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
    Ok((name, Box::new(file)))
}

pub fn read(name: &str, input: Input, each: impl FnMut(Result<Frame, Omission>) -> Result<()>) -> Result<Damage> {
    let (magic, input) = unpack(input).with_context(|| format!("cannot read {name}"))?;
    let bad_header = || format!("cannot read {name}: its header is cut off or damaged");
    match magic[..] {
        [0x0A, 0x0D, 0x0D, 0x0A] => {
            read_pcapng(PcapNgReader::with_capacity(input, MAX_RECORD).with_context(bad_header)?, each)
        }
        [0xA1, 0xB2, 0xC3, 0xD4] | [0xA1, 0xB2, 0x3C, 0x4D] | [0xD4, 0xC3, 0xB2, 0xA1] | [0x4D, 0x3C, 0xB2, 0xA1] => {
            read_pcap(PcapReader::with_capacity(input, MAX_RECORD).with_context(bad_header)?, each)
        }
        [] => bail!("{name} is empty"),
        [0x28, 0xB5, 0x2F, 0xFD] | [0xFD, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _] | [b'P', b'K', 3, 4] => {
            bail!("{name} is compressed, but not with gzip; unpack it first")
        }
        _ => bail!("{name} is not a pcap or pcapng capture"),
    }
}

/// The file's content, unpacked, and its first four octets.
fn unpack(input: Input) -> io::Result<(Vec<u8>, Input)> {
    let (magic, input) = peek(input)?;
    if magic.starts_with(&[0x1F, 0x8B]) { peek(Box::new(MultiGzDecoder::new(input))) } else { Ok((magic, input)) }
}

fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(input))))
}

fn read_pcap(
    mut reader: PcapReader<Input>,
    mut each: impl FnMut(Result<Frame, Omission>) -> Result<()>,
) -> Result<Damage> {
    let header = reader.header();
    // The upper half of the word tells of frame check sequences.
    let link = DataLink::from(u32::from(header.datalink) & 0xFFFF);
    let tick = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
    // Raw, because writers break the rules that the checked form enforces, such as their own snap length.
    while let Some(packet) = reader.next_raw_packet() {
        let packet = match packet {
            Ok(packet) => packet,
            Err(error) => return Ok(Some(describe(&error))),
        };
        let time = Duration::from_secs(packet.ts_sec.into()) + Duration::from_nanos(u64::from(packet.ts_frac) * tick);
        each(Ok(Frame { time, link, data: &packet.data, is_cut: packet.incl_len < packet.orig_len }))?;
    }
    Ok(None)
}

fn read_pcapng(
    mut reader: PcapNgReader<Input>,
    mut each: impl FnMut(Result<Frame, Omission>) -> Result<()>,
) -> Result<Damage> {
    let (mut time, mut interface_octets) = (Duration::ZERO, 0);
    // Raw, so that a fault inside one block costs that block alone.
    while let Some(block) = reader.next_raw_block() {
        let (block, state) = match block {
            Ok(block) => block,
            Err(error) => return Ok(Some(describe(&error))),
        };
        match block.type_ {
            SECTION_HEADER_BLOCK => interface_octets = 0,
            INTERFACE_DESCRIPTION_BLOCK => interface_octets += block.initial_len as usize,
            ENHANCED_PACKET_BLOCK | SIMPLE_PACKET_BLOCK | PACKET_BLOCK => {
                let packet = match block.try_into_block(state) {
                    Ok(Block::EnhancedPacket(p)) => Some((p.interface_id, p.timestamp, p.original_len, p.data)),
                    Ok(Block::Packet(p)) => Some((p.interface_id.into(), p.timestamp, p.original_len, p.data)),
                    // It has no time of its own.
                    Ok(Block::SimplePacket(p)) => Some((0, time, p.original_len, p.data)),
                    _ => None,
                };
                let frame = packet.as_ref().and_then(|(interface, at, length, data)| {
                    time = *at;
                    let link = state.interfaces().get(*interface as usize)?.linktype;
                    Some(Frame { time, link, data, is_cut: data.len() < *length as usize })
                });
                each(frame.ok_or(Omission::Damaged))?;
            }
            _ => {}
        }
        if interface_octets > MAX_INTERFACE_OCTETS {
            return Ok(Some(format!("a section describes over {} MiB of interfaces", MAX_INTERFACE_OCTETS >> 20)));
        }
    }
    Ok(None)
}

fn describe(error: &(dyn Error + 'static)) -> String {
    let cause = anyhow::Chain::new(error).last().unwrap_or(error);
    match cause.downcast_ref::<io::Error>().map(io::Error::kind) {
        Some(io::ErrorKind::UnexpectedEof) => {
            format!("the file is cut off in the middle of a packet, or has one of over {} MiB", MAX_RECORD >> 20)
        }
        _ => format!("the file is damaged: {}", printable(&cause.to_string())),
    }
}
