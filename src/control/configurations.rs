//! The sets of standing calls and groups that a pair has applied, by which a node knows that its own file is an older one.
//!
//! The times of files cannot tell, since copying a file or mounting it changes them.

use sha2::{Digest, Sha256};
use tracing::warn;
use zeroize::Zeroizing;

use super::service::Declared;
use crate::store::{Changes, Store};

/// A file that is more edits behind than this is taken for a new one.
const REMEMBERED: usize = 1000;

/// Their digests, the latest last.
#[derive(Default)]
pub struct Configurations(pub Vec<String>);

impl Configurations {
    /// Whether the pair has had this one, and has gone on to another.
    pub fn have_replaced(&self, declared: &Declared) -> bool {
        let earlier = self.0.split_last().map(|(_, earlier)| earlier);
        earlier.is_some_and(|earlier| earlier.contains(&digest(declared)))
    }

    /// Notes that this is the pair's configuration now. A single node has no need to.
    pub async fn note(&mut self, declared: &Declared, store: &Store) {
        if !store.is_shared() {
            return;
        }
        let latest = digest(declared);
        if self.0.last() == Some(&latest) {
            return;
        }
        self.0.retain(|known| *known != latest);
        self.0.push(latest);
        self.0.drain(..self.0.len().saturating_sub(REMEMBERED));
        let mut changes = Changes::default();
        changes.configurations(&self.0);
        if let Err(cause) = store.commit(changes).await {
            warn!(%cause, "cannot store which configuration is the latest");
        }
    }
}

fn digest(declared: &Declared) -> String {
    let (mut calls, mut groups) = (
        Vec::from_iter(&declared.calls),
        Vec::from_iter(&declared.groups),
    );
    calls.sort_by_key(|call| &call.id);
    groups.sort_by_key(|group| &group.id);
    let json = Zeroizing::new(serde_json::to_vec(&(calls, groups)).unwrap_or_default());
    hex::encode(&Sha256::digest(&*json)[..12])
}
