//! The SIP URIs that name users, groups and services.

use percent_encoding::percent_decode_str;

use super::Invalid;
use super::leg_body::MAX_URI;

pub fn check(field: &str, uri: &str) -> Result<(), Invalid> {
    Invalid::unless_text(field, Some(uri), MAX_URI)?;
    let (scheme, rest) = uri.split_once(':').unwrap_or_default();
    let is_sip = scheme.eq_ignore_ascii_case("sip") || scheme.eq_ignore_ascii_case("sips");
    let host = rest.rsplit('@').next().unwrap_or_default();
    let has_a_host =
        host.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '[') && host.is_ascii();
    let is_one_word = !uri.contains([' ', '<', '>', '"']);
    Invalid::unless(
        is_sip && has_a_host && is_one_word,
        field,
        "not a SIP URI, such as \"sip:alice@city.example\"",
    )
}

/// The form in which two names are compared. It lacks a SIP scheme, parameters, escapes and letter case.
pub fn comparable(uri: &str) -> String {
    let uri = uri.trim().to_lowercase();
    let Some(rest) = uri.strip_prefix("sip:").or(uri.strip_prefix("sips:")) else {
        return uri;
    };
    let host_begins = rest.rfind('@').unwrap_or(0);
    let end = rest[host_begins..]
        .find([';', '?'])
        .map_or(rest.len(), |at| host_begins + at);
    let user = percent_decode_str(&rest[..host_begins]).decode_utf8_lossy();
    user.to_lowercase() + &rest[host_begins..end]
}

pub fn are_alike(one: &str, other: &str) -> bool {
    comparable(one) == comparable(other)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_name_is_known_however_it_is_written() {
        for other in [
            "SIPS:Jørgen@City.example",
            "sip:j%C3%B8rgen@city.example;user=phone",
        ] {
            assert!(are_alike("sip:jørgen@city.example", other), "{other}");
        }
        assert!(!are_alike("sip:a@city.example", "mailto:a@city.example"));
        assert!(!are_alike("sip:a@city.example", "sip:a%40city.example"));
        assert!(!are_alike("sip:a;x@city.example", "sip:a;y@city.example"));
        assert!(!are_alike("sip:a@city.example", "sip:a@city.example.evil"));
    }
}
