//! Finding the calls and their users from floor control alone, since signalling is seldom captured in the clear.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use indexmap::{IndexMap, IndexSet};

use super::recording::{Sighting, Stream};
use crate::wire::codes::{cancel, id, position};
use crate::wire::{Kind, Message, TrackInfo};

const MAX_USERS: usize = 20_000;
/// The longest that a recorded relay is taken to need to pass a message up.
const FORWARDING: Duration = Duration::from_millis(500);
/// The longest that a recorded server is taken to need to tell everyone of one grant.
pub const FAN_OUT: Duration = Duration::from_millis(100);

/// Floor control between two addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub client: SocketAddr,
    pub server: SocketAddr,
}

/// One recorded call.
#[derive(Default)]
pub struct Scene {
    /// The flow of each user. Users behind a relay share one.
    pub users: Vec<Flow>,
    /// What passed between the users and their server, which may be a relay.
    pub front: Vec<Line>,
    /// What passed between a relay and its controller. It is `front` again if the capture shows nothing else.
    pub trunk: Vec<Line>,
    /// Each packet with its talker, or `None` for one beyond the server.
    pub speech: Vec<(Duration, Option<usize>, Bytes)>,
}

/// One message of a call.
#[derive(Clone)]
pub struct Line {
    pub time: Duration,
    pub flow: Flow,
    pub is_up: bool,
    /// Whom it is from or for. `None` on a relay's flow, if it has no Track Info.
    pub user: Option<usize>,
    pub track: Option<TrackInfo>,
    /// Without its Track Info.
    pub message: Message,
}

/// A user: a flow, and the references that lead to it from there.
type Path = (Flow, Vec<u32>);

impl Line {
    pub fn kind(&self) -> Kind {
        self.message.kind()
    }

    /// The SSRC that it gives for its user's speech.
    pub fn user_ssrc(&self) -> Option<u32> {
        match self.kind() {
            Kind::FloorRequest | Kind::FloorRelease => {
                self.message.named_ssrc().or(Some(self.message.ssrc()))
            }
            Kind::FloorGranted => self.message.named_ssrc(),
            _ => None,
        }
    }

    fn references(&self) -> &[u32] {
        self.track.as_ref().map_or(&[], |track| &track.references)
    }

    fn path(&self) -> Path {
        (self.flow, self.references().to_vec())
    }
}

pub fn find(messages: Vec<Sighting>, streams: &[Stream]) -> Result<Vec<Scene>> {
    let lines = orient(messages);
    let origins = origins(&lines);
    let trunks: HashMap<Flow, Flow> = origins
        .iter()
        .map(|(above, below)| (above.0, below.0))
        .collect();
    let front = || lines.iter().filter(|line| !trunks.contains_key(&line.flow));
    let (paths, relays) = users(front(), streams);
    ensure!(
        paths.len() <= MAX_USERS,
        "the capture holds over {MAX_USERS} participants"
    );
    let call_of = group(front());

    let (mut scenes, mut places) = (IndexMap::<usize, Scene>::new(), HashMap::new());
    for path in paths {
        let users = &mut scenes.entry(call_of[&path.0]).or_default().users;
        users.push(path.0);
        places.insert(path, users.len() - 1);
    }
    for mut line in lines {
        let below = trunks.get(&line.flow);
        let Some(scene) = call_of
            .get(below.unwrap_or(&line.flow))
            .and_then(|call| scenes.get_mut(call))
        else {
            continue;
        };
        let path = if below.is_some() {
            origins.get(&line.path()).cloned()
        } else {
            Some(line.path())
        };
        let in_this_call =
            |path: &Path| call_of.get(&path.0) == call_of.get(below.unwrap_or(&line.flow));
        line.user = path
            .filter(in_this_call)
            .and_then(|path| places.get(&path).copied());
        // What is neither for a user nor for all is the recorded relay's own business, such as a poll.
        if line.user.is_some() || (line.references().is_empty() && !line.is_up) {
            if below.is_some() {
                &mut scene.trunk
            } else {
                &mut scene.front
            }
            .push(line);
        }
    }
    for scene in scenes.values_mut().filter(|scene| scene.trunk.is_empty()) {
        if scene
            .users
            .iter()
            .all(|flow| *flow == scene.users[0] && relays.contains(flow))
        {
            scene.trunk = scene.front.clone();
        }
    }
    Ok(scenes.into_values().collect())
}

/// Whether a message goes towards the server. A Floor Ack does not say.
fn goes_up(message: &Message) -> Option<bool> {
    use Kind::*;
    Some(match message.kind() {
        FloorAck => return None,
        FloorRequest
        | FloorRelease
        | FloorQueuePositionRequest
        | FloorRevokeRequest
        | UnicastMediaFlowControl => true,
        QueuedFloorRequests => message
            .number(id::QUEUED_REQUESTS_PURPOSE)
            .is_none_or(|why| why == cancel::REQUEST),
        _ => false,
    })
}

/// Puts each message on its flow. The first message between two addresses settles which is the server.
fn orient(messages: Vec<Sighting>) -> Vec<Line> {
    let flow = |seen: &Sighting, is_up| match is_up {
        true => Flow {
            client: seen.from,
            server: seen.to,
        },
        false => Flow {
            client: seen.to,
            server: seen.from,
        },
    };
    let mut flows = HashSet::new();
    for (seen, is_up) in messages
        .iter()
        .filter_map(|seen| Some((seen, goes_up(&seen.message)?)))
    {
        if !flows.contains(&flow(seen, !is_up)) {
            flows.insert(flow(seen, is_up));
        }
    }
    let line = |seen: Sighting| {
        let is_up = goes_up(&seen.message).unwrap_or_else(|| flows.contains(&flow(&seen, true)));
        let (flow, track) = (*flows.get(&flow(&seen, is_up))?, seen.message.track_info());
        Some(Line {
            time: seen.time,
            flow,
            is_up,
            user: None,
            track,
            message: seen.message.without(id::TRACK_INFO),
        })
    };
    messages.into_iter().filter_map(line).collect()
}

/// Where the capture shows both sides of a relay: for each path above it, the path below it that it stands for.
fn origins(lines: &[Line]) -> IndexMap<Path, Path> {
    let (mut origins, mut waiting) = (IndexMap::new(), HashMap::<_, VecDeque<&Line>>::new());
    for line in lines
        .iter()
        .filter(|line| matches!(line.kind(), Kind::FloorRequest | Kind::FloorRelease))
    {
        let key = |references| (line.kind(), line.message.ssrc(), references);
        if let Some((_, brought)) = line.references().split_last()
            && let Some(earlier) = waiting.get_mut(&key(brought))
        {
            let is_fresh =
                |below: &&Line| line.time - below.time <= FORWARDING && below.flow != line.flow;
            if let Some(below) = std::iter::from_fn(|| earlier.pop_front()).find(is_fresh) {
                origins.entry(line.path()).or_insert_with(|| below.path());
            }
        }
        waiting
            .entry(key(line.references()))
            .or_default()
            .push_back(line);
    }
    origins
}

/// The users on these flows, and the flows that are a relay's.
fn users<'a>(
    lines: impl Iterator<Item = &'a Line> + Clone,
    streams: &[Stream],
) -> (IndexSet<Path>, HashSet<Flow>) {
    let talkers: HashSet<u32> = streams.iter().map(|stream| stream.ssrc).collect();
    // A relay polls under a reference that never asks or talks. The first release did so with a Floor Release.
    let shows_a_user = |line: &Line| match line.kind() {
        _ if line.references().is_empty() => false,
        Kind::FloorRelease => {
            !line.message.asks_for_ack() || talkers.contains(&line.message.ssrc())
        }
        Kind::FloorQueuePositionInfo => line
            .message
            .queue_info()
            .is_some_and(|(at, _)| at < position::NOT_QUEUED),
        kind => !matches!(
            kind,
            Kind::FloorAck | Kind::FloorTaken | Kind::FloorIdle | Kind::FloorQueuePositionRequest
        ),
    };
    let relays: HashSet<Flow> = lines
        .clone()
        .filter(|line| shows_a_user(line))
        .map(|line| line.flow)
        .collect();
    let path = |line: &Line| match relays.contains(&line.flow) {
        true => shows_a_user(line).then(|| line.path()),
        false => Some((line.flow, Vec::new())),
    };
    (lines.filter_map(path).collect(), relays)
}

/// Numbers the calls. Flows to one server port are one call. Where a server has a port for each participant, those
/// who are told of the same grant are one call.
fn group<'a>(lines: impl Iterator<Item = &'a Line> + Clone) -> HashMap<Flow, usize> {
    let mut ports = IndexMap::<SocketAddr, HashSet<Flow>>::new();
    lines
        .clone()
        .for_each(|line| _ = ports.entry(line.flow.server).or_default().insert(line.flow));
    let mut leaders: Vec<usize> = (0..ports.len()).collect();
    let leader = |leaders: &mut [usize], mut port: usize| {
        while leaders[port] != port {
            leaders[port] = leaders[leaders[port]];
            port = leaders[port];
        }
        port
    };
    let (mut asked_with, mut latest) = (HashMap::new(), HashMap::new());
    for line in lines {
        let Some((port, ..)) = ports
            .get_full(&line.flow.server)
            .filter(|(.., flows)| flows.len() == 1)
        else {
            continue;
        };
        let named = line.message.named_ssrc();
        let talkers = match line.kind() {
            Kind::FloorTaken => vec![named],
            // A Floor Taken need not give an SSRC.
            Kind::FloorGranted => vec![named.or(asked_with.get(&port).copied()), None],
            Kind::FloorRequest => {
                asked_with.extend(line.user_ssrc().map(|ssrc| (port, ssrc)));
                continue;
            }
            _ => continue,
        };
        for talker in talkers {
            if let Some((time, other, kind)) = latest.insert(
                (line.flow.server.ip(), talker),
                (line.time, port, line.kind()),
            ) && line.time - time <= FAN_OUT
                && [kind, line.kind()].contains(&Kind::FloorTaken)
            {
                let ours = leader(&mut leaders, port);
                leaders[ours] = leader(&mut leaders, other);
            }
        }
    }
    let flows = ports
        .values()
        .enumerate()
        .flat_map(|(port, flows)| flows.iter().map(move |flow| (*flow, port)));
    flows
        .map(|(flow, port)| (flow, leader(&mut leaders, port)))
        .collect()
}
