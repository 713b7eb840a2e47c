//! Measures the relay against its speed targets, beside a bare socket loop and rtpengine.
//!
//! `cargo bench --bench speed -- --help` lists the sections. `docs/performance.md` has the method and the figures.

mod cores;
mod figures;
mod load;
mod meter;
mod plot;
mod relays;
mod sections;
#[path = "../../tests/support/sip_text.rs"]
mod sip_text;
#[path = "../../src/wire/srtcp.rs"]
#[allow(dead_code, unused_imports, reason = "the load needs only a part of it")]
mod srtcp;
#[path = "../../tests/support/mod.rs"]
mod support;
mod usage;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use self::cores::Cores;
use self::figures::Report;
use self::sections::Section;

/// Measures the relay against its speed targets. It fails if packets go astray, and never because of a timing.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench speed --")]
struct Args {
    /// What to measure. By default, everything
    sections: Vec<Section>,
    /// Run small loads briefly, to prove that the benchmark works. Nothing is judged
    #[arg(long)]
    quick: bool,
    /// How often each measurement is repeated. `rate` and `failover` take a third as many
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long a relay carries a load in each round. Many short turns tell small differences apart best
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(200..))]
    turn: u64,
    /// Where the `cpu` section draws its plot
    #[arg(long, value_name = "FILE", default_value = concat!(env!("CARGO_TARGET_TMPDIR"), "/performance.svg"))]
    plot: PathBuf,
    /// Another build of the relay for the `cpu`, `floor` and `kernel` sections, to see what a change has gained
    #[arg(long, value_name = "BINARY")]
    against: Vec<String>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

/// What every section works with.
struct Bench {
    cores: Cores,
    report: Report,
    rounds: usize,
    /// How long one relay carries a load before it is the next one's turn.
    turn: Duration,
    plot: PathBuf,
    other_builds: Vec<String>,
    is_quick: bool,
}

impl Bench {
    /// The rounds of a measurement that takes many seconds.
    fn slow_rounds(&self) -> usize {
        self.rounds.div_ceil(3)
    }

    /// A number of calls or participants, which a quick run scales down.
    fn scaled(&self, full: usize) -> usize {
        if self.is_quick {
            full.div_ceil(10)
        } else {
            full
        }
    }
}

fn main() -> Result<()> {
    rlimit::increase_nofile_limit(u64::MAX)?;
    let is_given = |flag| std::env::args().any(|argument| argument == flag);
    if is_given(relays::bare::FLAG) {
        return relays::bare::serve();
    }
    // `cargo test --all-targets` starts benchmarks too, but without this flag.
    if !is_given("--bench") {
        return Ok(());
    }

    let args = Args::parse();
    let (rounds, turn) = if args.quick {
        (1, 200)
    } else {
        (args.rounds.into(), args.turn)
    };
    let mut bench = Bench {
        cores: Cores::share_out()?,
        report: Report::new(!args.quick),
        rounds,
        turn: Duration::from_millis(turn),
        plot: args.plot,
        other_builds: args.against,
        is_quick: args.quick,
    };
    println!("{}", usage::machine()?);
    println!("{}", bench.cores);
    println!("{}", relays::rtpengine::introduction());
    println!("A figure is the median of its rounds, with the lowest and the highest in brackets.");
    for section in if args.sections.is_empty() {
        Section::value_variants()
    } else {
        &args.sections
    } {
        section.run(&mut bench)?;
    }
    bench.report.conclude();
    Ok(())
}
