//! What a capture holds that cannot be read, so that people are told of it.

use std::collections::BTreeMap;

/// Why a packet was passed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Omission {
    #[strum(to_string = "floor control cut short by the snap length; capture again with `-s 0`")]
    TruncatedFloor,
    #[strum(to_string = "cut short by the snap length; capture again with `-s 0`")]
    Truncated,
    #[strum(to_string = "IP fragments of UDP, which are not reassembled")]
    Fragment,
    #[strum(to_string = "encrypted (SRTCP), and by its clear header floor control")]
    Encrypted,
    #[strum(to_string = "link type {0}, which is not supported")]
    LinkType(u16),
    #[strum(to_string = "damaged headers")]
    Damaged,
}

/// How the reading of a capture went.
#[derive(Debug, Default)]
pub struct Summary {
    /// All of them, of any protocol.
    pub packets: u64,
    /// Why reading stopped before the end of the file.
    pub(super) damage: Option<String>,
    omitted: BTreeMap<Omission, Run>,
}

#[derive(Debug)]
struct Run {
    first: u64,
    count: u64,
}

impl Summary {
    /// Notes that the latest packet was passed over.
    pub(super) fn omit(&mut self, omission: Omission) {
        self.omitted.entry(omission).or_insert(Run { first: self.packets, count: 0 }).count += 1;
    }

    /// One line for each sort of thing that could not be read.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let omitted = self.omitted.iter().map(|(omission, run)| {
            format!("{} skipped, first number {}: {omission}", count(run.count, "packet"), run.first)
        });
        omitted.chain(self.damage.iter().map(|damage| format!("after {}, {damage}", count(self.packets, "packet"))))
    }
}

/// A number with its noun.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
