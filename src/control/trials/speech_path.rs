//! What the controller's leg says about whether our speech can be heard there.
//!
//! No server confirms that it has passed speech on, so a test can find a fault here, and never prove
//! that there is none.

use crate::control::calls::Calls;
use crate::control::error::Error;
use crate::transport::remote::Plane;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SpeechPath {
    NoAddress,
    OnHold,
    /// Floor control goes up under one SSRC that the server has asked for, and speech under others.
    UnknownSsrcs,
    Open,
}

impl SpeechPath {
    /// `None` if the call has no controller.
    pub async fn of(calls: &Calls, call: &str) -> Result<Option<Self>, Error> {
        let mut locked = calls.lock(call).await?;
        let Some(controller) = locked.existing()?.call.legs.controller() else {
            return Ok(None);
        };
        let options = controller.setup.options();
        let has_single_ssrc = options.controller().is_some_and(|it| it.single_ssrc);
        Ok(Some(
            if controller.remote().addresses[Plane::Media as usize].is_none() {
                Self::NoAddress
            } else if controller.negotiated().is_some_and(|terms| terms.on_hold) {
                Self::OnHold
            } else if options.dialect.floor_ssrc.is_some() && !has_single_ssrc {
                Self::UnknownSsrcs
            } else {
                Self::Open
            },
        ))
    }

    /// Why nobody at the partner can hear us, if that is certain.
    pub fn fault(self) -> Option<&'static str> {
        match self {
            Self::NoAddress => Some(
                "The controller's leg has no address for speech, so its users hear none of ours.",
            ),
            Self::OnHold => Some(
                "The controller's SDP has put the call on hold, so its users hear none of our speech.",
            ),
            Self::UnknownSsrcs | Self::Open => None,
        }
    }

    /// What is left for a person to check.
    pub fn doubt(self) -> &'static str {
        if self == Self::UnknownSsrcs {
            "Whether the partner's users hear our speech. They may well not: a server that needs `floor_ssrc` \
             often drops speech under any other SSRC, which `single_ssrc` mends. Have one of them listen."
        } else {
            "Whether the partner's users hear our speech, since no server confirms that. Have one of them listen."
        }
    }
}
