//! The options that choose a part of the history, and fetching that part page by page.

use anyhow::Result;
use jiff::Timestamp;

use super::time::{self, Time};
use crate::history::{Event, EventPage, MAX_PAGE, Page, Record};
use crate::http::client::{Client, escape};
use crate::session::Invalid;

#[derive(clap::Args)]
pub struct Choice {
    /// Only this MCPTT ID, or the participant with this name, in any letter case
    #[arg(long)]
    pub user: Option<String>,
    /// From this time on: 2026-12-24T09:30Z; in local time 2026-12-24, "2026-12-24 09:30" or 09:30; or 90m for so long ago
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    since: Option<Time>,
    /// Up to this time. The same date as --since means that whole day
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    until: Option<Time>,
    /// Only the latest so many records, up to 1000000
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub limit: u32,
    /// Include test traffic: that of press, commission, say and replay
    #[arg(long)]
    tests: bool,
}

#[derive(Clone)]
pub struct Query {
    pub call: Option<String>,
    pub user: Option<String>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub tests: bool,
    /// Kinds of event, with commas between them.
    pub events: Option<&'static str>,
}

/// The latest lines that match, the earliest of them first.
pub struct Fetched<T> {
    pub lines: Vec<T>,
    /// Earlier ones were left out.
    pub has_more: bool,
    pub unreadable: u64,
    pub is_standing_by: bool,
}

impl Choice {
    pub fn query(&self, call: Option<String>) -> Result<Query, Invalid> {
        let (since, until) = time::span(self.since, self.until);
        let is_in_order = since.zip(until).is_none_or(|(since, until)| since <= until);
        Invalid::unless(is_in_order, "--until", "must not be before --since")?;
        Ok(Query {
            call,
            user: self.user.clone(),
            since,
            until,
            tests: self.tests,
            events: None,
        })
    }
}

impl Query {
    pub async fn records(&self, client: &mut Client, limit: usize) -> Result<Fetched<Record>> {
        let read = |page: Page, fetched: &mut Fetched<Record>| {
            fetched.lines.extend(page.ongoing);
            fetched.lines.extend(page.records);
            (page.unreadable, page.next)
        };
        let mut fetched = self.fetch(client, "/v1/history", limit, read).await?;
        fetched.lines.sort_by_key(|record| record.time);
        Ok(fetched)
    }

    pub async fn events(&self, client: &mut Client, limit: usize) -> Result<Fetched<Event>> {
        let read = |page: EventPage, fetched: &mut Fetched<Event>| {
            fetched.lines.extend(page.events);
            fetched.is_standing_by = page.standing_by;
            (page.unreadable, page.next)
        };
        let mut fetched = self
            .fetch(client, "/v1/history/events", limit, read)
            .await?;
        fetched.lines.sort_by_key(|event| event.time);
        Ok(fetched)
    }

    /// `read` takes a page's lines in, and returns how many were unreadable and where the next page is.
    async fn fetch<P: serde::de::DeserializeOwned, T>(
        &self,
        client: &mut Client,
        route: &str,
        limit: usize,
        read: impl Fn(P, &mut Fetched<T>) -> (u64, Option<String>),
    ) -> Result<Fetched<T>> {
        let mut fetched = Fetched {
            lines: Vec::new(),
            has_more: false,
            unreadable: 0,
            is_standing_by: false,
        };
        let (filter, mut after) = (self.parameters(), String::new());
        // One more than the limit shows whether any are left out.
        while fetched.lines.len() <= limit {
            let wanted = MAX_PAGE.min(limit + 1 - fetched.lines.len());
            let path = format!("{route}?limit={wanted}{filter}{after}");
            let (unreadable, next) = read(client.get(&path).await?, &mut fetched);
            fetched.unreadable = fetched.unreadable.saturating_add(unreadable);
            let Some(next) = next else { break };
            after = format!("&after={}", escape(&next));
        }
        fetched.has_more = fetched.lines.len() > limit;
        fetched.lines.truncate(limit);
        fetched.lines.reverse();
        Ok(fetched)
    }

    fn parameters(&self) -> String {
        let keys = [
            ("call", self.call.clone()),
            ("user", self.user.clone()),
            ("since", self.since.map(|time| time.to_string())),
            ("until", self.until.map(|time| time.to_string())),
            ("tests", self.tests.then(|| "true".into())),
            ("event", self.events.map(String::from)),
        ];
        let mut text = String::new();
        for (key, value) in keys {
            if let Some(value) = value {
                text += &format!("&{key}={}", escape(&value));
            }
        }
        text
    }
}
