//! Other people's radios and servers. Nothing here uses the relay's code, not even to read a message.
//!
//! Times are in milliseconds.

mod by_the_book;
mod packet;
mod peers;
mod radio;
mod server;

pub use packet::{Packet, Type, field};
pub use radio::{Cause, News, Radio, State};
pub use server::{Make, REMOTE_USERS, Server};

/// The priority of an emergency.
pub const EMERGENCY: u8 = 200;
