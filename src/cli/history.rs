//! `mcptt-relay calls history`.

mod formats;
mod time;

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::history::{MAX_PAGE, Page, Record};
use crate::http::client::{Client, escape};
use crate::session::Invalid;

#[derive(clap::Args)]
#[group(id = "history")]
pub struct Args {
    /// Only this call
    call: Option<String>,
    /// Only this MCPTT ID, or the participant with this name
    #[arg(long)]
    user: Option<String>,
    /// From this time on: 2026-12-24T09:30Z; in local time 2026-12-24, "2026-12-24 09:30" or 09:30; or 90m for so long ago
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    since: Option<Timestamp>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    until: Option<Timestamp>,
    /// Only the latest so many records, up to 1000000
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    limit: u32,
    /// Print CSV
    #[arg(long)]
    csv: bool,
}

pub async fn run(mut client: Client, args: Args, as_json: bool) -> Result<()> {
    Invalid::unless(!(as_json && args.csv), "--csv", "cannot go with --json")?;
    let is_in_order = args
        .since
        .zip(args.until)
        .is_none_or(|(since, until)| since <= until);
    Invalid::unless(is_in_order, "--until", "must not be before --since")?;
    let limit = args.limit as usize;
    // One more shows whether any are left out.
    let (mut records, unreadable) = fetch(&mut client, &args, limit + 1).await?;
    let has_more = records.len() > limit;
    records.truncate(limit);
    records.reverse();
    records.sort_by_key(|record| record.time);

    let mut out = BufWriter::new(io::stdout().lock());
    match (as_json, args.csv) {
        (true, _) => formats::json_lines(&records, &mut out)?,
        (_, true) => formats::csv(&records, &mut out)?,
        _ => writeln!(out, "{}", formats::table(&records, &TimeZone::system()))?,
    }
    out.flush()?;
    if has_more {
        writeln!(
            io::stderr(),
            "warning: these are only the latest {limit} records; raise --limit, or use --until"
        )?;
    }
    if unreadable > 0 {
        writeln!(
            io::stderr(),
            "warning: torn or damaged lines in the history, passed over: {unreadable}"
        )?;
    }
    Ok(())
}

/// At least the latest `wanted` records, if there are so many, and the number of unreadable lines among them.
async fn fetch(client: &mut Client, args: &Args, wanted: usize) -> Result<(Vec<Record>, u64)> {
    let [since, until] = [args.since, args.until].map(|time| time.map(|time| time.to_string()));
    let keys = [
        ("call", &args.call),
        ("user", &args.user),
        ("since", &since),
        ("until", &until),
    ];
    let filter: String = keys
        .into_iter()
        .filter_map(|(key, value)| Some(format!("&{key}={}", escape(value.as_ref()?))))
        .collect();
    let (mut records, mut unreadable, mut after) = (Vec::new(), 0u64, String::new());
    while records.len() < wanted {
        let limit = MAX_PAGE.min(wanted - records.len());
        let page: Page = client
            .get(&format!("/v1/history?limit={limit}{filter}{after}"))
            .await?;
        records.extend(page.ongoing.into_iter().chain(page.records));
        unreadable = unreadable.saturating_add(page.unreadable);
        let Some(next) = page.next else { break };
        after = format!("&after={}", escape(&next));
    }
    Ok((records, unreadable))
}
