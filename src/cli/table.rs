//! Tables for a terminal. Cells come from the network, and stay text.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use crate::session::text::printable;

const GAP: usize = 2;

/// Goes through the rows twice, first to measure them, so that it never holds more than one.
pub fn write<const N: usize>(
    head: [&str; N],
    rows: impl Iterator<Item = [String; N]> + Clone,
    out: &mut impl Write,
) -> io::Result<()> {
    let rows = rows.map(|row| row.map(|cell| printable(&cell)));
    let rows = std::iter::once(head.map(String::from)).chain(rows);
    let mut widths = [0; N];
    for row in rows.clone() {
        for (width, cell) in widths.iter_mut().zip(&row) {
            *width = cell.width().max(*width);
        }
    }
    for row in rows {
        let mut line = String::new();
        for (width, cell) in widths.iter().zip(&row) {
            line += cell;
            line.extend(std::iter::repeat_n(' ', width - cell.width() + GAP));
        }
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    let text = value.map(|value| value.to_string());
    text.filter(|text| !text.is_empty())
        .unwrap_or_else(|| "-".into())
}
