//! `mcptt-relay calls listen`.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::ZonedDateTime;
use tokio::time::interval;

use super::history::formats::json_line;
use crate::control::guests::{Listen, Report};
use crate::http::client::{Client, Events, call_path};
use crate::session::Invalid;
use crate::session::text::printable;
use crate::tools::sound::amr_wb::Format;
use crate::tools::sound::playout::Playout;
use crate::tools::sound::{FRAME, RATE, wav};

const TURN: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
#[group(id = "listen")]
pub struct Args {
    call: String,
    /// Write to this WAV file [default: standard output, for a player such as aplay]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Stop after so long, up to a day [default: at Ctrl-C or the call's end]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=86_400))]
    seconds: Option<u32>,
    /// The MCPTT ID under which the listener is shown [default: sip:listen@mcptt-relay.invalid]
    #[arg(long, value_name = "URI")]
    user: Option<String>,
}

/// Where the sound goes.
struct Recording {
    file: File,
    /// What an error calls it.
    name: String,
    /// Its head can be rewritten, which that of a pipe cannot.
    is_seekable: bool,
    samples: u32,
    wanted: u32,
}

/// Where the names of the talkers go: to standard output, unless the sound does.
struct Commentary {
    out: Box<dyn Write>,
    as_json: bool,
}

pub async fn run(mut client: Client, args: Args, as_json: bool) -> Result<()> {
    let path = args
        .output
        .as_deref()
        .filter(|path| *path != Path::new("-"));
    let why = "is needed, or a pipe to a player such as aplay: a terminal cannot take sound";
    Invalid::unless(
        path.is_some() || !io::stdout().is_terminal(),
        "--output",
        why,
    )?;
    let stop = super::interruption()?;
    let call = call_path(&args.call);
    let format = client.get(&format!("{call}/speech-format")).await?;
    let mut playout = Playout::new(Format::of(&format, false)?);
    let user = args.user.map(Into::into);
    let reports = client
        .post_and_follow(&format!("{call}/listen"), &Listen { user })
        .await?;

    let wanted = args
        .seconds
        .map_or(wav::MAX_SAMPLES, |seconds| seconds * RATE);
    let mut recording = Recording::begin(path, wanted)?;
    let out: Box<dyn Write> = match path {
        Some(_) => Box::new(io::stdout()),
        None => Box::new(io::stderr()),
    };
    let mut commentary = Commentary { out, as_json };
    let outcome = tokio::select! {
        outcome = record(reports, &mut playout, &mut recording, &mut commentary) => outcome,
        () = stop => Ok(()),
    };
    if playout.unreadable > 0 {
        let count = playout.unreadable;
        writeln!(
            io::stderr(),
            "warning: packets that were not AMR-WB in the call's format: {count}"
        )?;
    }
    outcome
}

async fn record(
    mut reports: Events,
    playout: &mut Playout,
    recording: &mut Recording,
    commentary: &mut Commentary,
) -> Result<()> {
    let mut turns = interval(TURN);
    while recording.has_room() {
        tokio::select! {
            report = reports.next() => match report?.map(serde_json::from_value).transpose()? {
                Some(Report::Speech { rtp }) => playout.add(&hex::decode(rtp)?)?,
                Some(report) => commentary.print(&report)?,
                None => break,
            },
            _ = turns.tick() => recording.add(&playout.play())?,
        }
    }
    if recording.has_room() {
        writeln!(
            io::stderr(),
            "The call has ended, or the relay has stopped."
        )?;
    }
    while recording.has_room() && playout.has_more() {
        recording.add(&playout.play())?;
    }
    Ok(())
}

impl Recording {
    fn begin(path: Option<&Path>, wanted: u32) -> Result<Self> {
        let mut file = match path {
            Some(path) => {
                File::create(path).with_context(|| format!("cannot write {}", path.display()))?
            }
            // The standard library's own handle would hold the samples back until one looks like a line's end.
            None => io::stdout().as_fd().try_clone_to_owned()?.into(),
        };
        let is_seekable = path.is_some() && file.metadata()?.is_file();
        let name = path.map_or("the sound".into(), |path| path.display().to_string());
        file.write_all(&wav::head(if is_seekable { 0 } else { wanted }))
            .with_context(|| format!("cannot write {name}"))?;
        Ok(Self {
            file,
            name,
            is_seekable,
            samples: 0,
            wanted,
        })
    }

    fn has_room(&self) -> bool {
        self.wanted - self.samples >= FRAME as u32
    }

    fn add(&mut self, frame: &[i16; FRAME]) -> Result<()> {
        let outcome = self.write(frame);
        outcome.with_context(|| format!("cannot write {}", self.name))
    }

    /// The head is kept true, so that the file is whole however the command ends.
    fn write(&mut self, frame: &[i16; FRAME]) -> io::Result<()> {
        self.file
            .write_all(frame.map(i16::to_le_bytes).as_flattened())?;
        self.samples += FRAME as u32;
        if self.is_seekable {
            self.file.write_all_at(&wav::head(self.samples), 0)?;
        }
        Ok(())
    }
}

impl Commentary {
    fn print(&mut self, report: &Report) -> io::Result<()> {
        if self.as_json {
            return json_line(report, &mut self.out);
        }
        let text = match report {
            Report::Talking { users } if users.is_empty() => {
                "Somebody talks, who is not named.".into()
            }
            Report::Talking { users } => format!("Talking: {}", printable(&users.join(", "))),
            Report::Idle => "The floor is free.".into(),
            Report::Lagged { missed } => {
                format!("Missed {missed} packets: the connection is too slow.")
            }
            _ => return Ok(()),
        };
        writeln!(self.out, "{} {text}", ZonedDateTime::now().strftime("%T"))
    }
}
