//! Both of our paths, the bare loop and rtpengine, across a veth pair with each end's receive work on its own core.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{GROUPS, turns};
use crate::Bench;
use crate::figures::{Figure, Limit, micros, print_table};
use crate::load::{Crowd, Exchanges, Pace, Shape};
use crate::meter::busy_during;
use crate::relays::ours::{FloorPorts, Ours};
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
const LOAD: &str = "198.18.0.2";
/// Those of our two paths, the bare loop and rtpengine.
const RELAYS: [&str; 4] = ["198.18.0.11", "198.18.0.12", "198.18.0.13", "198.18.0.14"];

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
    RELAYS
        .iter()
        .for_each(|address| drop(ip(&format!("address add {address}/24 dev near"))));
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
    speech: Figure,
    floor: Figure,
}

fn measure(bench: &mut Bench, load: &Namespace, shape: Shape, limit: Limit) -> Result<()> {
    let (crowd, bpffs, cores) = (
        load.within(|| Crowd::on(LOAD, LOAD, shape))?,
        Bpffs::mount(),
        &bench.cores,
    );
    let mut contenders: Vec<(Contender, Vec<FloorPorts>)> = Vec::new();
    for (name, host, forwarding) in [
        ("ours, kernel", RELAYS[0], true),
        ("ours, sockets", RELAYS[1], false),
    ] {
        let ours = Ours::start_on(cores, host, &bpffs.table(forwarding), &crowd)?;
        ensure!(
            ours.relay.metric("kernel_forwarding", &[]) == f64::from(forwarding),
            "{}",
            ours.relay.log_text()
        );
        let floor_ports = ours.floor_ports.clone();
        contenders.push((Contender::from(ours).named(name), floor_ports));
    }
    let rivals = [
        Some(bare::start(cores, RELAYS[2], &crowd)?),
        rtpengine::start(cores, RELAYS[3], &crowd)?,
    ];
    contenders.extend(
        rivals
            .into_iter()
            .flatten()
            .map(|rival| (rival, Vec::new())),
    );

    let (pace, mut outcomes) = (
        Pace::natural(bench.turn),
        Vec::from_iter(contenders.iter().map(|_| Outcome::default())),
    );
    for index in turns(bench, contenders.len()) {
        let ((contender, floor_ports), outcome) = (&mut contenders[index], &mut outcomes[index]);
        // What the core does anyway is taken off: timer ticks, the host's theft, and the other relays at rest.
        let ([rest, rested], ()) = busy_during(cores, || {
            std::thread::sleep(bench.turn / 4);
            Ok(())
        })?;
        contender
            .speech
            .play(&crowd, Pace::natural(bench.turn / 4))?;
        let ([busy, watched], tally) = busy_during(cores, || contender.speech.play(&crowd, pace))?;
        tally
            .check_complete()
            .with_context(|| format!("{} with {shape}", contender.name))?;
        let busy = busy.saturating_sub(rest.mul_f64(watched.div_duration_f64(rested)));
        outcome.cost.push(micros(busy) / tally.delivered() as f64);

        // Delays are measured without the meter, which keeps the core awake.
        let mut exchanges = (!floor_ports.is_empty())
            .then(|| Exchanges::new(&crowd, floor_ports))
            .transpose()?;
        let tally = contender.speech.play_beside(&crowd, pace, || {
            exchanges.iter_mut().try_for_each(Exchanges::poll)
        })?;
        outcome.speech.push(micros(tally.delays.percentile(99.0)));
        let delays = exchanges.map(Exchanges::finish).transpose()?;
        delays
            .into_iter()
            .for_each(|delays| outcome.floor.push(micros(delays.percentile(99.0))));
    }

    let (kernel, bare) = (&outcomes[0], &outcomes[2]);
    let rows = contenders.iter().zip(&outcomes).map(
        |(
            (contender, floor_ports),
            Outcome {
                cost,
                speech,
                floor,
            },
        )| {
            let floor = if floor_ports.is_empty() {
                String::new()
            } else {
                floor.to_string()
            };
            [
                contender.name.clone(),
                cost.to_string(),
                cost.relative_to(&bare.cost).to_string(),
                speech.to_string(),
                floor,
            ]
        },
    );
    let header = [
        "Relay",
        "Core per packet, µs",
        "Relative to bare",
        "Speech's 99th, µs",
        "Floor control's 99th, µs",
    ];
    print_table(&format!("{shape}, across veth"), header, rows);
    bench.report.judge(
        format!("{shape}, kernel: CPU relative to bare loop"),
        &kernel.cost.relative_to(&bare.cost),
        limit,
    );
    bench.report.judge(
        format!("{shape}, kernel: floor control's 99th percentile, µs"),
        &kernel.floor,
        FLOOR_DELAY,
    );
    Ok(())
}
