//! Saying what is wrong with a body or a file, and where.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use serde_json::Value;
use zeroize::Zeroizing;

use super::text;

/// Input is quoted in errors, but only this many characters of it.
const MAX_QUOTE: usize = 1000;
/// A complaint quotes a wrong value only if it fits in this many, which no key does.
const MAX_VALUE_QUOTE: usize = 56;

/// These keys are accepted so that an answer can be sent back, and do nothing. Nobody means them.
const READ_ONLY: [&str; 12] = [
    "remote_talkers",
    "guests",
    "drops",
    "lost_participants",
    "owner",
    "dialog",
    "talkers",
    "queue",
    "partner_lost",
    "aggregating",
    "reference",
    "negotiated",
];

/// A value that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Invalid {
    /// The way to it, such as `participants[1].floor`. Empty for the document as a whole.
    pub field: String,
    pub why: String,
}

impl Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.field.is_empty() {
            f.write_str(&self.why)
        } else {
            write!(f, "{}: {}", self.field, self.why)
        }
    }
}

impl Invalid {
    pub fn new(field: impl Display, why: impl Display) -> Self {
        let quotable =
            |text: String| text::printable(&text.chars().take(MAX_QUOTE).collect::<String>());
        Self {
            field: quotable(field.to_string()),
            why: quotable(why.to_string()),
        }
    }

    /// The same fault, seen from one level further out.
    #[must_use]
    pub fn within(self, parent: impl Display) -> Self {
        let field = if self.field.is_empty() {
            parent.to_string()
        } else {
            format!("{parent}.{}", self.field)
        };
        Self { field, ..self }
    }

    /// Rewords serde's complaint for people, and suggests the near spelling of an unknown key or value.
    pub fn from_serde(path: &serde_path_to_error::Path, message: &str) -> Self {
        let field = Some(path.to_string())
            .filter(|path| path != "." && path != "?")
            .unwrap_or_default();
        if message.starts_with("invalid socket address") {
            return Self::new(
                field,
                "not an IP address with a port, such as \"192.0.2.7:5000\" or \"[2001:db8::7]:5000\"",
            );
        }
        let message = &*in_plain_numbers(message);
        // Here serde would quote a value that may be a key, and in a leg it may be SDP that holds one.
        if let Some((_, expected)) = message
            .rsplit_once(", expected ")
            .filter(|_| message.starts_with("invalid "))
            && (field.contains("srtcp") || message.len() > MAX_VALUE_QUOTE + expected.len())
        {
            return Self::new(field, format_args!("must be {expected}"));
        }
        let unknown = [("unknown field ", "key"), ("unknown variant ", "value")]
            .into_iter()
            .find_map(|(prefix, noun)| {
                Some((
                    noun,
                    message.strip_prefix(prefix)?.rsplit_once(", expected ")?,
                ))
            });
        let Some((noun, (given, expected))) = unknown else {
            return Self::new(field, message);
        };
        let valid: Vec<&str> = expected.split('`').skip(1).step_by(2).collect();
        let typed: String = given
            .trim_matches('`')
            .trim()
            .to_lowercase()
            .chars()
            .take(64)
            .collect();
        let nearest = valid
            .iter()
            .filter(|name| !READ_ONLY.contains(name))
            .map(|name| (strsim::damerau_levenshtein(&typed, name), name))
            .min();
        let hint = match nearest {
            Some((distance, name)) if distance <= 1 + name.len() / 4 => {
                format!(" (did you mean `{name}`?)")
            }
            _ => String::new(),
        };
        Self::new(
            field,
            format_args!(
                "unknown {noun} {given}{hint}; the valid ones are {}",
                valid.join(", ")
            ),
        )
    }

    /// Reads a JSON document, however it was saved. The flag says whether it was JSON at all.
    pub fn read_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, (Self, bool)> {
        let text = text::decode(bytes).map_err(|why| (Self::new("", why), false))?;
        if !text.trim_start().starts_with('{') {
            return Err((Self::new("", "the body must be a JSON object"), false));
        }
        // Go and Java write `null` for what is absent. Most types take that by themselves, at no cost.
        match Self::parse_json(&text) {
            Err((invalid, true)) if invalid.why.starts_with("invalid type: null") => {
                let mut document = Self::parse_json(&text)?;
                remove_nulls(&mut document);
                Self::parse_json(&Zeroizing::new(document.to_string()))
            }
            outcome => outcome,
        }
    }

    fn parse_json<T: DeserializeOwned>(text: &str) -> Result<T, (Self, bool)> {
        let not_json = |error: &serde_json::Error| {
            (
                Self::new("", format_args!("the body is not JSON: {error}")),
                false,
            )
        };
        let mut json = serde_json::Deserializer::from_str(text);
        let value = serde_path_to_error::deserialize(&mut json).map_err(|error| {
            if !error.inner().is_data() {
                return not_json(error.inner());
            }
            let message = error.inner().to_string();
            (
                Self::from_serde(
                    error.path(),
                    message
                        .rsplit_once(" at line ")
                        .map_or(&message, |(start, _)| start),
                ),
                true,
            )
        })?;
        json.end().map_err(|error| not_json(&error))?;
        Ok(value)
    }

    pub fn unless(holds: bool, field: &str, why: impl Display) -> Result<(), Self> {
        if holds {
            Ok(())
        } else {
            Err(Self::new(field, why))
        }
    }

    pub fn unless_within<T: PartialOrd + Display>(
        field: &str,
        value: Option<T>,
        range: RangeInclusive<T>,
    ) -> Result<(), Self> {
        let holds = value.is_none_or(|value| range.contains(&value));
        Self::unless(
            holds,
            field,
            format_args!("must be from {} to {}", range.start(), range.end()),
        )
    }

    /// Text from outside has a length limit, in octets, and is all on one line.
    pub fn unless_text(field: &str, value: Option<&str>, most: usize) -> Result<(), Self> {
        let Some(value) = value else { return Ok(()) };
        Self::unless(
            (1..=most).contains(&value.len()),
            field,
            format_args!("must have 1 to {most} octets"),
        )?;
        Self::unless(
            !value.contains(char::is_control),
            field,
            "must not hold control characters",
        )?;
        Self::unless(
            value.trim() == value,
            field,
            "must not begin or end with white space",
        )
    }
}

/// The parser bounds the depth of a document, and so of this recursion.
fn remove_nulls(value: &mut Value) {
    match value {
        Value::Object(keys) => keys.retain(|_, inner| {
            remove_nulls(inner);
            !inner.is_null()
        }),
        Value::Array(list) => list.iter_mut().for_each(remove_nulls),
        _ => {}
    }
}

/// Where serde expects a type of Rust's, says what that holds.
fn in_plain_numbers(message: &str) -> String {
    let (start, expected) = message.rsplit_once("expected ").unwrap_or_default();
    let most = match expected {
        "u8" => u8::MAX.into(),
        "u16" => u16::MAX.into(),
        "u32" => u32::MAX,
        _ => return message.into(),
    };
    format!("{start}expected a whole number from 0 to {most}")
}
