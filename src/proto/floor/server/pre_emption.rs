//! Who has to make way for whom (6.3.4.4.7, 6.3.4.4.7a, 6.3.4.4.12).

use std::iter::repeat_n;

use super::{Server, general};
use crate::floor::group::Group;
use crate::floor::group::talkers::Talker;
use crate::wire::codes::revoke::PRE_EMPTED;

/// A reason for one talker to go.
#[derive(Clone, Copy)]
enum Claim {
    /// The policy has no room for it.
    Excess,
    Upgrade,
    Priority,
}

/// How many talkers have been revoked and have not stopped yet.
pub fn leaving(group: &Group) -> usize {
    group
        .talkers
        .iter()
        .filter(|talker| talker.is_revoked())
        .count()
}

/// Revokes the weakest talker for each claim that no revoked talker is making way for yet.
pub fn make_way(server: &mut Server) {
    if server.group.settings.audio_cut_in {
        cut_in(server);
    }
    let Server { group, step, .. } = server;
    for claim in claims(group).into_iter().skip(leaving(group)) {
        let yields = |talker: &&Talker| match claim {
            _ if talker.is_revoked() => false,
            Claim::Excess => true,
            Claim::Upgrade => !talker.request.is_upgrade,
            Claim::Priority => !group.settings.is_pre_emptive(&talker.request),
        };
        let weakest = group
            .talkers
            .iter()
            .filter(yields)
            .min_by_key(|it| (it.overriding, it.request.rank()));
        let Some(path) = weakest.map(|talker| talker.path().clone()) else {
            break;
        };
        general::revoke(group, &path, PRE_EMPTED, step);
    }
}

fn claims(
    Group {
        settings,
        talkers,
        queue,
        ..
    }: &Group,
) -> Vec<Claim> {
    let is_overridden = settings.dual_floor && talkers.iter().any(|talker| talker.overriding);
    let places = usize::from(settings.max_talkers) + usize::from(is_overridden);
    // A dual floor has room for one emergency, and makes none for a second. An upgrade clears it.
    let is_full = settings.dual_floor
        && talkers
            .iter()
            .any(|talker| settings.is_pre_emptive(&talker.request));
    let urgent = queue
        .iter()
        .take_while(|request| settings.is_pre_emptive(request))
        .take(talkers.len());
    let urgent = urgent.flat_map(|request| match request.is_upgrade {
        true => repeat_n(Claim::Upgrade, 1 + usize::from(is_overridden)),
        false => repeat_n(Claim::Priority, usize::from(!is_full)),
    });
    repeat_n(Claim::Excess, talkers.len().saturating_sub(places))
        .chain(urgent)
        .collect()
}

/// 6.3.2.2 and 6.3.4.5.1: any request takes the floor at once. Ours: except from an upgrade.
fn cut_in(server: &mut Server) {
    let talker = server
        .group
        .talkers
        .find(|talker| !talker.request.is_upgrade);
    if let Some(path) = talker.filter(|_| !server.group.queue.is_empty()) {
        general::revoke(server.group, &path, PRE_EMPTED, server.step);
        general::end_burst(server, &path);
    }
}
