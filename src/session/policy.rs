//! A call's own keys, without its legs.

use std::sync::Arc;

use super::{CallBody, Invalid};
use crate::floor::{CallType, Settings};

/// It can only be made of keys that go together.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy(Arc<CallBody>);

impl Policy {
    pub fn parse(body: &CallBody) -> Result<Self, Invalid> {
        body.check_own_keys()?;
        Ok(Self::from_stored(body))
    }

    /// A stored policy is not checked again, since it has to open even if the rules have become stricter.
    pub fn from_stored(body: &CallBody) -> Self {
        Self(Arc::new(body.own_keys()))
    }

    /// The keys as they were written.
    pub fn body(&self) -> &CallBody {
        &self.0
    }

    /// The MCPTT group ID.
    pub fn group(&self) -> Option<&str> {
        self.0.group.as_deref()
    }

    pub fn call_type(&self) -> CallType {
        self.0.call_type.unwrap_or_default()
    }

    pub fn idle_seconds(&self) -> Option<u32> {
        self.0.idle_seconds
    }

    /// Whether a request can wait, when the call decides about the floor itself.
    pub fn has_a_queue(&self) -> bool {
        self.0.max_queue != Some(0) && self.0.audio_cut_in != Some(true)
    }

    /// The floor's settings. Those that follow from the legs are left at their defaults.
    pub fn settings(&self) -> Settings {
        let (keys, mut settings) = (&self.0, Settings::default());
        settings.call_type = self.call_type();
        settings.broadcast = keys.broadcast.unwrap_or_default();
        settings.temporary_group = keys.temporary_group.unwrap_or_default();
        settings.audio_cut_in = keys.audio_cut_in.unwrap_or_default();
        settings.default_type = keys.default_type.clone().unwrap_or(settings.default_type);
        settings.preempt_priority = keys.preempt_priority;
        settings.dual_floor = keys.dual_floor.unwrap_or_default();
        settings.max_talkers = keys.max_talkers.unwrap_or(settings.max_talkers);
        settings.max_queue = keys.max_queue.unwrap_or(settings.max_queue);
        settings.timers = keys.timers.unwrap_or_default();
        settings.on_partner_loss = keys.on_partner_loss.unwrap_or_default();
        settings.partner_timeout_ms = keys
            .partner_timeout_ms
            .unwrap_or(settings.partner_timeout_ms);
        settings
    }
}
