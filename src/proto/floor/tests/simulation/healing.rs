//! Promise 6: on links that work, nothing stays wrong for more than 3 s.
//!
//! Time does not count while a timer that is not the relay's has to run out. Those are the cases of
//! [`Excuse`], and the manual lists the same. Even they have to end.

use std::collections::HashMap;

use super::checks::{Check, Outcome, fail};
use super::experience::Experience;
use super::network::{End, LONGEST_DELAY};
use super::parties::{Node, User};
use super::strangers::State;
use super::world::TICK;

pub const PROMISED: u64 = 3_000;
/// How long anything may stay wrong, whatever the excuse.
pub const PATIENCE: u64 = 15_000;

#[derive(Clone, Copy, Debug)]
enum Excuse {
    /// Packets of the storm are still on their way, or a link is still cut.
    LinkDoesNotWork,
    /// The user's radio waits for its own timer, to repeat a message or to give up.
    RadioTimer,
    /// A radio has the floor and does not know it, or has not obeyed a revoke. T1 or T3 ends that.
    ServerTimer,
    /// A Floor Idle has been lost, and the server does not say who talks. Only T1 tells that from a pause.
    LostIdle,
    /// After a merge, our talker is heard only here while the controller may be pre-empting its own, for T3.
    Merge,
    /// A server with no T1 holds the floor for one who has gone, and our users are released one by one.
    StaleFloor,
}

#[derive(Default)]
pub struct Healing {
    /// For each check and user: for how long it has been failing, and how much of that had no excuse.
    wrong: HashMap<(Check, usize), (u64, u64)>,
    /// When the last fault that the storm had left was mended, counted from its end.
    pub took: u64,
}

impl Healing {
    pub fn start_afresh(&mut self) {
        self.wrong.clear();
    }

    pub fn forget(&mut self, user: usize) {
        self.wrong.retain(|(_, other), _| *other != user);
    }

    /// `calm` is for how long the links have been calm.
    pub fn observe(
        &mut self,
        check: Check,
        (index, it): (usize, &Experience),
        holds: bool,
        calm: u64,
    ) -> Outcome {
        if holds {
            if !self.wrong.is_empty() {
                self.wrong.remove(&(check, index));
            }
            return Ok(());
        }
        let (total, unexcused) = self.wrong.entry((check, index)).or_default();
        *total += TICK;
        if excuse(check, it, calm).is_none() {
            *unexcused += TICK;
        }
        let has_cut = has_cut(it);
        if calm <= *total + LONGEST_DELAY && *total > TICK && !has_cut {
            self.took = self.took.max(calm);
        }
        let User { radio, hears, .. } = it.user;
        let what = || {
            format!(
                "u{index} is {:?}, hears {hears:?} and shows {:?}",
                radio.state, radio.shown
            )
        };
        // Each request from beyond a cut link is granted in its turn, and holds the floor for T1.
        if *total > if has_cut { 2 * PATIENCE } else { PATIENCE } {
            return fail(check, what());
        }
        if *unexcused > PROMISED {
            return fail(Check::Heals, format!("{check:?}: {}", what()));
        }
        Ok(())
    }
}

fn has_cut(it: &Experience) -> bool {
    it.parties
        .nodes
        .iter()
        .any(|node| node.cut != (false, false))
}

fn excuse(check: Check, it: &Experience, calm: u64) -> Option<Excuse> {
    let Experience { parties, user, .. } = it;
    let is_waited_for = |other: &User| {
        let has_floor = parties.gives_floor(End::Node(other.node), other.radio.ssrc);
        // After packets have come out of order, even its own relay may not know.
        let may_have_floor =
            has_floor || (!it.is_orderly && parties.gives_floor(it.arbiter, other.radio.ssrc));
        may_have_floor && (!other.talks() || other.was_revoked)
    };
    let is_unheard =
        user.radio.state == State::PendingRequest && user.has_asked_for != user.radio.priority;
    let awaits_idle = |node: &Node| node.call.view(it.now).remote_user_talks;
    if calm <= LONGEST_DELAY || has_cut(it) {
        Some(Excuse::LinkDoesNotWork)
    } else if user.radio.state == State::PendingRelease || is_unheard {
        Some(Excuse::RadioTimer)
    } else if parties.users.iter().any(is_waited_for) {
        Some(Excuse::ServerTimer)
    } else if parties
        .nodes
        .iter()
        .flat_map(|node| &node.talkers)
        .any(|talker| talker.provisional)
    {
        Some(Excuse::Merge)
    } else if check != Check::Heard && parties.has_a_stale_floor() {
        Some(Excuse::StaleFloor)
    } else if check != Check::Heard
        && it.talkers().next().is_none()
        && !it.is_told_who_talks()
        && parties.nodes.iter().any(awaits_idle)
    {
        Some(Excuse::LostIdle)
    } else {
        None
    }
}
