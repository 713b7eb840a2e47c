//! The `b=AS` of a speech line: its highest bit rate with all headers, at one packet in 20 ms.

use super::Codec;

/// The speech bits in one frame of each mode (RFC 4867 3.6).
const AMR_BITS: [u32; 8] = [95, 103, 118, 134, 148, 159, 204, 244];
const AMR_WB_BITS: [u32; 9] = [132, 177, 253, 285, 317, 365, 397, 461, 477];
/// The highest bit rate of EVS, in kbit/s.
const EVS_RATE: f32 = 128.0;
const PACKETS_PER_SECOND: u32 = 50;
const UDP_AND_RTP: u32 = 8 + 12;
/// The tag of AES-GCM, and the longest MKI of TS 33.180.
const SRTP: u32 = 16 + 8;

/// In kbit/s. `None` for a codec whose rate we do not know.
pub fn application_specific(codec: &Codec, is_ipv6: bool) -> Option<u32> {
    let ip = if is_ipv6 { 40 } else { 20 };
    let protection = if codec.is_protected() { SRTP } else { 0 };
    let channels = codec.encoding.split('/').nth(2);
    let channels: u8 = channels.map_or(Ok(1), str::parse).ok()?;
    let octets = ip + UDP_AND_RTP + protection + payload(codec)? * u32::from(channels);
    Some((octets * 8 * PACKETS_PER_SECOND).div_ceil(1000))
}

fn payload(codec: &Codec) -> Option<u32> {
    let name = codec.encoding.split('/').next()?.to_ascii_uppercase();
    match &*name {
        "AMR" => amr_payload(codec, &AMR_BITS),
        "AMR-WB" => amr_payload(codec, &AMR_WB_BITS),
        "EVS" => {
            let highest = codec
                .parameter("br")
                .and_then(|range| range.rsplit('-').next()?.parse().ok());
            let rate = highest.unwrap_or(EVS_RATE).min(EVS_RATE);
            Some(2 + (rate * 2.5).ceil() as u32)
        }
        "PCMU" | "PCMA" | "G722" => Some(160),
        "GSM" => Some(33),
        "G729" => Some(20),
        _ => None,
    }
}

/// RFC 4867 4.3 and 4.4.
fn amr_payload(codec: &Codec, bits_by_mode: &[u32]) -> Option<u32> {
    let bits = match codec.modes() {
        Some(modes) => bits_by_mode.get(modes.ilog2() as usize)?,
        None => bits_by_mode.last()?,
    };
    // Each option beyond octet alignment adds one octet at most.
    Some(match codec.format().len() as u32 {
        0 => (10 + bits).div_ceil(8),
        options => 1 + options + bits.div_ceil(8),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_codec_its_highest_mode_and_the_ip_version() {
        for (encoding, parameters, expected) in [
            ("AMR-WB/16000/1", "", [Some(41), Some(49)]),
            ("AMR-WB/16000", "mode-set=0,1,2", [Some(30), Some(38)]),
            ("AMR/8000", "octet-align=1", [Some(30), Some(38)]),
            ("EVS/16000", "br=5.9-24.4", [Some(42), Some(50)]),
            ("PCMA/8000", "", [Some(80), Some(88)]),
            ("opus/48000/2", "", [None, None]),
        ] {
            let codec = Codec {
                encoding: encoding.into(),
                parameters: Some(parameters.into()),
                ..Codec::amr_wb()
            };
            let rates = [false, true].map(|is_ipv6| application_specific(&codec, is_ipv6));
            assert_eq!(rates, expected, "{encoding} {parameters}");
        }
    }
}
