//! The parameters in `a=fmtp:MCPTT`.

use std::fmt;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Parameters {
    pub queueing: bool,
    pub priority: Option<u8>,
    pub implicit_request: bool,
    pub granted: bool,
    pub ssrc: Option<u32>,
    pub floor_ssrc: Option<u32>,
}

impl Parameters {
    /// What counts of an answer to this offer (TS 24.380 14.4), which never asks for the floor.
    pub fn within(self, offer: Self) -> Self {
        Self {
            queueing: self.queueing && offer.queueing,
            priority: self.priority.min(offer.priority),
            floor_ssrc: offer.floor_ssrc.and(self.floor_ssrc),
            ..Self::default()
        }
    }

    /// Takes in one line's parameters. Peers part them with semicolons, colons or spaces, and some that they send are
    /// unknown or misspelt: those are passed over.
    pub(super) fn read(&mut self, text: &str) -> Result<(), String> {
        let tight = text
            .split('=')
            .map(str::trim)
            .collect::<Vec<_>>()
            .join("=")
            .to_ascii_lowercase();
        for parameter in tight.split([';', ':', ' ', '\t']) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let is_set = !matches!(value, "0" | "false");
            let ssrc = || {
                value
                    .parse()
                    .map(Some)
                    .map_err(|_| format!("{name} must be a number of 32 bits"))
            };
            match name {
                "mc_queueing" => self.queueing = is_set,
                "mc_implicit_request" => self.implicit_request = is_set,
                "mc_granted" => self.granted = is_set,
                "mc_priority" => {
                    self.priority = Some(
                        value
                            .parse()
                            .map_err(|_| "mc_priority must be from 0 to 255")?,
                    )
                }
                "mc_ssrc" => self.ssrc = ssrc()?,
                "mc_floor_ssrc" => self.floor_ssrc = ssrc()?,
                _ => {}
            }
        }
        Ok(())
    }
}

impl fmt::Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = [
            self.queueing.then(|| "mc_queueing".to_owned()),
            self.priority
                .map(|priority| format!("mc_priority={priority}")),
            self.granted.then(|| "mc_granted".to_owned()),
            self.implicit_request
                .then(|| "mc_implicit_request".to_owned()),
            self.ssrc.map(|ssrc| format!("mc_ssrc={ssrc}")),
            self.floor_ssrc.map(|ssrc| format!("mc_floor_ssrc={ssrc}")),
        ];
        f.write_str(&all.into_iter().flatten().collect::<Vec<_>>().join(";"))
    }
}
