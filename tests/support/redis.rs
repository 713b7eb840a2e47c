use std::fs;
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::{eventually, private_address, text};

/// A real `redis-server`, which keeps its data across a restart.
pub struct Redis {
    process: Option<Child>,
    flags: &'static [&'static str],
    pub folder: TempDir,
    pub host: String,
}

impl Redis {
    pub fn start() -> Self {
        Self::with(&private_address(), "")
    }

    /// `more` is added to its configuration.
    pub fn with(host: &str, more: &str) -> Self {
        // With `everysec`, Redis may put a write off behind a sync, and lose it when a test kills it.
        let usual = "save ''\nappendonly yes\nappendfsync no";
        Self::launch(host, &format!("{usual}\n{more}"), &[])
    }

    /// One of those that watch this primary. Two of them make a quorum.
    pub fn sentinel(name: &str, primary: &Self) -> Self {
        let (host, watched) = (private_address(), &primary.host);
        let duty = format!(
            "port 6379\nsentinel announce-ip {host}\nsentinel monitor {name} {watched} 6379 2\n\
             sentinel down-after-milliseconds {name} 1500\nsentinel failover-timeout {name} 3000"
        );
        Self::launch(&host, &duty, &["--sentinel"])
    }

    fn launch(host: &str, more: &str, flags: &'static [&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let usual = format!(
            "bind {host}\nprotected-mode no\ndir {}\n",
            folder.path().display()
        );
        fs::write(folder.path().join("redis.conf"), usual + more).unwrap();
        let mut redis = Self {
            process: None,
            flags,
            folder,
            host: host.into(),
        };
        redis.start_again();
        redis
    }

    pub fn start_again(&mut self) {
        let mut server = Command::new("redis-server");
        server
            .arg(self.folder.path().join("redis.conf"))
            .args(self.flags)
            .stdout(Stdio::null());
        self.process = Some(server.spawn().expect("redis-server"));
        eventually("Redis to listen", || {
            TcpStream::connect((&*self.host, 6379)).ok()
        });
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill(
            Pid::from_raw(self.process.as_ref().unwrap().id() as i32),
            signal,
        )
        .unwrap();
    }

    /// The `[state]` table of a node of this pair.
    pub fn table(&self, pair: &str) -> String {
        format!("[state]\nurl = 'redis://{}'\npair = '{pair}'\n", self.host)
    }

    pub fn command(&self, words: &[&str]) -> String {
        text(
            &Command::new("redis-cli")
                .args(["-h", &self.host])
                .args(words)
                .output()
                .unwrap()
                .stdout,
        )
        .trim()
        .into()
    }

    /// The calls that a pair has stored, in order.
    pub fn calls(&self, pair: &str) -> Vec<String> {
        let keys = self.command(&["HKEYS", &format!("mcptt-relay:records:{pair}")]);
        let mut calls: Vec<String> = keys
            .lines()
            .filter_map(|key| Some(key.strip_suffix("\tcall")?.into()))
            .collect();
        calls.sort();
        calls
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}
