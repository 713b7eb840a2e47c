//! What follows when a leg's SRTCP key changes.

use std::sync::Arc;
use std::time::Instant;

use super::resources::Shared;
use super::running::RunningCall;
use crate::session::LegKind;

/// A peer has used its leg's `srtcp_next`. The worker has changed over, and the set-up has to follow.
pub struct Promotion {
    pub call: Arc<str>,
    pub kind: LegKind,
    pub participant: Arc<str>,
    pub mki: [u8; 4],
}

pub fn follow(call: &mut RunningCall, shared: &Shared, now: Instant) {
    while let Some(leg) = call.peers.with_key_news.pop_first() {
        let Some(peer) = call.peers.get_mut(leg) else {
            continue;
        };
        let Some(protection) = &mut peer.protection else {
            continue;
        };
        let (news, kind) = (protection.take_news(), LegKind::from(leg));
        if let Some(mki) = news.promoted {
            // That fails only when the node is stopping.
            let _ = shared.promotions.send(Promotion {
                call: call.id.clone(),
                kind,
                participant: peer.placed.setup.id().into(),
                mki,
            });
        }
        if news.reports > 0 && kind != LegKind::Bearer {
            call.keep_alives.show_key(leg, news.reports, now);
        }
    }
}
