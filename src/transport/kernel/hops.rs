//! The next hop towards each peer, kept by a thread that follows the host's routes and neighbours.
//!
//! The program cannot ask the kernel itself, which finds no route for it unless the host forwards IP.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use dashmap::try_result::TryResult;

use super::Fallback;
use super::netlink::{Changes, Link, Mac, Neighbour, Netlink};
use super::program::Attachments;

/// How soon a new peer, or a change that the kernel has announced, is seen to.
const TURN: Duration = Duration::from_millis(20);
/// How often the neighbours in use are confirmed. The kernel does that only for packets that it sends itself.
const CONFIRM_EVERY: Duration = Duration::from_secs(2);
/// A neighbour that has been sought for this long counts as absent. Linux takes 3 s to give up, and begins again with
/// each packet from a socket.
const ANSWER_TIME: Duration = Duration::from_millis(200);
/// How long a peer is remembered after its last flow.
const KEPT_FOR: Duration = Duration::from_secs(60);
/// Any more are served from sockets.
const MAX_PEERS: usize = 200_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hop {
    pub ifindex: u32,
    pub own: Mac,
    pub neighbour: Mac,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Known(Hop),
    /// Its neighbour does not answer.
    Absent,
}

/// While a flow holds this, the way is kept up to date.
pub type Wanted = Arc<()>;

struct Peer {
    way: Result<Way, Fallback>,
    /// The interface and the neighbour that the route leads to.
    via: Option<(u32, IpAddr)>,
    wanted: Wanted,
    used: Instant,
}

#[derive(Default)]
pub struct Hops {
    /// By our address and the peer's.
    peers: DashMap<(IpAddr, IpAddr), Peer>,
    version: AtomicU64,
    /// How many peers have been asked for in all.
    asked: AtomicU64,
}

impl Hops {
    /// Starts the thread, which ends when the result is dropped.
    pub fn follow(attachments: Attachments) -> io::Result<Arc<Self>> {
        let hops = Arc::new(Self::default());
        let (follower, weak) = (
            Follower {
                netlink: Netlink::open()?,
                attachments,
                sought: HashMap::new(),
            },
            Arc::downgrade(&hops),
        );
        std::thread::Builder::new()
            .name("next-hops".into())
            .spawn(move || follower.run(&weak))?;
        Ok(hops)
    }

    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// It never waits. A way that is not known yet is looked for.
    pub fn find(&self, (from, to): (SocketAddr, SocketAddr)) -> Result<(Way, Wanted), Fallback> {
        let key = (from.ip(), to.ip());
        match self.peers.try_get(&key) {
            TryResult::Present(peer) => return Ok((peer.way?, peer.wanted.clone())),
            TryResult::Locked => {}
            TryResult::Absent => {
                let peer = || Peer {
                    way: Err(Fallback::NoNextHop),
                    via: None,
                    wanted: Arc::new(()),
                    used: Instant::now(),
                };
                drop(
                    self.peers
                        .try_entry(key)
                        .map(|entry| entry.or_insert_with(peer)),
                );
                self.asked.fetch_add(1, Release);
            }
        }
        Err(Fallback::NoNextHop)
    }
}

struct Follower {
    netlink: Netlink,
    attachments: Attachments,
    /// The neighbours that speech waits for, and since when.
    sought: HashMap<(u32, IpAddr), Instant>,
}

/// What has been looked up in one turn.
#[derive(Default)]
struct Turn {
    links: HashMap<u32, Option<Link>>,
    neighbours: HashMap<(u32, IpAddr), Neighbour>,
    /// Whether the host treats packets in a way that the program cannot.
    has_policies: Option<bool>,
}

impl Follower {
    fn run(mut self, hops: &Weak<Hops>) {
        let (mut confirmed, mut asked) = (Instant::now(), 0);
        loop {
            std::thread::sleep(TURN);
            let Some(hops) = hops.upgrade() else { return };
            let (mut changes, confirms) =
                (self.netlink.changes(), confirmed.elapsed() >= CONFIRM_EVERY);
            let overdue = self
                .sought
                .iter()
                .filter(|(_, since)| since.elapsed() >= ANSWER_TIME);
            let overdue: HashSet<_> = overdue.map(|(via, _)| *via).collect();
            changes.neighbours.extend(&overdue);
            let has_newcomers = std::mem::replace(&mut asked, hops.asked.load(Acquire)) != asked;
            changes
                .deleted_links
                .iter()
                .for_each(|&index| self.attachments.forget(index));
            if confirms {
                confirmed = Instant::now();
                let is_crowded = hops.peers.len() > MAX_PEERS;
                hops.peers.retain(|_, peer| {
                    peer.used = if Arc::strong_count(&peer.wanted) > 1 {
                        confirmed
                    } else {
                        peer.used
                    };
                    peer.used == confirmed || (!is_crowded && peer.used.elapsed() < KEPT_FOR)
                });
            }
            if confirms || has_newcomers || !changes.is_empty() {
                self.refresh(&hops, &changes, confirms);
            }
            self.sought.retain(|via, _| !overdue.contains(via));
        }
    }

    fn refresh(&mut self, hops: &Hops, changes: &Changes, confirms: bool) {
        let is_stale = |peer: &Peer| {
            let is_in_use = Arc::strong_count(&peer.wanted) > 1 || peer.way.is_err();
            let is_new = peer.via.is_none() && peer.way == Err(Fallback::NoNextHop);
            let has_moved = peer
                .via
                .is_some_and(|via| changes.neighbours.contains(&via));
            changes.routes || is_new || has_moved || (confirms && is_in_use)
        };
        // No lock is held while the kernel is asked.
        let stale: Vec<_> = hops
            .peers
            .iter()
            .filter(|peer| is_stale(peer))
            .map(|peer| (*peer.key(), peer.way))
            .collect();
        let (mut turn, mut has_changed) = (Turn::default(), false);
        for (key, earlier) in stale {
            let via = self.netlink.route(key).filter(|_| {
                !*turn.has_policies.get_or_insert_with(|| {
                    self.netlink.has_ipsec() || self.netlink.has_finer_rules()
                })
            });
            let way = via.map_or(Err(Fallback::UnsupportedRoute), |via| {
                self.way(via, earlier, confirms, &mut turn)
            });
            has_changed |= earlier.is_ok() && way != earlier;
            hops.peers.alter(&key, |_, peer| Peer { way, via, ..peer });
        }
        hops.version.fetch_add(has_changed.into(), Release);
    }

    fn way(
        &mut self,
        via @ (ifindex, _): (u32, IpAddr),
        earlier: Result<Way, Fallback>,
        confirms: bool,
        turn: &mut Turn,
    ) -> Result<Way, Fallback> {
        let Self {
            netlink,
            attachments,
            sought,
        } = self;
        let link = turn
            .links
            .entry(ifindex)
            .or_insert_with(|| netlink.ethernet_link(ifindex))
            .as_ref();
        let link = link
            .filter(|link| attachments.ensure(ifindex, &link.name))
            .ok_or(Fallback::UnsupportedRoute)?;
        match *turn
            .neighbours
            .entry(via)
            .or_insert_with(|| netlink.neighbour(via, confirms))
        {
            Neighbour::At(neighbour) => Ok(Way::Known(Hop {
                ifindex,
                own: link.mac,
                neighbour,
            })),
            Neighbour::Failed => Ok(Way::Absent),
            Neighbour::Sought if earlier == Ok(Way::Absent) => earlier,
            Neighbour::Sought => {
                if sought.entry(via).or_insert_with(Instant::now).elapsed() >= ANSWER_TIME {
                    Ok(Way::Absent)
                } else {
                    Err(Fallback::NoNextHop)
                }
            }
        }
    }
}
