//! Where the talk history is kept, and how much of it.

use std::path::PathBuf;

use serde::Deserialize;

use crate::session::Invalid;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct HistoryConfig {
    /// The folder. With none, no history is kept.
    pub path: Option<PathBuf>,
    pub max_days: u32,
    /// In millions of octets.
    pub max_megabytes: u32,
}

impl Default for HistoryConfig {
    fn default() -> Self {
        Self {
            path: None,
            max_days: 30,
            max_megabytes: 1000,
        }
    }
}

impl HistoryConfig {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        let is_empty = self
            .path
            .as_ref()
            .is_some_and(|path| path.as_os_str().is_empty());
        Invalid::unless(
            !is_empty,
            "path",
            "must name a folder; leave it out to keep no history",
        )?;
        Invalid::unless_within("max_days", Some(self.max_days), 1..=3660)?;
        Invalid::unless_within("max_megabytes", Some(self.max_megabytes), 1..=1_000_000)
    }

    /// Finds a file where the folder, or one above it, has to be.
    pub fn check_folder(&self) -> Result<(), Invalid> {
        match self
            .path
            .iter()
            .flat_map(|path| path.ancestors())
            .find(|path| path.exists())
        {
            Some(file) if !file.is_dir() => Err(Invalid::new(
                "history.path",
                format_args!("{} is not a folder", file.display()),
            )),
            _ => Ok(()),
        }
    }
}
