//! Sending Floor Taken and Floor Idle so that no radio gives up a request that we still hold. This rule is ours.
//!
//! A radio gives up in silence at a Floor Idle when it is queued (6.2.4.9.8), and at a Floor Taken before its first
//! answer (6.2.4.4.11). A relay below us does not, and looks after its own radios.

use foldhash::HashSet;

use crate::floor::group::author::Author;
use crate::floor::group::conversation::Conversation;
use crate::floor::group::queue::Queue;
use crate::floor::group::request::Request;
use crate::floor::group::roster::Roster;
use crate::floor::group::talkers::Talkers;
use crate::floor::path::Path;
use crate::floor::{Hears, Leg, Profile, Reference, Settings, Step};
use crate::wire::{Kind, Message};

/// All who may be told how the floor stands.
pub struct Audience<'a> {
    pub roster: &'a Roster,
    pub queue: &'a mut Queue,
    pub talkers: &'a Talkers,
    pub settings: &'a Settings,
    pub conversation: &'a mut Conversation,
    pub author: Author,
}

impl Audience<'_> {
    /// Sends a message to all who are `chosen` by what they hear, bar those in `except`. Those on the bearer hear both
    /// voices of a dual floor, and share one copy unless one of them has to be spared.
    pub fn send(
        &mut self,
        message: &Message,
        chosen: impl Fn(Hears) -> bool,
        except: &[Reference],
        step: &mut Step,
    ) {
        let has_bearer = self.settings.bearer.carries_floor_control
            && self.conversation.on_traffic(
                message.kind() == Kind::FloorTaken,
                self.settings,
                step,
            );
        let is_on_bearer = |profile: &Profile| has_bearer && profile.on_bearer;
        let is_chosen = |profile: &Profile| {
            chosen(if is_on_bearer(profile) {
                Hears::Both
            } else {
                profile.hears
            })
        };
        let mut by_bearer = has_bearer && chosen(Hears::Both);
        let mut spared: HashSet<Reference> = except.iter().copied().collect();
        for request in self.queue.iter_mut() {
            let Ok(profile) = self.roster.profile(request.path.participant) else {
                continue;
            };
            if is_chosen(profile) && !prepare(request, message, self.author, step) {
                spared.insert(request.path.participant);
                by_bearer &= !is_on_bearer(profile);
            }
        }
        for (reference, profile) in self.roster.iter() {
            if is_chosen(profile)
                && !(by_bearer && is_on_bearer(profile))
                && !spared.contains(&reference)
            {
                step.send(Leg::Participant(reference), message.clone());
            }
        }
        if by_bearer {
            step.send(Leg::Bearer, message.clone());
        }
    }

    /// Whether a message may go to this path.
    pub fn admits(&mut self, path: &Path, message: &Message, step: &mut Step) -> bool {
        self.queue
            .get_mut(path)
            .is_none_or(|request| prepare(request, message, self.author, step))
    }
}

/// Whether one who waits may be sent this, once it has been told to wait if need be.
fn prepare(request: &mut Request, message: &Message, author: Author, step: &mut Step) -> bool {
    let may_be_sent = match message.kind() {
        _ if !request.path.is_direct() => true,
        Kind::FloorIdle => false,
        Kind::FloorTaken => match request.told() {
            // It has asked again since, so it may have missed its place.
            Some(place) => {
                request
                    .is_untold(place)
                    .then(|| request.tell(place, author, step));
                true
            }
            None => {
                request.tell_to_wait(author, step);
                request.can_queue
            }
        },
        _ => true,
    };
    request.was_spared = !may_be_sent;
    may_be_sent
}
