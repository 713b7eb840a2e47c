//! What `/proc` says about a process, and about the machine.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

/// How long all of a process's threads have run, in user space and in the kernel.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    cpu_time_of(pid, "")
}

/// The same for the threads whose names begin so.
pub fn cpu_time_of(pid: u32, name: &str) -> Result<Duration> {
    let mut total = Duration::ZERO;
    for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
        let thread = thread?.path();
        if name.is_empty() || fs::read_to_string(thread.join("comm"))?.starts_with(name) {
            let counts =
                fs::read_to_string(thread.join("schedstat")).context("cannot read schedstat")?;
            total += Duration::from_nanos(counts.split(' ').next().unwrap_or_default().parse()?);
        }
    }
    Ok(total)
}

/// The octets that a process has passed to `write` and its kin.
pub fn octets_written(pid: u32) -> Result<f64> {
    Ok(entry(&format!("/proc/{pid}/io"), "wchar")?.parse()?)
}

/// Does something, and says how much CPU time the process spent meanwhile.
pub fn cpu_during<T>(pid: u32, act: impl FnOnce() -> Result<T>) -> Result<(Duration, T)> {
    let before = cpu_time(pid)?;
    let result = act()?;
    Ok((cpu_time(pid)?.saturating_sub(before), result))
}

/// The most memory that a process has had resident, in millions of octets.
pub fn peak_megabytes(pid: u32) -> Result<f64> {
    megabytes(pid, "VmHWM")
}

pub fn resident_megabytes(pid: u32) -> Result<f64> {
    megabytes(pid, "VmRSS")
}

fn megabytes(pid: u32, key: &str) -> Result<f64> {
    let kibibytes: f64 = entry(&format!("/proc/{pid}/status"), key)?
        .trim_end_matches(" kB")
        .parse()?;
    Ok(kibibytes * 1024.0 / 1e6)
}

pub fn descriptors(pid: u32) -> Result<usize> {
    Ok(fs::read_dir(format!("/proc/{pid}/fd"))?.count())
}

pub fn machine() -> Result<String> {
    let model =
        entry("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into());
    Ok(format!(
        "{model}, Linux {}",
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim()
    ))
}

/// The value on a line of the form `key: value`.
fn entry(path: &str, key: &str) -> Result<String> {
    let text = fs::read_to_string(path)?;
    let found = text
        .lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(name, _)| name.trim() == key);
    Ok(found
        .with_context(|| format!("{path} has no {key}"))?
        .1
        .trim()
        .into())
}
