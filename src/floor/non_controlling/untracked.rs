//! Messages from the controller that have no Track Info. Some servers never echo it, so the addressee is worked out.

use std::time::Duration;

use super::down::is_cancel_notification;
use crate::discard::Discard;
use crate::floor::path::Path;
use crate::floor::request::Talker;
use crate::floor::{Call, Note, Step};
use crate::wire::codes::{id, position};
use crate::wire::{Kind, Message};

/// A server repeats a Floor Granted for this long (T20 and C20). It is less than T1, after which it may grant another.
const GRANT_REPEATS: Duration = Duration::from_millis(3500);

impl Call {
    pub(super) fn on_untracked(&mut self, message: Message, step: &mut Step) -> Result<(), Discard> {
        if matches!(message.kind(), Kind::FloorTaken | Kind::FloorIdle) {
            self.acknowledge_upstream(&message, step);
            self.on_news_for_all(message, step);
            return Ok(());
        }
        // Even a server that echoes may leave it out of a Floor Ack, or of a Floor Revoke that answers no request.
        self.relay.echoes &= matches!(message.kind(), Kind::FloorRevoke | Kind::FloorAck);
        let path = self.addressee(&message, step).ok_or(Discard::NoAddressee)?;
        step.notes.push(Note::Untracked);
        if !self.deliver(&path, path.address(message.clone()), step)? {
            self.acknowledge_upstream(&message, step);
        }
        Ok(())
    }

    /// The path that the SSRC field names, or else the only one that can be meant.
    fn addressee(&self, message: &Message, step: &Step) -> Option<Path> {
        let talkers = || self.talkers.iter().map(|talker| &talker.claim);
        let requests = || self.requests.iter().map(|request| &request.claim);
        if let Some(ssrc) = message.named_ssrc() {
            let mut named =
                talkers().chain(requests()).filter(|claim| claim.ssrc == Some(ssrc)).map(|claim| &claim.path);
            if let Some(path) = named.next().filter(|&first| named.all(|other| other == first)) {
                return Some(path.clone());
            }
            // It names a stream of ours. If that is no talker's any more, the message is not for the next one.
            let may_be_ours = self.streams.is_echo(ssrc, None, step.now) || self.relay.is_recovering(step.now);
            if may_be_ours && message.kind() == Kind::FloorRevoke {
                // Which of a relay's users has that stream is for that relay to say.
                let talker = self.talkers.iter().find(|talker| talker.stream == Some(ssrc))?;
                return Some(Path::direct(talker.claim.path.participant));
            }
        }
        if let known @ Some(_) = self.addressee_by_history(message, step) {
            return known;
        }
        let due = || self.relay.answers_due.paths(message.kind(), step.now).collect::<Vec<_>>();
        let talking = || talkers().map(|claim| &claim.path).collect();
        let open = || requests().map(|claim| &claim.path).collect();
        let candidates: Vec<&Path> = match message.kind() {
            Kind::FloorRevoke => talking(),
            Kind::FloorGranted if self.requests.is_empty() => talking(),
            Kind::FloorQueuePositionInfo if self.requests.is_empty() => due(),
            Kind::FloorAck => due(),
            Kind::QueuedFloorRequests if !is_cancel_notification(message) => due(),
            _ => open(),
        };
        match candidates[..] {
            [only] if self.participants.contains_key(&only.participant) => Some(only.clone()),
            _ => None,
        }
    }

    /// The talker whose Floor Granted this repeats, or the request that was last asked after.
    fn addressee_by_history(&self, message: &Message, step: &Step) -> Option<Path> {
        let is_repeat = |talker: &&Talker| {
            let is_same = |(grant, at): &(Message, _)| {
                step.now < *at + GRANT_REPEATS && grant.clone().without(id::TRACK_INFO) == *message
            };
            !talker.released && talker.revoked.is_none() && talker.grant.as_ref().is_some_and(is_same)
        };
        match message.queue_info() {
            _ if message.kind() == Kind::FloorGranted => Some(self.talkers.iter().find(is_repeat)?.claim.path.clone()),
            // Only a question gets this answer, and such a server is asked about one request at a time.
            Some((position::NOT_QUEUED, _)) => {
                self.relay.asked_after.clone().filter(|path| self.request_at(path).is_some())
            }
            _ => None,
        }
    }
}
