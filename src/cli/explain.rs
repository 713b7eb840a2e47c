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
use crate::history::{Event, EventKind, Record, is_same_name};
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
    let events = merge_repeats(fetched.lines.clone());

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
        let membership = membership(&mut client, &query, user, start).await?;
        if membership
            .as_ref()
            .is_none_or(|line| line.finding.is_some())
        {
            lines.extend(refusals_elsewhere(&mut client, &query).await?);
        }
        lines.extend(membership);
    }
    lines.extend(events.iter().map(events::line));
    let relevant = Vec::from_iter(fetched.lines.iter().filter(|it| records::is_relevant(it)));
    let tests = tests_in_the_way(&mut client, &query, &records.lines, limit).await?;
    for record in records.lines.iter().chain(&tests) {
        lines.push(records::line(record, &relevant));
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

/// Test traffic is shown unasked where it had the floor that a real user wanted.
async fn tests_in_the_way(
    client: &mut Client,
    query: &Query,
    shown: &[Record],
    limit: usize,
) -> Result<Vec<Record>> {
    let hindered = Vec::from_iter(
        shown
            .iter()
            .filter(|it| it.queued || it.cause_code.is_some()),
    );
    if query.tests || hindered.is_empty() {
        return Ok(Vec::new());
    }
    let all = Query {
        user: None,
        tests: true,
        ..query.clone()
    };
    let mut tests = all.records(client, limit).await?.lines;
    tests.retain(|test| test.test && hindered.iter().any(|it| records::is_in_the_way(test, it)));
    Ok(tests)
}

/// A radio with a mistyped group is refused under that name, and not under the call's.
async fn refusals_elsewhere(client: &mut Client, query: &Query) -> Result<Vec<Line>> {
    let anywhere = Query {
        call: None,
        events: Some("sip_refused"),
        ..query.clone()
    };
    let mut refusals = anywhere.events(client, 1000).await?.lines;
    refusals.retain(|event| event.user.is_some() && Some(&event.call) != query.call.as_ref());
    let line = |event: &Event| {
        let mut line = events::line(event);
        line.text += &format!(" It had asked for {}, and not for this call.", event.call);
        Line {
            finding: None,
            ..line
        }
    };
    Ok(merge_repeats(refusals).iter().map(line).collect())
}

/// For a user who neither joined, left nor asked within the span: its earlier join, or that it was absent.
async fn membership(
    client: &mut Client,
    query: &Query,
    user: &str,
    start: Option<Timestamp>,
) -> Result<Option<Line>> {
    let time = [query.since, start].into_iter().flatten().min();
    let time = time.unwrap_or_else(Timestamp::now);
    let hint = |text| Ok(Some(Line::new(time, "hint", text)));
    let changes = Query {
        since: None,
        tests: true,
        events: Some("joined,left,call_ended,resumed"),
        ..query.clone()
    };
    let mut changes = changes.events(client, 1000).await?.lines;
    let joined = changes.iter().rfind(|event| event.user.is_some());
    let is_guest = joined.is_some_and(|it| matches!(it.reason.as_deref(), Some("say" | "listen")));
    if !query.tests && joined.is_some_and(|event| event.test) {
        return hint(format!(
            "{user} was in the call as test traffic, which needs --tests."
        ));
    }
    // The call's end says only whether the user had left by the time that the span began. So does a
    // restart, which no guest outlasts.
    changes.retain(|event| match event.event {
        EventKind::CallEnded => Some(event.time) < query.since,
        EventKind::Resumed => is_guest && Some(event.time) < query.since,
        _ => event.user.is_some(),
    });
    if let Some(event) = changes.last().filter(|it| it.event == EventKind::Joined) {
        return Ok(Some(events::line(event)));
    }
    let text = if changes.iter().any(|event| event.user.is_some()) {
        format!("{user} was not in the call: it had left before this time.")
    } else {
        let Some((present, past)) = names_in_call(client, query).await? else {
            return Ok(None);
        };
        // It may have joined before the history begins, or on the other node of a pair.
        if changes.is_empty() && present.iter().any(|name| is_same_name(name, user)) {
            return Ok(None);
        }
        let with_scheme = format!("sip:{user}");
        if let Some(near) = present
            .iter()
            .chain(&past)
            .find(|it| is_same_name(it, &with_scheme))
        {
            return hint(format!(
                "The call has nobody named {user}. Try --user {near}."
            ));
        }
        format!("{user} was not in the call, as far as this node's history goes back.")
    };
    Ok(Some(Line {
        user: Some(user.into()),
        reason: Some("not_in_call".into()),
        finding: Some(Finding::NotInCall),
        ..Line::new(time, "absent", text)
    }))
}

/// The names of those who are in the call, and of those who have been. `None` if no such call is known.
async fn names_in_call(
    client: &mut Client,
    query: &Query,
) -> Result<Option<(Vec<String>, Vec<String>)>> {
    let everybody = Query {
        user: None,
        since: None,
        until: None,
        tests: true,
        events: Some("call_created,joined,left,call_ended,resumed"),
        ..query.clone()
    };
    let changes = everybody.events(client, 10_000).await?.lines;
    let path = call_path(query.call.as_deref().unwrap_or_default());
    let call = match client.get::<CallBody>(&path).await {
        Ok(call) => call,
        // The call is over, or this node stands by. Its history then has to do.
        Err(_) if !changes.is_empty() => CallBody::default(),
        Err(_) => return Ok(None),
    };
    let legs = call.participants.iter();
    let present = legs.flat_map(|leg| [&leg.id, &leg.user]).flatten();
    let past = changes.into_iter().filter_map(|event| event.user);
    Ok(Some((
        present.map(ToString::to_string).collect(),
        past.collect(),
    )))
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
