//! `mcptt-relay calls press` and `calls commission`.

use std::io::{self, Write};

use anyhow::{Result, ensure};

use crate::control::trials::{
    Commission, MAX_SPEECH_SECONDS, Press, PressOutcome, Pressed, Report,
};
use crate::floor::Role;
use crate::http::client::{Client, call_path};
use crate::session::text::printable;

#[derive(clap::Args)]
pub struct PressArgs {
    call: String,
    /// Send silent speech for this long, if the floor is granted
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u8).range(..=i64::from(MAX_SPEECH_SECONDS)))]
    speak: Option<u8>,
    /// The test participant's MCPTT ID, if the partner needs one that it knows
    #[arg(long, value_name = "URI")]
    user: Option<String>,
}

#[derive(clap::Args)]
pub struct CommissionArgs {
    call: String,
    /// If people talk or wait, go on at their next pause within 25 s
    #[arg(long)]
    wait: bool,
    /// The test participants' MCPTT ID, if the partner needs one that it knows
    #[arg(long, value_name = "URI")]
    user: Option<String>,
}

pub async fn press(
    mut client: Client,
    PressArgs { call, speak, user }: PressArgs,
    as_json: bool,
) -> Result<()> {
    let body = Press {
        user,
        speech_seconds: speak.unwrap_or(0),
    };
    let pressed: Pressed = client
        .post(&format!("{}/press", call_path(&call)), &body)
        .await?;
    writeln!(
        io::stdout(),
        "{}",
        if as_json {
            serde_json::to_string(&pressed)?
        } else {
            describe(&pressed)
        }
    )?;
    ensure!(
        pressed.outcome == PressOutcome::Granted,
        "the floor was not granted"
    );
    ensure!(
        speak.is_none() || pressed.speech_fault.is_none(),
        "the speech was not heard"
    );
    Ok(())
}

fn describe(
    Pressed {
        outcome,
        milliseconds,
        cause,
        role,
        partner_lost,
        speech_packets,
        speech_fault,
        untested,
    }: &Pressed,
) -> String {
    let cause = printable(&cause.as_deref().unwrap_or_default().replace('_', " "));
    let verdict = match outcome {
        PressOutcome::Granted if *speech_packets > 0 => {
            format!(
                "Granted in {milliseconds:.1} ms. Sent {speech_packets} packets of silence, and released."
            )
        }
        PressOutcome::Granted => format!("Granted in {milliseconds:.1} ms, and released."),
        PressOutcome::Denied if cause == "floor taken" => {
            "Denied: people talk or wait, so nobody was asked.".into()
        }
        PressOutcome::Denied => format!("Denied in {milliseconds:.1} ms: {cause}."),
        PressOutcome::Unanswered if *role == Role::Controlling => {
            "No answer from the partner.".into()
        }
        PressOutcome::Unanswered => format!("No answer in {milliseconds:.0} ms."),
    };
    let link = match (role, partner_lost) {
        (Role::Controlling, true) if *outcome != PressOutcome::Unanswered => {
            " The call has split from a lost partner."
        }
        (Role::Controlling, true) => {
            " It is lost: the call has split, and this relay decides by itself."
        }
        (Role::Controlling, false) => " The call is controlling, so no partner was asked.",
        (Role::NonControlling, true) => " The partner is lost.",
        (Role::NonControlling, false) => "",
    };
    let mut text = verdict + link;
    if let Some(fault) = speech_fault {
        text += &format!("\n{}", printable(fault));
    }
    text + &list_untested(untested)
}

fn list_untested(untested: &[String]) -> String {
    untested
        .iter()
        .map(|it| format!("\nNot tested: {}", printable(it)))
        .collect()
}

pub async fn commission(mut client: Client, args: CommissionArgs, as_json: bool) -> Result<()> {
    let body = Commission {
        user: args.user,
        wait: args.wait,
    };
    let report: Report = client
        .post(&format!("{}/commission", call_path(&args.call)), &body)
        .await?;
    let mut out = io::stdout();
    if as_json {
        writeln!(out, "{}", serde_json::to_string(&report)?)?;
    } else {
        writeln!(out, "The controller of {}:", printable(&args.call))?;
        report
            .findings
            .iter()
            .try_for_each(|finding| writeln!(out, "  {}", printable(&finding.text)))?;
        writeln!(out, "{}", list_untested(&report.untested))?;
        if report.complete {
            write!(
                out,
                "\nKeys for its leg, or for a profile:\n{}",
                toml::to_string(&report.settings)?
            )?;
        }
    }
    ensure!(
        report.complete,
        "the server did not grant the floor, so it could not be examined"
    );
    Ok(())
}
