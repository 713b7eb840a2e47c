//! The Dockerfile. No engine builds it here, so its files and its command are tried without one.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::support::{BINARY, eventually};
use crate::tools::{Run, free_endpoint, get, project, read, tool};

/// The arguments of each instruction of a kind.
pub fn instructions(kind: &str) -> Vec<String> {
    let file = read("deploy/Dockerfile").replace("\\\n", " ");
    file.lines()
        .filter_map(|line| line.strip_prefix(kind)?.strip_prefix(' '))
        .map(String::from)
        .collect()
}

pub fn words(kind: &str) -> Vec<String> {
    serde_json::from_str(&instructions(kind)[0]).unwrap()
}

/// A folder that stands for a container's file system.
pub struct Container {
    root: TempDir,
    pub environment: HashMap<String, String>,
    /// What stands for each address that the container would have to itself.
    pub addresses: Vec<(String, String)>,
}

impl Container {
    /// With what the last stage of the Dockerfile copies and sets.
    pub fn new(addresses: Vec<(String, String)>) -> Self {
        let variable = |line: &String| {
            line.split_once('=')
                .map(|(name, value)| (name.into(), value.into()))
                .unwrap()
        };
        let environment = instructions("ENV").iter().map(variable).collect();
        let container = Self {
            root: TempDir::new().unwrap(),
            environment,
            addresses,
        };
        for copy in instructions("COPY").iter().skip(1) {
            let [.., source, target] = copy.split(' ').collect::<Vec<_>>()[..] else {
                panic!("{copy}")
            };
            match source {
                "/out/mcptt-relay" => container.link(BINARY.into(), target),
                "/out/state" => fs::create_dir_all(container.path(target)).unwrap(),
                _ => container.write(target, &read(source)),
            }
        }
        container
    }

    pub fn path(&self, inside: &str) -> PathBuf {
        self.root.path().join(inside.trim_start_matches('/'))
    }

    fn file(&self, inside: &str) -> PathBuf {
        fs::create_dir_all(self.path(inside).parent().unwrap()).unwrap();
        self.path(inside)
    }

    pub fn link(&self, source: PathBuf, inside: &str) {
        std::os::unix::fs::symlink(source, self.file(inside)).unwrap();
    }

    pub fn write(&self, inside: &str, content: &str) {
        fs::write(
            self.file(inside),
            self.translate(
                &content.replace(" = \"/", &format!(" = \"{}", self.path("").display())),
            ),
        )
        .unwrap();
    }

    fn translate(&self, text: &str) -> String {
        self.addresses
            .iter()
            .fold(text.into(), |text, (inside, outside)| {
                text.replace(inside, outside)
            })
    }

    pub fn command(&self, words: &[String]) -> Command {
        let outside = |word: &String| {
            if word.starts_with('/') {
                self.path(word).into()
            } else {
                self.translate(word).into()
            }
        };
        let words: Vec<std::ffi::OsString> = words.iter().map(outside).collect();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env_clear().envs(
            self.environment
                .iter()
                .map(|(name, value)| (name, outside(value))),
        );
        command
    }

    /// The entry point with these arguments.
    pub fn run(&self, arguments: Vec<String>) -> Command {
        self.command(&[words("ENTRYPOINT"), arguments].concat())
    }
}

#[test]
#[ignore = "needs hadolint"]
fn hadolint_finds_nothing_wrong() {
    assert_eq!(
        tool("hadolint")
            .args(["--failure-threshold", "style", "deploy/Dockerfile"])
            .succeeds(),
        ""
    );
}

#[test]
fn it_builds_with_our_rust_and_does_not_run_as_root() {
    assert!(instructions("FROM")[0].starts_with(concat!(
        "rust:",
        env!("CARGO_PKG_RUST_VERSION"),
        "-"
    )));
    assert_eq!(instructions("USER"), ["65532:65532"]);
    assert_eq!(
        instructions("ENV"),
        [format!("STATE_DIRECTORY={}", instructions("VOLUME")[0])]
    );
    assert!(
        project("Cargo.lock").exists()
            && instructions("RUN")
                .iter()
                .any(|run| run.contains("cargo build --locked"))
    );
}

/// Otherwise Docker takes any signal from `docker kill` for a stop, and turns the restart policy off.
#[test]
fn it_names_its_stop_signal() {
    assert_eq!(instructions("STOPSIGNAL"), ["SIGTERM"]);
}

#[test]
#[ignore = "needs readelf"]
fn the_binary_needs_only_the_libraries_of_the_base_image() {
    let section = tool("readelf").args(["--dynamic", BINARY]).succeeds();
    let needed: Vec<_> = section
        .lines()
        .filter(|line| line.contains("(NEEDED)"))
        .collect();
    let is_there = |line: &&str| {
        ["[libc.so", "[libm.so", "[libgcc_s.so", "[ld-linux"]
            .iter()
            .any(|name| line.contains(name))
    };
    assert!(
        !needed.is_empty() && needed.iter().all(is_there),
        "{needed:?}"
    );
}

#[test]
fn its_default_command_serves() {
    let api = free_endpoint();
    let container = Container::new(vec![("127.0.0.1:9380".into(), api.to_string())]);
    let mut relay = container.run(words("CMD")).start();
    eventually("the relay to be ready", || {
        relay.assert_alive();
        get(&format!("http://{api}/readyz"), &[]).filter(|(status, _)| *status == 200)
    });
}
