//! Promises 2 to 5, as one user experiences them at one moment.

use std::time::Instant;

use super::checks::{is_whole, make};
use super::network::End;
use super::parties::{Parties, User};
use super::strangers::{EMERGENCY, REMOTE_USERS, State};
use crate::floor::Hears;

/// The group as one user experiences it.
pub struct Experience<'a> {
    pub parties: &'a Parties,
    pub arbiter: End,
    pub user: &'a User,
    pub now: Instant,
    /// No packet has come late or twice, and no call has crashed.
    pub is_orderly: bool,
}

impl Experience<'_> {
    fn remote_talkers(&self) -> &[u32] {
        self.parties
            .stranger
            .as_ref()
            .filter(|_| self.arbiter == End::Stranger)
            .map_or(&[], |server| &server.floor.talkers)
    }

    pub fn talkers(&self) -> impl Iterator<Item = u32> {
        let ours = self
            .parties
            .group_of(self.arbiter)
            .filter(|user| user.talks())
            .map(|user| user.radio.ssrc);
        ours.chain(self.remote_talkers().iter().copied())
    }

    /// Our users who have the floor. One may have it from beyond a link that is cut one way.
    fn holders(&self) -> impl Iterator<Item = &User> {
        let is_known = |User { radio, .. }: &User| {
            self.user.hears.contains(&radio.ssrc)
                || self.parties.gives_floor(self.arbiter, radio.ssrc)
        };
        (self.parties.users.iter()).filter(move |user| {
            user.talks()
                && (self.parties.arbiter(user.node) == Some(self.arbiter) || is_known(user))
        })
    }

    fn is_overridden(&self) -> bool {
        self.parties.nodes[self.user.node]
            .call
            .snapshot()
            .overriding
            .is_some()
    }

    pub fn is_served(&self) -> bool {
        let somebody_talks = || {
            self.holders().next().is_some()
                || !self.remote_talkers().is_empty()
                || !self.user.hears.is_empty()
        };
        let is_behind_a_talker = self.user.radio.state == State::Queued && somebody_talks();
        self.user.holds.is_none() || self.user.talks() || is_behind_a_talker
    }

    /// Nothing outranks an emergency but another, or a talker whom a stranger does not pre-empt.
    pub fn waits_needlessly(&self) -> bool {
        let is_outranked = || {
            self.holders()
                .any(|user| self.parties.is_known_as_emergency(user))
        };
        let is_exempt = |&ssrc: &u32| {
            ssrc == REMOTE_USERS[1]
                || (ssrc == REMOTE_USERS[0]
                    && make(self.parties).is_some_and(|make| !make.pre_empts()))
        };
        // The relay cannot know of an emergency that was lost on the air.
        self.user.is_in_an_emergency()
            && self.user.has_asked_for == EMERGENCY
            && !is_outranked()
            && !self
                .remote_talkers()
                .iter()
                .chain(&self.user.hears)
                .any(is_exempt)
    }

    pub fn hears_rightly(&self) -> bool {
        let User {
            radio,
            hears,
            profile,
            ..
        } = self.user;
        let settings = &self.parties.nodes[0].settings;
        let ours = hears
            .iter()
            .filter(|ssrc| !REMOTE_USERS.contains(ssrc))
            .count();
        let (wanted, heard) = self
            .talkers()
            .filter(|&ssrc| ssrc != radio.ssrc)
            .fold((0, 0), |(all, heard), ssrc| {
                (all + 1, heard + usize::from(hears.contains(&ssrc)))
            });
        let has_chosen =
            heard + 1 == wanted && profile.hears != Hears::Both && self.is_overridden();
        ours <= usize::from(settings.max_talkers) + usize::from(settings.dual_floor)
            && !hears.contains(&radio.ssrc)
            && (1..hears.len()).all(|index| !hears[..index].contains(&hears[index]))
            && (heard == wanted || has_chosen)
    }

    /// Only our own server says who talks when it is asked, and an aggregating call does not ask.
    pub fn is_told_who_talks(&self) -> bool {
        let mut nodes = self.parties.nodes.iter();
        self.arbiter != End::Stranger && nodes.all(|node| !node.call.status().is_aggregating)
    }

    /// Whether its radio shows the true talker, or one without a name.
    pub fn is_informed(&self) -> bool {
        let User {
            radio,
            is_on_air,
            profile,
            ..
        } = self.user;
        // The relay cannot know what a radio has missed on the air, nor what goes on beyond a cut.
        if *is_on_air || radio.state != State::HasNoPermission || !is_whole(self.parties) {
            return true;
        }
        // An announcement that has been overtaken on the way cannot be told from a new one. Speech shows
        // that if it went to all and was about a free floor.
        if !self.is_orderly && self.user.may_be_misinformed {
            return true;
        }
        // A Floor Taken is taken to be about the first stream that follows it.
        let can_tell_who =
            self.is_orderly && (self.user.has_heard_shown_talker || self.is_told_who_talks());
        let talkers = Vec::from_iter(self.talkers());
        match talkers[..] {
            [] => !radio.shows_a_talker(),
            // A stranger's Floor Taken has no SSRC, so the two voices of its dual floor cannot be told apart.
            _ if (profile.hears != Hears::Both
                || !self.is_orderly
                || self.arbiter == End::Stranger)
                && self.is_overridden() =>
            {
                true
            }
            [only] if can_tell_who && radio.shown == (true, false) => {
                let (name, ssrc) = &radio.shown_talker;
                ssrc.is_none_or(|ssrc| ssrc == only)
                    && name.as_ref().is_none_or(|name| *name == name_of(only))
            }
            _ => radio.shows_a_talker(),
        }
    }
}

pub fn name_of(ssrc: u32) -> String {
    if REMOTE_USERS.contains(&ssrc) {
        format!("sip:{ssrc}@b.example")
    } else {
        format!("u{}", ssrc - 100)
    }
}
