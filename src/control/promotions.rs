//! Makes `srtcp_next` a leg's `srtcp`, and stores that, once its worker has seen the peer use it.

use tracing::{debug, info};

use super::calls::Calls;
use super::change::Author;
use super::error::Error;
use super::legs::LegName;
use crate::worker::Promotion;

pub async fn follow(calls: &Calls) -> ! {
    let mut promotions = calls.facilities.promotions.lock().await;
    while let Some(promotion) = promotions.recv().await {
        // The leg then still has both keys, and the peer's next message promotes the new one again.
        if let Err(cause) = promote(calls, &promotion).await {
            debug!(call = &*promotion.call, %cause, "cannot store a change of keys");
        }
    }
    std::future::pending().await
}

async fn promote(calls: &Calls, promotion: &Promotion) -> Result<(), Error> {
    let mut change = calls.change(&promotion.call).await?;
    let mut draft = change.draft()?;
    let Some(placed) = draft
        .call()
        .legs
        .find(promotion.kind, &promotion.participant)
    else {
        return Ok(());
    };
    if placed.setup.srtcp_next().map(|key| key.mki) != Some(promotion.mki) {
        return Ok(());
    }
    let leg = LegName::of(&draft.join(placed.setup.with_next_key())?.setup);
    // Like a BYE, this has happened already, whether or not the store takes it now.
    change.commit(Author::Sip).await?;
    info!(call = &*promotion.call, %leg, mki = hex::encode(promotion.mki), "the peer has changed to the next key");
    Ok(())
}
