//! Sound for `calls say` and `calls listen`. The relay itself never decodes speech.

pub mod amr_wb;
pub mod playout;
pub mod resample;
pub mod wav;

/// AMR-WB's sample rate, and the samples in its frame of 20 ms.
pub const RATE: u32 = 16_000;
pub const FRAME: usize = 320;
