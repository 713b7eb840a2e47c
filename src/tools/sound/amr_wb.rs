//! AMR-WB (TS 26.190), in the RTP payloads of RFC 4867.

use anyhow::{Result, bail, ensure};
use codec_core::codecs::amr::{
    AmrCodec, AmrFrameType, AmrMode, AmrPacket, AmrPayloadCodec, AmrPayloadConfig, AmrPayloadFrame,
    AmrVariant,
};
use codec_core::types::{CodecConfig, CodedFrame, FrameKind, VariableRateCodec};

use super::FRAME;
use crate::control::guests::SpeechFormat;
use crate::session::text::printable;

const WIDEBAND: AmrVariant = AmrVariant::WideBand;
/// 23.85 kbit/s.
const BEST_MODE: u8 = 8;

pub type Frame = AmrPayloadFrame;

/// How a call packs its frames, and the best mode that it allows.
pub struct Format {
    packing: AmrPayloadCodec,
    /// The other alignment, if nothing has been negotiated.
    alternative: Option<AmrPayloadCodec>,
    mode: u8,
}

impl Format {
    /// `is_octet_aligned` counts only for a call that has negotiated nothing.
    pub fn of(call: &SpeechFormat, is_octet_aligned: bool) -> Result<Self> {
        ensure!(
            !call.encrypted,
            "the call's speech is protected end to end, and the relay has no key to it"
        );
        let encoding = call.encoding.to_ascii_uppercase();
        ensure!(
            matches!(&*encoding, "AMR-WB/16000" | "AMR-WB/16000/1"),
            "the call's codec is {}, and only AMR-WB with one channel can be spoken or heard",
            printable(&call.encoding)
        );
        let mut config = AmrPayloadConfig::bandwidth_efficient(WIDEBAND);
        config.octet_aligned = is_octet_aligned && !call.negotiated;
        for option in &call.packing {
            match option.as_str() {
                "octet-aligned" => config.octet_aligned = true,
                "crc" => config.crc = true,
                "robust-sorting" => config.robust_sorting = true,
                other => bail!(
                    "the call's speech has {}, which cannot be spoken or heard",
                    printable(other)
                ),
            }
        }
        let alternative = AmrPayloadConfig {
            octet_aligned: !config.octet_aligned,
            ..config
        };
        let modes = call
            .modes
            .iter()
            .filter_map(|&mode| u8::try_from(mode).ok());
        Ok(Self {
            packing: AmrPayloadCodec::new(config)?,
            alternative: (!call.negotiated)
                .then(|| AmrPayloadCodec::new(alternative))
                .transpose()?,
            mode: modes
                .filter(|&mode| mode <= BEST_MODE)
                .max()
                .unwrap_or(BEST_MODE),
        })
    }

    /// One payload for each 20 ms. The last is filled up with silence.
    pub fn encode(&self, samples: &[i16]) -> Result<Vec<Vec<u8>>> {
        let config = CodecConfig::amr_wb().with_amr_mode_set(&[self.mode]);
        let mut codec = AmrCodec::new(&config.with_amr_dtx(false))?;
        let kind = AmrFrameType::Speech(AmrMode::new(WIDEBAND, self.mode)?);
        let mut payloads = Vec::new();
        for chunk in samples.chunks(FRAME) {
            let mut frame = [0; FRAME];
            frame[..chunk.len()].copy_from_slice(chunk);
            let frame = Frame::new(kind, true, codec.encode_frame(&frame)?.data)?;
            payloads.push(self.packing.pack(&AmrPacket::single(frame))?);
        }
        Ok(payloads)
    }

    /// `None` if it is not AMR-WB in this format.
    pub fn unpack(&self, payload: &[u8]) -> Option<Vec<Frame>> {
        for packing in std::iter::once(&self.packing).chain(&self.alternative) {
            // The frames' types fix the length, which tells the two alignments apart (RFC 4867 4.5.1).
            if let Ok(packet) = packing.unpack(payload)
                && packing
                    .pack(&packet)
                    .is_ok_and(|again| again.len() == payload.len())
            {
                return Some(packet.frames);
            }
        }
        None
    }
}

/// The decoder of one talker's stream.
pub struct Decoder {
    codec: AmrCodec,
    /// That of the last speech, which frames without speech go on in.
    mode: u8,
    /// The talker pauses, and sends only a description of the background now and then.
    is_pausing: bool,
}

impl Decoder {
    pub fn new() -> Result<Self> {
        Ok(Self {
            codec: AmrCodec::new(&CodecConfig::amr_wb())?,
            mode: 0,
            is_pausing: false,
        })
    }

    /// 20 ms of sound. For a frame that has not come, that is made up from the earlier ones.
    pub fn decode(&mut self, frame: Option<Frame>) -> Vec<i16> {
        let frame = frame.unwrap_or_else(Frame::no_data);
        let kind = match frame.frame_type {
            AmrFrameType::Speech(mode) => {
                (self.mode, self.is_pausing) = (mode.index(), false);
                FrameKind::Speech
            }
            AmrFrameType::Sid(_) => {
                self.is_pausing = true;
                FrameKind::ComfortNoise
            }
            AmrFrameType::NoData if self.is_pausing => FrameKind::NoData,
            AmrFrameType::NoData | AmrFrameType::SpeechLost => FrameKind::Lost,
        };
        let coded = CodedFrame {
            kind,
            mode: self.mode,
            quality_ok: frame.quality_ok,
            data: frame.data,
        };
        self.codec.decode_frame(&coded).unwrap_or_default()
    }
}
