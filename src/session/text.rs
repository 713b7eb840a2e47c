//! Text on its way in, as people save it, and on its way out, to a terminal.

use std::borrow::Cow;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] => {
            Err("it is UTF-32 or not text; save it as UTF-8".into())
        }
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(|text| text.trim_start_matches('\u{FEFF}').into())
            .map_err(|error| {
                let line = line_at(bytes, error.valid_up_to());
                format!(
                    "line {line} is not UTF-8, but perhaps in a Windows code page; save it as UTF-8"
                )
            }),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'_, str>, String> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = char::decode_utf16(units.iter().copied().map(unit))
        .map(Result::ok)
        .collect();
    text.filter(|_| rest.is_empty())
        .map(Cow::Owned)
        .ok_or_else(|| "it is damaged UTF-16; save it as UTF-8".into())
}

/// The number, from 1, of the line that holds this offset.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text
        .iter()
        .take(offset)
        .filter(|&&octet| octet == b'\n')
        .count()
}

/// Spells out the characters that a terminal would act on, or that would reorder or hide the text around them.
pub fn printable(text: &str) -> String {
    let is_active = |c: char| {
        c.is_control()
            || matches!(c, '\u{200B}'..='\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
    };
    text.chars().fold(String::new(), |mut out, c| {
        if is_active(c) {
            out.extend(c.escape_default())
        } else {
            out.push(c)
        }
        out
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_reads_alike() {
        let clean = "id = \"Zürich\"";
        let wide = |mark: &str, unit: fn(u16) -> [u8; 2]| {
            format!("{mark}{clean}")
                .encode_utf16()
                .flat_map(unit)
                .collect()
        };
        let mut forms: Vec<Vec<u8>> = vec![clean.into(), format!("\u{FEFF}{clean}").into()];
        forms.extend(
            ["", "\u{FEFF}"]
                .into_iter()
                .flat_map(|mark| [wide(mark, u16::to_le_bytes), wide(mark, u16::to_be_bytes)]),
        );
        for form in forms {
            assert_eq!(decode(&form).unwrap(), clean);
        }
        assert!(
            decode(b"a = 1\nid = \"Z\xFCrich\"")
                .unwrap_err()
                .starts_with("line 2 is not UTF-8")
        );
    }

    #[test]
    fn text_cannot_drive_a_terminal() {
        assert_eq!(printable("é\u{1b}[2J\n\u{202e}"), "é\\u{1b}[2J\\n\\u{202e}");
    }
}
