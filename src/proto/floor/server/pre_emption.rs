//! Who has to make way for whom (6.3.4.4.7, 6.3.4.4.7a, 6.3.4.4.12).

use super::{Context, general};
use crate::floor::group::Group;
use crate::floor::group::talkers::Talker;
use crate::wire::codes::revoke::PRE_EMPTED;

/// A reason for one talker to go.
#[derive(Clone, Copy)]
enum Claim {
    /// More talk than the policy allows, as after a split.
    TooMany,
    Upgrade,
    Emergency,
}

/// How many talkers have been revoked and have not stopped yet.
pub fn revoked_talkers(group: &Group) -> usize {
    group
        .talkers
        .iter()
        .filter(|talker| talker.is_revoked())
        .count()
}

/// Revokes the weakest talker for each claim that no revoked talker is making way for yet.
pub fn make_way(cx: &mut Context) {
    if cx.group.settings.audio_cut_in {
        cut_in(cx);
    }
    let Context { group, step, .. } = cx;
    for claim in claims(group).into_iter().skip(revoked_talkers(group)) {
        let yields = |talker: &&Talker| match claim {
            Claim::TooMany => true,
            Claim::Upgrade => !talker.request.is_upgrade,
            Claim::Emergency => !talker.request.is_emergency,
        };
        let candidates = group
            .talkers
            .iter()
            .filter(|talker| !talker.is_revoked())
            .filter(yields);
        let Some(weakest) =
            candidates.min_by_key(|talker| (talker.overriding, talker.request.rank()))
        else {
            return;
        };
        general::revoke(group, &weakest.path().clone(), PRE_EMPTED, step);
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
    let mut claims = vec![Claim::TooMany; talkers.len().saturating_sub(places)];

    // A dual floor has room for one emergency, and makes none for a second. An upgrade clears it.
    let is_full = settings.dual_floor && talkers.iter().any(|talker| talker.request.is_emergency);
    for request in queue.iter().take(talkers.len()) {
        if request.is_upgrade {
            claims.push(Claim::Upgrade);
            if is_overridden {
                claims.push(Claim::Upgrade);
            }
        } else if request.is_emergency && !is_full {
            claims.push(Claim::Emergency);
        }
    }
    claims
}

/// 6.3.2.2 and 6.3.4.5.1: any request takes the floor at once. We make an exception for an emergency,
/// on which only another emergency cuts in, and for an upgrade, on which nothing does.
fn cut_in(cx: &mut Context) {
    let Some(next) = cx.group.queue.iter().next() else {
        return;
    };
    let yields = |Talker { request, .. }: &Talker| {
        !request.is_upgrade && (next.is_emergency || !request.is_emergency)
    };
    if let Some(path) = cx.group.talkers.find(yields) {
        general::revoke(cx.group, &path, PRE_EMPTED, cx.step);
        general::end_burst(cx, &path);
    }
}
