//! `mcptt-relay calls watch`.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::{Timestamp, ZonedDateTime};
use serde_json::{Value, json};
use terminal_size::{Height, Width, terminal_size};
use tokio::time::{sleep, timeout_at};
use unicode_width::UnicodeWidthChar;

use super::history::formats::json_line;
use super::listing;
use crate::control::{Page, Summary};
use crate::http::client::{Client, Events, escape};
use crate::session::text::printable;

/// It looks again after an event, but no sooner than the first of these and no later than the second.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// It pauses for so many times what a look takes, so that a busy relay is not kept busier.
const PAUSE_FACTOR: u32 = 4;

pub async fn run(mut client: Client, call: Option<String>, as_json: bool) -> Result<()> {
    let stop = super::interruption()?;
    let mut view = match (as_json, io::stdout().is_terminal()) {
        (true, _) => View::Json(BTreeMap::new()),
        (false, true) => View::Screen,
        (false, false) => View::Log(String::new()),
    };
    tokio::select! {
        outcome = watch(&mut client, call.as_deref(), &mut view) => outcome,
        () = stop => Ok(()),
    }
}

async fn watch(client: &mut Client, call: Option<&str>, view: &mut View) -> Result<()> {
    let filter = call.map(|call| format!("?call={}", escape(call)));
    let path = format!("/v1/events{}", filter.unwrap_or_default());
    let mut events = client.follow(&path).await?;
    let mut is_first = true;
    loop {
        let began = Instant::now();
        let page = listing::fetch(client, call).await?;
        if let Some(call) = call
            && std::mem::take(&mut is_first)
        {
            let exists = !page.calls.is_empty() || !page.stranded.is_empty();
            ensure!(exists, "there is no call {}", printable(call));
        }
        view.show(page, &mut io::stdout().lock())?;
        let pause = SHORTEST_PAUSE.max(PAUSE_FACTOR * began.elapsed());
        wait_for_news(&mut events, pause).await?;
    }
}

/// Events serve only to wake it, so those that come during the pause are all taken in at once.
async fn wait_for_news(events: &mut Events, pause: Duration) -> Result<()> {
    let began = tokio::time::Instant::now();
    let mut deadline = began + LONGEST_PAUSE.max(pause);
    while let Ok(event) = timeout_at(deadline, events.next()).await {
        ensure!(event?.is_some(), "the relay has stopped");
        deadline = began + pause;
        if tokio::time::Instant::now() >= deadline {
            break;
        }
    }
    // The event that has ended the wait is often the first of several.
    sleep(Duration::from_millis(10)).await;
    Ok(())
}

enum View {
    /// It is drawn over what was there.
    Screen,
    /// Not a terminal: a table is added whenever it differs from this, the last.
    Log(String),
    /// A line for each call that differs from what is kept here.
    Json(BTreeMap<String, Value>),
}

impl View {
    fn show(&mut self, mut page: Page, out: &mut impl Write) -> Result<()> {
        page.calls
            .sort_by_key(|call| std::cmp::Reverse(interest(call)));
        let time = ZonedDateTime::now().strftime("%T").to_string();
        match self {
            Self::Screen => draw(&format!("{time}  {}", picture(&page)?), out)?,
            Self::Log(last) => {
                let picture = picture(&page)?;
                if picture != *last {
                    writeln!(out, "{time}  {picture}")?;
                    *last = picture;
                }
            }
            Self::Json(known) => write_changes(known, &page, out)?,
        }
        Ok(out.flush()?)
    }
}

/// What needs somebody's eye comes first, since the screen may not hold all calls.
fn interest(call: &Summary) -> [bool; 3] {
    let is_lost = call.partner_lost || call.hosted.iter().any(|it| it.lost);
    let is_busy = !call.talkers.is_empty() || !call.remote_talkers.is_empty();
    [call.emergency, is_lost || !call.drops.is_empty(), is_busy]
}

fn picture(page: &Page) -> Result<String> {
    let count = |holds: fn(&Summary) -> bool| page.calls.iter().filter(|it| holds(it)).count();
    let mut text = format!(
        "Calls: {}   Talking: {}   Emergencies: {}   Partner lost: {}\n\n",
        page.calls.len() + page.stranded.len(),
        count(|call| interest(call)[2]),
        count(|call| call.emergency),
        count(|call| call.partner_lost || call.hosted.iter().any(|it| it.lost)),
    )
    .into_bytes();
    listing::write_live(page, &mut text)?;
    Ok(String::from_utf8(text)?)
}

/// Each line is cut to the terminal's width, and erases the rest of what it replaces, so nothing flickers.
fn draw(picture: &str, out: &mut impl Write) -> io::Result<()> {
    let (Width(columns), Height(rows)) = terminal_size().unwrap_or((Width(80), Height(24)));
    let mut screen = String::from("\x1b[H");
    for line in picture.lines().take(usize::from(rows).saturating_sub(1)) {
        let mut width = 0;
        screen.extend(line.chars().take_while(|c| {
            width += c.width().unwrap_or(0);
            width < columns.into()
        }));
        screen += "\x1b[K\n";
    }
    write!(out, "{screen}\x1b[J")
}

fn write_changes(
    known: &mut BTreeMap<String, Value>,
    page: &Page,
    out: &mut impl Write,
) -> Result<()> {
    let mut current = BTreeMap::new();
    for call in &page.calls {
        let mut call = json!(call);
        // The age of a drop changes every second, and is no news.
        let drops = call.get_mut("drops").and_then(Value::as_array_mut);
        for drop in drops.into_iter().flatten() {
            if let Some(drop) = drop.as_object_mut() {
                drop.remove("seconds_ago");
            }
        }
        current.insert(call["id"].as_str().unwrap_or_default().to_owned(), call);
    }
    for call in &page.stranded {
        current.insert(call.id.to_string(), json!(call));
    }
    let mut changes = Vec::new();
    for (id, call) in &current {
        if known.remove(id).as_ref() != Some(call) {
            changes.push(call.clone());
        }
    }
    changes.extend(known.keys().map(|id| json!({"id": id, "ended": true})));
    for mut change in changes {
        change["time"] = format!("{:.3}", Timestamp::now()).into();
        json_line(&change, out)?;
    }
    *known = current;
    Ok(())
}
