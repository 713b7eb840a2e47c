//! Reading a request's body within limits on its size, its time, and the memory of all bodies together.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use http_body_util::BodyExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout, timeout_at};
use zeroize::Zeroizing;

use super::problem::Problem;

/// A body of this size never waits for others. The limit on connections bounds these.
const SMALL: usize = 64 << 10;
/// What all larger bodies may take together. One that is larger still is read alone.
const ROOM: usize = 64 << 20;
const BODY_TIME: Duration = Duration::from_secs(10);
/// The rest of a body that is refused is read and thrown away for this long, or its sender would get a reset in
/// place of the answer.
const LINGER: Duration = Duration::from_secs(1);

static FREE_OCTETS: Semaphore = Semaphore::const_new(ROOM);

/// A whole body, which keeps its share of the room until it is dropped.
pub struct Received {
    pub bytes: Zeroizing<Vec<u8>>,
    room: Option<SemaphorePermit<'static>>,
}

/// `limit` is asked only about a body that is not small, with its length if that is declared.
pub async fn read(
    mut body: Body,
    limit: impl AsyncFnOnce(Option<usize>) -> usize,
) -> Result<Received, Problem> {
    let outcome = read_within(&mut body, limit).await;
    if outcome.is_err() {
        let rest = async { while let Some(Ok(_)) = body.frame().await {} };
        let _ = timeout(LINGER, rest).await;
    }
    outcome
}

async fn read_within(
    body: &mut Body,
    limit: impl AsyncFnOnce(Option<usize>) -> usize,
) -> Result<Received, Problem> {
    let declared = body.size_hint().exact();
    let declared = declared.map(|length| usize::try_from(length).unwrap_or(usize::MAX));
    let deadline = Instant::now() + BODY_TIME;
    let mut received = Received {
        bytes: Zeroizing::new(Vec::new()),
        room: None,
    };
    if declared.is_none_or(|length| length <= SMALL)
        && fill(&mut received.bytes, body, SMALL, deadline).await?
    {
        return Ok(received);
    }

    let limit = limit(declared).await;
    let too_large = || {
        let detail = format!("the body is larger than {} MiB", limit >> 20);
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
    };
    // All that it may need is taken at once, or bodies could wait for each other with half of it each.
    let needed = declared.unwrap_or(limit);
    if needed > limit {
        return Err(too_large());
    }
    let room = timeout_at(deadline, FREE_OCTETS.acquire_many(needed.min(ROOM) as u32)).await;
    let Ok(Ok(room)) = room else {
        let detail = "too many large bodies are on their way; try again";
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail));
    };
    received.room = Some(room);
    received.bytes.reserve_exact(declared.unwrap_or_default());
    if fill(&mut received.bytes, body, limit, Instant::now() + BODY_TIME).await? {
        Ok(received)
    } else {
        Err(too_large())
    }
}

/// Reads until there are more than `most` octets. Says whether the body has ended before that.
async fn fill(
    bytes: &mut Vec<u8>,
    body: &mut Body,
    most: usize,
    deadline: Instant,
) -> Result<bool, Problem> {
    while bytes.len() <= most {
        match timeout_at(deadline, body.frame()).await {
            Ok(None) => return Ok(true),
            Ok(Some(Ok(frame))) => bytes.extend_from_slice(&frame.into_data().unwrap_or_default()),
            Ok(Some(Err(cause))) => {
                return Err(Problem::new(
                    StatusCode::BAD_REQUEST,
                    format!("the body broke off: {cause}"),
                ));
            }
            Err(_) => {
                return Err(Problem::new(
                    StatusCode::REQUEST_TIMEOUT,
                    format!("the body took more than {BODY_TIME:?}"),
                ));
            }
        }
    }
    Ok(false)
}
