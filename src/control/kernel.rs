//! Whether a node forwards speech in the kernel, and what becomes of that when it starts and stops.

use strum::VariantArray;
use tracing::{error, warn};

use crate::config::Config;
use crate::metrics::{KernelMetrics, Metrics};
use crate::transport::kernel::{Fallback, Kernel, Pins};
use crate::worker::Offload;

pub struct KernelForwarding(Pins);

impl KernelForwarding {
    /// Returns what each of the workers needs for it, or nothing if they are to serve from sockets.
    pub(super) fn start(
        config: &Config,
        metrics: &Metrics,
        workers: usize,
    ) -> (Self, Vec<Offload>) {
        let pins = Pins::new(&config.kernel.pin_path);
        if !config.kernel.forwarding {
            return (Self(pins), Vec::new());
        }
        if !pins.is_in_a_bpf_file_system() {
            warn!(
                "kernel.pin_path is not in a BPF file system, so forwarding will end with this process"
            );
        }
        let metrics = KernelMetrics::add_to(metrics, Fallback::VARIANTS.iter().map(Into::into));
        let offloads: anyhow::Result<Vec<_>> = Kernel::load(pins.clone()).and_then(|kernel| {
            (0..workers)
                .map(|worker| Ok(Offload::new(kernel.table(worker)?, metrics.clone())))
                .collect()
        });
        match &offloads {
            Ok(_) => metrics.is_loaded.set(1),
            Err(cause) => {
                error!(
                    cause = format!("{cause:#}"),
                    "cannot forward in the kernel, so sockets carry all speech"
                )
            }
        }
        (Self(pins), offloads.unwrap_or_default())
    }

    /// Ends what an earlier process has left running. This one has its calls by now, or is a standby.
    pub fn relieve(&self) {
        self.0
            .remove_predecessors()
            .unwrap_or_else(|cause| warn!(%cause, "cannot remove an earlier process's pins"));
    }

    pub fn stop_for_good(&self) {
        self.0
            .remove_own()
            .unwrap_or_else(|cause| warn!(%cause, "cannot remove the pins"));
    }
}
