//! The command line: one file for each subcommand.

mod calls;
mod causes;
mod check;
mod decode;
mod demo;
mod drain;
mod explain;
mod history;
#[cfg(feature = "amr-wb")]
mod listen;
mod listing;
mod logging;
mod manual;
mod panics;
mod participants;
mod replay;
#[cfg(feature = "amr-wb")]
mod say;
mod serve;
mod table;
mod target;
mod trace;
mod trials;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

use crate::config::ConfigError;
use crate::control;
use crate::session::Invalid;

/// A relay for mission-critical push-to-talk: the non-controlling function of 3GPP TS 24.380.
#[derive(Parser)]
#[command(
        version = concat!(env!("CARGO_PKG_VERSION"), " (", env!("MCPTT_RELAY_COMMIT"), ")"),

    after_help = "Exit status: 0 for success, 1 for a failure, 2 for wrong usage or configuration."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run and narrate a whole interconnected call on loopback
    Demo(demo::Args),
    /// Run the relay
    Serve(serve::Args),
    /// Validate a configuration file and, with --target, show what a reload would do to that relay's calls
    Check(check::Args),
    /// Operate the calls of a running relay
    Calls(calls::Args),
    /// Have a running relay refuse new calls, and stop after the last one
    Drain(drain::Args),
    /// Print the floor control messages in a capture or a hex string
    Decode(decode::Args),
    /// Load a relay with the traffic in a capture, and check what arrives
    Replay(replay::Args),
    /// Print the manual page
    Manpage,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the `mcptt-relay` command with the process's arguments.
pub fn run() -> ExitCode {
    panics::end_the_process();
    let Err(error) = execute(Cli::parse().command) else {
        return ExitCode::SUCCESS;
    };
    // The reader has what it wanted, as `head` does.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {error:#}");
    let is_misconfigured = matches!(
        error.downcast_ref(),
        Some(control::Error::WrongAddress(_) | control::Error::Invalid(_))
    );
    if is_misconfigured || error.is::<ConfigError>() || error.is::<Invalid>() {
        ExitCode::from(2)
    } else {
        ExitCode::FAILURE
    }
}

fn execute(command: Command) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    match command {
        Command::Serve(args) => runtime.block_on(serve::run(args)),
        Command::Decode(args) => decode::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Demo(args) => runtime.block_on(demo::run(args)),
        Command::Drain(args) => runtime.block_on(drain::run(args)),
        Command::Manpage => manual::manpage(Cli::command()),
        Command::Completions { shell } => manual::completions(Cli::command(), shell),
        Command::Check(args) => runtime.block_on(check::run(&args)),
        Command::Calls(args) => runtime.block_on(calls::run(args)),
    }
}

/// Catches SIGTERM and Ctrl-C from now on, and returns a future for the first of them.
fn interruption() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
