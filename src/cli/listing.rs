//! Calls as tables, for `calls list`, `calls show` and `calls watch`.

use std::io::{self, Write};
use std::net::SocketAddr;

use anyhow::Result;

use super::table::{self, or_dash};
use crate::control::{Page, Summary};
use crate::floor::{CallType, Role};
use crate::http::client::{Client, escape};
use crate::session::text::printable;
use crate::session::{CallBody, DropEntry, LegBody, LegKind, RemoteTalkerEntry};

/// So many of those who wait are named in a list.
const NAMED_WAITERS: usize = 3;

/// All calls, or only one.
pub async fn fetch(client: &mut Client, call: Option<&str>) -> Result<Page> {
    let only = call.map(|call| format!("&call={}", escape(call)));
    let (mut all, mut rest) = (Page::default(), only.unwrap_or_default());
    loop {
        let page: Page = client.get(&format!("/v1/calls?limit=1000{rest}")).await?;
        all.calls.extend(page.calls);
        all.stranded.extend(page.stranded);
        let Some(next) = page.next else {
            return Ok(all);
        };
        rest = format!("&after={}", escape(&next));
    }
}

pub fn write_list(page: &Page, out: &mut impl Write) -> io::Result<()> {
    write_calls(page, |call| call.queue_length.to_string(), out)
}

/// The same, but with the names of those who wait.
pub fn write_live(page: &Page, out: &mut impl Write) -> io::Result<()> {
    let waiters = |call: &Summary| {
        let mut names = Vec::new();
        for entry in call.queue.iter().take(NAMED_WAITERS) {
            let name = entry.via_user.as_deref().unwrap_or(&entry.participant);
            names.push(marked(name, entry.emergency));
        }
        if call.queue_length > names.len() {
            names.push(format!("{} more", call.queue_length - names.len()));
        }
        or_dash(Some(names.join(", ")))
    };
    write_calls(page, waiters, out)
}

fn write_calls(
    page: &Page,
    queued: impl Fn(&Summary) -> String,
    out: &mut impl Write,
) -> io::Result<()> {
    if page.calls.is_empty() && page.stranded.is_empty() {
        return writeln!(out, "No calls.");
    }
    let stranded = page.stranded.iter().map(|call| {
        [
            call.id.to_string(),
            "stranded".into(),
            or_dash(call.partner.as_ref()),
            call.participant_count.to_string(),
            "-".into(),
            "-".into(),
            String::new(),
        ]
    });
    let running = page.calls.iter().map(|call| {
        [
            call.id.to_string(),
            <&str>::from(call.role).into(),
            or_dash(Some(partners(call))),
            call.participant_count.to_string(),
            or_dash(Some(talkers(call))),
            queued(call),
            notes(call),
        ]
    });
    let head = [
        "CALL",
        "ROLE",
        "PARTNER",
        "PARTICIPANTS",
        "TALKING",
        "QUEUED",
        "NOTES",
    ];
    table::write(head, stranded.chain(running), out)?;
    for call in &page.stranded {
        writeln!(
            out,
            "{} is stranded: {}",
            printable(&call.id),
            printable(&call.cause)
        )?;
    }
    Ok(())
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

fn talkers(call: &Summary) -> String {
    let mut names = Vec::new();
    for talker in &call.talkers {
        let name = talker.via_user.as_deref().unwrap_or(&talker.participant);
        names.push(marked(name, talker.emergency));
    }
    for talker in &call.remote_talkers {
        names.push(marked(&remote_name(talker), talker.emergency));
    }
    names.join(", ")
}

fn notes(call: &Summary) -> String {
    let mut notes = Vec::new();
    if call.emergency {
        notes.push("EMERGENCY".to_owned());
    }
    if call.partner.is_some() && call.role == Role::Controlling {
        notes.push("split".into());
    }
    if let Some(drop) = call.drops.iter().max_by_key(|drop| drop.count) {
        let sender = drop.participant.as_deref().map(String::from);
        let sender = sender.or(drop.address.map(|address| address.to_string()));
        notes.push(format!("dropping {}: {}", or_dash(sender), drop.reason));
    }
    if call.guests.iter().any(|guest| guest.listens) {
        notes.push("a guest listens".into());
    }
    notes.join(", ")
}

fn marked(name: &str, emergency: Option<bool>) -> String {
    let mark = if emergency == Some(true) {
        " (emergency)"
    } else {
        ""
    };
    format!("{name}{mark}")
}

fn remote_name(talker: &RemoteTalkerEntry) -> String {
    let name = talker.user.as_ref().or(talker.functional_alias.as_ref());
    name.map_or("(unnamed)", String::as_str).into()
}

pub fn write_call(call: &CallBody, out: &mut impl Write) -> io::Result<()> {
    let mut title = format!(
        "{}: {}",
        or_dash(call.id.as_ref()),
        or_dash(call.role.map(<&str>::from))
    );
    if let Some(group) = &call.group {
        title += &format!(", group {group}");
    }
    match call.call_type {
        Some(CallType::Emergency) => title += ", EMERGENCY",
        Some(CallType::ImminentPeril) => title += ", IMMINENT PERIL",
        _ => {}
    }
    writeln!(out, "{}\n", printable(&title))?;

    let mut rows = Vec::new();
    for (field, kind, leg) in call.legs() {
        let name = leg
            .id
            .as_deref()
            .map_or(format!("({field})"), str::to_owned);
        let [floor, media] = addresses(leg).map(or_dash);
        rows.push([
            name.clone(),
            or_dash(leg.user.as_ref().or(leg.partner.as_ref())),
            floor,
            media,
            or_dash(leg.relay.as_ref().map(|relay| relay.floor)),
            or_dash(leg.relay.as_ref().map(|relay| relay.media)),
            or_dash(Some(state(call, &name, kind).join(", "))),
        ]);
    }
    for guest in call.guests.iter().flatten() {
        let mut state = state(call, &guest.participant, LegKind::Participant);
        state.extend(guest.listens.then(|| "listening".into()));
        let mut row = std::array::from_fn(|_| "-".to_owned());
        (row[0], row[1]) = (guest.participant.to_string(), guest.user.clone());
        row[6] = or_dash(Some(state.join(", ")));
        rows.push(row);
    }
    let head = [
        "LEG",
        "USER",
        "FLOOR",
        "MEDIA",
        "RELAY FLOOR",
        "RELAY MEDIA",
        "STATE",
    ];
    table::write(head, rows.iter().cloned(), out)?;

    let mut remarks = Vec::new();
    for (field, _, leg) in call.legs() {
        if let Some(dialog) = &leg.dialog {
            let name = leg.id.as_deref().unwrap_or(&field);
            remarks.push(format!("SIP Call-ID of {name}: {}", dialog.call_id));
        }
    }
    remarks.extend(call.drops.iter().flatten().map(describe_drop));
    if !remarks.is_empty() {
        writeln!(out)?;
    }
    for remark in remarks {
        writeln!(out, "{}", printable(&remark))?;
    }
    Ok(())
}

/// For floor control and for speech, whether they were given or negotiated.
fn addresses(leg: &LegBody) -> [Option<SocketAddr>; 2] {
    match &leg.negotiated {
        Some(terms) => [terms.floor, terms.media],
        None => [leg.floor, leg.media],
    }
}

fn state(call: &CallBody, name: &str, kind: LegKind) -> Vec<String> {
    let mut words = Vec::new();
    if kind == LegKind::Controller {
        if call.partner_lost == Some(true) {
            words.push("lost".into());
        } else if call.aggregating == Some(true) {
            words.push("aggregating".into());
        }
        for talker in call.remote_talkers.iter().flatten() {
            words.push(marked(
                &format!("talking: {}", remote_name(talker)),
                talker.emergency,
            ));
        }
    }
    if call
        .lost_participants
        .iter()
        .flatten()
        .any(|id| **id == *name)
    {
        words.push("lost".into());
    }
    for talker in call.talkers.iter().flatten() {
        if *talker.participant == *name {
            let user = talker.via_user.as_ref().map(|user| format!(": {user}"));
            words.push(marked(
                &format!("talking{}", user.unwrap_or_default()),
                talker.emergency,
            ));
        }
    }
    for (entry, place) in call.queue.iter().flatten().zip(1..) {
        if *entry.participant == *name {
            let words_of_it = format!("queued {place} (priority {})", entry.priority);
            words.push(marked(&words_of_it, entry.emergency));
        }
    }
    for drop in call.drops.iter().flatten() {
        if drop.participant.as_deref() == Some(name) {
            words.push(format!("dropping: {}", drop.reason));
        }
    }
    words.dedup();
    words
}

fn describe_drop(drop: &DropEntry) -> String {
    let what = if drop.media {
        "speech"
    } else {
        "floor control"
    };
    let peer = drop
        .address
        .map_or("further addresses".into(), |it| it.to_string());
    let (count, reason, ago) = (drop.count, &drop.reason, drop.seconds_ago);
    format!("Dropped {what} of {peer}: {reason}. Packets: {count}, the last {ago} s ago.")
}
