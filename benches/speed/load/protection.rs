//! SRTCP for the load's floor control. Every leg has the same key, which the relay does not notice.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bytes::BytesMut;
use mcptt_relay::wire::Message;
use serde_json::{Value, json};

use crate::srtcp::{Context, MasterKey};

const KEY: MasterKey = MasterKey {
    key: [1; 16],
    salt: [2; 12],
    mki: [0, 0, 0, 3],
};

/// One count for all senders, so that no relay ever sees an index twice.
static NEXT_INDEX: AtomicU32 = AtomicU32::new(0);

/// How a call's floor control travels.
#[derive(Clone, Copy)]
pub enum Protection {
    Clear,
    Srtcp,
}

impl Protection {
    /// The value of a leg's `srtcp`.
    pub fn key() -> Value {
        json!({
            "master_key": hex::encode(KEY.key),
            "master_salt": hex::encode(KEY.salt),
            "mki": hex::encode(KEY.mki),
        })
    }

    pub fn protect(self, message: &Message) -> BytesMut {
        let mut datagram = BytesMut::from(message.as_bytes());
        if let Self::Srtcp = self {
            Context::new(&KEY).protect(&mut datagram, 0, NEXT_INDEX.fetch_add(1, Relaxed));
        }
        datagram
    }

    /// The load reads its sockets in any order, so it does not look for replays.
    pub fn unprotect(self, datagram: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Clear => Some(datagram.into()),
            Self::Srtcp => Context::new(&KEY).unprotect(datagram).ok(),
        }
    }
}
