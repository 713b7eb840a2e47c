//! The participants of a call.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::{IndexMap, IndexSet};

use crate::discard::Discard;
use crate::floor::path::Path;
use crate::floor::timer::SECOND;
use crate::floor::{Profile, Reference};
use crate::wire::Message;
use crate::wire::codes::id;

/// How many of the participants that left are remembered.
const MAX_DEPARTED: usize = 256;
/// Speech that trails a burst by less than this was on its way already, and earns no Floor Revoke.
pub const TRAIL: Duration = Duration::from_millis(500);

/// What only a few participants have is kept apart, so that the others cost nothing for it.
#[derive(Debug, Default)]
pub struct Roster {
    participants: IndexMap<Reference, Profile>,
    /// They have brought references, so they are non-controlling functions.
    relays: BTreeSet<Reference>,
    /// They have stopped their media with Unicast Media Flow Control.
    paused: BTreeSet<Reference>,
    /// Until then, their speech without permission earns no Floor Revoke.
    excused: BTreeMap<Reference, Instant>,
    /// A Floor Release is expected of them, in answer to such a Floor Revoke (6.5.5.3.9).
    owe_release: BTreeSet<Reference>,
    /// The latest last. The controller may go on serving them for a while.
    departed: Vec<Reference>,
    version: u64,
}

impl Roster {
    /// Makes room for so many more.
    pub fn reserve(&mut self, newcomers: usize) {
        self.participants.reserve_exact(newcomers);
    }

    /// Adds a participant, or gives one that is there a new profile. Says whether it is new.
    pub fn enrol(&mut self, reference: Reference, profile: Profile) -> bool {
        self.touch();
        self.participants.insert(reference, profile).is_none()
    }

    pub fn remove(&mut self, reference: Reference) {
        self.touch();
        self.participants.swap_remove(&reference);
        self.excused.remove(&reference);
        for set in [&mut self.relays, &mut self.paused, &mut self.owe_release] {
            set.remove(&reference);
        }
    }

    /// The latest last.
    pub fn note_departures(&mut self, leavers: impl DoubleEndedIterator<Item = Reference>) {
        let mut latest = IndexSet::new();
        for reference in leavers.rev().chain(self.departed().rev()) {
            if latest.insert(reference) && latest.len() == MAX_DEPARTED {
                break;
            }
        }
        self.departed = latest.into_iter().rev().collect();
    }

    pub fn has(&self, reference: Reference) -> bool {
        self.participants.contains_key(&reference)
    }

    pub fn profile(&self, reference: Reference) -> Result<&Profile, Discard> {
        self.participants
            .get(&reference)
            .ok_or(Discard::UnknownReference)
    }

    pub fn name(&self, reference: Reference) -> Arc<str> {
        self.profile(reference)
            .map(|profile| profile.names.id().into())
            .unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Reference, &Profile)> {
        self.participants
            .iter()
            .map(|(&reference, profile)| (reference, profile))
    }

    pub fn relays(&self) -> &BTreeSet<Reference> {
        &self.relays
    }

    pub fn paused(&self) -> &BTreeSet<Reference> {
        &self.paused
    }

    pub fn len(&self) -> usize {
        self.participants.len()
    }

    /// Whether nobody here could hear this path.
    pub fn is_alone(&self, path: &Path) -> bool {
        self.len() == 1 && path.is_direct()
    }

    pub fn has_left(&self, reference: Reference) -> bool {
        self.departed.contains(&reference)
    }

    pub fn departed(&self) -> impl DoubleEndedIterator<Item = Reference> {
        self.departed.iter().copied()
    }

    /// The path of a participant's message, if the participant may speak for it.
    pub fn path_of(&mut self, from: Reference, message: &Message) -> Result<Path, Discard> {
        let profile = self.participants.get(&from).ok_or(Discard::UnknownSource)?;
        let path = Path::of(from, message);
        let is_own = || {
            message
                .uri(id::USER_ID)
                .is_none_or(|named| named == profile.names.user())
        };
        if !(profile.chained || (path.is_direct() && is_own())) {
            return Err(Discard::NotAuthorised);
        }
        if !path.is_direct() {
            self.relays.insert(from);
        }
        Ok(path)
    }

    pub fn mark_as_relay(&mut self, reference: Reference) {
        self.relays.extend(self.known(reference));
    }

    pub fn pause(&mut self, reference: Reference, is_paused: bool) {
        self.touch();
        self.paused.remove(&reference);
        self.paused
            .extend(self.known(reference).filter(|_| is_paused));
    }

    pub fn on_burst_ended(&mut self, reference: Reference, now: Instant) {
        self.excuse(reference, now + TRAIL);
    }

    /// Whether this speech without permission earns a Floor Revoke. One a second is enough.
    pub fn on_speech_without_permission(&mut self, reference: Reference, now: Instant) -> bool {
        let is_due = self.known(reference).is_some()
            && self
                .excused
                .get(&reference)
                .is_none_or(|until| now >= *until);
        if is_due {
            self.excused.insert(reference, now + SECOND);
            self.owe_release.insert(reference);
        }
        is_due
    }

    /// Until then, its speech without permission earns no Floor Revoke.
    pub fn excuse(&mut self, reference: Reference, until: Instant) {
        self.excused.extend(self.known(reference).zip(Some(until)));
    }

    pub fn expects_release(&self, reference: Reference) -> bool {
        self.owe_release.contains(&reference)
    }

    /// Whether a Floor Release was expected. It no longer is.
    pub fn take_expected_release(&mut self, reference: Reference) -> bool {
        self.owe_release.remove(&reference)
    }

    /// Changes whenever who hears what may have.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn touch(&mut self) {
        self.version += 1;
    }

    fn known(&self, reference: Reference) -> Option<Reference> {
        self.has(reference).then_some(reference)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::tests::scene::profile;

    #[test]
    fn only_the_last_to_leave_are_remembered() {
        let mut roster = Roster::default();
        for reference in (0..=MAX_DEPARTED as u32).map(Reference) {
            assert!(
                roster.enrol(reference, profile("alice"))
                    && !roster.enrol(reference, profile("bob"))
            );
            roster.remove(reference);
            roster.note_departures([reference].into_iter());
        }
        assert_eq!(
            (
                roster.len(),
                roster.has_left(Reference(0)),
                roster.has_left(Reference(1))
            ),
            (0, false, true)
        );
    }
}
