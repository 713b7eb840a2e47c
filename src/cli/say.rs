//! `mcptt-relay calls say`.

use std::fs::File;
use std::io::{self, BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::causes;
use super::history::formats::json_line;
use crate::control::guests::{MAX_PAYLOADS, Report, Say};
use crate::floor::Role;
use crate::http::client::{Client, call_path};
use crate::session::CallBody;
use crate::tools::sound::amr_wb::Format;
use crate::tools::sound::{FRAME, RATE, resample, wav};

const FRAMES_IN_A_SECOND: usize = RATE as usize / FRAME;

#[derive(clap::Args)]
#[group(id = "say")]
pub struct Args {
    call: String,
    /// A WAV file of five minutes at most, or - for standard input
    file: PathBuf,
    /// The MCPTT ID that listeners are shown [default: sip:say@mcptt-relay.invalid]
    #[arg(long, value_name = "URI")]
    user: Option<String>,
    /// The priority to ask at. A high one may be an emergency, and pre-empt a talker
    #[arg(long, value_name = "N", default_value_t = 0)]
    priority: u8,
    /// How long to wait for the floor
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..=3600))]
    wait: u32,
    /// In a call with no SDP: the payload type that its radios expect [default: 96]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(96..=127))]
    payload_type: Option<u8>,
    /// In a call with no SDP: its radios expect octet-aligned speech
    #[arg(long)]
    octet_align: bool,
}

pub async fn run(mut client: Client, args: Args, as_json: bool) -> Result<()> {
    let samples =
        read(&args.file).with_context(|| format!("cannot use {}", args.file.display()))?;
    let path = call_path(&args.call);
    let format = client.get(&format!("{path}/speech-format")).await?;
    let payloads = Format::of(&format, args.octet_align)?.encode(&samples)?;
    let body = Say {
        user: args.user.map(Into::into),
        priority: Some(args.priority),
        wait_seconds: Some(args.wait),
        payload_type: args.payload_type,
        payloads: payloads
            .iter()
            .take(MAX_PAYLOADS)
            .map(hex::encode)
            .collect(),
    };
    let whole = seconds(body.payloads.len());
    let mut reports = client
        .post_and_follow(&format!("{path}/say"), &body)
        .await?;
    let mut was_queued = false;
    while let Some(report) = reports.next().await? {
        let report: Report = serde_json::from_value(report)?;
        if as_json {
            json_line(&report, &mut io::stdout())?;
        }
        was_queued |= matches!(report, Report::Queued { .. });
        let text = match report {
            Report::Queued {
                position: Some(position),
            } => format!("Queued, at position {position}."),
            Report::Queued { position: None } => {
                "Waiting: the floor control server has given no position.".into()
            }
            Report::Granted { wait_ms } => {
                format!("Granted in {wait_ms} ms. Speaking for {whole}.")
            }
            Report::Finished { .. } => "Released.".into(),
            Report::Denied { cause } => bail!("the floor was denied: {}", causes::of_deny(cause)),
            Report::Unanswered if was_queued => bail!("the floor was not granted in time"),
            Report::Unanswered => {
                bail!("the floor was not granted in time: the partner did not answer")
            }
            Report::Revoked { cause, packets } => {
                let why = cause.map_or("the floor has moved on".into(), causes::of_revoke);
                bail!(
                    "the floor was revoked after {} of {whole}: {why}",
                    seconds(packets)
                )
            }
            _ => continue,
        };
        if !as_json {
            writeln!(io::stdout(), "{text}")?;
        }
        if matches!(report, Report::Finished { .. }) {
            return warn_if_cut_off(&mut client, &path).await;
        }
    }
    bail!("the call ended, or the relay stopped, before all was said")
}

/// All has been said by now, so a call that can no longer be read is no failure.
async fn warn_if_cut_off(client: &mut Client, path: &str) -> Result<()> {
    let call: CallBody = client.get(path).await.unwrap_or_default();
    let why = if call.controller.is_some() && call.role == Some(Role::Controlling) {
        "the call is split"
    } else if call.partner_lost == Some(true) {
        "the partner does not answer"
    } else {
        return Ok(());
    };
    Ok(writeln!(
        io::stderr(),
        "warning: {why}, so only our side may have heard"
    )?)
}

fn read(path: &Path) -> Result<Vec<i16>> {
    let max_seconds = MAX_PAYLOADS / FRAMES_IN_A_SECOND;
    let sound = if path == Path::new("-") {
        wav::read(io::stdin().lock(), max_seconds)?
    } else {
        wav::read(BufReader::new(File::open(path)?), max_seconds)?
    };
    resample::to_wideband(sound)
}

fn seconds(frames: usize) -> String {
    format!("{:.1} s", frames as f64 / FRAMES_IN_A_SECOND as f64)
}
