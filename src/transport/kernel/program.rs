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

static OBJECT: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/forward.bpf.o"));
const NOT_PERMITTED: &str = "cannot load the program, which needs CAP_BPF and CAP_NET_ADMIN";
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
        let mut ebpf = Ebpf::load(OBJECT).context(NOT_PERMITTED)?;
        program(&mut ebpf)?.load().map_err(without_the_log)?;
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

/// The verifier's log runs to megabytes, so only its verdict is kept. Without a log, the verifier never ran.
fn without_the_log(error: ProgramError) -> anyhow::Error {
    let ProgramError::LoadError {
        io_error,
        verifier_log,
    } = error
    else {
        return anyhow::Error::from(error).context(NOT_PERMITTED);
    };
    match verdict(&verifier_log.to_string()) {
        Some(verdict) => {
            anyhow::anyhow!("Linux's verifier refuses the program: {verdict}: {io_error}")
        }
        None => anyhow::Error::from(io_error).context(NOT_PERMITTED),
    }
}

/// The last lines before the statistics, whose number differs between releases of Linux.
fn verdict(log: &str) -> Option<String> {
    let mut lines: Vec<&str> = log
        .lines()
        .take_while(|line| {
            !line.starts_with("verification time") && !line.starts_with("processed ")
        })
        .collect();
    let last = lines.split_off(lines.len().saturating_sub(3));
    (!last.is_empty()).then(|| last.join(" | "))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_is_found_before_any_number_of_statistics() {
        let refusal = "0: R1=ctx()\n; a line of C\n379: (69) r1 = *(u16 *)(r10 -22)\ninvalid read from stack\n";
        for statistics in [
            "processed 1708 insns\n",
            "verification time 17 usec\nstack depth 80\nprocessed 1708 insns\n",
            "verification time 17 usec\nstack depth max 0\nsubprog 0\nsubprog 1\nsubprog 2\nprocessed 1708 insns\n",
        ] {
            assert_eq!(
                verdict(&format!("{refusal}{statistics}")).unwrap(),
                "; a line of C | 379: (69) r1 = *(u16 *)(r10 -22) | invalid read from stack"
            );
            assert_eq!(verdict(statistics), None);
        }
    }

    /// Only one verifier is at hand, so this checks the rule by which others are kept content.
    #[test]
    #[cfg(target_endian = "little")]
    fn the_stack_is_written_only_in_whole_words() {
        const FRAME_POINTER: u8 = 10;
        let number = |at: usize, size: usize| {
            let mut octets = [0; 8];
            octets[..size].copy_from_slice(&OBJECT[at..at + size]);
            u64::from_le_bytes(octets) as usize
        };
        // ELF64 has a table of sections. Each entry has flags, of which 4 marks code, an offset and a size.
        let (table, sections) = (number(40, 8), number(60, 2));
        let mut writes = 0;
        for section in (0..sections).map(|index| table + 64 * index) {
            if number(section + 8, 8) & 4 == 0 {
                continue;
            }
            let code = &OBJECT[number(section + 24, 8)..][..number(section + 32, 8)];
            for [operation, registers, ..] in code.as_chunks::<8>().0 {
                let is_store = matches!(operation & 0x07, 2 | 3);
                if is_store && registers & 0x0F == FRAME_POINTER {
                    assert_eq!(operation & 0x18, 0x18, "a narrow write");
                    writes += 1;
                }
            }
        }
        assert!(writes > 0);
    }
}
