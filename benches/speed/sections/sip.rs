//! What the SIP side costs, and what it costs the calls that go on.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;

use super::{GROUPS, turns};
use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, Limit, micros, millis, print_table};
use crate::load::{Crowd, Exchanges, Pace, Signalling};
use crate::relays::kamailio::{self, Kamailio};
use crate::relays::ours::{Ours, launch_on};
use crate::support::{Relay, private_address};
use crate::usage::{cpu_during, cpu_time, resident_megabytes};

/// So many set-ups are under way at a time while their rate is measured.
const AT_ONCE: usize = 32;
/// Beside speech, one begins this often.
const INTERVAL: Duration = Duration::from_micros(10_007);

pub fn run(bench: &mut Bench) -> Result<()> {
    invitation(bench)?;
    rate(bench)?;
    memory(bench)?;
    beside_speech(bench)
}

fn start(bench: &Bench, groups: usize, members: usize) -> Result<(Relay, Signalling)> {
    let host = private_address();
    let load = Signalling::new(&host, groups)?;
    Ok((
        launch_on(&bench.cores, &host, &load.tables(members)?)?,
        load,
    ))
}

fn invitation(bench: &mut Bench) -> Result<()> {
    let sizes = [100, 1000].map(|members| bench.scaled(members));
    let mut rivals = [start(bench, 1, sizes[0])?, start(bench, 1, sizes[1])?];
    let mut figures = <[[Figure; 3]; 2]>::default();
    for index in turns(bench, rivals.len()) {
        let ((relay, load), [invited, joined, cost]) = (&mut rivals[index], &mut figures[index]);
        (load.hangs_up, load.joined) = (false, 0);
        let began = Instant::now();
        let (cpu, ()) = cpu_during(relay.process.id(), || {
            load.call()?;
            load.poll_until(|load| load.joined == sizes[index])
        })?;
        joined.push(millis(began.elapsed()));
        invited.push(millis(load.last_invited - began));
        cost.push(millis(cpu));

        relay.api("DELETE", "group-0", Value::Null, 204);
        load.poll_until(Signalling::is_idle)?;
        let quiet = Instant::now() + Duration::from_millis(100);
        load.poll_until(|_| Instant::now() > quiet)?;
    }
    let header = [
        "Members",
        "Last one invited, ms",
        "Last one in the call, ms",
        "CPU, ms",
    ];
    let rows = sizes.iter().zip(&figures).map(|(size, [a, b, c])| {
        [
            size.to_string(),
            a.to_string(),
            b.to_string(),
            c.to_string(),
        ]
    });
    print_table("From a partner's INVITE", header, rows);
    let what = format!("Until the last of {} members is invited, ms", sizes[1]);
    bench
        .report
        .judge(what, &figures[1][0], Limit::AtMost(250.0));
    let growth = figures[1][2].relative_to(&figures[0][2]);
    bench.report.judge(
        "Ten times the members: growth of CPU",
        &growth,
        Limit::AtMost(12.0),
    );
    Ok(())
}

/// Keeps set-ups going for a turn, and says how many there were for each second of CPU.
fn set_ups(
    load: &mut Signalling,
    turn: Duration,
    cpu: impl Fn() -> Result<Duration>,
) -> Result<f64> {
    let (before, end) = (cpu()?, Instant::now() + turn);
    load.ended = 0;
    while Instant::now() < end {
        load.call()?;
        load.poll()?;
    }
    load.poll_until(Signalling::is_idle)?;
    Ok(load.ended as f64 / (cpu()? - before).as_secs_f64())
}

fn rate(bench: &mut Bench) -> Result<()> {
    const WHAT: &str = "Set-ups a second, relative to Kamailio";
    let (relay, mut load) = start(bench, AT_ONCE, 1)?;
    let host = private_address();
    let mut proxied = Signalling::new(&host, AT_ONCE)?;
    let Some(proxy) = Kamailio::start(&bench.cores, &host, proxied.addresses()?[1])? else {
        bench.report.skip(WHAT, kamailio::MISSING);
        return Ok(());
    };
    let [mut ours, mut theirs] = <[Figure; 2]>::default();
    for index in turns(bench, 2) {
        if index == 0 {
            ours.push(set_ups(&mut load, bench.turn, || {
                cpu_time(relay.process.id())
            })?);
        } else {
            theirs.push(set_ups(&mut proxied, bench.turn, || proxy.cpu_time())?);
        }
    }
    let rows = [("mcptt-relay", &ours), ("Kamailio", &theirs)]
        .map(|(name, rate)| [name.to_owned(), rate.to_string()]);
    print_table(
        "Calls to one member, from INVITE to BYE",
        ["Server", "For each second of CPU"],
        rows,
    );
    bench
        .report
        .judge(WHAT, &ours.relative_to(&theirs), Limit::AtLeast(0.5));
    Ok(())
}

/// Two relays have the same number of calls. Each is started again, so that no transaction is left.
fn memory(bench: &mut Bench) -> Result<()> {
    let (calls, few, many) = (bench.scaled(200), 10, 50);
    let megabytes = |members: usize| {
        let (mut relay, mut load) = start(bench, calls, members)?;
        load.hangs_up = false;
        while load.call()? {
            let joined = load.joined + members;
            load.poll_until(|load| load.joined == joined)?;
        }
        bench
            .cores
            .on(Share::One, || relay.restart(Signal::SIGTERM))?;
        relay.await_metric("sip_dialogs", &[], (calls * (members + 1)) as f64);
        resident_megabytes(relay.process.id())
    };
    let octets = (megabytes(many)? - megabytes(few)?) * 1e6 / (calls * (many - few)) as f64;
    let what = "Octets for a dialog at rest, with its leg and its entry in the group";
    bench
        .report
        .judge(what, &Figure::from_iter([octets]), Limit::AtMost(2000.0));
    Ok(())
}

fn beside_speech(bench: &mut Bench) -> Result<()> {
    let (crowd, host) = (Crowd::new(GROUPS.scaled(bench))?, private_address());
    let mut load = Signalling::new(&host, AT_ONCE)?;
    let mut ours = Ours::start_on(&bench.cores, &host, &load.tables(1)?, &crowd)?;
    let mut figures = <[[Figure; 4]; 2]>::default();
    for index in turns(bench, 2) {
        let (mut exchanges, mut due) = (Exchanges::new(&crowd, &ours.floor_ports)?, Instant::now());
        let tally = ours
            .speech
            .play_beside(&crowd, Pace::natural(bench.turn), || {
                if index == 1 && Instant::now() >= due {
                    due += INTERVAL;
                    load.call()?;
                }
                for _ in 0..2 {
                    load.poll()?;
                }
                exchanges.poll()
            })?;
        tally.check_complete()?;
        let floor = exchanges.finish()?;
        load.poll_until(Signalling::is_idle)?;
        let delays = [
            (&tally.delays, 50.0),
            (&tally.delays, 99.0),
            (&floor, 50.0),
            (&floor, 99.0),
        ];
        for (figure, (delays, percentile)) in figures[index].iter_mut().zip(delays) {
            figure.push(micros(delays.percentile(percentile)));
        }
    }
    ensure!(load.ended > 0, "no call was set up beside the speech");
    let names = [
        "Speech, median",
        "Speech, 99th percentile",
        "Floor control, median",
        "Floor control, 99th percentile",
    ];
    let mut rows = Vec::new();
    for (name, (without, with)) in names.iter().zip(figures[0].iter().zip(&figures[1])) {
        bench.report.judge(
            format!("{name}: beside set-ups, relative to without"),
            &with.relative_to(without),
            Limit::AtMost(1.1),
        );
        rows.push([name.to_string(), without.to_string(), with.to_string()]);
    }
    print_table(
        &format!("Delay with {}", crowd.shape),
        ["µs", "Without SIP", "Beside 100 set-ups a second"],
        rows,
    );
    Ok(())
}
