//! Telling a floor message that was captured twice from one that was sent twice.
//!
//! `tcpdump -i any` sees a packet on each interface that it crosses, and a mirror port on its way in and out. A
//! retransmission has the same octets too, but it passes each place again, a timer later.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::recording::{Sighting, Stream};

/// The longest that a packet is taken to need from one place of capture to the next.
const TRANSIT: Duration = Duration::from_millis(100);
/// No timer repeats a message this soon. It is a duplicate even if the capture cannot tell the places apart, as with
/// a bond and its member in a Linux cooked v1 capture.
const INSTANT: Duration = Duration::from_millis(1);

/// Leaves one sighting of each message that was sent, in order of time, and counts the others.
pub fn remove(messages: &mut Vec<Sighting>, streams: &mut [Stream]) -> u64 {
    let before = messages.len();
    undo_translation(messages, streams);
    let identity = |seen: &Sighting| (seen.digest, seen.passage.id, seen.from, seen.to);
    messages.sort_by_key(|seen| (identity(seen), seen.time, seen.order));
    let mut run: Option<(_, Run)> = None;
    messages.retain(|seen| {
        run.take_if(|(alike, run)| *alike != identity(seen) || seen.time - run.sent_at > TRANSIT);
        run.get_or_insert_with(|| (identity(seen), Run::default()))
            .1
            .is_new(seen)
    });
    messages.sort_by_key(|seen| (seen.time, seen.order));
    (before - messages.len()) as u64
}

/// Sightings of the same octets, close in time. They were sent as often as any one place saw them.
#[derive(Default)]
struct Run {
    sent: u64,
    sent_at: Duration,
    /// How often each place has seen them, and when it last did.
    places: HashMap<u64, (u64, Duration)>,
}

impl Run {
    fn is_new(&mut self, seen: &Sighting) -> bool {
        let (count, latest) = self.places.entry(seen.passage.place).or_default();
        if *count > 0 && seen.time - *latest <= INSTANT {
            return false;
        }
        (*count, *latest) = (*count + 1, seen.time);
        let is_new = *count > self.sent;
        if is_new {
            (self.sent, self.sent_at) = (*count, seen.time);
        }
        is_new
    }
}

/// Where the capture shows both sides of a NAT, such as a container's host, gives each peer its outer address alone.
///
/// A translated packet is one hop further, with one end changed, and the same IPv4 identification. Without that number
/// it could not be told from a server's message for the next participant.
fn undo_translation(messages: &mut [Sighting], streams: &mut [Stream]) {
    messages.sort_by_key(|seen| (seen.digest, seen.passage.id, seen.time, seen.order));
    let mut outer = HashMap::<SocketAddr, SocketAddr>::new();
    let mut outer_hosts = HashMap::new();
    for (before, after) in messages.iter().zip(messages.iter().skip(1)) {
        let is_forwarded = before.passage.id != 0
            && (before.digest, before.passage.id) == (after.digest, after.passage.id)
            && before.passage.hops_left.checked_sub(1) == Some(after.passage.hops_left)
            && after.time - before.time <= TRANSIT;
        let (inside, outside) = match (
            is_forwarded,
            before.from == after.from,
            before.to == after.to,
        ) {
            (true, true, false) => (after.to, before.to),
            (true, false, true) => (before.from, after.from),
            _ => continue,
        };
        outer.insert(inside, outside);
        outer_hosts.insert(inside.ip(), outside.ip());
    }
    for address in messages
        .iter_mut()
        .flat_map(|seen| [&mut seen.from, &mut seen.to])
    {
        *address = *outer.get(address).unwrap_or(address);
    }
    // Speech is matched to floor control by its hosts.
    for address in streams
        .iter_mut()
        .flat_map(|stream| [&mut stream.from, &mut stream.to])
    {
        address.set_ip(
            outer_hosts
                .get(&address.ip())
                .copied()
                .unwrap_or(address.ip()),
        );
    }
}
