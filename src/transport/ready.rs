//! Which of a worker's sockets are readable.
//!
//! A worker asks epoll itself. An async runtime keeps a record and a waker for each socket, and with
//! hundreds of calls these are never in the cache when a packet comes.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use foldhash::HashSet;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use strum::VariantArray;

use super::remote::Plane;

/// Each arrival is reported once, so a socket that nobody reads does not keep the worker awake.
const ON_ARRIVAL: EpollFlags = EpollFlags::EPOLLIN.union(EpollFlags::EPOLLET);
/// The data of an event that only wakes the worker. It is no token's, since there are three planes.
const NO_TOKEN: u64 = u64::MAX;
const EVENTS_AT_ONCE: usize = 256;

/// Names one socket of a worker. A token that has outlived its socket does no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token {
    pub call: usize,
    pub reader: usize,
    pub plane: Plane,
}

impl Token {
    fn to_bits(self) -> u64 {
        (self.call as u64) << 32 | (self.reader as u64) << 2 | self.plane as u64
    }

    fn from_bits(bits: u64) -> Option<Self> {
        Some(Self {
            call: (bits >> 32) as usize,
            reader: (bits as u32 >> 2) as usize,
            plane: *Plane::VARIANTS.get(bits as usize & 0b11)?,
        })
    }
}

/// The descriptors that wake one worker. Any thread may add to them, and closing one takes it out.
#[derive(Clone)]
pub struct Poller(Arc<Epoll>);

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?.into()))
    }

    /// Whatever arrives on the descriptor wakes the worker from now on.
    pub fn add(&self, source: impl AsFd) -> io::Result<()> {
        Ok(self.0.add(source, EpollEvent::new(ON_ARRIVAL, NO_TOKEN))?)
    }

    /// Has a socket that was added reported under this token: at once if it holds anything, and then
    /// with each arrival.
    pub fn watch(&self, socket: impl AsFd, token: Token) {
        self.0
            .modify(socket, &mut EpollEvent::new(ON_ARRIVAL, token.to_bits()))
            .expect("a call's sockets are added to its own worker's poller when they are opened");
    }
}

#[derive(Clone, Copy)]
pub enum Lane {
    Floor,
    Media,
}

/// The readable sockets, in turn. Each is in line at most once, however far the worker is behind.
pub struct Ready {
    pub poller: Poller,
    events: Box<[EpollEvent]>,
    lanes: [VecDeque<Token>; 2],
    in_line: HashSet<Token>,
}

impl Ready {
    pub fn new(poller: Poller) -> Self {
        Self {
            poller,
            events: [EpollEvent::empty(); EVENTS_AT_ONCE].into(),
            lanes: Default::default(),
            in_line: HashSet::default(),
        }
    }

    /// Puts all sockets in line that have become readable. If it `may_wait` and none is in line, it
    /// first waits for any descriptor.
    pub fn collect(&mut self, may_wait: bool) {
        let mut timeout = if may_wait && self.in_line.is_empty() {
            EpollTimeout::NONE
        } else {
            EpollTimeout::ZERO
        };
        loop {
            // Only a signal makes it fail, and the worker then comes back.
            let count = self.poller.0.wait(&mut self.events, timeout).unwrap_or(0);
            for event in &self.events[..count] {
                if let Some(token) = Token::from_bits(event.data())
                    && self.in_line.insert(token)
                {
                    let lane = match token.plane {
                        Plane::Floor => Lane::Floor,
                        Plane::Media | Plane::Rtcp => Lane::Media,
                    };
                    self.lanes[lane as usize].push_back(token);
                }
            }
            if count < EVENTS_AT_ONCE {
                return;
            }
            timeout = EpollTimeout::ZERO;
        }
    }

    pub fn pop(&mut self, lane: Lane) -> Option<Token> {
        let token = self.lanes[lane as usize].pop_front()?;
        self.in_line.remove(&token);
        Some(token)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;

    /// A socket of the poller's, and the one that sends to it. What is sent has arrived when `send` returns.
    fn pair(poller: &Poller) -> (UnixDatagram, UnixDatagram) {
        let (socket, peer) = UnixDatagram::pair().unwrap();
        poller.add(&socket).unwrap();
        (socket, peer)
    }

    fn token(call: usize, plane: Plane) -> Token {
        Token {
            call,
            reader: 70_000,
            plane,
        }
    }

    #[test]
    fn what_came_before_a_socket_had_its_token_is_reported() {
        let mut ready = Ready::new(Poller::new().unwrap());
        let (socket, peer) = pair(&ready.poller);
        peer.send(b"early").unwrap();
        ready.collect(true);
        assert_eq!(ready.pop(Lane::Media), None);

        ready.poller.watch(&socket, token(7, Plane::Rtcp));
        ready.collect(true);
        assert_eq!(ready.pop(Lane::Media), Some(token(7, Plane::Rtcp)));
    }

    #[test]
    fn floor_control_is_found_behind_any_amount_of_speech_and_no_socket_is_in_line_twice() {
        let mut ready = Ready::new(Poller::new().unwrap());
        let mut tokens: Vec<_> = (0..EVENTS_AT_ONCE + 9)
            .map(|call| token(call, Plane::Media))
            .collect();
        tokens.push(token(0, Plane::Floor));
        let mut pairs = Vec::new();
        for &token in &tokens {
            let (socket, peer) = pair(&ready.poller);
            ready.poller.watch(&socket, token);
            peer.send(b"first").unwrap();
            pairs.push((socket, peer));
        }
        ready.collect(true);
        assert_eq!(ready.pop(Lane::Floor), tokens.pop());

        for (_, peer) in &pairs {
            peer.send(b"second").unwrap();
        }
        ready.collect(true);
        let speech: Vec<_> = std::iter::from_fn(|| ready.pop(Lane::Media)).collect();
        assert_eq!(speech, tokens);
    }
}
