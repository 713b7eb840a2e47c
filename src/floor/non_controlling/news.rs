//! The controller's word on who talks: Floor Taken, Floor Idle and Floor Release Multi Talker (6.5.4.8, 6.5.4.9).

use crate::floor::announcer::Announcement;
use crate::floor::path::Path;
use crate::floor::request::Talker;
use crate::floor::speaker::Speaker;
use crate::floor::timer::Repeat;
use crate::floor::{Call, Hears, Leg, Reference, Step};
use crate::wire::codes::{id, indicator};
use crate::wire::{Kind, Message};

impl Call {
    pub(super) fn on_news_for_all(&mut self, news: Message, step: &mut Step) {
        if self.is_awaiting_verdict() {
            return;
        }
        (self.relay.probe, self.relay.unannounced, self.relay.confirmed) = (Repeat::STOPPED, None, None);
        self.spread(news, None, step);
    }

    /// Returns the copy for that path, unless it is held back.
    pub(super) fn on_news_for_one(&mut self, path: &Path, news: Message, step: &mut Step) -> Option<Message> {
        let Some(index) = self.talker_at(path) else {
            if is_plain_idle(&news) && !self.is_awaiting_verdict() {
                self.empty_the_queue();
            }
            return Some(if path.is_direct() { self.board.number(news) } else { news });
        };
        if self.is_awaiting_verdict() {
            return None;
        }
        let for_all = news.clone().without(id::TRACK_INFO);
        let shares_the_floor = news.indicates(indicator::DUAL_FLOOR | indicator::MULTI_TALKER) && !is_plain_idle(&news);
        if !shares_the_floor || self.talkers[index].released {
            self.end_permission(index, step);
        }
        let numbered = self.spread(for_all, Some(path), step);
        Some(if path.is_direct() { numbered.with_ack(news.asks_for_ack()) } else { news })
    }

    /// What answers a probe goes to all, unless they know it already.
    pub(super) fn on_probe_answer(&mut self, answer: Message, step: &mut Step) {
        if !matches!(answer.kind(), Kind::FloorTaken | Kind::FloorIdle) {
            return;
        }
        if self.is_about_the_overridden(&answer) {
            self.correct_the_overridden(answer, step);
        } else if self.relay.probe.is_running() || !self.is_known(&answer) {
            self.on_news_for_all(answer, step);
        } else {
            (self.relay.confirmed, self.relay.unannounced) = (Some(step.now), None);
        }
    }

    /// A probe's answer has a Floor Taken for each talker, so the one without the dual floor bit ends no override.
    fn is_about_the_overridden(&self, answer: &Message) -> bool {
        let is_plain_taken = answer.kind() == Kind::FloorTaken && !answer.indicates(indicator::DUAL_FLOOR);
        let is_another =
            |overriding: &Speaker| !Speaker::all_in(answer).iter().any(|named| named.is_same_as(overriding));
        is_plain_taken && !self.is_awaiting_verdict() && self.board.overriding_speaker().is_some_and(is_another)
    }

    fn correct_the_overridden(&mut self, taken: Message, step: &mut Step) {
        let first = Announcement::of(&taken);
        self.end_permission_where(|talker| !talker.overriding && !talker.claim.is_among(&first.speakers), step);
        if !are_same(self.board.speakers(), &first.speakers) {
            // Another relay would take it for the end of the override, and finds out by its own probe.
            let taken = self.board.number(taken.with_ack(false));
            let talks = |reference| self.talkers.iter().any(|talker| talker.claim.path.participant == reference);
            self.send_to_all(
                &taken,
                |reference, known| !known.is_relay && known.profile.hears != Hears::Overriding && !talks(reference),
                step,
            );
        }
        self.board.current = Some(first);
    }

    pub(super) fn on_release_multi_talker(&mut self, release: Message, step: &mut Step) {
        let named = Speaker::all_in(&release);
        self.end_permission_where(|talker| talker.provisional.is_none() && talker.claim.is_among(&named), step);
        self.announce_release(release, step);
    }

    /// Ends the permissions that the news ends, and tells everyone but the `addressee`, who gets a copy of its own.
    fn spread(&mut self, news: Message, addressee: Option<&Path>, step: &mut Step) -> Message {
        let named = Announcement::of(&news).speakers;
        let is_dual = news.indicates(indicator::DUAL_FLOOR);
        let is_multi = news.indicates(indicator::MULTI_TALKER) || named.len() > 1;
        let mut except: Vec<Reference> = addressee.iter().map(|path| path.participant).collect();
        let is_addressee = |talker: &Talker| addressee == Some(&talker.claim.path);

        // The end of an override reaches its talker even if that hears only the other.
        let unheard: Vec<Reference> =
            (self.talkers.iter().filter(|talker| talker.overriding && is_dual && named.is_empty()))
                .map(|talker| talker.claim.path.participant)
                .filter(|talker| self.hears(*talker) == Hears::Overridden && !except.contains(talker))
                .collect();

        let ends = |talker: &Talker| match is_dual {
            true => talker.overriding && !talker.is_among(&named),
            false => !talker.is_among(&named) && !is_addressee(talker),
        };
        self.end_permission_where(ends, step);
        for talker in self.talkers.iter_mut().filter(|talker| talker.claim.is_among(&named)) {
            // A relay has to learn that its user no longer overrides anyone.
            let is_promoted = talker.overriding && !is_dual && !talker.claim.path.is_direct();
            talker.overriding &= is_dual;
            if !is_multi && !is_promoted {
                except.push(talker.claim.path.participant);
            }
        }
        if is_plain_idle(&news) {
            self.empty_the_queue();
        }
        let numbered = self.announce(news, &except, step);
        unheard.into_iter().for_each(|talker| step.send(Leg::Participant(talker), numbered.clone()));
        numbered
    }

    /// The requests stay open, because a request and a Floor Idle can cross on the wire.
    fn empty_the_queue(&mut self) {
        for request in &mut self.requests {
            (request.queued, request.told) = (false, None);
        }
    }

    /// A merge that has gone unanswered leaves our talker talking, but not over speech from the controller.
    pub(in crate::floor) fn give_way(&mut self, step: &mut Step) {
        if let Some(index) = self.talkers.iter().position(|talker| talker.provisional.is_some())
            && !self.is_awaiting_verdict()
        {
            self.revoke_provisional(index, step);
        }
    }

    /// After a merge, the controller's news is older than our talker's request until that has been answered.
    fn is_awaiting_verdict(&self) -> bool {
        self.talkers.iter().any(|talker| {
            let is_asking =
                || self.request_at(&talker.claim.path).is_some_and(|at| self.requests[at].repeat.is_running());
            talker.provisional.is_some_and(|provisional| provisional.until.is_some() || is_asking())
        })
    }

    /// Whether the participants have been told just this, and no permission here contradicts it.
    fn is_known(&self, news: &Message) -> bool {
        let named = Announcement::of(news).speakers;
        let is_dual = news.indicates(indicator::DUAL_FLOOR);
        let is_same = match (is_dual, &self.board.overriding) {
            (true, None) => named.is_empty(),
            (true, Some(overriding)) => are_same(&overriding.speakers, &named),
            (false, None) => self.board.current.is_some() && are_same(self.board.speakers(), &named),
            (false, Some(_)) => false,
        };
        let agrees = |talker: &Talker| talker.claim.is_among(&named) || (is_dual && !talker.overriding);
        is_same && self.talkers.iter().all(agrees)
    }
}

fn is_plain_idle(news: &Message) -> bool {
    news.kind() == Kind::FloorIdle && !news.indicates(indicator::DUAL_FLOOR)
}

fn are_same(these: &[Speaker], those: &[Speaker]) -> bool {
    these.len() == those.len() && these.iter().zip(those).all(|(this, that)| this == that || this.is_same_as(that))
}
