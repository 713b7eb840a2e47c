//! Runs each group's procedures on its inputs, one batch at a time, and many groups side by side.
//!
//! Whatever arrives for a group while its last batch is being stored makes up the next. So a
//! thousand members who answer at once cost a few commits, and not a thousand.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tracing::debug;

use super::Time;
use super::admission::GroupIndex;
use super::agent::Agent;
use super::group::{Context, Counts, GroupCall, Input, Outbox, Output};
use super::message::Refusal;
use super::settings::Settings;
use super::tag::GroupKey;
use crate::config::Side;
use crate::control::{Author, Error, GroupSet, Node};
use crate::metrics::{SipDrop, SipMetrics};

/// So many inputs may wait for one group. It is above what the largest group can answer at once.
const MAX_INBOX: usize = 1 << 16;
/// After a fault, a group's dialogs are read from its call again this much later.
const AFTER_FAULT: Duration = Duration::from_secs(1);

pub struct Scheduler {
    settings: Rc<Settings>,
    slots: HashMap<GroupKey, Slot>,
    ready: VecDeque<GroupKey>,
    alarms: BTreeSet<(Time, GroupKey)>,
}

struct Slot {
    id: Arc<str>,
    /// `None` while a batch has it.
    call: Option<Box<GroupCall>>,
    inbox: Vec<Input>,
    is_due: bool,
    alarm: Option<Time>,
    counts: Counts,
}

pub struct Batch {
    id: Arc<str>,
    call: Box<GroupCall>,
    inputs: Vec<Input>,
    groups: Rc<GroupIndex>,
    settings: Rc<Settings>,
    now: Time,
}

/// What a batch has come to. Its changes have been stored, and its messages may be sent.
pub struct Done {
    key: GroupKey,
    call: Box<GroupCall>,
    outputs: Vec<Output>,
    deadline: Option<Time>,
}

impl Scheduler {
    pub fn new(settings: Rc<Settings>) -> Self {
        Self {
            settings,
            slots: HashMap::new(),
            ready: VecDeque::new(),
            alarms: BTreeSet::new(),
        }
    }

    /// The node has begun to serve, and may have stored calls with dialogs.
    pub fn take_over(&mut self, set: Arc<GroupSet>, calls: Vec<Arc<str>>, agent: &mut Agent) {
        for id in calls {
            self.wake(&id).call = Some(Box::new(GroupCall::new(set.at_takeover.get(&id).cloned())));
        }
        self.take_groups(set, agent);
    }

    pub fn take_groups(&mut self, set: Arc<GroupSet>, agent: &mut Agent) {
        let before = std::mem::replace(&mut agent.groups, Rc::new(GroupIndex::new(set.clone())));
        for id in before.set.groups.keys().chain(set.groups.keys()) {
            let group = set.groups.get(id);
            let is_busy = self.slots.contains_key(&GroupKey::of(id))
                || group.is_some_and(|group| group.join().is_some());
            if is_busy && before.set.groups.get(id) != group {
                self.wake(id);
            }
        }
    }

    /// The node no longer serves. Its calls go on elsewhere, so nothing is sent.
    pub fn stand_down(&mut self, agent: &mut Agent) {
        for (_, slot) in self.slots.drain() {
            count(agent.report.metrics(), slot.counts, -1);
        }
        self.ready.clear();
        self.alarms.clear();
        agent.groups = Rc::default();
        agent.forget_transactions();
    }

    /// Has a group look at its call, which another has changed.
    pub fn look_at(&mut self, id: &Arc<str>) {
        self.wake(id);
    }

    fn wake(&mut self, id: &Arc<str>) -> &mut Slot {
        let key = GroupKey::of(id);
        let slot = self.slots.entry(key).or_insert_with(|| Slot {
            id: id.clone(),
            call: Some(Box::default()),
            inbox: Vec::new(),
            is_due: false,
            alarm: None,
            counts: Counts::default(),
        });
        if !std::mem::replace(&mut slot.is_due, true) && slot.call.is_some() {
            self.ready.push_back(key);
        }
        slot
    }

    /// Takes what the agent has for the groups, and wakes those whose time has come.
    pub fn take_inputs(&mut self, agent: &mut Agent, now: Time) {
        for (key, input) in std::mem::take(&mut agent.inputs) {
            let slot = agent
                .groups
                .get(key)
                .map(|group| group.id.clone())
                .map(|id| self.wake(&id));
            match (slot, input.transaction()) {
                (Some(slot), _) if slot.inbox.len() < MAX_INBOX => slot.inbox.push(input),
                (Some(_), Some(id)) => agent.refuse(
                    id,
                    &Refusal::unavailable("too many messages wait for this group"),
                    now,
                ),
                (Some(_), None) => agent.report.metrics().side(Side::Local).dropped
                    [SipDrop::Overload as usize]
                    .inc(),
                (None, Some(id)) => agent.refuse(id, &Refusal::unknown_group(), now),
                (None, None) => {}
            }
        }
        while let Some(&(at, key)) = self.alarms.first().filter(|(at, _)| *at <= now) {
            self.alarms.remove(&(at, key));
            if let Some(id) = self.slots.get(&key).map(|slot| slot.id.clone()) {
                self.wake(&id);
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.alarms.first().map(|(at, _)| *at)
    }

    pub fn next_batch(&mut self, agent: &Agent, now: Time) -> Option<Batch> {
        let slot = self.slots.get_mut(&self.ready.pop_front()?)?;
        slot.is_due = false;
        Some(Batch {
            id: slot.id.clone(),
            call: slot.call.take()?,
            inputs: std::mem::take(&mut slot.inbox),
            groups: agent.groups.clone(),
            settings: self.settings.clone(),
            now,
        })
    }

    pub fn finish(
        &mut self,
        Done {
            key,
            call,
            outputs,
            deadline,
        }: Done,
        agent: &mut Agent,
        now: Time,
    ) {
        agent.carry_out(outputs, now);
        let Some(slot) = self.slots.get_mut(&key) else {
            return;
        };
        count(agent.report.metrics(), slot.counts, -1);
        slot.counts = call.counts();
        count(agent.report.metrics(), slot.counts, 1);
        if let Some(earlier) = std::mem::replace(&mut slot.alarm, deadline) {
            self.alarms.remove(&(earlier, key));
        }
        self.alarms.extend(deadline.map(|at| (at, key)));
        if slot.is_due {
            self.ready.push_back(key);
        } else if call.is_at_rest() && deadline.is_none() {
            self.slots.remove(&key);
            return;
        }
        slot.call = Some(call);
    }
}

fn count(metrics: &SipMetrics, counts: Counts, sign: i64) {
    metrics
        .side(Side::Local)
        .dialogs
        .add(sign * counts.member_dialogs);
    metrics
        .side(Side::Partner)
        .dialogs
        .add(sign * counts.partner_dialogs);
    metrics.unjoined_groups.add(sign * counts.unjoined);
}

impl Batch {
    /// If it panics, the call stays as it was stored, and the group goes on from there.
    pub async fn run(mut self, node: &Node) -> Done {
        let (key, mut outputs) = (GroupKey::of(&self.id), Vec::new());
        let waiting: Vec<_> = self.inputs.iter().filter_map(Input::transaction).collect();
        let (why, deadline) = match AssertUnwindSafe(self.run_procedures(node, &mut outputs))
            .catch_unwind()
            .await
        {
            Ok(Ok(deadline)) => {
                return Done {
                    key,
                    call: self.call,
                    outputs,
                    deadline,
                };
            }
            Ok(Err(cause)) => {
                debug!(call = &*self.id, %cause, "SIP cannot change the call");
                (cause.to_string(), None)
            }
            Err(_) => {
                node.facilities.metrics.sip.faults.inc();
                ("an internal fault".into(), Some(self.now + AFTER_FAULT))
            }
        };
        let refusal = Refusal::unavailable(why);
        let outputs = waiting
            .into_iter()
            .map(|id| Output::Refusal(id, refusal.clone()))
            .collect();
        Done {
            key,
            call: Box::default(),
            outputs,
            deadline,
        }
    }

    async fn run_procedures(
        &mut self,
        node: &Node,
        outputs: &mut Vec<Output>,
    ) -> Result<Option<Time>, Error> {
        let mut change = node.calls.change(&self.id).await?;
        let mut out = Outbox {
            now: self.now,
            settings: &self.settings,
            outputs,
        };
        let inputs = std::mem::take(&mut self.inputs);
        let (ends, reason) = match self.groups.get(GroupKey::of(&self.id)) {
            Some(group) => {
                let must_know = change.call().is_some() && self.call.needs_talkers(&inputs);
                let talkers = if must_know {
                    change.talkers().await?
                } else {
                    Vec::new()
                };
                let profiles = node.facilities.profiles.borrow();
                let mut cx = Context {
                    group,
                    groups: &self.groups,
                    profiles: &profiles,
                    change: &mut change,
                    talkers,
                    out,
                };
                (self.call.run(inputs, &mut cx), "sip")
            }
            None => {
                out.outputs.extend(
                    inputs
                        .iter()
                        .filter_map(Input::transaction)
                        .map(|id| Output::Refusal(id, Refusal::unknown_group())),
                );
                (self.call.dissolve(&mut change, &mut out), "configuration")
            }
        };
        if ends {
            change.end(reason, Author::Sip).await?;
        } else {
            change.commit(Author::Sip).await?;
        }
        Ok(self.call.deadline(&change))
    }
}
