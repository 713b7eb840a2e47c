use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{PATIENCE, Peer, eventually};

pub const BINARY: &str = env!("CARGO_BIN_EXE_mcptt-relay");

/// Runs a command of the binary to its end.
pub fn run(arguments: &[&str]) -> Output {
    let state = TempDir::new().unwrap();
    Command::new(BINARY)
        .args(arguments)
        .env("STATE_DIRECTORY", state.path())
        .output()
        .unwrap()
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

/// An address of the loopback network that no other test uses, so that all its ports are free.
pub fn private_address() -> String {
    format!(
        "127.{}.{}.{}",
        rand::random_range(1..255),
        rand::random::<u8>(),
        rand::random_range(1..255)
    )
}

/// The tables that put both sides on this address.
pub fn sides(address: &str) -> String {
    format!("[local]\naddress = '{address}'\n[partner]\naddress = '{address}'\n")
}

/// `serve`, with a configuration and a state folder of its own.
pub struct Relay {
    pub process: Child,
    pub folder: TempDir,
    pub url: String,
    pub agent: ureq::Agent,
    /// The command, before `serve`.
    program: Vec<String>,
}

pub struct Answer {
    pub status: u16,
    pub content_type: String,
    pub location: String,
    pub etag: String,
    pub body: String,
}

impl Answer {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_default()
    }
}

impl Relay {
    pub fn start() -> Self {
        Self::with("")
    }

    /// `toml` is added to the configuration. It may begin with further keys of `[http]`.
    pub fn with(toml: &str) -> Self {
        Self::launch(&[], &Self::configuration(toml))
    }

    /// On an address of its own, where no other test takes its ports while it is down.
    pub fn apart(toml: &str) -> Self {
        Self::with(&format!("{toml}\n{}", sides(&private_address())))
    }

    /// With a whole configuration, which must log in JSON, and by way of a command such as `ip netns exec`.
    pub fn launch(through: &[&str], configuration: &str) -> Self {
        let program: Vec<String> = through
            .iter()
            .chain([&BINARY])
            .map(|word| word.to_string())
            .collect();
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("relay.toml"), configuration).unwrap();
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0);
        let agent = config.timeout_global(Some(PATIENCE)).build().into();
        let mut relay = Self {
            process: Self::spawn(&program, &folder),
            folder,
            url: String::new(),
            agent,
            program,
        };
        assert!(relay.await_ready(), "{}", relay.log_text());
        relay
    }

    pub fn configuration(toml: &str) -> String {
        format!("[log]\nformat = 'json'\n[http]\nlisten = '127.0.0.1:0'\n{toml}")
    }

    fn spawn(program: &[String], folder: &TempDir) -> Child {
        Command::new(&program[0])
            .args(&program[1..])
            .args(["serve", "--config"])
            .arg(folder.path().join("relay.toml"))
            .env("STATE_DIRECTORY", folder.path())
            .stderr(File::create(folder.path().join("relay.log")).unwrap())
            .spawn()
            .unwrap()
    }

    /// Says whether the process became ready, or else ended.
    fn await_ready(&mut self) -> bool {
        let url = eventually("the relay to be ready", || {
            match self.process.try_wait().unwrap() {
                Some(_) => Some(None),
                None => self
                    .logged("ready")
                    .pop()
                    .map(|line| line["api"].as_str().map(str::to_owned)),
            }
        });
        url.map(|url| self.url = url).is_some()
    }

    /// Starts the process again, after it has ended, and says whether it runs.
    pub fn try_again(&mut self) -> bool {
        self.process = Self::spawn(&self.program, &self.folder);
        self.await_ready()
    }

    #[track_caller]
    pub fn start_again(&mut self) {
        assert!(self.try_again(), "{}", self.log_text());
    }

    pub fn restart(&mut self, signal: Signal) {
        self.stop(signal);
        self.start_again();
    }

    /// Starts the process again, and returns why it refuses to run.
    #[track_caller]
    pub fn refusal(&mut self) -> String {
        assert!(
            !self.try_again() && self.exit_status().code() == Some(1),
            "{}",
            self.log_text()
        );
        self.log_text()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn log_text(&self) -> String {
        text(&fs::read(self.path("relay.log")).unwrap())
    }

    /// The log lines with this message.
    pub fn logged(&self, message: &str) -> Vec<Value> {
        let log = self.log_text();
        log.lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|line| line["message"] == message)
            .collect()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id() as i32), signal).unwrap();
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.exit_status()
    }

    pub fn exit_status(&mut self) -> ExitStatus {
        eventually("the relay to stop", || self.process.try_wait().unwrap())
    }

    pub fn request(&self, method: &str, path: &str, body: impl AsRef<[u8]>) -> Answer {
        self.request_with(method, path, &[], body)
    }

    pub fn request_with(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Answer {
        self.try_request(method, path, headers, body).unwrap()
    }

    pub fn try_request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Result<Answer, ureq::Error> {
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url));
        let request = headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, *value)
        });
        let mut response = self.agent.run(request.body(body.as_ref()).unwrap())?;
        let header = |name| {
            response
                .headers()
                .get(name)
                .map(|value| text(value.as_bytes()))
                .unwrap_or_default()
        };
        let (content_type, location, etag) =
            (header("content-type"), header("location"), header("etag"));
        Ok(Answer {
            status: response.status().into(),
            content_type,
            location,
            etag,
            body: response.body_mut().with_config().read_to_string()?,
        })
    }

    /// A request below `/v1/calls/` that must get this status.
    #[track_caller]
    pub fn api(&self, method: &str, path: &str, body: Value, status: u16) -> Value {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let answer = self.request(method, &format!("/v1/calls/{path}"), body);
        assert_eq!(answer.status, status, "{}", answer.body);
        answer.json()
    }

    #[track_caller]
    pub fn show(&self, call: &str) -> Value {
        self.api("GET", call, Value::Null, 200)
    }

    /// Creates a call, and tells each peer where to send.
    #[track_caller]
    pub fn create(
        &self,
        call: &str,
        mut body: Value,
        controller: Option<&mut Peer>,
        participants: &mut [&mut Peer],
    ) -> Value {
        body["participants"] = participants.iter().map(|peer| peer.participant()).collect();
        if let Some(controller) = &controller {
            body["controller"] = controller.leg();
        }
        let answer = self.api("PUT", call, body, 201);
        controller
            .into_iter()
            .for_each(|peer| peer.answer = answer["controller"].clone());
        participants
            .iter_mut()
            .enumerate()
            .for_each(|(n, peer)| peer.answer = answer["participants"][n].clone());
        answer
    }

    /// Call `c`, with its controller and two participants that can queue.
    pub fn crew(&self, body: Value) -> [Peer; 3] {
        let [mut server, mut alice, mut bob] = ["server", "alice", "bob"].map(Peer::new);
        (alice.keys, bob.keys) = (json!({"queueing": true}), json!({"queueing": true}));
        self.create("c", body, Some(&mut server), &mut [&mut alice, &mut bob]);
        [server, alice, bob]
    }

    /// Sets a participant of call `c` up by SDP, with these keys. Returns our description, or the reason for a refusal.
    #[track_caller]
    pub fn negotiate(&self, peer: &mut Peer, mut keys: Value, status: u16) -> String {
        keys["user"] = peer.user().into();
        peer.answer = self.api(
            "PUT",
            &format!("c/participants/{}", peer.name),
            keys,
            status,
        );
        peer.answer["relay"]["sdp"]
            .as_str()
            .or(peer.answer["detail"].as_str())
            .unwrap()
            .into()
    }

    /// The same with the peer's own description.
    #[track_caller]
    pub fn describe(
        &self,
        peer: &mut Peer,
        sdp: impl FnOnce(&Peer) -> String,
        status: u16,
    ) -> String {
        self.negotiate(peer, serde_json::json!({"sdp": sdp(peer)}), status)
    }

    /// Runs a command of the binary against this relay, and returns what it printed.
    #[track_caller]
    pub fn command(&self, words: &[&str]) -> String {
        let output = run(&[words, &["--target", &self.url]].concat());
        assert!(output.status.success(), "{}", text(&output.stderr));
        text(&output.stdout)
    }

    /// The events from now on.
    pub fn events(&self, query: &str) -> impl Iterator<Item = Value> + use<> {
        let answer = self
            .agent
            .get(format!("{}/v1/events{query}", self.url))
            .call();
        let lines = BufReader::new(answer.unwrap().into_body().into_reader()).lines();
        lines.filter_map(|line| serde_json::from_str(line.unwrap().strip_prefix("data: ")?).ok())
    }

    /// The names of all calls.
    pub fn calls(&self) -> Vec<String> {
        let page = self.request("GET", "/v1/calls?limit=1000", "").json();
        page["calls"]
            .as_array()
            .expect("a list")
            .iter()
            .map(|call| call["id"].as_str().unwrap().into())
            .collect()
    }

    pub fn is_ready(&self) -> bool {
        self.request("GET", "/readyz", "").status == 200
    }

    /// The participants in a call's `talkers` or `queue`.
    pub fn names(&self, call: &str, list: &str) -> Vec<String> {
        self.show(call)[list]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["participant"].as_str().unwrap().into())
            .collect()
    }

    /// The sum of a metric's series that have these labels, given as `name="value"`.
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let (text, name) = (
            self.request("GET", "/metrics", "").body,
            format!("mcptt_relay_{name}"),
        );
        let series = text
            .lines()
            .filter_map(|line| line.strip_prefix(&name))
            .filter(|rest| rest.starts_with(['{', ' ']));
        let chosen = series.filter(|line| labels.iter().all(|label| line.contains(label)));
        chosen
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    #[track_caller]
    pub fn await_metric(&self, name: &str, labels: &[&str], value: f64) {
        eventually(&format!("{name} {labels:?} to be {value}"), || {
            (self.metric(name, labels) == value).then_some(())
        });
    }

    #[track_caller]
    pub fn await_drops(&self, reason: &str, count: u32) {
        self.await_metric(
            "dropped_total",
            &[&format!("reason=\"{reason}\"")],
            count.into(),
        );
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
