//! A call that is fed messages, media, time, joins, leaves, splits, merges, new settings and restarts, in any order.

mod choices;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use indexmap::IndexMap;

use super::input::Input;
use crate::floor::{
    Call, Command, Leg, Outgoing, Profile, Reference, Role, Settings, Snapshot, Step, Voice,
};
use crate::wire::rtp::{Header, Packet};
use crate::wire::{
    Dialect, Field, Kind, MAX_DATAGRAM, Malformed, Message, TrackInfoLength, parse_datagram,
};

/// The references of those who may join, and then the call's own.
const REFERENCES: [u32; 5] = [1, 2, 3, 4, 5];
/// Timers are served one by one this often in a wait. The rest of it passes at once, as on a machine that stalls.
const WAKINGS: usize = 16;

struct Fed {
    call: Call,
    now: Instant,
    settings: Settings,
    members: IndexMap<Reference, Profile>,
    /// What a restart carries on from, however old it is by then.
    stored: Snapshot,
    /// Each voice's listeners, as a worker keeps them for as long as their version stands.
    listeners: HashMap<u64, [Vec<Leg>; 3]>,
    /// The last Track Info that the controller was sent, for it to echo.
    last_path: Option<Field>,
    has_granted: bool,
}

pub fn run(bytes: &[u8]) -> bool {
    let (mut input, now) = (Input(bytes), Instant::now());
    let role = input.pick(&[Role::NonControlling, Role::Controlling]);
    let settings = choices::settings(&mut input);
    let members = [1, 2]
        .map(|number| {
            (
                Reference(number),
                choices::profile(Reference(number), &mut input),
            )
        })
        .into();
    let call = new_call(&settings, role, &members, now);
    let (stored, listeners) = (call.snapshot(), HashMap::new());
    let mut fed = Fed {
        call,
        now,
        settings,
        members,
        stored,
        listeners,
        last_path: None,
        has_granted: false,
    };
    while !input.0.is_empty() {
        fed.act(&mut input);
    }
    fed.command(Command::End);
    fed.has_granted
}

fn new_call(
    settings: &Settings,
    role: Role,
    members: &IndexMap<Reference, Profile>,
    now: Instant,
) -> Call {
    let mut call = Call::new(settings.clone(), role, 99, Reference(REFERENCES[4]), now);
    let members = members
        .iter()
        .map(|(&member, profile)| (member, profile.clone()));
    let mut dormant = Step::at(now);
    dormant.holds_timers = true;
    call.apply([Command::Enrol(members.collect())], &mut dormant);
    call
}

impl Fed {
    fn act(&mut self, input: &mut Input) {
        let action = input.octet();
        let member = Reference(REFERENCES[usize::from(action >> 4) % 4]);
        let participant = Leg::Participant(member);
        match action & 0x0F {
            0..=2 => self.deliver(participant, choices::message(input, None)),
            3..=5 => self.deliver(
                Leg::Controller,
                choices::message(input, self.last_path.clone()),
            ),
            6 => self.play(participant, input),
            7 => self.play(input.pick(&[Leg::Controller, Leg::Bearer]), input),
            8 => self.wait(Duration::from_millis(input.octet().into())),
            9 => self.wait(Duration::from_millis(250) * input.octet().into()),
            10 => {
                let profile = choices::profile(member, input);
                self.members.insert(member, profile.clone());
                self.command(Command::Join(member, profile));
            }
            11 if self.members.shift_remove(&member).is_some() => {
                self.command(Command::Leave(vec![member]))
            }
            11 => {}
            12 => self.command(Command::Split),
            13 => self.command(Command::Merge),
            14 => {
                self.settings = choices::settings(input);
                self.command(Command::Configure(Box::new(self.settings.clone())));
            }
            _ => match action >> 4 & 3 {
                0 => self.command(Command::ControllerMoved),
                1 => self.command(Command::ForgetController),
                2 => self.store(),
                _ => self.restart(),
            },
        }
    }

    fn store(&mut self) {
        self.stored = self.call.snapshot();
    }

    fn restart(&mut self) {
        self.call = new_call(
            &self.settings,
            self.call.status().role,
            &self.members,
            self.now,
        );
        self.listeners.clear();
        self.command(Command::Resume(Box::new(self.stored.clone())));
    }

    fn command(&mut self, command: Command) {
        self.step(|call, step| call.apply([command], step));
    }

    fn deliver(&mut self, from: Leg, message: Option<Message>) {
        let Some(message) = message else { return };
        let is_stranger = from
            .reference()
            .is_some_and(|sender| !self.members.contains_key(&sender));
        let is_forged = from != Leg::Controller && is_only_from_servers(message.kind());
        self.step(|call, step| {
            let outcome = call.on_message(from, message, step);
            assert!(
                !(is_stranger || is_forged) || (outcome.is_err() && step.is_empty()),
                "it was acted on"
            );
        });
    }

    fn play(&mut self, from: Leg, input: &mut Input) {
        let (ssrc, sequence) = (choices::ssrc(input), input.number());
        let speech = Packet::Speech(Header {
            sequence,
            timestamp: 0,
            ssrc,
        });
        let packet = input.pick(&[
            speech,
            speech,
            Packet::SenderReport { ssrc },
            Packet::OtherRtcp,
        ]);
        self.step(|call, step| {
            let has_floor = from.reference().is_some() && call.may_talk(from);
            let deadline = call.status().deadline;
            if let Ok(route) = call.on_media(from, packet, step) {
                assert!(
                    has_floor || (from == Leg::Controller && !route.up),
                    "{from:?} is heard without the floor"
                );
                assert!(
                    !route.up || call.status().role == Role::NonControlling,
                    "speech goes up after a split"
                );
            }
            // A worker sets its alarm anew only if the step has something in it.
            let is_sooner = call
                .status()
                .deadline
                .is_some_and(|new| deadline.is_none_or(|old| new < old));
            assert!(
                !is_sooner || !step.is_empty(),
                "media moved the deadline forward, and did not say so"
            );
        });
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        for waking in 0..=WAKINGS {
            let Some(due) = self.call.status().deadline.filter(|&due| due <= end) else {
                break;
            };
            self.now = if waking < WAKINGS {
                due.max(self.now)
            } else {
                end
            };
            // One timer may make another due at once, but that must come to an end, or a worker would spin.
            let comes_to_rest = (0..WAKINGS).any(|_| {
                self.step(Call::on_timeout);
                self.call
                    .status()
                    .deadline
                    .is_none_or(|next| next > self.now)
            });
            assert!(comes_to_rest, "a timer stays due");
        }
        self.now = end;
    }

    fn step(&mut self, act: impl FnOnce(&mut Call, &mut Step)) {
        let mut step = Step::at(self.now);
        act(&mut self.call, &mut step);
        for Outgoing { to, message, .. } in step.messages {
            self.check_message(to, &message);
            self.has_granted |= message.kind() == Kind::FloorGranted;
            if to == Leg::Controller {
                self.last_path = message.track_info().map(Field::TrackInfo);
            }
        }
        self.check_state();
    }

    fn check_message(&self, to: Leg, message: &Message) {
        assert!(
            to.reference()
                .is_none_or(|member| self.members.contains_key(&member)),
            "{message:?} goes to a stranger"
        );
        assert!(
            to != Leg::Controller || !is_only_from_servers(message.kind()),
            "{message:?} goes up"
        );
        assert!(
            to == Leg::Controller || message.kind() != Kind::FloorRequest,
            "{message:?} goes down"
        );
        let mut out = BytesMut::new();
        Dialect::default().write(message, &mut out);
        assert!(
            out.len() <= MAX_DATAGRAM,
            "{message:?} is too long for another relay"
        );
        // Without its Track Info, a message that is passed on may be left with no field that makes sense.
        match &parse_datagram(&out, TrackInfoLength::Full)[..] {
            [Ok(read)] => assert_eq!(read.track_info(), message.track_info()),
            read => assert_eq!(read, [Err(Malformed::PrivateLayout)], "{message:?}"),
        }
    }

    fn check_state(&mut self) {
        assert_eq!(self.call.status().participants, self.members.len());
        let view = self.call.view(self.now);
        let talkers = Vec::from_iter(view.talkers.into_iter().map(|it| (it.participant, it.via)));
        let queue = Vec::from_iter(view.queue.into_iter().map(|it| (it.participant, it.via)));
        for paths in [talkers, queue] {
            for (index, path) in paths.iter().enumerate() {
                assert!(
                    self.members.values().any(|it| it.names.id() == &*path.0),
                    "{path:?} has left, and keeps its place"
                );
                assert!(!paths[..index].contains(path), "{path:?} has two places");
            }
        }
        let voices = [Voice::Plain, Voice::Overridden, Voice::Overriding];
        let listeners = voices.map(|voice| Vec::from_iter(self.call.listeners(voice)));
        assert_eq!(
            *self
                .listeners
                .entry(self.call.status().listeners_version)
                .or_insert(listeners.clone()),
            listeners
        );
    }
}

fn is_only_from_servers(kind: Kind) -> bool {
    use Kind::*;
    matches!(
        kind,
        FloorGranted
            | FloorTaken
            | FloorDeny
            | FloorIdle
            | FloorRevoke
            | FloorQueuePositionInfo
            | FloorReleaseMultiTalker
    )
}

/// Two participants ask, the first speaks, and the call restarts, splits and merges: under a controller that grants, and alone.
pub fn seeds() -> Vec<Vec<u8>> {
    let (set_up, request, grant) = ([0, 0, 0, 0, 0, 1, 1], [0x00, 0, 1, 0], [0x03, 1, 0, 1, 0]);
    let rest = [
        0x10, 0, 2, 0, 0x06, 1, 0, 0, 0, 0x2F, 0x3F, 0x0C, 0x09, 40, 0x0D, 0x09, 40,
    ];
    vec![
        [&[0][..], &set_up, &request, &grant, &rest].concat(),
        [&[1][..], &set_up, &request, &rest].concat(),
    ]
}
