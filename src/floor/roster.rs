//! Joining, leaving, and the end of a call.

use std::time::Instant;

use super::{Call, Leg, Profile, Reference, Role, Step};

#[derive(Debug)]
pub struct Participant {
    pub profile: Profile,
    /// It has brought references, so it is a non-controlling function.
    pub is_relay: bool,
    /// It stopped its media with Unicast Media Flow Control.
    pub paused: bool,
    /// When its permission last ended.
    pub burst_ended: Option<Instant>,
    /// When we last revoked it for media without permission.
    pub revoked: Option<Instant>,
    /// It has not answered that Floor Revoke yet.
    pub owes_release: bool,
}

impl Call {
    /// Adds one of the participants that the call starts with. It is sent nothing.
    pub fn enrol(&mut self, reference: Reference, profile: Profile) {
        let participant = Participant {
            profile,
            is_relay: false,
            paused: false,
            burst_ended: None,
            revoked: None,
            owes_release: false,
        };
        self.participants.insert(reference, participant);
        self.streams.listeners_changed();
    }

    /// Adds a participant and tells it who talks, or gives one that is there a new profile.
    pub fn join(&mut self, reference: Reference, profile: Profile, step: &mut Step) {
        if let Some(participant) = self.participants.get_mut(&reference) {
            participant.profile = profile;
            self.streams.listeners_changed();
        } else {
            self.enrol(reference, profile);
            self.brief(reference, step);
        }
    }

    /// Takes a participant out, with its requests and its permission.
    pub fn leave(&mut self, reference: Reference, step: &mut Step) {
        match self.role {
            Role::NonControlling => self.release_upstream(reference, step),
            Role::Controlling => self.release_here(reference, step),
        }
        self.participants.shift_remove(&reference);
        self.relay.departed(reference);
        self.streams.listeners_changed();
        step.messages.retain(|(to, _)| *to != Leg::Participant(reference));
    }

    /// Frees whatever the call holds at its controller.
    pub fn end(&mut self, step: &mut Step) {
        if self.role == Role::NonControlling {
            for release in self.releases(|_| true) {
                step.send(Leg::Controller, release.message);
            }
        }
    }
}
