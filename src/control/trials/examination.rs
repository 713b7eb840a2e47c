//! Finding out how a partner's server behaves, by asking it for the floor in several ways.

use std::pin::pin;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use tokio::time::{Instant, timeout_at};
use utoipa::ToSchema;

use super::findings::{Granting, Observations, Poll, Report, SecondUser, Ssrc};
use super::speech_path::SpeechPath;
use super::testers::{Terms, Tester, Testers, unless, until_quiet};
use crate::control::calls::Calls;
use crate::control::error::Error;
use crate::floor::{Call, Command, Role, Step};
use crate::wire::codes::indicator;
use crate::wire::{FieldIds, Kind, Message, TrackInfoLength};
use crate::worker::{Seen, Writing};

const TIME_LIMIT: Duration = Duration::from_secs(55);
/// How long an answer is waited for, until the link has shown how fast it is. A late one would be put down to the next
/// dialect.
const FIRST_PATIENCE: Duration = Duration::from_secs(5);
const LEAST_PATIENCE: Duration = Duration::from_millis(500);
/// The time in which the call repeats a Floor Release that has been lost, or the server its Floor Idle.
const REPEAT: Duration = Duration::from_millis(1500);
/// How long a pause in a busy call is waited for.
const PAUSE_PATIENCE: Duration = Duration::from_secs(25);

#[skip_serializing_none]
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Commission {
    /// The test participants' MCPTT ID, if the partner needs one that it knows.
    #[schema(min_length = 1, max_length = 255)]
    pub user: Option<String>,
    /// If people talk or wait, go on at their next pause within 25 s.
    #[schema(nullable)]
    pub wait: bool,
}

pub async fn commission(
    calls: &Calls,
    call: &str,
    Commission { user, wait }: Commission,
    abandoned: impl Future<Output = ()>,
) -> Result<Report, Error> {
    let (deadline, mut abandoned) = (Instant::now() + TIME_LIMIT, pin!(abandoned));
    unless(
        &mut abandoned,
        until_quiet(
            calls,
            call,
            if wait { PAUSE_PATIENCE } else { Duration::ZERO },
        ),
    )
    .await?;
    let path = SpeechPath::of(calls, call)
        .await?
        .unwrap_or(SpeechPath::Open);
    let controller = calls
        .lock(call)
        .await?
        .existing()?
        .call
        .legs
        .controller()
        .cloned();
    let is_strict = controller
        .as_ref()
        .is_some_and(|it| it.setup.options().controller().is_some_and(|it| it.strict));
    let leg = controller.map(|controller| controller.dialect());
    let objection = move |floor: &Call, step: &Step| match floor.status().role {
        Role::Controlling => Some("the call has no controller to examine, or has split from it"),
        _ if is_strict => Some(
            "the call is `strict`, so it could not hold back a Floor Release that would end a remote user's burst",
        ),
        _ if floor.view(step.now).is_busy => {
            Some("people talk or wait on this call; `wait` goes on at their next pause")
        }
        _ => None,
    };
    let terms = Terms {
        user: user.as_deref(),
        can_queue: true,
    };
    let (mut testers, leg) = (
        Testers::join((calls, call), 2, terms, objection).await?,
        leg.unwrap_or_default(),
    );
    let own = Writing {
        track_info_length: leg.track_info_length,
        field_ids: leg.field_ids,
    };
    let mut examination = Examination {
        testers: &mut testers,
        patience: FIRST_PATIENCE,
        has_revoked: false,
    };
    let result = timeout_at(
        deadline,
        unless(abandoned, examination.run(own, leg.floor_ssrc)),
    )
    .await;
    testers.leave().await;
    if let Ok(Ok(Observations::Grant(_))) = result {
        until_quiet(calls, call, REPEAT).await?;
    }
    let too_slow = |_| Error::Conflict("the server could not be examined within a minute".into());
    Ok(result.map_err(too_slow)??.report(path))
}

struct Examination<'a, 'b> {
    testers: &'a mut Testers<'b>,
    patience: Duration,
    /// The server has sent the first tester a Floor Revoke.
    has_revoked: bool,
}

impl Examination<'_, '_> {
    async fn run(&mut self, own: Writing, floor_ssrc: Option<u32>) -> Result<Observations, Error> {
        self.command(Command::Examine(true)).await?;
        // Another dialect looks malformed to most servers, so it is tried only on one that has not answered.
        let (first, mut tries) = (self.testers.first, writings(own));
        let (mut writing, answer, round_trip) = loop {
            let Some(writing) = tries.next() else {
                return Ok(Observations::Silence);
            };
            self.testers.try_dialect(writing).await?;
            let began = Instant::now();
            if let Some(answer) = self.ask(first).await? {
                break (writing, answer, began.elapsed());
            }
        };
        self.patience = (3 * round_trip).clamp(LEAST_PATIENCE, FIRST_PATIENCE);
        if answer.kind() != Kind::FloorGranted {
            return Ok(Observations::Refusal { round_trip, answer });
        }
        let mut acknowledges = self.release(first).await?;

        let (grant, field_ids) = (answer, writing.field_ids);
        let echo = grant
            .track_info_length()
            .filter(|_| first.is_named_in(&grant));
        writing.track_info_length = echo.unwrap_or(writing.track_info_length);
        writing.field_ids = if grant.has_early_ids() {
            FieldIds::Early
        } else {
            field_ids
        };
        self.testers.try_dialect(writing).await?;

        // A packet may be lost, so nothing is concluded from one silence.
        let mut ssrc = floor_ssrc.map_or(Ssrc::OnlyTheFirst(first.ssrc), Ssrc::Given);
        for tester in [self.testers.second, first, self.testers.second] {
            let Some(is_acknowledged) = self.take_and_release(tester).await? else {
                continue;
            };
            acknowledges |= is_acknowledged;
            if tester != first {
                ssrc = floor_ssrc.map_or(Ssrc::Any, Ssrc::Given);
                break;
            }
        }
        let (poll, has_floor) = self.poll_and_take_the_floor().await?;
        // A server that does not echo Track Info cannot tell our users apart anyway. A second user's
        // request can make such a server forget who talks, so it is spared one.
        let second_user = match ssrc {
            Ssrc::Given(_) | Ssrc::Any if has_floor && echo.is_some() => {
                self.ask_as_a_second_user().await?
            }
            _ => SecondUser::NotTried,
        };
        let says_it_queues = grant.indicates(indicator::QUEUEING);
        let echoes = echo.is_some();
        let seen = Granting {
            round_trip,
            writing,
            echoes,
            acknowledges,
            ssrc,
            poll,
            second_user,
            says_it_queues,
        };
        Ok(Observations::Grant(seen))
    }

    async fn poll_and_take_the_floor(&mut self) -> Result<(Poll, bool), Error> {
        self.testers.forget();
        let is_answer = |message: &Message| {
            is(Kind::FloorQueuePositionInfo)(message) || message.track_info().is_some()
        };
        let mut answer = None;
        for _ in 0..2 {
            if answer.is_none() {
                self.command(Command::Poll).await?;
                answer = self.next(self.patience, is_answer).await?;
            }
        }
        let verdict = self.ask(self.testers.first).await?.map(|it| it.kind());
        let poll = match answer {
            _ if verdict == Some(Kind::FloorDeny) => Poll::BlocksTheFloor,
            Some(empty) if empty.fields().next().is_none() => Poll::AnsweredWithNothing,
            Some(_) => Poll::Answered,
            None => Poll::Ignored,
        };
        Ok((poll, verdict == Some(Kind::FloorGranted)))
    }

    /// The first tester has the floor.
    async fn ask_as_a_second_user(&mut self) -> Result<SecondUser, Error> {
        let Testers { first, second, .. } = *self.testers;
        self.has_revoked = false;
        let Some(answer) = self.ask(second).await? else {
            return Ok(SecondUser::Ignored);
        };
        let is_named = second.is_named_in(&answer);
        match answer.kind() {
            Kind::FloorGranted if is_named && answer.indicates(indicator::MULTI_TALKER) => {
                return Ok(SecondUser::TalksToo);
            }
            Kind::FloorGranted if is_named && self.has_revoked => return Ok(SecondUser::CutsIn),
            Kind::FloorGranted => return Ok(SecondUser::TakenForTheFirst),
            Kind::FloorDeny => return Ok(SecondUser::Denied { is_named }),
            _ if !is_named => return Ok(SecondUser::QueuedNamelessly),
            _ => {}
        }
        self.send(second, second.release()).await?;
        let ends_the_burst =
            |message: &Message| matches!(message.kind(), Kind::FloorIdle | Kind::FloorRevoke);
        if self.next(self.patience, ends_the_burst).await?.is_some() {
            return Ok(SecondUser::EndsTheFirstsBurst);
        }
        self.ask(second).await?;
        self.send(first, first.release()).await?;
        let grant = self.next(self.patience, is(Kind::FloorGranted)).await?;
        Ok(if grant.is_some_and(|it| second.is_named_in(&it)) {
            SecondUser::Queued
        } else {
            SecondUser::QueuedNamelessly
        })
    }

    async fn command(&self, command: Command) -> Result<(), Error> {
        self.testers
            .act(|floor, step| floor.apply([command], step))
            .await
    }

    /// Sends a tester's message, unless one of the partner's users has begun to talk.
    async fn send(&mut self, tester: Tester, message: Message) -> Result<(), Error> {
        let remote_user_talks =
            |floor: &mut Call, step: &mut Step| floor.view(step.now).remote_user_talks;
        if self.testers.act(remote_user_talks).await? {
            return Err(Error::Conflict(
                "the test has given way: one of the partner's users talks".into(),
            ));
        }
        self.testers.send(tester, message).await
    }

    /// The server's answer to a Floor Request.
    async fn ask(&mut self, tester: Tester) -> Result<Option<Message>, Error> {
        self.send(tester, tester.request()).await?;
        let is_answer = |message: &Message| {
            matches!(
                message.kind(),
                Kind::FloorGranted | Kind::FloorDeny | Kind::FloorQueuePositionInfo
            ) && (message.track_info().is_none() || tester.is_named_in(message))
        };
        self.next(self.patience, is_answer).await
    }

    /// Says whether the server acknowledges the Floor Release. It has freed the floor by then, if it ever says so.
    async fn release(&mut self, tester: Tester) -> Result<bool, Error> {
        self.send(tester, tester.release().with_ack(true)).await?;
        let is_answer = |message: &Message| {
            matches!(
                message.kind(),
                Kind::FloorAck | Kind::FloorIdle | Kind::FloorTaken
            )
        };
        let answer = self.next(self.patience + REPEAT, is_answer).await?;
        let late_ack = self.next(self.patience / 5, is(Kind::FloorAck)).await?;
        Ok(answer.iter().chain(&late_ack).any(is(Kind::FloorAck)))
    }

    /// If it was granted, says whether its Floor Release was acknowledged.
    async fn take_and_release(&mut self, tester: Tester) -> Result<Option<bool>, Error> {
        match self.ask(tester).await?.filter(is(Kind::FloorGranted)) {
            Some(_) => self.release(tester).await.map(Some),
            None => self.withdraw(tester).await.map(|()| None),
        }
    }

    /// Gives a request up. The call sends that Floor Release only when it can end no burst.
    async fn withdraw(&mut self, tester: Tester) -> Result<(), Error> {
        self.send(tester, tester.release()).await?;
        self.next(self.patience, |_| false).await.map(drop)
    }

    /// The next message from the controller that is `wanted`.
    async fn next(
        &mut self,
        patience: Duration,
        wanted: impl Fn(&Message) -> bool,
    ) -> Result<Option<Message>, Error> {
        let (first, has_revoked) = (self.testers.first, &mut self.has_revoked);
        let pick = |seen| {
            let Seen::FromController(message) = seen else {
                return None;
            };
            *has_revoked |= message.kind() == Kind::FloorRevoke && first.is_named_in(&message);
            wanted(&message).then_some(message)
        };
        self.testers.wait_for(patience, pick).await
    }
}

fn is(kind: Kind) -> impl Fn(&Message) -> bool {
    move |message| message.kind() == kind
}

/// The leg's own first.
fn writings(own: Writing) -> impl Iterator<Item = Writing> {
    let lengths = [
        TrackInfoLength::Full,
        TrackInfoLength::Unpadded,
        TrackInfoLength::Short,
    ];
    let all = [FieldIds::Standard, FieldIds::Early]
        .into_iter()
        .flat_map(move |field_ids| {
            lengths.map(|track_info_length| Writing {
                track_info_length,
                field_ids,
            })
        });
    std::iter::once(own).chain(all.filter(move |other| *other != own))
}
