//! Test participants, as the control thread drives them.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};

use crate::control::calls::Calls;
use crate::control::error::Error;
use crate::floor::{Call, Leg, Profile, Reference, SavedRequest, Step};
use crate::session::{LegBody, LegKind, LegSetup};
use crate::wire::{Field, Kind, Message};
use crate::worker::{RunningCall, Seen, Writing};

const DEFAULT_USER: &str = "sip:floor-test@mcptt-relay.invalid";
const LOOK_EVERY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tester {
    pub reference: Reference,
    pub ssrc: u32,
}

impl Tester {
    /// At the lowest priority.
    pub fn request(self) -> Message {
        Message::new(Kind::FloorRequest, self.ssrc).with(Field::FloorPriority(0))
    }

    fn saved_request(self) -> SavedRequest {
        SavedRequest {
            participant: self.reference.0,
            request: self.request(),
            ssrc: Some(self.ssrc),
            priority: 0,
            is_upgrade: false,
        }
    }

    pub fn release(self) -> Message {
        Message::new(Kind::FloorRelease, self.ssrc)
    }

    pub fn is_named_in(self, message: &Message) -> bool {
        message
            .track_info()
            .is_some_and(|track_info| track_info.references.last() == Some(&{ self.reference.0 }))
    }

    pub fn leg(self) -> Leg {
        Leg::Participant(self.reference)
    }
}

pub struct Terms<'a> {
    pub user: Option<&'a str>,
    pub can_queue: bool,
}

/// Two test participants in a call. They stay until [`Self::leave`].
pub struct Testers<'a> {
    pub first: Tester,
    pub second: Tester,
    calls: &'a Calls,
    call: &'a str,
    seen: mpsc::Receiver<Seen>,
}

impl<'a> Testers<'a> {
    /// The first `count` of them join, unless the call has an `objection`.
    pub async fn join(
        (calls, call): (&'a Calls, &'a str),
        count: usize,
        terms: Terms<'_>,
        objection: impl FnOnce(&Call, &Step) -> Option<&'static str> + Send + 'static,
    ) -> Result<Self, Error> {
        let testers = [(); 2].map(|()| Tester {
            reference: Reference(rand::random()),
            ssrc: rand::random(),
        });
        let names = testers.iter().zip(["(test)", "(test 2)"]).take(count);
        let joiners =
            names.map(|(tester, name)| Ok((profile(name, &terms)?, tester.saved_request())));
        let joiners = joiners.collect::<Result<_, Error>>()?;
        let begin = move |call: &mut RunningCall, step: &mut Step| {
            let why = if call.floor().view(step.now).is_broadcast {
                Some("in a broadcast, a test could be taken for its only talker")
            } else {
                objection(call.floor(), step)
            };
            if let Some(why) = why {
                return Err(Error::Conflict(why.into()));
            }
            call.begin_trial(joiners, step)
                .ok_or(Error::Conflict("the call is being tested already".into()))
        };
        let mut locked = calls.lock(call).await?;
        let handle = &locked.existing()?.handle;
        let seen = handle.run(begin).await?;
        // Whatever they are granted from here on is released even after a crash.
        handle.save_now().await;
        drop(locked);
        calls.facilities.store.flush().await;
        Ok(Self {
            first: testers[0],
            second: testers[1],
            calls,
            call,
            seen,
        })
    }

    pub async fn act<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Call, &mut Step) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let tester = self.first.leg();
        self.run(move |call, step| Some(act(call.floor_for_tester(tester)?, step)))
            .await
    }

    pub async fn try_dialect(&self, writing: Writing) -> Result<(), Error> {
        let tester = self.first.leg();
        let act = move |call: &mut RunningCall, _: &mut Step| {
            call.floor_for_tester(tester)?;
            call.try_dialect(writing);
            Some(())
        };
        self.run(act).await
    }

    /// `act` returns `None` if the trial is over.
    async fn run<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut RunningCall, &mut Step) -> Option<T> + Send + 'static,
    ) -> Result<T, Error> {
        self.calls
            .lock(self.call)
            .await?
            .existing()?
            .handle
            .run(act)
            .await
            .ok_or_else(interrupted)
    }

    /// What has been seen so far is forgotten, so what is seen next may be an answer.
    pub async fn send(&mut self, from: Tester, message: Message) -> Result<(), Error> {
        self.forget();
        self.act(move |floor, step| _ = floor.on_message(from.leg(), message, step))
            .await
    }

    pub fn forget(&mut self) {
        while self.seen.try_recv().is_ok() {}
    }

    /// Says whether the first of them still has the floor.
    pub async fn say(&self, packet: Vec<u8>) -> Result<bool, Error> {
        Ok(self
            .calls
            .lock(self.call)
            .await?
            .existing()?
            .handle
            .say(self.first.leg(), packet)
            .await)
    }

    /// The first thing that `pick` takes within this time.
    pub async fn wait_for<T>(
        &mut self,
        patience: Duration,
        mut pick: impl FnMut(Seen) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let deadline = Instant::now() + patience;
        while let Ok(seen) = timeout_at(deadline, self.seen.recv()).await {
            if let Some(picked) = pick(seen.ok_or_else(interrupted)?) {
                return Ok(Some(picked));
            }
        }
        Ok(None)
    }

    pub async fn leave(self) {
        let tester = self.first.leg();
        let end = move |call: &mut RunningCall, step: &mut Step| {
            if call.floor_for_tester(tester).is_some() {
                call.end_trial(step);
            }
        };
        if let Some(entry) = self.calls.registry.lock(self.call).await.entry.as_ref() {
            entry.handle.run(end).await;
        }
    }
}

/// Returns once nobody talks or waits in the call, or else after this time.
pub async fn until_quiet(calls: &Calls, call: &str, patience: Duration) -> Result<(), Error> {
    let (deadline, is_busy) = (
        Instant::now() + patience,
        |call: &mut RunningCall, step: &mut Step| call.floor().view(step.now).is_busy,
    );
    while Instant::now() < deadline
        && calls
            .lock(call)
            .await?
            .existing()?
            .handle
            .run(is_busy)
            .await
    {
        sleep(LOOK_EVERY).await;
    }
    Ok(())
}

/// Runs a script until it ends or is `abandoned`.
pub async fn unless<T>(
    abandoned: impl Future<Output = ()>,
    script: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::select! {
        result = script => result,
        () = abandoned => Err(interrupted()),
    }
}

fn profile(name: &str, terms: &Terms) -> Result<Profile, Error> {
    let leg = LegBody {
        id: Some(name.into()),
        user: Some(terms.user.unwrap_or(DEFAULT_USER).into()),
        // Its length is no multiple of 4, so each way of counting Track Info gives another number.
        participant_type: Some("unknown".into()),
        queueing: Some(terms.can_queue),
        max_priority: Some(0),
        chained: Some(false),
        ..LegBody::default()
    };
    Ok(LegSetup::parse(&leg, LegKind::Participant, None)?.profile())
}

fn interrupted() -> Error {
    Error::Conflict(
        "the test has given way: somebody asked for the floor, or the call was changed".into(),
    )
}
