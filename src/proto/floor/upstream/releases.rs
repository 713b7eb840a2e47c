//! The paths whose requests are closed, and the Floor Releases that the controller is owed for them.
//!
//! Nothing sends a Floor Release of its own making. It is owed here instead, and [`caution`](super::caution) pays it.

use std::time::{Duration, Instant};

use super::sender::Sender;
use crate::floor::path::Path;

/// How many closed paths are remembered with a debt, and how many without.
const MAX_OWED: usize = 512;
const MAX_SETTLED: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Debt {
    None,
    /// The controller has just granted or revoked the path, so it holds the floor for it.
    Certain,
    /// The controller has taken the floor from it unasked. Some go on holding it for the path, whoever talks next.
    Lingering,
    /// The controller may hold something for it. The Floor Release goes up this many more times, a beat apart.
    Likely(u8),
}

impl Debt {
    pub const LIKELY: Self = Self::Likely(3);
    /// It waits for the next merge.
    pub const DORMANT: Self = Self::Likely(0);
}

/// The latest last.
#[derive(Debug, Default)]
pub struct Releases {
    closed: Vec<Closed>,
    /// When the last Floor Release went up, until the controller says who is next.
    awaited: Option<(Instant, Debt)>,
}

#[derive(Debug)]
struct Closed {
    sender: Sender,
    debt: Debt,
    /// No Floor Release goes up before this: it is a beat after the last.
    due: Instant,
}

impl Releases {
    pub fn sender(&self, path: &Path) -> Option<&Sender> {
        self.closed
            .iter()
            .map(|closed| &closed.sender)
            .find(|sender| sender.path == *path)
    }

    /// Closes a path. A request that never went up leaves an earlier one's debt as it is.
    pub fn owe(&mut self, sender: Sender, debt: Debt, from: Instant) {
        let earlier = self
            .closed
            .iter()
            .position(|closed| closed.sender.path == sender.path);
        let earlier = earlier.map(|index| self.closed.remove(index));
        let due = earlier
            .as_ref()
            .map_or(from, |earlier| earlier.due.max(from));
        let debt = earlier
            .filter(|_| debt == Debt::None)
            .map_or(debt, |earlier| earlier.debt);
        self.closed.push(Closed { sender, debt, due });
        for (is_settled, limit) in [(true, MAX_SETTLED), (false, MAX_OWED)] {
            let alike = self
                .closed
                .iter()
                .enumerate()
                .filter(|(_, closed)| (closed.debt == Debt::None) == is_settled);
            if let Some((oldest, _)) = alike.rev().nth(limit) {
                self.closed.remove(oldest);
            }
        }
    }

    /// A user's own Floor Release has gone up. It is repeated like one of ours.
    pub fn on_sent_by_user(&mut self, sender: Sender, beat: Duration, now: Instant) {
        self.owe(sender, Debt::Likely(2), now + beat);
        self.awaited = Some((now, Debt::Certain));
    }

    /// The path asks for the floor again.
    pub fn reopen(&mut self, path: &Path) {
        self.closed.retain(|closed| closed.sender.path != *path);
    }

    pub fn settle(&mut self, path: &Path) {
        self.closed
            .iter_mut()
            .filter(|closed| closed.sender.path == *path)
            .for_each(|closed| closed.debt = Debt::None);
    }

    /// The controller has said who has the floor. That settles all debts but those of the kind that `outlasts` it.
    pub fn on_floor_moved(&mut self, outlasts: &[Debt]) {
        self.awaited = None;
        let settled = self
            .closed
            .iter_mut()
            .filter(|closed| !outlasts.contains(&closed.debt));
        settled.for_each(|closed| closed.debt = Debt::None);
    }

    /// Somebody else seems to have the floor, which we took the controller to hold for us.
    pub fn doubt(&mut self) {
        self.closed
            .iter_mut()
            .filter(|closed| closed.debt == Debt::Certain)
            .for_each(|closed| closed.debt = Debt::LIKELY);
    }

    /// Whatever is owed is worth another try, as the link may be back.
    pub fn revive(&mut self, debt: Debt, now: Instant) {
        for closed in self
            .closed
            .iter_mut()
            .filter(|closed| matches!(closed.debt, Debt::Likely(_)))
        {
            (closed.debt, closed.due) = (debt, now);
        }
    }

    pub fn owed(&self) -> impl Iterator<Item = &Sender> {
        self.closed
            .iter()
            .filter(|closed| closed.debt != Debt::None)
            .map(|closed| &closed.sender)
    }

    /// The debts that are still to be paid, each with its time, the earliest closed first.
    pub fn unpaid(&self) -> impl DoubleEndedIterator<Item = (&Path, Debt, Instant)> {
        let unpaid = self
            .closed
            .iter()
            .filter(|closed| ![Debt::None, Debt::DORMANT].contains(&closed.debt));
        unpaid.map(|closed| (&closed.sender.path, closed.debt, closed.due))
    }

    /// Notes that a Floor Release goes up for this path, and returns its sender.
    pub fn pay(&mut self, path: &Path, beat: Duration, now: Instant) -> Option<&Sender> {
        let closed = self
            .closed
            .iter_mut()
            .find(|closed| closed.sender.path == *path)?;
        self.awaited = Some((now, closed.debt));
        closed.debt = if let Debt::Likely(left) = closed.debt {
            Debt::Likely(left - 1)
        } else {
            Debt::Likely(2)
        };
        closed.due = now + beat;
        Some(&closed.sender)
    }

    /// When the last Floor Release went up and for what debt, if the controller has not answered it.
    pub fn awaited(&self) -> Option<(Instant, Debt)> {
        self.awaited
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::{Reference, Settings};

    fn sender(reference: usize) -> Sender {
        Sender::own(Reference(reference as u32), 1, &Settings::default())
    }

    #[test]
    fn a_debt_is_paid_three_times_and_then_waits_to_be_revived() {
        let (now, mut releases) = (Instant::now(), Releases::default());
        releases.owe(sender(1), Debt::Certain, now);
        releases.owe(sender(1), Debt::None, now);
        for _ in 0..3 {
            assert_eq!(releases.unpaid().count(), 1);
            releases.pay(&sender(1).path, Duration::ZERO, now);
        }
        assert_eq!((releases.unpaid().count(), releases.owed().count()), (0, 1));
        releases.revive(Debt::LIKELY, now);
        assert_eq!(releases.unpaid().count(), 1);
        releases.on_floor_moved(&[]);
        assert!(releases.owed().count() == 0 && releases.sender(&sender(1).path).is_some());
    }

    #[test]
    fn settled_paths_never_crowd_out_debts() {
        let (now, mut releases) = (Instant::now(), Releases::default());
        (0..2 * MAX_OWED).for_each(|path| {
            releases.owe(
                sender(path),
                if path <= MAX_OWED {
                    Debt::LIKELY
                } else {
                    Debt::None
                },
                now,
            )
        });
        assert_eq!(
            (releases.owed().count(), releases.closed.len()),
            (MAX_OWED, MAX_OWED + MAX_SETTLED)
        );
    }
}
