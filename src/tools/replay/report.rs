//! What a run counts, and how it is told.

use std::time::Duration;
use std::{fmt, io};

use hdrhistogram::Histogram;
use serde::Serialize;

use super::Controller;
use super::calls::Plane;
use super::ledger::{Fault, Timing};
use crate::tools::capture::count;

/// TS 22.179 asks for access time and for mouth-to-ear delay under this, in 95% of cases.
const TARGET_MS: f64 = 300.0;
/// The generator is the limit if more than 5% of its packets are later than one frame of speech.
const TOLERATED_LAG_MS: f64 = 20.0;
const MAX_INCIDENTS: usize = 10;

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub sent: u64,
    /// Each listener's copy counts.
    pub received: u64,
    pub lost: u64,
    pub mismatched: u64,
}

#[derive(Default, Serialize)]
struct Mismatches {
    duplicated: u64,
    corrupted: u64,
    unexpected: u64,
}

/// In microseconds, up to an hour.
pub struct Delays(Histogram<u64>);

impl Default for Delays {
    fn default() -> Self {
        Self(Histogram::new_with_max(3_600_000_000, 3).expect("these bounds are valid"))
    }
}

impl Delays {
    pub fn record(&mut self, delay: Duration) {
        self.0.saturating_record(delay.as_micros() as u64);
    }

    fn percentiles(&self) -> Option<Percentiles> {
        let [p50, p95, p99, max] =
            [0.5, 0.95, 0.99, 1.0].map(|share| self.0.value_at_quantile(share) as f64 / 1000.0);
        (!self.0.is_empty()).then_some(Percentiles {
            count: self.0.len(),
            p50,
            p95,
            p99,
            max,
        })
    }
}

/// The running counts. Their size does not depend on how long a run is.
#[derive(Default)]
pub struct Tally {
    planes: [Counts; 2],
    mismatches: Mismatches,
    incidents: Vec<String>,
    lag: Delays,
    pub floor_access: Delays,
    pub speech_delay: Delays,
    /// Speech that was not sent because its talker lacked the floor.
    pub withheld: u64,
    /// Datagrams that our own sockets could not send or keep.
    pub dropped: u64,
}

impl Tally {
    pub fn plane(&mut self, plane: Plane) -> &mut Counts {
        &mut self.planes[plane as usize]
    }

    pub fn total(&self) -> Counts {
        let [floor, speech] = self.planes;
        Counts {
            sent: floor.sent + speech.sent,
            received: floor.received + speech.received,
            lost: floor.lost + speech.lost,
            mismatched: floor.mismatched + speech.mismatched,
        }
    }

    /// Counts an attempt to send, and says whether it went.
    pub fn send(&mut self, plane: Plane, outcome: io::Result<()>, timing: Timing) -> bool {
        self.lag.record(timing.sent - timing.ready);
        match &outcome {
            Ok(()) => self.plane(plane).sent += 1,
            Err(error) => {
                self.dropped += 1;
                self.note(|| format!("a packet could not be sent: {error}"));
            }
        }
        outcome.is_ok()
    }

    pub fn lose(&mut self, plane: Plane, incident: impl FnOnce() -> String) {
        self.plane(plane).lost += 1;
        self.note(incident);
    }

    pub fn mismatch(&mut self, plane: Plane, fault: Fault, incident: impl FnOnce() -> String) {
        self.plane(plane).mismatched += 1;
        *match fault {
            Fault::Duplicated => &mut self.mismatches.duplicated,
            Fault::Corrupted => &mut self.mismatches.corrupted,
            Fault::Unexpected => &mut self.mismatches.unexpected,
        } += 1;
        self.note(incident);
    }

    fn note(&mut self, incident: impl FnOnce() -> String) {
        if self.incidents.len() < MAX_INCIDENTS {
            self.incidents.push(incident());
        }
    }
}

/// In milliseconds.
#[derive(Clone, Copy, Serialize)]
struct Percentiles {
    count: u64,
    p50: f64,
    p95: f64,
    p99: f64,
    max: f64,
}

#[derive(Serialize)]
struct Judged {
    #[serde(flatten)]
    percentiles: Percentiles,
    meets_target: bool,
}

#[derive(Serialize)]
struct Generator {
    was_the_limit: bool,
    lag_ms: Option<Percentiles>,
    dropped: u64,
}

/// What a run played.
#[derive(Serialize)]
pub struct Load {
    pub calls: usize,
    pub participants: usize,
    pub controller: Controller,
    pub speed: f64,
    pub speed_asked: f64,
    /// The recorded silence that was left out of each pass.
    pub skipped_seconds: f64,
}

/// The outcome of a run.
#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    load: Load,
    seconds: f64,
    interrupted: bool,
    #[serde(flatten)]
    pub total: Counts,
    floor: Counts,
    speech: Counts,
    mismatches: Mismatches,
    withheld: u64,
    target_ms: f64,
    floor_access_ms: Option<Judged>,
    speech_delay_ms: Option<Judged>,
    generator: Generator,
    incidents: Vec<String>,
}

impl Report {
    pub(super) fn new(load: Load, tally: Tally, elapsed: Duration, interrupted: bool) -> Self {
        let judge = |delays: &Delays| {
            delays.percentiles().map(|percentiles| Judged {
                percentiles,
                meets_target: percentiles.p95 < TARGET_MS,
            })
        };
        let lag_ms = tally.lag.percentiles();
        let is_late = lag_ms.is_some_and(|lag| lag.p95 > TOLERATED_LAG_MS);
        let was_the_limit = is_late || tally.dropped > 0 || load.speed < load.speed_asked;
        Self {
            load,
            seconds: elapsed.as_millis() as f64 / 1000.0,
            interrupted,
            total: tally.total(),
            floor: tally.planes[Plane::Floor as usize],
            speech: tally.planes[Plane::Media as usize],
            withheld: tally.withheld,
            target_ms: TARGET_MS,
            floor_access_ms: judge(&tally.floor_access),
            speech_delay_ms: judge(&tally.speech_delay),
            generator: Generator {
                was_the_limit,
                lag_ms,
                dropped: tally.dropped,
            },
            mismatches: tally.mismatches,
            incidents: tally.incidents,
        }
    }

    fn write_remarks(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Counts {
            received,
            lost,
            mismatched,
            ..
        } = self.total;
        if self.withheld > 0 {
            writeln!(
                f,
                "Not sent, because the talker lacked the floor: {}.",
                count(self.withheld, "speech packet")
            )?;
        }
        if let Generator {
            was_the_limit: true,
            lag_ms: Some(lag),
            dropped,
        } = self.generator
        {
            let (late, dropped) = (lag.p95, count(dropped, "packet"));
            writeln!(
                f,
                "The generator was the limit. It ran {late:.0} ms late (p95), and dropped {dropped}."
            )?;
        }
        if self.load.speed < self.load.speed_asked {
            let speed = self.load.speed;
            writeln!(
                f,
                "It played at speed {speed}, to stay within a relay's rate limits. For more load, add copies."
            )?;
        }
        if lost + mismatched == 0 {
            return write!(f, "Nothing was lost or mismatched.");
        }
        let Mismatches {
            duplicated,
            corrupted,
            unexpected,
        } = self.mismatches;
        let share = 100.0 * lost as f64 / (received + lost).max(1) as f64;
        write!(
            f,
            "{share:.3}% lost, {duplicated} duplicated, {corrupted} corrupted, {unexpected} unexpected. First:"
        )?;
        self.incidents
            .iter()
            .try_for_each(|incident| write!(f, "\n  {incident}"))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (calls, users) = (
            count(self.load.calls as u64, "call"),
            count(self.load.participants as u64, "participant"),
        );
        let controller = if self.load.controller == Controller::Own {
            "our own"
        } else {
            "the recorded"
        };
        let end = if self.interrupted {
            ", until interrupted"
        } else {
            ""
        };
        writeln!(
            f,
            "Played {calls} with {users} and {controller} controller for {:.1} s{end}.\n",
            self.seconds
        )?;

        writeln!(
            f,
            "{:14}{:>12}{:>12}{:>12}{:>12}",
            "PACKETS", "SENT", "RECEIVED", "LOST", "MISMATCHED"
        )?;
        for (name, counts) in [("floor control", self.floor), ("speech", self.speech)] {
            let Counts {
                sent,
                received,
                lost,
                mismatched,
            } = counts;
            writeln!(f, "{name:14}{sent:12}{received:12}{lost:12}{mismatched:12}")?;
        }
        let target = format!("95% UNDER {TARGET_MS} (TS 22.179)");
        writeln!(
            f,
            "\n{:14}{:>12}{:>12}{:>12}{:>12}  {target}",
            "MILLISECONDS", "P50", "P95", "P99", "MAX"
        )?;
        for (name, judged) in [
            ("floor access", &self.floor_access_ms),
            ("speech delay", &self.speech_delay_ms),
        ] {
            match judged {
                Some(Judged {
                    percentiles:
                        Percentiles {
                            p50, p95, p99, max, ..
                        },
                    meets_target,
                }) => {
                    let verdict = if *meets_target { "met" } else { "MISSED" };
                    writeln!(
                        f,
                        "{name:14}{p50:12.2}{p95:12.2}{p99:12.2}{max:12.2}  {verdict}"
                    )?;
                }
                None => writeln!(
                    f,
                    "{name:14}{0:>12}{0:>12}{0:>12}{0:>12}  not measured",
                    "-"
                )?,
            }
        }
        writeln!(f)?;
        self.write_remarks(f)
    }
}
