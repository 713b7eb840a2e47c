//! Reading pcapng, with no regard for what we have no use for.
//!
//! `pcap_file` checks every option and every text, and cannot go on after a section or an interface that fails.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcapng::blocks::{
    ENHANCED_PACKET_BLOCK, INTERFACE_DESCRIPTION_BLOCK, PACKET_BLOCK, SECTION_HEADER_BLOCK,
    SIMPLE_PACKET_BLOCK,
};

use super::compression::skip;
use super::file::{Frame, Input, MAX_RECORD};
use super::omissions::{Omission, Traffic};

/// In one section. They are all that is kept while reading.
const MAX_INTERFACES: usize = 250_000;
/// Over 30,000 years, and far from where sums of times overflow.
const MAX_SECONDS: i128 = 1 << 40;
/// Blocks that hold no packet, but that Wireshark gives a number: a journal entry, three forms of Sysdig event, and
/// the two custom blocks.
const NUMBERED_BLOCKS: [u32; 6] = [9, 0x204, 0x216, 0x221, 0xBAD, 0x4000_0BAD];

const END_OF_OPTIONS: u16 = 0;
const IF_TSRESOL: u16 = 9;
const IF_TSOFFSET: u16 = 14;

pub struct Reader {
    input: BufReader<Input>,
    is_big_endian: bool,
    /// `None` for one whose description is too short. It still has its place.
    interfaces: Vec<Option<Interface>>,
    /// As much of the latest block as is of use.
    body: Vec<u8>,
    /// Of the latest packet that had one.
    time: Duration,
}

#[derive(Clone, Copy)]
struct Interface {
    link: DataLink,
    /// 0 if there is none.
    snap_length: u32,
    /// Ticks are 10 to the minus this many seconds, or 2 to the minus the rest if the top bit is set.
    resolution: u8,
    /// In seconds.
    offset: i64,
}

/// What is left of a block's body.
struct Fields<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
}

impl Reader {
    /// Reads the first section header, which `input` must start with.
    pub fn new(input: Input) -> io::Result<Self> {
        let (input, time) = (BufReader::new(input), Duration::ZERO);
        let mut reader = Self {
            input,
            is_big_endian: false,
            interfaces: Vec::new(),
            body: Vec::new(),
            time,
        };
        reader.read_block()?;
        reader.begin_section()?;
        Ok(reader)
    }

    /// The next thing that has a number. After an error the rest of the file cannot be found.
    pub fn next(&mut self) -> io::Result<Option<Result<Frame<'_>, Omission>>> {
        while !self.input.fill_buf()?.is_empty() {
            match self.read_block()? {
                SECTION_HEADER_BLOCK => self.begin_section()?,
                INTERFACE_DESCRIPTION_BLOCK if self.interfaces.len() == MAX_INTERFACES => {
                    return Err(io::Error::other(format!(
                        "a section has over {MAX_INTERFACES} interfaces"
                    )));
                }
                INTERFACE_DESCRIPTION_BLOCK => self.interfaces.push(Interface::of(self.fields())),
                kind @ (ENHANCED_PACKET_BLOCK | SIMPLE_PACKET_BLOCK | PACKET_BLOCK) => {
                    return Ok(Some(self.frame(kind).ok_or(Omission::Damaged)));
                }
                kind if NUMBERED_BLOCKS.contains(&kind) => {
                    return Ok(Some(Err(Traffic::NoPacket.into())));
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// Returns the block's type.
    fn read_block(&mut self) -> io::Result<u32> {
        let [kind, length] = [self.read_word()?, self.read_word()?];
        let mut framing = 12;
        if u32::from_be_bytes(kind) == SECTION_HEADER_BLOCK {
            self.is_big_endian = match self.read_word()? {
                [0x1A, 0x2B, 0x3C, 0x4D] => true,
                [0x4D, 0x3C, 0x2B, 0x1A] => false,
                _ => return Err(io::Error::other("a section has no byte order")),
            };
            framing += 4;
        }
        let number = if self.is_big_endian {
            u32::from_be_bytes
        } else {
            u32::from_le_bytes
        };
        // Some writers leave the padding out of the length.
        let padded = |length| u64::from(number(length)).next_multiple_of(4);
        let size = padded(length)
            .checked_sub(framing)
            .ok_or_else(|| io::Error::other("a block is too short"))?;

        let kept = size.min(MAX_RECORD as u64);
        self.body.clear();
        if (&mut self.input).take(kept).read_to_end(&mut self.body)? as u64 != kept {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        skip(&mut self.input, size - kept)?;
        if padded(self.read_word()?) != padded(length) {
            return Err(io::Error::other(
                "a block ends with another length than it began with",
            ));
        }
        Ok(number(kind))
    }

    fn read_word(&mut self) -> io::Result<[u8; 4]> {
        let mut word = [0; 4];
        self.input.read_exact(&mut word).map(|()| word)
    }

    fn fields(&self) -> Fields<'_> {
        Fields {
            rest: &self.body,
            is_big_endian: self.is_big_endian,
        }
    }

    fn begin_section(&mut self) -> io::Result<()> {
        self.interfaces.clear();
        match self.fields().u16() {
            Some(1) => Ok(()),
            _ => Err(io::Error::other("a section is not of pcapng version 1")),
        }
    }

    fn frame(&mut self, kind: u32) -> Option<Frame<'_>> {
        let mut fields = Fields {
            rest: &self.body,
            is_big_endian: self.is_big_endian,
        };
        let number = match kind {
            ENHANCED_PACKET_BLOCK => fields.u32()?,
            // A count of drops follows.
            PACKET_BLOCK => fields.u16().zip(fields.u16())?.0.into(),
            _ => 0,
        };
        let interface = (*self.interfaces.get(number as usize)?)?;
        let (captured, length) = if kind == SIMPLE_PACKET_BLOCK {
            // It has no time of its own, and does not say how much was captured.
            let length = fields.u32()?;
            let snapped = if interface.snap_length == 0 {
                length
            } else {
                length.min(interface.snap_length)
            };
            (snapped.min(fields.rest.len() as u32), length)
        } else {
            self.time = interface.time((u64::from(fields.u32()?) << 32) | u64::from(fields.u32()?));
            (fields.u32()?, fields.u32()?)
        };
        let data = fields.rest.get(..captured as usize)?;
        Some(Frame {
            time: self.time,
            interface: number,
            link: interface.link,
            data,
            is_cut: captured < length,
        })
    }
}

impl Interface {
    fn of(mut fields: Fields) -> Option<Self> {
        let (link, _reserved, snap_length) = (fields.u16()?, fields.u16()?, fields.u32()?);
        let mut interface = Self {
            link: u32::from(link).into(),
            snap_length,
            resolution: 6,
            offset: 0,
        };
        while let Some((code, mut value)) = fields.option() {
            match (code, value.rest) {
                (END_OF_OPTIONS, _) => break,
                (IF_TSRESOL, &[resolution]) => interface.resolution = resolution,
                (IF_TSOFFSET, [_, _, _, _, _, _, _, _]) => {
                    interface.offset = i64::from_be_bytes(value.octets()?)
                }
                _ => {}
            }
        }
        Some(interface)
    }

    fn time(&self, ticks: u64) -> Duration {
        const NANOS: i128 = 1_000_000_000;
        let base: i128 = if self.resolution & 0x80 == 0 { 10 } else { 2 };
        let per_second = base.saturating_pow((self.resolution & 0x7F).into());
        let nanos = i128::from(ticks) * NANOS / per_second + i128::from(self.offset) * NANOS;
        let nanos = nanos.clamp(0, MAX_SECONDS * NANOS);
        Duration::new((nanos / NANOS) as u64, (nanos % NANOS) as u32)
    }
}

impl Fields<'_> {
    /// The next number's octets, the most significant first.
    fn octets<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (&(mut octets), rest) = self.rest.split_first_chunk()?;
        self.rest = rest;
        if !self.is_big_endian {
            octets.reverse();
        }
        Some(octets)
    }

    fn u16(&mut self) -> Option<u16> {
        self.octets().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.octets().map(u32::from_be_bytes)
    }

    /// The next option's code and value. `None` after the last, or if it runs past the block.
    fn option(&mut self) -> Option<(u16, Self)> {
        let (code, length) = (self.u16()?, usize::from(self.u16()?));
        let padded = self.rest.split_off(..length.next_multiple_of(4))?;
        Some((
            code,
            Self {
                rest: &padded[..length],
                is_big_endian: self.is_big_endian,
            },
        ))
    }
}
