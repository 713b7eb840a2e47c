//! `mcptt-relay check`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;

use crate::config::{Config, Side};
use crate::http::credentials::Credentials;
use crate::store::Store;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let config = Config::load(&args.config)?;
    Credentials::load(&config.http)?;
    Store::check(&config)?;
    config.history.check_folder()?;
    let room = [Side::Local, Side::Partner]
        .map(|side| config.ports(side).sets().count())
        .into_iter()
        .min()
        .unwrap_or(0);
    let (path, standing) = (args.config.display(), config.calls.len());
    Ok(writeln!(
        io::stdout(),
        "{path} is valid. Standing calls: {standing}. Ports for {room} calls."
    )?)
}
