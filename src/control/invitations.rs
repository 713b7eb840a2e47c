//! Takes out the participants that have not answered our first offer in time.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dashmap::DashSet;
use tokio::time::sleep;
use tracing::{debug, info};

use super::calls::Calls;
use super::change::Author;
use super::error::Error;
use super::legs::LegName;
use crate::floor::Event;
use crate::transport::leg::PlacedLeg;
use crate::worker::CallEvent;

const INTERVAL: Duration = Duration::from_millis(250);

/// The calls in which somebody may be waited for.
#[derive(Default)]
pub struct Invitations(DashSet<Arc<str>>);

impl Invitations {
    pub fn note<'a>(&self, call: &Arc<str>, legs: impl IntoIterator<Item = &'a Arc<PlacedLeg>>) {
        if legs
            .into_iter()
            .any(|placed| placed.answer_deadline().is_some())
        {
            self.0.insert(call.clone());
        }
    }
}

pub async fn end_unanswered(calls: &Calls) -> ! {
    loop {
        sleep(INTERVAL).await;
        let ids: Vec<Arc<str>> = calls.invitations.0.iter().map(|id| id.clone()).collect();
        for id in ids {
            if let Err(cause) = end_unanswered_in(calls, &id).await {
                debug!(call = &*id, %cause, "cannot end an invitation yet");
            }
        }
    }
}

async fn end_unanswered_in(calls: &Calls, id: &Arc<str>) -> Result<(), Error> {
    let mut change = calls.change(id).await?;
    let (now, mut late, mut is_waiting) = (SystemTime::now(), Vec::new(), false);
    for placed in change
        .call()
        .iter()
        .flat_map(|call| call.legs.participants())
    {
        match placed.answer_deadline() {
            Some(deadline) if deadline <= now => late.push(LegName::of(&placed.setup)),
            Some(_) => is_waiting = true,
            None => {}
        }
    }
    if !late.is_empty() {
        let mut draft = change.draft()?;
        for name in &late {
            draft.leave(name);
        }
        change.commit(Author::Operator).await?;
        for name in &late {
            if let LegName::Participant(participant) = name {
                let (participant, reason) = (participant.clone(), "unanswered");
                CallEvent::publish(
                    &calls.facilities.events,
                    id,
                    Event::ParticipantLeft {
                        participant,
                        reason,
                    },
                );
            }
        }
        info!(
            call = &**id,
            participants = late.len(),
            "invited participants have not answered"
        );
    }
    if !is_waiting {
        calls.invitations.0.remove(id);
    }
    Ok(())
}
