//! One set of a call's ports, as the worker reads it.

use std::array;
use std::io::ErrorKind;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use strum::{EnumCount, VariantArray};

use super::ports::Ports;
use super::ready::Wakers;
use super::remote::{Plane, Sources};
use super::udp::{Inbox, RECEIVE_BATCH};
use crate::metrics::Metrics;

pub struct PortReader {
    pub ports: Arc<Ports>,
    /// Who is known here, by which source.
    pub sources: Sources,
    pub legs: usize,
    wakers: [Waker; Plane::COUNT],
    kernel_drops: [u32; Plane::COUNT],
}

impl PortReader {
    pub fn new(ports: Arc<Ports>, key: usize, wakers: &Wakers) -> Self {
        let wakers = array::from_fn(|plane| wakers.make(key, Plane::VARIANTS[plane]));
        Self {
            ports,
            sources: Sources::default(),
            legs: 0,
            wakers,
            kernel_drops: [0; Plane::COUNT],
        }
    }

    /// Puts its sockets in line, after a time in which they were not read.
    pub fn look_again(&self) {
        self.wakers.iter().for_each(Waker::wake_by_ref);
    }

    /// Takes up to `most` datagrams into the inbox, and says whether there were any. Either way the socket is in line
    /// again afterwards: at once if it may hold more, and else when it becomes readable.
    pub fn receive(
        &mut self,
        plane: Plane,
        most: usize,
        inbox: &mut Inbox,
        metrics: &Metrics,
    ) -> bool {
        let (socket, waker) = (self.ports.socket(plane), &self.wakers[plane as usize]);
        let mut cx = Context::from_waker(waker);
        let Poll::Ready(Ok(mut readiness)) = socket.poll_read_ready(&mut cx) else {
            return false;
        };
        let received = inbox.receive(socket, most);
        // An error other than "nothing there" is reported once, and may hide datagrams behind it.
        if received.as_ref().map_or_else(
            |error| error.kind() == ErrorKind::WouldBlock,
            |&count| count < most,
        ) {
            readiness.clear_ready();
        }
        if socket.poll_read_ready(&mut cx).is_ready() {
            waker.wake_by_ref();
        }
        self.count_kernel_drops(plane, inbox, metrics);
        received.is_ok()
    }

    /// Takes what has arrived by now, although the runtime may not have noticed it yet. Says whether there was any.
    pub fn receive_early(&mut self, plane: Plane, inbox: &mut Inbox, metrics: &Metrics) -> bool {
        let has_any = inbox
            .receive(self.ports.socket(plane), RECEIVE_BATCH)
            .is_ok_and(|count| count > 0);
        self.count_kernel_drops(plane, inbox, metrics);
        has_any
    }

    fn count_kernel_drops(&mut self, plane: Plane, inbox: &Inbox, metrics: &Metrics) {
        if let Some(total) = inbox
            .iter()
            .filter_map(|(arrival, _)| arrival.kernel_drops)
            .last()
        {
            let new = total.wrapping_sub(std::mem::replace(
                &mut self.kernel_drops[plane as usize],
                total,
            ));
            metrics
                .side(self.ports.side)
                .kernel_drops
                .inc_by(new.into());
        }
    }
}
