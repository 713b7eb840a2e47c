//! Packet captures: reading the UDP datagrams in a file, and writing them to one.

mod content;
mod file;
mod omissions;
mod packet;
pub mod writer;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

pub use self::content::Content;
pub use self::file::is_standard_input;
use self::omissions::Omission;
pub use self::omissions::{Summary, count};

/// A whole UDP datagram in a capture.
pub struct Datagram<'a> {
    /// The packet's number in the file, from 1, as Wireshark counts.
    pub number: u64,
    /// From 1970.
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

/// Streams a capture, and hands over each whole datagram with what it holds. The path `-` is standard input.
///
/// A file that breaks off or is damaged gives what it has, and the summary says so.
pub fn read(path: &Path, each: impl FnMut(&Datagram, Content) -> Result<()>) -> Result<Summary> {
    let (name, input) = file::open(path)?;
    read_from(&name, input, each)
}

/// The same for a capture that is open. `name` is what errors call it.
pub fn read_from(
    name: &str,
    input: file::Input,
    mut each: impl FnMut(&Datagram, Content) -> Result<()>,
) -> Result<Summary> {
    let mut summary = Summary::default();
    let damage = file::read(name, input, |frame| {
        summary.packets += 1;
        match frame.and_then(|frame| Ok((frame.time, packet::udp(&frame)?))) {
            Ok((time, Some(udp))) => {
                let content = Content::of(udp.payload);
                if matches!(content, Content::Encrypted) {
                    summary.omit(Omission::Encrypted);
                }
                let number = summary.packets;
                each(&Datagram { number, time, from: udp.from, to: udp.to, payload: udp.payload }, content)?;
            }
            Ok((_, None)) => {}
            Err(omission) => summary.omit(omission),
        }
        Ok(())
    })?;
    summary.damage = damage;
    Ok(summary)
}
