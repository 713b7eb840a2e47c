use std::cell::Cell;
use std::collections::BTreeSet;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Mutex;

use mcptt_relay::wire::{Field, Kind, Message, TrackInfoLength, parse_datagram};
use serde_json::{Value, json};

use super::PATIENCE;

/// A participant or a controller.
pub struct Peer {
    pub name: String,
    pub ssrc: u32,
    pub floor: UdpSocket,
    pub media: UdpSocket,
    pub rtcp: UdpSocket,
    /// Further keys of its leg.
    pub keys: Value,
    /// Its leg, as the relay answered.
    pub answer: Value,
    sequence: Cell<u16>,
}

/// On a port that this process has not had before, since a relay may still send to one that was closed.
pub fn socket(host: &str) -> UdpSocket {
    static USED: Mutex<BTreeSet<SocketAddr>> = Mutex::new(BTreeSet::new());
    loop {
        let socket = UdpSocket::bind((host, 0)).unwrap();
        if USED.lock().unwrap().insert(socket.local_addr().unwrap()) {
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            return socket;
        }
    }
}

#[track_caller]
pub fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = [0; 8192];
    let (length, from) = socket.recv_from(&mut buffer).expect("a datagram");
    (buffer[..length].into(), from)
}

#[track_caller]
pub fn parse(datagram: &[u8]) -> Message {
    let message = parse_datagram(datagram, TrackInfoLength::Full)
        .remove(0)
        .unwrap();
    assert_eq!(
        message.as_bytes(),
        datagram,
        "the relay sends single, unpadded packets"
    );
    message
}

/// The Track Info of a message, as a server echoes it.
#[track_caller]
pub fn path(message: &Message) -> Field {
    Field::TrackInfo(message.track_info().expect("a Track Info"))
}

impl Peer {
    pub fn new(name: &str) -> Self {
        Self::on("127.0.0.1", name)
    }

    pub fn on(host: &str, name: &str) -> Self {
        let [floor, media, rtcp] = [host; 3].map(socket);
        let ssrc = 0xA000_0000 + u32::from(floor.local_addr().unwrap().port());
        Self {
            name: name.into(),
            ssrc,
            floor,
            media,
            rtcp,
            keys: json!({}),
            answer: Value::Null,
            sequence: Cell::new(0),
        }
    }

    #[must_use]
    pub fn with(self, keys: Value) -> Self {
        Self { keys, ..self }
    }

    #[must_use]
    pub fn answering(self, answer: Value) -> Self {
        Self { answer, ..self }
    }

    /// The same peer, as it appears through new NAT bindings.
    pub fn rebound(&self) -> Self {
        Self {
            ssrc: self.ssrc,
            answer: self.answer.clone(),
            sequence: self.sequence.clone(),
            ..Self::new(&self.name)
        }
    }

    pub fn user(&self) -> String {
        format!("sip:{}@a.example", self.name)
    }

    pub fn leg(&self) -> Value {
        let [floor, media, rtcp] =
            [&self.floor, &self.media, &self.rtcp].map(|socket| socket.local_addr().unwrap());
        let mut leg = json!({"floor": floor, "media": media, "rtcp": rtcp});
        leg.as_object_mut()
            .unwrap()
            .extend(self.keys.as_object().unwrap().clone());
        leg
    }

    /// An offer or an answer with its addresses, and these `mc_` parameters.
    pub fn sdp(&self, parameters: &str) -> String {
        let [floor, media, rtcp] = [&self.floor, &self.media, &self.rtcp]
            .map(|socket| socket.local_addr().unwrap().port());
        format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
             m=audio {media} RTP/AVP 0 97\r\na=rtpmap:97 AMR-WB/16000\r\na=rtcp:{rtcp}\r\n\
             m=application {floor} udp MCPTT\r\na=fmtp:MCPTT {parameters}\r\n"
        )
    }

    pub fn participant(&self) -> Value {
        let mut leg = self.leg();
        (leg["id"], leg["user"]) = (json!(self.name), json!(self.user()));
        leg
    }

    /// The relay's `floor` or `media` address for this leg.
    pub fn relay(&self, plane: &str) -> SocketAddr {
        self.answer["relay"][plane]
            .as_str()
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn message(&self, kind: Kind, fields: impl IntoIterator<Item = Field>) -> Message {
        fields
            .into_iter()
            .fold(Message::new(kind, self.ssrc), Message::with)
    }

    pub fn send_bytes(&self, datagram: &[u8]) {
        self.floor.send_to(datagram, self.relay("floor")).unwrap();
    }

    pub fn send(&self, kind: Kind, fields: impl IntoIterator<Item = Field>) {
        self.send_bytes(self.message(kind, fields).as_bytes());
    }

    /// The next message of this kind. Others are passed over.
    #[track_caller]
    pub fn expect(&self, kind: Kind) -> Message {
        let start = std::time::Instant::now();
        loop {
            assert!(start.elapsed() < super::PATIENCE, "{kind:?} has not come");
            let (datagram, from) = receive(&self.floor);
            assert_eq!(from, self.relay("floor"));
            let message = parse(&datagram);
            if message.kind() == kind {
                return message;
            }
        }
    }

    /// As the controller, grants the floor to a participant that asks for it now.
    #[track_caller]
    pub fn grant(&self, participant: &Self) {
        participant.send(Kind::FloorRequest, []);
        self.send(
            Kind::FloorGranted,
            [Field::Duration(30), path(&self.expect(Kind::FloorRequest))],
        );
        participant.expect(Kind::FloorGranted);
    }

    /// The next RTP packet of its stream.
    pub fn frame(&self) -> Vec<u8> {
        let number = self.sequence.replace(self.sequence.get().wrapping_add(1));
        let timestamp = u32::from(number) * 320;
        [
            &[0x80, 96][..],
            &number.to_be_bytes(),
            &timestamp.to_be_bytes(),
            &self.ssrc.to_be_bytes(),
            &[number as u8; 61],
        ]
        .concat()
    }

    pub fn play(&self, packet: &[u8]) {
        self.media.send_to(packet, self.relay("media")).unwrap();
    }

    pub fn speak(&self) -> Vec<u8> {
        let packet = self.frame();
        self.play(&packet);
        packet
    }

    /// The very next packet is this one. So anything that was sent before it has provably not been passed on.
    #[track_caller]
    pub fn hears(&self, packet: &[u8]) {
        assert_eq!(
            receive(&self.media),
            (packet.into(), self.relay("media")),
            "what {} hears",
            self.name
        );
    }
}
