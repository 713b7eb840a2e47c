//! Lets time pass, and carries each packet from one party to the next.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::checks::{Check, Outcome, Referee, fail};
use super::experience::name_of;
use super::network::{End, Network, Payload, Weather, read};
use super::outputs::{self, Input};
use super::parties::{Node, Parties, new_call};
use super::sabotage::Sabotage;
use super::strangers::{EMERGENCY, News, Packet, Server, State, Type};
use crate::floor::{
    Call, Command, Implicit, Leg, Mapping, Outgoing, Reference, Role, Route, Snapshot, Step, Voice,
};
use crate::wire::rtp::{self, Header};
use crate::wire::{Dialect, Kind};

/// A talker sends one packet of speech each tick.
pub const TICK: u64 = 100;

/// All that decides how a run goes.
#[derive(Clone, Copy, Default)]
pub struct Run {
    pub seed: u64,
    pub sabotage: Option<Sabotage>,
    /// Every call is strict.
    pub is_strict: bool,
    /// A ladder is drawn.
    pub draws: bool,
}

pub struct World {
    pub rng: Xoshiro256PlusPlus,
    pub parties: Parties,
    pub network: Network,
    pub weather: Weather,
    pub referee: Referee,
    sabotage: Option<Sabotage>,
    joins: u32,
    epoch: Instant,
}

impl World {
    pub fn new(
        Run {
            seed,
            sabotage,
            draws,
            is_strict,
        }: Run,
    ) -> Self {
        let (mut rng, epoch) = (Xoshiro256PlusPlus::seed_from_u64(seed), Instant::now());
        let (parties, mut network) = (
            Parties::draw(&mut rng, is_strict, epoch),
            Network::new(Xoshiro256PlusPlus::from_rng(&mut rng)),
        );
        if draws {
            network.start_drawing();
            network.remark(|| parties.describe());
        }
        Self {
            rng,
            parties,
            network,
            weather: Weather::default(),
            referee: Referee::default(),
            sabotage,
            joins: 0,
            epoch,
        }
    }

    pub fn join(&mut self, index: usize) -> Outcome {
        self.joins += 1;
        let (user, reference) = (
            &mut self.parties.users[index],
            Reference(100 * self.joins + index as u32),
        );
        user.reference = Some(reference);
        let (node, profile) = (user.node, user.profile.clone());
        self.parties.nodes[node]
            .members
            .insert(reference, (End::User(index), profile.clone()));
        self.command(node, Command::Join(reference, profile))
    }

    pub fn leave(&mut self, index: usize) -> Outcome {
        let user = &mut self.parties.users[index];
        let (node, reference) = (user.node, user.reference.take().expect("it is in the call"));
        (user.holds, user.radio.state, user.radio.shown) =
            (None, State::HasNoPermission, (false, false));
        self.command(node, Command::Leave(vec![reference]))?;
        self.parties.nodes[node].members.remove(&reference);
        Ok(())
    }

    /// The user's emergency reaches the server in SIP as well.
    fn upgrade(&mut self, index: usize) -> Outcome {
        let user = &self.parties.users[index];
        let is_at_the_server = self.parties.nodes[user.node].above.is_none();
        let Some(reference) = user.reference.filter(|_| is_at_the_server) else {
            return Ok(());
        };
        let implicit = Implicit {
            ssrc: user.radio.ssrc,
            priority: Some(EMERGENCY),
            is_upgrade: true,
        };
        self.network.remark(|| format!("u{index} upgrades"));
        self.command(user.node, Command::Request(reference, implicit))
    }

    /// In a temporary group, SIP takes the call's talkers to its controller, unless that fails.
    pub fn merge(&mut self, node: usize) -> Outcome {
        let Node {
            call,
            settings,
            above,
            ..
        } = &self.parties.nodes[node];
        let is_signalled = settings.temporary_group
            && call.status().role == Role::Controlling
            && self.rng.random_bool(0.8);
        let (speakers, above) = (
            call.view(self.instant()).current_speakers,
            above.filter(|_| is_signalled),
        );
        self.command(node, Command::Merge)?;
        let Some((End::Node(above), relay)) = above else {
            return Ok(());
        };
        self.network
            .remark(|| format!("call{node} brings {} talkers", speakers.len()));
        let speakers = speakers.into_iter().map(|it| (relay, it)).collect();
        self.command(above, Command::CurrentSpeakers(speakers))
    }

    /// Kills a call and starts it again from its store.
    pub fn restart(&mut self, node: usize, mut stored: Snapshot) -> Outcome {
        self.network.remark(|| format!("call{node} restarts"));
        // A call that has forgotten a request cannot know whom to tell.
        for user in &mut self.parties.users {
            (user.radio.is_curious, user.may_be_misinformed) = (true, true);
            user.has_asked_for = if self.network.now > user.since + 2 * TICK {
                user.has_asked_for
            } else {
                0
            };
        }
        self.referee.has_crashed = true;
        stored.skip_ahead();
        let (now, old) = (self.instant(), &mut self.parties.nodes[node]);
        old.call = new_call(node, &old.settings, stored.role, now);
        let mut members = Vec::from_iter(&old.members);
        members.sort_by_key(|(reference, _)| reference.0);
        let members = members
            .into_iter()
            .map(|(reference, (_, profile))| (*reference, profile.clone()));
        let commands = [
            Command::Enrol(members.collect()),
            Command::Resume(Box::new(stored)),
        ];
        self.operate(node, |call, step| call.apply(commands, step))
    }

    pub fn command(&mut self, node: usize, command: Command) -> Outcome {
        self.operate(node, |call, step| call.apply([command], step))
    }

    pub fn tick(&mut self) -> Outcome {
        let (until, sequence) = (self.network.now + TICK, (self.network.now / TICK) as u16);
        for index in 0..self.parties.users.len() {
            let (now, user) = (self.network.now, &mut self.parties.users[index]);
            user.hears.clear();
            let news = user.radio.tick(now);
            self.on_news(index, news)?;
            let user = &mut self.parties.users[index];
            match user.holds {
                Some(priority) if user.radio.press(priority, now) => {
                    (user.since, user.was_revoked) = (now, false);
                    if priority == EMERGENCY && self.rng.random_bool(0.3) {
                        self.upgrade(index)?;
                    }
                }
                Some(_) => {}
                None => user.radio.let_go(now),
            }
            let user = &self.parties.users[index];
            let speech = user.talks().then_some(Payload::Speech {
                ssrc: user.radio.ssrc,
                sequence,
            });
            let node = user.node;
            self.empty_outbox(index);
            speech
                .into_iter()
                .for_each(|speech| self.send(End::User(index), End::Node(node), speech));
        }
        self.referee.on_tick();
        self.parties.note_revoked_talkers();
        self.with_stranger(Server::tick);
        for ssrc in self
            .parties
            .stranger
            .iter()
            .flat_map(|server| server.floor.talkers.clone())
            .collect::<Vec<_>>()
        {
            self.referee.on_carried(End::Stranger, ssrc);
            self.send(
                End::Stranger,
                End::Node(0),
                Payload::Speech { ssrc, sequence },
            );
        }
        for _ in 0..2000 {
            let timers = self
                .parties
                .nodes
                .iter()
                .zip(0..)
                .filter_map(|(node, index)| Some((node.deadline?, index)));
            let arrival = self.network.next_arrival().unwrap_or(until).min(until);
            if let Some((at, node)) = timers.min().filter(|&(at, _)| at < arrival) {
                self.network.now = self.network.now.max(at);
                self.operate(node, Call::on_timeout)?;
            } else if arrival < until {
                let (from, to, payload) = self.network.receive();
                self.deliver(from, to, payload)?;
            } else {
                self.network.now = until;
                let instant = self.instant();
                return self.referee.after_tick(&self.parties, until, instant);
            }
        }
        fail(Check::Bounded, "a timer or a message goes round and round")
    }

    /// A user who is refused or revoked lets go. One whose radio has given up presses again.
    fn on_news(&mut self, index: usize, news: Option<News>) -> Outcome {
        let Some(news) = news else { return Ok(()) };
        self.network.remark(|| format!("u{index}: {news:?}"));
        if !self.parties.nodes[0].settings.strict {
            self.referee
                .on_news(&self.parties, index, news, self.network.now)?;
        }
        let user = &mut self.parties.users[index];
        match news {
            News::Granted => (user.since, user.was_revoked) = (self.network.now, false),
            News::Denied | News::Revoked => user.holds = None,
            News::GaveUp(_) => {}
        }
        Ok(())
    }

    pub fn empty_outbox(&mut self, index: usize) {
        let user = &mut self.parties.users[index];
        let to = End::Node(user.node);
        for packet in std::mem::take(&mut user.radio.outbox) {
            self.send(
                End::User(index),
                to,
                Payload::Floor {
                    packet,
                    made_up: false,
                },
            );
        }
    }

    pub fn with_stranger(&mut self, act: impl FnOnce(&mut Server)) {
        let Some(server) = &mut self.parties.stranger else {
            return;
        };
        server.floor.now = self.network.now;
        act(server);
        for packet in std::mem::take(&mut server.floor.outbox) {
            self.send(
                End::Stranger,
                End::Node(0),
                Payload::Floor {
                    packet,
                    made_up: false,
                },
            );
        }
    }

    fn deliver(&mut self, from: End, to: End, payload: Payload) -> Outcome {
        let is_own_release = matches!(&payload, Payload::Floor { packet, made_up: true } if packet.kind() == Type::Release);
        let bursts = if is_own_release {
            self.referee.bursts_at(&self.parties, to)
        } else {
            Vec::new()
        };
        match (to, payload) {
            (End::User(index), payload) => self.deliver_to_user(index, payload)?,
            (End::Node(node), payload) => self.deliver_to_call(node, from, payload)?,
            (End::Stranger, Payload::Floor { packet, .. }) => {
                self.with_stranger(|server| server.receive(&packet))
            }
            (End::Stranger, Payload::Speech { ssrc, .. }) => {
                let mut is_heard = false;
                self.with_stranger(|server| is_heard = server.hear(ssrc));
                is_heard.then(|| self.referee.on_carried(to, ssrc));
            }
        }
        if is_own_release {
            self.referee
                .after_own_release(&self.parties, to, &bursts, self.network.now)
        } else {
            Ok(())
        }
    }

    fn deliver_to_user(&mut self, index: usize, payload: Payload) -> Outcome {
        let user = &mut self.parties.users[index];
        match payload {
            _ if user.reference.is_none() => {}
            Payload::Speech { ssrc, .. } => {
                let (name, named_ssrc) = &user.radio.shown_talker;
                user.has_heard_shown_talker |=
                    *named_ssrc == Some(ssrc) || (name.is_some() && *name == Some(name_of(ssrc)));
                user.hears.push(ssrc);
            }
            Payload::Floor { packet, .. } => {
                self.referee.on_packet(user, &packet)?;
                user.has_heard_shown_talker &= packet.kind() != Type::Taken;
                let news = user.radio.receive(&packet, self.network.now);
                self.on_news(index, news)?;
                self.empty_outbox(index);
            }
        }
        Ok(())
    }

    fn deliver_to_call(&mut self, node: usize, from: End, payload: Payload) -> Outcome {
        let leg = match from {
            End::User(index) => self.parties.users[index].reference.map(Leg::Participant),
            End::Node(below) if below > node => self.parties.nodes[below]
                .above
                .map(|(_, at)| Leg::Participant(at)),
            _ => Some(Leg::Controller),
        };
        let Some(leg) = leg else { return Ok(()) };
        let (ssrc, sequence) = match payload {
            Payload::Speech { ssrc, sequence } => (ssrc, sequence),
            Payload::Floor { packet, made_up } => {
                if let (End::User(index), Type::Request) = (from, packet.kind()) {
                    self.parties.users[index].has_asked_for = packet.priority();
                }
                let message = read(&packet);
                return self.act(
                    node,
                    Some(Input {
                        from: leg,
                        message: &message,
                        made_up,
                    }),
                    |call, step| _ = call.on_message(leg, message.clone(), step),
                );
            }
        };
        let (frame, mut route) = (
            rtp::Packet::Speech(Header {
                sequence,
                timestamp: 0,
                ssrc,
            }),
            None,
        );
        self.operate(node, |call, step| {
            route = call.on_media(leg, frame, step).ok()
        })?;
        let unguarded = self.sabotage == Some(Sabotage::SpeechIgnoresTheFloor);
        let Some(route) = route.or(unguarded.then_some(Route::down(Voice::Plain, leg.reference())))
        else {
            return Ok(());
        };
        self.referee.on_carried(End::Node(node), ssrc);
        let listeners = self.parties.nodes[node].call.listeners(route.voice);
        let talker = route.talker.map(Leg::Participant);
        let mut legs = Vec::from_iter(listeners.filter(|to| route.down && Some(*to) != talker));
        legs.extend(route.up.then_some(Leg::Controller));
        for to in legs {
            self.send_on(node, to, Payload::Speech { ssrc, sequence });
        }
        Ok(())
    }

    /// Gives a call an input other than a floor control message.
    pub fn operate(&mut self, node: usize, act: impl FnOnce(&mut Call, &mut Step)) -> Outcome {
        self.act(node, None, act)
    }

    fn act(
        &mut self,
        node: usize,
        input: Option<Input>,
        act: impl FnOnce(&mut Call, &mut Step),
    ) -> Outcome {
        let (mut step, call) = (Step::at(self.instant()), &mut self.parties.nodes[node].call);
        let before = (call.status().role, call.status().is_aggregating);
        act(call, &mut step);
        self.sabotage
            .inspect(|sabotage| sabotage.meddle(call, input.map(|input| input.message), &mut step));
        let Node { call, settings, .. } = &self.parties.nodes[node];
        let is_relay = [before.0, call.status().role] == [Role::NonControlling; 2];
        outputs::check(&step, input, settings.strict && is_relay)?;
        let (after, deadline) = (
            (call.status().role, call.status().is_aggregating),
            call.status().deadline,
        );
        if !step.is_empty() {
            self.parties.nodes[node].talkers = self.parties.nodes[node].call.snapshot().talkers;
        }
        self.parties.nodes[node].deadline =
            deadline.map(|at| (at - self.epoch).as_nanos().div_ceil(1_000_000) as u64);
        if after != before {
            self.network
                .remark(|| format!("call{node}: (role, aggregating) {after:?}"));
        }
        step.mappings
            .last()
            .inspect(|&&last| self.parties.nodes[node].is_mapped = last == Mapping::Map);
        let is_for_one = input.is_some_and(|it| {
            it.from == Leg::Controller
                && it.message.track_info().is_some()
                && matches!(it.message.kind(), Kind::FloorTaken | Kind::FloorIdle)
        });
        // Only the first message of the input's kind is that input, passed on.
        let mut input = input;
        for Outgoing {
            to,
            message,
            reason,
        } in step.messages
        {
            let is_input = input.take_if(|input| input.message.kind() == message.kind());
            let made_up = reason.is_some() || is_input.is_none_or(|input| input.made_up);
            if let Leg::Participant(reference) = to
                && let Some((End::User(index), _)) =
                    self.parties.nodes[node].members.get(&reference)
                && matches!(message.kind(), Kind::FloorTaken | Kind::FloorIdle)
            {
                self.parties.users[*index].may_be_misinformed = is_for_one && reason.is_none();
            }
            let floor_ssrc = self.parties.nodes[node]
                .settings
                .upstream_ssrc
                .filter(|_| to == Leg::Controller);
            let mut octets = BytesMut::new();
            Dialect {
                floor_ssrc,
                ..Dialect::default()
            }
            .write(&message, &mut octets);
            (to == Leg::Controller).then(|| self.referee.on_sent_up());
            if let Some(reason) = reason {
                self.network.remark(|| format!("({})", reason.name()));
            }
            self.send_on(
                node,
                to,
                Payload::Floor {
                    packet: Packet(octets.into()),
                    made_up,
                },
            );
        }
        Ok(())
    }

    /// Whether a call, woken before its time, finds something to do. Its deadline should have said so.
    pub fn wake_early(&mut self, node: usize) -> Outcome {
        let (now, mut is_late) = (self.network.now, false);
        let is_due = self.parties.nodes[node]
            .deadline
            .is_some_and(|at| at <= now);
        self.operate(node, |call, step| {
            call.on_timeout(step);
            is_late = !is_due && !step.is_empty();
        })?;
        if is_late {
            fail(
                Check::Bounded,
                format!("call{node} has slept through a timer"),
            )
        } else {
            Ok(())
        }
    }

    fn send_on(&mut self, node: usize, leg: Leg, payload: Payload) {
        let from = End::Node(node);
        match leg {
            Leg::Controller => self.send(
                from,
                self.parties.nodes[node].above.expect("it is a relay").0,
                payload,
            ),
            Leg::Participant(reference) => self.send(
                from,
                self.parties.nodes[node].members[&reference].0,
                payload,
            ),
            Leg::Bearer if !self.parties.nodes[node].is_mapped => {}
            Leg::Bearer => {
                for index in 0..self.parties.users.len() {
                    let user = &self.parties.users[index];
                    // A radio knows its own speech, and its own Floor Taken.
                    let is_its_own = match &payload {
                        Payload::Speech { ssrc, .. } => *ssrc == user.radio.ssrc,
                        Payload::Floor { packet, .. } => {
                            packet.named_ssrc() == Some(user.radio.ssrc)
                        }
                    };
                    if user.node == node && user.profile.on_bearer && !is_its_own {
                        self.send(from, End::User(index), payload.clone());
                    }
                }
            }
        }
    }

    fn send(&mut self, from: End, to: End, payload: Payload) {
        let Parties { nodes, users, .. } = &mut self.parties;
        if let (End::User(index), Payload::Floor { packet, .. }) = (to, &payload) {
            users[index].was_revoked |= packet.kind() == Type::Revoke;
        }
        let is_cut = match (from, to) {
            (End::User(user), _) | (_, End::User(user)) if !users[user].is_on_air => {
                return self.network.send(from, to, payload, Weather::default());
            }
            (End::Node(below), _) if nodes[below].above.is_some_and(|(above, _)| above == to) => {
                nodes[below].cut.0
            }
            (_, End::Node(below)) if nodes[below].above.is_some_and(|(above, _)| above == from) => {
                nodes[below].cut.1
            }
            _ => false,
        };
        self.network.send(
            from,
            to,
            payload,
            if is_cut { Weather::CUT } else { self.weather },
        );
    }

    fn instant(&self) -> Instant {
        self.epoch + Duration::from_millis(self.network.now)
    }
}
