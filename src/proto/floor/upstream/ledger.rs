//! What the controller is believed to hold for each of our users.
//!
//! An entry outlives its request and even its participant, since the controller may go on serving
//! those. Nothing here sends a message: [`reconcile`](super::reconcile) does that.

use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::path::Path;
use crate::floor::relay::server_interface::tracked;
use crate::floor::{Reference, Role, Settings, Snapshot, Speaker};
use crate::wire::{Field, Kind, Message, TrackInfo};

/// How many entries are kept that no user wants anything for: while the controller may hold
/// something, and afterwards, to recognise its late answers.
const MAX_UNWANTED: usize = 512;
const MAX_SETTLED: usize = 64;
/// How many of the last users to ask are suspected of a floor that seems to be held for nobody.
const SUSPECTS: usize = 16;
const SUSPICION_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Belief {
    Nothing,
    /// It may hold a place in the queue or the floor, or nothing.
    Unknown,
    /// The signalling plane is taking the request to it (6.5.2.3.2).
    Signalled {
        until: Instant,
    },
    /// It has not answered a Floor Request, which first went up then.
    Asked {
        since: Instant,
    },
    /// It last gave the request a position then.
    Queued {
        at: Instant,
    },
    Granted,
    /// It has sent a Floor Revoke, and serves the user no further until a Floor Release comes.
    Revoked,
    /// It has not answered a Floor Release, which has gone up so many times.
    Released {
        times: u8,
    },
}

#[derive(Debug)]
pub struct Entry {
    pub sender: Sender,
    pub belief: Belief,
    /// The user's own Floor Release, as it goes up.
    pub release: Option<Message>,
    /// When a Floor Request last went up, and when a Floor Release has since.
    pub requested: Option<Instant>,
    pub released: Option<Instant>,
    /// When a Floor Request or a Floor Queue Position Request went up that has had no answer.
    pub question: Option<Instant>,
    /// Since when its request has had no answer, however often it has gone up.
    pub unanswered_since: Option<Instant>,
    /// A Floor Deny for its present request has been put down to a floor that is held for nobody.
    pub was_denied_once: bool,
    /// Counts the ledger's Floor Requests, so the entry with the highest has asked last.
    order: u64,
}

#[derive(Debug, Default)]
pub struct Ledger {
    entries: IndexMap<Path, Entry, RandomState>,
    requests_sent: u64,
    last_suspicion: Option<Instant>,

    /// When the last Floor Release went up, until the controller says who has the floor now.
    pub last_release: Option<Instant>,
    /// The same for the last one that ended a burst.
    pub last_burst_release: Option<Instant>,
}

impl Entry {
    /// Whether its user has asked for the floor, and not only for a position.
    pub fn has_asked(&self) -> bool {
        self.order > 0
    }

    /// Until when an answer to its last question may be on its way.
    pub fn answer_due(&self, retry_interval: Duration) -> Option<Instant> {
        self.question.map(|asked| asked + retry_interval)
    }
}

impl Ledger {
    pub fn get(&self, path: &Path) -> Option<&Entry> {
        self.entries.get(path)
    }

    pub fn get_mut(&mut self, path: &Path) -> Option<&mut Entry> {
        self.entries.get_mut(path)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.entries.values_mut()
    }

    pub fn belief(&self, path: &Path) -> Belief {
        self.get(path).map_or(Belief::Nothing, |entry| entry.belief)
    }

    pub fn knows(&self, participant: Reference) -> bool {
        self.entries
            .keys()
            .any(|path| path.participant == participant)
    }

    /// Those that have asked for the floor, the latest first.
    pub fn requesters(&self) -> Vec<&Entry> {
        let mut requesters: Vec<&Entry> = self.iter().filter(|entry| entry.has_asked()).collect();
        requesters.sort_by_key(|entry| std::cmp::Reverse(entry.order));
        requesters
    }

    /// The sender's entry, which is made if it has none.
    pub fn entry(&mut self, sender: Sender) -> &mut Entry {
        self.entries.entry(sender.path.clone()).or_insert(Entry {
            sender,
            belief: Belief::Nothing,
            release: None,
            requested: None,
            released: None,
            question: None,
            unanswered_since: None,
            was_denied_once: false,
            order: 0,
        })
    }

    /// Like [`Self::set`], for a user who may have no entry yet, or another header SSRC in it.
    pub fn note(&mut self, sender: Sender, belief: Belief) -> &mut Entry {
        self.requests_sent += 1;
        let order = self.requests_sent;
        let entry = self.entry(sender.clone());
        (entry.sender, entry.belief, entry.order) = (sender, belief, order);
        entry
    }

    pub fn set(&mut self, path: &Path, belief: Belief) {
        if let Some(entry) = self.get_mut(path) {
            entry.belief = belief;
        }
    }

    pub fn on_request_sent(&mut self, sender: Sender, now: Instant) {
        let belief = match self.belief(&sender.path) {
            asked @ Belief::Asked { .. } => asked,
            _ => Belief::Asked { since: now },
        };
        let entry = self.note(sender, belief);
        (entry.requested, entry.question) = (Some(now), Some(now));
        (entry.released, entry.release) = (None, None);
        entry.unanswered_since.get_or_insert(now);
    }

    pub fn on_release_sent(&mut self, path: &Path, ends_a_burst: bool, now: Instant) {
        let Some(entry) = self.get_mut(path) else {
            return;
        };
        entry.released = Some(now);
        entry.belief = match entry.belief {
            Belief::Nothing => return,
            Belief::Released { times } => Belief::Released {
                times: times.saturating_add(1),
            },
            _ => Belief::Released { times: 1 },
        };
        self.last_release = Some(now);
        if ends_a_burst {
            self.last_burst_release = Some(now);
        }
    }

    /// The controller has said who has the floor, and it is none of ours but those who still talk
    /// or are `named`. That answers every other Floor Release. A server that `may_hold_on` does not keep to its own word,
    /// and still needs a Floor Release for a burst that it has ended.
    pub fn on_floor_moved(&mut self, group: &Group, named: &[Speaker], may_hold_on: bool) {
        (self.last_release, self.last_burst_release) = (None, None);
        for (path, entry) in &mut self.entries {
            entry.belief = match entry.belief {
                Belief::Nothing
                | Belief::Signalled { .. }
                | Belief::Asked { .. }
                | Belief::Queued { .. } => continue,
                _ if group.talkers.get(path).is_some() => continue,
                _ if named
                    .iter()
                    .filter_map(|it| it.ssrc)
                    .any(|ssrc| entry.sender.stream == Some(ssrc)) =>
                {
                    continue;
                }
                Belief::Unknown | Belief::Granted | Belief::Revoked if may_hold_on => {
                    Belief::Unknown
                }
                _ => Belief::Nothing,
            };
        }
    }

    /// The controller's queue is empty, as far as we know.
    pub fn on_queue_emptied(&mut self) {
        for entry in self.entries.values_mut() {
            if matches!(entry.belief, Belief::Queued { .. }) {
                entry.belief = Belief::Nothing;
            }
        }
    }

    /// Messages may have been missed for a while, so nothing that was held is certain any more.
    pub fn doubt_all_that_is_held(&mut self) {
        for entry in self.entries.values_mut() {
            if entry.belief != Belief::Nothing {
                entry.belief = Belief::Unknown;
            }
            entry.unanswered_since = None;
        }
    }

    /// The link works again, so each Floor Release that had no answer is worth sending anew.
    pub fn doubt_releases(&mut self) {
        for entry in self.entries.values_mut() {
            if let Belief::Released { .. } = entry.belief {
                entry.belief = Belief::Unknown;
            }
        }
    }

    /// The floor seems to be held for nobody, so it may be held for any who asked lately but `asker`.
    /// Says no if they have all been released for that only lately.
    pub fn suspect_recent_requesters(&mut self, asker: &Path, now: Instant) -> bool {
        if self
            .last_suspicion
            .is_some_and(|at| now < at + SUSPICION_INTERVAL)
        {
            return false;
        }
        self.last_suspicion = Some(now);
        let recent = self.requesters().into_iter().take(SUSPECTS);
        let suspects: Vec<Path> = recent.map(|entry| entry.sender.path.clone()).collect();
        for path in suspects {
            if path != *asker
                && matches!(
                    self.belief(&path),
                    Belief::Nothing | Belief::Released { .. }
                )
            {
                self.set(&path, Belief::Unknown);
            }
        }
        true
    }

    /// Keeps the ledger bounded, by forgetting the oldest of the entries that no user has a request for.
    pub fn forget_oldest(&mut self, group: &Group) {
        if self.entries.len() <= MAX_SETTLED {
            return;
        }
        for (is_settled, limit) in [(true, MAX_SETTLED), (false, MAX_UNWANTED)] {
            let mut idle = Vec::new();
            for (path, entry) in &self.entries {
                let is_in_use =
                    || group.queue.get(path).is_some() || group.talkers.get(path).is_some();
                if (entry.belief == Belief::Nothing) == is_settled && !is_in_use() {
                    idle.push((entry.order, path));
                }
            }
            if idle.len() > limit {
                idle.sort_by_key(|(order, _)| std::cmp::Reverse(*order));
                let oldest: foldhash::HashSet<Path> =
                    idle.drain(limit..).map(|(_, path)| path.clone()).collect();
                self.entries.retain(|path, _| !oldest.contains(path));
            }
        }
    }

    pub fn save(&self, group: &Group, snapshot: &mut Snapshot) {
        for saved in &mut snapshot.requests {
            let path = Path::of(Reference(saved.claim.participant), &saved.claim.request);
            let is_queued = matches!(self.belief(&path), Belief::Queued { .. });
            saved.repeats = group.role == Role::NonControlling && !is_queued;
        }
        for (path, entry) in &self.entries {
            // An open request is stored in full, and says as much as a Floor Release would.
            let is_open = group.role == Role::NonControlling && group.queue.get(path).is_some();
            if entry.belief != Belief::Nothing && !is_open {
                snapshot
                    .left_open
                    .push(entry.sender.message(Kind::FloorRelease));
            }
            if !group.roster.has(path.participant) && entry.has_asked() {
                snapshot.departed.push(path.participant.0);
            }
        }
    }

    /// The group has been restored already, without those who have left since the snapshot.
    pub fn restore(&mut self, group: &Group, saved: &Snapshot, now: Instant) {
        let settings = &group.settings;
        for &reference in &saved.departed {
            self.entry(Sender::own(
                Reference(reference),
                group.author.ssrc,
                settings,
            ));
        }
        for release in &saved.left_open {
            if let Some(sender) = Sender::named_in(release, release.ssrc()) {
                self.note(sender, Belief::Unknown);
            }
        }
        if saved.role == Role::Controlling {
            return;
        }
        let queued = saved.requests.iter().map(|saved| {
            let is_queued = saved.told.is_some() && !saved.repeats;
            (
                &saved.claim,
                if is_queued {
                    Belief::Queued { at: now }
                } else {
                    Belief::Unknown
                },
            )
        });
        let talking = saved.talkers.iter().map(|saved| {
            let is_granted = !saved.provisional && !saved.released;
            (
                &saved.claim,
                if is_granted {
                    Belief::Granted
                } else {
                    Belief::Unknown
                },
            )
        });
        for (claim, belief) in queued.chain(talking) {
            let path = Path::of(Reference(claim.participant), &claim.request);
            let sender = match tracked(group, &path, &claim.request) {
                Ok(upward) => Sender::named_in(&upward, upward.ssrc()),
                Err(_) => Some(Sender::own(
                    path.participant,
                    claim.request.ssrc(),
                    settings,
                )),
            };
            if let Some(sender) = sender {
                let stream = claim.ssrc;
                // This keeps a Floor Release back until we would have heard a remote talker.
                let released = group.talkers.get(&path).is_none().then_some(now);
                self.note(Sender { stream, ..sender }, belief).released = released;
            }
        }
    }
}

/// How the controller knows one of our users, so that we can speak for it after it has gone.
#[derive(Clone, Debug)]
pub struct Sender {
    pub path: Path,
    /// The SSRC in the header of its floor control messages.
    pub header: u32,
    /// The SSRC of its speech.
    pub stream: Option<u32>,
    /// As it goes up, with our reference.
    pub track_info: TrackInfo,
}

impl Sender {
    pub fn of(group: &Group, request: &Request) -> Option<Self> {
        let upward = tracked(group, &request.path, &request.message).ok()?;
        let sender = Self::named_in(&upward, upward.ssrc())?;
        Some(Self {
            stream: request.ssrc,
            ..sender
        })
    }

    /// The user that a message with our reference in its Track Info is from or for.
    pub fn named_in(message: &Message, header: u32) -> Option<Self> {
        let (path, _) = Path::popped_from(message)?;
        Some(Self {
            path,
            header,
            stream: None,
            track_info: message.track_info()?,
        })
    }

    /// One of which we know only the reference, such as the call itself.
    pub fn own(reference: Reference, header: u32, settings: &Settings) -> Self {
        let track_info = TrackInfo {
            queueing_capability: 0,
            participant_type: settings.default_type.as_str().into(),
            references: vec![reference.0],
        };
        Self {
            path: Path::direct(reference),
            header,
            stream: None,
            track_info,
        }
    }

    /// A message from it, with no field but the Track Info.
    pub fn message(&self, kind: Kind) -> Message {
        Message::new(kind, self.header).with(Field::TrackInfo(self.track_info.clone()))
    }

    pub fn has_ssrc(&self, ssrc: u32) -> bool {
        self.header == ssrc || self.stream == Some(ssrc)
    }
}
