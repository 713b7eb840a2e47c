//! Who takes part in a run: our calls, their users, and perhaps another system's server.

use std::collections::HashMap;
use std::time::Instant;

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;

use super::network::End;
use super::strangers::{EMERGENCY, Make, Radio, Server, State};
use crate::floor::tests::scene;
use crate::floor::{
    Bearer, Call, CallType, Command, Hears, Names, OnPartnerLoss, Profile, Reference, Role,
    SavedTalker, Settings, Step,
};

/// The name of each user who has asked for privacy begins with this.
pub const PRIVATE: &str = "private";

/// One of our calls.
pub struct Node {
    pub call: Call,
    pub settings: Settings,
    /// Its controller, and its reference there.
    pub above: Option<(End, Reference)>,
    pub members: HashMap<Reference, (End, Profile)>,
    /// Whether its link to the controller drops all packets: going up, and coming down.
    pub cut: (bool, bool),
    pub deadline: Option<u64>,
    /// Its talkers, as of its last input.
    pub talkers: Vec<SavedTalker>,
    /// Whether its radios listen to its bearer.
    pub is_mapped: bool,
}

pub struct User {
    pub node: usize,
    pub profile: Profile,
    /// `None` while it is not in the call.
    pub reference: Option<Reference>,
    pub radio: Radio,
    /// Its own link has the weather too. The others' links lose nothing.
    pub is_on_air: bool,
    /// The priority at which it holds the button.
    pub holds: Option<u8>,
    /// The priority of the last Floor Request that has reached its call.
    pub has_asked_for: u8,
    /// When its radio last began to ask, or to talk.
    pub since: u64,
    /// It has been revoked since, whether or not it has heard of that.
    pub was_revoked: bool,
    /// Its last Floor Taken or Floor Idle came from the controller for it alone, or before a crash.
    pub may_be_misinformed: bool,
    /// It has heard the talker whom its radio shows, since that was announced.
    pub has_heard_shown_talker: bool,
    /// The SSRCs that it has heard in this tick.
    pub hears: Vec<u32>,
}

impl User {
    pub fn talks(&self) -> bool {
        self.radio.state == State::HasPermission
    }

    pub fn is_in_an_emergency(&self) -> bool {
        self.holds == Some(EMERGENCY)
    }
}

#[derive(Default)]
pub struct Parties {
    pub nodes: Vec<Node>,
    pub users: Vec<User>,
    pub stranger: Option<Server>,
    /// No call has a key that it can do without.
    pub is_plain: bool,
}

impl Parties {
    /// A server with one relay, with a chain of two, or, if it is ours, with two side by side.
    pub fn draw(rng: &mut Rng, is_strict: bool, epoch: Instant) -> Self {
        let by_the_book = Make::ByTheBook {
            regrants: rng.random(),
            dual_floor: rng.random_bool(0.3),
        };
        let makes = [
            Make::PerLeg,
            Make::GrantsOnly,
            Make::HalfEcho,
            by_the_book,
            by_the_book,
        ];
        let make = makes.choose(rng).copied().filter(|_| rng.random_bool(0.6));
        let mut settings = Settings {
            preempt_priority: Some(EMERGENCY),
            send_user_id: rng.random(),
            ..Settings::default()
        };
        if make.is_none() {
            (settings.dual_floor, settings.max_talkers) =
                *[(false, 1), (false, 1), (true, 1), (false, 2)]
                    .choose(rng)
                    .unwrap();
        }
        settings.call_type = *[CallType::Normal, CallType::Normal, CallType::System]
            .choose(rng)
            .unwrap();
        if make.is_none() {
            (settings.temporary_group, settings.broadcast) =
                (rng.random_bool(0.3), rng.random_bool(0.1));
            settings.audio_cut_in =
                rng.random_bool(0.15) && !settings.dual_floor && settings.max_talkers == 1;
        }
        // Mostly a talker is never cut off, since that would also sweep away whatever had gone wrong.
        settings.timers.t2_ms = if rng.random_bool(0.1) { 6000 } else { 600_000 };
        settings.timers.t12_ms = settings.timers.t2_ms;

        let is_plain = rng.random_bool(0.25);
        if is_plain {
            settings = Settings::default();
        }
        settings.strict = is_strict;

        let (top, first, second) = (None, Some(End::Node(0)), Some(End::Node(1)));
        let shapes: &[&[Option<End>]] = match make {
            Some(_) => &[
                &[Some(End::Stranger)],
                &[Some(End::Stranger)],
                &[Some(End::Stranger), first],
            ],
            None => &[&[top, first], &[top, first, second], &[top, first, first]],
        };
        let mut parties = Self {
            stranger: make.map(Server::new),
            is_plain,
            ..Self::default()
        };
        for &above in *shapes.choose(rng).unwrap() {
            parties.add_node(above, settings.clone(), rng, epoch);
        }
        parties
    }

    fn add_node(
        &mut self,
        above: Option<End>,
        mut settings: Settings,
        rng: &mut Rng,
        epoch: Instant,
    ) {
        let node = self.nodes.len();
        settings.on_partner_loss = if rng.random() {
            OnPartnerLoss::Split
        } else {
            OnPartnerLoss::Wait
        };
        if rng.random_bool(0.3) {
            settings.bearer = Bearer {
                needs_mapping: rng.random(),
                ..scene::BEARER
            };
            settings.timers.t15_ms = *[1000, 30_000].choose(rng).unwrap();
        }
        settings.heartbeat_ms = *[None, None, Some(2000)].choose(rng).unwrap();
        let has_one_talker = !settings.dual_floor && settings.max_talkers == 1;
        (settings.aggregate, settings.upstream_ssrc) =
            match self.stranger.as_ref().filter(|_| node == 0) {
                Some(server) => (
                    rng.random_bool(0.5).then_some(true),
                    server.make.floor_ssrc(),
                ),
                None => (
                    *[None, None, Some(false), has_one_talker.then_some(true)]
                        .choose(rng)
                        .unwrap(),
                    None,
                ),
            };
        if self.is_plain || settings.strict {
            (settings.aggregate, settings.heartbeat_ms) = (None, None);
            settings.on_partner_loss = OnPartnerLoss::Wait;
        }
        if self.is_plain {
            (settings.bearer, settings.timers) = Default::default();
        }
        let reference = Reference(10 + node as u32);
        if let Some(End::Node(parent)) = above {
            let profile = Profile {
                dispatcher: true,
                initiator: true,
                ..profile(format!("call{node}"))
            };
            self.nodes[parent].call.apply(
                [Command::Enrol(vec![(reference, profile.clone())])],
                &mut Step::at(epoch),
            );
            self.nodes[parent]
                .members
                .insert(reference, (End::Node(node), profile));
        }
        let role = if above.is_some() {
            Role::NonControlling
        } else {
            Role::Controlling
        };
        let (call, above) = (
            new_call(node, &settings, role, epoch),
            above.map(|above| (above, reference)),
        );
        let (is_mapped, is_broadcast) = (!settings.bearer.needs_mapping, settings.broadcast);
        let may_be_private = !settings.strict;
        self.nodes.push(Node {
            call,
            settings,
            above,
            members: HashMap::new(),
            cut: (false, false),
            deadline: Some(0),
            talkers: Vec::new(),
            is_mapped,
        });

        for _ in 0..rng.random_range(2..=3) {
            let (index, is_on_air) = (self.users.len(), rng.random_bool(0.4));
            let privacy = may_be_private && rng.random_bool(0.15);
            let name = format!("{}{index}", if privacy { PRIVATE } else { "u" });
            let profile = Profile {
                privacy,
                queueing: rng.random_bool(0.8),
                dispatcher: rng.random_bool(0.3),
                hears: *[
                    Hears::Both,
                    Hears::Both,
                    Hears::Overriding,
                    Hears::Overridden,
                ]
                .choose(rng)
                .unwrap(),
                on_bearer: rng.random(),
                // The listeners of a broadcast are at its server, which alone can tell them from its initiators.
                initiator: !is_broadcast || node > 0 || rng.random(),
                ..profile(name.clone())
            };
            let mut radio = Radio::new(
                100 + index as u32,
                *[700, 1000, 2000].choose(rng).unwrap(),
                is_on_air,
            );
            radio.discloses = privacy.then_some(name);
            let (reference, holds, has_asked_for, since, was_revoked, hears) = Default::default();
            self.users.push(User {
                node,
                profile,
                reference,
                radio,
                is_on_air,
                holds,
                has_asked_for,
                since,
                was_revoked,
                hears,
                may_be_misinformed: false,
                has_heard_shown_talker: false,
            });
        }
    }

    /// Who decides for a call's users. `None` if that is beyond a cut, and the call is set to wait for it.
    pub fn arbiter(&self, node: usize) -> Option<End> {
        let Node {
            call,
            settings,
            above,
            cut,
            ..
        } = &self.nodes[node];
        match *above {
            _ if call.status().role == Role::Controlling => Some(End::Node(node)),
            _ if *cut != (false, false) => {
                (settings.on_partner_loss == OnPartnerLoss::Split).then_some(End::Node(node))
            }
            Some((End::Node(parent), _)) => self.arbiter(parent),
            _ => Some(End::Stranger),
        }
    }

    /// Whether the first call's requests are known wherever the second's are. An aggregating call shows only one.
    pub fn share_a_queue(&self, first: usize, second: usize) -> bool {
        let upwards = |node| {
            let above = |&node: &usize| {
                if let Some((End::Node(above), _)) = self.nodes[node].above {
                    Some(above)
                } else {
                    None
                }
            };
            std::iter::successors(Some(node), above)
        };
        upwards(first).all(|node| {
            !self.nodes[node].call.status().is_aggregating
                || upwards(second).any(|other| other == node)
        })
    }

    /// The users for whom this one decides.
    pub fn group_of(&self, arbiter: End) -> impl Iterator<Item = &User> + Clone {
        self.users.iter().filter(move |user| {
            user.reference.is_some() && self.arbiter(user.node) == Some(arbiter)
        })
    }

    /// A talker who has let go and pressed again, unnoticed, still has the grant of its emergency.
    pub fn is_known_as_emergency(&self, user: &User) -> bool {
        let is_its_emergency = |talker: &SavedTalker| {
            let claim = &talker.claim;
            claim.ssrc == Some(user.radio.ssrc) && (claim.is_upgrade || claim.priority >= EMERGENCY)
        };
        user.is_in_an_emergency()
            || self
                .nodes
                .iter()
                .flat_map(|node| &node.talkers)
                .any(is_its_emergency)
    }

    pub fn note_revoked_talkers(&mut self) {
        for talker in self.nodes.iter().flat_map(|node| &node.talkers) {
            let is_revoked = talker.revoked.is_some() && !talker.released;
            for user in &mut self.users {
                user.was_revoked |= is_revoked && Some(user.radio.ssrc) == talker.claim.ssrc;
            }
        }
    }

    /// Whether a server, ours or not, has given this talker the floor.
    pub fn gives_floor(&self, server: End, ssrc: u32) -> bool {
        match server {
            End::Node(node) => {
                let mut talkers = self.nodes[node].talkers.iter();
                talkers.any(|talker| talker.claim.ssrc == Some(ssrc) && !talker.released)
            }
            _ => self
                .stranger
                .as_ref()
                .is_some_and(|server| server.carries(ssrc)),
        }
    }

    /// Whether a server that has no timer holds the floor for a user whom we do not take for a talker.
    /// It takes a Floor Release only under that user's SSRC.
    pub fn has_a_stale_floor(&self) -> bool {
        let Some(server) = &self.stranger else {
            return false;
        };
        let is_gone = |ssrc| !self.gives_floor(End::Node(0), ssrc);
        matches!(server.make, Make::PerLeg | Make::GrantsOnly)
            && server.floor.leg.is_some_and(is_gone)
    }

    pub fn describe(&self) -> String {
        let nodes = self.nodes.iter().zip(0..).map(|(Node { settings: it, above, .. }, n)| {
            let floor = (it.dual_floor, it.max_talkers, it.timers.t2_ms, it.bearer.carries_media);
            let sort = (it.temporary_group, it.broadcast, it.audio_cut_in);
            format!(
                "call{n}: above {above:?}, {:?}, aggregate {:?}, (dual, talkers, T2, bearer) {floor:?}, \
                 (temporary, broadcast, cut-in) {sort:?}",
                it.on_partner_loss, it.aggregate
            )
        });
        let users = self.users.iter().map(
            |User {
                 profile: it,
                 is_on_air,
                 ..
             }| {
                format!(
                    "{}: queueing {}, on air {is_on_air}, on bearer {}, {:?}",
                    it.names.id(),
                    it.queueing,
                    it.on_bearer,
                    it.hears
                )
            },
        );
        Vec::from_iter(
            self.stranger
                .iter()
                .map(|server| format!("{:?}", server.make))
                .chain(nodes)
                .chain(users),
        )
        .join("\n")
    }
}

pub fn new_call(node: usize, settings: &Settings, role: Role, now: Instant) -> Call {
    Call::new(
        settings.clone(),
        role,
        node as u32 + 1,
        Reference(20 + node as u32),
        now,
    )
}

fn profile(name: String) -> Profile {
    Profile {
        names: Names::new(&name, &name, None),
        ..scene::profile("alice")
    }
}
