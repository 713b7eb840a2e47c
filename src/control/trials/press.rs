//! One press of a test participant's button.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use tokio::time::{Instant, interval};
use utoipa::ToSchema;

use super::speech_path::SpeechPath;
use super::testers::{Terms, Testers, unless};
use crate::control::calls::Calls;
use crate::control::error::Error;
use crate::floor::{Call, Role, Step};
use crate::session::Invalid;
use crate::wire::Kind;
use crate::wire::codes::{cause_name, deny, id, revoke};
use crate::worker::Seen;

pub const MAX_SPEECH_SECONDS: u8 = 10;
/// A radio gives up after three requests, a second apart.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long the answer to the Floor Release is waited for. It may come only when T7 repeats it.
const PARTING: Duration = Duration::from_millis(1500);
const FRAMES_PER_SECOND: u16 = 50;
const SAMPLES_PER_FRAME: u32 = 320;
/// Where the call has negotiated none.
const PAYLOAD_TYPE: u8 = 96;
/// One AMR-WB frame of the type "no data" (RFC 4867 4.3).
const SILENCE: [u8; 2] = [0xF7, 0xC0];
const NOT_TAKEN: &str = "The server ended the burst while we spoke, as if no speech of ours had reached it. \
    Check the media ports, and whether it needs `single_ssrc`.";

#[skip_serializing_none]
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Press {
    /// The test participant's MCPTT ID, if the partner needs one that it knows.
    #[schema(min_length = 1, max_length = 255)]
    pub user: Option<String>,
    /// For how long it sends silent speech, if it is granted. Default 0.
    #[schema(nullable, maximum = 10)]
    pub speech_seconds: u8,
}

#[skip_serializing_none]
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Pressed {
    pub outcome: PressOutcome,
    /// Until the answer, or until the test gave up.
    pub milliseconds: f64,
    /// Of a denial: the name of its cause, `queued` if the server would have had it wait, or `floor_taken` if
    /// people talk or wait, so that nobody was asked.
    pub cause: Option<String>,
    /// The call's role afterwards. If it is `controlling`, the relay has decided by itself.
    pub role: Role,
    pub partner_lost: bool,
    pub speech_packets: u16,
    /// Why the partner's users would not hear our speech, if the test has found that they would not.
    pub speech_fault: Option<String>,
    /// What the test could not show, in plain words.
    #[serde(default)]
    pub untested: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum PressOutcome {
    Granted,
    Denied,
    Unanswered,
}

pub async fn press(
    calls: &Calls,
    call: &str,
    press: Press,
    abandoned: impl Future<Output = ()>,
) -> Result<Pressed, Error> {
    Invalid::unless_within(
        "speech_seconds",
        Some(press.speech_seconds),
        0..=MAX_SPEECH_SECONDS,
    )?;
    let terms = Terms {
        user: press.user.as_deref(),
        can_queue: false,
    };
    let path = SpeechPath::of(calls, call).await?;
    let mut testers = Testers::join((calls, call), 1, terms, |_, _| None).await?;
    let result = unless(
        abandoned,
        press_and_release(&mut testers, press.speech_seconds, path),
    )
    .await;
    testers.leave().await;
    result
}

async fn press_and_release(
    testers: &mut Testers<'_>,
    speech_seconds: u8,
    path: Option<SpeechPath>,
) -> Result<Pressed, Error> {
    let state = |floor: &mut Call, step: &mut Step| {
        let status = floor.status();
        (
            status.role,
            status.is_partner_lost,
            floor.view(step.now).is_busy,
        )
    };
    let (tester, (earlier_role, partner_lost, is_busy), began) =
        (testers.first, testers.act(state).await?, Instant::now());
    // With audio cut-in any request takes the floor, and some servers cannot forget one while somebody talks.
    if is_busy {
        let (outcome, cause) = (PressOutcome::Denied, Some("floor_taken".into()));
        return Ok(Pressed {
            outcome,
            milliseconds: 0.0,
            cause,
            role: earlier_role,
            partner_lost,
            speech_packets: 0,
            speech_fault: None,
            untested: Vec::new(),
        });
    }
    testers.send(tester, tester.request()).await?;
    let verdict = |seen| match seen {
        Seen::Told(message) if message.kind() == Kind::FloorGranted => {
            Some((PressOutcome::Granted, None))
        }
        Seen::Told(message) if message.kind() == Kind::FloorDeny => {
            let cause = cause_name(
                deny::NAMES,
                message.number(id::REJECT_CAUSE).unwrap_or_default(),
            );
            Some((PressOutcome::Denied, Some(cause)))
        }
        Seen::Told(message) if message.kind() == Kind::FloorQueuePositionInfo => {
            Some((PressOutcome::Denied, Some("queued")))
        }
        _ => None,
    };
    let verdict = testers.wait_for(PATIENCE, verdict).await?;
    let milliseconds = began.elapsed().as_micros() as f64 / 1000.0;
    let (role, partner_lost, _) =
        testers
            .act(state)
            .await
            .unwrap_or((earlier_role, partner_lost, is_busy));
    // An answer that came of a split is the relay's own, and hides that the partner gave none.
    let has_split =
        role == Role::Controlling && (earlier_role == Role::NonControlling || partner_lost);
    let (outcome, cause) = verdict
        .filter(|_| !has_split)
        .unwrap_or((PressOutcome::Unanswered, None));
    let (mut speech_packets, mut speech_fault, mut untested) = (0, None, Vec::new());
    if outcome == PressOutcome::Granted {
        let is_refused;
        (speech_packets, is_refused) =
            speak(testers, u16::from(speech_seconds) * FRAMES_PER_SECOND).await?;
        if let Some(path) = path.filter(|_| role == Role::NonControlling) {
            speech_fault = path
                .fault()
                .or(is_refused.then_some(NOT_TAKEN))
                .map(String::from);
            untested.extend(speech_fault.is_none().then(|| path.doubt().into()));
        }
        // If it has had to give way by now, the call has released the floor for it.
        if testers.send(tester, tester.release()).await.is_ok() {
            let _ = testers
                .wait_for(PARTING, |seen| matches!(seen, Seen::Told(_)).then_some(()))
                .await;
        }
    }
    Ok(Pressed {
        outcome,
        milliseconds,
        cause: cause.map(String::from),
        role,
        partner_lost,
        speech_packets,
        speech_fault,
        untested,
    })
}

/// Returns how many frames it could send, and whether the server would not take them.
async fn speak(testers: &mut Testers<'_>, frames: u16) -> Result<(u16, bool), Error> {
    let mut ticks = interval(Duration::from_secs(1) / u32::from(FRAMES_PER_SECOND));
    for frame in 0..frames {
        ticks.tick().await;
        let ending = |seen| match seen {
            Seen::Told(message)
                if matches!(message.kind(), Kind::FloorRevoke | Kind::FloorIdle) =>
            {
                Some(message)
            }
            _ => None,
        };
        match testers.wait_for(Duration::ZERO, ending).await {
            Ok(None) => {}
            Ok(Some(message)) => {
                let is_refused = message.kind() == Kind::FloorIdle
                    || message.number(id::REJECT_CAUSE) == Some(revoke::NO_PERMISSION);
                return Ok((frame, is_refused));
            }
            Err(_) => return Ok((frame, false)),
        }
        let (time, ssrc) = (
            (u32::from(frame) * SAMPLES_PER_FRAME).to_be_bytes(),
            testers.first.ssrc.to_be_bytes(),
        );
        let packet = [
            &[0x80, PAYLOAD_TYPE],
            &frame.to_be_bytes(),
            &time[..],
            &ssrc,
            &SILENCE,
        ]
        .concat();
        if !testers.say(packet).await? {
            return Ok((frame, false));
        }
    }
    Ok((frames, false))
}
