//! `mcptt-relay decode`.

mod prose;

use std::io::{self, BufWriter, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use serde::Serialize;
use serde_with::skip_serializing_none;

use crate::tools::capture::{self, Content, Datagram, count};
use crate::wire::control::ControlMessage;
use crate::wire::sip;
use crate::wire::{Field, Malformed, Message, TrackInfoLength, parse_datagram};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("input").required(true))]
pub struct Args {
    /// A pcap or pcapng file, plain or compressed with gzip, zstd or lz4, or `-` for standard input
    #[arg(group = "input")]
    capture: Option<PathBuf>,
    /// One UDP payload in hex; spaces, colons and `0x` are ignored
    #[arg(long, group = "input", value_parser = parse_hex)]
    hex: Option<Bytes>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

/// One line of JSON.
#[skip_serializing_none]
#[derive(Serialize)]
struct Line<F> {
    packet: Option<u64>,
    time: Option<f64>,
    from: Option<SocketAddr>,
    to: Option<SocketAddr>,
    #[serde(rename = "type")]
    kind: &'static str,
    ack_required: Option<bool>,
    ssrc: Option<u32>,
    fields: Option<F>,
    reason: Option<String>,
    sip: Option<sip::Summary>,
    /// Empty for SIP, whose bodies and credentials are never shown.
    hex: String,
}

#[derive(Serialize)]
struct Numbered {
    id: u8,
    #[serde(flatten)]
    field: Field,
}

pub fn run(args: Args) -> Result<()> {
    match args.capture {
        Some(path) => decode_capture(&path, args.json),
        None => decode_payload(&args.hex.unwrap_or_default(), args.json),
    }
}

fn parse_hex(text: &str) -> Result<Bytes> {
    let digits = text
        .replace("0x", "")
        .replace("\\x", "")
        .replace(|c: char| c.is_whitespace() || ":,-".contains(c), "");
    ensure!(!digits.is_empty(), "it has no digits");
    Ok(hex::decode(digits)?.into())
}

fn decode_payload(payload: &[u8], json: bool) -> Result<()> {
    match Content::of(payload) {
        Content::Encrypted => {
            bail!("the packet is encrypted (SRTCP), so its fields cannot be read")
        }
        Content::Control(messages) => {
            return messages.iter().try_for_each(|message| {
                print_control(&mut io::stdout(), None, message, payload, json)
            });
        }
        Content::Sip(messages) => return print_sip(&mut io::stdout(), None, messages, json),
        Content::Floor(_) | Content::Other => {}
    }
    let messages = parse_datagram(payload, TrackInfoLength::Full);
    for message in &messages {
        print(&mut io::stdout(), None, message, payload, json)?;
    }
    match messages.into_iter().find_map(Result::err) {
        Some(reason) => bail!("the packet is malformed: {reason}"),
        None => Ok(()),
    }
}

fn decode_capture(path: &Path, json: bool) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    let (mut good, mut malformed, mut others, mut sip) = (0, 0, 0, 0);
    let summary = capture::read(path, |datagram, content| {
        match content {
            Content::Floor(messages) => messages.iter().try_for_each(|message| {
                *(if message.is_ok() {
                    &mut good
                } else {
                    &mut malformed
                }) += 1;
                print(&mut out, Some(datagram), message, datagram.payload, json)
            })?,
            Content::Control(messages) => messages.iter().try_for_each(|message| {
                others += 1;
                print_control(&mut out, Some(datagram), message, datagram.payload, json)
            })?,
            Content::Sip(messages) => {
                sip += messages.len() as u64;
                print_sip(&mut out, Some(datagram), messages, json)?;
            }
            Content::Encrypted | Content::Other => return Ok(()),
        }
        // It may be a capture that is still being made.
        if capture::is_standard_input(path) {
            out.flush()?;
        }
        Ok(())
    })?;
    out.flush()?;
    for warning in summary.warnings() {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    let (good, packets) = (
        count(good, "floor message"),
        count(summary.packets, "packet"),
    );
    let mut besides = String::new();
    for (number, noun) in [(others, "other control message"), (sip, "SIP message")] {
        if number > 0 {
            besides += if besides.is_empty() {
                ", with "
            } else {
                " and "
            };
            besides += &count(number, noun);
        }
    }
    Ok(writeln!(
        io::stderr(),
        "{good} and {malformed} malformed, in {packets}{besides}"
    )?)
}

fn print(
    out: &mut impl Write,
    datagram: Option<&Datagram>,
    message: &Result<Message, Malformed>,
    payload: &[u8],
    json: bool,
) -> Result<()> {
    if !json {
        return Ok(prose::write(out, datagram, message, payload)?);
    }
    let good = message.as_ref().ok();
    let numbered = |message: &Message| {
        Vec::from_iter(message.fields().map(|field| Numbered {
            id: field.id(),
            field,
        }))
    };
    let line = Line {
        ack_required: good.map(Message::asks_for_ack),
        ssrc: good.map(Message::ssrc),
        fields: good.map(numbered),
        reason: message.as_ref().err().map(Malformed::to_string),
        ..Line::new(
            datagram,
            good.map_or("malformed", |it| it.kind().name()),
            good.map_or(payload, Message::as_bytes),
        )
    };
    Ok(writeln!(out, "{}", serde_json::to_string(&line)?)?)
}

fn print_control(
    out: &mut impl Write,
    datagram: Option<&Datagram>,
    message: &ControlMessage,
    payload: &[u8],
    json: bool,
) -> Result<()> {
    if !json {
        return Ok(prose::write_control(out, datagram, message)?);
    }
    let &ControlMessage {
        name,
        asks_for_ack,
        ssrc,
        ref fields,
    } = message;
    let line = Line {
        ack_required: Some(asks_for_ack),
        ssrc,
        fields: Some(fields),
        ..Line::new(datagram, name, payload)
    };
    Ok(writeln!(out, "{}", serde_json::to_string(&line)?)?)
}

fn print_sip(
    out: &mut impl Write,
    datagram: Option<&Datagram>,
    messages: Vec<sip::Summary>,
    json: bool,
) -> Result<()> {
    for message in messages {
        if json {
            let line = Line::<()> {
                sip: Some(message),
                ..Line::new(datagram, "sip", &[])
            };
            writeln!(out, "{}", serde_json::to_string(&line)?)?;
        } else {
            prose::write_sip(out, datagram, &message)?;
        }
    }
    Ok(())
}

impl<F> Line<F> {
    fn new(datagram: Option<&Datagram>, kind: &'static str, octets: &[u8]) -> Self {
        Self {
            packet: datagram.map(|datagram| datagram.number),
            time: datagram.map(|datagram| datagram.time.as_secs_f64()),
            from: datagram.map(|datagram| datagram.from),
            to: datagram.map(|datagram| datagram.to),
            kind,
            ack_required: None,
            ssrc: None,
            fields: None,
            reason: None,
            sip: None,
            hex: hex::encode(octets),
        }
    }
}
