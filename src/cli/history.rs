//! `mcptt-relay calls history`.

pub(super) mod formats;
pub(super) mod query;
mod time;

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use jiff::tz::TimeZone;

use self::query::Choice;
use crate::http::client::Client;
use crate::session::Invalid;

#[derive(clap::Args)]
#[group(id = "history")]
pub struct Args {
    /// Only this call
    call: Option<String>,
    #[command(flatten)]
    choice: Choice,
    /// Print CSV
    #[arg(long)]
    csv: bool,
    /// Print CSV with a byte order mark and CRLF, without which Excel garbles names that are not ASCII
    #[arg(long)]
    excel: bool,
}

pub async fn run(mut client: Client, args: Args, as_json: bool) -> Result<()> {
    Invalid::unless(!(as_json && args.csv), "--csv", "cannot go with --json")?;
    Invalid::unless(!(as_json && args.excel), "--excel", "cannot go with --json")?;
    let limit = args.choice.limit as usize;
    let query = args.choice.query(args.call)?;
    let records = query.records(&mut client, limit).await?;

    let mut out = BufWriter::new(io::stdout().lock());
    if as_json {
        for record in &records.lines {
            formats::json_line(record, &mut out)?;
        }
    } else if args.csv || args.excel {
        formats::csv(&records.lines, args.excel, &mut out)?;
    } else {
        formats::table(&records.lines, &TimeZone::system(), &mut out)?;
    }
    out.flush()?;
    Ok(warn_of_gaps(
        records.has_more.then_some(limit),
        records.unreadable,
    )?)
}

/// `limit` is present if it has left some out.
pub(super) fn warn_of_gaps(limit: Option<usize>, unreadable: u64) -> io::Result<()> {
    if let Some(limit) = limit {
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
