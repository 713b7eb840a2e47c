//! Who may talk in a broadcast: its initiator alone (6.3.5.3.4, 6.3.5.4.4).

use super::request::Request;
use super::roster::Roster;
use crate::floor::Reference;
use crate::floor::path::Path;

/// The first user who had the floor, which is the initiator where the signalling plane names none.
/// It is the participant's reference, followed by those that the participant brought.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Initiator(pub Vec<u32>);

impl Initiator {
    pub fn on_burst_began(&mut self, path: &Path, roster: &Roster) {
        if !self.is_known(roster) {
            self.0 = references_of(path);
        }
    }

    /// Returns the test for a request that may be served. Anybody's upgrade may be (6.3.5.3.9).
    pub fn admission<'a>(&'a self, roster: &'a Roster) -> impl Fn(&Request) -> bool + 'a {
        let is_named = roster.iter().any(|(_, profile)| profile.initiator);
        move |request| {
            if request.is_upgrade || request.is_admitted {
                true
            } else if is_named {
                roster.is(request.path.participant, |profile| profile.initiator)
            } else {
                !self.is_known(roster) || self.0 == references_of(&request.path)
            }
        }
    }

    fn is_known(&self, roster: &Roster) -> bool {
        self.0
            .first()
            .is_some_and(|&participant| roster.has(Reference(participant)))
    }
}

fn references_of(path: &Path) -> Vec<u32> {
    [&[path.participant.0], path.references()].concat()
}
