//! Writing our own offer or answer.

use std::net::SocketAddr;

use super::{Codec, Direction, Line, Parameters, bandwidth};

const FMTP: &str = "a=fmtp:MCPTT ";

/// All of our description that does not depend on the ports.
#[derive(Clone, Debug)]
pub struct Ours {
    /// The offer's `t=` line (RFC 3264 section 6).
    pub timing: Option<String>,
    pub layout: Vec<Line>,
    pub codec: Codec,
    /// The payload type of `telephone-event`.
    pub key_presses: Option<u8>,
    pub direction: Direction,
    pub rtcp_mux: bool,
    pub parameters: Parameters,
}

impl Ours {
    pub fn write(
        &self,
        session_id: u32,
        version: u32,
        floor: SocketAddr,
        media: SocketAddr,
    ) -> String {
        let address = format!(
            "IN IP{} {}",
            if floor.is_ipv4() { 4 } else { 6 },
            floor.ip()
        );
        let origin = format!("o=- {session_id} {version} {address}");
        let timing = self.timing.as_deref().unwrap_or("t=0 0").into();
        let mut lines = vec![
            "v=0".into(),
            origin,
            "s=-".into(),
            format!("c={address}"),
            timing,
        ];
        for line in &self.layout {
            match line {
                Line::Speech => self.write_speech(media, &mut lines),
                Line::Floor => {
                    lines.push(format!("m=application {} udp MCPTT", floor.port()));
                    lines.extend(
                        (self.parameters != Parameters::default())
                            .then(|| format!("{FMTP}{}", self.parameters)),
                    );
                }
                Line::Declined(declined) => lines.push(declined.clone()),
            }
        }
        lines.join("\r\n") + "\r\n"
    }

    fn write_speech(&self, media: SocketAddr, lines: &mut Vec<String>) {
        let Codec {
            profile,
            payload_type,
            encoding,
            parameters,
        } = &self.codec;
        let key_presses = self.key_presses.zip(self.codec.clock_rate());
        let mut formats = payload_type.to_string();
        if let Some((number, _)) = key_presses {
            formats += &format!(" {number}");
        }
        lines.push(format!("m=audio {} {profile} {formats}", media.port()));
        lines.push("i=speech".into());
        if let Some(rate) = bandwidth::application_specific(&self.codec, media.is_ipv6()) {
            lines.push(format!("b=AS:{rate}"));
        }
        lines.push(format!("a=rtpmap:{payload_type} {encoding}"));
        if let Some(parameters) = parameters {
            lines.push(format!("a=fmtp:{payload_type} {parameters}"));
        }
        if let Some((number, rate)) = key_presses {
            lines.push(format!("a=rtpmap:{number} telephone-event/{rate}"));
            lines.push(format!("a=fmtp:{number} 0-15"));
        }
        // These are the values of TS 26.114. The relay itself passes packets of any length.
        lines.extend(["a=ptime:20".into(), "a=maxptime:240".into()]);
        lines.push(if self.rtcp_mux {
            "a=rtcp-mux".into()
        } else {
            format!("a=rtcp:{}", media.port() + 1)
        });
        lines.push(format!("a={}", self.direction));
    }
}

/// Our answer to an implicit request, once that has been granted.
pub fn with_granted(answer: &str) -> String {
    answer.replacen(&format!("\n{FMTP}"), &format!("\n{FMTP}mc_granted;"), 1)
}
