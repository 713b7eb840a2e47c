//! The timers of many transactions.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use sipx_sip::Timer;

use crate::sip::Time;

/// One of the library's timers, or one of ours.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Alarm {
    Library(Timer),
    /// Our 200 is sent again, since its ACK has not come (RFC 3261 13.3.1.4).
    RepeatAnswer,
    /// An INVITE has been without a final response for too long.
    GiveUp,
}

/// None is ever cancelled. A state machine ignores one that no longer applies, and each expires within minutes.
#[derive(Default)]
pub struct Timers(BinaryHeap<Reverse<(Time, u64, usize)>>);

const OURS: [Alarm; 2] = [Alarm::RepeatAnswer, Alarm::GiveUp];

fn all() -> impl Iterator<Item = Alarm> {
    OURS.into_iter().chain(Timer::ALL.map(Alarm::Library))
}

impl Timers {
    pub fn set(&mut self, at: Time, transaction: u64, alarm: Alarm) {
        if let Some(index) = all().position(|known| known == alarm) {
            self.0.push(Reverse((at, transaction, index)));
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0.peek().map(|Reverse((at, ..))| *at)
    }

    pub fn take_due(&mut self, now: Time) -> Option<(u64, Alarm)> {
        if self.deadline()? > now {
            return None;
        }
        let Reverse((_, transaction, index)) = self.0.pop()?;
        Some((transaction, all().nth(index)?))
    }
}
