//! Sends what is meant for all to each participant, or to the bearer in its place.
//!
//! A radio gives its request up in silence at a Floor Idle when it is queued (6.2.4.9.8), and at a
//! Floor Taken before its first answer (6.2.4.4.11). So, unless the call is strict, a radio that
//! waits is spared those messages. A relay below us gets them all, and looks after its own radios.

use foldhash::HashSet;

use super::author::Author;
use super::conversation::Conversation;
use super::queue::Queue;
use super::request::Request;
use super::roster::Roster;
use super::talkers::Talkers;
use crate::floor::path::Path;
use crate::floor::{Hears, Leg, Profile, Reason, Reference, Settings, Step};
use crate::wire::{Kind, Message};

/// All who may be told how the floor stands, and why they are told this time.
pub struct Audience<'a> {
    pub roster: &'a Roster,
    pub queue: &'a mut Queue,
    pub talkers: &'a Talkers,
    pub settings: &'a Settings,
    pub conversation: &'a mut Conversation,
    pub author: Author,
    pub is_strict: bool,
    pub reason: Option<Reason>,
}

impl Audience<'_> {
    /// Sends a message to all who are `chosen` by what they hear, except to those in `except`.
    ///
    /// Those on the bearer hear both voices of a dual floor. They share one copy, unless one of them
    /// has to be spared.
    pub fn send(
        &mut self,
        message: &Message,
        chosen: impl Fn(Hears) -> bool,
        except: &[Reference],
        step: &mut Step,
    ) {
        let is_taken = message.kind() == Kind::FloorTaken;
        let has_bearer = self.settings.bearer.carries_floor_control
            && self.conversation.on_traffic(is_taken, self.settings, step);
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
            let participant = request.path.participant;
            if !self.is_strict
                && self.roster.is(participant, is_chosen)
                && !prepare(request, message, self.author, step)
            {
                spared.insert(participant);
                by_bearer &= !self.roster.is(participant, is_on_bearer);
            }
        }
        for (reference, profile) in self.roster.iter() {
            let has_a_copy = by_bearer && is_on_bearer(profile);
            if is_chosen(profile) && !has_a_copy && !spared.contains(&reference) {
                step.send(Leg::Participant(reference), message.clone(), self.reason);
            }
        }
        if by_bearer {
            step.send(Leg::Bearer, message.clone(), self.reason);
        }
    }

    /// Whether a message may go to this user.
    pub fn admits(&mut self, path: &Path, message: &Message, step: &mut Step) -> bool {
        match self.queue.get_mut(path) {
            Some(request) if !self.is_strict => prepare(request, message, self.author, step),
            _ => true,
        }
    }
}

/// Gets a radio that waits ready for a message. Says whether it may then be sent that.
fn prepare(request: &mut Request, message: &Message, author: Author, step: &mut Step) -> bool {
    if !request.path.is_direct() {
        return true;
    }
    let may_be_sent = match message.kind() {
        Kind::FloorIdle => false,
        Kind::FloorTaken => {
            request.keep_waiting(author, step);
            request.place().is_some()
        }
        _ => return true,
    };
    request.needs_briefing = !may_be_sent;
    may_be_sent
}
