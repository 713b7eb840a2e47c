//! A whole interconnected call on loopback: two relays, four users, and a link between the systems that can be cut.

mod stage;

use std::fs::File;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::stage::Actor::{Alice, Bob, Carol, Controller, Zed};
use self::stage::{Stage, What};
use crate::floor::Role;
use crate::wire::codes::indicator;
use crate::wire::{Field, Kind};

const EMERGENCY_PRIORITY: u8 = 200;
/// How long each talker is left to speak.
const A_FEW_WORDS: Duration = Duration::from_millis(300);

/// Plays the story and prints its ladder. It fails if any step does not happen.
pub async fn run(capture: Option<File>) -> Result<()> {
    let mut stage = Stage::set_up(EMERGENCY_PRIORITY, capture).await?;
    let routine = || [Field::FloorPriority(1)];

    stage.narrate("Alice presses. The relay adds her reference on the way up, and takes it off on the way down.")?;
    stage.send(Alice, Kind::FloorRequest, routine()).await?;
    stage
        .until([
            (Alice, Kind::FloorGranted),
            (Bob, Kind::FloorTaken),
            (Zed, Kind::FloorTaken),
        ])
        .await?;

    stage.narrate(
        "She speaks. Her crew hears her straight from the relay, and Zed through the controller.",
    )?;
    stage.talk(Some(Alice));
    stage
        .until([Bob, Carol, Zed].map(|listener| (listener, What::Speech(Alice))))
        .await?;
    stage.pause(A_FEW_WORDS).await?;

    stage
        .narrate("Bob presses and is queued. The relay keeps his request in its passive queue.")?;
    stage.send(Bob, Kind::FloorRequest, routine()).await?;
    stage.until([(Bob, Kind::FloorQueuePositionInfo)]).await?;
    ensure!(
        stage
            .call()
            .await?
            .queue
            .is_some_and(|queue| queue.len() == 1),
        "Bob is not in the passive queue"
    );
    stage.pause(A_FEW_WORDS).await?;

    stage.narrate("Carol has an emergency, and pre-empts Alice.")?;
    let emergency = [
        Field::FloorPriority(EMERGENCY_PRIORITY),
        Field::FloorIndicator(indicator::EMERGENCY),
    ];
    stage.send(Carol, Kind::FloorRequest, emergency).await?;
    stage.until([(Alice, Kind::FloorRevoke)]).await?;
    stage.talk(None);
    stage.send(Alice, Kind::FloorRelease, []).await?;
    stage.until([(Carol, Kind::FloorGranted)]).await?;
    stage.talk(Some(Carol));
    stage.until([(Zed, What::Speech(Carol))]).await?;
    stage.pause(A_FEW_WORDS).await?;

    stage.narrate("The link is cut. The relay asks after Bob's request, gets no answer, and takes the floor over.")?;
    stage.cut(true);
    stage.pause(A_FEW_WORDS / 3).await?;
    stage.talk(None);
    stage.send(Carol, Kind::FloorRelease, []).await?;
    stage
        .until([(Bob, Kind::FloorGranted), (Alice, Kind::FloorTaken)])
        .await?;
    ensure!(
        stage.call().await?.role == Some(Role::Controlling),
        "the call did not split"
    );

    stage.narrate("Bob has the floor without pressing again, and his crew hears him.")?;
    stage.talk(Some(Bob));
    stage
        .until([Alice, Carol].map(|listener| (listener, What::Speech(Bob))))
        .await?;
    stage.pause(A_FEW_WORDS).await?;

    stage.narrate("The link is back. After 3 s apart, the relay asks for Bob's floor, and rejoins. Bob talks on.")?;
    stage.cut(false);
    stage
        .until([
            (Controller, What::Floor(Kind::FloorRequest)),
            (Zed, What::Speech(Bob)),
        ])
        .await?;
    ensure!(
        stage.call().await?.role == Some(Role::NonControlling),
        "the call did not merge"
    );
    stage.pause(A_FEW_WORDS).await?;
    stage.check_unbroken(Bob, Alice).await?;

    stage.narrate("Bob lets go, and Zed answers from the other system.")?;
    stage.send(Bob, Kind::FloorRelease, []).await?;
    stage
        .until([(Bob, Kind::FloorIdle), (Zed, Kind::FloorIdle)])
        .await?;
    stage.send(Zed, Kind::FloorRequest, routine()).await?;
    stage
        .until([(Zed, Kind::FloorGranted), (Bob, Kind::FloorTaken)])
        .await?;
    stage.talk(Some(Zed));
    stage
        .until([Alice, Bob, Carol].map(|listener| (listener, What::Speech(Zed))))
        .await?;
    stage.pause(A_FEW_WORDS).await?;
    stage.talk(None);
    stage.pause(A_FEW_WORDS / 3).await?;
    stage.send(Zed, Kind::FloorRelease, []).await?;
    stage
        .until([Alice, Bob, Carol].map(|listener| (listener, Kind::FloorIdle)))
        .await?;
    stage.finish()
}
