//! The format of a call's speech, for a guest that has to encode or decode it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::control::calls::Calls;
use crate::control::error::Error;
use crate::wire::sdp::Codec;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct SpeechFormat {
    /// False if no leg has SDP. The rest is then what the relay would offer.
    pub negotiated: bool,
    /// As in `a=rtpmap`.
    pub encoding: String,
    /// Those that hold of `octet-aligned`, `crc`, `robust-sorting` and `interleaving=N`.
    pub packing: Vec<String>,
    /// The `mode-set`. It is empty if all modes may be used.
    pub modes: Vec<u32>,
    /// The speech is protected end to end.
    pub encrypted: bool,
}

pub async fn speech_format(calls: &Calls, call: &str) -> Result<SpeechFormat, Error> {
    let mut locked = calls.lock(call).await?;
    let negotiated = locked.existing()?.call.legs.codec();
    let codec = negotiated.cloned().unwrap_or_else(Codec::amr_wb);
    let modes = codec.modes().unwrap_or(0);
    Ok(SpeechFormat {
        negotiated: negotiated.is_some(),
        packing: codec.format(),
        modes: (0..u16::BITS)
            .filter(|mode| modes >> mode & 1 == 1)
            .collect(),
        encrypted: codec.is_protected(),
        encoding: codec.encoding,
    })
}
