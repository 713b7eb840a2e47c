//! The parties to one call, kept in step with the call's legs.

use std::collections::HashMap;

use tracing::warn;

use super::context::Outbox;
use super::party::{ESTABLISHED, Party};
use crate::control::{Change, LegName};
use crate::sip::tag::Tag;
use crate::store::CallOwner;

#[derive(Default)]
pub struct Parties {
    by_tag: HashMap<Tag, Box<Party>>,
    by_leg: HashMap<LegName, Tag>,
}

impl Parties {
    pub fn is_empty(&self) -> bool {
        self.by_tag.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Tag, &Party)> {
        self.by_tag.iter().map(|(tag, party)| (*tag, &**party))
    }

    pub fn any(&self, is_wanted: impl Fn(&Party) -> bool) -> bool {
        self.iter().any(|(_, party)| is_wanted(party))
    }

    pub fn tags_where(&self, is_wanted: impl Fn(&Party) -> bool) -> Vec<Tag> {
        self.iter()
            .filter(|(_, party)| is_wanted(party))
            .map(|(tag, _)| tag)
            .collect()
    }

    /// Whether a member is in the call, or on its way in.
    pub fn has_a_member(&self) -> bool {
        self.any(Party::is_a_member)
    }

    pub fn get(&self, tag: Tag) -> Option<&Party> {
        self.by_tag.get(&tag).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, tag: Tag) -> Option<&mut Party> {
        self.by_tag.get_mut(&tag).map(Box::as_mut)
    }

    pub fn of(&self, leg: &LegName) -> Option<&Party> {
        self.get(*self.by_leg.get(leg)?)
    }

    /// Returns the party that had its leg until now.
    pub fn add(&mut self, party: Party) -> Option<Party> {
        let earlier = self
            .by_leg
            .insert(party.leg.clone(), party.tag)
            .and_then(|tag| self.by_tag.remove(&tag));
        self.by_tag.insert(party.tag, Box::new(party));
        earlier.map(|earlier| *earlier)
    }

    fn forget(&mut self, tag: Tag) -> Option<Party> {
        let party = self.by_tag.remove(&tag)?;
        self.by_leg.remove(&party.leg);
        Some(*party)
    }

    /// Takes a party out of the call, and sends it nothing. Without its controller, the call splits (10.1.1.5.2.4).
    pub fn remove(&mut self, tag: Tag, change: &mut Change) -> Option<Party> {
        let party = self.forget(tag)?;
        if let Ok(mut draft) = change.draft()
            && party.has_a_leg()
        {
            draft.leave(&party.leg);
            if party.leg == LegName::Controller {
                draft.split();
                draft.forget_controller();
            }
        }
        Some(party)
    }

    pub fn hang_up(&mut self, tag: Tag, change: &mut Change, out: &mut Outbox) {
        if let Some(party) = self.remove(tag, change) {
            party.hang_up(out);
        }
    }

    pub fn hang_up_all(&mut self, change: &mut Change, out: &mut Outbox) {
        for tag in self.tags_where(|_| true) {
            self.hang_up(tag, change, out);
        }
    }

    /// Catches up with what has happened to the call elsewhere: in the API, or in an earlier process.
    pub fn follow_call(&mut self, change: &mut Change, out: &mut Outbox) {
        if self.is_empty() {
            return self.adopt_stored_dialogs(change, out);
        }
        let has_gone = |party: &Party| {
            let Some(call) = change.call() else {
                return true;
            };
            match call.legs.get(&party.leg) {
                Some(placed) if party.is_in() => !call.dialogs.contains_key(&placed.leg),
                Some(_) => false,
                None => party.has_a_leg(),
            }
        };
        for tag in self.tags_where(has_gone) {
            if let Some(party) = self.forget(tag) {
                party.hang_up(out);
            }
        }
    }

    fn adopt_stored_dialogs(&mut self, change: &mut Change, out: &Outbox) {
        let Ok(mut draft) = change.draft() else {
            return;
        };
        let (call, mut orphans, mut offered) = (draft.call(), Vec::new(), Vec::new());
        for placed in call.legs.iter() {
            let leg = LegName::of(&placed.setup);
            let Some(dialog) = call.dialogs.get(&placed.leg) else {
                // Its INVITE has ended with the process. The API can give a call of ours no such leg but by a merge.
                let is_unanswered = placed.negotiated().is_some_and(|terms| !terms.are_agreed());
                let is_unfinished = leg == LegName::Controller && !call.record.merged_in;
                if call.record.owner == CallOwner::Sip
                    && (is_unfinished || (is_unanswered && placed.answer_deadline().is_some()))
                {
                    orphans.push(leg);
                }
                continue;
            };
            match (
                Tag::parse(&dialog.local_tag),
                out.settings.find(dialog.partner.as_deref()),
            ) {
                (Some(tag), Some(peer)) => {
                    offered.extend(placed.has_offered().then(|| leg.clone()));
                    self.add(Party {
                        tag,
                        leg,
                        peer,
                        dialog: dialog.clone(),
                        phase: ESTABLISHED,
                        is_stored: true,
                    });
                }
                _ => {
                    warn!(
                        partner = dialog.partner.as_deref(),
                        "a stored dialog is left out, since its partner is no longer configured"
                    );
                    orphans.push(leg);
                }
            }
        }
        for leg in offered {
            // The answer to our re-INVITE is lost. If the leg cannot go back, it goes on as it is.
            let _ = draft.roll_back(&leg);
        }
        for leg in orphans {
            draft.leave(&leg);
            if leg == LegName::Controller {
                draft.split();
            }
        }
    }

    /// Hands the call the dialogs that have changed, so that they are stored before their messages are sent.
    pub fn store_dialogs(&mut self, change: &mut Change) {
        let Ok(mut draft) = change.draft() else {
            return;
        };
        for party in self.by_tag.values_mut() {
            if party.is_in() && !party.is_stored {
                draft.set_dialog(party.leg.clone(), party.dialog.clone());
                party.is_stored = true;
            }
        }
    }
}
