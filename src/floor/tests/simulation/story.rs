//! What happens in one run: a storm, a calm in which everyone holds on, then everyone lets go and tries once more.

use rand::RngExt;

use super::checks::{Check, Outcome, Watch, fail};
use super::client::State;
use super::world::{Sabotage, TICK, Weather, World};
use crate::floor::Call;
use crate::wire::{Kind, Message};

const STORM: u64 = 20_000;
const CALM: u64 = 30_000;
/// Long enough for each request that nobody wants any more to be granted and to run out, one after another.
const LETTING_GO: u64 = 60_000;

/// Returns the ladder too, if it is asked to draw one.
pub fn run(seed: u64, sabotage: Option<Sabotage>, draws: bool) -> (Outcome, String) {
    let mut world = World::new(seed, sabotage, draws);
    let outcome = storm(&mut world).and_then(|()| calm(&mut world)).and_then(|()| aftermath(&mut world));
    (outcome, world.drawing())
}

fn storm(world: &mut World) -> Outcome {
    let is_fair = world.rng.random_bool(0.1);
    if !is_fair {
        let mut chance = || [0.0, 0.05, 0.15, 0.3][world.rng.random_range(0..4)];
        world.weather = Weather { loss: chance(), repeat: chance(), delay: chance() };
    }
    let crashes = !is_fair && world.rng.random_bool(0.3);
    while world.now < STORM {
        for _ in 0..world.rng.random_range(0..3) {
            user_acts(world)?;
        }
        if !is_fair && world.rng.random_bool(0.07) {
            operator_acts(world)?;
        }
        world.tick()?;
        for node in 0..world.nodes.len() {
            if let Some(stored) = world.nodes[node].stored.take() {
                world.restart(node, stored)?;
            } else if crashes && world.now + TICK < STORM && world.rng.random_bool(0.02) {
                world.nodes[node].stored = Some(world.nodes[node].call.snapshot());
            }
        }
        if is_fair {
            world.check_heard()?;
        }
    }
    Ok(())
}

fn user_acts(world: &mut World) -> Outcome {
    let index = world.rng.random_range(0..world.clients.len());
    let (now, client) = (world.now, &mut world.clients[index]);
    let message = match (client.reference, world.rng.random_range(0..40)) {
        (None, _) => {
            world.remark(|| format!("u{index} joins"));
            return world.join(index);
        }
        (_, 0..2) => {
            world.remark(|| format!("u{index} leaves"));
            return world.leave(index);
        }
        (_, 2) => Some(Message::new(Kind::QueuedFloorRequests, client.ssrc)),
        (_, 3) => Some(Message::new(Kind::FloorRevokeRequest, client.ssrc)),
        (_, 4..22) => client.let_go(now),
        (_, roll) => client.press([0, 1, 1, 5, 5, 200][roll % 6], now),
    };
    world.client_sends(index, message);
    Ok(())
}

fn operator_acts(world: &mut World) -> Outcome {
    let node = world.rng.random_range(1..world.nodes.len());
    let cut = match world.rng.random_range(0..12) {
        0..2 => return world.act(node, None, Call::split),
        2..5 => return world.act(node, None, Call::merge),
        5..7 => (true, true),
        7 => (world.rng.random(), world.rng.random()),
        _ => (false, false),
    };
    world.nodes[node].cut = cut;
    world.remark(|| format!("the link of call{node} is cut (up, down): {cut:?}"));
    Ok(())
}

/// Some partitions stay. Whatever is wrong on either side of them has to mend itself.
fn calm(world: &mut World) -> Outcome {
    world.weather = Weather::default();
    for node in 1..world.nodes.len() {
        let stays = world.nodes[node].cut == (true, true) && world.rng.random();
        world.nodes[node].cut = (stays, stays);
        world.remark(|| format!("calm; the link of call{node} is cut: {stays}"));
    }
    let mut watch = Watch::from(world.now);
    while world.now < STORM + CALM {
        watch.observe(world)?;
        world.tick()?;
    }
    Ok(())
}

fn aftermath(world: &mut World) -> Outcome {
    world.remark(|| "all let go".into());
    for index in 0..world.clients.len() {
        let release = world.clients[index].let_go(world.now);
        world.client_sends(index, release);
    }
    let deadline = world.now + LETTING_GO;
    let mut at_rest = 0;
    while at_rest < 2000 {
        world.tick()?;
        match world.check_at_rest() {
            Ok(()) => at_rest += TICK,
            Err(failure) if world.now > deadline => return Err(failure),
            Err(_) => at_rest = 0,
        }
    }
    // Outlast T9. Then whoever can reach a server gets the floor.
    (0..5000 / TICK).try_for_each(|_| world.tick())?;
    for index in 0..world.clients.len() {
        let client = &world.clients[index];
        let arbiter = client.reference.and(world.arbiter(client.node));
        if arbiter.is_none_or(|node| world.nodes[node].call.participant_count() == 1 && node == client.node) {
            continue;
        }
        let request = world.clients[index].press(0, world.now);
        world.client_sends(index, request);
        world.tick()?;
        if world.clients[index].state != State::Talking {
            return fail(Check::Settled, format!("u{index} cannot get a free floor"));
        }
        let release = world.clients[index].let_go(world.now);
        world.client_sends(index, release);
        world.tick()?;
    }
    Ok(())
}
