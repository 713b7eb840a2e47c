//! Unpacking gzip, zstd and lz4 as a stream, so that the size of the content costs no memory.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;
use ruzstd::decoding::errors::FrameDecoderError;
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::file::Input;

/// How far back a zstd frame may refer, which is what unpacking it must keep. No level of `zstd` needs more.
const MAX_WINDOW: u64 = 128 << 20;
/// An empty last block of a zstd frame, and room for a checksum.
const ZSTD_END: [u8; 7] = [1, 0, 0, 0, 0, 0, 0];

/// The file's content, unpacked, and its first four octets.
pub fn unpack(input: Input) -> io::Result<(Vec<u8>, Input)> {
    let (magic, input) = peek(input)?;
    if magic.starts_with(&[0x1F, 0x8B]) {
        peek(Box::new(MultiGzDecoder::new(input)))
    } else if FrameType::of(&magic).is_some() {
        let source = Source {
            magic: Cursor::default(),
            rest: BufReader::new(input),
            has_ended: false,
        };
        peek(Box::new(Frames(State::Between(source))))
    } else {
        Ok((magic, input))
    }
}

fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(input))))
}

enum FrameType {
    Zstd,
    Lz4,
    /// Both formats have these, for an index or the like.
    Skippable,
}

impl FrameType {
    fn of(magic: &[u8]) -> Option<Self> {
        match magic {
            [0x28, 0xB5, 0x2F, 0xFD] => Some(Self::Zstd),
            [0x04, 0x22, 0x4D, 0x18] => Some(Self::Lz4),
            [0x50..=0x5F, 0x2A, 0x4D, 0x18] => Some(Self::Skippable),
            _ => None,
        }
    }
}

/// The packed file. It notes being read past its end, which neither decoder reports in a way that can be relied on.
struct Source {
    /// The start of this frame, which was read to choose its decoder.
    magic: Cursor<[u8; 4]>,
    rest: BufReader<Input>,
    has_ended: bool,
}

impl Source {
    fn fault(&self, error: impl ToString) -> io::Error {
        if self.has_ended {
            ErrorKind::UnexpectedEof.into()
        } else {
            io::Error::other(error.to_string())
        }
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = (&mut self.magic).chain(&mut self.rest).read(buffer)?;
        self.has_ended |= size == 0 && !buffer.is_empty();
        Ok(size)
    }
}

/// The content of a series of zstd or lz4 frames. Each crate's decoder stops after one.
struct Frames(State);

enum State {
    Between(Source),
    Zstd(Box<FrameDecoder>, Source),
    /// Giving out what a zstd frame held before its fault.
    Salvaging(Box<FrameDecoder>, io::Error),
    Lz4(Box<lz4_flex::frame::FrameDecoder<Source>>),
    Ended,
}

impl Read for Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut size = 0;
        while size == 0 && !buffer.is_empty() {
            (size, self.0) = match std::mem::replace(&mut self.0, State::Ended) {
                State::Between(source) => (0, begin_frame(source)?),
                State::Zstd(mut decoder, source) => match decoder.read(buffer)? {
                    0 => (0, advance_zstd(decoder, source)?),
                    size => (size, State::Zstd(decoder, source)),
                },
                State::Salvaging(mut decoder, fault) => match decoder.read(buffer)? {
                    0 => return Err(fault),
                    size => (size, State::Salvaging(decoder, fault)),
                },
                State::Lz4(mut decoder) => match decoder.read(buffer) {
                    Err(error) => {
                        return Err(decoder.get_ref().fault(format_args!("lz4: {error}")));
                    }
                    Ok(0) if decoder.get_ref().has_ended => {
                        return Err(ErrorKind::UnexpectedEof.into());
                    }
                    Ok(0) => (0, State::Between(decoder.into_inner())),
                    Ok(size) => (size, State::Lz4(decoder)),
                },
                State::Ended => break,
            };
        }
        Ok(size)
    }
}

fn begin_frame(mut source: Source) -> io::Result<State> {
    if source.rest.fill_buf()?.is_empty() {
        return Ok(State::Ended);
    }
    let mut word = [0; 4];
    source.rest.read_exact(&mut word)?;
    source.magic = Cursor::new(word);
    match FrameType::of(&word) {
        Some(FrameType::Zstd) => {
            let mut decoder = Box::new(FrameDecoder::new());
            decoder.set_max_window_size(MAX_WINDOW);
            decoder.init(&mut source).map_err(|error| match error {
                FrameDecoderError::WindowSizeTooBig { .. } => io::Error::other(format!(
                    "its zstd window is over {} MiB; unpack it first",
                    MAX_WINDOW >> 20
                )),
                error => source.fault(format_args!("zstd: {error}")),
            })?;
            Ok(State::Zstd(decoder, source))
        }
        Some(FrameType::Lz4) => Ok(State::Lz4(Box::new(lz4_flex::frame::FrameDecoder::new(
            source,
        )))),
        Some(FrameType::Skippable) => {
            source.rest.read_exact(&mut word)?;
            skip(&mut source.rest, u32::from_le_bytes(word).into())?;
            Ok(State::Between(source))
        }
        None => Err(io::Error::other(
            "what follows the compressed data is neither zstd nor lz4",
        )),
    }
}

fn advance_zstd(mut decoder: Box<FrameDecoder>, mut source: Source) -> io::Result<State> {
    if decoder.is_finished() {
        let is_wrong = decoder
            .get_checksum_from_data()
            .is_some_and(|sum| Some(sum) != decoder.get_calculated_checksum());
        return if is_wrong {
            Err(io::Error::other("zstd: the checksum is wrong"))
        } else {
            Ok(State::Between(source))
        };
    }
    match decoder.decode_blocks(&mut source, BlockDecodingStrategy::UptoBlocks(1)) {
        Ok(_) => Ok(State::Zstd(decoder, source)),
        Err(error) => {
            // The decoder keeps a whole window back until its frame ends, and that may be all of the capture.
            let fault = source.fault(format_args!("zstd: {error}"));
            match decoder.decode_blocks(&ZSTD_END[..], BlockDecodingStrategy::All) {
                Ok(_) => Ok(State::Salvaging(decoder, fault)),
                Err(_) => Err(fault),
            }
        }
    }
}

/// Reads past exactly this many octets.
pub fn skip(input: &mut impl Read, octets: u64) -> io::Result<()> {
    let skipped = io::copy(&mut input.take(octets), &mut io::sink())?;
    if skipped == octets {
        Ok(())
    } else {
        Err(ErrorKind::UnexpectedEof.into())
    }
}
