//! The floor control server interface, subclause by subclause (TS 24.380 6.5.4). It has no state of its own.
//!
//! A message from the controller comes here with its last reference taken off, and with the `path` that this named.
//! That is the first step of 6.5.4.6 to 6.5.4.11 and of 6.5.4.17. The session's release (6.5.4.14, 6.5.4.15) is the
//! end of the [`Call`](crate::floor::Call), and the split (6.5.4.16) its change of role.

use super::participant_interface::{ParticipantInterface, State};
use super::sender::{introduced, tracked};
use crate::discard::Discard;
use crate::floor::group::Group;
use crate::floor::group::announcer::is_dual;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::speaker::Speaker;
use crate::floor::{Hears, Leg, MAX_TALKERS, Reference, Route, Step, Turn};
use crate::wire::Message;
use crate::wire::codes::{id, indicator};

pub struct ServerInterface<'a> {
    pub group: &'a mut Group,
    pub participants: &'a mut ParticipantInterface,
    pub step: &'a mut Step,
}

impl<'a> ServerInterface<'a> {
    /// 6.5.4.2.
    pub fn on_floor_request(mut self, request: Request) -> Result<&'a mut Request, Discard> {
        self.forward(&request.path, &introduced(&self.group.settings, &request))?;
        let request = self.group.queue.store(request, self.step.now);
        request.is_listed = request.can_queue;
        self.step.mark(request, Turn::Asked);
        Ok(request)
    }

    /// 6.5.4.3. Returns the request that it withdraws.
    pub fn on_floor_release(
        &mut self,
        path: &Path,
        release: &Message,
    ) -> Result<Option<Request>, Discard> {
        self.forward(path, release)?;
        Ok(self.group.withdraw(path, self.step))
    }

    /// 6.5.4.4 and 6.5.4.5, and the first step of the two above.
    pub fn forward(&mut self, path: &Path, message: &Message) -> Result<(), Discard> {
        self.step.send(
            Leg::Controller,
            tracked(&self.group.roster, &self.group.settings, path, message)?,
        );
        Ok(())
    }

    /// 6.5.4.6, for a request that has been taken out of the queue. Returns the talkers that it replaces.
    pub fn on_floor_granted(&mut self, request: Request, granted: Message) -> Vec<Talker> {
        let (path, bits) = (request.path.clone(), granted.number(id::FLOOR_INDICATOR));
        let mut speakers: Vec<Speaker> = Vec::new();
        if granted.indicates(indicator::MULTI_TALKER) && !is_dual(&granted) {
            let others = self
                .group
                .announcer
                .speakers()
                .iter()
                .filter(|other| !other.is_same_as(&request.speaker()));
            speakers.extend(others.take(usize::from(MAX_TALKERS) - 1).cloned());
        }
        speakers.push(request.speaker());
        let taken = self.group.floor_taken(&speakers, bits);

        let replaced = self.end_permissions_for(&granted);
        self.participants
            .on_floor_granted(self.group, request, granted, self.step);
        self.group.announce(taken, &[path.participant], self.step);
        replaced
    }

    /// What the Floor Taken that follows a grant does to those who talked until then.
    pub fn end_permissions_for(&mut self, granted: &Message) -> Vec<Talker> {
        let oldest = self
            .group
            .talkers
            .find(|_| self.group.talkers.len() >= MAX_TALKERS.into());
        let ends = |talker: &Talker| {
            State::after_grant_to_another(talker, granted) == State::HasNoPermission
                || oldest.as_ref() == Some(talker.path())
        };
        self.group.end_permissions(ends, true, self.step)
    }

    /// 6.5.4.7.
    pub fn on_floor_deny(&mut self, path: &Path, deny: Message) {
        let cause = deny.number(id::REJECT_CAUSE).unwrap_or_default();
        self.participants.send(path, deny, self.step);
        if let Some(request) = self.group.queue.remove(path) {
            self.group.on_denied(request, cause, self.step);
        }
    }

    /// 6.5.4.8 and 6.5.4.9, with Track Info: it is renumbered on its last hop.
    pub fn on_idle_or_taken_for_one(&mut self, path: &Path, message: Message) -> bool {
        let (announcer, mut audience) = self.group.audience();
        let is_admitted = audience.admits(path, &message, self.step);
        if is_admitted {
            let message = if path.is_direct() {
                announcer.number(message)
            } else {
                message
            };
            self.participants.send(path, message, self.step);
        }
        is_admitted
    }

    /// 6.5.4.8, without Track Info. Returns the talkers whose permission it ends.
    pub fn on_floor_idle(&mut self, idle: Message, except: &[Reference]) -> Vec<Talker> {
        let ends =
            |talker: &Talker| State::after_floor_idle(talker, &idle) == State::HasNoPermission;
        let ended = self.group.end_permissions(ends, false, self.step);
        if !is_dual(&idle) {
            self.empty_the_passive_queue();
        }
        self.forget_an_override_by(&ended, &idle);
        let idle = self.group.announce(idle, except, self.step);
        // The end of an override reaches its talker even if that hears only the other.
        for path in ended
            .iter()
            .filter(|talker| talker.overriding && is_dual(&idle))
            .map(Talker::path)
        {
            let hears = self
                .group
                .roster
                .profile(path.participant)
                .map(|profile| profile.hears);
            if hears == Ok(Hears::Overridden) && !except.contains(&path.participant) {
                self.on_idle_or_taken_for_one(&Path::direct(path.participant), idle.clone());
            }
        }
        ended
    }

    /// 6.5.4.8 item 3. The requests stay open, because a request and a Floor Idle can cross on the wire.
    pub fn empty_the_passive_queue(&mut self) {
        self.group
            .queue
            .iter_mut()
            .for_each(|request| request.is_listed = false);
    }

    /// 6.5.4.9, without Track Info. Returns the talkers whose permission it ends.
    pub fn on_floor_taken(&mut self, taken: Message, except: &[Reference]) -> Vec<Talker> {
        let named = Speaker::all_in(&taken);
        let ends = |talker: &Talker| {
            State::after_floor_taken(talker, &taken, &named) == State::HasNoPermission
        };
        let ended = self.group.end_permissions(ends, true, self.step);
        // A lone talker is not told of itself. Its relay is, if it no longer overrides anyone.
        let mut except = except.to_vec();
        for talker in self
            .group
            .talkers
            .iter_mut()
            .filter(|talker| talker.is_among(&named))
        {
            let is_promoted = !is_dual(&taken) && std::mem::take(&mut talker.overriding);
            let is_alone = named.len() == 1 && !taken.indicates(indicator::MULTI_TALKER);
            except.extend(
                (is_alone && (talker.path().is_direct() || !is_promoted))
                    .then_some(talker.path().participant),
            );
        }
        self.forget_an_override_by(&ended, &taken);
        self.group.announce(taken, &except, self.step);
        ended
    }

    fn forget_an_override_by(&mut self, ended: &[Talker], message: &Message) {
        if !is_dual(message) && ended.iter().any(|talker| talker.overriding) {
            self.group.announcer.forget_override();
        }
    }

    /// 6.5.4.10.
    pub fn on_floor_revoke(&mut self, path: &Path, revoke: Message) {
        self.participants
            .on_floor_revoke(self.group, path, revoke, self.step);
    }

    /// 6.5.4.11, and any other message for one participant that changes nothing here.
    pub fn pass_down(&mut self, path: &Path, message: Message) {
        self.participants.send(path, message, self.step);
    }

    /// 6.5.4.13. (6.5.4.12 is [`Announcer::voice_of`](crate::floor::group::announcer::Announcer::voice_of).)
    pub fn on_media_from_participant(
        &mut self,
        from: Reference,
        ssrc: u32,
        is_speech: bool,
    ) -> Result<Route, Discard> {
        let (voice, up) = self
            .group
            .on_media(from, ssrc, is_speech, self.step)
            .ok_or(Discard::NoPermission)?;
        Ok(Route { voice, up })
    }

    /// 6.5.4.17. Ours: one with no Track Info goes to all. Returns the talkers that it names, who stop.
    pub fn on_floor_release_multi_talker(
        &mut self,
        path: Option<&Path>,
        release: Message,
    ) -> Vec<Talker> {
        let named = Speaker::all_in(&release);
        let ends = |talker: &Talker| !talker.is_provisional() && talker.request.is_among(&named);
        let ended = self.group.end_permissions(ends, true, self.step);
        self.group.record_release(&release);
        match path {
            Some(path) => self.pass_down(path, release),
            None => self
                .group
                .audience()
                .1
                .send(&release, |_| true, &[], self.step),
        }
        ended
    }
}
