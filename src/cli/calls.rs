//! `mcptt-relay calls`.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use comfy_table::{Table, presets};
use serde::Serialize;
use serde_json::{Value, json};

use super::target::Target;
use super::{participants, trials};
use crate::control::{Page, Summary};
use crate::http::client::{Client, call_path, escape};
use crate::session::text::printable;
use crate::session::{CallBody, LegBody, LegKind};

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
            let all = list(&mut client).await?;
            return print(args.json, &json!(all), || Ok(tabulate(&all)));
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
        Ok(describe(&serde_json::from_value(call.clone())?))
    })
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

async fn list(client: &mut Client) -> Result<Page> {
    let (mut all, mut after) = (Page::default(), String::new());
    loop {
        let page: Page = client.get(&format!("/v1/calls?limit=1000{after}")).await?;
        all.calls.extend(page.calls);
        all.stranded.extend(page.stranded);
        let Some(next) = page.next else {
            return Ok(all);
        };
        after = format!("&after={}", escape(&next));
    }
}

pub(super) fn table<const N: usize>(
    head: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(head)
        .add_rows(rows.map(|row| row.map(|cell| printable(&cell))));
    table
        .column_iter_mut()
        .for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

pub(super) fn or_dash(value: Option<impl ToString>) -> String {
    value
        .map(|value| value.to_string())
        .filter(|text| !text.is_empty())
        .unwrap_or_else(|| "-".into())
}

fn tabulate(
    Page {
        calls, stranded, ..
    }: &Page,
) -> String {
    if calls.is_empty() && stranded.is_empty() {
        return "No calls.".into();
    }
    let silent = stranded.iter().map(|call| {
        let (partner, participants) = (
            or_dash(call.partner.as_ref()),
            call.participant_count.to_string(),
        );
        [
            call.id.to_string(),
            "stranded".into(),
            partner,
            participants,
            "-".into(),
            "-".into(),
        ]
    });
    let causes = stranded
        .iter()
        .map(|call| printable(&format!("{} is stranded: {}", call.id, call.cause)));
    let rows = calls.iter().map(|call| {
        let talkers: Vec<&str> = call
            .talkers
            .iter()
            .map(|talker| &*talker.participant)
            .collect();
        [
            call.id.to_string(),
            <&str>::from(call.role).into(),
            or_dash(Some(partners(call))),
            call.participant_count.to_string(),
            or_dash(Some(talkers.join(", "))),
            call.queue_length.to_string(),
        ]
    });
    let table = table(
        [
            "CALL",
            "ROLE",
            "PARTNER",
            "PARTICIPANTS",
            "TALKING",
            "QUEUED",
        ],
        silent.chain(rows),
    );
    causes.fold(table, |text, cause| text + "\n" + &cause)
}

/// The partner that controls the call, and then those that it hosts.
fn partners(call: &Summary) -> String {
    let mut names = Vec::new();
    if let Some(partner) = &call.partner {
        let note = if call.partner_lost { " (lost)" } else { "" };
        names.push(format!("{partner}{note}"));
    }
    for hosted in &call.hosted {
        let note = if hosted.lost { ", lost" } else { "" };
        names.push(format!("{} (hosted{note})", hosted.partner));
    }
    names.join(", ")
}

fn describe(call: &CallBody) -> String {
    let state = |leg: &LegBody| {
        let is_it = |participant| leg.id.as_ref() == Some(participant);
        let talks = call
            .talkers
            .iter()
            .flatten()
            .filter(|talker| is_it(&talker.participant))
            .map(|_| "talking".to_owned());
        let places = call
            .queue
            .iter()
            .flatten()
            .zip(1..)
            .filter(|(entry, _)| is_it(&entry.participant));
        let waits =
            places.map(|(entry, place)| format!("queued {place} (priority {})", entry.priority));
        let lost = call
            .lost_participants
            .iter()
            .flatten()
            .filter(|id| is_it(id))
            .map(|_| "lost".to_owned());
        lost.chain(talks)
            .chain(waits)
            .collect::<Vec<_>>()
            .join(", ")
    };
    let link = [
        ("lost", call.partner_lost),
        ("aggregating", call.aggregating),
    ];
    let link = link
        .into_iter()
        .find(|(_, holds)| *holds == Some(true))
        .map(|(word, _)| word);
    let rows = call.legs().map(|(field, kind, leg)| {
        [
            leg.id
                .as_deref()
                .map_or(format!("({field})"), str::to_owned),
            or_dash(leg.user.as_ref().or(leg.partner.as_ref())),
            or_dash(leg.floor),
            or_dash(leg.media),
            or_dash(leg.relay.as_ref().map(|relay| relay.floor)),
            or_dash(leg.relay.as_ref().map(|relay| relay.media)),
            if kind == LegKind::Controller {
                or_dash(link)
            } else {
                or_dash(Some(state(leg)))
            },
        ]
    });
    let group = call
        .group
        .as_ref()
        .map(|group| format!(", group {group}"))
        .unwrap_or_default();
    let title = format!(
        "{}: {}{group}",
        or_dash(call.id.as_ref()),
        or_dash(call.role.map(<&str>::from))
    );
    format!(
        "{}\n\n{}",
        printable(&title),
        table(
            [
                "LEG",
                "USER",
                "FLOOR",
                "MEDIA",
                "RELAY FLOOR",
                "RELAY MEDIA",
                "STATE"
            ],
            rows
        )
    )
}
