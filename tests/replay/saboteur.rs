//! A faulty relay: a real one behind a proxy, which harms one packet on its way to a participant.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{PATIENCE, Relay};

#[derive(Clone, Copy, PartialEq)]
pub enum Harm {
    None,
    Lose,
    Duplicate,
    Corrupt,
    /// It goes to the first user, who is the one that it is from or about.
    Misroute,
    /// It and all behind it are held up for longer than TS 22.179 allows.
    Stall,
}

/// Its threads end with the test process.
pub struct Saboteur {
    pub url: String,
}

struct Proxy {
    relay: String,
    agent: ureq::Agent,
    plane: &'static str,
    harm: Harm,
}

impl Saboteur {
    /// `plane` is `floor` or `media`.
    pub fn start(relay: &Relay, plane: &'static str, harm: Harm) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let proxy = Proxy {
            relay: relay.url.clone(),
            agent: relay.agent.clone(),
            plane,
            harm,
        };
        thread::spawn(move || {
            listener
                .incoming()
                .for_each(|stream| _ = proxy.serve(&stream.unwrap()))
        });
        Self { url }
    }
}

impl Proxy {
    /// Passes one request on, if the connection has one.
    fn serve(&self, mut stream: &TcpStream) -> Option<()> {
        let mut reader = BufReader::new(stream);
        let head: Vec<String> = reader
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        let mut start = head.first()?.split(' ');
        let (method, path) = (start.next()?, start.next()?);
        let length = head
            .iter()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body: Value =
            serde_json::from_reader(reader.take(length.unwrap_or(0))).unwrap_or_default();

        let mut stand_ins = Vec::new();
        if body.get("controller").is_some() {
            for leg in body["participants"].as_array_mut()? {
                let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
                let user =
                    std::mem::replace(&mut leg[self.plane], json!(socket.local_addr().unwrap()));
                leg["rtcp"] = leg["media"].clone();
                stand_ins.push((Arc::new(socket), address(&user)));
            }
        }
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.relay));
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let mut response = self.agent.run(request.body(body).unwrap()).unwrap();
        let mut answer: Value =
            serde_json::from_reader(response.body_mut().as_reader()).unwrap_or_default();

        let is_done = Arc::new(AtomicBool::new(self.harm == Harm::None));
        for (index, (socket, user)) in stand_ins.iter().cloned().enumerate() {
            let end = &mut answer["participants"][index]["relay"][self.plane];
            let relay = address(&std::mem::replace(end, json!(socket.local_addr().unwrap())));
            let (first, harm, is_done) = (stand_ins[0].clone(), self.harm, is_done.clone());
            thread::spawn(move || {
                forward(&socket, [user, relay], (&first.0, first.1), harm, &is_done)
            });
        }
        let answer = if answer.is_null() {
            String::new()
        } else {
            answer.to_string()
        };
        let (status, length) = (response.status(), answer.len());
        write!(
            stream,
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{answer}"
        )
        .ok()
    }
}

fn address(text: &Value) -> SocketAddr {
    text.as_str().unwrap().parse().unwrap()
}

/// Stands in for the user towards the relay, and for the relay towards the user.
fn forward(
    socket: &UdpSocket,
    [user, relay]: [SocketAddr; 2],
    first: (&UdpSocket, SocketAddr),
    harm: Harm,
    is_done: &AtomicBool,
) {
    let mut buffer = [0; 2048];
    socket.set_read_timeout(Some(2 * PATIENCE)).unwrap();
    while let Ok((length, from)) = socket.recv_from(&mut buffer) {
        let packet = &mut buffer[..length];
        // The first speech or the first Floor Taken, both of the first user's burst.
        let is_victim = from == relay
            && (packet[1] != 204 || packet[0] == 0x82)
            && !is_done.swap(true, Ordering::SeqCst);
        let mut copies = vec![(socket, if from == relay { user } else { relay })];
        match if is_victim { harm } else { Harm::None } {
            Harm::None => {}
            Harm::Lose => copies.clear(),
            Harm::Duplicate => copies.push(copies[0]),
            Harm::Corrupt => {
                // In a Floor Taken, the SSRC field's value; in speech, the last octet.
                let ssrc_field = packet
                    .windows(2)
                    .position(|head| head == [14, 6])
                    .filter(|_| packet[1] == 204);
                packet[ssrc_field.map_or(length - 1, |at| at + 2)] ^= 1;
            }
            Harm::Misroute => copies[0] = first,
            Harm::Stall => thread::sleep(Duration::from_millis(600)),
        }
        copies
            .into_iter()
            .for_each(|(socket, to)| _ = socket.send_to(packet, to));
    }
}
