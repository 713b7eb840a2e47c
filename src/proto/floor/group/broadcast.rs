//! Who may talk in a broadcast: its initiator alone (6.3.5.3.4, 6.3.5.4.4).

use crate::floor::group::request::Request;
use crate::floor::group::roster::Roster;
use crate::floor::path::Path;

/// Where the signalling plane names no initiator, it is the first who had the floor: the participant's reference, and
/// then those that it brought.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Initiator(pub Vec<u32>);

impl Initiator {
    pub fn on_burst_began(&mut self, path: &Path, roster: &Roster) {
        if !self.is_known(roster) {
            self.0 = [&[path.participant.0], path.references()].concat();
        }
    }

    /// Returns the test for a request that may be served. An upgrade may, whoever makes it (6.3.5.3.9).
    pub fn admission<'a>(&'a self, roster: &'a Roster) -> impl Fn(&Request) -> bool + 'a {
        let is_named = roster.iter().any(|(_, profile)| profile.initiator);
        move |Request {
                  path,
                  is_upgrade,
                  is_admitted,
                  ..
              }| match is_named {
            _ if *is_upgrade || *is_admitted => true,
            true => roster
                .profile(path.participant)
                .is_ok_and(|profile| profile.initiator),
            false => {
                !self.is_known(roster)
                    || self.0.split_first() == Some((&{ path.participant.0 }, path.references()))
            }
        }
    }

    fn is_known(&self, roster: &Roster) -> bool {
        self.0
            .first()
            .is_some_and(|&participant| roster.has(crate::floor::Reference(participant)))
    }
}
