//! A leg's description in the form that a node keeps, which is a fifth of the size for most legs.
//!
//! Legs differ in their names and addresses, and mostly agree in all their other keys. So they share those.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::{SocketAddr, SocketAddrV4};
use std::sync::Arc;

use super::leg_body::addresses;
use super::{LegBody, SrtcpBody};
use crate::floor::{Names, Profile};

/// A new leg's keys are compared with this many sets that were used lately.
const REMEMBERED: usize = 32;

thread_local! {
    static RECENT: RefCell<VecDeque<Arc<LegBody>>> = RefCell::default();
}

#[derive(Clone, Debug, PartialEq)]
pub struct LegSetup {
    names: Names,
    own: Own,
    shared: Arc<LegBody>,
}

#[derive(Clone, Debug, PartialEq)]
enum Own {
    Usual {
        floor: SocketAddrV4,
        media: SocketAddrV4,
    },
    Other(Box<OwnKeys>),
}

#[derive(Clone, Debug, PartialEq)]
struct OwnKeys {
    /// `floor`, `media` and `rtcp`, as they were given.
    addresses: [Option<SocketAddr>; 3],
    sdp: Option<String>,
    /// `srtcp` and `control_srtcp`.
    keys: [Option<Box<SrtcpBody>>; 2],
}

impl From<LegBody> for LegSetup {
    fn from(mut spec: LegBody) -> Self {
        let keys = [spec.srtcp.take(), spec.control_srtcp.take()];
        let own = match (
            [spec.floor.take(), spec.media.take(), spec.rtcp.take()],
            spec.sdp.take(),
            keys,
        ) {
            (
                [
                    Some(SocketAddr::V4(floor)),
                    Some(SocketAddr::V4(media)),
                    None,
                ],
                None,
                [None, None],
            ) => Own::Usual { floor, media },
            (addresses, sdp, keys) => Own::Other(
                OwnKeys {
                    addresses,
                    sdp,
                    keys,
                }
                .into(),
            ),
        };
        Self {
            names: spec.names(),
            own,
            shared: share(LegBody {
                id: None,
                user: None,
                functional_alias: None,
                ..spec
            }),
        }
    }
}

fn share(keys: LegBody) -> Arc<LegBody> {
    RECENT.with_borrow_mut(|recent| {
        let known = recent
            .iter()
            .position(|known| **known == keys)
            .and_then(|index| recent.remove(index));
        recent.truncate(REMEMBERED - 1);
        recent
            .push_front_mut(known.unwrap_or_else(|| keys.into()))
            .clone()
    })
}

impl LegSetup {
    /// The description, whole again.
    pub fn spec(&self) -> LegBody {
        let [floor, media, rtcp] = self.given();
        let [id, user] =
            [self.id(), self.names.user()].map(|name| (!name.is_empty()).then(|| name.into()));
        let [srtcp, control_srtcp] =
            [self.srtcp(), self.control_srtcp()].map(|key| key.cloned().map(Box::new));
        let sdp = self.sdp().map(String::from);
        LegBody {
            id,
            user,
            functional_alias: self.names.alias().map(Into::into),
            floor,
            media,
            rtcp,
            sdp,
            srtcp,
            control_srtcp,
            ..LegBody::clone(&self.shared)
        }
    }

    /// All its keys but its names, the addresses, `sdp` and those for SRTCP.
    pub fn options(&self) -> &LegBody {
        &self.shared
    }

    /// Empty unless it is a participant.
    pub fn id(&self) -> &str {
        self.names.id()
    }

    pub fn sdp(&self) -> Option<&str> {
        if let Own::Other(own) = &self.own {
            own.sdp.as_deref()
        } else {
            None
        }
    }

    pub fn srtcp(&self) -> Option<&SrtcpBody> {
        if let Own::Other(own) = &self.own {
            own.keys[0].as_deref()
        } else {
            None
        }
    }

    pub fn control_srtcp(&self) -> Option<&SrtcpBody> {
        if let Own::Other(own) = &self.own {
            own.keys[1].as_deref()
        } else {
            None
        }
    }

    /// See [`LegBody::addresses`].
    pub fn addresses(&self) -> [Option<SocketAddr>; 3] {
        let [floor, media, rtcp] = self.given();
        addresses(floor, media, rtcp)
    }

    pub fn profile(&self) -> Profile {
        self.shared.profile(self.names.clone())
    }

    fn given(&self) -> [Option<SocketAddr>; 3] {
        match &self.own {
            Own::Usual { floor, media } => [Some((*floor).into()), Some((*media).into()), None],
            Own::Other(own) => own.addresses,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_leg_comes_back_whole_and_shares_its_options_with_those_that_are_alike() {
        let legs = [
            json!({"id": "a", "user": "sip:a", "functional_alias": "sip:chief", "floor": "127.0.0.1:1", "media": "127.0.0.1:2", "queueing": true}),
            json!({"id": "b", "floor": "127.0.0.1:3", "dispatcher": true}),
            json!({"id": "c", "floor": "[::1]:1", "media": "[::1]:2", "rtcp": "[::1]:2", "queueing": true}),
            json!({"id": "d", "sdp": "v=0", "srtcp": {"mki": "00000001"}, "queueing": true}),
        ];
        let legs = legs.map(|leg| from_value::<LegBody>(leg).unwrap());
        let kept = legs.clone().map(LegSetup::from);
        assert_eq!(kept.each_ref().map(LegSetup::spec), legs);
        assert_eq!(
            kept.each_ref()
                .map(|leg| Arc::ptr_eq(&leg.shared, &kept[0].shared)),
            [true, false, true, true]
        );
    }
}
