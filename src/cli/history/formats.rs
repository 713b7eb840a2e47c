//! Records for people, for programs and for spreadsheets. Names come from the network, and stay text in each.

use std::io::{self, Write};

use csv::{QuoteStyle, WriterBuilder};
use jiff::tz::TimeZone;
use serde_json::Value;

use crate::cli::calls::{self, or_dash};
use crate::history::Record;
use crate::session::text::printable;

const FLAGS: [&str; 5] = ["queued", "silent", "emergency", "privacy", "resumed"];
/// The flags follow these.
const COLUMNS: [&str; 15] = [
    "time",
    "call",
    "user",
    "participant",
    "priority",
    "outcome",
    "end",
    "cause",
    "cause_code",
    "wait_ms",
    "length_ms",
    "ended",
    "ssrc",
    "via",
    "id",
];

/// In the order of [`FLAGS`].
fn flags(record: &Record) -> [bool; FLAGS.len()] {
    [
        record.queued,
        record.silent,
        record.emergency,
        record.privacy,
        record.resumed,
    ]
}

pub fn table(records: &[Record], zone: &TimeZone) -> String {
    if records.is_empty() {
        return "No records.".into();
    }
    let seconds =
        |ms: Option<u64>| or_dash(ms.map(|ms| format!("{}.{:03}s", ms / 1000, ms % 1000)));
    let rows = records.iter().map(|record| {
        let cause = match (record.cause.as_deref(), record.cause_code) {
            (Some("other") | None, Some(code)) => format!(": cause {code}"),
            (Some(name), _) => format!(": {name}"),
            (None, None) => String::new(),
        };
        let notes: Vec<&str> = FLAGS
            .into_iter()
            .zip(flags(record))
            .filter_map(|(it, is)| is.then_some(it))
            .collect();
        [
            record
                .time
                .to_zoned_datetime(zone.clone())
                .strftime("%F %T%.3f%:z")
                .to_string(),
            record.call.clone(),
            or_dash(
                record
                    .user
                    .clone()
                    .or(record.ssrc.map(|ssrc| format!("(SSRC {ssrc:#010x})"))),
            ),
            record
                .participant
                .clone()
                .unwrap_or_else(|| "(partner)".into()),
            or_dash(record.priority),
            <&str>::from(record.outcome).into(),
            seconds(record.wait_ms),
            seconds(record.length_ms),
            format!("{}{cause}", record.end.map_or("(ongoing)", <&str>::from)),
            notes.join(", "),
        ]
    });
    calls::table(
        [
            "TIME", "CALL", "USER", "LEG", "PRIORITY", "OUTCOME", "WAIT", "LENGTH", "END", "NOTES",
        ],
        rows,
    )
}

/// JSON itself escapes only some of the characters that a terminal acts on.
pub fn json_lines(records: &[Record], out: &mut impl Write) -> io::Result<()> {
    for record in records {
        for c in serde_json::to_string(record)?.chars() {
            let mut buffer = [0; 4];
            let text = &*c.encode_utf8(&mut buffer);
            if c.is_ascii_graphic() || printable(text) == text {
                out.write_all(text.as_bytes())?;
            } else {
                c.encode_utf16(&mut [0; 2])
                    .iter()
                    .try_for_each(|unit| write!(out, "\\u{unit:04x}"))?;
            }
        }
        writeln!(out)?;
    }
    Ok(())
}

pub fn csv(records: &[Record], out: &mut impl Write) -> io::Result<()> {
    // The writer's own conversion would hide that a pipe was closed.
    let plain = |error: csv::Error| match error.into_kind() {
        csv::ErrorKind::Io(cause) => cause,
        other => io::Error::other(format!("{other:?}")),
    };
    let mut writer = WriterBuilder::new()
        .quote_style(QuoteStyle::NonNumeric)
        .from_writer(out);
    writer
        .write_record(COLUMNS.iter().chain(&FLAGS))
        .map_err(plain)?;
    for record in records {
        let values = serde_json::to_value(record)?;
        let cells = COLUMNS.map(|column| cell(&values[column]));
        writer
            .write_record(
                cells
                    .into_iter()
                    .chain(flags(record).map(|flag| flag.to_string())),
            )
            .map_err(plain)?;
    }
    writer.flush()
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => inert(text),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

/// Puts an apostrophe before what a spreadsheet would take for a formula. Some begin a cell at each semicolon.
fn inert(text: &str) -> String {
    let guard = |part: &str| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let is_formula = start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        format!("{}{part}", if is_formula { "'" } else { "" })
    };
    printable(text)
        .split(';')
        .map(guard)
        .collect::<Vec<_>>()
        .join(";")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_is_a_formula_whichever_separator_is_assumed() {
        let table = [
            (
                "sip:+4930123@a.example;user=phone",
                "sip:+4930123@a.example;user=phone",
            ),
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("a;-2;\"+3", "a;'-2;'\"+3"),
            ("\t=1\r\n=2", "\\t=1\\r\\n=2"),
        ];
        assert_eq!(
            table.map(|(text, _)| inert(text)),
            table.map(|(_, cell)| cell)
        );
    }
}
