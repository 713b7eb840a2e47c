//! From any sample rate to that of AMR-WB.

use anyhow::Result;
use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{Fft, FixedSync, Resampler};

use super::RATE;
use super::wav::Sound;

const CHUNK: usize = 1024;

pub fn to_wideband(Sound { rate, mut samples }: Sound) -> Result<Vec<i16>> {
    if rate != RATE {
        let mut resampler =
            Fft::<f32>::new(rate as usize, RATE as usize, CHUNK, 1, FixedSync::Both)?;
        let input = InterleavedSlice::new(&samples, 1, samples.len())?;
        samples = resampler
            .process_all(&input, samples.len(), None)?
            .take_data();
    }
    // The cast saturates, so the filter's overshoot cannot wrap around.
    Ok(samples
        .into_iter()
        .map(|it| (it * 32768.0).round() as i16)
        .collect())
}

#[cfg(test)]
mod tests {
    use std::f32::consts::TAU;

    use super::*;

    /// The length and the peak, away from its ends, of half a second of a tone at half the full scale.
    fn resampled(rate: u32, hertz: f32) -> (usize, i16) {
        let samples = (0..rate / 2).map(|n| 0.5 * (TAU * hertz * n as f32 / rate as f32).sin());
        let samples = samples.collect();
        let wideband = to_wideband(Sound { rate, samples }).unwrap();
        (wideband.len(), *wideband[2000..6000].iter().max().unwrap())
    }

    #[test]
    fn speech_keeps_its_length_and_level_and_what_is_too_high_does_not_fold_back() {
        for rate in [8000, 11_025, 16_000, 22_050, 44_100, 48_000] {
            let (length, peak) = resampled(rate, 1010.0);
            assert!(
                length.abs_diff(8000) <= 1 && peak.abs_diff(16_384) < 200,
                "{rate}: {length}, {peak}"
            );
        }
        assert!(resampled(48_000, 10_000.0).1 < 50);
    }
}
