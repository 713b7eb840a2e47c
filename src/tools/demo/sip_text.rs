//! SIP as plain text. That is enough for the demo, whose only peers are its own two relays.

use super::cast::{Actor, Plane};

/// The start line and the headers, and the body.
pub fn split(message: &str) -> (&str, &str) {
    message.split_once("\r\n\r\n").unwrap_or((message, ""))
}

/// A message with the right Content-Length, whichever one `head` has.
pub fn join(head: &str, body: &str) -> String {
    let mut message = String::new();
    for line in head.lines() {
        if !line.starts_with("Content-Length:") {
            message += &format!("{line}\r\n");
        }
    }
    format!("{message}Content-Length: {}\r\n\r\n{body}", body.len())
}

pub fn is_a_response(message: &str) -> bool {
    message.starts_with("SIP/2.0 ")
}

/// The value of a header, which is empty if the message lacks it.
pub fn header<'a>(message: &'a str, name: &str) -> &'a str {
    let mut lines = split(message).0.lines();
    let value = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_default().trim()
}

/// The URI in a header such as To or Contact.
pub fn uri<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    header(message, name).split(['<', '>']).nth(1)
}

/// The user whom a relay's message is for.
pub fn user(message: &str) -> Option<Actor> {
    let name = if is_a_response(message) { "From" } else { "To" };
    Actor::with_uri(uri(message, name)?)
}

/// The ports that the message's SDP names.
pub fn streams(message: &str) -> Vec<(Plane, u16)> {
    split(message).1.lines().filter_map(stream).collect()
}

/// Reads an `m=` line.
pub fn stream(line: &str) -> Option<(Plane, u16)> {
    let mut words = line.split(' ');
    let plane = match words.next()? {
        "m=audio" => Plane::Media,
        "m=application" => Plane::Floor,
        _ => return None,
    };
    Some((plane, words.next()?.parse().ok()?))
}
