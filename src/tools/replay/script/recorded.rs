//! A script in which the recorded server is played as the controller.

use std::collections::HashSet;
use std::time::Duration;

use super::{Action, Script, far_ssrcs};
use crate::tools::replay::cast::{FAN_OUT, Line, Scene};
use crate::wire::Kind;
use crate::wire::codes::{id, indicator};

pub fn write(scene: &Scene, script: &mut Script) {
    for (line, user) in scene
        .front
        .iter()
        .filter(|line| line.is_up)
        .filter_map(|line| Some((line, line.user?)))
    {
        match line.kind() {
            // Nothing tells when it has taken effect, so what its sender should hear could not be known.
            Kind::UnicastMediaFlowControl => script.left_out += 1,
            _ => script.cue(line.time, user, Action::Say(line.message.clone())),
        }
    }
    let far_end = script.far_end();
    let told = if scene.trunk.is_empty() {
        as_controller(scene)
    } else {
        addressed(&scene.trunk, script)
    };
    // A server begins an override with a plain Floor Idle (6.3.6.3.2). What a relay makes of that depends on the speed.
    let begins_override = |idle: &Line, next: &Line| {
        let is_dual = |line: &Line| line.message.indicates(indicator::DUAL_FLOOR);
        idle.kind() == Kind::FloorIdle
            && !is_dual(idle)
            && is_dual(next)
            && next.time <= idle.time + FAN_OUT
    };
    for (index, &(line, user)) in told.iter().enumerate() {
        if told
            .get(index + 1)
            .is_some_and(|(next, _)| begins_override(line, next))
        {
            script.left_out += 1;
            continue;
        }
        script.cue(line.time, far_end, Action::Tell(user, line.message.clone()));
    }
    for (time, user, packet) in &scene.speech {
        script.cue(
            *time,
            user.unwrap_or(far_end),
            Action::Speak(packet.clone()),
        );
    }
    script.cues.sort_by_key(|cue| cue.at);
}

fn is_for_all(kind: Kind) -> bool {
    matches!(
        kind,
        Kind::FloorTaken | Kind::FloorIdle | Kind::FloorReleaseMultiTalker
    )
}

/// A controller's messages, each with its user. One that does not echo Track Info is taken to mean the user that it
/// names, else the talker for a Floor Revoke, else the last to be heard from.
fn addressed<'a>(trunk: &'a [Line], script: &Script) -> Vec<(&'a Line, Option<usize>)> {
    let (mut told, mut latest, mut talker) = (Vec::new(), None, None);
    for line in trunk {
        if line.is_up {
            latest = line.user;
        } else if is_for_all(line.kind()) {
            told.push((line, line.user));
        } else {
            let named = || {
                script
                    .users
                    .iter()
                    .position(|user| Some(user.ssrc) == line.message.named_ssrc())
            };
            let user = line
                .user
                .or_else(named)
                .or(if line.kind() == Kind::FloorRevoke {
                    talker
                } else {
                    latest
                });
            if line.kind() == Kind::FloorGranted {
                talker = user;
            }
            told.extend(user.map(|user| (line, Some(user))));
        }
    }
    told
}

/// What a server that talks to each participant would have told a relay: one copy of what is for all, and no Floor
/// Taken about the relay's own talker.
fn as_controller(scene: &Scene) -> Vec<(&Line, Option<usize>)> {
    let far_ssrcs = far_ssrcs(scene);
    let local_ssrcs: HashSet<u32> = scene.front.iter().filter_map(Line::user_ssrc).collect();
    let grants = scene
        .front
        .iter()
        .filter(|line| line.kind() == Kind::FloorGranted);
    let grants: Vec<Duration> = grants.map(|line| line.time).collect();
    let is_near_a_grant = |time: Duration| {
        let next = grants.get(grants.partition_point(|at| *at < time.saturating_sub(FAN_OUT)));
        next.is_some_and(|at| at.abs_diff(time) <= FAN_OUT)
    };
    let (mut told, mut talker, mut latest, mut reached) = (Vec::new(), None, None, HashSet::new());
    for line in &scene.front {
        let is_about_our_talker = || match line.message.named_ssrc() {
            Some(ssrc) if far_ssrcs.contains(&ssrc) => false,
            Some(ssrc) if local_ssrcs.contains(&ssrc) => true,
            _ => {
                is_near_a_grant(line.time) || talker.is_some_and(|talker| Some(talker) != line.user)
            }
        };
        match line.kind() {
            Kind::FloorRelease => _ = talker.take_if(|talker| Some(*talker) == line.user),
            _ if line.is_up => {}
            Kind::FloorTaken if is_about_our_talker() => {}
            kind if is_for_all(kind) => {
                let content = line
                    .message
                    .clone()
                    .without(id::SEQUENCE_NUMBER)
                    .with_ack(false)
                    .with_ssrc(0);
                let is_copy = latest.as_ref() == Some(&content) && reached.insert(line.user);
                if !is_copy {
                    (latest, reached, talker) = (Some(content), HashSet::from([line.user]), None);
                    told.push((line, None));
                }
            }
            kind => {
                if kind == Kind::FloorGranted {
                    (talker, latest) = (line.user, None);
                }
                told.extend(line.user.map(|user| (line, Some(user))));
            }
        }
    }
    told
}
