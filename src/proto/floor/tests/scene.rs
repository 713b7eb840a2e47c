//! One call, with the test playing every peer.
//!
//! It uses only the public interface, so the tests of the relay's talk history include it too.

use std::collections::HashMap;
use std::time::{Duration, Instant};

pub use crate::floor::*;
pub use crate::wire::Kind::*;
pub use crate::wire::codes::{id, indicator};
use crate::wire::rtp::{Header, Packet};
pub use crate::wire::{Field, Kind, Location, Message, TrackInfo};

/// Carol cannot be queued. Dave and Erin are not in the call until they join. Zed is a user of the partner's.
const NAMES: [&str; 8] = [
    "alice",
    "bob",
    "carol",
    "dave",
    "controller",
    "bearer",
    "zed",
    "erin",
];
pub const BEARER: Bearer = Bearer {
    carries_floor_control: true,
    carries_media: true,
    needs_mapping: false,
};
/// The call's own reference.
pub const POLL: u32 = 99;

type Witness = Box<dyn FnMut(&mut Step)>;

pub struct Scene {
    pub call: Call,
    pub now: Instant,
    pub notes: Vec<Note>,
    pub mappings: Vec<Mapping>,
    /// The reasons of all messages that have one.
    pub reasons: Vec<Reason>,
    /// It is shown each step, with its marks.
    pub witness: Option<Witness>,
    settings: Settings,
    profiles: Vec<(Reference, Profile)>,
    inboxes: HashMap<Leg, Vec<Message>>,
    sequence: u16,
}

fn index(name: &str) -> u32 {
    NAMES.iter().position(|known| *known == name).unwrap() as u32
}

pub fn reference(name: &str) -> u32 {
    100 + index(name)
}

pub fn ssrc(name: &str) -> u32 {
    1000 + index(name)
}

pub fn user(name: &str) -> String {
    format!("sip:{name}@a.example")
}

fn leg(name: &str) -> Leg {
    match name {
        "controller" => Leg::Controller,
        "bearer" => Leg::Bearer,
        _ => Leg::Participant(Reference(reference(name))),
    }
}

pub fn profile(name: &str) -> Profile {
    let mut profile = Profile::new(name, &user(name));
    profile.queueing = name != "carol";
    profile
}

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn track(queueing_capability: u8, participant_type: &str, references: &[u32]) -> Field {
    Field::TrackInfo(TrackInfo {
        queueing_capability,
        participant_type: participant_type.into(),
        references: references.into(),
    })
}

/// The Track Info of a user behind a participant that is a relay.
pub fn via(reference: u32) -> Field {
    track(1, "unknown", &[reference])
}

/// The Track Info with which the controller reaches a participant.
pub fn to(name: &str) -> Field {
    track((name != "carol").into(), "unknown", &[reference(name)])
}

pub fn to_poll() -> Field {
    track(0, "unknown", &[POLL])
}

pub fn priority(level: u8) -> Field {
    Field::FloorPriority(level)
}

pub fn cause(cause: u16) -> Field {
    Field::RejectCause {
        cause,
        phrase: String::new(),
    }
}

pub fn position(position: u8, priority: u8) -> Field {
    Field::QueueInfo { position, priority }
}

pub fn naming(name: &str) -> [Field; 2] {
    [
        Field::GrantedPartysIdentity(user(name)),
        Field::Ssrc(ssrc(name)),
    ]
}

pub fn fields(message: &Message) -> Vec<Field> {
    message.fields().collect()
}

pub fn bits(message: &Message) -> Option<u16> {
    message.number(id::FLOOR_INDICATOR)
}

pub fn has(message: &Message, field: Field) -> bool {
    message.fields().any(|other| other == field)
}

impl Scene {
    pub fn new(role: Role, settings: Settings) -> Self {
        let now = Instant::now();
        let mut call = Call::new(settings.clone(), role, 9, Reference(POLL), now);
        let profiles = Vec::from_iter(
            NAMES[..3]
                .iter()
                .map(|name| (Reference(reference(name)), profile(name))),
        );
        call.apply([Command::Enrol(profiles.clone())], &mut Step::at(now));
        Self {
            call,
            now,
            notes: Vec::new(),
            mappings: Vec::new(),
            reasons: Vec::new(),
            witness: None,
            settings,
            profiles,
            inboxes: HashMap::new(),
            sequence: 0,
        }
    }

    pub fn relay() -> Self {
        Self::new(Role::NonControlling, Settings::default())
    }

    pub fn server() -> Self {
        Self::new(Role::Controlling, Settings::default())
    }

    #[must_use]
    pub fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self.command(Command::Configure(Box::new(self.settings.clone())));
        self
    }

    #[must_use]
    pub fn given(mut self, name: &str, change: impl FnOnce(&mut Profile)) -> Self {
        let mut profile = profile(name);
        change(&mut profile);
        self.admit(Reference(reference(name)), profile);
        self
    }

    fn admit(&mut self, reference: Reference, profile: Profile) {
        self.profiles.push((reference, profile.clone()));
        self.command(Command::Join(reference, profile));
    }

    pub fn command(&mut self, command: Command) {
        self.act(|call, step| call.apply([command], step));
    }

    pub fn status(&self) -> &Status {
        self.call.status()
    }

    pub fn view(&self) -> View {
        self.call.view(self.now)
    }

    pub fn act<T>(&mut self, act: impl FnOnce(&mut Call, &mut Step) -> T) -> T {
        let mut step = Step::at(self.now);
        step.marks = self.witness.is_some().then(Vec::new);
        let result = act(&mut self.call, &mut step);
        if let Some(witness) = &mut self.witness {
            witness(&mut step);
        }
        for sent in step.messages {
            self.reasons.extend(sent.reason);
            self.inboxes.entry(sent.to).or_default().push(sent.message);
        }
        self.notes.extend(step.notes);
        self.mappings.extend(step.mappings);
        result
    }

    pub fn offers(
        &mut self,
        from: &str,
        kind: Kind,
        ack: bool,
        fields: impl IntoIterator<Item = Field>,
    ) -> Result<(), Discard> {
        let message = Message::new(kind, ssrc(from))
            .with_ack(ack)
            .with_all(fields);
        self.act(|call, step| call.on_message(leg(from), message, step))
    }

    #[track_caller]
    pub fn sends(&mut self, from: &str, kind: Kind, fields: impl IntoIterator<Item = Field>) {
        self.offers(from, kind, false, fields).unwrap();
    }

    #[track_caller]
    pub fn sends_for_ack(
        &mut self,
        from: &str,
        kind: Kind,
        fields: impl IntoIterator<Item = Field>,
    ) {
        self.offers(from, kind, true, fields).unwrap();
    }

    #[track_caller]
    pub fn presses(&mut self, name: &str) {
        self.sends(name, FloorRequest, []);
    }

    #[track_caller]
    pub fn releases(&mut self, name: &str) {
        self.sends(name, FloorRelease, []);
    }

    /// Gets a participant the floor in either role, and forgets the messages that it took.
    #[track_caller]
    pub fn takes_floor(&mut self, name: &str) {
        self.presses(name);
        if self.call.status().role == Role::NonControlling {
            self.sends("controller", FloorGranted, [to(name)]);
        }
        assert!(self.talkers().contains(&name.into()));
        self.forget();
    }

    /// Gets a participant a position from the controller, and forgets the messages that it took.
    #[track_caller]
    pub fn queues(&mut self, name: &str, place: u8) {
        self.presses(name);
        self.sends(
            "controller",
            FloorQueuePositionInfo,
            [position(place, 0), to(name)],
        );
        self.forget();
    }

    pub fn joins(&mut self, name: &str) {
        self.admit(Reference(reference(name)), profile(name));
    }

    /// The request that comes with an offer, in which priority 255 was negotiated.
    pub fn asks_in_sdp(&mut self, name: &str, is_upgrade: bool) {
        let implicit = Implicit {
            ssrc: ssrc(name),
            priority: Some(u8::MAX),
            is_upgrade,
        };
        self.command(Command::Request(Reference(reference(name)), implicit));
    }

    pub fn leaves(&mut self, name: &str) {
        self.profiles
            .retain(|(_, profile)| profile.names.id() != name);
        self.command(Command::Leave(vec![Reference(reference(name))]));
    }

    /// Starts the call again from a snapshot.
    pub fn restart_from(&mut self, stored: &Snapshot) {
        let mut stored = stored.clone();
        stored.skip_ahead();
        self.call = Call::new(
            self.settings.clone(),
            self.call.status().role,
            9,
            Reference(POLL),
            self.now,
        );
        self.forget();
        let commands = [
            Command::Enrol(self.profiles.clone()),
            Command::Resume(Box::new(stored)),
        ];
        self.act(|call, step| call.apply(commands, step));
    }

    pub fn restart(&mut self) {
        self.restart_from(&self.call.snapshot());
    }

    pub fn split(&mut self) {
        self.command(Command::Split);
    }

    pub fn merge(&mut self) {
        self.command(Command::Merge);
    }

    pub fn wait(&mut self, millis: u64) {
        let until = self.now + Duration::from_millis(millis);
        while let Some(deadline) = self.call.status().deadline.filter(|at| *at <= until) {
            self.now = self.now.max(deadline);
            self.act(Call::on_timeout);
            assert!(
                self.call
                    .status()
                    .deadline
                    .is_none_or(|next| next >= self.now)
            );
        }
        self.now = until;
    }

    /// Who gets a media packet.
    pub fn plays(&mut self, from: &str, packet: Packet) -> Result<Vec<&'static str>, Discard> {
        let route = self.act(|call, step| call.on_media(leg(from), packet, step))?;
        let listeners = self.call.listeners(route.voice);
        let mut legs = Vec::from_iter(listeners.filter(|leg| {
            route.down && (route.talker.is_none() || leg.reference() != route.talker)
        }));
        legs.extend(route.up.then_some(Leg::Controller));
        Ok(NAMES
            .into_iter()
            .filter(|name| *name != from && legs.contains(&leg(name)))
            .collect())
    }

    pub fn frame(&mut self, ssrc: u32) -> Packet {
        self.sequence += 1;
        Packet::Speech(Header {
            sequence: self.sequence,
            timestamp: 0,
            ssrc,
        })
    }

    /// Who hears one packet of this talker's speech, as it comes in on this leg.
    pub fn carries(&mut self, from: &str, talker: &str) -> Result<Vec<&'static str>, Discard> {
        let frame = self.frame(ssrc(talker));
        self.plays(from, frame)
    }

    pub fn speaks(&mut self, name: &str) -> Result<Vec<&'static str>, Discard> {
        self.carries(if name == "zed" { "controller" } else { name }, name)
    }

    /// Speaks every 100 ms, and must be heard throughout.
    #[track_caller]
    pub fn talks_for(&mut self, name: &str, millis: u64) {
        for _ in 0..millis / 100 {
            self.speaks(name).unwrap();
            self.wait(100);
        }
    }

    /// What a peer has been sent since it was last asked.
    pub fn inbox(&mut self, name: &str) -> Vec<Message> {
        self.inboxes.remove(&leg(name)).unwrap_or_default()
    }

    pub fn kinds(&mut self, name: &str) -> Vec<Kind> {
        self.inbox(name).iter().map(Message::kind).collect()
    }

    /// The one message that a peer has been sent, which must be of this kind.
    #[track_caller]
    pub fn gets(&mut self, name: &str, kind: Kind) -> Message {
        let mut inbox = self.inbox(name);
        assert_eq!(
            inbox.iter().map(Message::kind).collect::<Vec<_>>(),
            [kind],
            "to {name}"
        );
        inbox.remove(0)
    }

    #[track_caller]
    pub fn last(&mut self, name: &str, kind: Kind) -> Message {
        let last = self.inbox(name).pop().unwrap();
        assert_eq!(last.kind(), kind, "to {name}");
        last
    }

    #[track_caller]
    pub fn assert_quiet(&self) {
        assert!(self.inboxes.is_empty(), "{:#?}", self.inboxes);
    }

    pub fn forget(&mut self) {
        self.inboxes.clear();
        self.notes.clear();
        self.reasons.clear();
    }

    pub fn reported(&self, event: &Event) -> bool {
        self.notes
            .iter()
            .any(|note| matches!(note, Note::Event(seen) if seen == event))
    }

    pub fn talkers(&self) -> Vec<String> {
        let talkers = self.view().talkers.into_iter();
        talkers.map(|it| label(&it.participant, &it.via)).collect()
    }

    pub fn queue(&self) -> Vec<String> {
        let queue = self.view().queue.into_iter();
        queue.map(|it| label(&it.participant, &it.via)).collect()
    }

    /// What has gone up, as `Request alice`, `Release bob/7` or `QueuePositionRequest poll`.
    pub fn sent_up(&mut self) -> Vec<String> {
        let word = |message: Message| {
            let references = message
                .track_info()
                .map_or(Vec::new(), |track| track.references);
            let name = |&known: &u32| match known {
                POLL => "poll".into(),
                100.. => NAMES[known as usize - 100].into(),
                _ => known.to_string(),
            };
            let path = Vec::from_iter(references.iter().rev().map(name)).join("/");
            format!(
                "{} {path}",
                format!("{:?}", message.kind()).trim_start_matches("Floor")
            )
        };
        self.inbox("controller").into_iter().map(word).collect()
    }
}

fn label(name: &str, via: &[u32]) -> String {
    via.iter()
        .fold(name.into(), |label, via| format!("{label}/{via}"))
}
