//! `mcptt-relay calls add` and `calls remove`.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use serde_json::json;

use super::calls::print;
use crate::http::client::{Client, call_path, escape};
use crate::session::LegBody;
use crate::session::text::printable;

#[derive(clap::Args)]
pub struct AddArgs {
    call: String,
    /// The participant's name in the call
    id: String,
    /// Its MCPTT ID
    #[arg(long, value_name = "URI")]
    user: String,
    /// Where it sends floor control from, and receives it
    #[arg(long, value_name = "IP:PORT")]
    floor: SocketAddr,
    /// The same for speech
    #[arg(long, value_name = "IP:PORT")]
    media: Option<SocketAddr>,
    /// The profile from which it takes its other keys
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
}

fn path(call: &str, id: &str) -> String {
    format!("{}/participants/{}", call_path(call), escape(id))
}

/// One who is in the call already is left alone, since these few options would take its other keys away.
pub async fn add(client: Client, args: AddArgs, as_json: bool) -> Result<()> {
    let leg = LegBody {
        user: Some(args.user.into()),
        floor: Some(args.floor),
        media: args.media,
        profile: args.profile.map(Into::into),
        ..LegBody::default()
    };
    let (call, id) = (printable(&args.call), printable(&args.id));
    let added = client
        .only_creating()
        .put(&path(&args.call, &args.id), &leg)
        .await;
    let leg: LegBody = added.with_context(|| format!("cannot add {id} to {call}"))?;
    print(as_json, &leg, || {
        let relay = leg.relay.as_ref().context("the answer names no ports")?;
        Ok(format!(
            "Added {id} to {call}. It sends floor control to {}, and speech to {}.",
            relay.floor, relay.media
        ))
    })
}

pub async fn remove(mut client: Client, call: &str, id: &str, as_json: bool) -> Result<()> {
    client.delete(&path(call, id)).await?;
    print(
        as_json,
        &json!({ "call": call, "id": id, "removed": true }),
        || {
            Ok(format!(
                "Removed {} from {}.",
                printable(id),
                printable(call)
            ))
        },
    )
}
