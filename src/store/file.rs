//! The store of a single node: one redb file.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use redb::backends::FileBackend;
use redb::{Builder, Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::contents::Reader;
use super::format::{self, VERSION_KEY};
use super::overlay::Overlay;
use super::{Backend, Changes, Contents, Fault, Health, Saved, Status};

const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
/// The file is read only at the start, so the cache needs to hold no more than the pages that a batch touches.
const CACHE: usize = 4 << 20;
const RETRY: Duration = Duration::from_secs(1);
const OWNER_ONLY: u32 = 0o600;

pub struct StateFile {
    path: PathBuf,
    /// What it held at the start, until the node takes that.
    contents: Contents,
    /// redb has to be opened anew after an error.
    database: Option<Database>,
    /// Changes to the floor that it has failed to take.
    unsaved: Changes,
    trouble: Option<Fault>,
    failures: u64,
    /// It is on a file of its own, so that it holds while the database is closed.
    _lock: File,
}

impl StateFile {
    pub fn open(path: &Path) -> Result<Self> {
        let opened = || {
            let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
            let folder = path.parent().context("it has no folder")?;
            DirBuilder::new().recursive(true).mode(0o700).create(folder).context("cannot make its folder")?;
            let _lock = lock(&path)?;
            match fs::metadata(&path) {
                Ok(found) if !found.is_file() => bail!("it is not a regular file"),
                Ok(found) if found.len() > 0 => {}
                Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(cause.into()),
                _ => create(&path, folder)?,
            }
            let contents = read(File::options().read(true).write(true).open(&path)?)?;
            if fs::metadata(&path)?.permissions().mode() & 0o077 != 0 {
                fs::set_permissions(&path, Permissions::from_mode(OWNER_ONLY)).context("others can read it")?;
            }
            Ok(Self { path, contents, database: None, unsaved: Changes::default(), trouble: None, failures: 0, _lock })
        };
        opened().with_context(|| format!("cannot use the state file {}", path.display()))
    }

    fn try_write(&mut self) -> Result<(), redb::Error> {
        let database = self.database.take().map_or_else(|| builder().open(&self.path), Ok)?;
        commit(&database, &self.unsaved)?;
        self.database = Some(database);
        Ok(())
    }
}

fn builder() -> Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE);
    builder
}

fn private_file(path: PathBuf) -> std::io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(true).mode(OWNER_ONLY).open(path)
}

fn lock(path: &Path) -> Result<File> {
    let lock = private_file(path.with_added_extension("lock"))?;
    let outcome = lock.try_lock();
    let is_held = matches!(outcome, Err(TryLockError::WouldBlock));
    ensure!(!is_held, "another relay is using it; give each relay a `state.path` of its own");
    outcome?;
    Ok(lock)
}

/// The file appears whole or not at all.
fn create(path: &Path, folder: &Path) -> Result<()> {
    let (draft, mut changes) = (path.with_added_extension("new"), Changes::default());
    changes.version();
    commit(&builder().create_with_backend(FileBackend::new(private_file(draft.clone())?))?, &changes)?;
    fs::rename(draft, path)?;
    Ok(File::open(folder)?.sync_all()?)
}

/// Checks every page and every record, and changes nothing.
fn read(file: File) -> Result<Contents> {
    let mut builder = builder();
    let database = builder.set_check_integrity_on_open(true).create_with_backend(Overlay::new(file)?);
    let database = database.context("it is damaged, or not a state file")?;
    let table = database.begin_read()?.open_table(RECORDS).context("it is not the state of mcptt-relay")?;
    format::check_version(table.get(VERSION_KEY)?.as_ref().map(|stored| stored.value()))?;
    let mut reader = Reader::default();
    for entry in table.iter()? {
        let (key, value) = entry?;
        reader.add(key.value(), value.value());
    }
    Ok(reader.finish().whole()?)
}

fn commit(database: &Database, changes: &Changes) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // With one phase, damage to the last commit would pass for a torn write, and be rolled back without a word.
    transaction.set_two_phase_commit(true);
    let mut table = transaction.open_table(RECORDS)?;
    for (key, value) in &changes.0 {
        match value {
            Some(value) => table.insert(key.as_str(), value.as_slice())?,
            None => table.remove(key.as_str())?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

impl Backend for StateFile {
    fn take_over(&mut self, _force: bool) -> Result<Contents, Fault> {
        Ok(std::mem::take(&mut self.contents))
    }

    fn write(&mut self, changes: Changes) -> Result<Saved, Fault> {
        self.unsaved.append(changes);
        let outcome = self.try_write().map_err(|cause| Fault::Down(format!("cannot write the state file: {cause}")));
        self.unsaved.0.retain(|key, _| outcome.is_err() && format::is_floor(key));
        self.failures += u64::from(outcome.is_err());
        self.trouble = outcome.clone().err();
        outcome.map(|()| Saved::Now)
    }

    fn stand_down(&mut self) {
        self.database = None;
    }

    fn interval(&self) -> Option<Duration> {
        self.trouble.as_ref().map(|_| RETRY)
    }

    fn tick(&mut self) {
        let mut probe = Changes::default();
        probe.version();
        // The outcome shows in its health.
        let _ = self.write(probe);
    }

    fn health(&self) -> Health {
        let unsaved_calls = format::count_calls(self.unsaved.0.keys());
        Health { status: Status::Current, trouble: self.trouble.clone(), failures: self.failures, unsaved_calls }
    }
}
