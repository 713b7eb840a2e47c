//! From a pcap or pcapng file, perhaps compressed, to its frames.

use std::error::Error;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};

use super::{Omission, compression, pcapng};
use crate::session::text::printable;

/// The longest packet, in octets.
pub const MAX_RECORD: usize = 8 << 20;

/// One packet as it was captured.
pub struct Frame<'a> {
    pub time: Duration,
    /// Its number in a pcapng section.
    pub interface: u32,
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

pub fn read(
    name: &str,
    input: Input,
    each: impl FnMut(Result<Frame, Omission>) -> Result<()>,
) -> Result<Damage> {
    let (magic, input) = compression::unpack(input).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            anyhow!("cannot read {name}: it is cut off before its first packet")
        }
        _ => anyhow!("cannot read {name}: {}", printable(&error.to_string())),
    })?;
    let bad_header = || format!("cannot read {name}: its header is cut off or damaged");
    match magic[..] {
        [0x0A, 0x0D, 0x0D, 0x0A] => {
            read_pcapng(pcapng::Reader::new(input).with_context(bad_header)?, each)
        }
        [0xA1, 0xB2, 0xC3, 0xD4]
        | [0xA1, 0xB2, 0x3C, 0x4D]
        | [0xD4, 0xC3, 0xB2, 0xA1]
        | [0x4D, 0x3C, 0xB2, 0xA1] => read_pcap(
            PcapReader::with_capacity(input, MAX_RECORD).with_context(bad_header)?,
            each,
        ),
        [] => bail!("{name} is empty"),
        [0xFD, b'7', b'z', b'X']
        | [b'B', b'Z', b'h', _]
        | [b'P', b'K', 3, 4]
        | [b'7', b'z', 0xBC, 0xAF] => {
            bail!("{name} is compressed, but not with gzip, zstd or lz4; unpack it first")
        }
        [0x02, 0x21, 0x4C, 0x18] => bail!("{name} is in the legacy format of lz4; unpack it first"),
        [0x1F, 0x8B, ..] | [0x28, 0xB5, 0x2F, 0xFD] | [0x04, 0x22, 0x4D, 0x18] => {
            bail!("{name} is compressed twice; unpack it first")
        }
        _ => bail!("{name} is not a pcap or pcapng capture"),
    }
}

fn read_pcap(
    mut reader: PcapReader<Input>,
    mut each: impl FnMut(Result<Frame, Omission>) -> Result<()>,
) -> Result<Damage> {
    let header = reader.header();
    // The upper half of the word tells of frame check sequences.
    let link = DataLink::from(u32::from(header.datalink) & 0xFFFF);
    let tick = if header.ts_resolution == PcapTsResolution::NanoSecond {
        1
    } else {
        1000
    };
    // Raw, because writers break the rules that the checked form enforces, such as their own snap length.
    while let Some(packet) = reader.next_raw_packet() {
        let packet = match packet {
            Ok(packet) => packet,
            Err(error) => return Ok(Some(describe(&error))),
        };
        let time = Duration::from_secs(packet.ts_sec.into())
            + Duration::from_nanos(u64::from(packet.ts_frac) * tick);
        each(Ok(Frame {
            time,
            interface: 0,
            link,
            data: &packet.data,
            is_cut: packet.incl_len < packet.orig_len,
        }))?;
    }
    Ok(None)
}

fn read_pcapng(
    mut reader: pcapng::Reader,
    mut each: impl FnMut(Result<Frame, Omission>) -> Result<()>,
) -> Result<Damage> {
    loop {
        match reader.next() {
            Ok(Some(frame)) => each(frame)?,
            Ok(None) => return Ok(None),
            Err(error) => return Ok(Some(describe(&error))),
        }
    }
}

fn describe(error: &(dyn Error + 'static)) -> String {
    let cause = anyhow::Chain::new(error).last().unwrap_or(error);
    match cause.downcast_ref::<io::Error>().map(io::Error::kind) {
        Some(io::ErrorKind::UnexpectedEof) => {
            format!(
                "the file is cut off in the middle of a packet, or has one of over {} MiB",
                MAX_RECORD >> 20
            )
        }
        _ => format!("the file is damaged: {}", printable(&cause.to_string())),
    }
}
