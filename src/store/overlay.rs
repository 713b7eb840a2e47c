//! A view of a file in which writes stay in memory.
//!
//! redb repairs a file as it opens it. Opened through this view first, one that turns out to be damaged or newer is
//! left exactly as it was.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

const BLOCK: u64 = 4096;

#[derive(Debug)]
pub struct Overlay(Mutex<View>);

#[derive(Debug)]
struct View {
    file: File,
    length: u64,
    /// The file shows through up to here, and zeros beyond.
    visible: u64,
    /// The blocks that have been written to, by their offsets.
    blocks: BTreeMap<u64, Vec<u8>>,
}

impl Overlay {
    pub fn new(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self(Mutex::new(View {
            file,
            length,
            visible: length,
            blocks: BTreeMap::new(),
        })))
    }

    fn view(&self) -> MutexGuard<'_, View> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl View {
    fn read_file(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let (shown, beyond) =
            out.split_at_mut(self.visible.saturating_sub(offset).min(out.len() as u64) as usize);
        beyond.fill(0);
        self.file.read_exact_at(shown, offset)
    }

    /// Cuts a range into pieces: each one's block, where it starts in that, and where it lies in the range.
    fn pieces(
        &self,
        offset: u64,
        count: usize,
    ) -> io::Result<impl Iterator<Item = (u64, usize, Span)> + use<>> {
        let end = offset
            .checked_add(count as u64)
            .filter(|&end| end <= self.length);
        let end =
            end.ok_or_else(|| io::Error::new(io::ErrorKind::UnexpectedEof, "it is cut short"))?;
        Ok((offset / BLOCK * BLOCK..end)
            .step_by(BLOCK as usize)
            .map(move |block| {
                let (from, to) = (block.max(offset), end.min(block + BLOCK));
                (
                    block,
                    (from - block) as usize,
                    (from - offset) as usize..(to - offset) as usize,
                )
            }))
    }
}

type Span = std::ops::Range<usize>;

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.view().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let view = self.view();
        let pieces = view.pieces(offset, out.len())?;
        view.read_file(offset, out)?;
        for (block, start, span) in pieces {
            if let Some(written) = view.blocks.get(&block) {
                out[span.clone()].copy_from_slice(&written[start..][..span.len()]);
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut view = self.view();
        for (block, start, span) in view.pieces(offset, data.len())? {
            let mut content = view.blocks.remove(&block).unwrap_or_default();
            if content.is_empty() {
                content.resize(BLOCK as usize, 0);
                view.read_file(block, &mut content)?;
            }
            content[start..][..span.len()].copy_from_slice(&data[span]);
            view.blocks.insert(block, content);
        }
        Ok(())
    }

    /// redb's files are whole blocks long.
    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut view = self.view();
        (view.length, view.visible) = (length, view.visible.min(length));
        view.blocks.split_off(&length);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }
}
