//! `mcptt-relay calls`.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use serde::Serialize;
use serde_json::{Value, json};

use super::target::Target;
use super::{listing, participants, trials};
use crate::http::client::call_path;
use crate::session::text::printable;
use crate::session::{CallBody, LegBody};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// List all calls
    List,
    /// Show a call's legs, talkers and queue
    Show { call: String },
    /// Show calls, talkers, queues and partners as they change
    Watch { call: Option<String> },
    /// Ask for a call's floor, speak a WAV file, and release
    #[cfg(feature = "amr-wb")]
    Say(super::say::Args),
    /// Record or play what a call's participants hear
    #[cfg(feature = "amr-wb")]
    Listen(super::listen::Args),
    /// Add a participant to a call
    Add(participants::AddArgs),
    /// Take a participant out of a call
    Remove {
        call: String,
        /// The participant's name in the call
        id: String,
    },
    /// Take a call's floor over from its controller
    Split { call: String },
    /// Hand a call's floor to a controller: by default, its last one
    Merge {
        call: String,
        /// The floor control address of a new controller
        #[arg(long, value_name = "IP:PORT")]
        floor: Option<SocketAddr>,
        /// Its media address
        #[arg(long, value_name = "IP:PORT", requires = "floor")]
        media: Option<SocketAddr>,
    },
    /// Ask for a call's floor as a test participant, and release it
    Press(trials::PressArgs),
    /// Find out how a call's controller behaves, and which keys its leg needs
    Commission(trials::CommissionArgs),
    /// Show who asked for the floor, who talked and who was refused, also in calls that have ended
    History(super::history::Args),
    /// Tell what happened in a call, and why somebody was not heard
    Explain(super::explain::Args),
    /// End a call
    End { call: String },
    /// Show a call's floor control and drops as they happen
    Trace {
        call: String,
        /// Also write the floor control to this file, as pcapng
        #[arg(long, value_name = "FILE")]
        capture: Option<PathBuf>,
    },
}

pub async fn run(args: Args) -> Result<()> {
    let mut client = args.target.client()?;
    let call: Value = match args.action {
        Action::List => {
            let all = listing::fetch(&mut client, None).await?;
            return print(args.json, &json!(all), || {
                as_text(|out| listing::write_list(&all, out))
            });
        }
        Action::End { call } => {
            client.delete(&call_path(&call)).await?;
            return print(args.json, &json!({ "id": call, "ended": true }), || {
                Ok(format!("Ended {}.", printable(&call)))
            });
        }
        Action::Trace { call, capture } => {
            return super::trace::run(client, &call, capture.as_deref(), args.json).await;
        }
        Action::Watch { call } => return super::watch::run(client, call, args.json).await,
        #[cfg(feature = "amr-wb")]
        Action::Say(say) => return super::say::run(client, say, args.json).await,
        #[cfg(feature = "amr-wb")]
        Action::Listen(listen) => return super::listen::run(client, listen, args.json).await,
        Action::Add(leg) => return participants::add(client, leg, args.json).await,
        Action::Remove { call, id } => {
            return participants::remove(client, &call, &id, args.json).await;
        }
        Action::Press(press) => return trials::press(client, press, args.json).await,
        Action::Commission(commission) => {
            return trials::commission(client, commission, args.json).await;
        }
        Action::History(history) => return super::history::run(client, history, args.json).await,
        Action::Explain(explain) => return super::explain::run(client, explain, args.json).await,
        Action::Show { call } => client.get(&call_path(&call)).await?,
        Action::Split { call } => {
            client
                .post(&format!("{}/split", call_path(&call)), &json!({}))
                .await?
        }
        Action::Merge { call, floor, media } => {
            // The leg keeps its key, its partner and its dialect.
            let last = client
                .get::<CallBody>(&call_path(&call))
                .await?
                .controller
                .unwrap_or_default();
            let controller = floor.map(|_| LegBody {
                floor,
                media,
                rtcp: None,
                sdp: None,
                ..*last
            });
            client
                .post(
                    &format!("{}/merge", call_path(&call)),
                    &json!({ "controller": controller }),
                )
                .await?
        }
    };
    print(args.json, &call, || {
        let call = serde_json::from_value(call.clone())?;
        as_text(|out| listing::write_call(&call, out))
    })
}

fn as_text(write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> Result<String> {
    let mut text = Vec::new();
    write(&mut text)?;
    Ok(String::from_utf8(text)?.trim_end().into())
}

pub(super) fn print(
    as_json: bool,
    value: &impl Serialize,
    for_people: impl FnOnce() -> Result<String>,
) -> Result<()> {
    let text = if as_json {
        serde_json::to_string_pretty(value)?
    } else {
        for_people()?
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}
