//! A floor control server on one UDP socket, and two radios that use it.
//!
//! Run it with `cargo run -p mcptt-proto --example server`. It carries floor control only. A server
//! that carries speech gives each packet to `Call::on_media`, and sends it to `Call::listeners`.

use std::collections::HashMap;
use std::error::Error;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use mcptt_proto::floor::{Call, Command, Leg, Profile, Reference, Role, Settings, Step};
use mcptt_proto::wire::{Kind, Message, TrackInfoLength, parse_datagram};

type Fallible = Result<(), Box<dyn Error>>;

struct Server {
    socket: UdpSocket,
    call: Call,
    addresses: HashMap<Leg, SocketAddr>,
}

impl Server {
    /// Admits a radio, as the signalling plane would after its INVITE.
    fn admit(&mut self, name: &str, reference: Reference, address: SocketAddr) -> Fallible {
        let mut profile = Profile::new(name, &format!("sip:{name}@fire.example"));
        profile.queueing = true;
        self.addresses.insert(Leg::Participant(reference), address);
        let mut step = Step::at(Instant::now());
        self.call
            .apply([Command::Join(reference, profile)], &mut step);
        self.send(step)
    }

    /// Handles packets and timers until this time.
    fn serve(&mut self, until: Instant) -> Fallible {
        let mut buffer = [0; 1500];
        while Instant::now() < until {
            let wake = self.call.status().deadline.unwrap_or(until).min(until);
            let wait = wake.saturating_duration_since(Instant::now());
            self.socket
                .set_read_timeout(Some(wait.max(Duration::from_millis(1))))?;
            let received = self.socket.recv_from(&mut buffer);

            let mut step = Step::at(Instant::now());
            match received {
                Ok((size, from)) => self.on_datagram(&buffer[..size], from, &mut step),
                Err(_) => self.call.on_timeout(&mut step),
            }
            self.send(step)?;
        }
        Ok(())
    }

    fn on_datagram(&mut self, datagram: &[u8], from: SocketAddr, step: &mut Step) {
        let Some((&leg, _)) = self.addresses.iter().find(|(_, known)| **known == from) else {
            return;
        };
        for message in parse_datagram(datagram, TrackInfoLength::Full)
            .into_iter()
            .flatten()
        {
            if let Err(reason) = self.call.on_message(leg, message, step) {
                println!("dropped a message: {reason}");
            }
        }
    }

    fn send(&self, step: Step) -> Fallible {
        for sent in step.messages {
            self.socket
                .send_to(sent.message.as_bytes(), self.addresses[&sent.to])?;
        }
        Ok(())
    }
}

fn main() -> Fallible {
    let call = Call::new(
        Settings::default(),
        Role::Controlling,
        1,
        Reference(1),
        Instant::now(),
    );
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    let mut server = Server {
        socket,
        call,
        addresses: HashMap::new(),
    };

    let mut radios = Vec::new();
    for (name, reference) in [("alice", 2), ("bob", 3)] {
        let radio = UdpSocket::bind("127.0.0.1:0")?;
        radio.connect(server.socket.local_addr()?)?;
        radio.set_nonblocking(true)?;
        server.admit(name, Reference(reference), radio.local_addr()?)?;
        radios.push((name, radio));
    }

    let script = [
        (0, Kind::FloorRequest),
        (1, Kind::FloorRequest),
        (0, Kind::FloorRelease),
    ];
    for (index, kind) in script {
        let (name, radio) = &radios[index];
        println!("{name} sends {}", kind.name());
        radio.send(Message::new(kind, 100 + index as u32).as_bytes())?;
        server.serve(Instant::now() + Duration::from_millis(100))?;

        let mut buffer = [0; 1500];
        for (name, radio) in &radios {
            while let Ok(size) = radio.recv(&mut buffer) {
                let message = parse_datagram(&buffer[..size], TrackInfoLength::Full).remove(0)?;
                println!("  {name} gets {}", message.kind().name());
            }
        }
    }
    Ok(())
}
