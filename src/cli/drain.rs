//! `mcptt-relay drain`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;

use super::target::Target;
use crate::control::DrainStatus;

const PATH: &str = "/v1/drain";

#[derive(clap::Args)]
pub struct Args {
    /// End the calls that still run after this long [default: 300]
    #[arg(long, value_name = "SECONDS")]
    deadline: Option<u32>,
    /// Return only when the relay has stopped
    #[arg(long)]
    wait: bool,
    /// Call a drain off
    #[arg(long, conflicts_with_all = ["deadline", "wait"])]
    cancel: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(args: Args) -> Result<()> {
    let mut client = args.target.client()?;
    if args.cancel {
        client.delete(PATH).await?;
        return Ok(writeln!(io::stdout(), "The relay takes new calls.")?);
    }
    let status: DrainStatus = client
        .post(PATH, &json!({ "deadline_seconds": args.deadline }))
        .await?;
    writeln!(
        io::stdout(),
        "Draining. Calls left: {}. They are ended in {} s.",
        status.calls,
        status.seconds_left.unwrap_or(0)
    )?;
    while args.wait
        && let Ok(status) = client.get::<DrainStatus>(PATH).await
    {
        ensure!(status.draining, "the drain was called off");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}
