//! The participants of a call.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use indexmap::IndexMap;

use crate::floor::path::Path;
use crate::floor::timer::SECOND;
use crate::floor::{Discard, Profile, Reference};
use crate::wire::Message;
use crate::wire::codes::id;

/// Speech that follows a burst by less than this was on its way already, and is not revoked.
pub const TRAILING_SPEECH: Duration = Duration::from_millis(500);

/// What only a few participants have is kept apart, so that the others take no memory for it.
#[derive(Debug, Default)]
pub struct Roster {
    participants: IndexMap<Reference, Profile>,
    /// They have brought references, so they are non-controlling functions.
    pub relays: BTreeSet<Reference>,
    /// They have stopped their media with Unicast Media Flow Control.
    paused: BTreeSet<Reference>,
    /// They have been revoked for speech without permission, and will answer with a Floor Release
    /// (6.5.5.3.9).
    pub release_expected: BTreeSet<Reference>,
    /// Until then, their speech without permission is dropped without a Floor Revoke.
    no_revoke_until: BTreeMap<Reference, Instant>,
    /// Changes whenever who hears what may have.
    pub version: u64,
}

impl Roster {
    /// Makes room for so many more.
    pub fn reserve(&mut self, newcomers: usize) {
        self.participants.reserve_exact(newcomers);
    }

    /// Adds a participant, or gives one that is there a new profile. Says whether it is new.
    pub fn enrol(&mut self, reference: Reference, profile: Profile) -> bool {
        self.version += 1;
        self.participants.insert(reference, profile).is_none()
    }

    pub fn remove(&mut self, reference: Reference) {
        self.version += 1;
        self.participants.swap_remove(&reference);
        self.no_revoke_until.remove(&reference);
        for set in [
            &mut self.relays,
            &mut self.paused,
            &mut self.release_expected,
        ] {
            set.remove(&reference);
        }
    }

    pub fn has(&self, reference: Reference) -> bool {
        self.participants.contains_key(&reference)
    }

    pub fn profile(&self, reference: Reference) -> Result<&Profile, Discard> {
        self.participants
            .get(&reference)
            .ok_or(Discard::UnknownReference)
    }

    /// Whether the participant is in the call, and its profile passes this test.
    pub fn is(&self, reference: Reference, test: impl FnOnce(&Profile) -> bool) -> bool {
        self.participants.get(&reference).is_some_and(test)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Reference, &Profile)> {
        self.participants
            .iter()
            .map(|(&reference, profile)| (reference, profile))
    }

    pub fn len(&self) -> usize {
        self.participants.len()
    }

    /// Whether nobody here could hear this user.
    pub fn is_alone(&self, path: &Path) -> bool {
        self.len() == 1 && path.is_direct()
    }

    /// The path of a participant's message, if the participant may speak for it.
    pub fn path_of(&mut self, from: Reference, message: &Message) -> Result<Path, Discard> {
        let profile = self.participants.get(&from).ok_or(Discard::UnknownSource)?;
        let path = Path::of(from, message);
        if !profile.chained {
            let named = message.uri(id::USER_ID);
            if !path.is_direct() || named.is_some_and(|user| user != profile.names.user()) {
                return Err(Discard::NotAuthorised);
            }
        }
        if !path.is_direct() {
            self.relays.insert(from);
        }
        Ok(path)
    }

    pub fn paused(&self) -> &BTreeSet<Reference> {
        &self.paused
    }

    pub fn set_paused(&mut self, reference: Reference, is_paused: bool) {
        self.version += 1;
        if is_paused && self.has(reference) {
            self.paused.insert(reference);
        } else {
            self.paused.remove(&reference);
        }
    }

    pub fn send_no_revoke_until(&mut self, reference: Reference, until: Instant) {
        if self.has(reference) {
            self.no_revoke_until.insert(reference, until);
        }
    }

    /// Whether speech without permission is to be revoked now. Once a second is enough.
    pub fn revoke_is_due(&mut self, reference: Reference, now: Instant) -> bool {
        let until = self.no_revoke_until.get(&reference);
        let is_due = until.is_none_or(|until| now >= *until);
        if is_due {
            self.send_no_revoke_until(reference, now + SECOND);
        }
        is_due
    }
}
