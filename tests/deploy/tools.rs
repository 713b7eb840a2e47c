//! Running other people's programs. `.ci/install-tools` installs them all.
#![allow(dead_code, reason = "each test binary uses its own part of this")]

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::{env, fs};

use serde_json::Value;

use crate::support::{PATIENCE, private_address, text};

/// A file of the checkout.
pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

#[track_caller]
pub fn read(path: &str) -> String {
    fs::read_to_string(project(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// A program that runs at the top of the checkout. Those in CI's virtual environment come first.
pub fn tool(name: &str) -> Command {
    let path = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths(
        [project("target/ci-venv/bin")]
            .into_iter()
            .chain(env::split_paths(&path)),
    )
    .unwrap();
    let mut command = Command::new(name);
    command
        .env("PATH", path)
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .current_dir(project(""));
    command
}

pub trait Run {
    fn start(&mut self) -> Running;
    fn finish(&mut self, input: &str) -> Output;

    /// What it prints for this input. It must succeed.
    #[track_caller]
    fn given(&mut self, input: &str) -> String {
        let output = self.finish(input);
        assert!(
            output.status.success(),
            "{}{}",
            text(&output.stdout),
            text(&output.stderr)
        );
        text(&output.stdout)
    }

    #[track_caller]
    fn succeeds(&mut self) -> String {
        self.given("")
    }
}

impl Run for Command {
    fn start(&mut self) -> Running {
        Running(spawn(self))
    }

    fn finish(&mut self, input: &str) -> Output {
        let mut child = spawn(
            self.stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped()),
        );
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input.as_bytes()));
            child.wait_with_output().unwrap()
        })
    }
}

fn spawn(command: &mut Command) -> Child {
    let program = command.get_program().to_owned();
    command
        .spawn()
        .unwrap_or_else(|error| panic!("{program:?}: {error}; run .ci/install-tools"))
}

/// A process that ends with the test.
pub struct Running(pub Child);

impl Running {
    #[track_caller]
    pub fn assert_alive(&mut self) {
        assert_eq!(self.0.try_wait().unwrap(), None, "the process has ended");
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The documents in a YAML text.
pub fn yaml(source: &str) -> Vec<Value> {
    serde_json::from_str(
        &tool("yq")
            .args(["--slurp", "map(select(. != null))"])
            .given(source),
    )
    .unwrap()
}

pub fn yaml_file(path: &str) -> Value {
    yaml(&read(path)).remove(0)
}

/// The items of an array, of which a missing one has none.
pub fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

#[track_caller]
pub fn string(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is no string"))
}

/// Where a server can listen. No other test has its IP address, so the port stays free.
pub fn free_endpoint() -> SocketAddr {
    TcpListener::bind((private_address(), 0))
        .unwrap()
        .local_addr()
        .unwrap()
}

/// The status and the body of the answer, if there is one.
pub fn get(url: &str, headers: &[(&str, &str)]) -> Option<(u16, String)> {
    let config = ureq::Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .timeout_global(Some(PATIENCE));
    let request = ureq::Agent::from(config.build()).get(url);
    let mut answer = headers
        .iter()
        .fold(request, |request, (name, value)| {
            request.header(*name, *value)
        })
        .call()
        .ok()?;
    Some((
        answer.status().into(),
        answer.body_mut().read_to_string().ok()?,
    ))
}
