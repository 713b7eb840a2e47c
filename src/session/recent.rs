//! Sharing what legs have in common. Those that are set up around the same time mostly agree in
//! their options, their codec and the form of their SDP.

use std::collections::VecDeque;
use std::sync::Arc;

/// The values that were used last, the latest first.
pub struct Recent<T, const MOST: usize>(VecDeque<Arc<T>>);

impl<T, const MOST: usize> Recent<T, MOST> {
    pub const fn new() -> Self {
        Self(VecDeque::new())
    }

    /// The latest value that `fits`, or else a new one.
    pub fn find_or_add(
        &mut self,
        mut fits: impl FnMut(&T) -> bool,
        new: impl FnOnce() -> T,
    ) -> Arc<T> {
        let index = self.0.iter().position(|known| fits(known));
        let value = match index.and_then(|index| self.0.remove(index)) {
            Some(known) => known,
            None => Arc::new(new()),
        };
        self.0.truncate(MOST - 1);
        self.0.push_front(value.clone());
        value
    }
}
