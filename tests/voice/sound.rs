//! Making sound, and telling what a recording holds.

use std::f64::consts::TAU;
use std::path::{Path, PathBuf};

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};

use crate::support::Relay;

pub const FRAME: usize = 320;

pub fn tone(hertz: f64, seconds: f64, rate: u32) -> Vec<i16> {
    let sample = |n| (9000.0 * (TAU * hertz * f64::from(n) / f64::from(rate)).sin()) as i16;
    (0..(seconds * f64::from(rate)) as u32)
        .map(sample)
        .collect()
}

/// A tone of 450 Hz as a recorder would store it: at 44.1 kHz, in two channels of 24 bits.
pub fn file(relay: &Relay, seconds: f64) -> PathBuf {
    let path = relay.path(&format!("said-{seconds}.wav"));
    let spec = WavSpec {
        channels: 2,
        sample_rate: 44_100,
        bits_per_sample: 24,
        sample_format: SampleFormat::Int,
    };
    let mut writer = WavWriter::create(&path, spec).unwrap();
    for sample in tone(450.0, seconds, spec.sample_rate) {
        for _ in 0..spec.channels {
            writer.write_sample(i32::from(sample) << 8).unwrap();
        }
    }
    writer.finalize().unwrap();
    path
}

pub fn recording(path: &Path) -> Vec<i16> {
    let reader = WavReader::open(path).unwrap();
    assert_eq!(
        (reader.spec().sample_rate, reader.spec().channels),
        (16_000, 1)
    );
    reader.into_samples().map(Result::unwrap).collect()
}

/// How much of the energy is at this frequency, which must be a multiple of 50 Hz.
pub fn share(samples: &[i16], hertz: f64) -> f64 {
    let (mut there, mut all) = (0.0, 1.0);
    for frame in samples.chunks(FRAME) {
        let (mut sine, mut cosine) = (0.0, 0.0);
        for (n, &sample) in frame.iter().enumerate() {
            let (angle, sample) = (TAU * hertz * n as f64 / 16_000.0, f64::from(sample));
            sine += sample * angle.sin();
            cosine += sample * angle.cos();
            all += sample * sample;
        }
        there += 2.0 * (sine * sine + cosine * cosine) / FRAME as f64;
    }
    there / all
}

/// Without the frames of pure silence, which stand wherever no packet was due.
pub fn sounding(samples: &[i16]) -> Vec<i16> {
    let frames = samples
        .chunks(FRAME)
        .filter(|frame| frame.iter().any(|&it| it != 0));
    frames.flatten().copied().collect()
}
