//! Messages that are due on a path.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::floor::path::Path;
use crate::wire::Kind;

/// Beyond this many, the oldest is forgotten.
const LIMIT: usize = 1024;
/// A sender gives up long before this.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub struct Expected(VecDeque<(Path, Kind, Instant)>);

impl Expected {
    pub fn insert(&mut self, path: &Path, kind: Kind, now: Instant) {
        self.take(path, kind, now);
        if self.0.len() == LIMIT {
            self.0.pop_front();
        }
        self.0.push_back((path.clone(), kind, now + PATIENCE));
    }

    /// Whether it was due. It no longer is.
    pub fn take(&mut self, path: &Path, kind: Kind, now: Instant) -> bool {
        self.0.retain(|(.., until)| now < *until);
        let index = self
            .0
            .iter()
            .position(|(due_on, due, _)| due_on == path && *due == kind);
        index.and_then(|index| self.0.remove(index)).is_some()
    }

    pub fn paths(&self, kind: Kind, now: Instant) -> impl Iterator<Item = &Path> {
        self.0
            .iter()
            .filter(move |(_, due, until)| *due == kind && now < *until)
            .map(|(path, ..)| path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::Reference;

    #[test]
    fn a_message_is_due_once_and_not_for_ever() {
        let (now, path, mut expected) = (
            Instant::now(),
            Path::direct(Reference(1)),
            Expected::default(),
        );
        [Kind::FloorAck, Kind::FloorAck, Kind::FloorDeny]
            .into_iter()
            .for_each(|kind| expected.insert(&path, kind, now));
        assert!(
            expected.take(&path, Kind::FloorAck, now) && !expected.take(&path, Kind::FloorAck, now)
        );
        assert!(!expected.take(&path, Kind::FloorDeny, now + PATIENCE));
    }
}
