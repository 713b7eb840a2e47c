//! Which sockets are readable. Each has a waker of its own, so the worker never has to try them all.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Wake, Waker};

use super::remote::Plane;

/// Names one socket of a worker. A token that has outlived its socket does no harm.
#[derive(Clone, Copy, Debug)]
pub struct Token {
    pub call: usize,
    pub reader: usize,
    pub plane: Plane,
}

#[derive(Clone, Copy)]
pub enum Lane {
    Floor,
    Media,
}

/// The readable sockets, in turn. `Waker` demands the lock, but only the worker's own thread ever takes it.
#[derive(Clone, Default)]
pub struct Ready(Arc<Mutex<Lanes>>);

#[derive(Default)]
struct Lanes {
    tokens: [VecDeque<Token>; 2],
    worker: Option<Waker>,
}

impl Ready {
    /// Whether any socket is ready. If not, the task is woken when one is.
    pub fn poll(&self, cx: &Context<'_>) -> bool {
        let mut lanes = self.lanes();
        let is_ready = lanes.tokens.iter().any(|lane| !lane.is_empty());
        if !is_ready && lanes.worker.is_none() {
            lanes.worker = Some(cx.waker().clone());
        }
        is_ready
    }

    pub fn pop(&self, lane: Lane) -> Option<Token> {
        self.lanes().tokens[lane as usize].pop_front()
    }

    pub fn for_call(self, call: usize) -> Wakers {
        Wakers { ready: self, call }
    }

    fn lanes(&self) -> MutexGuard<'_, Lanes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Makes the wakers of one call's sockets.
pub struct Wakers {
    ready: Ready,
    call: usize,
}

impl Wakers {
    /// The socket starts out as ready, so that the worker looks at it once and leaves the waker with tokio.
    pub fn make(&self, reader: usize, plane: Plane) -> Waker {
        let waker = Waker::from(Arc::new(Bell {
            ready: self.ready.clone(),
            token: Token {
                call: self.call,
                reader,
                plane,
            },
        }));
        waker.wake_by_ref();
        waker
    }
}

struct Bell {
    ready: Ready,
    token: Token,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let lane = if self.token.plane == Plane::Floor {
            Lane::Floor
        } else {
            Lane::Media
        };
        let worker = {
            let mut lanes = self.ready.lanes();
            lanes.tokens[lane as usize].push_back(self.token);
            lanes.worker.take()
        };
        if let Some(worker) = worker {
            worker.wake();
        }
    }
}
