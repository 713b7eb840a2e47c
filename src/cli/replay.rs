//! `mcptt-relay replay`.

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hyper::Uri;
use tokio::net::TcpStream;

use super::target::Target;
use crate::http::embedded::Embedded;
use crate::tools::capture;
use crate::tools::replay::{Controller, Options, Programme, Report};

const MAX_TIME: Duration = Duration::from_secs(366 * 86_400);
const MAX_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file, plain or compressed with gzip, zstd or lz4, or `-` for standard input
    capture: PathBuf,
    #[command(flatten)]
    target: Target,
    /// Play each call this many times, side by side
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    copies: u32,
    /// Play this many times as fast as it was recorded
    #[arg(long, value_name = "X", default_value_t = 1.0, value_parser = parse_speed)]
    speed: f64,
    /// Loop for this long, such as 90s, 10m or 8h [default: play once]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    duration: Option<Duration>,
    /// Shorten each recorded silence, in which no call sends anything, to this
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_time)]
    max_silence: Duration,
    /// Who answers the participants
    #[arg(long, value_enum, default_value_t = Controller::Own)]
    controller: Controller,
    /// The controller's `partner` label in the relay's metrics
    #[arg(long, value_name = "NAME")]
    partner: Option<String>,
    /// What has not arrived after this long is lost
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_timeout)]
    timeout: Duration,
    /// The address of replay's own sockets [default: the one that reaches the target's API]
    #[arg(long, value_name = "IP")]
    bind: Option<IpAddr>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let (name, input) = capture::open(&args.capture)?;
    let programme = Programme::read(&name, input, args.controller, args.max_silence)?;
    for warning in &programme.warnings {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    let (json, runtime) = (
        args.json,
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?,
    );
    let report = runtime.block_on(play(programme, args))?;
    let text = if json {
        serde_json::to_string(&report)?
    } else {
        report.to_string()
    };
    // The verdict stands even if nobody reads the report.
    let printed = writeln!(io::stdout(), "{text}");
    let (lost, mismatched) = (report.total.lost, report.total.mismatched);
    ensure!(
        lost + mismatched == 0,
        "{lost} lost and {mismatched} mismatched"
    );
    Ok(printed?)
}

async fn play(programme: Programme, mut args: Args) -> Result<Report> {
    let (url, _embedded) = match args.target.url.clone() {
        Some(url) => (url, None),
        None => Embedded::start()
            .await
            .map(|relay| (relay.url.clone(), Some(relay)))?,
    };
    let address = match args.bind {
        Some(address) => address,
        None => address_towards(&url)
            .await
            .with_context(|| format!("cannot reach a relay at {url}"))?,
    };
    args.target.url = Some(url);

    let (interruption, stop) = (super::interruption()?, Arc::new(AtomicBool::new(false)));
    let flag = stop.clone();
    tokio::spawn(async move {
        interruption.await;
        flag.store(true, Ordering::Relaxed);
    });
    let Args {
        copies,
        speed,
        duration,
        timeout,
        ..
    } = args;
    let options = Options {
        copies,
        speed,
        duration,
        timeout,
        partner: args.partner.map(Arc::from),
        address,
    };
    programme.play(args.target.client()?, options, stop).await
}

/// Our end of a connection to the API. Of a name's several addresses, that picks one on which the relay answers.
async fn address_towards(url: &Uri) -> Result<IpAddr> {
    let host = url
        .host()
        .context("the URL has no host")?
        .trim_matches(['[', ']']);
    let port = url
        .port_u16()
        .unwrap_or(if url.scheme_str() == Some("https") {
            443
        } else {
            80
        });
    let stream = tokio::time::timeout(CONNECT_PATIENCE, TcpStream::connect((host, port)))
        .await
        .context("no answer")??;
    Ok(stream.local_addr()?.ip().to_canonical())
}

fn parse_speed(text: &str) -> Result<f64> {
    let speed = text.trim_end_matches('x').parse()?;
    ensure!(
        (0.001..=1e6).contains(&speed),
        "it must be from 0.001 to 1000000"
    );
    Ok(speed)
}

/// Reads a number with a unit. A bare number is seconds.
fn parse_time(text: &str) -> Result<Duration> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[number.len()..] {
        "ms" => 0.001,
        "" | "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "d" => 86_400.0,
        _ => bail!("the units are ms, s, m, h and d"),
    };
    let time = Duration::try_from_secs_f64(number.trim().parse::<f64>()? * unit).ok();
    time.filter(|time| !time.is_zero() && *time <= MAX_TIME)
        .context("it must be above zero, and a year at most")
}

fn parse_timeout(text: &str) -> Result<Duration> {
    Some(parse_time(text)?)
        .filter(|time| *time <= MAX_TIMEOUT)
        .context("it must be a minute at most")
}
