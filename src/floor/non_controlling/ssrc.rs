//! Our talkers' SSRCs, where the controller cannot know them.
//!
//! If the controller's leg has a `floor_ssrc` or a key, every request reaches it under the same header SSRC. It then
//! names each of our talkers by that, and we put the right one back.

use crate::floor::Call;
use crate::floor::Reference;
use crate::floor::path::Path;
use crate::floor::request::Talker;
use crate::wire::codes::{id, indicator};
use crate::wire::{Field, Kind, Message};

impl Call {
    pub(super) fn restore_ssrcs(&self, message: Message) -> Message {
        let Some(shared) = self.settings.upstream_ssrc else { return message };
        if let Some(Field::ListOfSsrcs(listed)) = message.field(id::SSRCS).filter(|_| !self.talkers.is_empty()) {
            // One who has released is the likeliest to be missing from the list.
            let (staying, leaving): (Vec<&Talker>, _) = self.talkers.iter().partition(|talker| !talker.released);
            let mut ours = staying.into_iter().chain(leaving).filter_map(|talker| talker.claim.ssrc);
            let restored =
                listed.into_iter().map(|ssrc| if ssrc == shared { ours.next().unwrap_or(ssrc) } else { ssrc });
            return message.set(Field::ListOfSsrcs(restored.collect()));
        }
        match self.meant_by(&message).filter(|_| message.named_ssrc() == Some(shared)) {
            Some(ssrc) => message.set(Field::Ssrc(ssrc)),
            None => message,
        }
    }

    fn meant_by(&self, message: &Message) -> Option<u32> {
        let talker = match message.kind() {
            Kind::FloorTaken => {
                self.talkers.iter().max_by_key(|talker| talker.overriding == message.indicates(indicator::DUAL_FLOOR))
            }
            Kind::FloorReleaseMultiTalker => self.talkers.iter().min_by_key(|talker| {
                let is_named = talker.claim.user.is_some() && talker.claim.user == message.uri(id::USER_ID);
                (!is_named, !talker.released, talker.revoked.is_none(), talker.heard)
            }),
            _ => {
                let path = message.pop_reference().map(|(reference, rest)| Path::of(Reference(reference), &rest));
                let claims = self
                    .requests
                    .iter()
                    .map(|request| &request.claim)
                    .chain(self.talkers.iter().map(|talker| &talker.claim));
                let mut meant = claims.filter(|claim| path.as_ref().is_none_or(|path| claim.path == *path));
                let first = meant.next()?;
                return first.ssrc.filter(|_| meant.all(|other| other.path == first.path));
            }
        };
        talker?.claim.ssrc
    }
}
