//! What must hold: some of it after every step, and the rest once the links are calm.

use std::collections::{BTreeSet, HashMap};

use super::client::State;
use super::world::{TICK, World};
use crate::floor::Role;
use crate::wire::Message;

/// How long anything may stay wrong on calm links: the upkeep of two relays, one after the other.
const HEALING: u64 = 15_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Check {
    /// No more are heard at once than the call allows.
    Heard,
    /// Every request ends granted, denied, queued or withdrawn, and no floor stays stuck.
    Settled,
    /// The passive queue holds the same requests as the controller's.
    SameQueue,
    /// No message for one reaches another, and no reference reaches a client.
    Addressee,
    /// All state is bounded.
    Bounded,
    /// Every relay knows who talks, and every client hears them.
    Informed,
}

#[derive(Debug)]
pub struct Failure {
    pub check: Check,
    pub what: String,
}

pub type Outcome = Result<(), Failure>;

pub fn fail(check: Check, what: impl Into<String>) -> Outcome {
    Err(Failure { check, what: what.into() })
}

/// Remembers when each check last held.
pub struct Watch {
    calm_since: u64,
    held: HashMap<Check, u64>,
}

impl Watch {
    pub fn from(calm_since: u64) -> Self {
        Self { calm_since, held: HashMap::new() }
    }

    pub fn observe(&mut self, world: &World) -> Outcome {
        let outcomes = [
            (Check::Heard, world.check_heard()),
            (Check::Settled, world.check_settled()),
            (Check::SameQueue, world.check_same_queue()),
            (Check::Informed, world.check_informed()),
        ];
        for (check, outcome) in outcomes {
            match outcome {
                Ok(()) => _ = self.held.insert(check, world.now),
                Err(failure) if world.now > self.held.get(&check).unwrap_or(&self.calm_since) + HEALING => {
                    return Err(failure);
                }
                Err(_) => {}
            }
        }
        Ok(())
    }
}

impl World {
    fn allowed(&self) -> usize {
        usize::from(self.settings.max_talkers) + usize::from(self.settings.dual_floor)
    }

    /// The call that decides for this one, unless it is beyond a cut.
    pub fn arbiter(&self, node: usize) -> Option<usize> {
        match self.nodes[node].parent {
            Some((parent, _)) if self.nodes[node].call.role() == Role::NonControlling => {
                (self.nodes[node].cut == (false, false)).then(|| self.arbiter(parent))?
            }
            _ => Some(node),
        }
    }

    fn is_behind(&self, node: usize, relay: usize) -> bool {
        node == relay || self.nodes[node].parent.is_some_and(|(parent, _)| self.is_behind(parent, relay))
    }

    /// The clients whose requests are queued.
    fn queue_of(&self, node: usize) -> BTreeSet<usize> {
        self.nodes[node]
            .call
            .queue()
            .filter(|entry| entry.claim.can_queue)
            .filter_map(|entry| self.client_on(node, &entry.claim.path))
            .collect()
    }

    fn heard_by(&self, client: usize) -> BTreeSet<u32> {
        self.heard.get(&((self.now / TICK - 1) as u16, client)).into_iter().flatten().copied().collect()
    }

    pub fn check_step(&self, node: usize, in_flight: usize) -> Outcome {
        let call = &self.nodes[node].call;
        // Only the server knows how many may talk in a multi-talker call. A talker that it has revoked has T3 to stop.
        let is_judge = call.role() == Role::Controlling || self.settings.max_talkers == 1;
        let has_grace = |revoked: bool| revoked && self.settings.max_talkers > 1;
        if is_judge && call.talkers().filter(|talker| !has_grace(talker.revoked.is_some())).count() > self.allowed() {
            return fail(Check::Heard, format!("call{node} lets too many talk"));
        }
        let present = self.clients.iter().filter(|client| client.node == node && client.reference.is_some()).count();
        let paths: usize = self.nodes.iter().map(|node| node.members.len()).sum();
        let claims = call.requests.len().max(call.talkers.len()).max(call.partner.left_open.len());
        if call.participant_count() > present + 2 || claims > paths || in_flight > 2000 {
            return fail(Check::Bounded, format!("call{node} holds or sends too much"));
        }
        Ok(())
    }

    pub fn check_addressee(&self, client: usize, message: &Message, meant: Option<usize>) -> Outcome {
        if message.track_info().is_some() || meant.is_some_and(|meant| meant != client) {
            return fail(Check::Addressee, format!("u{client} got {message:?}, meant for {meant:?}"));
        }
        Ok(())
    }

    pub fn check_heard(&self) -> Outcome {
        for (index, client) in self.clients.iter().enumerate() {
            let heard = self.heard_by(index);
            if heard.len() > self.allowed() || heard.contains(&client.ssrc) {
                return fail(Check::Heard, format!("u{index} hears {heard:?}"));
            }
        }
        Ok(())
    }

    fn check_settled(&self) -> Outcome {
        for (index, client) in self.clients.iter().enumerate() {
            let Some(arbiter) = self.arbiter(client.node) else { continue };
            let call = &self.nodes[arbiter].call;
            let holds = match client.state {
                State::Queued => call.queue().any(|entry| self.client_on(arbiter, &entry.claim.path) == Some(index)),
                State::Talking => {
                    call.talkers().any(|talker| self.client_on(arbiter, &talker.claim.path) == Some(index))
                }
                State::Asking | State::Releasing => false,
                State::Listening => true,
            };
            if !holds {
                return fail(
                    Check::Settled,
                    format!("u{index} is {:?}, and call{arbiter} does not have it so", client.state),
                );
            }
        }
        Ok(())
    }

    fn relays(&self) -> impl Iterator<Item = (usize, usize)> {
        (0..self.nodes.len()).filter_map(|node| Some((node, self.arbiter(node).filter(|&arbiter| arbiter != node)?)))
    }

    fn check_same_queue(&self) -> Outcome {
        for (relay, arbiter) in self.relays() {
            let mut active = self.queue_of(arbiter);
            active.retain(|&client| self.is_behind(self.clients[client].node, relay));
            let passive = self.queue_of(relay);
            if passive != active {
                return fail(
                    Check::SameQueue,
                    format!("call{relay} has {passive:?}, and call{arbiter} has {active:?}"),
                );
            }
        }
        Ok(())
    }

    fn check_informed(&self) -> Outcome {
        let announced = |node: usize| {
            self.nodes[node].call.board.all_speakers().filter_map(|speaker| speaker.ssrc).collect::<BTreeSet<_>>()
        };
        for (relay, arbiter) in self.relays() {
            if announced(relay) != announced(arbiter) {
                return fail(
                    Check::Informed,
                    format!("call{relay} says {:?}, and call{arbiter} {:?}", announced(relay), announced(arbiter)),
                );
            }
        }
        for talker in
            self.clients.iter().filter(|client| client.state == State::Talking && self.arbiter(client.node).is_some())
        {
            let is_deaf = |&(index, listener): &(usize, &super::client::Client)| {
                let is_with_it =
                    listener.reference.is_some() && self.arbiter(listener.node) == self.arbiter(talker.node);
                is_with_it && listener.ssrc != talker.ssrc && !self.heard_by(index).contains(&talker.ssrc)
            };
            if let Some((index, _)) = self.clients.iter().enumerate().find(is_deaf) {
                return fail(Check::Informed, format!("u{index} does not hear {}", talker.ssrc));
            }
        }
        Ok(())
    }

    /// Nobody wants the floor, so no call that can reach its server may hold anything.
    pub fn check_at_rest(&self) -> Outcome {
        for node in (0..self.nodes.len()).filter(|&node| self.arbiter(node).is_some()) {
            let call = &self.nodes[node].call;
            if !call.talkers.is_empty() || !call.requests.is_empty() || call.board.all_speakers().next().is_some() {
                return fail(Check::Settled, format!("the floor of call{node} is stuck"));
            }
            if call.is_partner_lost() && call.role() == Role::Controlling && self.nodes[node].cut == (false, false) {
                let parent = self.nodes[node].parent.expect("only a relay has a partner").0;
                return self
                    .arbiter(parent)
                    .map_or(Ok(()), |_| fail(Check::Settled, format!("call{node} has not rejoined")));
            }
        }
        Ok(())
    }
}
