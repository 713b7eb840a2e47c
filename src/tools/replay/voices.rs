//! Finding whose speech each RTP stream is: by its SSRC if floor control names it, and else by who had the floor.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use super::cast::{Flow, Scene};
use super::recording::Stream;
use crate::wire::Kind;

/// The longest that speech is taken to start after its Floor Taken.
const HESITATION: Duration = Duration::from_secs(5);

/// What a call's floor control says about speech.
struct Clues {
    ssrcs: HashSet<(usize, u32)>,
    /// For each user, when it began and ceased to have the floor, as far as it knew.
    turns: Vec<Vec<(Duration, bool)>>,
    /// When a Floor Taken named each SSRC. Under `None` are all of them.
    takens: HashMap<Option<u32>, Vec<Duration>>,
    flows: HashSet<Flow>,
    begins: Duration,
}

/// Adds each stream to its call, and counts the packets that belong to none.
pub fn assign(streams: &[Stream], scenes: &mut [Scene]) -> u64 {
    let clues: Vec<Clues> = scenes.iter().map(Clues::of).collect();
    let mut strays = 0;
    for stream in streams {
        let talker = local_talker(stream, scenes, &clues);
        let mut homes: Vec<_> = talker
            .iter()
            .map(|&(call, user)| (call, Some(user)))
            .collect();
        let others = (0..clues.len()).filter(|&call| talker.is_none_or(|(own, _)| own != call));
        homes.extend(
            others
                .filter(|&call| clues[call].names(stream))
                .map(|call| (call, None)),
        );
        if homes.is_empty() {
            let distances = clues
                .iter()
                .enumerate()
                .filter_map(|(call, clues)| Some((clues.hears(stream)?, call)));
            homes.extend(distances.min().map(|(_, call)| (call, None)));
        }
        if homes.is_empty() {
            strays += stream.packets.len() as u64;
        }
        // One talker is in few calls. The limit keeps a capture in which all share an SSRC from multiplying.
        for (call, user) in homes.into_iter().take(4) {
            scenes[call].speech.extend(
                stream
                    .packets
                    .iter()
                    .map(|(time, packet)| (*time, user, packet.clone())),
            );
        }
    }
    scenes
        .iter_mut()
        .for_each(|scene| scene.speech.sort_by_key(|(time, ..)| *time));
    strays
}

/// The call and the user that a stream comes from.
fn local_talker(stream: &Stream, scenes: &[Scene], clues: &[Clues]) -> Option<(usize, usize)> {
    let users = scenes
        .iter()
        .enumerate()
        .flat_map(|(call, scene)| (0..scene.users.len()).map(move |user| (call, user)));
    let rank = |(call, user): (usize, usize)| {
        let is_named = clues[call].ssrcs.contains(&(user, stream.ssrc));
        let distance = distance(scenes[call].users[user], stream.from, stream.to);
        let has_floor =
            (is_named || distance.is_some()) && clues[call].has_floor(user, stream.packets[1].0);
        (is_named || has_floor).then_some((
            (!is_named, distance.is_none(), !has_floor, distance),
            (call, user),
        ))
    };
    users.filter_map(rank).min().map(|(_, talker)| talker)
}

/// How far these ports are from a flow's, if the hosts are the same. A peer's ports tend to be neighbours.
fn distance(flow: Flow, client: SocketAddr, server: SocketAddr) -> Option<u32> {
    let apart = |a: SocketAddr, b: SocketAddr| {
        (a.ip() == b.ip()).then(|| u32::from(a.port().abs_diff(b.port())))
    };
    Some(apart(flow.client, client)? + apart(flow.server, server)?)
}

impl Clues {
    fn of(scene: &Scene) -> Self {
        let lines = || scene.front.iter().chain(&scene.trunk);
        let (mut turns, mut takens) = (
            vec![Vec::new(); scene.users.len()],
            HashMap::<_, Vec<_>>::new(),
        );
        for line in &scene.front {
            let has_floor = match line.kind() {
                // A request counts, for a capture that lacks the answers.
                Kind::FloorRequest | Kind::FloorGranted => true,
                Kind::FloorRelease | Kind::FloorDeny | Kind::FloorQueuePositionInfo => false,
                Kind::FloorTaken | Kind::FloorIdle => false,
                _ => continue,
            };
            line.user
                .into_iter()
                .for_each(|user| turns[user].push((line.time, has_floor)));
            if line.kind() == Kind::FloorTaken {
                let keys = line
                    .message
                    .named_ssrc()
                    .map(Some)
                    .into_iter()
                    .chain([None]);
                keys.for_each(|key| takens.entry(key).or_default().push(line.time));
            }
        }
        Self {
            ssrcs: lines()
                .filter_map(|line| line.user.zip(line.user_ssrc()))
                .collect(),
            turns,
            takens,
            flows: lines().map(|line| line.flow).collect(),
            begins: scene
                .front
                .first()
                .map(|line| line.time)
                .unwrap_or_default(),
        }
    }

    fn has_floor(&self, user: usize, time: Duration) -> bool {
        let turns = &self.turns[user];
        turns[..turns.partition_point(|(at, _)| *at <= time)]
            .last()
            .is_some_and(|(_, has_floor)| *has_floor)
    }

    /// Whether there was a Floor Taken under this key while the stream ran, or shortly before.
    fn was_taken(&self, key: Option<u32>, stream: &Stream) -> bool {
        let (first, last) = (
            stream.packets[0].0,
            stream.packets[stream.packets.len() - 1].0,
        );
        let times = self.takens.get(&key).map_or(&[][..], Vec::as_slice);
        times
            .get(times.partition_point(|at| *at < first.saturating_sub(HESITATION)))
            .is_some_and(|at| *at <= last)
    }

    fn names(&self, stream: &Stream) -> bool {
        self.was_taken(Some(stream.ssrc), stream)
    }

    /// How near the stream is to a flow, if it comes from the server while someone beyond that may have the floor.
    fn hears(&self, stream: &Stream) -> Option<u32> {
        let start = stream.packets[1].0;
        let is_announced = start < self.begins || self.was_taken(None, stream);
        if !is_announced || (0..self.turns.len()).any(|user| self.has_floor(user, start)) {
            return None;
        }
        self.flows
            .iter()
            .filter_map(|flow| distance(*flow, stream.to, stream.from))
            .min()
    }
}
