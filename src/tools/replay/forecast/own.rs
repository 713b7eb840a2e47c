//! A relay and our own controller together, as the users see them: one talker, and a queue by priority (6.3.4).

use std::sync::Arc;
use std::time::Duration;

use super::{Exchange, Forecast, Pattern, announced_ssrc};
use crate::tools::replay::script::{Action, Cue, Script, priority};
use crate::wire::{Kind, Message};

/// A relay repeats a request that has waited for a second, and passes the further answer on.
const POLLED_AFTER: Duration = Duration::from_millis(900);

pub struct Own {
    script: Arc<Script>,
    talker: Option<Claim>,
    is_revoked: bool,
    queue: Vec<Claim>,
    /// Who has had to wait, and so may be told again and again how things stand.
    has_waited: Vec<bool>,
    /// Who has had the Floor Idle that the controller sends when the relay joins it.
    is_briefed: Vec<bool>,
}

#[derive(Clone, Copy)]
struct Claim {
    actor: usize,
    ssrc: u32,
    priority: u8,
}

type Expected = Vec<(usize, Pattern)>;

impl Own {
    pub fn new(script: Arc<Script>) -> Self {
        let nobody = vec![false; script.far_end() + 1];
        Self {
            script,
            talker: None,
            is_revoked: false,
            queue: Vec::new(),
            has_waited: nobody.clone(),
            is_briefed: nobody,
        }
    }

    fn talks(&self, actor: usize) -> bool {
        self.talker.is_some_and(|talker| talker.actor == actor)
    }

    fn claim_of(&self, actor: usize) -> Option<&Claim> {
        self.talker
            .iter()
            .chain(&self.queue)
            .find(|claim| claim.actor == actor)
    }

    fn on_request(&mut self, claim: Claim) -> Expected {
        let Claim {
            actor, priority, ..
        } = claim;
        let Some(talker) = self.talker else {
            return self.grant(claim);
        };
        if talker.actor == actor {
            self.talker = Some(Claim { priority, ..talker });
            let mut expected = vec![(actor, Pattern::Any(Kind::FloorGranted))];
            let is_urgent = |next: &Claim| self.script.is_pre_emptive(next.priority);
            self.is_revoked =
                !self.script.is_pre_emptive(priority) && self.queue.first().is_some_and(is_urgent);
            expected.extend(
                self.is_revoked
                    .then_some((actor, Pattern::Any(Kind::FloorRevoke))),
            );
            return expected;
        }
        if self
            .script
            .users
            .get(actor)
            .is_some_and(|user| !user.queueing)
        {
            return vec![(actor, Pattern::Any(Kind::FloorDeny))];
        }
        let same = self
            .queue
            .iter()
            .position(|earlier| (earlier.actor, earlier.priority) == (actor, priority));
        self.queue.retain(|earlier| earlier.actor != actor);
        let place = same.unwrap_or_else(|| {
            self.queue
                .partition_point(|other| other.priority >= priority)
        });
        self.queue.insert(place, claim);
        self.has_waited[actor] = true;

        let mut expected = vec![(actor, Pattern::Any(Kind::FloorQueuePositionInfo))];
        if self.script.is_pre_emptive(priority)
            && !self.script.is_pre_emptive(talker.priority)
            && !self.is_revoked
        {
            self.is_revoked = true;
            expected.push((talker.actor, Pattern::Any(Kind::FloorRevoke)));
        }
        expected
    }

    fn on_release(&mut self, actor: usize) -> Expected {
        self.queue.retain(|claim| claim.actor != actor);
        match self.talker {
            None => vec![(actor, Pattern::Any(Kind::FloorIdle))],
            Some(talker) if talker.actor != actor => {
                vec![(actor, Pattern::About(Kind::FloorTaken, talker.ssrc))]
            }
            Some(_) if self.queue.is_empty() => {
                self.talker = None;
                (0..=self.script.far_end())
                    .map(|actor| (actor, Pattern::Any(Kind::FloorIdle)))
                    .collect()
            }
            Some(_) => {
                let next = self.queue.remove(0);
                self.grant(next)
            }
        }
    }

    fn grant(&mut self, claim: Claim) -> Expected {
        (self.talker, self.is_revoked) = (Some(claim), false);
        let kind = |actor| {
            if actor == claim.actor {
                Kind::FloorGranted
            } else {
                Kind::FloorTaken
            }
        };
        (0..=self.script.far_end())
            .map(|actor| (actor, Pattern::About(kind(actor), claim.ssrc)))
            .collect()
    }
}

impl Forecast for Own {
    fn skips(&self, cue: &Cue) -> bool {
        match cue.action {
            Action::Speak(_) => !self.talks(cue.actor),
            Action::Claim(_) => self.claim_of(cue.actor).is_some(),
            Action::Yield => self.claim_of(cue.actor).is_none(),
            // What a talker is told then depends on whether it has spoken yet.
            Action::Say(ref message) if self.talks(cue.actor) => match message.kind() {
                Kind::FloorRequest => self.is_revoked,
                kind => kind == Kind::FloorQueuePositionRequest,
            },
            Action::Say(_) | Action::Tell(..) => false,
        }
    }

    fn may_cut_speech(&self, cue: &Cue) -> bool {
        let is_release =
            matches!(&cue.action, Action::Say(message) if message.kind() == Kind::FloorRelease);
        self.talks(cue.actor) && (is_release || matches!(cue.action, Action::Yield))
    }

    fn play(
        &mut self,
        &Cue {
            actor, ref action, ..
        }: &Cue,
    ) -> Option<Exchange> {
        let message = match action {
            Action::Say(message) => message.clone(),
            Action::Claim(ssrc) => Message::new(Kind::FloorRequest, *ssrc),
            Action::Yield => Message::new(Kind::FloorRelease, self.claim_of(actor)?.ssrc),
            Action::Speak(_) | Action::Tell(..) => return None,
        };
        let mut expected = match message.kind() {
            Kind::FloorRequest => self.on_request(Claim {
                actor,
                ssrc: announced_ssrc(&message),
                priority: priority(&message),
            }),
            Kind::FloorRelease => self.on_release(actor),
            _ => {
                self.has_waited[actor] = true;
                vec![(actor, Pattern::Any(Kind::FloorQueuePositionInfo))]
            }
        };
        expected.extend(
            message
                .asks_for_ack()
                .then_some((actor, Pattern::Any(Kind::FloorAck))),
        );
        let grants = expected
            .iter()
            .any(|(_, pattern)| matches!(pattern, Pattern::About(Kind::FloorGranted, _)));
        Some(Exchange {
            message,
            expected,
            grants,
        })
    }

    /// Positions change, the controller repeats them, and the relay asks after them. Where such a message crosses a
    /// Floor Release, the relay repeats the release, and that is answered too.
    fn excuses(&mut self, actor: usize, message: &Message) -> bool {
        use Kind::*;
        let is_upkeep = matches!(
            message.kind(),
            FloorQueuePositionInfo | FloorGranted | FloorTaken | FloorIdle
        );
        let is_briefing =
            message.kind() == FloorIdle && !std::mem::replace(&mut self.is_briefed[actor], true);
        (is_briefing || (is_upkeep && self.has_waited[actor])) && message.track_info().is_none()
    }

    fn answered(&mut self, user: usize, after: Duration) {
        self.has_waited[user] |= after >= POLLED_AFTER;
    }
}
