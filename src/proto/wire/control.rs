//! The messages of clause 8 that are not floor control, read for people: pre-established session call control (8.3),
//! MBMS subchannel control (8.4) and MBMS notifications (8.5).

use std::net::{IpAddr, SocketAddr};

use super::kind::ACK_BIT;
use super::message::{APP, HEADER, Span};

/// One such message.
#[derive(Debug, PartialEq)]
pub struct ControlMessage {
    /// In the form of [`Kind::name`](super::Kind::name).
    pub name: &'static str,
    /// Its acknowledgement bit is set.
    pub asks_for_ack: bool,
    /// A Bearer Announcement has none.
    pub ssrc: Option<u32>,
    /// Its fields, in their order.
    pub fields: Vec<ControlField>,
}

/// One field of such a message.
#[derive(Debug, PartialEq, serde::Serialize)]
pub struct ControlField {
    /// Its field ID.
    pub id: u8,
    /// Its name, in snake case.
    pub name: &'static str,
    /// Its value, as people are shown it.
    pub value: String,
}

/// How a field's value is shown. `None` if it makes no sense, and is shown in hexadecimal.
type Show = fn(&[u8]) -> Option<String>;

struct Protocol {
    name: &'static [u8; 4],
    /// By subtype.
    messages: &'static [&'static str],
    fields: &'static [(u8, &'static str, Show)],
}

const PROTOCOLS: [Protocol; 3] = [
    Protocol {
        name: b"MCPC",
        messages: &["connect", "disconnect", "acknowledge"],
        fields: &[
            (0, "media_streams", |value| {
                value
                    .first_chunk()
                    .map(|[audio, floor]| lines(*audio, *floor))
            }),
            (1, "mcptt_session_identity", |value| {
                let (session_type, identity) = value.split_at_checked(1)?;
                let session_type = word(
                    session_type,
                    &["no type", "private", "reserved", "prearranged", "chat"],
                )?;
                Some(format!("{} ({session_type})", text(identity)?))
            }),
            (2, "warning_text", text),
            (3, "mcptt_group_identity", text),
            (4, "answer_state", |value| {
                word(value, &["unconfirmed", "confirmed"])
            }),
            (5, "inviting_mcptt_user_identity", text),
            (6, "reason_code", |value| {
                word(value, &["accepted", "busy", "not accepted"])
            }),
            // It wraps a key.
            (192, "pck_i_message", |value| {
                Some(format!("{} octets", value.len()))
            }),
        ],
    },
    Protocol {
        name: super::mbms::NAME,
        messages: &[
            "map_group_to_bearer",
            "unmap_group_to_bearer",
            "application_paging",
            "bearer_announcement",
        ],
        fields: &[
            (0, "mbms_subchannel", subchannel),
            (1, "tmgi", |_| None),
            (2, "mcptt_group_id", text),
            (3, "monitoring_state", |value| {
                word(value, &["inactive", "active"])
            }),
        ],
    },
    Protocol {
        name: b"MCNC",
        messages: &["group_dynamic_data_notify"],
        fields: &[
            (0, "status", |_| None),
            (1, "status_changing_mcptt_user_identity", text),
            (2, "group_call_ongoing", |_| None),
            (3, "group_broadcast_alias", text),
            (4, "group_regroup_alias", text),
        ],
    },
];

/// Every such message among a datagram's RTCP packets, as far as each is well framed.
pub fn read(mut datagram: &[u8]) -> Vec<ControlMessage> {
    let packets = std::iter::from_fn(|| super::datagram::take_packet(&mut datagram).ok());
    packets
        .filter(|packet| packet[1] == APP)
        .filter_map(message)
        .collect()
}

fn message(packet: &[u8]) -> Option<ControlMessage> {
    let named_at = |at: usize| {
        PROTOCOLS
            .iter()
            .find(|protocol| packet.get(at..at + 4) == Some(protocol.name))
    };
    let (protocol, ssrc) = match named_at(8) {
        Some(protocol) => (
            protocol,
            packet[4..].first_chunk().copied().map(u32::from_be_bytes),
        ),
        None => (named_at(4)?, None),
    };
    let name = protocol.messages.get(usize::from(packet[0] & 0x0F))?;
    let is_padded = packet[0] & 0x20 != 0;
    let packet = &packet[..packet.len().checked_sub(if is_padded {
        (*packet.last()?).into()
    } else {
        0
    })?];
    let first = Span::at(packet, if ssrc.is_some() { HEADER } else { HEADER - 4 });
    let spans = std::iter::successors(first, |span| Span::at(packet, span.whole.end));
    let field = |Span { id, value, .. }| {
        let (known, value) = (
            protocol.fields.iter().find(|(known, ..)| *known == id),
            &packet[value],
        );
        let shown = known
            .and_then(|(.., show)| show(value))
            .unwrap_or_else(|| hex::encode(value));
        ControlField {
            id,
            name: known.map_or("uninterpreted", |(_, name, _)| name),
            value: shown,
        }
    };
    let fields = spans
        .filter(|span| !span.value.is_empty())
        .map(field)
        .collect();
    Some(ControlMessage {
        name,
        asks_for_ack: packet.first()? & ACK_BIT != 0,
        ssrc,
        fields,
    })
}

fn text(value: &[u8]) -> Option<String> {
    str::from_utf8(value).ok().map(String::from)
}

fn word(value: &[u8], words: &[&str]) -> Option<String> {
    let ([0, number] | [number]) = value else {
        return None;
    };
    words.get(usize::from(*number)).map(|word| word.to_string())
}

fn lines(audio: u8, floor: u8) -> String {
    format!("audio m-line {audio}, floor m-line {floor}")
}

fn subchannel(value: &[u8]) -> Option<String> {
    let (&[numbers, _], mut rest) = value.split_first_chunk()?;
    let mut port = || u16::try_from(u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?)).ok();
    let floor = if numbers & 0x0F == 0 {
        String::new()
    } else {
        format!(", floor port {}", port()?)
    };
    let port = port()?;
    let address = <[u8; 4]>::try_from(rest)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(rest).map(IpAddr::from))
        .ok()?;
    Some(format!(
        "{}{floor}, {}",
        SocketAddr::new(address, port),
        lines(numbers >> 4, numbers & 0x0F)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 8.3.2, 8.4.2 and 8.5.2.
    #[test]
    fn each_message_is_named_with_its_fields() {
        let table = [
            (
                "90cc0004000000014d4350430106037369703a61",
                "connect",
                "sip:a (prearranged)",
            ),
            ("81cc0003000000014d435043c00001ff", "disconnect", "1 octets"),
            ("82cc0003000000014d43504306020001", "acknowledge", "busy"),
            (
                "80cc0006000000014d434d43000e12000000010200000100e8000001",
                "map_group_to_bearer",
                "232.0.0.1:256, floor port 258, audio m-line 1, floor m-line 2",
            ),
            (
                "80c900010000000181cc0003000000014d434d430202613a",
                "unmap_group_to_bearer",
                "a:",
            ),
            (
                "82cc0003000000014d434d430902abcd",
                "application_paging",
                "abcd",
            ),
            ("83cc00024d434d4303010100", "bearer_announcement", "active"),
            (
                "80cc0003000000014d434e430302613a",
                "group_dynamic_data_notify",
                "a:",
            ),
        ];
        for (packet, name, value) in table {
            let messages = read(&hex::decode(packet).unwrap());
            assert_eq!(
                (messages[0].name, &*messages[0].fields[0].value),
                (name, value)
            );
        }
        assert_eq!(read(b"\x80\xcc\0\x02ssrcMCPT\x8f\xcc\0\x02ssrcMCPC"), []);
    }
}
