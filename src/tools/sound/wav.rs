//! WAV files, in and out.
//!
//! The `hound` crate refuses several that people have: those from a pipe, whose length is unknown, those
//! with a chunk of odd length, and those of 64-bit floats.

use std::io::{self, Read};
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};

use super::RATE;

const RATES: RangeInclusive<u32> = 8000..=48_000;
const MAX_CHANNELS: u16 = 8;
/// What may stand before the samples, such as a picture.
const MAX_HEAD: u64 = 16 << 20;
const PCM: u16 = 1;
const FLOAT: u16 = 3;
const EXTENSIBLE: u16 = 0xFFFE;
/// The most samples that the 32-bit lengths of a file can count: 37 hours.
pub const MAX_SAMPLES: u32 = (u32::MAX - 44) / 2;

/// One channel, from -1 to 1.
pub struct Sound {
    pub rate: u32,
    pub samples: Vec<f32>,
}

struct Format {
    is_float: bool,
    channels: usize,
    rate: u32,
    /// The octets of one sample.
    width: usize,
}

/// Mixes the channels into one. It reads no more than `max_seconds`, and refuses a file that has more.
pub fn read(mut input: impl Read, max_seconds: usize) -> Result<Sound> {
    let (format, length) = read_head(&mut input)?;
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    let is_another_chunk = matches!(&start[..], b"LIST" | b"id3 " | b"ID3 ");
    ensure!(length > 0 || !is_another_chunk, "it has no samples");
    let input = start.as_slice().chain(input);
    // A program that writes to a pipe cannot know the length, and gives none or far too much.
    let mut input = input.take(if length == 0 { u64::MAX } else { length.into() });
    let (mut samples, mut block) = (Vec::new(), vec![0; format.channels * format.width]);
    while fill(&mut input, &mut block)? {
        let has_room = samples.len() < max_seconds * format.rate as usize;
        ensure!(has_room, "it is longer than {max_seconds} seconds");
        let sum: f32 = block.chunks(format.width).map(|it| format.sample(it)).sum();
        samples.push(sum / format.channels as f32);
    }
    ensure!(!samples.is_empty(), "it has no samples");
    Ok(Sound {
        rate: format.rate,
        samples,
    })
}

/// Reads up to the samples. Also returns how many octets of them there are said to be.
fn read_head(input: &mut impl Read) -> Result<(Format, u32)> {
    let mut input = input.take(MAX_HEAD);
    let mut riff = [0; 12];
    ensure!(
        fill(&mut input, &mut riff)?,
        "it is too short for a WAV file"
    );
    if let [b'I', b'D', b'3', _, _, _, size @ .., _, _] = riff {
        // A tag may stand before a WAV file too. Its size has seven bits in each octet.
        let size = size
            .iter()
            .fold(0, |sum, &it| (sum << 7) | u64::from(it & 0x7F));
        let (read, mut after) = ([riff[10], riff[11]], [0; 12]);
        let mut rest = read.as_slice().chain(&mut input);
        io::copy(&mut rest.by_ref().take(size), &mut io::sink())?;
        if fill(&mut rest, &mut after)? && after.starts_with(b"RIFF") {
            riff = after;
        }
    }
    if &riff[..4] != b"RIFF" || &riff[8..] != b"WAVE" {
        bail!("it is {}, and not a WAV file", what_it_is(&riff));
    }
    let (mut format, mut pad) = (None, Vec::new());
    loop {
        let mut head = [0; 8];
        ensure!(
            fill(&mut pad.as_slice().chain(&mut input), &mut head)?,
            "it ends before its samples begin"
        );
        let length = u32::from_le_bytes([head[4], head[5], head[6], head[7]]);
        if &head[..4] == b"data" {
            return Ok((
                format.context("its samples come before their format")?,
                length,
            ));
        }
        let mut chunk = Vec::new();
        input.by_ref().take(length.into()).read_to_end(&mut chunk)?;
        // Some programs leave out the octet that pads an odd chunk. A letter there begins the next one.
        pad.clear();
        input
            .by_ref()
            .take((length % 2).into())
            .read_to_end(&mut pad)?;
        pad.retain(u8::is_ascii_alphabetic);
        if &head[..4] == b"fmt " {
            format = Some(Format::parse(&chunk)?);
        }
    }
}

fn what_it_is(start: &[u8; 12]) -> &'static str {
    match start {
        [b'I', b'D', b'3', ..] | [0xFF, 0xE0..=0xFF, ..] => "MP3 or AAC",
        [b'O', b'g', b'g', b'S', ..] => "Ogg",
        [b'f', b'L', b'a', b'C', ..] => "FLAC",
        [b'F', b'O', b'R', b'M', ..] => "AIFF",
        [b'R', b'F', b'6', b'4', ..] => "RF64",
        [b'R', b'I', b'F', b'X', ..] => "big-endian RIFX",
        [b'#', b'!', b'A', b'M', b'R', ..] => "AMR",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "MP4",
        _ => "of an unknown kind",
    }
}

impl Format {
    fn parse(chunk: &[u8]) -> Result<Self> {
        let word = |at: usize| -> Result<u16> {
            let octets = chunk.get(at..).and_then(<[u8]>::first_chunk);
            Ok(u16::from_le_bytes(
                *octets.context("its format is cut short")?,
            ))
        };
        let (channels, block) = (word(2)?, word(12)?);
        let rate = u32::from(word(4)?) | u32::from(word(6)?) << 16;
        let tag = match word(0)? {
            EXTENSIBLE => word(24)?,
            tag => tag,
        };
        if tag != PCM && tag != FLOAT {
            let name = match tag {
                2 | 0x11 => "ADPCM".into(),
                6 => "A-law".into(),
                7 => "µ-law".into(),
                0x31 => "GSM".into(),
                0x55 => "MP3".into(),
                other => format!("format {other:#06x}"),
            };
            bail!("it is compressed as {name}, and only PCM and float are read");
        }
        ensure!(
            (1..=MAX_CHANNELS).contains(&channels),
            "it has {channels} channels, and 1 to {MAX_CHANNELS} are read"
        );
        ensure!(
            RATES.contains(&rate),
            "its sample rate is {rate} Hz, and 8000 to 48000 Hz are read"
        );
        let (is_float, width) = (tag == FLOAT, usize::from(block / channels));
        ensure!(
            block % channels == 0 && matches!((is_float, width), (false, 1..=4) | (true, 4 | 8)),
            "its samples have {} bits, and 8 to 32 are read, or floats of 32 or 64",
            8 * width
        );
        Ok(Self {
            is_float,
            channels: channels.into(),
            rate,
            width,
        })
    }

    /// Samples with fewer bits than their octets hold are aligned to the top, so only the width matters.
    fn sample(&self, octets: &[u8]) -> f32 {
        let value = match (self.is_float, octets) {
            (true, &[a, b, c, d]) => f32::from_le_bytes([a, b, c, d]),
            (true, _) => octets.try_into().map_or(0.0, f64::from_le_bytes) as f32,
            (false, &[unsigned]) => (f32::from(unsigned) - 128.0) / 128.0,
            (false, _) => {
                let mut word = [0; 4];
                word[4 - octets.len()..].copy_from_slice(octets);
                i32::from_le_bytes(word) as f32 / -(i32::MIN as f32)
            }
        };
        if value.is_nan() {
            0.0
        } else {
            value.clamp(-1.0, 1.0)
        }
    }
}

/// False if the input ends first.
fn fill(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<bool> {
    match input.read_exact(buffer) {
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        other => other.map(|()| true),
    }
}

/// What stands before so many samples of 16 bits, in one channel at 16 kHz.
pub fn head(samples: u32) -> Vec<u8> {
    let octets = 2 * samples.min(MAX_SAMPLES);
    let parts: [&[u8]; 12] = [
        b"RIFF",
        &(36 + octets).to_le_bytes(),
        b"WAVEfmt ",
        &16u32.to_le_bytes(),
        &PCM.to_le_bytes(),
        &1u16.to_le_bytes(),
        &RATE.to_le_bytes(),
        &(2 * RATE).to_le_bytes(),
        &2u16.to_le_bytes(),
        &16u16.to_le_bytes(),
        b"data",
        &octets.to_le_bytes(),
    ];
    parts.concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Two channels at 16 kHz, with a chunk of odd length before the samples and another after them.
    fn file(tag: u16, width: u16, samples: &[u8]) -> Vec<u8> {
        let mut file = head(0);
        file[20..22].copy_from_slice(&tag.to_le_bytes());
        file[22] = 2;
        file[32..34].copy_from_slice(&(2 * width).to_le_bytes());
        file[40..].copy_from_slice(&(samples.len() as u32).to_le_bytes());
        file.splice(36..36, *b"LIST\x03\0\0\0abc\0");
        [&file, samples, b"id3 \x08\0\0\0ABCDEFGH"].concat()
    }

    fn refusal(file: &[u8]) -> String {
        read(file, 1).err().expect("an error").to_string()
    }

    #[test]
    fn each_width_is_scaled_and_the_channels_are_mixed() {
        let floats = [(-1f32).to_le_bytes(), f32::NAN.to_le_bytes()].concat();
        let doubles = [(-7f64).to_le_bytes(), 0f64.to_le_bytes()].concat();
        let files = [
            file(PCM, 1, &[0, 128]),
            file(PCM, 2, &[0, 0x80, 0, 0]),
            file(PCM, 3, &[0, 0, 0x80, 0, 0, 0]),
            file(PCM, 4, &[0, 0, 0, 0x80, 0, 0, 0, 0]),
            file(FLOAT, 4, &floats),
            file(FLOAT, 8, &doubles),
        ];
        for file in files {
            assert_eq!(read(&file[..], 1).unwrap().samples, [-0.5]);
        }
    }

    #[test]
    fn a_file_from_a_pipe_is_read_to_its_end() {
        for length in [0, u32::MAX] {
            let mut file = [head(0), vec![0; 7]].concat();
            file[40..44].copy_from_slice(&length.to_le_bytes());
            assert_eq!(read(&file[..], 1).unwrap().samples.len(), 3);
        }
    }

    #[test]
    fn a_tag_in_front_and_a_missing_pad_are_passed_over() {
        let plain = file(PCM, 1, &[0, 128]);
        let tagged = [&b"ID3\x04\0\0\0\0\0\x03abc"[..], &plain[..]].concat();
        let unpadded = [&plain[..47], &plain[48..]].concat();
        for file in [tagged, unpadded] {
            assert_eq!(read(&file[..], 1).unwrap().samples, [-0.5]);
        }
    }

    #[test]
    fn a_refusal_names_its_cause() {
        let mut fast = file(PCM, 2, &[0; 4]);
        fast[24..28].copy_from_slice(&96_000u32.to_le_bytes());
        let cases = [
            (Vec::new(), "too short"),
            (b"ID3\x04 and so on".to_vec(), "MP3"),
            (file(7, 1, &[0; 2]), "µ-law"),
            (file(PCM, 8, &[0; 16]), "64 bits"),
            (fast, "96000 Hz"),
            (head(0), "no samples"),
            (file(PCM, 2, &[]), "no samples"),
            (head(0)[..30].to_vec(), "cut short"),
            ([head(0), vec![0; 32_002]].concat(), "longer than 1"),
        ];
        for (file, cause) in cases {
            assert!(refusal(&file).contains(cause), "{}", refusal(&file));
        }
    }

    proptest! {
        #![proptest_config(crate::fuzzing::seeded())]

        #[test]
        fn a_damaged_file_gives_an_error_or_samples_within_range(
            damage in prop::collection::vec((0..64usize, any::<u8>()), 0..6),
        ) {
            let mut file = file(FLOAT, 4, &[0x7F; 64]);
            for (at, octet) in damage {
                file[at] = octet;
            }
            if let Ok(sound) = read(&file[..], 1) {
                prop_assert!(sound.samples.iter().all(|it| (-1.0..=1.0).contains(it)));
            }
        }
    }
}
