//! Medians with their spread, and the verdict on each target.

use std::fmt;
use std::time::Duration;

use comfy_table::{Table, presets};

/// One quantity, as it was measured in each round.
#[derive(Clone, Default)]
pub struct Figure(Vec<f64>);

impl Figure {
    pub fn push(&mut self, value: f64) {
        self.0.push(value);
    }

    /// Round by round, so that what slowed the machine for a while cancels out.
    pub fn relative_to(&self, other: &Self) -> Self {
        self.0
            .iter()
            .zip(&other.0)
            .map(|(own, other)| own / other)
            .collect()
    }

    /// The lowest, the median and the highest.
    pub fn spread(&self) -> [f64; 3] {
        let mut values = self.0.clone();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        [
            values[0],
            values[last / 2].midpoint(values[last.div_ceil(2)]),
            values[last],
        ]
    }

    pub fn median(&self) -> f64 {
        self.spread()[1]
    }
}

impl FromIterator<f64> for Figure {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        let [lowest, median, highest] = self.spread();
        let places = [100.0, 10.0]
            .iter()
            .filter(|&&bound| median < bound)
            .count();
        write!(f, "{median:.places$}")?;
        if self.0.len() > 1 {
            write!(f, " ({lowest:.places$} to {highest:.places$})")
        } else {
            Ok(())
        }
    }
}

pub fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

pub fn print_table<const N: usize>(
    title: &str,
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) {
    println!(
        "\n{title}\n\n{}",
        Table::new()
            .load_style(presets::ASCII_MARKDOWN)
            .set_header(header)
            .add_rows(rows)
    );
}

#[derive(Clone, Copy)]
pub enum Limit {
    AtMost(f64),
    Under(f64),
    AtLeast(f64),
}

/// The targets that have been measured so far.
pub struct Report {
    judges: bool,
    rows: Vec<[String; 4]>,
}

impl Report {
    pub fn new(judges: bool) -> Self {
        Self {
            judges,
            rows: Vec::new(),
        }
    }

    /// Holds a figure's median to its target.
    pub fn judge(&mut self, what: impl Into<String>, figure: &Figure, limit: Limit) {
        let (target, is_met) = match limit {
            Limit::AtMost(most) => (format!("at most {most}"), figure.median() <= most),
            Limit::AtLeast(least) => (format!("at least {least}"), figure.median() >= least),
            Limit::Under(bound) => (format!("under {bound}"), figure.median() < bound),
        };
        self.rows.push([
            what.into(),
            figure.to_string(),
            target,
            if is_met { "met" } else { "MISSED" }.into(),
        ]);
    }

    pub fn skip(&mut self, what: impl Into<String>, why: &str) {
        let what = what.into();
        println!("\nSkipped: {what}: {why}.");
        self.rows
            .push([what, why.into(), String::new(), "SKIPPED".into()]);
    }

    pub fn conclude(self) {
        if !self.judges {
            println!("\nThe benchmark works. A quick run judges no target.");
        } else if !self.rows.is_empty() {
            print_table(
                "Targets",
                ["What", "Measured", "Target", "Verdict"],
                self.rows,
            );
        }
    }
}
