//! Speech codecs. The relay does not transcode, so all that matters is whether two legs can hear each other.

use std::fmt;
use std::num::NonZero;

#[derive(Clone, Debug, PartialEq)]
pub struct Codec {
    /// The transport of its `m=` line, such as `RTP/AVP`.
    pub profile: String,
    pub payload_type: u8,
    /// As in `a=rtpmap`, such as `AMR-WB/16000/1`. It is empty if the description leaves that out.
    pub encoding: String,
    /// As in `a=fmtp`.
    pub parameters: Option<String>,
}

impl Codec {
    /// The codec that every MCPTT client has (TS 26.179).
    pub fn amr_wb() -> Self {
        let parameters = Some("mode-change-capability=2".into());
        Self {
            profile: "RTP/AVP".into(),
            payload_type: 96,
            encoding: "AMR-WB/16000/1".into(),
            parameters,
        }
    }

    /// The encoding of a payload type that needs no `a=rtpmap` (RFC 3551).
    pub(super) fn static_encoding(payload_type: u8) -> Option<&'static str> {
        let table = [
            (0, "PCMU/8000"),
            (3, "GSM/8000"),
            (4, "G723/8000"),
            (8, "PCMA/8000"),
            (9, "G722/8000"),
            (18, "G729/8000"),
        ];
        table
            .into_iter()
            .find_map(|(known, encoding)| (known == payload_type).then_some(encoding))
    }

    /// All of these have a clock rate of 8000.
    pub(crate) fn has_static_encoding(payload_type: u8) -> bool {
        Self::static_encoding(payload_type).is_some()
    }

    /// The units of its RTP timestamps in a second.
    pub(crate) fn clock_rate(&self) -> Option<NonZero<u32>> {
        self.encoding.split('/').nth(1)?.parse().ok()
    }

    pub fn is(&self, name: &str) -> bool {
        self.encoding
            .split('/')
            .next()
            .is_some_and(|own| own.eq_ignore_ascii_case(name))
    }

    /// Key presses, comfort noise and repair packets are listed among the codecs, but cannot carry a call.
    pub fn is_speech(&self) -> bool {
        !(self.encoding.is_empty()
            || ["telephone-event", "CN", "red", "rtx", "ulpfec"]
                .iter()
                .any(|name| self.is(name)))
    }

    /// Whether its packets are protected end to end, and so cannot be edited.
    pub fn is_protected(&self) -> bool {
        self.profile.contains("SAVP")
    }

    /// With the marker bit, a packet under such a number looks like RTCP (RFC 5761 section 4).
    pub fn collides_with_rtcp(payload_type: u8) -> bool {
        (64..=95).contains(&payload_type)
    }

    /// Whether both have the same payload format.
    pub fn matches(&self, other: &Self) -> bool {
        let plain = |codec: &Self| codec.encoding.trim_end_matches("/1").to_ascii_lowercase();
        plain(self) == plain(other) && self.format() == other.format()
    }

    /// What sets its payload format apart from the codec's default (RFC 4867 8.3.1, TS 26.445 A.3).
    pub fn format(&self) -> Vec<String> {
        let is_on = |name: &&str| {
            let value = self.parameter(name).unwrap_or_default().trim_matches('"');
            value.parse() == Ok(1) || value.eq_ignore_ascii_case("true")
        };
        let mut format: Vec<String> = ["crc", "robust-sorting"]
            .into_iter()
            .filter(is_on)
            .map(Into::into)
            .collect();
        format.extend(
            self.parameter("interleaving")
                .map(|frames| format!("interleaving={frames}")),
        );
        // Each of those implies it.
        if !format.is_empty() || is_on(&"octet-align") {
            format.insert(0, "octet-aligned".into());
        }
        format.extend(
            ["hf-only", "evs-mode-switch"]
                .into_iter()
                .filter(is_on)
                .map(String::from),
        );
        format
    }

    /// Its `mode-set`, with a bit for each mode, if that leaves any out.
    pub fn modes(&self) -> Option<u16> {
        let all = if self.is("AMR") { 0xFF } else { 0x1FF };
        let bit = |mode: &str| 1u16.checked_shl(mode.trim().parse().ok()?);
        let modes = self
            .parameter("mode-set")?
            .split(',')
            .filter_map(bit)
            .fold(0, |modes, bit| modes | bit);
        Some(modes & all).filter(|&modes| modes != all && modes != 0)
    }

    pub fn names_its_modes(&self) -> bool {
        self.parameter("mode-set").is_some()
    }

    /// The same, bound to another's modes unless it names its own.
    pub fn within_the_modes_of(mut self, other: &Self) -> Self {
        if let Some(modes) = other
            .modes()
            .and(other.parameter("mode-set"))
            .filter(|_| !self.names_its_modes())
        {
            let rest = self
                .parameters
                .map(|rest| format!(";{rest}"))
                .unwrap_or_default();
            self.parameters = Some(format!("mode-set={modes}{rest}"));
        }
        self
    }

    /// The lower, the more later joiners can share it. Every MCPTT client has AMR-WB in its default format.
    pub fn rarity(&self) -> impl Ord + use<> {
        let is_mono = self
            .encoding
            .split('/')
            .nth(2)
            .is_none_or(|channels| channels == "1");
        let is_amr_wb = self.is("AMR-WB");
        let modes_left_out = self.modes().map_or(0, u16::count_zeros);
        (
            !is_amr_wb,
            is_amr_wb.then(|| (!is_mono, self.format().len(), modes_left_out)),
        )
    }

    /// A name with no value stands for 1, as some peers write `octet-align`.
    pub(super) fn parameter(&self, wanted: &str) -> Option<&str> {
        for parameter in split_parameters(self.parameters.as_deref()?) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, "1"));
            if name.trim().eq_ignore_ascii_case(wanted) {
                return Some(value.trim());
            }
        }
        None
    }
}

/// RFC 4867 parts parameters with semicolons, but peers also use commas and spaces. A value may hold
/// those too, as in `mode-set=0, 2`, so they count only before a name, which begins with a letter.
fn split_parameters(text: &str) -> Vec<&str> {
    let is_separator = |character: char| matches!(character, ';' | ',' | ' ' | '\t');
    let (mut parameters, mut start) = (Vec::new(), 0);
    for (at, character) in text.char_indices() {
        let before = &text[start..at];
        let is_a_value = before.trim_end().ends_with('=');
        let begins_a_name =
            character.is_ascii_alphabetic() && before.ends_with(is_separator) && !is_a_value;
        if character == ';' || begins_a_name {
            parameters.push(before.trim_matches(is_separator));
            start = at;
        }
    }
    parameters.push(text[start..].trim_matches(is_separator));
    parameters
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut details = self.format();
        details.extend(
            self.modes()
                .and(self.parameter("mode-set"))
                .map(|modes| format!("mode-set={modes}")),
        );
        f.write_str(&self.encoding)?;
        if details.is_empty() {
            Ok(())
        } else {
            write!(f, " ({})", details.join(", "))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_are_read_however_they_are_parted() {
        let with = |parameters: &str| Codec {
            parameters: Some(parameters.into()),
            ..Codec::amr_wb()
        };
        for parameters in [
            "mode-set=0,2; octet-align=1",
            "mode-set=0,2;octet-align",
            "mode-set=0,2;octet-align=true",
            "mode-set=0,2;octet-align=\"01\"",
            "mode-set=0, 2, octet-align=1, max-red=0",
            "Octet-Align = 1 mode-set = 0,2 ;",
        ] {
            assert_eq!(
                (with(parameters).format(), with(parameters).modes()),
                (vec!["octet-aligned".into()], Some(0b101)),
                "{parameters}"
            );
        }
        assert!(with("octet-align=0, max-red=0").matches(&Codec::amr_wb()));
    }
}
