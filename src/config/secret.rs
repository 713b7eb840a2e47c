//! The small files that the configuration names.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use zeroize::Zeroizing;

use crate::session::text;

const MAX_FILE: u64 = 1 << 20;

/// A small text file that may hold a secret, however it was saved, without the white space around it.
pub fn read_secret(path: &Path) -> Result<Zeroizing<String>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(8192));
    let read = File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    ensure!(
        read.with_context(|| format!("cannot read {}", path.display()))? as u64 <= MAX_FILE,
        "{} is larger than 1 MiB",
        path.display()
    );
    let text = text::decode(&bytes).map_err(|why| anyhow!("{}: {why}", path.display()))?;
    ensure!(!text.trim().is_empty(), "{} is empty", path.display());
    Ok(Zeroizing::new(text.trim().to_owned()))
}
