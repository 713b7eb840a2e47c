//! A script for our own controller.
//!
//! The users' requests and releases are played as they are. The recorded server may also have moved the floor for
//! reasons that the capture does not show: a timer, a user beyond it, a request from before the capture began. So
//! wherever its floor changed hands, the old talker yields and the new one claims, if they have not done so already.

use std::collections::HashSet;
use std::time::Duration;

use bytes::Bytes;

use super::{Action, Script, far_ssrcs, priority, ssrc_of};
use crate::tools::replay::cast::{Line, Scene};
use crate::wire::Kind;
use crate::wire::codes::{indicator, position};

struct Writer<'a> {
    script: &'a mut Script,
    far_ssrcs: HashSet<u32>,
    /// Who has the recorded floor, and with which SSRC.
    talker: Option<(usize, u32)>,
    /// The users that floor control has involved so far.
    involved: HashSet<usize>,
}

pub fn write(scene: &Scene, script: &mut Script) {
    let mut writer = Writer {
        script,
        far_ssrcs: far_ssrcs(scene),
        talker: None,
        involved: HashSet::new(),
    };
    let mut speech = scene.speech.iter().peekable();
    for line in &scene.front {
        while let Some((time, user, packet)) = speech.next_if(|(time, ..)| *time < line.time) {
            writer.on_speech(*time, *user, packet);
        }
        writer.involved.extend(line.user);
        if line.is_up {
            writer.on_user_message(line)
        } else {
            writer.on_server_message(line)
        }
    }
    speech.for_each(|(time, user, packet)| writer.on_speech(*time, *user, packet));

    // Each pass leaves the floor as it found it.
    if let Some(end) = script.cues.last().map(|cue| cue.at) {
        (0..=script.far_end()).for_each(|actor| script.cue(end, actor, Action::Yield));
    }
}

impl Writer<'_> {
    fn on_speech(&mut self, time: Duration, user: Option<usize>, packet: &Bytes) {
        let actor = user.unwrap_or(self.script.far_end());
        if self.talker.is_none() && !self.involved.contains(&actor) {
            self.hand_over(time, ssrc_of(packet).map(|ssrc| (actor, ssrc)));
        }
        self.script.cue(time, actor, Action::Speak(packet.clone()));
    }

    fn on_user_message(&mut self, line: &Line) {
        let Some(user) = line.user else { return };
        match line.kind() {
            // One who cannot queue would get no answer until the talker stops, and could not be told from one that
            // the relay has forgotten.
            Kind::FloorRequest => {
                self.script.users[user].queueing |=
                    self.script.is_pre_emptive(priority(&line.message));
            }
            Kind::FloorRelease => _ = self.talker.take_if(|(talker, _)| *talker == user),
            Kind::FloorQueuePositionRequest => {}
            // Our server asks for none.
            Kind::FloorAck => return,
            _ => return self.script.left_out += 1,
        }
        self.script
            .cue(line.time, user, Action::Say(line.message.clone()));
    }

    fn on_server_message(&mut self, line: &Line) {
        let (message, far_end) = (&line.message, self.script.far_end());
        let talker = self.talker.map(|(talker, _)| talker);
        let is_for_talker = line.user.is_some() && line.user == talker;
        let is_shared = message.indicates(indicator::DUAL_FLOOR | indicator::MULTI_TALKER);
        let is_refusal = line.kind() == Kind::FloorDeny
            || message
                .queue_info()
                .is_some_and(|(place, _)| place == position::NOT_QUEUED);
        match (
            line.kind(),
            line.user,
            message
                .named_ssrc()
                .filter(|ssrc| self.far_ssrcs.contains(ssrc)),
        ) {
            (Kind::FloorGranted, Some(user), _) => {
                self.hand_over(line.time, Some((user, self.script.users[user].ssrc)))
            }
            (Kind::FloorTaken, _, Some(ssrc)) if !is_shared => {
                self.hand_over(line.time, Some((far_end, ssrc)))
            }
            (Kind::FloorTaken, ..) if is_for_talker && !is_shared => {
                self.hand_over(line.time, None)
            }
            (Kind::FloorIdle, ..)
                if is_for_talker || line.user.is_none() || talker == Some(far_end) =>
            {
                self.hand_over(line.time, None);
            }
            (_, Some(user), _) if is_refusal && !is_for_talker => {
                self.script.cue(line.time, user, Action::Yield)
            }
            _ => {}
        }
    }

    fn hand_over(&mut self, time: Duration, next: Option<(usize, u32)>) {
        let previous = std::mem::replace(&mut self.talker, next);
        let is_same = |(actor, ssrc): (usize, u32)| {
            next.is_some_and(|next| {
                next.0 == actor && (next.1 == ssrc || actor != self.script.far_end())
            })
        };
        if previous.is_some_and(is_same) {
            return;
        }
        previous
            .into_iter()
            .for_each(|(actor, _)| self.script.cue(time, actor, Action::Yield));
        next.into_iter()
            .for_each(|(actor, ssrc)| self.script.cue(time, actor, Action::Claim(ssrc)));
    }
}
