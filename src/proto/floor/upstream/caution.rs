//! When a Floor Release may go up. To most servers any one from us ends our talker's burst, and to some anyone's.

use super::releases::Debt;
use super::{Relay, Uplink};
use crate::floor::group::Group;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::{Leg, Step};
use crate::wire::{Kind, Message};

/// Whether a user's own Floor Release goes up at once. If not, it is answered here.
pub fn may_forward(relay: &Relay, path: &Path, release: &Message) -> bool {
    let Relay {
        group,
        uplink,
        step,
        ..
    } = relay;
    let (talker, waits) = (group.talkers.get(path), group.queue.get(path).is_some());
    if is_vouched_for(group)
        || talker.is_some_and(Talker::holds_the_floor)
        || is_one_of_several(group, path)
    {
        return true;
    }
    if relay.is_aggregating() || group.talkers.holder().is_some() {
        return false;
    }
    if waits || talker.is_some_and(Talker::is_provisional) {
        return true;
    }
    if talker.is_none() && uplink.releases.sender(path).is_none() {
        // A relay of the first release asks who talks with a Floor Release that releases nothing.
        return path.is_direct() || !release.asks_for_ack();
    }
    // It is a repeat. We repeat it ourselves, when there is no grant that it would end.
    let may_be_granting = uplink
        .questions
        .busy_until(Some(path), group.settings.beat())
        > Some(step.now);
    !may_be_granting
        && uplink
            .releases
            .unpaid()
            .all(|(_, debt, _)| debt != Debt::Certain)
}

/// Sends the Floor Releases that are owed, as far as they can do no harm.
pub fn pay_debts(uplink: &mut Uplink, group: &mut Group, is_split: bool, step: &mut Step) {
    let (beat, is_aggregating) = (
        group.settings.beat(),
        uplink.is_aggregating(&group.settings),
    );
    let mut unpaid: Vec<_> = uplink
        .releases
        .unpaid()
        .map(|(path, debt, due)| (path.clone(), debt, due))
        .collect();
    if is_aggregating {
        unpaid.reverse();
    }
    for (path, debt, due) in unpaid {
        // A Floor Granted may be on its way, and this would end that burst. We wait for it a beat at most.
        let busy_until = uplink
            .line_is_busy_until(None, &group.settings)
            .filter(|_| !is_vouched_for(group) && !is_split);
        let is_due = step.is_due(busy_until.map_or(due, |until| until.clamp(due, due + beat)));
        let is_safe =
            debt == Debt::Certain || is_vouched_for(group) || is_one_of_several(group, &path);
        if !(is_due && (is_safe || may_guess(uplink, group, is_split, step))) {
            continue;
        }
        let Some(sender) = uplink.releases.pay(&path, beat, step.now) else {
            continue;
        };
        step.send(Leg::Controller, sender.says(Kind::FloorRelease));
        // The controller may have dropped our other requests with it.
        let dropped = group
            .queue
            .iter_mut()
            .filter(|open| is_aggregating || sender.has_ssrc(open.message.ssrc()));
        dropped.for_each(|request| request.stage.on_not_queued());
    }
}

/// Whether a Floor Release may go up for a path that the controller need not hold anything for.
fn may_guess(uplink: &mut Uplink, group: &Group, is_split: bool, step: &mut Step) -> bool {
    let (settings, is_wary) = (&group.settings, uplink.is_wary(&group.settings));
    if !is_split && group.talkers.holder().is_some() {
        return false;
    }
    if (is_wary || is_split) && uplink.remote_talks(settings, step) {
        return false;
    }
    // The last Floor Release may have handed the floor to somebody, whom this one would cut off.
    let awaited = uplink
        .releases
        .awaited()
        .filter(|(_, debt)| is_wary || *debt == Debt::Certain);
    if awaited.is_some_and(|(at, _)| !step.is_due(at + settings.beat())) {
        return false;
    }
    // Servers that never echo Track Info are the ones that obey a stray Floor Release, whoever talks.
    match uplink.partner.trusts_silence_from(step.now) {
        _ if uplink.habits.echoes() => true,
        Some(from) => step.is_due(from),
        None => {
            uplink.poll_if_idle(group, step);
            false
        }
    }
}

/// A server that lets several of our users talk at once can tell which of them has stopped.
fn is_one_of_several(group: &Group, path: &Path) -> bool {
    let granted = || {
        group
            .talkers
            .iter()
            .filter(|talker| !talker.is_provisional())
    };
    granted().count() > 1 && granted().any(|talker| talker.path() == path)
}

/// The signalling plane says that the controller tells our users apart.
pub fn is_vouched_for(group: &Group) -> bool {
    group.settings.aggregate == Some(false)
}
