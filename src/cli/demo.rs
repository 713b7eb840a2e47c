//! `mcptt-relay demo`.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result};

#[derive(clap::Args)]
pub struct Args {
    /// Also write the packets of the city's relay to this file, as pcapng
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
}

pub async fn run(args: Args) -> Result<()> {
    let create = |path: PathBuf| {
        File::create(&path).with_context(|| format!("cannot write {}", path.display()))
    };
    crate::tools::demo::run(args.capture.map(create).transpose()?).await
}
