//! Messages that are expected on a path.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::floor::path::Path;
use crate::wire::Kind;

/// Beyond this many, the oldest is forgotten.
const LIMIT: usize = 1024;
/// Whoever waits for such a message gives up long before this.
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

    /// Says whether it was expected. It no longer is.
    pub fn take(&mut self, path: &Path, kind: Kind, now: Instant) -> bool {
        self.0.retain(|(.., until)| now < *until);
        let before = self.0.len();
        self.0
            .retain(|(on, what, _)| !(on == path && *what == kind));
        self.0.len() < before
    }

    pub fn paths(&self, kind: Kind, now: Instant) -> impl Iterator<Item = &Path> {
        let current = self
            .0
            .iter()
            .filter(move |(_, what, until)| *what == kind && now < *until);
        current.map(|(path, ..)| path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::Reference;

    #[test]
    fn a_message_is_expected_once_and_not_for_ever() {
        let (now, path) = (Instant::now(), Path::direct(Reference(1)));
        let mut expected = Expected::default();
        for kind in [Kind::FloorAck, Kind::FloorAck, Kind::FloorDeny] {
            expected.insert(&path, kind, now);
        }
        assert!(expected.take(&path, Kind::FloorAck, now));
        assert!(!expected.take(&path, Kind::FloorAck, now));
        assert!(!expected.take(&path, Kind::FloorDeny, now + PATIENCE));
    }
}
