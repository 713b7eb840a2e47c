//! A BPF file system of a test's own. It needs root.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

pub struct Bpffs(TempDir);

impl Bpffs {
    pub fn mount() -> Self {
        let folder = TempDir::new().unwrap();
        assert!(
            Command::new("mount")
                .args(["-t", "bpf", "bpf"])
                .arg(folder.path())
                .status()
                .unwrap()
                .success()
        );
        Self(folder)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The table `[kernel]` of a relay that keeps its pins here.
    pub fn table(&self, forwarding: bool) -> String {
        format!(
            "[kernel]\nforwarding = {forwarding}\npin_path = {:?}\n",
            self.path().join("relay")
        )
    }
}

impl Drop for Bpffs {
    fn drop(&mut self) {
        let _ = Command::new("umount")
            .arg("--lazy")
            .arg(self.path())
            .status();
    }
}
