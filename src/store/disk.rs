//! The state file as redb writes it.
//!
//! A commit counts from the moment that redb has written the file's header, which it syncs afterwards. If that sync
//! fails, the commit is reported as failed, yet whoever opens the file next finds it. So the header is put back, as if
//! that write had never reached the disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub struct Disk {
    file: File,
    /// The header as of the last good sync, if it has been written since.
    synced_header: Mutex<Option<Vec<u8>>>,
}

impl Disk {
    pub fn new(file: File) -> Self {
        Self {
            file,
            synced_header: Mutex::default(),
        }
    }

    fn synced_header(&self) -> MutexGuard<'_, Option<Vec<u8>>> {
        self.synced_header
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn put_back(&self, header: &[u8]) -> io::Result<()> {
        self.file
            .write_all_at(header, 0)
            .and_then(|()| self.file.sync_data())
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.file.read_exact_at(out, offset)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if offset == 0 && self.synced_header().is_none() {
            let mut header = vec![0; data.len()];
            self.read(0, &mut header)?;
            *self.synced_header() = Some(header);
        }
        Ok(self.file.write_all_at(data, offset)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.file.set_len(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let (outcome, header) = (self.file.sync_data(), self.synced_header().take());
        if let (Err(_), Some(header)) = (&outcome, header) {
            // If this fails too, the next commit that succeeds undoes the change.
            let _ = self.put_back(&header);
        }
        Ok(outcome?)
    }
}
