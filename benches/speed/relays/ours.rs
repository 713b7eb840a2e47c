//! The real binary, set up through its API. Each call is non-controlling, and its talker is the partner's user.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use mcptt_relay::wire::{Kind, Message};
use serde_json::{Value, json};

use super::{Contender, OURS, phone};
use crate::cores::{Cores, Share};
use crate::load::{
    Crowd, OTHER_PAYLOAD_TYPE, PAYLOAD_TYPE, Protection, Row, Seat, Shape, Speech, floor_taken,
};
use crate::support::{Relay, private_address};

const MIXED: &str = "mixed payload types";

/// One call's ports for floor control.
#[derive(Clone, Copy)]
pub struct FloorPorts {
    pub local: SocketAddr,
    pub partner: SocketAddr,
    pub protection: Protection,
}

pub struct Ours {
    pub relay: Relay,
    pub speech: Speech,
    pub floor_ports: Vec<FloorPorts>,
}

impl Ours {
    fn with_calls(relay: Relay, crowd: &Crowd, body: fn(usize, &Row) -> Value) -> Result<Self> {
        let (speech, floor_ports) = create_calls_from(&relay, crowd, body)?;
        Ok(Self {
            relay,
            speech,
            floor_ports,
        })
    }

    pub fn start(cores: &Cores, share: Share, crowd: &Crowd) -> Result<Self> {
        Self::with_calls(launch(cores, share)?, crowd, body)
    }

    /// The same, with participants that are set up by phones' offers.
    pub fn with_phones(cores: &Cores, share: Share, crowd: &Crowd) -> Result<Self> {
        Self::with_calls(launch(cores, share)?, crowd, body_with_phones)
    }

    /// On one core, with SRTCP on every leg.
    pub fn with_srtcp(cores: &Cores, crowd: &Crowd) -> Result<Self> {
        Self::with_calls(launch(cores, Share::One)?, crowd, body_with_keys)
    }

    /// On this address and one core, with more tables in its configuration.
    pub fn start_on(cores: &Cores, host: &str, toml: &str, crowd: &Crowd) -> Result<Self> {
        Self::with_calls(launch_on(cores, host, toml)?, crowd, body)
    }

    /// Another build of the binary, on this address and on the core that the other contenders have.
    pub fn other_build(cores: &Cores, binary: &str, host: &str, crowd: &Crowd) -> Result<Self> {
        let instead = ["sh", "-c", r#"shift; exec "$0" "$@""#, binary];
        let start = || Relay::launch(&instead, &configuration(host, ""));
        Self::with_calls(cores.on(Share::One, start)?, crowd, body)
    }

    /// Has each controller say that nobody talks.
    pub fn free_the_floors(&self, crowd: &Crowd) -> Result<()> {
        for (row, ports) in crowd.calls().zip(&self.floor_ports) {
            let idle = ports.protection.protect(&Message::new(Kind::FloorIdle, 1));
            row.talker.floor.send_to(&idle, ports.partner)?;
        }
        Ok(())
    }

    pub fn pid(&self) -> u32 {
        self.relay.process.id()
    }
}

impl From<Ours> for Contender {
    fn from(ours: Ours) -> Self {
        Self {
            name: OURS.into(),
            pid: ours.pid(),
            speech: ours.speech,
            floor_ports: ours.floor_ports,
            _process: Box::new(ours.relay),
        }
    }
}

pub fn other_build(cores: &Cores, binary: &str, crowd: &Crowd) -> Result<Contender> {
    let ours = Ours::other_build(cores, binary, &private_address(), crowd)?;
    Ok(Contender::from(ours).named(binary))
}

pub fn with_a_history(cores: &Cores, crowd: &Crowd) -> Result<Contender> {
    let ours = Ours::start_on(
        cores,
        &private_address(),
        "[history]\npath = 'history'",
        crowd,
    )?;
    Ok(Contender::from(ours).named("with a talk history"))
}

/// Our own build, with legs that are set up by SDP and have two payload types between them.
pub fn with_mixed_payload_types(cores: &Cores, crowd: &Crowd) -> Result<Contender> {
    let ours = Ours::with_calls(launch(cores, Share::One)?, crowd, mixed_body)?;
    Ok(Contender::from(ours).named(MIXED))
}

/// A relay with its defaults, stored state among them, on a loopback address of its own.
fn launch(cores: &Cores, share: Share) -> Result<Relay> {
    cores.on(share, || {
        Relay::launch(&[], &configuration(&private_address(), ""))
    })
}

pub fn launch_on(cores: &Cores, host: &str, toml: &str) -> Result<Relay> {
    cores.on(Share::One, || {
        Relay::launch(&[], &configuration(host, toml))
    })
}

fn configuration(host: &str, toml: &str) -> String {
    Relay::configuration(&format!(
        "[local]\naddress = '{host}'\n[partner]\naddress = '{host}'\n{toml}"
    ))
}

/// Creates the crowd's calls, and announces each one's talker.
pub fn create_calls(relay: &Relay, crowd: &Crowd) -> Result<(Speech, Vec<FloorPorts>)> {
    create_calls_from(relay, crowd, body)
}

fn create_calls_from(
    relay: &Relay,
    crowd: &Crowd,
    body: fn(usize, &Row) -> Value,
) -> Result<(Speech, Vec<FloorPorts>)> {
    let (mut inputs, mut floor_ports) = (Vec::new(), Vec::new());
    for (call, row) in crowd.calls().enumerate() {
        let body = body(call, row);
        let protection = match body["controller"].get("srtcp") {
            Some(_) => Protection::Srtcp,
            None => Protection::Clear,
        };
        let answer = relay.api("PUT", &call.to_string(), body, 201);
        let (controller, participant) = (&answer["controller"], &answer["participants"][0]);
        let ports = FloorPorts {
            local: port(participant, "floor")?,
            partner: port(controller, "floor")?,
            protection,
        };
        announce_talker(call, row, ports)?;
        inputs.push(port(controller, "media")?);
        floor_ports.push(ports);
    }
    Ok((Speech::new(inputs), floor_ports))
}

pub fn announce_talkers(crowd: &Crowd, floor_ports: &[FloorPorts]) -> Result<()> {
    for (call, &ports) in floor_ports.iter().enumerate() {
        announce_talker(call, crowd.row(call), ports)?;
    }
    Ok(())
}

fn announce_talker(call: usize, row: &Row, ports: FloorPorts) -> Result<()> {
    let taken = ports.protection.protect(&floor_taken(call));
    row.talker.floor.send_to(&taken, ports.partner)?;
    Ok(())
}

/// Fails unless the relay holds all the participants of so many calls.
pub fn check_participants(relay: &Relay, shape: Shape) -> Result<()> {
    let held = relay.metric("participants", &[]);
    ensure!(
        held == (shape.calls * shape.listeners) as f64,
        "{held} participants came back of {shape}"
    );
    Ok(())
}

pub fn participant(call: usize, number: usize, seat: &Seat) -> Value {
    let id = format!("unit-{call}-{number}");
    let user = format!("sip:{id}@fire.a.example");
    json!({"id": id, "user": user, "floor": seat.floor_address(), "media": seat.media_address(), "queueing": true})
}

fn body(call: usize, row: &Row) -> Value {
    let participants = row
        .listeners
        .iter()
        .enumerate()
        .map(|(number, seat)| participant(call, number, seat));
    json!({
        "group": format!("sip:group-{call}@a.example"),
        "controller": {"floor": row.talker.floor_address(), "media": row.talker.media_address()},
        "participants": participants.collect::<Value>(),
    })
}

fn body_with_keys(call: usize, row: &Row) -> Value {
    let mut body = body(call, row);
    body["controller"]["srtcp"] = Protection::key();
    for number in 0..row.listeners.len() {
        body["participants"][number]["srtcp"] = Protection::key();
    }
    body
}

fn body_with_phones(call: usize, row: &Row) -> Value {
    let mut body = body(call, row);
    for (number, seat) in row.listeners.iter().enumerate() {
        let leg = &mut body["participants"][number];
        *leg = json!({"id": leg["id"], "user": leg["user"], "sdp": phone::offer(seat), "sdp_type": "offer"});
    }
    body
}

fn mixed_body(_call: usize, row: &Row) -> Value {
    let offer = |seat: &Seat, number: u8| {
        let (host, media, floor) = (
            seat.media_address().ip(),
            seat.media_address().port(),
            seat.floor_address().port(),
        );
        format!(
            "v=0\no=- 1 1 IN IP4 {host}\ns=-\nc=IN IP4 {host}\nt=0 0\nm=audio {media} RTP/AVP {number}\n\
             a=rtpmap:{number} AMR-WB/16000\na=rtcp-mux\nm=application {floor} udp MCPTT\n"
        )
    };
    let participants = row.listeners.iter().enumerate().map(|(index, seat)| {
        let sdp = offer(seat, [PAYLOAD_TYPE, OTHER_PAYLOAD_TYPE][index % 2]);
        json!({"id": format!("unit-{index}"), "user": format!("sip:unit-{index}@fire.a.example"), "sdp": sdp})
    });
    json!({"controller": {"sdp": offer(&row.talker, PAYLOAD_TYPE)}, "participants": participants.collect::<Value>()})
}

fn port(leg: &Value, plane: &str) -> Result<SocketAddr> {
    Ok(leg["relay"][plane]
        .as_str()
        .context("the answer lacks a leg's relay ports")?
        .parse()?)
}
