//! Speech codecs. The relay does not transcode, so all that matters is whether two legs can hear each other.

use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub struct Codec {
    /// The transport of its `m=` line, such as `RTP/AVP`.
    pub profile: String,
    pub payload_type: u8,
    /// As in `a=rtpmap`, such as `AMR-WB/16000/1`.
    pub encoding: String,
    /// As in `a=fmtp`.
    pub parameters: Option<String>,
}

impl Codec {
    /// The codec that every MCPTT client has (TS 26.179).
    pub fn amr_wb() -> Self {
        let parameters = Some("mode-change-capability=2".into());
        Self { profile: "RTP/AVP".into(), payload_type: 96, encoding: "AMR-WB/16000/1".into(), parameters }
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
        table.into_iter().find_map(|(known, encoding)| (known == payload_type).then_some(encoding))
    }

    pub fn is(&self, name: &str) -> bool {
        self.encoding.split('/').next().is_some_and(|own| own.eq_ignore_ascii_case(name))
    }

    /// Key presses and comfort noise are listed among the codecs, but cannot carry a call.
    pub fn is_speech(&self) -> bool {
        !self.is("telephone-event") && !self.is("CN")
    }

    /// Whether one can decode the other's packets.
    pub fn matches(&self, other: &Self) -> bool {
        let plain = |codec: &Self| codec.encoding.trim_end_matches("/1").to_ascii_lowercase();
        plain(self) == plain(other) && self.is_octet_aligned() == other.is_octet_aligned()
    }

    /// AMR has two payload formats, which do not mix (RFC 4867 8.3.1).
    fn is_octet_aligned(&self) -> bool {
        let mut parameters = self.parameters.iter().flat_map(|all| all.split(';'));
        parameters.any(|parameter| parameter.replace(' ', "").eq_ignore_ascii_case("octet-align=1"))
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.encoding, if self.is_octet_aligned() { " (octet-aligned)" } else { "" })
    }
}
