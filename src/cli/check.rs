//! `mcptt-relay check`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;

use super::target::Target;
use crate::config::{Config, Side};
use crate::control::{Action, PlannedChange};
use crate::http::credentials::Credentials;
use crate::http::reload::{Preview, StandingCalls};
use crate::session::text::printable;
use crate::sip::SipSide;
use crate::store::Store;
use crate::transport::host;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    target: Target,
}

pub async fn run(args: &Args) -> Result<()> {
    let config = Config::load(&args.config)?;
    Credentials::load(&config.http)?;
    Store::check(&config)?;
    if let Some(sip) = &config.sip {
        SipSide::check(sip)?;
    }
    config.history.check_folder()?;
    let room = [Side::Local, Side::Partner]
        .map(|side| config.ports(side).sets().count())
        .into_iter()
        .min()
        .unwrap_or(0);
    let (path, standing) = (args.config.display(), config.calls.len());
    let mut out = io::stdout();
    writeln!(
        out,
        "{path} is valid. Standing calls: {standing}. Ports for {room} calls."
    )?;
    if let Some(sip) = &config.sip {
        writeln!(
            out,
            "SIP partners: {}. Groups: {}.",
            sip.partners.len(),
            config.groups.len()
        )?;
    }
    if args.target.url.is_none() {
        // A relay that runs may be on another machine, and has logged what its own lacks.
        for shortfall in host::shortfalls(&config) {
            writeln!(out, "On this machine, as this user, {shortfall}.")?;
        }
        return Ok(());
    }
    let wanted = StandingCalls {
        calls: config.calls,
    };
    let preview: Preview = args
        .target
        .client()?
        .post("/v1/reload-preview", &wanted)
        .await?;
    if preview.calls.is_empty() {
        writeln!(out, "A reload would change no standing call.")?;
    }
    for planned in &preview.calls {
        writeln!(out, "A reload would {}.", printable(&describe(planned)))?;
    }
    Ok(())
}

fn describe(
    PlannedChange {
        call,
        action,
        changes,
    }: &PlannedChange,
) -> String {
    match action {
        Action::Create => format!("create {call}"),
        Action::Edit if changes.is_empty() => {
            format!("leave {call} as it runs, although its table differs")
        }
        Action::Edit => format!("edit {call}: {}", changes.join("; ")),
        Action::Replace => format!("replace {call}, which is no standing call yet"),
        Action::Recreate => format!("end {call}, and create it again from the file alone"),
        Action::End => format!("end {call}"),
    }
}
