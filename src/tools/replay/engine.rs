//! The thread that runs all players: it reads their sockets, and wakes each when it has something to send.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use super::Options;
use super::calls::Plane;
use super::player::Player;
use super::report::Tally;
use crate::transport::udp::{Inbox, RECEIVE_BATCH};

/// Copies start spread over this long at most, so that they do not all press in the same instant.
const STAGGER: Duration = Duration::from_secs(1);
/// How often the progress bar and the wish to stop are looked at.
const TICK: Duration = Duration::from_millis(100);
/// How long to listen on at the end, for duplicates of the last packets.
const LINGER: Duration = Duration::from_millis(50);
/// The most batches that one socket gets in a row, so that a flood cannot hold the others up.
const MAX_BATCHES: usize = 64;

struct Socket {
    player: usize,
    actor: usize,
    plane: Plane,
    kernel_drops: u32,
}

struct Engine {
    players: Vec<Player>,
    sockets: Vec<Socket>,
    epoll: Epoll,
    events: Vec<EpollEvent>,
    inbox: Inbox,
    /// When each player is next to be woken, and the same in order of time.
    wakes: Vec<Option<Instant>>,
    agenda: BTreeSet<(Instant, usize)>,
    tally: Tally,
}

/// Plays to the end, and returns what was counted and how long the sending took.
pub fn run(
    players: Vec<Player>,
    period: Duration,
    options: &Options,
    stop: &AtomicBool,
) -> Result<(Tally, Duration)> {
    let mut engine = Engine::new(players)?;
    let (start, pass, count) = (
        Instant::now(),
        period.div_f64(options.speed),
        engine.players.len(),
    );
    let stagger = STAGGER
        .min(pass)
        .min(options.duration.map_or(STAGGER, |duration| duration / 4));
    for index in 0..count {
        let copy = index / (count / options.copies as usize);
        engine.players[index].begin(start + stagger * copy as u32 / options.copies);
        engine.wake(index, Some(start));
    }
    let bar = ProgressBar::new(options.duration.unwrap_or(pass + stagger).as_millis() as u64)
        .with_style(ProgressStyle::with_template(
            "{elapsed_precise} {wide_bar} {percent:>3}%  {msg}",
        )?);

    let (mut stopped, mut shown) = (None, start);
    while !engine.agenda.is_empty() {
        engine.turn(TICK)?;
        let elapsed = start.elapsed();
        if stopped.is_none()
            && (stop.load(Ordering::Relaxed) || options.duration.is_some_and(|end| elapsed >= end))
        {
            stopped = Some(elapsed);
            for index in 0..count {
                engine.players[index].stop();
                engine.wake(index, Some(start));
            }
        }
        if shown.elapsed() >= TICK {
            shown = Instant::now();
            let total = engine.tally.total();
            bar.set_position(elapsed.as_millis() as u64);
            bar.set_message(format!(
                "sent {}, lost {}, mismatched {}",
                total.sent, total.lost, total.mismatched
            ));
            if total.received + total.mismatched == 0
                && total.lost > 0
                && elapsed > 3 * options.timeout
            {
                bar.finish_and_clear();
                bail!(
                    "nothing comes back from the relay; can UDP pass between it and {}?",
                    options.address
                );
            }
        }
    }
    let (elapsed, end) = (stopped.unwrap_or(start.elapsed()), Instant::now() + LINGER);
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        engine.turn(left)?;
    }
    bar.finish_and_clear();
    engine.tally.dropped += engine
        .sockets
        .iter()
        .map(|socket| u64::from(socket.kernel_drops))
        .sum::<u64>();
    Ok((engine.tally, elapsed))
}

impl Engine {
    fn new(players: Vec<Player>) -> Result<Self> {
        let (epoll, mut sockets) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Vec::new());
        for (index, player) in players.iter().enumerate() {
            for (actor, plane, port) in player.ports() {
                epoll.add(
                    &port.socket,
                    EpollEvent::new(EpollFlags::EPOLLIN, sockets.len() as u64),
                )?;
                sockets.push(Socket {
                    player: index,
                    actor,
                    plane,
                    kernel_drops: 0,
                });
            }
        }
        Ok(Self {
            events: vec![EpollEvent::empty(); sockets.len()],
            wakes: vec![None; players.len()],
            agenda: BTreeSet::new(),
            inbox: Inbox::new(),
            tally: Tally::default(),
            players,
            sockets,
            epoll,
        })
    }

    fn wake(&mut self, player: usize, at: Option<Instant>) {
        if let Some(earlier) = std::mem::replace(&mut self.wakes[player], at) {
            self.agenda.remove(&(earlier, player));
        }
        self.agenda.extend(at.map(|at| (at, player)));
    }

    /// Waits for `patience` at most, reads all that has come, and lets each player act that has a reason to.
    fn turn(&mut self, patience: Duration) -> Result<()> {
        let read = Instant::now();
        let wait = self.agenda.first().map_or(patience, |(at, _)| {
            at.saturating_duration_since(read).min(patience)
        });
        let ready = match self
            .epoll
            .wait(&mut self.events, wait.as_micros().div_ceil(1000) as u16)
        {
            Err(Errno::EINTR) => return Ok(()),
            ready => ready?,
        };
        let mut players: Vec<usize> = (0..ready)
            .map(|event| self.drain(self.events[event].data() as usize))
            .collect();
        let now = Instant::now();
        players.extend(
            self.agenda
                .iter()
                .take_while(|(at, _)| *at <= now)
                .map(|(_, player)| player),
        );
        players.sort_unstable();
        players.dedup();
        for player in players {
            let next = self.players[player].advance(read, &mut self.tally);
            self.wake(player, next);
        }
        Ok(())
    }

    /// Hands what a socket holds to its player, and says which that is.
    fn drain(&mut self, socket: usize) -> usize {
        let socket = &mut self.sockets[socket];
        let (player, leg) = (
            &mut self.players[socket.player],
            (socket.actor, socket.plane),
        );
        for _ in 0..MAX_BATCHES {
            let count = self
                .inbox
                .receive(&player.port(leg.0, leg.1).socket, RECEIVE_BATCH)
                .unwrap_or(0);
            let (wall, now) = (SystemTime::now(), Instant::now());
            for (arrival, datagram) in self.inbox.iter() {
                // By the kernel's clock, so that the time it waited for us is not laid on the relay.
                let waited = arrival
                    .at
                    .and_then(|at| wall.duration_since(at).ok())
                    .unwrap_or_default();
                let at = now.checked_sub(waited).unwrap_or(now);
                socket.kernel_drops = arrival.kernel_drops.unwrap_or(socket.kernel_drops);
                player.arrive(
                    leg,
                    arrival.from.port(),
                    datagram.unwrap_or_default(),
                    at,
                    &mut self.tally,
                );
            }
            if count < RECEIVE_BATCH {
                break;
            }
        }
        socket.player
    }
}
