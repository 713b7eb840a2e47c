//! Telling radios when to listen to a call's bearer (TS 24.380 10.2).

use std::net::SocketAddr;
use std::sync::Arc;

use crate::floor::Mapping;
use crate::transport::leg::PlacedLeg;
use crate::transport::protection::Protection;
use crate::wire::mbms::{self, Subchannel};

/// The two messages, ready to send, and the general purpose subchannel.
pub struct Subchannels {
    map: Vec<u8>,
    unmap: Vec<u8>,
    pub(super) general_purpose: SocketAddr,
    pub(super) protection: Option<Box<Protection>>,
}

impl Subchannels {
    /// `None` for a bearer that needs no mapping.
    pub fn of((bearer, group): (&Arc<PlacedLeg>, &str)) -> Option<Box<Self>> {
        let mapping = bearer.setup.options().mapping()?;
        let [floor, media, _] = bearer.setup.addresses();
        let subchannel = Subchannel {
            media: media?,
            floor_port: floor?.port(),
            audio_line: mapping.audio_line,
            floor_line: mapping.floor_line,
        };
        let ssrc = bearer.dialect().floor_ssrc.unwrap_or(bearer.own.floor_out);
        let key = bearer.setup.control_srtcp();
        Some(Box::new(Self {
            map: mbms::map(ssrc, group, &mapping.tmgi, &subchannel),
            unmap: mbms::unmap(ssrc, group),
            general_purpose: mapping.control,
            protection: key.map(|key| Protection::new(key, ssrc)),
        }))
    }

    pub(super) fn message(&self, mapping: Mapping) -> &[u8] {
        if mapping == Mapping::Map {
            &self.map
        } else {
            &self.unmap
        }
    }
}
