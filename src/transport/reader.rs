//! One set of a call's ports, as the worker reads it.

use std::io::ErrorKind;
use std::sync::Arc;

use strum::{EnumCount, VariantArray};

use super::ports::Ports;
use super::ready::{Poller, Token};
use super::remote::{Plane, Sources};
use super::udp::{Inbox, RECEIVE_BATCH};
use crate::metrics::Metrics;

/// Where a call runs: its worker's poller, and its key on that worker.
#[derive(Clone)]
pub struct CallPlace {
    pub poller: Poller,
    pub key: usize,
}

pub struct PortReader {
    pub ports: Arc<Ports>,
    /// Who is known here, by which source.
    pub sources: Sources,
    pub legs: usize,
    call: CallPlace,
    key: usize,
    kernel_drops: [u32; Plane::COUNT],
}

impl PortReader {
    pub fn new(ports: Arc<Ports>, call: CallPlace, key: usize) -> Self {
        let reader = Self {
            ports,
            sources: Sources::default(),
            legs: 0,
            call,
            key,
            kernel_drops: [0; Plane::COUNT],
        };
        reader.look_again();
        reader
    }

    /// Puts those of its sockets in line that hold anything, after a time in which they were not read.
    pub fn look_again(&self) {
        for &plane in Plane::VARIANTS {
            self.watch(plane);
        }
    }

    fn watch(&self, plane: Plane) {
        let token = Token {
            call: self.call.key,
            reader: self.key,
            plane,
        };
        self.call.poller.watch(self.ports.socket(plane), token);
    }

    /// Takes up to `most` datagrams into the inbox, and says whether there were any. Either way the socket is in line
    /// again afterwards: at once if it holds more, and else when it becomes readable.
    pub fn receive(
        &mut self,
        plane: Plane,
        most: usize,
        inbox: &mut Inbox,
        metrics: &Metrics,
    ) -> bool {
        let received = inbox.receive(self.ports.socket(plane), most);
        let may_hold_more = match &received {
            Ok(count) => *count == most,
            // An error other than "nothing there" is reported once, and may hide datagrams behind it.
            Err(error) => error.kind() != ErrorKind::WouldBlock,
        };
        if may_hold_more {
            self.watch(plane);
        }
        self.count_kernel_drops(plane, inbox, metrics);
        received.is_ok()
    }

    /// Takes what has arrived by now, although the socket's turn has not come. Says whether there was any.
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
