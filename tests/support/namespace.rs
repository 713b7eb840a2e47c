//! Network namespaces that a test makes for itself. They need root.

use std::fs::File;
use std::process::Command;

use nix::sched::{CloneFlags, setns, unshare};

use super::text;

#[track_caller]
pub fn ip(arguments: &str) -> String {
    let output = Command::new("ip")
        .args(arguments.split(' '))
        .output()
        .expect("ip");
    assert!(
        output.status.success(),
        "ip {arguments}: {}",
        text(&output.stderr)
    );
    text(&output.stdout)
}

/// Moves the calling thread, and all that it starts, to where loopback is the only network.
pub fn isolate() {
    unshare(CloneFlags::CLONE_NEWNET).expect("a network namespace");
    ip("link set lo up");
}

/// Another host, by its name.
pub struct Namespace(pub String);

impl Namespace {
    pub fn new() -> Self {
        let namespace = Self(format!("mcptt-relay-test-{:08x}", rand::random::<u32>()));
        ip(&format!("netns add {}", namespace.0));
        namespace.ip("link set lo up");
        namespace
    }

    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        ip(&format!("-n {} {arguments}", self.0))
    }

    #[track_caller]
    pub fn run(&self, command: &str) {
        ip(&format!("netns exec {} {command}", self.0));
    }

    /// Sockets that are opened inside stay there.
    pub fn within<T: Send>(&self, open: impl FnOnce() -> T + Send) -> T {
        let enter = || {
            setns(
                File::open(format!("/run/netns/{}", self.0)).unwrap(),
                CloneFlags::CLONE_NEWNET,
            )
            .unwrap()
        };
        std::thread::scope(|scope| scope.spawn(|| (enter(), open()).1).join().unwrap())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = Command::new("ip")
            .args(["netns", "delete", &self.0])
            .status();
    }
}
