//! What happens in one run.
//!
//! A storm; a calm in which all keep their buttons as they are; ordinary use on calm links; each talker in turn lets
//! go; and at last everyone tries the floor once more.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::checks::{Check, Failure, Outcome, at_rest, fail, is_whole};
use super::healing::PATIENCE;
use super::network::{End, Weather};
use super::strangers::{EMERGENCY, Packet, REMOTE_USERS, Type};
use super::world::{Run, TICK, World};
use crate::floor::{Command, OnPartnerLoss};

const STORM: u64 = 20_000;
const ORDINARY_USE: u64 = 15_000;
/// Long enough for all who wait to have their turn, and for each request that nobody wants any more to run out.
const LETTING_GO: u64 = 60_000;
/// The longest hold-down that a storm can lead to, and the polls that follow.
const REJOINING: u64 = 30_000;

pub struct Ending {
    pub outcome: Outcome,
    pub ladder: String,
    pub hash_of_traffic: u64,
    /// How long it took to mend what the storm had left, if it had left anything.
    pub healing: Option<u64>,
}

/// A strict call promises nothing about lost packets, so its story ends with the storm.
pub fn run(run: Run) -> Ending {
    let mut world = World::new(run);
    let acts: [fn(&mut World) -> Outcome; _] =
        [gather, storm, calm, ordinary_use, letting_go, last_round];
    let acts = if run.is_strict { &acts[..2] } else { &acts };
    let outcome = acts.iter().try_for_each(|act| act(&mut world));
    // A crash may have made us forget whom to release.
    let outcome = match outcome {
        Err(Failure {
            check: Check::Served | Check::Heals | Check::Settled,
            ..
        }) if world.referee.has_crashed && world.parties.has_a_stale_floor() => Ok(()),
        other => other,
    };
    world.network.remark(|| "the end".into());
    Ending {
        outcome,
        ladder: world.network.drawing(),
        hash_of_traffic: world.network.hash_of_traffic(),
        healing: Some(world.referee.healing.took)
            .filter(|took| *took > 0 && world.referee.fair != Some(0)),
    }
}

fn gather(world: &mut World) -> Outcome {
    (0..world.parties.users.len()).try_for_each(|index| world.join(index))
}

fn storm(world: &mut World) -> Outcome {
    world.referee.is_orderly = true;
    if world.rng.random_bool(0.15) {
        (world.referee.calm, world.referee.fair) = (Some(0), Some(0));
        return Ok(());
    }
    let is_orderly: bool = world.rng.random();
    let mut chance = |may: bool| -> f64 {
        if may {
            *[0.0, 0.05, 0.15, 0.3].choose(&mut world.rng).unwrap()
        } else {
            0.0
        }
    };
    world.weather = Weather {
        loss: chance(true),
        repeat: chance(!is_orderly),
        delay: chance(!is_orderly),
    };
    (world.referee.is_orderly, world.referee.is_lossy) = (is_orderly, world.weather.loss > 0.0);
    world.network.remark(|| format!("{:?}", world.weather));
    let (crashes, pace) = (!is_orderly && world.rng.random(), pace(world));
    while world.network.now < STORM {
        if world.rng.random_bool(pace) {
            user_acts(world, true)?;
        }
        if world.rng.random_bool(0.03) {
            operator_acts(world)?;
        }
        let node = world.rng.random_range(0..world.parties.nodes.len());
        let stored = (crashes && world.rng.random_bool(0.02))
            .then(|| world.parties.nodes[node].call.snapshot());
        world.wake_early(node)?;
        world.tick()?;
        if let Some(stored) = stored {
            // A stranger knows a request by its header SSRC, which is lost if the store has missed the request.
            let needs_all = world.parties.stranger.is_some();
            world.restart(
                node,
                if needs_all {
                    world.parties.nodes[node].call.snapshot()
                } else {
                    stored
                },
            )?;
        }
    }
    Ok(())
}

/// The chance that some user does something in a tick.
fn pace(world: &mut World) -> f64 {
    *[0.1, 0.3, 0.6].choose(&mut world.rng).unwrap()
}

fn user_acts(world: &mut World, may_dispatch: bool) -> Outcome {
    let priority = *[0, 0, 1, 1, 5, 5, 5, EMERGENCY]
        .choose(&mut world.rng)
        .unwrap();
    let (roll, index) = (
        world.rng.random_range(0..40),
        world.rng.random_range(0..world.parties.users.len()),
    );
    if world.parties.stranger.is_some() && world.rng.random_bool(0.3) {
        return remote_user_acts(world, roll < 20, priority);
    }
    let user = &mut world.parties.users[index];
    match (user.reference, roll) {
        (None, _) => {
            world.network.remark(|| format!("u{index} joins"));
            return world.join(index);
        }
        (_, 0) => {
            world.network.remark(|| format!("u{index} leaves"));
            return world.leave(index);
        }
        (_, 1..3) if may_dispatch => {
            user.radio.outbox.push(Packet::new(
                if roll == 1 {
                    Type::Cancel
                } else {
                    Type::RevokeRequest
                },
                user.radio.ssrc,
            ));
            world.empty_outbox(index);
        }
        (_, ..22) => user.holds = None,
        _ if user.holds.is_none() && !user.radio.waits() && !user.talks() => {
            user.holds =
                Some(priority).filter(|&priority| user.profile.initiator || priority < EMERGENCY)
        }
        _ => {}
    }
    Ok(())
}

/// The second of the server's own users is the one who has emergencies.
fn remote_user_acts(world: &mut World, presses: bool, priority: u8) -> Outcome {
    let user = *REMOTE_USERS.choose(&mut world.rng).unwrap();
    let priority = if user == REMOTE_USERS[1] { priority } else { 0 };
    world.network.remark(|| {
        if presses {
            format!("{user} presses at {priority}")
        } else {
            format!("{user} lets go")
        }
    });
    if presses && priority == EMERGENCY {
        world.referee.on_emergency(world.network.now);
    }
    world.with_stranger(|server| {
        if presses {
            server.press(user, priority)
        } else {
            server.let_go(user)
        }
    });
    Ok(())
}

fn operator_acts(world: &mut World) -> Outcome {
    let node = world
        .rng
        .random_range(usize::from(world.parties.stranger.is_none())..world.parties.nodes.len());
    let cut = match world.rng.random_range(0..12) {
        0 => return world.command(node, Command::Split),
        1..4 => return world.merge(node),
        4..8 => *[(true, true), (true, true), (true, false), (false, true)]
            .choose(&mut world.rng)
            .unwrap(),
        _ => (false, false),
    };
    world.parties.nodes[node].cut = cut;
    world
        .network
        .remark(|| format!("the link of call{node} is cut (up, down): {cut:?}"));
    Ok(())
}

/// Some cuts stay, one way or both. Whatever is wrong on either side of them has to mend itself.
fn calm(world: &mut World) -> Outcome {
    if world.referee.fair.is_some() {
        return Ok(());
    }
    world.weather = Weather::default();
    world.referee.is_lossy = false;
    for index in 0..world.parties.nodes.len() {
        let node = &mut world.parties.nodes[index];
        // A call that waits behind a link that works only upwards goes on asking, and so keeps the floor from others.
        let may_stay = node.cut.0 || node.settings.on_partner_loss == OnPartnerLoss::Split;
        node.cut = if may_stay && world.rng.random_bool(0.3) {
            node.cut
        } else {
            (false, false)
        };
        world.network.remark(|| {
            format!(
                "calm; the link of call{index} is cut (up, down): {:?}",
                node.cut
            )
        });
        if node.above.is_some() && !node.call.status().is_partner_lost {
            world.merge(index)?;
        }
    }
    let fair = world.network.now + PATIENCE + 2 * TICK;
    (world.referee.calm, world.referee.fair) = (Some(world.network.now), Some(fair));
    wait(world, PATIENCE + 2 * TICK)
}

fn ordinary_use(world: &mut World) -> Outcome {
    world.network.remark(|| "ordinary use".into());
    let pace = pace(world);
    for _ in 0..ORDINARY_USE / TICK {
        if world.rng.random_bool(pace) {
            user_acts(world, false)?;
        }
        world.tick()?;
    }
    Ok(())
}

fn letting_go(world: &mut World) -> Outcome {
    world.network.remark(|| "each talker lets go".into());
    let (deadline, mut quiet) = (world.network.now + LETTING_GO, 0);
    while quiet < 2000 {
        let now = world.network.now;
        for index in 0..world.parties.users.len() {
            let is_cut_off = world
                .parties
                .arbiter(world.parties.users[index].node)
                .is_none();
            let user = &mut world.parties.users[index];
            let has_talked = user.talks() && now > user.since + 500;
            user.holds.take_if(|_| is_cut_off || has_talked);
        }
        world.with_stranger(|server| {
            server
                .floor
                .talkers
                .clone()
                .into_iter()
                .for_each(|user| server.let_go(user))
        });
        world.tick()?;
        let waiting = world
            .parties
            .users
            .iter()
            .position(|user| user.holds.is_some());
        match waiting.map_or_else(
            || at_rest(&world.parties, &world.referee),
            |index| fail(Check::Served, format!("u{index} never talks")),
        ) {
            Ok(()) => quiet += TICK,
            Err(failure) if now > deadline => return Err(failure),
            Err(_) => quiet = 0,
        }
    }
    Ok(())
}

/// Each user gets the floor, and so does the stranger's own. Over links that work, all calls have rejoined by then.
fn last_round(world: &mut World) -> Outcome {
    world.network.remark(|| "the last round".into());
    world.with_stranger(|server| {
        REMOTE_USERS
            .into_iter()
            .for_each(|user| server.let_go(user))
    });
    wait(world, world.parties.nodes[0].settings.timers.t9_ms.into())?;
    let deadline = world.network.now + REJOINING;
    loop {
        (0..world.parties.users.len()).try_for_each(|index| take_a_turn(world, index))?;
        if is_whole(&world.parties)
            || world
                .parties
                .nodes
                .iter()
                .any(|node| node.cut != (false, false))
        {
            break;
        }
        if world.network.now > deadline {
            return fail(Check::Settled, "a call has not rejoined");
        }
        wait(world, 2000)?;
    }
    if world.parties.arbiter(0) == Some(End::Stranger) {
        world.with_stranger(|server| server.press(REMOTE_USERS[0], 0));
        wait_until(world, |world| {
            world.parties.gives_floor(End::Stranger, REMOTE_USERS[0])
        })
        .or_else(|_| fail(Check::Settled, "the server's own user cannot get the floor"))?;
    }
    Ok(())
}

fn take_a_turn(world: &mut World, index: usize) -> Outcome {
    let user = &world.parties.users[index];
    let is_alone = world.parties.nodes[user.node].call.status().participants == 1;
    if user
        .reference
        .and(world.parties.arbiter(user.node))
        .is_none()
        || is_alone
        || !user.profile.initiator
    {
        return Ok(());
    }
    wait_until(world, |world| {
        let user = &mut world.parties.users[index];
        user.holds = (!user.talks()).then_some(0);
        user.talks()
            || world
                .parties
                .arbiter(world.parties.users[index].node)
                .is_none()
    })?;
    world.parties.users[index].holds = None;
    wait(world, 2 * TICK)
}

fn wait(world: &mut World, time: u64) -> Outcome {
    (0..time / TICK).try_for_each(|_| world.tick())
}

fn wait_until(world: &mut World, is_done: impl Fn(&mut World) -> bool) -> Outcome {
    for _ in 0..PATIENCE / TICK {
        if is_done(world) {
            return Ok(());
        }
        world.tick()?;
    }
    fail(Check::Settled, "a free floor cannot be had")
}
