//! Records for people, for programs and for spreadsheets. Names come from the network, and stay text in each.

use std::io::{self, Write};

use csv::{QuoteStyle, Terminator, WriterBuilder};
use jiff::tz::TimeZone;
use serde_json::Value;

use crate::cli::table::{self, or_dash};
use crate::history::Record;
use crate::session::text::printable;

/// Programs may count on the order, so a new column goes last.
const COLUMNS: [&str; 27] = [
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
    "queued",
    "silent",
    "emergency",
    "privacy",
    "resumed",
    "packets",
    "packets_up",
    "split",
    "asked_partner",
    "refused_by_partner",
    "test",
    "count",
];

/// The columns that are true or false.
const FLAGS: [&str; 9] = [
    "queued",
    "silent",
    "emergency",
    "privacy",
    "resumed",
    "split",
    "asked_partner",
    "refused_by_partner",
    "test",
];

fn notes(record: &Record) -> String {
    let flags = [
        ("queued", record.queued),
        ("silent", record.silent),
        ("emergency", record.emergency),
        ("privacy", record.privacy),
        ("resumed", record.resumed),
        ("split", record.split),
        ("test", record.test),
    ];
    let mut notes = Vec::new();
    for (name, holds) in flags {
        if holds {
            notes.push(name.to_owned());
        }
    }
    notes.extend(record.count.map(|count| format!("{count} times")));
    notes.join(", ")
}

pub fn table(records: &[Record], zone: &TimeZone, out: &mut impl Write) -> io::Result<()> {
    if records.is_empty() {
        return writeln!(out, "No records.");
    }
    let seconds =
        |ms: Option<u64>| or_dash(ms.map(|ms| format!("{}.{:03}s", ms / 1000, ms % 1000)));
    let rows = records.iter().map(|record| {
        let cause = match (record.cause.as_deref(), record.cause_code) {
            (Some("other") | None, Some(code)) => format!(": cause {code}"),
            (Some(name), _) => format!(": {name}"),
            (None, None) => String::new(),
        };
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
            notes(record),
        ]
    });
    table::write(
        [
            "TIME", "CALL", "USER", "LEG", "PRIORITY", "OUTCOME", "WAIT", "LENGTH", "END", "NOTES",
        ],
        rows,
        out,
    )
}

/// JSON itself escapes only some of the characters that a terminal acts on.
pub fn json_line(value: &impl serde::Serialize, out: &mut impl Write) -> io::Result<()> {
    for c in serde_json::to_string(value)?.chars() {
        let mut buffer = [0; 4];
        let text = &*c.encode_utf8(&mut buffer);
        if c.is_ascii_graphic() || printable(text) == text {
            out.write_all(text.as_bytes())?;
        } else {
            for unit in c.encode_utf16(&mut [0; 2]) {
                write!(out, "\\u{unit:04x}")?;
            }
        }
    }
    writeln!(out)
}

pub fn csv(records: &[Record], is_for_excel: bool, out: &mut impl Write) -> io::Result<()> {
    // The writer's own conversion would hide that a pipe was closed.
    let plain = |error: csv::Error| match error.into_kind() {
        csv::ErrorKind::Io(cause) => cause,
        other => io::Error::other(format!("{other:?}")),
    };
    let mut builder = WriterBuilder::new();
    builder.quote_style(QuoteStyle::NonNumeric);
    if is_for_excel {
        // Without this mark, Excel takes UTF-8 for the system's code page.
        out.write_all("\u{feff}".as_bytes())?;
        builder.terminator(Terminator::CRLF);
    }
    let mut writer = builder.from_writer(out);
    writer.write_record(COLUMNS).map_err(plain)?;
    for record in records {
        let values = serde_json::to_value(record)?;
        let cells = COLUMNS.map(|column| match &values[column] {
            Value::Null if FLAGS.contains(&column) => "false".into(),
            value => cell(value),
        });
        writer.write_record(cells).map_err(plain)?;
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
