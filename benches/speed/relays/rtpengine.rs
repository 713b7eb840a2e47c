//! rtpengine in user space with one thread, set up over its ng protocol.

use std::net::{SocketAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{Contender, Process, RTPENGINE};
use crate::cores::{Cores, Share};
use crate::load::{Crowd, PAYLOAD_TYPE, Row, Seat, Speech};
use crate::support::{PATIENCE, text};

pub const MISSING: &str = "rtpengine is not on the PATH (Debian has it in rtpengine-daemon)";
const NG_PORT: u16 = 2223;

fn version() -> Option<String> {
    let output = Command::new("rtpengine").arg("--version").output().ok()?;
    Some(
        text(&[output.stdout, output.stderr].concat())
            .trim()
            .trim_start_matches("Version: ")
            .into(),
    )
}

pub fn introduction() -> String {
    version().map_or_else(
        || format!("{MISSING}, so it is left out."),
        |version| format!("rtpengine is {version}."),
    )
}

/// `None` if it is not installed.
pub fn start(cores: &Cores, host: &str, crowd: &Crowd) -> Result<Option<Contender>> {
    if version().is_none() {
        return Ok(None);
    }
    let mut command = Command::new("rtpengine");
    command
        .args([
            "--config-file=none",
            "--foreground",
            "--log-stderr",
            "--log-level=3",
            "--table=-1",
            "--num-threads=1",
        ])
        .args([
            "--port-min=10000",
            "--port-max=32000",
            "--timeout=3600",
            "--tos=184",
        ])
        .args([
            format!("--interface={host}"),
            format!("--listen-ng={host}:{NG_PORT}"),
        ])
        .stdout(Stdio::null());
    let process = Process(cores.on(Share::One, || command.spawn())??);
    let mut control = Control::connect(host)?;
    let inputs = crowd.calls().enumerate().map(|(call, row)| {
        let port = control.set_up(&call.to_string(), row)?;
        Ok(SocketAddr::new(host.parse()?, port))
    });
    let speech = Speech::new(inputs.collect::<Result<_>>()?);
    Ok(Some(Contender {
        name: RTPENGINE.into(),
        speech,
        floor_ports: Vec::new(),
        pid: process.0.id(),
        _process: Box::new(process),
    }))
}

struct Control {
    socket: UdpSocket,
    cookie: u64,
}

impl Control {
    fn connect(host: &str) -> Result<Self> {
        let mut control = Self {
            socket: UdpSocket::bind((host, 0))?,
            cookie: 0,
        };
        control.socket.connect((host, NG_PORT))?;
        control.socket.set_read_timeout(Some(PATIENCE))?;
        let deadline = Instant::now() + PATIENCE;
        while let Err(cause) = control.ask(&json!({"command": "ping"})) {
            ensure!(Instant::now() < deadline, "it does not answer: {cause}");
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(control)
    }

    /// Says which port the talker sends to.
    fn set_up(&mut self, call: &str, row: &Row) -> Result<u16> {
        let mut ask = |command: &str, mut request: Value| {
            (request["command"], request["call-id"], request["from-tag"]) =
                (command.into(), call.into(), "talker".into());
            self.ask(&request)
        };
        if let [listener] = &row.listeners[..] {
            ask("offer", json!({"sdp": sdp(&row.talker, "sendrecv")}))?;
            return audio_port(&ask(
                "answer",
                json!({"to-tag": "listener", "sdp": sdp(listener, "sendrecv")}),
            )?);
        }
        let published = ask(
            "publish",
            json!({"sdp": sdp(&row.talker, "sendonly"), "codec": {"accept": ["any"]}}),
        )?;
        for listener in &row.listeners {
            let offer = ask("subscribe request", json!({}))?;
            ask(
                "subscribe answer",
                json!({"to-tag": offer["to-tag"], "sdp": sdp(listener, "recvonly")}),
            )?;
        }
        audio_port(&published)
    }

    fn ask(&mut self, request: &Value) -> Result<Value> {
        self.cookie += 1;
        self.socket
            .send(format!("{} {request}", self.cookie).as_bytes())?;
        let mut buffer = [0; 8192];
        let length = self.socket.recv(&mut buffer)?;
        let reply = text(&buffer[..length]);
        let body = reply
            .strip_prefix(&format!("{} ", self.cookie))
            .and_then(|body| serde_json::from_str(body).ok());
        body.filter(|body: &Value| body["result"] != "error")
            .with_context(|| format!("{request} got {reply}"))
    }
}

fn sdp(seat: &Seat, direction: &str) -> String {
    let (ip, port) = (seat.media_address().ip(), seat.media_address().port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=audio {port} RTP/AVP {PAYLOAD_TYPE}\r\n\
         a=rtpmap:{PAYLOAD_TYPE} AMR-WB/16000\r\na={direction}\r\n"
    )
}

fn audio_port(reply: &Value) -> Result<u16> {
    let line = reply["sdp"]
        .as_str()
        .and_then(|sdp| sdp.lines().find_map(|line| line.strip_prefix("m=audio ")));
    Ok(line
        .and_then(|line| line.split(' ').next())
        .with_context(|| format!("no audio port in {reply}"))?
        .parse()?)
}
