//! The files in the BPF file system that keep a program at work when its process has gone.
//!
//! Each process loads a program of its own, which waits behind that of the process before. Once it serves its calls,
//! it removes the other's files. The next packet of each stream then comes up to a socket, so none is lost, and the two
//! need not be of the same version.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

#[derive(Clone)]
pub struct Pins {
    folder: PathBuf,
    /// What the names of this process's files begin with. `None` once it has stopped for good.
    prefix: Arc<Mutex<Option<String>>>,
}

impl Pins {
    /// `node` tells the relays of one network namespace apart, and is the same after a restart.
    pub fn new(root: &Path, node: &str) -> Self {
        let namespace = fs::metadata("/proc/self/ns/net").map_or(0, |namespace| namespace.ino());
        // The file system takes no dots.
        let name = format!("{node}-{namespace}").replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        Self { folder: root.join(name), prefix: Arc::new(Some(format!("{:08x}-", rand::random::<u32>())).into()) }
    }

    /// Has `pin` make one more file.
    pub fn add(&self, name: &str, pin: impl FnOnce(&Path) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let prefix = self.prefix.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(prefix) = prefix.as_ref() else { return Ok(()) };
        fs::create_dir_all(&self.folder)?;
        pin(&self.folder.join(format!("{prefix}{name}"))).inspect_err(|_| drop(fs::remove_dir(&self.folder)))
    }

    pub fn remove_predecessors(&self) -> io::Result<()> {
        let own = self.prefix.lock().unwrap_or_else(PoisonError::into_inner);
        let Ok(files) = fs::read_dir(&self.folder) else { return Ok(()) };
        for file in files.flatten() {
            if own.as_ref().is_none_or(|own| !file.file_name().to_string_lossy().starts_with(own)) {
                fs::remove_file(file.path())?;
            }
        }
        let _ = fs::remove_dir(&self.folder);
        Ok(())
    }

    pub fn remove_all(&self) -> io::Result<()> {
        self.prefix.lock().unwrap_or_else(PoisonError::into_inner).take();
        self.remove_predecessors()
    }
}
