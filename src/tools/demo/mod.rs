//! A whole interconnected call on loopback: the relays of two agencies, which set it up by SIP, four users, and a
//! link between the agencies that can be cut.

mod agency;
mod cast;
mod link;
mod radio;
mod sip_text;
mod sockets;
mod stage;

use std::fs::File;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::cast::Actor::{Alice, Bob, Carol, City, County, Zed};
use self::cast::Method::{Ack, Bye, Invite};
use self::cast::What;
use self::stage::Stage;
use crate::floor::{CallType, Role};
use crate::wire::codes::indicator;
use crate::wire::{Field, Kind};

const EMERGENCY_PRIORITY: u8 = 200;
/// How long each talker is left to speak.
const A_FEW_WORDS: Duration = Duration::from_millis(300);

/// Plays the story and prints its ladder. It fails if any step does not happen.
pub async fn run(capture: Option<File>) -> Result<()> {
    let mut stage = Stage::set_up(capture).await?;
    let routine = || [Field::FloorPriority(1)];

    stage.narrate("Alice calls her group. The city's relay invites the county's, and each invites its own members.")?;
    stage.call_group(Alice).await?;
    stage
        .until([
            (Alice, What::Accepted(Invite)),
            (Bob, What::Request(Ack)),
            (Carol, What::Request(Ack)),
            (County, What::Request(Ack)),
            (Zed, What::Request(Ack)),
        ])
        .await?;
    ensure!(
        stage.call().await?.role == Some(Role::NonControlling),
        "the county does not control the call"
    );
    stage.learn_references().await?;

    stage.narrate("Alice presses. The city's relay adds her reference on the way up, and takes it off on the way down.")?;
    stage.send(Alice, Kind::FloorRequest, routine()).await?;
    stage
        .until([
            (Alice, Kind::FloorGranted),
            (Bob, Kind::FloorTaken),
            (Zed, Kind::FloorTaken),
        ])
        .await?;

    stage.narrate(
        "She speaks. Her crew hears her straight from the city's relay, and Zed through the county's.",
    )?;
    stage.talk(Some(Alice));
    stage
        .until([Bob, Carol, Zed].map(|listener| (listener, What::Speech(Alice))))
        .await?;
    stage.pause(A_FEW_WORDS).await?;

    stage.narrate(
        "Bob presses and is queued. The city's relay keeps his request in its passive queue.",
    )?;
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

    stage.narrate("Carol declares an emergency by re-INVITE, and the relays tell everybody else in the same way.")?;
    stage.declare_emergency(Carol).await?;
    stage
        .until([
            (Carol, What::Accepted(Invite)),
            (Alice, What::Request(Ack)),
            (Bob, What::Request(Ack)),
            (County, What::Request(Ack)),
            (Zed, What::Request(Ack)),
        ])
        .await?;
    ensure!(
        stage.call().await?.call_type == Some(CallType::Emergency),
        "the call is no emergency call"
    );

    stage.narrate("She presses, and pre-empts Alice.")?;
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

    stage.narrate("The link is cut. The city's relay asks after Bob's request, gets no answer, and takes the floor over.")?;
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

    stage.narrate("The link is back. After 3 s apart, the city's relay asks for Bob's floor, and rejoins. Bob talks on.")?;
    stage.cut(false);
    stage
        .until([
            (County, What::Floor(Kind::FloorRequest)),
            (Zed, What::Speech(Bob)),
        ])
        .await?;
    ensure!(
        stage.call().await?.role == Some(Role::NonControlling),
        "the call did not merge"
    );
    stage.pause(A_FEW_WORDS).await?;
    stage.check_unbroken(Bob, Alice).await?;

    stage.narrate("Bob lets go, and Zed answers from the county.")?;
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

    stage.narrate(
        "The crew hangs up. When the last has gone, the city's relay leaves the county's call.",
    )?;
    for user in [Alice, Bob] {
        stage.hang_up(user).await?;
        stage.until([(user, What::Accepted(Bye))]).await?;
    }
    stage.hang_up(Carol).await?;
    stage
        .until([(Carol, What::Accepted(Bye)), (City, What::Accepted(Bye))])
        .await?;
    stage.hang_up(Zed).await?;
    stage.until([(Zed, What::Accepted(Bye))]).await?;
    stage.finish()
}
