//! Packet captures: reading the UDP datagrams in a file, and writing them to one.

mod compression;
mod content;
mod file;
mod omissions;
mod packet;
mod pcapng;
mod tunnel;
pub mod writer;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

pub use self::content::Content;
use self::content::hides_floor_control;
use self::file::Frame;
pub use self::file::{Input, is_standard_input, open};
use self::omissions::{Omission, Traffic};
pub use self::omissions::{Summary, count};

/// A whole UDP datagram in a capture, or a segment of TCP that begins with SIP.
pub struct Datagram<'a> {
    /// The packet's number in the file, from 1, as Wireshark counts.
    pub number: u64,
    /// From 1970.
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub passage: Passage,
    pub payload: &'a [u8],
}

/// Where on its way a datagram was captured. One that is captured in several places is in the file several times.
#[derive(Clone, Copy)]
pub struct Passage {
    /// A digest of the interface, the direction, and the addresses in every layer.
    pub place: u64,
    /// The identification in its IPv4 header, or 0.
    pub id: u16,
    /// Its time to live, or hop limit.
    pub hops_left: u8,
}

/// Streams a capture, and hands over each whole datagram with what it holds. The path `-` is standard input.
///
/// A file that breaks off or is damaged gives what it has, and the summary says so.
pub fn read(path: &Path, each: impl FnMut(&Datagram, Content) -> Result<()>) -> Result<Summary> {
    let (name, input) = open(path)?;
    read_from(&name, input, each)
}

/// The same for a capture that is open. `name` is what errors call it.
pub fn read_from(
    name: &str,
    input: Input,
    mut each: impl FnMut(&Datagram, Content) -> Result<()>,
) -> Result<Summary> {
    let mut summary = Summary::default();
    let damage = file::read(name, input, |frame| {
        summary.packets += 1;
        let (time, udp) = match frame.and_then(|frame| Ok((frame.time, udp_in(&frame)?))) {
            Ok(found) => found,
            Err(omission) => {
                summary.omit(omission);
                return Ok(());
            }
        };
        let packet::Udp {
            from,
            to,
            passage,
            payload,
        } = udp;
        let content = Content::of(payload);
        match content {
            Content::Floor(_) => summary.has_floor_control = true,
            Content::Control(_) | Content::Sip(_) => {}
            Content::Encrypted => summary.omit(Omission::Encrypted),
            Content::Other if hides_floor_control(payload) => {
                summary.omit(Omission::WrappedInUdp(to.port()))
            }
            Content::Other => summary.omit(Traffic::Udp.into()),
        }
        each(
            &Datagram {
                number: summary.packets,
                time,
                from,
                to,
                passage,
                payload,
            },
            content,
        )
    })?;
    summary.damage = damage;
    Ok(summary)
}

fn udp_in<'a>(frame: &Frame<'a>) -> Result<packet::Udp<'a>, Omission> {
    packet::udp(frame).map_err(|omission| match omission {
        // Not ICMP, whose errors quote the packet that caused them.
        Omission::Ordinary(Traffic::Stream | Traffic::Network)
            if hides_floor_control(frame.data) =>
        {
            Omission::Wrapped
        }
        omission => omission,
    })
}
