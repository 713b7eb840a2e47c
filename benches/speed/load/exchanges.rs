//! Floor control beside the speech. Each call goes round three messages, and each is timed through the relay: a
//! listener's Floor Request, the controller's Floor Deny, and a Floor Taken, which counts when its last copy arrives.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mcptt_relay::wire::{Field, Kind, Message, TrackInfoLength, parse_datagram};

use super::crowd::{Crowd, Row};
use super::stamped::{self, Reader};
use super::{Delays, frame};
use crate::relays::ours::FloorPorts;
use crate::support::PATIENCE;

/// From one message to the next, over all calls. It is out of step with the speech, so that it meets every phase of it.
const INTERVAL: Duration = Duration::from_micros(1013);
const ANOTHER_HAS_PERMISSION: u16 = 1;

/// The controller's word that its own user talks in a call.
pub fn floor_taken(call: usize) -> Message {
    Message::new(Kind::FloorTaken, 1)
        .with(Field::GrantedPartysIdentity("sip:talker@b.example".into()))
        .with(Field::Ssrc(frame::ssrc(call as u32)))
}

/// A message on its way through the relay.
struct Flight {
    kind: Kind,
    sent: Duration,
    /// The first copy at each socket, with its time of arrival. A request is repeated while its answer is late.
    copies: HashMap<usize, (Message, Duration)>,
}

pub struct Exchanges<'a> {
    crowd: &'a Crowd,
    ports: &'a [FloorPorts],
    /// For each call that takes part.
    flights: Vec<Option<Flight>>,
    turn: usize,
    due: Instant,
    reader: Reader,
    delays: Delays,
}

impl<'a> Exchanges<'a> {
    pub fn new(crowd: &'a Crowd, ports: &'a [FloorPorts]) -> Result<Self> {
        let mut reader = Reader::new();
        for seat in crowd
            .rows
            .iter()
            .flat_map(|row| row.listeners.iter().chain([&row.talker]))
        {
            reader.drain(&seat.floor, |_| ())?;
        }
        let flights = crowd.rows.iter().map(|_| None).collect();
        Ok(Self {
            crowd,
            ports,
            flights,
            turn: 0,
            due: Instant::now(),
            reader,
            delays: Delays::default(),
        })
    }

    /// Moves the next call on, if that is due. A slow answer holds up no other call.
    pub fn poll(&mut self) -> Result<()> {
        if Instant::now() < self.due {
            return Ok(());
        }
        let call = self.turn % self.flights.len();
        (self.turn, self.due) = (self.turn + 1, self.due + INTERVAL);
        let arrived = self.collect(call)?;
        if self.flights[call].is_none() {
            self.send_next(call, arrived)
        } else {
            Ok(())
        }
    }

    /// Waits for what is still on its way.
    pub fn finish(mut self) -> Result<Delays> {
        let deadline = Instant::now() + PATIENCE;
        while let Some(call) = self.flights.iter().position(Option::is_some) {
            ensure!(
                Instant::now() < deadline,
                "a floor control message of call {call} was lost"
            );
            if let Some(request) = self
                .collect(call)?
                .filter(|message| message.kind() == Kind::FloorRequest)
            {
                self.send_next(call, Some(request))?;
            }
        }
        Ok(self.delays)
    }

    fn send_next(&mut self, call: usize, arrived: Option<Message>) -> Result<()> {
        let (row, ports) = (self.crowd.row(call), self.ports[call]);
        let message = match arrived {
            Some(request) if request.kind() == Kind::FloorRequest => {
                Message::new(Kind::FloorDeny, 1)
                    .with(Field::RejectCause {
                        cause: ANOTHER_HAS_PERMISSION,
                        phrase: String::new(),
                    })
                    .with(Field::TrackInfo(
                        request
                            .track_info()
                            .context("a request came up without Track Info")?,
                    ))
            }
            Some(deny) if deny.kind() == Kind::FloorDeny => floor_taken(call),
            _ => Message::new(Kind::FloorRequest, 2),
        };
        let (from, to) = match message.kind() {
            Kind::FloorRequest => (&row.listeners[0], ports.local),
            _ => (&row.talker, ports.partner),
        };
        let datagram = ports.protection.protect(&message);
        self.flights[call] = Some(Flight {
            kind: message.kind(),
            sent: stamped::now(),
            copies: HashMap::new(),
        });
        from.floor.send_to(&datagram, to)?;
        Ok(())
    }

    /// The call's message, once all its copies have arrived.
    fn collect(&mut self, call: usize) -> Result<Option<Message>> {
        let Some(flight) = &mut self.flights[call] else {
            return Ok(None);
        };
        let ports = self.ports[call];
        let (sockets, source) = destinations(flight.kind, self.crowd.row(call), ports);
        for (index, socket) in sockets.iter().enumerate() {
            self.reader.drain(socket, |datagram| {
                let clear = ports
                    .protection
                    .unprotect(datagram.payload)
                    .unwrap_or_default();
                let mut messages = parse_datagram(&clear, TrackInfoLength::Full)
                    .into_iter()
                    .flatten();
                if let Some(message) = messages
                    .find(|message| message.kind() == flight.kind && datagram.from == source)
                {
                    flight.copies.entry(index).or_insert((message, datagram.at));
                }
            })?;
        }
        let landed = self.flights[call].take_if(|flight| flight.copies.len() >= sockets.len());
        Ok(landed.and_then(|flight| {
            let (message, at) = flight.copies.into_values().max_by_key(|(_, at)| *at)?;
            self.delays.record(at.saturating_sub(flight.sent));
            Some(message)
        }))
    }
}

/// The sockets that a message has to reach, and the relay's port that it comes from.
fn destinations(kind: Kind, row: &Row, ports: FloorPorts) -> (Vec<&UdpSocket>, SocketAddr) {
    match kind {
        Kind::FloorRequest => (vec![&row.talker.floor], ports.partner),
        Kind::FloorDeny => (vec![&row.listeners[0].floor], ports.local),
        _ => (
            row.listeners.iter().map(|seat| &seat.floor).collect(),
            ports.local,
        ),
    }
}
