//! Both of our paths, the bare loop and rtpengine, across a veth pair with each end's receive work on its own core.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{GROUPS, SPEECH_ALONE, turns};
use crate::Bench;
use crate::figures::{Figure, Limit, micros, print_table};
use crate::load::{Crowd, Delays, Exchanges, Pace, Shape};
use crate::meter::busy_during;
use crate::relays::ours::Ours;
use crate::relays::{Contender, bare, rtpengine};
use crate::support::{Bpffs, Namespace, ip, isolate};

const TARGETS: [(Shape, Limit); 2] = [
    (GROUPS, Limit::AtMost(0.5)),
    (
        Shape {
            calls: 500,
            listeners: 1,
        },
        Limit::AtMost(0.35),
    ),
];
const FLOOR_DELAY: Limit = Limit::AtMost(250.0);
/// The 99th percentile of speech's delay on sockets, beside floor control and its storing, to the bare loop's.
const SPEECH_BESIDE_FLOOR: Limit = Limit::AtMost(2.0);
const LOAD: &str = "198.18.0.2";
/// Our two paths, the bare loop and rtpengine.
const RELAYS: usize = 4;

/// Each relay has an address of its own.
fn host(relay: usize) -> String {
    format!("198.18.0.{}", 11 + relay)
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let obstacle = match () {
        () if !cfg!(feature = "kernel") => Some("it needs `--features kernel`"),
        () if !super::can_make_namespaces() => Some("network namespaces need root"),
        () => None,
    };
    if let Some(why) = obstacle {
        bench.report.skip("Forwarding in the kernel", why);
        return Ok(());
    }
    // The namespace ends with the thread.
    let in_a_namespace = || {
        let load = connect(bench)?;
        TARGETS
            .into_iter()
            .try_for_each(|(shape, limit)| measure(bench, &load, shape.scaled(bench), limit))
    };
    std::thread::scope(|scope| {
        scope
            .spawn(in_a_namespace)
            .join()
            .ok()
            .context("the section has failed")?
    })
}

/// Moves this thread to the relays' host, and returns the load's.
fn connect(bench: &Bench) -> Result<Namespace> {
    isolate();
    let load = Namespace::new();
    ip(&format!(
        "link add near up type veth peer name far netns {}",
        load.0
    ));
    for relay in 0..RELAYS + bench.other_builds.len() {
        ip(&format!("address add {}/24 dev near", host(relay)));
    }
    load.ip(&format!("address add {LOAD}/24 dev far"));
    load.ip("link set far up");
    // Without this, a veth pair does the receiver's work on the sender's core.
    let steer = |interface: &str, core: usize| {
        let mask = format!("{:x}{}", 1u32 << (core % 32), ",00000000".repeat(core / 32));
        let script = format!(
            "mount -t sysfs sysfs /sys && echo {mask} > /sys/class/net/{interface}/queues/rx-0/rps_cpus"
        );
        ensure!(
            Command::new("unshare")
                .args(["--mount", "sh", "-c", &script])
                .status()?
                .success(),
            "no RPS"
        );
        Ok(())
    };
    let [loads_core, relays_core] = bench.cores.pair();
    steer("near", relays_core).and(load.within(|| steer("far", loads_core)))?;
    Ok(load)
}

#[derive(Default)]
struct Outcome {
    cost: Figure,
    /// The 99th percentiles of the delay.
    speech_alone: Figure,
    speech_beside_floor: Figure,
    floor: Figure,
}

/// Our kernel path is first, then our sockets, then the bare loop.
fn start_all(bench: &Bench, crowd: &Crowd, bpffs: &Bpffs) -> Result<Vec<Contender>> {
    let cores = &bench.cores;
    let mut all = Vec::new();
    for (name, forwarding) in [("ours, kernel", true), ("ours, sockets", false)] {
        let ours = Ours::start_on(cores, &host(all.len()), &bpffs.table(forwarding), crowd)?;
        ensure!(
            ours.relay.metric("kernel_forwarding", &[]) == f64::from(forwarding),
            "{}",
            ours.relay.log_text()
        );
        all.push(Contender::from(ours).named(name));
    }
    all.push(bare::start(cores, &host(all.len()), crowd)?);
    all.extend(rtpengine::start(cores, &host(all.len()), crowd)?);
    for binary in &bench.other_builds {
        let ours = Ours::other_build(cores, binary, &host(all.len()), crowd)?;
        all.push(Contender::from(ours).named(binary));
    }
    Ok(all)
}

/// The microseconds of the whole core for each delivered packet.
fn measure_cost(bench: &Bench, crowd: &Crowd, contender: &mut Contender) -> Result<f64> {
    let (cores, pace) = (&bench.cores, Pace::natural(bench.turn));
    // What the core does anyway is taken off: timer ticks, the host's theft, and the other relays at rest.
    let ([rest, rested], ()) = busy_during(cores, || {
        std::thread::sleep(bench.turn / 4);
        Ok(())
    })?;
    let speech = &mut contender.speech;
    speech.play(crowd, Pace::natural(bench.turn / 4))?;
    let ([busy, watched], tally) = busy_during(cores, || speech.play(crowd, pace))?;
    tally
        .check_complete()
        .with_context(|| format!("{} with {}", contender.name, crowd.shape))?;
    let busy = busy.saturating_sub(rest.mul_f64(watched.div_duration_f64(rested)));
    Ok(micros(busy) / tally.delivered() as f64)
}

/// Delays are measured without the meter, which keeps the core awake, and with the other relays frozen.
fn measure_delays(
    bench: &Bench,
    crowd: &Crowd,
    contender: &mut Contender,
    outcome: &mut Outcome,
) -> Result<()> {
    contender.thaw(crowd)?;
    let (speech, pace) = (&mut contender.speech, Pace::natural(bench.turn));
    let tail = |delays: &Delays| micros(delays.percentile(99.0));
    outcome
        .speech_alone
        .push(tail(&speech.play(crowd, pace)?.delays));
    if !contender.floor_ports.is_empty() {
        let mut exchanges = Exchanges::new(crowd, &contender.floor_ports)?;
        let tally = speech.play_beside(crowd, pace, || exchanges.poll())?;
        outcome.speech_beside_floor.push(tail(&tally.delays));
        outcome.floor.push(tail(&exchanges.finish()?));
    }
    contender.freeze()
}

fn measure(bench: &mut Bench, load: &Namespace, shape: Shape, limit: Limit) -> Result<()> {
    let crowd = load.within(|| Crowd::on(LOAD, LOAD, shape))?;
    let bpffs = Bpffs::mount();
    let mut contenders = start_all(bench, &crowd, &bpffs)?;
    let mut outcomes = Vec::from_iter(contenders.iter().map(|_| Outcome::default()));
    for index in turns(bench, contenders.len()) {
        let cost = measure_cost(bench, &crowd, &mut contenders[index])?;
        outcomes[index].cost.push(cost);
    }
    for contender in &contenders {
        contender.freeze()?;
    }
    for index in turns(bench, contenders.len()) {
        measure_delays(bench, &crowd, &mut contenders[index], &mut outcomes[index])?;
    }

    let (kernel, sockets, bare) = (&outcomes[0], &outcomes[1], &outcomes[2]);
    let mut rows = Vec::new();
    for (contender, outcome) in contenders.iter().zip(&outcomes) {
        rows.push([
            contender.name.clone(),
            outcome.cost.to_string(),
            outcome.cost.relative_to(&bare.cost).to_string(),
            outcome.speech_alone.to_string(),
            outcome.speech_beside_floor.to_string(),
            outcome.floor.to_string(),
        ]);
    }
    let header = [
        "Relay",
        "Core per packet, µs",
        "Relative to bare",
        "Speech's 99th, µs",
        "Beside floor control",
        "Floor control's 99th, µs",
    ];
    print_table(&format!("{shape}, across veth"), header, rows);

    let report = &mut bench.report;
    report.judge(
        format!("{shape}, kernel: CPU relative to bare loop"),
        &kernel.cost.relative_to(&bare.cost),
        limit,
    );
    report.judge(
        format!("{shape}, kernel: floor control's 99th percentile, µs"),
        &kernel.floor,
        FLOOR_DELAY,
    );
    if shape.listeners == 1 {
        report.judge(
            format!("{shape}, sockets: speech's 99th percentile relative to bare loop"),
            &sockets.speech_alone.relative_to(&bare.speech_alone),
            SPEECH_ALONE,
        );
    }
    report.judge(
        format!(
            "{shape}, sockets: speech's 99th percentile beside floor control, relative to bare loop"
        ),
        &sockets.speech_beside_floor.relative_to(&bare.speech_alone),
        SPEECH_BESIDE_FLOOR,
    );
    Ok(())
}
