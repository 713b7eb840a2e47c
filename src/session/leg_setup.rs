//! A leg as the relay works with it.
//!
//! JSON and TOML bring a [`LegBody`], in which any key can go with any other. It is checked once,
//! and becomes a [`LegSetup`], in which a wrong combination cannot be written.

use std::net::SocketAddr;
use std::sync::Arc;

use super::keys::Keys;
use super::{Addresses, Invalid, LegBody, LegKind, Options, PackedText, SdpType};
use crate::floor::{Names, Profile};
use crate::wire::sdp;
use crate::wire::srtcp::MasterKey;

#[derive(Clone, Debug, PartialEq)]
pub struct LegSetup {
    /// They are empty unless it is a participant.
    names: Names,
    reach: Reach,
    keys: Option<Box<Keys>>,
    options: Arc<Options>,
}

/// How the relay knows where the peer is.
#[derive(Clone, Debug, PartialEq)]
pub enum Reach {
    ByAddress(Addresses),
    BySdp(SdpStep),
}

/// The last step of offer and answer that was asked of a leg.
#[derive(Clone, Debug, PartialEq)]
pub enum SdpStep {
    OurOffer,
    /// The peer has refused our offer.
    Rollback,
    Theirs(TheirSdp),
}

#[derive(Clone, Debug, PartialEq)]
pub struct TheirSdp {
    /// Any keys in it have been struck out.
    pub text: PackedText,
    pub purpose: Purpose,
    /// Its implicit request upgrades the call to an emergency or an imminent peril call.
    pub is_upgrade: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Offer,
    Answer,
    /// The API's client has not said. It is an answer if an offer of ours waits for one.
    Unstated,
}

impl SdpStep {
    pub fn theirs(text: &str, purpose: Purpose, is_upgrade: bool) -> Self {
        Self::Theirs(TheirSdp {
            text: PackedText::new(&sdp::without_keys(text)),
            purpose,
            is_upgrade,
        })
    }
}

impl LegSetup {
    /// `earlier` is the leg that it replaces, whose keys the body may name by their MKIs alone.
    pub fn parse(body: &LegBody, kind: LegKind, earlier: Option<&Self>) -> Result<Self, Invalid> {
        body.check(kind)?;
        Self::convert(body, kind, earlier)
    }

    /// A stored leg is not checked again, since it has to open even if the rules have become stricter.
    pub fn from_stored(body: &LegBody, kind: LegKind) -> Result<Self, Invalid> {
        Self::convert(body, kind, None)
    }

    fn convert(body: &LegBody, kind: LegKind, earlier: Option<&Self>) -> Result<Self, Invalid> {
        let none = Keys::default();
        let known = earlier.and_then(|earlier| earlier.keys.as_deref());
        let keys = Keys::resolve(body, kind, known.unwrap_or(&none))?;
        let is_upgrade = body.upgrade == Some(true);
        let reach = match (&body.sdp, body.sdp_type) {
            _ if !body.is_negotiated(kind) => Reach::ByAddress(body.addresses()),
            (None, Some(SdpType::Rollback)) => Reach::BySdp(SdpStep::Rollback),
            (None, _) => Reach::BySdp(SdpStep::OurOffer),
            (Some(text), sdp_type) => {
                let purpose = match sdp_type {
                    Some(SdpType::Offer) => Purpose::Offer,
                    Some(SdpType::Answer) => Purpose::Answer,
                    _ => Purpose::Unstated,
                };
                Reach::BySdp(SdpStep::theirs(text, purpose, is_upgrade))
            }
        };
        Ok(Self {
            names: Names::new(
                body.id.as_deref().unwrap_or_default(),
                body.user.as_deref().unwrap_or_default(),
                body.functional_alias.as_deref(),
            ),
            reach,
            keys: (keys != none).then(|| Box::new(keys)),
            options: Options::shared(body.options(), kind),
        })
    }

    /// The body that sets the leg up as it is, keys included.
    pub fn body(&self) -> LegBody {
        let named = |name: &str| (!name.is_empty()).then(|| name.into());
        let mut body = LegBody {
            id: named(self.id()),
            user: named(self.user()),
            functional_alias: self.names.alias().map(Into::into),
            srtcp: self.srtcp().map(|key| Box::new(key.into())),
            srtcp_next: self.srtcp_next().map(|key| Box::new(key.into())),
            control_srtcp: self.control_srtcp().map(|key| Box::new(key.into())),
            ..self.options.written.clone()
        };
        match &self.reach {
            Reach::ByAddress(addresses) => [body.floor, body.media, body.rtcp] = addresses.given(),
            Reach::BySdp(SdpStep::OurOffer) => {}
            Reach::BySdp(SdpStep::Rollback) => body.sdp_type = Some(SdpType::Rollback),
            Reach::BySdp(SdpStep::Theirs(theirs)) => {
                body.sdp = Some(theirs.text.unpack());
                body.sdp_type = match theirs.purpose {
                    Purpose::Offer => Some(SdpType::Offer),
                    Purpose::Answer => Some(SdpType::Answer),
                    Purpose::Unstated => None,
                };
                if theirs.is_upgrade {
                    body.upgrade = Some(true);
                }
            }
        }
        body
    }

    /// The same leg, at another step of offer and answer. It must not be the bearer.
    #[must_use]
    pub fn at(&self, step: SdpStep) -> Self {
        Self {
            reach: Reach::BySdp(step),
            ..self.clone()
        }
    }

    pub fn id(&self) -> &str {
        self.names.id()
    }

    pub fn user(&self) -> &str {
        self.names.user()
    }

    pub fn kind(&self) -> LegKind {
        self.options.kind()
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// An address in SDP is the peer's choice, so only a test that the operator has addressed is trusted.
    pub fn may_point_at_this_node(&self) -> bool {
        self.options().is_test && !matches!(self.reach(), Reach::BySdp(_))
    }

    pub fn reach(&self) -> &Reach {
        &self.reach
    }

    pub fn their_sdp(&self) -> Option<&TheirSdp> {
        match &self.reach {
            Reach::BySdp(SdpStep::Theirs(theirs)) => Some(theirs),
            _ => None,
        }
    }

    /// The text of the peer's description.
    pub fn sdp(&self) -> Option<String> {
        Some(self.their_sdp()?.text.unpack())
    }

    pub fn srtcp(&self) -> Option<&MasterKey> {
        self.keys.as_ref()?.floor.as_ref()
    }

    pub fn srtcp_next(&self) -> Option<&MasterKey> {
        self.keys.as_ref()?.next.as_ref()
    }

    /// The same leg, once its peer has used `srtcp_next`.
    #[must_use]
    pub fn with_next_key(&self) -> Self {
        let mut setup = self.clone();
        if let Some(keys) = &mut setup.keys {
            keys.promote();
        }
        setup
    }

    /// The MKI that `srtcp` had before [`Self::with_next_key`]. It is stored, but is no part of the body.
    pub fn replaced_mki(&self) -> Option<[u8; 4]> {
        self.keys.as_ref()?.replaced
    }

    pub fn set_replaced_mki(&mut self, mki: Option<[u8; 4]>) {
        if let Some(keys) = &mut self.keys {
            keys.replaced = mki;
        }
    }

    pub fn control_srtcp(&self) -> Option<&MasterKey> {
        self.keys.as_ref()?.control.as_ref()
    }

    /// The peer's addresses for floor control, speech and RTCP, unless SDP decides them.
    pub fn addresses(&self) -> [Option<SocketAddr>; 3] {
        match &self.reach {
            Reach::ByAddress(addresses) => addresses.in_full(),
            Reach::BySdp(_) => [None; 3],
        }
    }

    /// Whether both have the same addresses, or the same SDP but for its version.
    pub fn is_same_peer_as(&self, other: &Self) -> bool {
        let unversioned = |leg: &Self| leg.sdp().map(|text| sdp::without_version(&text));
        self.reach == other.reach
            || (self.addresses() == other.addresses() && unversioned(self) == unversioned(other))
    }

    /// What the floor has to know of a participant.
    pub fn profile(&self) -> Profile {
        let mut profile = match self.options.participant() {
            Some(options) => options.profile.clone(),
            None => Profile::named(Names::default()),
        };
        profile.names = self.names.clone();
        profile
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_leg_comes_back_whole_and_shares_its_options_with_those_that_are_alike() {
        let key = json!({"master_key": "00".repeat(16), "master_salt": "00".repeat(12), "mki": "00000001"});
        let bodies = [
            json!({"id": "a", "user": "sip:a", "functional_alias": "sip:chief", "floor": "127.0.0.1:1", "queueing": true}),
            json!({"id": "b", "user": "sip:b", "floor": "127.0.0.1:3", "dispatcher": true, "upgrade": false}),
            json!({"id": "c", "user": "sip:c", "floor": "[::1]:1", "media": "[::1]:2", "rtcp": "[::1]:2", "queueing": true}),
            json!({"id": "d", "user": "sip:d", "sdp": "v=0", "sdp_type": "offer", "upgrade": true, "srtcp": key, "queueing": true}),
        ];
        let bodies = bodies.map(|body| from_value::<LegBody>(body).unwrap());
        let legs = bodies
            .each_ref()
            .map(|body| LegSetup::parse(body, LegKind::Participant, None).unwrap());
        assert_eq!(legs.each_ref().map(LegSetup::body), bodies);
        assert_eq!(
            legs.each_ref()
                .map(|leg| Arc::ptr_eq(&leg.options, &legs[0].options)),
            [true, false, true, true]
        );
    }
}
