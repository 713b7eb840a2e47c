//! Writing our own offer or answer.

use std::net::SocketAddr;

use super::{Codec, Direction, Line, Parameters};

const FMTP: &str = "a=fmtp:MCPTT ";

/// All of our description that does not depend on the ports.
#[derive(Clone, Debug)]
pub struct Ours {
    /// The offer's `t=` line (RFC 3264 section 6).
    pub timing: Option<String>,
    pub layout: Vec<Line>,
    pub codec: Codec,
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
                Line::Speech => {
                    let Codec {
                        profile,
                        payload_type,
                        encoding,
                        parameters,
                    } = &self.codec;
                    lines.push(format!("m=audio {} {profile} {payload_type}", media.port()));
                    lines.extend([
                        "i=speech".into(),
                        format!("a=rtpmap:{payload_type} {encoding}"),
                    ]);
                    lines.extend(
                        parameters
                            .iter()
                            .map(|parameters| format!("a=fmtp:{payload_type} {parameters}")),
                    );
                    lines.push(if self.rtcp_mux {
                        "a=rtcp-mux".into()
                    } else {
                        format!("a=rtcp:{}", media.port() + 1)
                    });
                    lines.push(format!("a={}", self.direction));
                }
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
}

/// Our answer to an implicit request, once that has been granted.
pub fn with_granted(answer: &str) -> String {
    answer.replacen(&format!("\n{FMTP}"), &format!("\n{FMTP}mc_granted;"), 1)
}
