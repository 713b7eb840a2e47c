//! A thread that owns some of the calls, and carries their packets. Start with [`event_loop`].

mod alarm;
mod audiences;
mod event_loop;
mod events;
mod floor_plane;
mod gauges;
mod handle;
mod hosted;
mod keep_alives;
mod kernel_plane;
mod key_changes;
mod media_plane;
mod offload;
mod outbound;
mod resources;
mod running;
mod saving;
mod single_stream;
mod slice;
mod speech_meter;
mod subchannels;
mod trace;
mod trial;

pub use self::events::CallEvent;
pub use self::handle::{CallHandle, DormantCall, WorkerHandle};
pub use self::hosted::HostedLeg;
pub use self::key_changes::Promotion;
pub use self::offload::Offload;
pub use self::resources::Shared;
pub use self::running::{CallTerms, Identity, RunningCall, Setup, Update};
pub use self::subchannels::Subchannels;
pub use self::trace::TracedPacket;
pub use self::trial::{Seen, Writing};
