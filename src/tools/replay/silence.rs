//! Shortening the stretches in which no call has anything to send.

use std::fmt;
use std::time::Duration;

use super::script::Script;
use crate::tools::capture::count;

/// What was taken out.
pub struct Skipped {
    silences: u64,
    kept: Duration,
    pub time: Duration,
}

/// Makes the cues count from the first, with no more than `kept` from one to the next. All calls move together.
pub fn shorten(scripts: &mut [Script], kept: Duration) -> Skipped {
    let mut times: Vec<_> = scripts
        .iter_mut()
        .flat_map(|script| &mut script.cues)
        .map(|cue| &mut cue.at)
        .collect();
    times.sort_unstable();
    let mut skipped = Skipped {
        silences: 0,
        kept,
        time: Duration::ZERO,
    };
    let first = times.first().map_or(Duration::ZERO, |at| **at);
    let mut previous = first;
    for at in times {
        let excess = (*at - previous).saturating_sub(kept);
        skipped.silences += u64::from(!excess.is_zero());
        skipped.time += excess;
        previous = *at;
        *at -= first + skipped.time;
    }
    skipped
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (silences, kept) = (count(self.silences, "silence"), self.kept.as_secs_f64());
        write!(f, "{silences} shortened to {kept} s, skipping ")?;
        match self.time.as_secs() {
            ..60 => write!(f, "{:.1} s", self.time.as_secs_f64())?,
            seconds @ ..3600 => write!(f, "{} min {} s", seconds / 60, seconds % 60)?,
            seconds => write!(f, "{} h {} min", seconds / 3600, seconds / 60 % 60)?,
        }
        write!(f, "; raise `--max-silence` to keep more")
    }
}
