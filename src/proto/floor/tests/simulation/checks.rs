//! The promises of `docs/conformance.md`. Some hold always, and the rest once the links have calmed down.

use std::collections::HashMap;
use std::time::Instant;

use super::experience::Experience;
use super::healing::{Healing, PATIENCE};
use super::network::{End, LATENCY, LONGEST_DELAY};
use super::parties::{Parties, User};
use super::strangers::{Cause, Make, News, Packet, Server, State, Type, field};
use super::world::TICK;
use crate::floor::Role;

/// How long an emergency may wait while others are granted the floor: their grants may be on the way.
const OVERTAKING: u64 = 2_000;
/// The most floor control messages that may go up in one tick.
const MAX_SENT_UP: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Check {
    /// Promise 1: no burst ends through a message that a relay made up.
    Unharmed,
    /// Promise 2: whoever holds the button talks, is denied, or is queued behind somebody who talks.
    Served,
    /// Promise 2: no radio is sent a message that makes it give up its request.
    Kept,
    /// Promise 3: an emergency gets the floor, and before any routine request.
    Emergency,
    /// Promise 4: all hear those who have the floor once, and nobody else.
    Heard,
    /// Promise 5: radios show whether somebody talks, and never the wrong talker.
    Informed,
    /// Promise 6: see [`Healing`].
    Heals,
    /// Promise 7: no private user's name, alias or location leaves its call.
    Private,
    /// Promise 8: only the controller's answers count as the partner's.
    Measured,
    /// A strict call says nothing of its own.
    Literal,
    /// No grant reaches the wrong radio, and no reference reaches any.
    Addressee,
    /// When all have let go, nobody holds anything, and every call has rejoined.
    Settled,
    /// Traffic is bounded, and no timer is missed.
    Bounded,
}

#[derive(Debug)]
pub struct Failure {
    pub check: Check,
    pub what: String,
}

pub type Outcome = Result<(), Failure>;

pub fn fail(check: Check, what: impl Into<String>) -> Outcome {
    Err(Failure {
        check,
        what: what.into(),
    })
}

#[derive(Default)]
pub struct Referee {
    /// Since when the links have been calm.
    pub calm: Option<u64>,
    /// From when on nothing is left of the storm, so that nothing may go wrong even for a moment.
    pub fair: Option<u64>,
    /// Since when no link has been cut, and no call split for a lost partner.
    whole: u64,
    pub is_lossy: bool,
    pub has_crashed: bool,
    /// Packets may be lost, but none has come late or twice, and no call has lost its memory.
    pub is_orderly: bool,
    pub healing: Healing,
    /// Whose speech each server or relay has passed on, in this tick and in the last.
    carried: [Vec<(End, u32)>; 2],
    sent_up: usize,
    /// When a Floor Release that a relay made up last arrived.
    own_release: Option<u64>,
    /// When each last had the floor for a request that its radio had given up.
    unaware: HashMap<usize, u64>,
    /// When an emergency last had or wanted the floor.
    emergency: Option<u64>,
}

impl Referee {
    pub fn on_tick(&mut self) {
        self.carried.swap(0, 1);
        self.carried[0].clear();
        self.sent_up = 0;
    }

    pub fn on_carried(&mut self, by: End, ssrc: u32) {
        self.carried[0].push((by, ssrc));
    }

    pub fn on_sent_up(&mut self) {
        self.sent_up += 1;
    }

    pub fn on_emergency(&mut self, now: u64) {
        self.emergency = Some(now);
    }

    pub fn on_packet(&self, user: &User, packet: &Packet) -> Outcome {
        let is_anothers = packet.kind() == Type::Granted
            && packet
                .named_ssrc()
                .is_some_and(|ssrc| ssrc != user.radio.ssrc);
        if (is_anothers && self.is_orderly) || packet.field(field::TRACK_INFO).is_some() {
            return fail(
                Check::Addressee,
                format!(
                    "{} got a {:?} that is not its own",
                    user.profile.names.id(),
                    packet.kind()
                ),
            );
        }
        Ok(())
    }

    pub fn on_news(&mut self, parties: &Parties, index: usize, news: News, now: u64) -> Outcome {
        let user = &parties.users[index];
        let arbiter = parties.arbiter(user.node);
        let is_fair_for = |user: &User| {
            self.fair
                .is_some_and(|from| from.max(self.whole) <= user.since)
        };
        let is_fair = is_fair_for(user);
        let is_certain = is_fair || (self.is_orderly && !user.is_on_air);
        let is_passed_over = |other: &User| {
            let is_long = other.since + OVERTAKING < now && is_fair_for(other);
            let waits = other.radio.waits()
                && !arbiter.is_some_and(|arbiter| parties.gives_floor(arbiter, other.radio.ssrc));
            other.is_in_an_emergency()
                && waits
                && is_long
                && parties.share_a_queue(other.node, user.node)
        };
        let check = match news {
            // A Floor Taken that crosses the request on the air cannot be helped.
            News::GaveUp(Cause::TakenWhilePending | Cause::IdleWhileQueued)
                if now <= user.since + 2 * LATENCY =>
            {
                None
            }
            News::GaveUp(Cause::TakenWhilePending | Cause::IdleWhileQueued) => {
                is_certain.then_some(Check::Kept)
            }
            News::GaveUp(_) => (is_fair && user.profile.queueing).then_some(Check::Served),
            News::Denied if user.is_in_an_emergency() => {
                let is_alone = parties.nodes[user.node].call.status().participants == 1;
                (is_fair && user.profile.queueing && !is_alone && !denies(parties))
                    .then_some(Check::Emergency)
            }
            News::Granted if !user.is_in_an_emergency() && is_fair => arbiter
                .is_some_and(|arbiter| parties.group_of(arbiter).any(is_passed_over))
                .then_some(Check::Emergency),
            News::Revoked if is_fair => {
                let is_within = |time, of: Option<&u64>| of.is_some_and(|at| now < at + time);
                let is_pre_empted = parties.users.iter().any(User::is_in_an_emergency)
                    || is_within(PATIENCE, self.emergency.as_ref());
                let has_run_out = is_within(PATIENCE, self.unaware.get(&index))
                    || now + 1000 >= user.since + u64::from(parties.nodes[0].settings.timers.t2_ms);
                // A stranger ends bursts at its own whim, and at another user's Floor Release that crosses the grant.
                let is_strangers_doing = make(parties).is_some_and(|make| {
                    make == Make::PerLeg || self.own_release.is_none_or(|at| at + TICK < user.since)
                });
                let has_reason = is_pre_empted || has_run_out || is_strangers_doing;
                (!has_reason).then_some(Check::Unharmed)
            }
            _ => None,
        };
        // With audio cut-in, anybody takes the floor from anybody.
        let may_be_cut = |check: &Check| {
            parties.nodes[0].settings.audio_cut_in
                && (matches!(check, Check::Emergency | Check::Unharmed)
                    || (*check == Check::Kept && user.was_revoked))
        };
        check
            .filter(|check| !may_be_cut(check))
            .map_or(Ok(()), |check| fail(check, format!("u{index}: {news:?}")))
    }

    /// The bursts that are under way at a server: it has been passing them on, and their talkers mean to go on.
    pub fn bursts_at(&self, parties: &Parties, server: End) -> Vec<u32> {
        let goes_on = |ssrc: u32| {
            let user = parties.users.iter().find(|user| user.radio.ssrc == ssrc);
            // This server obeys any Floor Release, so loss can hide a burst from the relay for long enough to harm it. And
            // where it has granted two at once, our talker's Floor Release ends both bursts.
            let is_hidden = self.is_lossy && !self.carried[1].contains(&(End::Node(0), ssrc));
            let is_exposed = |server: &Server| {
                server.make == Make::PerLeg && (is_hidden || server.floor.leg.is_some())
            };
            user.map_or(!parties.stranger.as_ref().is_some_and(is_exposed), |user| {
                // The server's own Floor Idle may have ended it already, as far as its relay can know.
                let has_permission = parties.gives_floor(End::Node(user.node), ssrc);
                user.talks()
                    && has_permission
                    && !user.was_revoked
                    && parties.arbiter(user.node) == Some(server)
            })
        };
        let carried = self.carried[1]
            .iter()
            .filter(|(by, _)| *by == server && self.is_orderly)
            .map(|(_, ssrc)| *ssrc);
        carried
            .filter(|&ssrc| parties.gives_floor(server, ssrc) && goes_on(ssrc))
            .collect()
    }

    pub fn after_own_release(
        &mut self,
        parties: &Parties,
        server: End,
        bursts: &[u32],
        now: u64,
    ) -> Outcome {
        self.own_release = Some(now);
        match bursts
            .iter()
            .find(|&&ssrc| !parties.gives_floor(server, ssrc))
        {
            Some(ssrc) => fail(
                Check::Unharmed,
                format!("a relay's own Floor Release has ended the burst of {ssrc}"),
            ),
            None => Ok(()),
        }
    }

    fn reaches(&self, server: End, user: &User) -> bool {
        !user.talks() || self.carried[0].contains(&(server, user.radio.ssrc))
    }

    pub fn after_tick(&mut self, parties: &Parties, now: u64, instant: Instant) -> Outcome {
        if self.sent_up > MAX_SENT_UP {
            return fail(
                Check::Bounded,
                format!("{} messages went up in one tick", self.sent_up),
            );
        }
        if parties.users.iter().any(User::is_in_an_emergency) {
            self.on_emergency(now);
        }
        if !is_whole(parties) {
            self.whole = now + TICK;
        }
        let Some(calm) = self.calm else { return Ok(()) };
        // A stranger need not tell a talker who has missed a message that it has no floor. That lasts until it lets go.
        let is_misled = |user: &User| {
            let is_anothers = |server: &Server| {
                let holder = server.make.floor_ssrc().unwrap_or(user.radio.ssrc);
                server.floor.leg != Some(holder) && !(server.make.pre_empts() && self.is_orderly)
            };
            user.talks()
                && user.since < calm + LONGEST_DELAY
                && parties.arbiter(user.node) == Some(End::Stranger)
                && parties.stranger.as_ref().is_some_and(is_anothers)
        };
        if parties.users.iter().any(is_misled) {
            self.healing.start_afresh();
        }
        for (index, user) in parties.users.iter().enumerate() {
            if user.radio.state == State::HasNoPermission
                && parties.gives_floor(End::Node(user.node), user.radio.ssrc)
            {
                self.unaware.insert(index, now);
            }
            let arbiter = user.reference.and(parties.arbiter(user.node));
            let Some(arbiter) = arbiter else {
                self.healing.forget(index);
                continue;
            };
            let it = Experience {
                parties,
                arbiter,
                user,
                now: instant,
                is_orderly: self.is_orderly,
            };
            for (check, holds) in [
                (Check::Served, it.is_served()),
                (Check::Emergency, !it.waits_needlessly()),
                (
                    Check::Heard,
                    it.hears_rightly() && self.reaches(arbiter, user),
                ),
                (Check::Informed, it.is_informed()),
            ] {
                self.healing
                    .observe(check, (index, &it), holds, now - calm)?;
            }
        }
        Ok(())
    }
}

/// Nobody wants the floor, so whoever can reach a server must hold nothing there.
pub fn at_rest(parties: &Parties, referee: &Referee) -> Outcome {
    for (node, index) in parties
        .nodes
        .iter()
        .zip(0..)
        .filter(|(_, index)| parties.arbiter(*index).is_some())
    {
        let stored = node.call.snapshot();
        if !stored.talkers.is_empty() || !stored.requests.is_empty() {
            return fail(Check::Settled, format!("the floor of call{index} is stuck"));
        }
    }
    // After a cut, a server with no timer may hold its floor for our leg until one of ours asks again.
    let server = parties
        .stranger
        .as_ref()
        .filter(|server| referee.whole == 0 || server.make.pre_empts());
    let server = server.filter(|_| parties.arbiter(0) == Some(End::Stranger));
    if server.is_some_and(|server| server.floor.is_taken() && server.make != Make::GrantsOnly) {
        return fail(Check::Settled, "the server's floor is stuck");
    }
    Ok(())
}

/// Each link works, and each call that split by itself has rejoined.
pub fn is_whole(parties: &Parties) -> bool {
    parties.nodes.iter().all(|node| {
        node.cut == (false, false)
            && !(node.call.status().is_partner_lost && node.call.status().role == Role::Controlling)
    })
}

pub fn make(parties: &Parties) -> Option<Make> {
    parties.stranger.as_ref().map(|server| server.make)
}

/// Whether the server answers with a Floor Deny where others would queue.
fn denies(parties: &Parties) -> bool {
    make(parties) == Some(Make::GrantsOnly)
}
