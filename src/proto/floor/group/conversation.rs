//! Whether the group is mapped to its bearer (TS 24.380 10.2). Radios listen there only while it is.

use std::time::Instant;

use crate::floor::timer::{Repeat, millis};
use crate::floor::{Settings, Step};

/// A message of MBMS subchannel control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    /// Map Group To Bearer.
    Map,
    /// Unmap Group To Bearer.
    Unmap,
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Conversation {
    #[default]
    StartStop,
    /// T15 runs from `used`, and T16 from `mapped`.
    Active { used: Instant, mapped: Instant },
    /// T17 runs.
    Ending(Repeat),
}

impl Conversation {
    /// 10.2.2.2 and 10.2.3.2 to .5: a packet passes, which `may_begin` a conversation. Says whether
    /// radios listen to the bearer.
    #[inline]
    pub fn on_traffic(&mut self, may_begin: bool, settings: &Settings, step: &mut Step) -> bool {
        match self {
            _ if !settings.bearer.needs_mapping => {}
            Self::Active { used, .. } => *used = step.now,
            _ if may_begin => {
                *self = Self::Active {
                    used: step.now,
                    mapped: step.now,
                };
                step.mappings.push(Mapping::Map);
            }
            _ => return false,
        }
        true
    }

    /// 10.2.3.6 to 10.2.3.10.
    pub fn settle(&mut self, Settings { timers, bearer, .. }: &Settings, step: &mut Step) {
        match self {
            _ if !bearer.needs_mapping => *self = Self::StartStop,
            Self::StartStop => {}
            Self::Active { used, mapped } => {
                if step.is_due(*used + millis(timers.t15_ms)) {
                    *self =
                        Self::Ending(Repeat::start(step.now, millis(timers.t17_ms), timers.c17));
                    step.mappings.push(Mapping::Unmap);
                } else if step.is_due(*mapped + millis(timers.t16_ms)) {
                    *mapped = step.now;
                    step.mappings.push(Mapping::Map);
                }
            }
            Self::Ending(t17) => {
                if t17.fire(step) {
                    step.mappings.push(Mapping::Unmap);
                }
            }
        }
    }

    /// 10.2.3.11.
    pub fn end(&mut self, step: &mut Step) {
        if let Self::Active { .. } = std::mem::take(self) {
            step.mappings.push(Mapping::Unmap);
        }
    }
}
