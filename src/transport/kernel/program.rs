//! Loading the program, and attaching it to the interfaces that speech comes by.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use aya::maps::{Map, MapData};
use aya::programs::links::FdLink;
use aya::programs::tc::TcAttach;
use aya::programs::{LinkOrder, ProgramError, SchedClassifier, TcAttachType};
use aya::util::KernelVersion;
use aya::{Ebpf, include_bytes_aligned};
use tracing::{info, warn};

use super::hops::Hops;
use super::{Pins, Table};

const MAPS: [&str; 3] = ["flows", "chunks", "leases"];

pub struct Kernel {
    maps: [MapData; 3],
    hops: Arc<Hops>,
}

/// The program, and where it is attached.
pub struct Attachments {
    ebpf: Ebpf,
    pins: Pins,
    /// By the interface's index: whether it worked. A link that is not pinned lasts as long as its descriptor.
    links: HashMap<u32, Option<FdLink>>,
}

impl Kernel {
    pub fn load(pins: Pins) -> Result<Self> {
        ensure!(
            KernelVersion::current()? >= KernelVersion::new(6, 6, 0),
            "it needs Linux 6.6 or later"
        );
        let hint = "cannot load the program, which needs CAP_BPF and CAP_NET_ADMIN";
        let mut ebpf = Ebpf::load(include_bytes_aligned!(concat!(
            env!("OUT_DIR"),
            "/forward.bpf.o"
        )))
        .context(hint)?;
        program(&mut ebpf)?
            .load()
            .map_err(without_the_log)
            .context(hint)?;
        let [flows, chunks, leases] = MAPS.map(|name| match ebpf.map(name) {
            Some(Map::HashMap(map) | Map::Array(map)) => duplicate(map),
            _ => anyhow::bail!("the program has no map {name}"),
        });
        let maps = [flows?, chunks?, leases?];
        Ok(Self {
            maps,
            hops: Hops::follow(Attachments {
                ebpf,
                pins,
                links: HashMap::new(),
            })?,
        })
    }

    pub fn table(&self, worker: usize) -> Result<Table> {
        let [flows, chunks, leases] = self
            .maps
            .each_ref()
            .map(|map| anyhow::Ok(Map::from_map_data(duplicate(map)?)?));
        Ok(Table {
            flows: flows?.try_into()?,
            chunks: chunks?.try_into()?,
            leases: leases?.try_into()?,
            hops: self.hops.clone(),
            worker: worker as u32,
            entered: 0,
            orphans: Vec::new(),
        })
    }
}

/// The verifier's log runs to megabytes, and its verdict is in the last lines.
fn without_the_log(error: ProgramError) -> anyhow::Error {
    let ProgramError::LoadError {
        io_error,
        verifier_log,
    } = error
    else {
        return error.into();
    };
    anyhow::anyhow!(
        "{io_error} {:?}",
        verifier_log
            .to_string()
            .lines()
            .rev()
            .take(3)
            .collect::<Vec<_>>()
    )
}

fn duplicate(map: &MapData) -> Result<MapData> {
    Ok(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?)
}

fn program(ebpf: &mut Ebpf) -> Result<&mut SchedClassifier> {
    Ok(ebpf
        .program_mut("forward")
        .context("the object has no program")?
        .try_into()?)
}

impl Attachments {
    /// Says whether the program is on this interface.
    pub fn ensure(&mut self, index: u32, name: &str) -> bool {
        if !self.links.contains_key(&index) {
            let link = self.attach(index, name);
            let warn = |cause: &_| {
                warn!(
                    interface = name,
                    cause = format!("{cause:#}"),
                    "cannot forward in the kernel"
                )
            };
            self.links.insert(index, link.inspect_err(warn).ok());
        }
        self.links[&index].is_some()
    }

    /// The interface has gone, and another may get its index.
    pub fn forget(&mut self, index: u32) {
        self.links.remove(&index);
        self.pins.remove(&format!("link-{index}"));
    }

    fn attach(&mut self, index: u32, name: &str) -> Result<FdLink> {
        let program = program(&mut self.ebpf)?;
        // Last, so that the host's own filters at tc come first, and so does the program of the process before.
        let id = program.attach(
            index,
            TcAttach::Tcx {
                attach_type: TcAttachType::Ingress,
                order: LinkOrder::last(),
            },
        )?;
        let mut link = Some(FdLink::try_from(program.take_link(id)?)?);
        info!(interface = name, "forwarding speech in the kernel");
        if let Err(cause) = self.pin(index, &mut link) {
            warn!(
                cause = format!("{cause:#}"),
                "cannot pin in kernel.pin_path, so forwarding ends with this process"
            );
        }
        link.context("the link was lost in pinning it")
    }

    fn pin(&self, index: u32, link: &mut Option<FdLink>) -> Result<()> {
        // A link is used up by a failure to pin it, so a map shows first whether that can work.
        for name in MAPS {
            let map = self.ebpf.map(name).context("a map has gone")?;
            self.pins.add(name, |path| {
                if path.exists() {
                    Ok(())
                } else {
                    Ok(map.pin(path)?)
                }
            })?;
        }
        self.pins.add(&format!("link-{index}"), |path| {
            *link = link
                .take()
                .map(|link| link.pin(path))
                .transpose()?
                .map(FdLink::from);
            Ok(())
        })
    }
}
