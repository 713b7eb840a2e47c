//! What the floor control server does with a participant's message (6.3.5).

use super::{Arbitration, dispatcher, messages};
use crate::discard::Discard;
use crate::floor::group::Group;
use crate::floor::path::Path;
use crate::floor::request::position_info;
use crate::floor::{Role, Step};
use crate::wire::codes::position;
use crate::wire::{Kind, Message};

pub fn on_message(
    arbitration: &mut Arbitration,
    group: &mut Group,
    path: Path,
    message: Message,
    step: &mut Step,
) -> Result<(), Discard> {
    match message.kind() {
        Kind::FloorRequest => arbitration.admit(group, group.request(path, message, step.now)?, step),
        Kind::FloorRelease => on_floor_release(arbitration, group, &path, &message, step),
        Kind::FloorQueuePositionRequest => on_queue_position_request(group, &path, step),
        Kind::QueuedFloorRequests => return dispatcher::on_cancel_request(group, &path, &message, step),
        Kind::FloorRevokeRequest => return dispatcher::on_revoke_request(group, &path, &message, step),
        // The server asks for no acknowledgement: it repeats what matters, by T7, T8 and T20.
        _ => return Err(Discard::AckNotDue),
    }
    Ok(())
}

/// 6.3.5.3.7, 6.3.5.4.5 and 6.3.5.5.3.
fn on_floor_release(arbitration: &mut Arbitration, group: &mut Group, path: &Path, release: &Message, step: &mut Step) {
    group.acknowledge(path, release, Role::Controlling, step);
    if let Some(talker) = group.talkers.get_mut(path) {
        talker.release();
        let before = group.announcer.sequence();
        arbitration.end_burst(group, path, step);
        if group.announcer.sequence() == before {
            group.brief(path, step);
        }
    } else if group.queue.remove(path).is_none() && release.asks_for_ack() && !path.is_direct() {
        // This is how a relay of the first release asks who talks.
        answer_poll(group, path, step);
    } else {
        group.brief(path, step);
    }
}

/// 6.3.5.4.7. Ours: it is answered in every state.
fn on_queue_position_request(group: &mut Group, path: &Path, step: &mut Step) {
    if let Some((request, index)) = group.queue.iter_mut().zip(0..).find(|(request, _)| request.path == *path) {
        return request.tell(messages::place(index, request), group.ssrc, step);
    }
    let talker = group.talkers.get(path);
    // One who has the floor and has not used it yet still thinks that it waits.
    if let Some(talker) = talker.filter(|talker| talker.began().is_none() && !talker.is_revoked()) {
        return step.answer(path, messages::granted(group, talker));
    }
    step.answer(path, position_info((position::NOT_QUEUED, 0), group.ssrc));
    if talker.is_none() && !path.is_direct() {
        answer_poll(group, path, step);
    }
}

/// Tells another relay who talks. On a dual floor that takes two messages: the talker, and the override or its end.
fn answer_poll(group: &mut Group, path: &Path, step: &mut Step) {
    let current = group.announcer.current().map(|current| current.message.clone());
    let overriding = group.announcer.overriding().map(|overriding| overriding.message.clone());
    let no_override = group.settings.dual_floor.then(|| messages::idle(group, true));
    current.into_iter().chain(overriding.or(no_override)).for_each(|message| group.tell(path, message, step));
}
