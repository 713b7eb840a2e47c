//! The store of a single node: one redb file.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::statvfs::statvfs;
use redb::{Builder, Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use super::contents::Reader;
use super::disk::Disk;
use super::format::{self, VERSION_KEY, Value};
use super::overlay::Overlay;
use super::{Backend, Changes, Contents, Fault, Health, Saved, Status};

const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
/// Holds zeros for a moment, to find out whether a change that was refused would fit now.
const PROBE: TableDefinition<u64, &[u8]> = TableDefinition::new("probe");
const PROBE_ENTRY: [u8; 1024] = [0; 1024];
/// A disk with less room than this, beyond what was refused, counts as full.
const SPARE_ROOM: u64 = 1 << 20;
/// The file is read only at the start, so the cache needs to hold no more than the pages that a batch touches.
const CACHE: usize = 1 << 20;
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
    /// What the records were before changes that were refused. Such a change may be in the file all the same.
    undo: Changes,
    /// Why it last failed, and the size of the most that it has refused since it was last known to be well.
    trouble: Option<(Fault, u64)>,
    failures: u64,
    /// It is on a file of its own, so that it holds while the database is closed.
    _lock: File,
}

impl StateFile {
    pub fn open(path: &Path) -> Result<Self> {
        let opened = || {
            let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
            let folder = path.parent().context("it has no folder")?;
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)
                .context("cannot make its folder")?;
            let _lock = lock(&path)?;
            match fs::metadata(&path) {
                Ok(found) if !found.is_file() => bail!("it is not a regular file"),
                Ok(found) if found.len() > 0 => {}
                Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(cause.into()),
                _ => create(&path, folder)?,
            }
            let contents = read(existing(&path)?)?;
            if fs::metadata(&path)?.permissions().mode() & 0o077 != 0 {
                fs::set_permissions(&path, Permissions::from_mode(OWNER_ONLY))
                    .context("others can read it")?;
            }
            let (unsaved, undo) = Default::default();
            Ok(Self {
                path,
                contents,
                database: None,
                unsaved,
                undo,
                trouble: None,
                failures: 0,
                _lock,
            })
        };
        opened().with_context(|| format!("cannot use the state file {}", path.display()))
    }

    /// Commits what is left from earlier attempts, and then whatever `more` does.
    fn commit(
        &mut self,
        more: impl FnOnce(&WriteTransaction, &mut Changes) -> Result<(), redb::Error>,
    ) -> Result<(), redb::Error> {
        let database = match self.database.take() {
            Some(database) => database,
            None => builder().create_with_backend(Disk::new(existing(&self.path)?))?,
        };
        let transaction = begin(&database)?;
        apply(&transaction, &self.undo, None)?;
        apply(&transaction, &self.unsaved, None)?;
        more(&transaction, &mut self.undo)?;
        transaction.commit()?;
        (self.database, self.undo, self.unsaved) =
            (Some(database), Changes::default(), Changes::default());
        Ok(())
    }

    /// Whether so many octets could be stored.
    fn probe(&mut self, size: u64) -> Result<(), redb::Error> {
        self.commit(|transaction, _| {
            let mut table = transaction.open_table(PROBE)?;
            for key in 0..size.div_ceil(PROBE_ENTRY.len() as u64) {
                table.insert(key, PROBE_ENTRY.as_slice())?;
            }
            Ok(())
        })?;
        self.commit(|transaction, _| Ok(transaction.delete_table(PROBE).map(drop)?))
    }

    fn has_room_for(&self, size: u64) -> bool {
        let free = |disk: nix::sys::statvfs::Statvfs| {
            disk.blocks_available().saturating_mul(disk.fragment_size())
        };
        statvfs(&self.path)
            .ok()
            .filter(|disk| disk.blocks() > 0)
            .is_none_or(|disk| free(disk) >= size + SPARE_ROOM)
    }

    fn fail(&mut self, cause: &redb::Error, size: u64) -> Fault {
        let fault = Fault::Down(format!("cannot write the state file: {cause}"));
        let size = self
            .trouble
            .take()
            .map_or(size, |(_, earlier)| earlier.max(size));
        (self.trouble, self.failures) = (Some((fault.clone(), size)), self.failures + 1);
        fault
    }
}

fn existing(path: &Path) -> std::io::Result<File> {
    File::options().read(true).write(true).open(path)
}

fn builder() -> Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE);
    builder
}

fn private_file(path: PathBuf) -> std::io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .mode(OWNER_ONLY)
        .open(path)
}

fn lock(path: &Path) -> Result<File> {
    let lock = private_file(path.with_added_extension("lock"))?;
    let outcome = lock.try_lock();
    let is_held = matches!(outcome, Err(TryLockError::WouldBlock));
    ensure!(
        !is_held,
        "another relay is using it; give each relay a `state.path` of its own"
    );
    outcome?;
    Ok(lock)
}

/// The file appears whole or not at all.
fn create(path: &Path, folder: &Path) -> Result<()> {
    let (draft, mut changes) = (path.with_added_extension("new"), Changes::default());
    changes.version();
    let database = builder().create_with_backend(Disk::new(private_file(draft.clone())?))?;
    let transaction = begin(&database)?;
    apply(&transaction, &changes, None)?;
    transaction.commit()?;
    drop(database);
    fs::rename(draft, path)?;
    Ok(File::open(folder)?.sync_all()?)
}

/// Checks every page and every record, and changes nothing.
fn read(file: File) -> Result<Contents> {
    let mut builder = builder();
    let database = builder
        .set_check_integrity_on_open(true)
        .create_with_backend(Overlay::new(file)?);
    let database = database.context("it is damaged, or not a state file")?;
    let table = database
        .begin_read()?
        .open_table(RECORDS)
        .context("it is not the state of mcptt-relay")?;
    format::check_version(
        table
            .get(VERSION_KEY)?
            .as_ref()
            .map(|stored| stored.value()),
    )?;
    let mut reader = Reader::default();
    for entry in table.iter()? {
        let (key, value) = entry?;
        reader.add(key.value(), value.value());
    }
    Ok(reader.finish().whole()?)
}

fn begin(database: &Database) -> Result<WriteTransaction, redb::Error> {
    let mut transaction = database.begin_write()?;
    // With one phase, damage to the last commit would pass for a torn write, and be rolled back without a word.
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}

/// `undo` gets what each record was before.
fn apply(
    transaction: &WriteTransaction,
    changes: &Changes,
    mut undo: Option<&mut Changes>,
) -> Result<(), redb::Error> {
    let mut table = transaction.open_table(RECORDS)?;
    for (key, value) in &changes.0 {
        let before = match value {
            Some(value) => table.insert(key.as_str(), value.as_slice())?,
            None => table.remove(key.as_str())?,
        };
        if let Some(undo) = &mut undo {
            undo.0.insert(
                key.clone(),
                before.map(|before| Value::new(before.value().into())),
            );
        }
    }
    Ok(())
}

fn is_out_of_space(cause: &redb::Error) -> bool {
    matches!(cause, redb::Error::Io(cause) if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

impl Backend for StateFile {
    fn take_over(&mut self, _force: bool, _prepared: HashSet<Arc<str>>) -> Result<Contents, Fault> {
        Ok(std::mem::take(&mut self.contents))
    }

    fn write(&mut self, mut changes: Changes) -> Result<Saved, Fault> {
        self.unsaved
            .0
            .extend(changes.0.extract_if(.., |key, _| format::is_floor(key)));
        let Err(cause) = self.commit(|transaction, undo| apply(transaction, &changes, Some(undo)))
        else {
            return Ok(Saved::Now);
        };
        // Before anyone is told, where that has a chance. Else it goes with the next commit.
        if !self.undo.is_empty() && !is_out_of_space(&cause) {
            let _ = self.commit(|_, _| Ok(()));
        }
        let size = changes
            .0
            .iter()
            .map(|(key, value)| key.len() + value.as_ref().map_or(0, |value| value.len()));
        Err(self.fail(&cause, size.sum::<usize>() as u64))
    }

    fn stand_down(&mut self) {
        self.database = None;
    }

    fn interval(&self) -> Option<Duration> {
        self.trouble.as_ref().map(|_| RETRY)
    }

    /// A small write that gets through proves nothing, so only this ends its trouble.
    fn tick(&mut self) {
        let Some((_, size)) = self.trouble else {
            return;
        };
        let has_room = self.has_room_for(size);
        let outcome = match has_room {
            true => self.probe(size),
            false if self.undo.is_empty() && self.unsaved.is_empty() => return,
            false => self.commit(|_, _| Ok(())),
        };
        match outcome {
            Ok(()) => _ = self.trouble.take_if(|_| has_room),
            Err(cause) => _ = self.fail(&cause, size),
        }
    }

    fn health(&self) -> Health {
        let (unsaved_calls, trouble) = (
            format::count_calls(self.unsaved.0.keys()),
            self.trouble.clone(),
        );
        Health {
            status: Status::Current,
            trouble: trouble.map(|(fault, _)| fault),
            failures: self.failures,
            unsaved_calls,
        }
    }
}
