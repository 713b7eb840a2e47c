//! Session timers (RFC 4028), by which a peer that has vanished leaves its call.

use std::time::Duration;

use sipx_sip::session::{Refresher, SessionExpires};
use sipx_sip::{HeaderName, Headers};

use super::Time;
use super::message::Refusal;
use super::message::headers::HeaderText;
use crate::metrics::RefusalCause;
use crate::session::SessionTimer;

pub const SHORTEST_SECONDS: u32 = 90;
const LONGEST_SECONDS: u32 = 86_400;

fn named_in(headers: &Headers) -> Option<(u32, Option<Refresher>)> {
    let named = headers.typed::<SessionExpires>()?.ok()?;
    Some((
        named.interval.as_secs().min(LONGEST_SECONDS.into()) as u32,
        named.refresher,
    ))
}

/// The timer that we agree to for a peer's request (section 9). One that knows none is refreshed by us.
pub fn agree(request: &Headers, our_seconds: u32, now: Time) -> Result<SessionTimer, Refusal> {
    let (asked, refresher) = named_in(request).unwrap_or((our_seconds, None));
    let knows_timers = request.lists(HeaderName::Supported, "timer")
        || request.lists(HeaderName::Require, "timer");
    if asked < SHORTEST_SECONDS && knows_timers {
        return Err(Refusal::new(422, RefusalCause::TryAgain)
            .with(HeaderName::MinSe, SHORTEST_SECONDS.to_string()));
    }
    let least = request
        .number(HeaderName::MinSe)
        .unwrap_or(0)
        .clamp(SHORTEST_SECONDS, LONGEST_SECONDS);
    Ok(SessionTimer {
        seconds: asked.min(our_seconds).max(least),
        we_refresh: !knows_timers || refresher == Some(Refresher::Uas),
        refreshed: now.as_secs(),
    })
}

/// Says in our 200 what was agreed.
pub fn confirm(timer: SessionTimer, request: &Headers, response: &mut Headers) {
    let refresher = if timer.we_refresh { "uas" } else { "uac" };
    response.add(
        HeaderName::SessionExpires,
        format!("{};refresher={refresher}", timer.seconds),
    );
    if !timer.we_refresh || request.lists(HeaderName::Supported, "timer") {
        response.add(HeaderName::Require, "timer");
    }
}

/// The timer after a 200 to a request of ours that asked for so many seconds (section 7.2).
pub fn adopt(response: &Headers, asked: u32, now: Time) -> SessionTimer {
    let (seconds, refresher) = named_in(response).unwrap_or((asked, None));
    SessionTimer {
        seconds: seconds.max(SHORTEST_SECONDS),
        we_refresh: refresher != Some(Refresher::Uas),
        refreshed: now.as_secs(),
    }
}

/// The interval that a 422 demands, if it is longer than the one that we asked for.
pub fn demanded(response: &Headers, asked: u32) -> Option<u32> {
    response
        .number(HeaderName::MinSe)
        .filter(|&least| least > asked && least <= LONGEST_SECONDS)
}

/// When we refresh. If that is the peer's task and it has not done it in time, we ask before we give up on it.
pub fn refresh_time(timer: SessionTimer) -> Time {
    let seconds = if timer.we_refresh {
        timer.seconds / 2
    } else {
        timer.seconds - (timer.seconds / 3).min(32)
    };
    Duration::from_secs(timer.refreshed + u64::from(seconds))
}

pub fn expiry(timer: SessionTimer) -> Time {
    Duration::from_secs(timer.refreshed + u64::from(timer.seconds))
}
