//! `docs/getting-started.md`, followed as a newcomer would follow it, with the page's own files and commands.

mod support;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use support::{BINARY, eventually, private_address};
use tempfile::TempDir;

const PAGE: &str = include_str!("../docs/getting-started.md");

/// One command of the page, with its keyboard and its screen.
struct Terminal {
    process: Child,
    screen: PathBuf,
    /// How much of the screen has been looked at.
    seen: usize,
}

impl Terminal {
    fn run(command: &str, folder: &Path) -> Self {
        let screen = folder.join(format!("screen-{:016x}", rand::random::<u64>()));
        let file = File::create(&screen).unwrap();
        let mut words = command.split_whitespace();
        let program = words.next().unwrap();
        let process = Command::new(if program == "mcptt-relay" {
            BINARY
        } else {
            program
        })
        .args(words)
        .current_dir(folder)
        .stdin(Stdio::piped())
        .stdout(file.try_clone().unwrap())
        .stderr(file)
        .spawn()
        .unwrap_or_else(|error| panic!("{command}: {error}"));
        Self {
            process,
            screen,
            seen: 0,
        }
    }

    fn text(&self) -> String {
        fs::read_to_string(&self.screen).unwrap()
    }

    /// Waits until it has printed these, in this order, after all that it was last seen to print.
    #[track_caller]
    fn shows(&mut self, texts: &[&str]) {
        for wanted in texts {
            self.seen +=
                eventually(wanted, || self.text()[self.seen..].find(wanted)) + wanted.len();
        }
    }

    fn press_enter(&mut self) {
        writeln!(self.process.stdin.as_mut().unwrap()).unwrap();
    }

    #[track_caller]
    fn ends_well(&mut self) {
        assert!(eventually("the command to end", || self.process.try_wait().unwrap()).success());
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("{}", self.text());
        }
    }
}

/// Saves the blocks that are files under the names in their first lines, and returns those that are commands.
fn save_files(page: &str, folder: &Path) -> Vec<String> {
    let mut commands = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        let (language, content) = block.split_once('\n').unwrap();
        if language == "sh" {
            commands.push(content.to_owned());
        } else {
            let name = content.lines().next().unwrap().strip_prefix("# ").unwrap();
            fs::write(folder.join(name), content).unwrap();
        }
    }
    commands
}

#[test]
fn the_page_leads_to_two_agencies_in_one_call() {
    // On addresses that no other test has, the page's ports are free. The marks keep one from being taken for the other.
    let page = PAGE
        .replace("127.0.0.2", "@city@")
        .replace("127.0.0.3", &private_address())
        .replace("@city@", &private_address());
    let folder = TempDir::new().unwrap();
    let [county, city, zed, alice, bob, show, trace] =
        save_files(&page, folder.path()).try_into().unwrap();
    let run = |command: &String, wanted: &str| {
        let mut terminal = Terminal::run(command, folder.path());
        terminal.shows(&[wanted]);
        terminal
    };
    let (mut county, _city) = (run(&county, "ready"), run(&city, "ready"));
    let (mut zed, mut alice) = (run(&zed, "SIP/2.0 200 OK"), run(&alice, "SIP/2.0 200 OK"));
    let mut bob = run(&bob, "SIP/2.0 200 OK");

    // Alice is answered before the county has answered the city.
    eventually("the county to take control", || {
        let mut shown = Terminal::run(&show, folder.path());
        shown.ends_well();
        shown.text().contains("non-controlling").then_some(())
    });
    let mut trace = run(&trace, "relay");

    alice.press_enter();
    zed.shows(&["Floor Taken", "Speech", "Floor Idle"]);
    alice.shows(&["Floor Granted", "Floor Idle"]);
    bob.shows(&["Floor Taken", "Speech", "Floor Idle"]);
    trace.shows(&["(controller): Floor Granted"]);
    zed.press_enter();
    alice.shows(&["Floor Taken", "Speech", "Floor Idle"]);
    zed.shows(&["Floor Granted", "Floor Idle"]);
    bob.shows(&["Floor Taken", "Speech", "Floor Idle"]);

    kill(Pid::from_raw(county.process.id() as i32), Signal::SIGINT).unwrap();
    county.ends_well();
    alice.press_enter();
    alice.shows(&["Floor Granted", "Floor Idle"]);
    bob.shows(&["Floor Taken", "Speech"]);
    assert!(!run(&show, "controlling").text().contains("non-controlling"));

    drop(alice.process.stdin.take());
    alice.ends_well();
    trace.shows(&["sip:alice@city.example: SIP BYE"]);
}
