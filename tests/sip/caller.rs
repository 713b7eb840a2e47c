//! One SIP dialog. SIPp plays each of its transactions, so the test decides what happens between them.

use std::fs;
use std::net::SocketAddr;

use serde_json::json;
use tempfile::TempDir;

use crate::support::{PATIENCE, Peer, private_address, text};
use crate::tools::{Run, read, tool};

pub struct Caller {
    pub group: &'static str,
    pub user: String,
    pub call_id: String,
    pub host: String,
    /// What its ACKs carry.
    pub answer: String,
    /// Where requests within the dialog reach it, if anywhere.
    pub contact: Option<SocketAddr>,
    server: SocketAddr,
    to_tag: String,
    sequence: u32,
}

impl Caller {
    pub fn new(server: SocketAddr, peer: &Peer) -> Self {
        let (user, call_id) = (peer.user(), format!("call-of-{}", peer.name));
        Self {
            group: "fire-north",
            user,
            call_id,
            host: private_address(),
            answer: String::new(),
            contact: None,
            server,
            to_tag: String::new(),
            sequence: 0,
        }
    }

    /// Makes an offer that must be answered. The peer learns the relay's ports from that answer alone.
    #[track_caller]
    pub fn call(&mut self, peer: &mut Peer, content_type: &str, body: &str) -> String {
        let answer = self.invite(content_type, body, 200);
        let after = |start: &str| {
            answer
                .lines()
                .find_map(|line| line.strip_prefix(start))
                .expect(&answer)
        };
        let address = |line| {
            format!(
                "{}:{}",
                after("c=IN IP4 "),
                after(line).split(' ').next().unwrap()
            )
        };
        peer.answer =
            json!({"relay": {"floor": address("m=application "), "media": address("m=audio ")}});
        self.to_tag = after("To: ").split_once('>').unwrap().1.into();
        answer
    }

    #[track_caller]
    pub fn invite(&mut self, content_type: &str, body: &str, status: u16) -> String {
        self.play("invite", content_type, body, status)
    }

    #[track_caller]
    pub fn info(&mut self, content_type: &str, body: &str, status: u16) {
        self.play("info", content_type, body, status);
    }

    #[track_caller]
    pub fn bye(&mut self, status: u16) {
        self.play("bye", "", "", status);
    }

    #[track_caller]
    fn play(&mut self, scenario: &str, content_type: &str, body: &str, status: u16) -> String {
        let folder = TempDir::new().unwrap();
        let scenario =
            read(&format!("tests/sip/{scenario}.xml")).replace("STATUS", &status.to_string());
        let scenario = [("BODY", body), ("ANSWER", &self.answer)].into_iter().fold(
            scenario,
            |scenario, (name, text)| {
                fs::write(folder.path().join(name.to_lowercase() + ".txt"), text).unwrap();
                let file = format!("[file name=\"{}.txt\"]", name.to_lowercase());
                scenario.replace(name, if text.is_empty() { "" } else { &file })
            },
        );
        fs::write(folder.path().join("scenario.xml"), scenario).unwrap();
        self.sequence += 1;
        let keys = [
            ("user", &*self.user),
            (
                "contact",
                &self
                    .contact
                    .map_or(self.host.clone(), |contact| contact.to_string()),
            ),
            ("to_tag", &self.to_tag),
            ("sequence", &self.sequence.to_string()),
            ("content_type", content_type),
            (
                "ack_parameter",
                if body.is_empty() && status == 200 {
                    ";offered"
                } else {
                    ""
                },
            ),
            // The ACK of a success is a transaction of its own.
            ("ack_branch", if status == 200 { "-ack" } else { "" }),
        ];
        tool("sipp")
            .current_dir(folder.path())
            .args([
                &self.server.to_string(),
                "-sf",
                "scenario.xml",
                "-s",
                self.group,
                "-cid_str",
                &self.call_id,
            ])
            .args([
                "-i",
                &self.host,
                "-bind_local",
                "-mi",
                &self.host,
                "-ci",
                &self.host,
            ])
            .args([
                "-m",
                "1",
                "-nostdin",
                "-timeout",
                &PATIENCE.as_secs().to_string(),
                "-timeout_error",
            ])
            .args(["-trace_logs", "-log_file", "answer"])
            .args(
                keys.into_iter()
                    .flat_map(|(name, value)| ["-key", name, value]),
            )
            .succeeds();
        text(&fs::read(folder.path().join("answer")).unwrap())
    }
}
