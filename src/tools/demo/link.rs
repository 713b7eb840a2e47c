//! The link between the demo's agencies. Like a border controller, it puts its own ports into the SIP that it
//! passes, so that floor control and speech come through it too, where they can be drawn and cut.

use anyhow::Result;

use super::cast::{Actor, Plane};
use super::sip_text;
use super::sockets::Sockets;

/// The message that the relay `to` gets for one that the other relay has sent it.
pub fn pass(message: &str, to: Actor, sockets: &Sockets) -> Result<String> {
    let (from, (head, body)) = (to.peer(), sip_text::split(message));
    // Each relay knows the other only by the link's near end.
    let swaps = [
        (
            sockets.target((to, Plane::Sip))?,
            sockets.address((from, Plane::Sip)),
        ),
        (
            sockets.address((to, Plane::Sip)),
            sockets.target((from, Plane::Sip))?,
        ),
    ];
    let mut new_head = String::new();
    for piece in head.split_inclusive(ends_an_address) {
        let word = piece.trim_end_matches(ends_an_address);
        match swaps.iter().find(|(old, _)| word.parse() == Ok(*old)) {
            Some((_, new)) => new_head += &format!("{new}{}", &piece[word.len()..]),
            None => new_head += piece,
        }
    }

    let port = |plane| sockets.address((from, plane)).port();
    let mut new_body = String::new();
    for line in body.split_inclusive('\n') {
        if let Some((plane, old)) = sip_text::stream(line) {
            new_body += &line.replacen(&old.to_string(), &port(plane).to_string(), 1);
        } else if line.starts_with("a=rtcp:") {
            new_body += &format!("a=rtcp:{}\r\n", port(Plane::Media));
        } else {
            new_body += line;
        }
    }
    Ok(sip_text::join(&new_head, &new_body))
}

fn ends_an_address(c: char) -> bool {
    !c.is_ascii_digit() && c != '.' && c != ':'
}
