//! The calls, their clients, and the links between them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::checks::{Check, Outcome, fail};
use super::client::{Client, State};
use crate::floor::path::Path;
use crate::floor::{Call, Leg, OnPartnerLoss, Profile, Reference, Role, Route, Settings, Snapshot, Step, Voice};
use crate::ladder::{Ladder, caption};
use crate::wire::rtp::{Header, Packet};
use crate::wire::{Field, Kind, Message};

/// A talker sends one packet of speech each tick.
pub const TICK: u64 = 200;

/// A rule broken on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    SpeechIgnoresTheFloor,
    NoT1,
    NoReconciling,
    NoProbes,
    ReferenceStays,
    WrongParticipant,
    LeaversStay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum End {
    Node(usize),
    Client(usize),
}

pub struct Node {
    pub call: Call,
    /// The call that controls it, and its reference there.
    pub parent: Option<(usize, Reference)>,
    /// Everyone who has ever been a participant.
    pub members: HashMap<Reference, End>,
    /// Whether its link to the parent drops all packets: going up, and coming down.
    pub cut: (bool, bool),
    /// What its store holds, while that lags behind.
    pub stored: Option<Snapshot>,
    deadline: Option<u64>,
}

/// The chances that a packet is lost, repeated and held up.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Weather {
    pub loss: f64,
    pub repeat: f64,
    pub delay: f64,
}

#[derive(Clone)]
enum Payload {
    /// A message, and the client that it is meant for if it is for one.
    Floor(Message, Option<usize>),
    Speech(Header),
}

pub struct World {
    pub rng: Xoshiro256PlusPlus,
    /// Milliseconds.
    pub now: u64,
    pub settings: Settings,
    pub nodes: Vec<Node>,
    pub clients: Vec<Client>,
    pub weather: Weather,
    pub sabotage: Option<Sabotage>,
    /// For each client and tick, the talkers that it heard.
    pub heard: BTreeMap<(u16, usize), HashSet<u32>>,
    in_flight: BTreeMap<(u64, u64), (End, End, Payload)>,
    sent: u64,
    epoch: Instant,
    ladder: Option<(Ladder, Vec<String>)>,
}

impl World {
    pub fn new(seed: u64, sabotage: Option<Sabotage>, draws: bool) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut settings = Settings { send_user_id: rng.random(), ..Settings::default() };
        settings.preempt_priority = rng.random_bool(0.8).then_some(200);
        (settings.dual_floor, settings.max_talkers) =
            [(false, 1), (false, 1), (true, 1), (false, 2)][rng.random_range(0..4)];
        // Mostly a talker is never cut off, since that would also sweep away whatever had gone wrong.
        settings.timers.t2_ms = if rng.random_bool(0.2) { 6000 } else { 600_000 };
        settings.timers.t12_ms = settings.timers.t2_ms;
        if sabotage == Some(Sabotage::NoT1) {
            settings.timers.t1_ms = 600_000;
        }
        let mut world = Self {
            rng,
            now: 0,
            settings,
            nodes: Vec::new(),
            clients: Vec::new(),
            weather: Weather::default(),
            sabotage,
            heard: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            sent: 0,
            epoch: Instant::now(),
            ladder: None,
        };
        // One relay, a chain of two, or two side by side.
        let shapes: [&[Option<usize>]; 4] =
            [&[None, Some(0)], &[None, Some(0), Some(1)], &[None, Some(0), Some(1)], &[None, Some(0), Some(0)]];
        for &parent in shapes[world.rng.random_range(0..4)] {
            world.add_node(parent);
        }
        let lanes = (0..world.clients.len()).map(|n| format!("u{n}@{}", world.clients[n].node));
        let ladder = Ladder::new(lanes.chain((0..world.nodes.len()).rev().map(|n| format!("call{n}"))));
        world.ladder = draws.then(|| (ladder, vec![format!("{:?}", world.settings)]));
        (0..world.clients.len()).for_each(|client| world.join(client).expect("nothing has happened yet"));
        world
    }

    fn add_node(&mut self, parent: Option<usize>) {
        let node = self.nodes.len();
        let on_partner_loss = if self.rng.random() { OnPartnerLoss::Split } else { OnPartnerLoss::Wait };
        let role = if parent.is_some() { Role::NonControlling } else { Role::Controlling };
        let own = Reference(self.rng.random());
        let call = Call::new(Settings { on_partner_loss, ..self.settings.clone() }, role, node as u32, own, self.epoch);
        let parent = parent.map(|parent| {
            let reference = Reference(self.rng.random());
            self.nodes[parent].call.enrol(reference, Profile { dispatcher: true, ..profile(format!("call{node}")) });
            self.nodes[parent].members.insert(reference, End::Node(node));
            (parent, reference)
        });
        self.nodes.push(Node {
            call,
            parent,
            members: HashMap::new(),
            cut: (false, false),
            stored: None,
            deadline: None,
        });
        for _ in 0..self.rng.random_range(2..=3) {
            self.clients.push(Client {
                node,
                ssrc: 100 + self.clients.len() as u32,
                reference: None,
                queueing: self.rng.random_bool(0.8),
                dispatcher: self.rng.random_bool(0.3),
                on_radio: self.rng.random(),
                polls: false,
                stubborn: self.rng.random(),
                state: State::Listening,
                priority: 0,
                pressed: 0,
                tries: 0,
                next_try: 0,
            });
        }
    }

    pub fn join(&mut self, index: usize) -> Outcome {
        let (client, reference) = (&mut self.clients[index], Reference(self.rng.random()));
        (client.reference, client.state) = (Some(reference), State::Listening);
        let (node, profile) = (
            client.node,
            Profile { queueing: client.queueing, dispatcher: client.dispatcher, ..profile(format!("u{index}")) },
        );
        self.nodes[node].members.insert(reference, End::Client(index));
        self.act(node, None, |call, step| call.join(reference, profile, step))
    }

    pub fn leave(&mut self, index: usize) -> Outcome {
        let client = &mut self.clients[index];
        let (node, reference) = (client.node, client.reference.take().expect("it is in the call"));
        client.state = State::Listening;
        if self.sabotage == Some(Sabotage::LeaversStay) {
            return self.act(node, None, |_, _| ());
        }
        self.act(node, None, |call, step| call.leave(reference, step))
    }

    /// Kills a call and starts it again from its store, which has missed the last tick.
    pub fn restart(&mut self, node: usize, mut stored: Snapshot) -> Outcome {
        self.remark(|| format!("call{node} restarts"));
        // A server that has forgotten a request cannot know whom to tell.
        self.clients.iter_mut().filter(|client| client.node == node).for_each(|client| client.polls = true);
        stored.skip_ahead();
        self.act(node, None, |call, step| {
            let new = Call::new(call.settings.clone(), call.role, call.ssrc, call.reference, step.now);
            for (reference, participant) in std::mem::replace(call, new).participants {
                call.enrol(reference, participant.profile);
            }
            call.resume(&stored, step);
        })
    }

    /// The client at the end of a path.
    pub fn client_on(&self, node: usize, path: &Path) -> Option<usize> {
        let mut end = self.nodes[node].members[&path.participant];
        for &reference in path.references().iter().rev() {
            let End::Node(relay) = end else { break };
            end = *self.nodes[relay].members.get(&Reference(reference))?;
        }
        if let End::Client(client) = end { Some(client) } else { None }
    }

    pub fn client_sends(&mut self, client: usize, message: Option<Message>) {
        if let Some(message) = message.filter(|_| self.clients[client].reference.is_some()) {
            self.transmit(End::Client(client), End::Node(self.clients[client].node), Payload::Floor(message, None));
        }
    }

    /// Lets one tick pass.
    pub fn tick(&mut self) -> Outcome {
        for index in 0..self.clients.len() {
            let repeat = self.clients[index].tick(self.now);
            self.client_sends(index, repeat);
            let Client { state, ssrc, node, .. } = self.clients[index];
            if state == State::Talking {
                let frame = Header { sequence: (self.now / TICK) as u16, timestamp: 0, ssrc };
                self.transmit(End::Client(index), End::Node(node), Payload::Speech(frame));
            }
        }
        let until = self.now + TICK;
        for _ in 0..10_000 {
            let timer = (self.nodes.iter().zip(0..)).filter_map(|(node, index)| Some((node.deadline?, index))).min();
            let arrival = self.in_flight.first_key_value().map_or(until, |(&(at, _), _)| at.min(until));
            if let Some((at, node)) = timer.filter(|&(at, _)| at < arrival) {
                self.now = self.now.max(at);
                self.wake(node)?;
            } else if arrival < until {
                let (_, (from, to, payload)) = self.in_flight.pop_first().expect("it has a first");
                self.now = arrival;
                self.deliver(from, to, payload)?;
            } else {
                self.now = until;
                return Ok(());
            }
        }
        fail(Check::Bounded, "a timer or a message goes round and round")
    }

    fn wake(&mut self, node: usize) -> Outcome {
        let skips_upkeep = self.sabotage == Some(Sabotage::NoReconciling);
        self.act(node, None, |call, step| {
            call.on_timeout(step);
            let is_upkeep = |kind| matches!(kind, Kind::FloorQueuePositionRequest | Kind::FloorQueuePositionInfo);
            step.messages.retain(|(_, message)| !(skips_upkeep && is_upkeep(message.kind())));
        })
    }

    fn deliver(&mut self, from: End, to: End, payload: Payload) -> Outcome {
        match (to, payload) {
            (End::Client(client), _) if self.clients[client].reference.is_none() => Ok(()),
            (End::Client(client), Payload::Speech(frame)) => {
                self.heard.entry((frame.sequence, client)).or_default().insert(frame.ssrc);
                Ok(())
            }
            (End::Client(client), Payload::Floor(message, meant)) => {
                self.check_addressee(client, &message, meant)?;
                let reply = self.clients[client].receive(&message, self.now);
                self.client_sends(client, reply);
                Ok(())
            }
            (End::Node(node), payload) => {
                let leg = match from {
                    End::Client(client) => self.clients[client].reference.map(Leg::Participant),
                    End::Node(child) if child > node => self.nodes[child].parent.map(|(_, at)| Leg::Participant(at)),
                    End::Node(_) => Some(Leg::Controller),
                };
                leg.map_or(Ok(()), |leg| self.deliver_to_call(node, leg, payload))
            }
        }
    }

    fn deliver_to_call(&mut self, node: usize, from: Leg, payload: Payload) -> Outcome {
        let sabotage = self.sabotage;
        let frame = match payload {
            Payload::Speech(frame) => frame,
            Payload::Floor(message, meant) => {
                return self.act(node, meant.map(|client| (message.kind(), client)), |call, step| {
                    let _ = call.on_message(from, message.clone(), step);
                    let forwarded = step.messages.first_mut().filter(|_| meant.is_some());
                    match (sabotage, forwarded) {
                        (Some(Sabotage::ReferenceStays), Some((_, sent))) => *sent = message,
                        (Some(Sabotage::WrongParticipant), Some((to, _))) => {
                            *to = call.listeners(Voice::Plain).last().unwrap_or(*to)
                        }
                        _ => {}
                    }
                });
            }
        };
        let mut route = None;
        self.act(node, None, |call, step| route = call.on_media(from, Packet::Speech(frame), step).ok())?;
        let unguarded =
            (sabotage == Some(Sabotage::SpeechIgnoresTheFloor)).then_some(Route { voice: Voice::Plain, up: false });
        let Some(route) = route.or(unguarded) else { return Ok(()) };
        let legs: Vec<Leg> =
            self.nodes[node].call.listeners(route.voice).chain(route.up.then_some(Leg::Controller)).collect();
        for leg in legs.into_iter().filter(|leg| *leg != from) {
            self.transmit(End::Node(node), self.end_of(node, leg), Payload::Speech(frame));
        }
        Ok(())
    }

    /// Gives a call an input. If that is a message for one client, `passing` says of what kind and for whom.
    pub fn act(
        &mut self,
        node: usize,
        passing: Option<(Kind, usize)>,
        act: impl FnOnce(&mut Call, &mut Step),
    ) -> Outcome {
        let mut step = Step::at(self.epoch + Duration::from_millis(self.now));
        let call = &mut self.nodes[node].call;
        let (role, own) = (call.role(), call.reference.0);
        act(call, &mut step);
        let (new_role, deadline) = (call.role(), call.deadline());
        self.nodes[node].deadline = deadline.map(|at| (at - self.epoch).as_nanos().div_ceil(1_000_000) as u64);
        if new_role != role {
            self.remark(|| format!("call{node} is {new_role:?}"));
        }
        for (leg, message) in step.messages {
            let is_probe = || message.track_info().is_some_and(|track| track.references == [own]);
            if self.sabotage == Some(Sabotage::NoProbes) && is_probe() {
                continue;
            }
            let passed_on = passing.filter(|(kind, _)| *kind == message.kind()).map(|(_, client)| client);
            let meant = passed_on.filter(|_| leg != Leg::Controller).or_else(|| self.meant_for(node, leg, &message));
            self.transmit(End::Node(node), self.end_of(node, leg), Payload::Floor(message, meant));
        }
        self.check_step(node, self.in_flight.len())
    }

    fn end_of(&self, node: usize, leg: Leg) -> End {
        match leg {
            Leg::Participant(reference) => self.nodes[node].members[&reference],
            _ => End::Node(self.nodes[node].parent.expect("only a relay has a controller").0),
        }
    }

    /// The client that a call means a message of its own for, by following its path down.
    fn meant_for(&self, node: usize, leg: Leg, message: &Message) -> Option<usize> {
        let is_for_all = matches!(message.kind(), Kind::FloorTaken | Kind::FloorIdle | Kind::FloorReleaseMultiTalker);
        let mut end = self.nodes[node].members[&leg.reference().filter(|_| !is_for_all)?];
        let mut references = message.track_info().map(|track| track.references).unwrap_or_default();
        loop {
            end = match (end, references.pop()) {
                (End::Client(client), _) => return Some(client),
                (End::Node(relay), Some(reference)) => *self.nodes[relay].members.get(&Reference(reference))?,
                (End::Node(_), None) => {
                    return self.clients.iter().position(|client| message.named_ssrc() == Some(client.ssrc));
                }
            }
        }
    }

    fn transmit(&mut self, from: End, to: End, payload: Payload) {
        let (is_cut, weather) = match (from, to) {
            (End::Node(a), End::Node(b)) => {
                (if a > b { self.nodes[a].cut.0 } else { self.nodes[b].cut.1 }, self.weather)
            }
            (End::Client(client), _) | (_, End::Client(client)) if self.clients[client].on_radio => {
                (false, self.weather)
            }
            _ => (false, Weather::default()),
        };
        let is_lost = is_cut || self.rng.random_bool(weather.loss);
        if let Payload::Floor(message, _) = &payload {
            self.draw(from, to, !is_lost, message);
        }
        for _ in 0..if is_lost { 0 } else { 1 + u8::from(self.rng.random_bool(weather.repeat)) } {
            let delay = if self.rng.random_bool(weather.delay) { self.rng.random_range(10..1500) } else { 10 };
            self.sent += 1;
            self.in_flight.insert((self.now + delay, self.sent), (from, to, payload.clone()));
        }
    }

    fn draw(&mut self, from: End, to: End, arrives: bool, message: &Message) {
        let Some((ladder, rows)) = &mut self.ladder else { return };
        let lane = |end| match end {
            End::Client(client) => client,
            End::Node(node) => self.clients.len() + self.nodes.len() - 1 - node,
        };
        let name = |reference| match self.nodes.iter().find_map(|node| node.members.get(&Reference(reference))) {
            Some(End::Client(client)) => format!("u{client}"),
            Some(End::Node(node)) => format!("call{node}"),
            None => "probe".into(),
        };
        let about = message.fields().filter(|field| matches!(field, Field::Ssrc(_) | Field::ListOfSsrcs(_)));
        let label = about.fold(caption(message, name), |label, field| format!("{label} {field:?}"));
        if rows.len() % 40 == 1 {
            rows.push(ladder.heading());
        }
        rows.push(ladder.row(Duration::from_millis(self.now), lane(from), lane(to), arrives, &label));
    }

    pub fn remark(&mut self, text: impl FnOnce() -> String) {
        if let Some((_, rows)) = &mut self.ladder {
            rows.push(format!("{:8.3}   {}", self.now as f64 / 1000.0, text()));
        }
    }

    pub fn drawing(&self) -> String {
        self.ladder.as_ref().map(|(_, rows)| rows.join("\n")).unwrap_or_default()
    }
}

fn profile(name: String) -> Profile {
    Profile { user: name.as_str().into(), id: name.into(), ..super::super::scene::profile("alice") }
}
