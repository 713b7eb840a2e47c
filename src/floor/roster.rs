//! The participants of a call.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;

use super::path::Path;
use super::timer::SECOND;
use super::{Profile, Reference};
use crate::discard::Discard;
use crate::wire::Message;
use crate::wire::codes::id;

/// How many of the participants that left are remembered.
const MAX_DEPARTED: usize = 256;
/// Speech that trails a burst by less than this was on its way already, and earns no Floor Revoke.
pub const TRAIL: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub struct Roster {
    participants: IndexMap<Reference, Participant>,
    /// The latest last. The controller may go on serving them for a while.
    departed: VecDeque<Reference>,
    version: u64,
}

#[derive(Debug)]
pub struct Participant {
    profile: Profile,
    is_relay: bool,
    is_paused: bool,
    /// Until then, its speech without permission earns no Floor Revoke.
    excused_until: Option<Instant>,
    /// A Floor Release is expected, in answer to such a Floor Revoke (6.5.5.3.9).
    owes_release: bool,
}

impl Participant {
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// It has brought references, so it is a non-controlling function.
    pub fn is_relay(&self) -> bool {
        self.is_relay
    }

    /// It stopped its media with Unicast Media Flow Control.
    pub fn is_paused(&self) -> bool {
        self.is_paused
    }
}

impl Roster {
    /// Adds a participant, or gives one that is there a new profile. Says whether it is new.
    pub fn enrol(&mut self, reference: Reference, profile: Profile) -> bool {
        self.touch();
        if let Some(known) = self.participants.get_mut(&reference) {
            known.profile = profile;
            return false;
        }
        let new = Participant { profile, is_relay: false, is_paused: false, excused_until: None, owes_release: false };
        self.participants.insert(reference, new);
        true
    }

    pub fn remove(&mut self, reference: Reference) {
        self.touch();
        self.participants.shift_remove(&reference);
        self.note_departure(reference);
    }

    pub fn note_departure(&mut self, reference: Reference) {
        if !self.has_left(reference) {
            self.departed.drain(..(self.departed.len() + 1).saturating_sub(MAX_DEPARTED));
            self.departed.push_back(reference);
        }
    }

    pub fn get(&self, reference: Reference) -> Option<&Participant> {
        self.participants.get(&reference)
    }

    pub fn profile(&self, reference: Reference) -> Result<&Profile, Discard> {
        self.get(reference).map(Participant::profile).ok_or(Discard::UnknownReference)
    }

    pub fn name(&self, reference: Reference) -> Arc<str> {
        self.get(reference).map(|known| known.profile.id.clone()).unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Reference, &Participant)> {
        self.participants.iter().map(|(&reference, participant)| (reference, participant))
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

    pub fn departed(&self) -> impl Iterator<Item = Reference> {
        self.departed.iter().copied()
    }

    /// The path of a participant's message, if the participant may speak for it.
    pub fn path_of(&mut self, from: Reference, message: &Message) -> Result<Path, Discard> {
        let participant = self.participants.get_mut(&from).ok_or(Discard::UnknownSource)?;
        let path = Path::of(from, message);
        let is_own = || message.uri(id::USER_ID).is_none_or(|named| *named == *participant.profile.user);
        if !(participant.profile.chained || (path.is_direct() && is_own())) {
            return Err(Discard::NotAuthorised);
        }
        participant.is_relay |= !path.is_direct();
        Ok(path)
    }

    pub fn mark_as_relay(&mut self, reference: Reference) {
        self.change(reference, |known| known.is_relay = true);
    }

    pub fn pause(&mut self, reference: Reference, is_paused: bool) {
        self.touch();
        self.change(reference, |known| known.is_paused = is_paused);
    }

    pub fn on_burst_ended(&mut self, reference: Reference, now: Instant) {
        self.change(reference, |known| known.excused_until = Some(now + TRAIL));
    }

    /// Whether this speech without permission earns a Floor Revoke. One a second is enough.
    pub fn on_speech_without_permission(&mut self, reference: Reference, now: Instant) -> bool {
        let revoke = |known: &mut Participant| {
            let is_due = known.excused_until.is_none_or(|until| now >= until);
            if is_due {
                (known.excused_until, known.owes_release) = (Some(now + SECOND), true);
            }
            is_due
        };
        self.change(reference, revoke)
    }

    /// Whether a Floor Release was expected. It no longer is.
    pub fn take_expected_release(&mut self, reference: Reference) -> bool {
        self.change(reference, |known| std::mem::take(&mut known.owes_release))
    }

    /// Changes whenever who hears what may have.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn touch(&mut self) {
        self.version += 1;
    }

    fn change<T: Default>(&mut self, reference: Reference, change: impl FnOnce(&mut Participant) -> T) -> T {
        self.participants.get_mut(&reference).map(change).unwrap_or_default()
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
            assert!(roster.enrol(reference, profile("alice")) && !roster.enrol(reference, profile("bob")));
            roster.remove(reference);
        }
        assert_eq!((roster.len(), roster.has_left(Reference(0)), roster.has_left(Reference(1))), (0, false, true));
    }
}
