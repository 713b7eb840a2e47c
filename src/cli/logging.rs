//! Logs, on standard error.

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

use crate::config::{LogConfig, LogFormat, LogLevel};

/// A thread of its own writes the lines. If standard error stalls, lines beyond this many are lost and nothing waits.
const BACKLOG: usize = 16_384;

/// Logging lasts as long as this does.
pub struct Logging {
    level: reload::Handle<LevelFilter, Registry>,
    _flush: WorkerGuard,
}

impl Logging {
    pub fn start(config: LogConfig) -> Self {
        let (writer, flush) = NonBlockingBuilder::default()
            .buffered_lines_limit(BACKLOG)
            .thread_name("log")
            .finish(io::stderr());
        let (filter, level) = reload::Layer::new(filter(config.level));
        let lines = fmt::layer().with_writer(writer).with_target(false);
        let lines = match config.format {
            LogFormat::Plain => lines
                .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
                .boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry()
            .with(filter)
            .with(lines)
            .init();
        Self {
            level,
            _flush: flush,
        }
    }

    pub fn set_level(&self, level: LogLevel) {
        // That fails only when the subscriber is gone, and it is global.
        let _ = self.level.reload(filter(level));
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    }
}
