//! What each actor of a call does, and when.
//!
//! Actors are numbered: first the users, and last the *far end*. That is the controller if the recorded one is played,
//! and else one user on our own controller, who stands for everyone beyond the recorded server.

mod own;
mod recorded;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use bytes::Bytes;

use super::Controller;
use super::cast::Scene;
use crate::session::text::printable;
use crate::wire::codes::{deny, id, revoke};
use crate::wire::rtp::Packet;
use crate::wire::{Kind, Message};

/// The longest Participant Type that the API takes.
const MAX_TYPE: usize = 64;

pub struct Script {
    pub controller: Controller,
    pub users: Vec<User>,
    /// In order of time.
    pub cues: Vec<Cue>,
    /// The lowest priority that is seen to pre-empt.
    pub preempt_priority: Option<u8>,
    /// How many of the users' messages are not played.
    pub left_out: u64,
}

#[derive(Clone)]
pub struct User {
    pub uri: String,
    pub ssrc: u32,
    pub queueing: bool,
    pub participant_type: String,
}

pub struct Cue {
    pub at: Duration,
    pub actor: usize,
    pub action: Action,
}

pub enum Action {
    /// An RTP packet.
    Speak(Bytes),
    /// A user's recorded message.
    Say(Message),
    /// The controller's recorded message, for one user or for all.
    Tell(Option<usize>, Message),
    /// A Floor Request with this SSRC, unless the actor talks or waits already.
    Claim(u32),
    /// A Floor Release, if the actor talks or waits.
    Yield,
}

impl Script {
    pub fn of(scene: Scene, controller: Controller) -> Self {
        let mut script = Self {
            controller,
            users: users(&scene),
            cues: Vec::new(),
            preempt_priority: preempt_priority(&scene),
            left_out: 0,
        };
        match controller {
            Controller::Own => own::write(&scene, &mut script),
            Controller::Recorded => recorded::write(&scene, &mut script),
        }
        script
    }

    pub fn far_end(&self) -> usize {
        self.users.len()
    }

    pub fn has_far_end(&self) -> bool {
        self.cues.iter().any(|cue| cue.actor == self.far_end())
    }

    pub fn is_pre_emptive(&self, priority: u8) -> bool {
        self.preempt_priority
            .is_some_and(|threshold| priority >= threshold)
    }

    fn cue(&mut self, at: Duration, actor: usize, action: Action) {
        self.cues.push(Cue { at, actor, action });
    }
}

pub fn priority(request: &Message) -> u8 {
    request.number(id::FLOOR_PRIORITY).unwrap_or(0) as u8
}

fn ssrc_of(packet: &[u8]) -> Option<u32> {
    if let Packet::Speech(header) = Packet::parse(packet)? {
        Some(header.ssrc)
    } else {
        None
    }
}

/// The SSRCs of the talkers beyond the server.
fn far_ssrcs(scene: &Scene) -> HashSet<u32> {
    scene
        .speech
        .iter()
        .filter(|(_, user, _)| user.is_none())
        .filter_map(|(.., packet)| ssrc_of(packet))
        .collect()
}

/// Describes each user by what the capture lets slip, and makes up the rest.
fn users(scene: &Scene) -> Vec<User> {
    let made_up = |n| User {
        uri: format!("sip:user-{n}@replay.invalid"),
        ssrc: n as u32,
        queueing: true,
        participant_type: "unknown".into(),
    };
    let mut users: Vec<User> = (1..=scene.users.len()).map(made_up).collect();
    let is_plain = |text: &String| !text.trim().is_empty() && printable(text) == *text;
    let mut owners = HashMap::new();
    for line in scene.front.iter().chain(&scene.trunk) {
        let message = &line.message;
        if line.kind() == Kind::FloorTaken
            && let Some(&talker) = message.named_ssrc().and_then(|ssrc| owners.get(&ssrc))
            && let Some(uri) = message.uri(id::GRANTED_PARTYS_IDENTITY).filter(is_plain)
        {
            let talker: &mut User = &mut users[talker];
            talker.uri = uri;
        }
        let Some(index) = line.user else { continue };
        let user = &mut users[index];
        owners.extend(line.user_ssrc().map(|ssrc| (ssrc, index)));
        match line.kind() {
            Kind::FloorDeny
                if message.number(id::REJECT_CAUSE) == Some(deny::ANOTHER_HAS_PERMISSION) =>
            {
                user.queueing = false;
            }
            Kind::FloorRequest | Kind::FloorRelease => {
                user.ssrc = message.ssrc();
                message
                    .uri(id::USER_ID)
                    .filter(is_plain)
                    .into_iter()
                    .for_each(|uri| user.uri = uri);
            }
            _ => {}
        }
        if let Some(track) = &line.track {
            user.queueing = track.queueing_capability == 1;
            let given = String::from_utf8(track.participant_type.clone()).ok();
            let given = given.filter(|text| is_plain(text) && text.len() <= MAX_TYPE);
            given
                .into_iter()
                .for_each(|text| user.participant_type = text);
        }
    }
    users
}

/// A Floor Revoke for pre-emption is put down to the latest request, if that outranks the talker's own.
fn preempt_priority(scene: &Scene) -> Option<u8> {
    let (mut asked, mut latest) = (HashMap::new(), 0);
    let culprits = scene.front.iter().filter_map(|line| {
        if line.kind() == Kind::FloorRequest {
            latest = priority(&line.message);
            asked.insert(line.user, latest);
        }
        let is_pre_emption = line.kind() == Kind::FloorRevoke
            && line.message.number(id::REJECT_CAUSE) == Some(revoke::PRE_EMPTED);
        (is_pre_emption && latest > asked.get(&line.user).copied().unwrap_or(0)).then_some(latest)
    });
    culprits.min()
}
