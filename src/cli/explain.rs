//! `mcptt-relay calls explain`: one timeline of a call's requests, bursts and events.

mod events;
mod line;
mod records;

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use self::line::{Finding, Line};
use super::history::query::{Choice, Query};
use super::history::{formats, warn_of_gaps};
use crate::history::{Event, EventKind, is_same_name};
use crate::http::client::{Client, call_path};
use crate::session::CallBody;
use crate::session::text::printable;

/// Drops or refusals that are alike make one line, unless there is so long a pause between them.
const SAME_RUN: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
#[group(id = "explain")]
pub struct Args {
    call: String,
    #[command(flatten)]
    choice: Choice,
}

pub async fn run(mut client: Client, args: Args, as_json: bool) -> Result<()> {
    let limit = args.choice.limit as usize;
    let query = args.choice.query(Some(args.call.clone()))?;
    let records = query.records(&mut client, limit).await?;
    let fetched = query.events(&mut client, limit).await?;
    let events = merge_repeats(fetched.lines);

    let mut lines = Vec::new();
    let has_joined = events.iter().any(|event| {
        event.user.is_some() && matches!(event.event, EventKind::Joined | EventKind::Left)
    });
    if let Some(user) = &query.user
        && records.lines.is_empty()
        && !has_joined
        && !fetched.has_more
    {
        let start = events.first().map(|event| event.time);
        lines.extend(membership(&mut client, &query, user, start).await?);
    }
    lines.extend(events.iter().map(events::line));
    let dropped_speech: Vec<&Event> = events.iter().filter(|event| event.media).collect();
    for record in &records.lines {
        lines.push(records::line(record, &dropped_speech));
    }
    lines.sort_by_key(|line| line.time);
    if fetched.is_standing_by {
        let text =
            "This node stands by. The other node of its pair has the rest: ask it with --target.";
        lines.push(Line::new(Timestamp::now(), "standing_by", text.into()));
    }

    let mut out = BufWriter::new(io::stdout().lock());
    if as_json {
        for line in &lines {
            formats::json_line(line, &mut out)?;
        }
    } else if lines.is_empty() {
        let call = printable(&args.call);
        writeln!(
            out,
            "This node's history has nothing of {call} in that time. Test traffic needs --tests."
        )?;
    } else {
        write_for_people(&lines, &mut out)?;
    }
    out.flush()?;
    let has_more = records.has_more || fetched.has_more;
    let unreadable = records.unreadable.saturating_add(fetched.unreadable);
    Ok(warn_of_gaps(has_more.then_some(limit), unreadable)?)
}

fn merge_repeats(events: Vec<Event>) -> Vec<Event> {
    let mut merged: Vec<Event> = Vec::new();
    let mut latest: HashMap<_, usize> = HashMap::new();
    for event in events {
        if matches!(event.event, EventKind::Dropped | EventKind::SipRefused) {
            if let Some(&index) = latest.get(&event.likeness()) {
                let earlier = &mut merged[index];
                let pause = event
                    .time
                    .duration_since(earlier.ended.unwrap_or(earlier.time));
                if pause.as_secs_f64() < SAME_RUN.as_secs_f64() {
                    earlier.absorb(&event);
                    continue;
                }
            }
            latest.insert(event.likeness(), merged.len());
        }
        merged.push(event);
    }
    merged
}

/// For a user who neither joined, left nor asked within the span: its earlier join, or that it was absent.
async fn membership(
    client: &mut Client,
    query: &Query,
    user: &str,
    start: Option<Timestamp>,
) -> Result<Option<Line>> {
    let changes = Query {
        since: None,
        events: Some("joined,left,call_ended"),
        ..query.clone()
    };
    let mut changes = changes.events(client, 1000).await?.lines;
    // The call's end says only whether the user had left by the time that the span began.
    changes.retain(|event| match event.event {
        EventKind::CallEnded => Some(event.time) < query.since,
        _ => event.user.is_some(),
    });
    match changes.last() {
        Some(event) if event.event == EventKind::Joined => return Ok(Some(events::line(event))),
        Some(_) => {}
        // It may have joined before the history begins, or on the other node of a pair.
        None => {
            let path = call_path(query.call.as_deref().unwrap_or_default());
            let call: CallBody = client.get(&path).await.unwrap_or_default();
            let mut names = call
                .participants
                .iter()
                .flat_map(|leg| [&leg.id, &leg.user])
                .flatten();
            if names.any(|name| is_same_name(name, user)) {
                return Ok(None);
            }
        }
    }
    let text = if changes.iter().any(|event| event.user.is_some()) {
        format!("{user} was not in the call: it had left before this time.")
    } else {
        format!("{user} was not in the call, as far as this node's history goes back.")
    };
    let time = [query.since, start].into_iter().flatten().min();
    Ok(Some(Line {
        user: Some(user.into()),
        reason: Some("not_in_call".into()),
        finding: Some(Finding::NotInCall),
        ..Line::new(time.unwrap_or_else(Timestamp::now), "absent", text)
    }))
}

/// In local time, under a heading for each day. A line that says why somebody was not heard is marked.
fn write_for_people(lines: &[Line], out: &mut impl Write) -> io::Result<()> {
    let (zone, mut day) = (TimeZone::system(), String::new());
    for line in lines {
        let time = line.time.to_zoned_datetime(zone.clone());
        let heading = time.strftime("%F (UTC%:z)").to_string();
        if heading != day {
            writeln!(out, "{heading}")?;
            day = heading;
        }
        let mark = if line.finding.is_some() { '!' } else { ' ' };
        let test = if line.test { " (test)" } else { "" };
        let (time, text) = (time.strftime("%T%.3f"), printable(&line.text));
        writeln!(out, "{time} {mark} {text}{test}")?;
    }
    Ok(())
}
