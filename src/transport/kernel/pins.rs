//! The files in the BPF file system that keep a program at work when its process has gone.
//!
//! Each process loads a program of its own, which waits behind that of the process before. Once it serves its calls,
//! it removes the other's files. The next packet of each stream then comes up to a socket, so none is lost, and the two
//! need not be of the same version.
//!
//! A process has a folder of its own, and holds a lock on it. So any that is not locked has been left behind.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

#[derive(Clone)]
pub struct Pins {
    root: PathBuf,
    /// What the names of this network namespace's folders begin with.
    prefix: String,
    own: Arc<Mutex<Folder>>,
}

enum Folder {
    NotYet,
    Made { path: PathBuf, _lock: File },
    StoppedForGood,
}

impl Pins {
    pub fn new(root: &Path) -> Self {
        let namespace = fs::metadata("/proc/self/ns/net").map_or(0, |namespace| namespace.ino());
        Self {
            root: root.into(),
            prefix: format!("net-{namespace}-"),
            own: Arc::new(Folder::NotYet.into()),
        }
    }

    pub fn is_in_a_bpf_file_system(&self) -> bool {
        let nearest = self.root.ancestors().find_map(|path| statfs(path).ok());
        nearest.is_some_and(|file_system| file_system.filesystem_type() == BPF_FS_MAGIC)
    }

    /// Has `pin` make one more file.
    pub fn add(
        &self,
        name: &str,
        pin: impl FnOnce(&Path) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut own = self.own();
        if matches!(*own, Folder::NotYet) && self.is_in_a_bpf_file_system() {
            let path = self
                .root
                .join(format!("{}{:08x}", self.prefix, rand::random::<u32>()));
            fs::create_dir_all(&path)?;
            let _lock = File::open(&path)?;
            _lock.try_lock()?;
            *own = Folder::Made { path, _lock };
        }
        if let Folder::Made { path, .. } = &*own {
            pin(&path.join(name))
        } else {
            Ok(())
        }
    }

    pub fn remove(&self, name: &str) {
        if let Folder::Made { path, .. } = &*self.own() {
            let _ = fs::remove_file(path.join(name));
        }
    }

    pub fn remove_predecessors(&self) -> io::Result<()> {
        let _own = self.own();
        let folders = fs::read_dir(&self.root).into_iter().flatten().flatten();
        let ours = folders.filter(|folder| {
            folder
                .file_name()
                .to_string_lossy()
                .starts_with(&self.prefix)
        });
        let is_left =
            |path: &PathBuf| File::open(path).is_ok_and(|folder| folder.try_lock().is_ok());
        ours.map(|folder| folder.path())
            .filter(is_left)
            .try_for_each(fs::remove_dir_all)
    }

    pub fn remove_own(&self) -> io::Result<()> {
        match std::mem::replace(&mut *self.own(), Folder::StoppedForGood) {
            Folder::Made { path, .. } => fs::remove_dir_all(path),
            _ => Ok(()),
        }
    }

    fn own(&self) -> MutexGuard<'_, Folder> {
        self.own.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
