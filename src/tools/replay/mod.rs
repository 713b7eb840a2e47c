//! Turning a capture into load, and checking what comes back.
//!
//! A capture becomes a [`recording`] without [`duplicates`], in which [`cast`] finds the calls and [`voices`] whose
//! speech is whose. Each call becomes a [`script`], with any long [`silence`] shortened. A [`player`] plays one copy of
//! it: a [`forecast`] says what each packet must cause, and the [`ledger`] holds that against what arrives.

mod calls;
mod cast;
mod duplicates;
mod engine;
mod forecast;
mod ledger;
mod pace;
mod player;
mod recording;
mod report;
mod script;
mod silence;
mod voices;

use std::io::{self, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

use self::calls::Calls;
use self::player::Player;
use self::report::Load;
pub use self::report::Report;
use self::script::Script;
use crate::http::client::Client;
use crate::tools::capture::{Input, count};

/// Who answers the participants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Controller {
    /// A second, controlling call on the target
    Own,
    /// The server's messages in the capture
    Recorded,
}

/// How the scripts are played.
#[derive(Clone, Debug)]
pub struct Options {
    pub copies: u32,
    pub speed: f64,
    /// Loop for this long. Without it, play once.
    pub duration: Option<Duration>,
    /// What has not arrived after this long is lost.
    pub timeout: Duration,
    pub partner: Option<Arc<str>>,
    /// The address of our own sockets.
    pub address: IpAddr,
}

/// The calls of a capture, ready to play.
pub struct Programme {
    controller: Controller,
    scripts: Vec<Arc<Script>>,
    /// The time from one pass to the next, at speed 1.
    period: Duration,
    /// The silence that is left out of each pass.
    skipped: Duration,
    pub warnings: Vec<String>,
}

/// The pause between two passes.
const INTERVAL: Duration = Duration::from_millis(100);
const MAX_PASS: Duration = Duration::from_secs(7 * 86_400);

impl Programme {
    /// `name` is what errors call the capture.
    pub fn read(
        name: &str,
        input: Input,
        controller: Controller,
        max_silence: Duration,
    ) -> Result<Self> {
        let recording = recording::read(name, input)?;
        let mut warnings = recording.warnings;
        let mut scenes = cast::find(recording.messages, &recording.streams)?;
        let strays = voices::assign(&recording.streams, &mut scenes);
        let mut scripts: Vec<Script> = scenes
            .into_iter()
            .map(|scene| Script::of(scene, controller))
            .collect();
        let left_out = scripts.iter().map(|script| script.left_out).sum();
        if strays > 0 {
            warnings.push(format!(
                "{} left out, in no call that was found",
                count(strays, "RTP packet")
            ));
        }
        if left_out > 0 {
            let left_out = count(left_out, "floor message");
            warnings.push(format!(
                "{left_out} left out, of types that are not played with this controller"
            ));
        }
        scripts.retain(|script| !script.cues.is_empty());
        let why: String = warnings
            .iter()
            .map(|warning| format!("; {warning}"))
            .collect();
        ensure!(
            !scripts.is_empty(),
            "the capture holds no floor control that can be played{why}"
        );
        let has_server =
            controller == Controller::Own || scripts.iter().any(|script| script.has_far_end());
        ensure!(
            has_server,
            "the capture holds nothing from a floor control server; use `--controller own`"
        );

        let skipped = silence::shorten(&mut scripts, max_silence);
        if !skipped.time.is_zero() {
            warnings.push(skipped.to_string());
        }
        let last = scripts
            .iter()
            .flat_map(|script| &script.cues)
            .map(|cue| cue.at)
            .max()
            .unwrap_or_default();
        ensure!(
            last <= MAX_PASS,
            "the capture would play for over 7 days; lower `--max-silence`, or cut a part out"
        );
        let scripts = scripts.into_iter().map(Arc::new).collect();
        Ok(Self {
            controller,
            scripts,
            period: last + INTERVAL,
            skipped: skipped.time,
            warnings,
        })
    }

    /// Creates the calls, plays them until they end or `stop` is set, and removes them again whatever happened.
    pub async fn play(
        self,
        client: Client,
        options: Options,
        stop: Arc<AtomicBool>,
    ) -> Result<Report> {
        let mut calls = Calls::new(client);
        let report = self.perform(&mut calls, options, stop).await;
        if let Err(error) = calls.remove().await {
            let _ = writeln!(io::stderr(), "warning: {error:#}");
        }
        report
    }

    async fn perform(
        self,
        calls: &mut Calls,
        mut options: Options,
        stop: Arc<AtomicBool>,
    ) -> Result<Report> {
        let copies = options.copies as usize;
        let sockets = copies
            * self
                .scripts
                .iter()
                .map(|script| 2 * (script.users.len() + 1))
                .sum::<usize>();
        let allowed = rlimit::increase_nofile_limit(u64::MAX)?;
        ensure!(
            (sockets as u64) < allowed,
            "this needs {sockets} sockets, and `ulimit -n` allows {allowed}"
        );

        let asked = options.speed;
        options.speed = self
            .scripts
            .iter()
            .map(|script| pace::top_speed(script, self.period))
            .fold(asked, f64::min);

        let mut players = Vec::new();
        for script in self
            .scripts
            .iter()
            .cycle()
            .take(copies * self.scripts.len())
        {
            ensure!(
                !stop.load(Ordering::Relaxed),
                "interrupted before the calls were set up"
            );
            let call = calls.create(script, &options).await?;
            players.push(Player::new(script.clone(), call, self.period, &options));
        }
        let load = Load {
            calls: players.len(),
            participants: copies
                * self
                    .scripts
                    .iter()
                    .map(|script| script.users.len())
                    .sum::<usize>(),
            controller: self.controller,
            speed: options.speed,
            speed_asked: asked,
            skipped_seconds: self.skipped.as_millis() as f64 / 1000.0,
        };
        tokio::task::spawn_blocking(move || {
            let (tally, elapsed) = engine::run(players, self.period, &options, &stop)?;
            Ok(Report::new(
                load,
                tally,
                elapsed,
                stop.load(Ordering::Relaxed),
            ))
        })
        .await?
    }
}
