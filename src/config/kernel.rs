//! Forwarding speech in the kernel.

use std::path::PathBuf;

use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct KernelConfig {
    pub forwarding: bool,
    /// A folder in a BPF file system, where what outlasts the process is kept.
    pub pin_path: PathBuf,
}

impl Default for KernelConfig {
    fn default() -> Self {
        Self {
            forwarding: false,
            pin_path: "/sys/fs/bpf/mcptt-relay".into(),
        }
    }
}
