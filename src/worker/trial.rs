//! Test participants in a running call. They have no socket and are never stored, so nothing outlasts them.

use tokio::sync::mpsc;

use crate::floor::{Call, Command, Leg, Outgoing, Profile, Reference, Role, Step};
use crate::wire::{Dialect, FieldIds, Kind, Message, TrackInfoLength};

/// How much may happen before the one who runs the trial has looked.
const BACKLOG: usize = 256;

/// It ends as soon as anybody else asks for the floor.
pub struct Trial {
    testers: Vec<Reference>,
    sightings: mpsc::Sender<Seen>,
}

/// How a trial has the call write to its controller, in place of what that leg has.
pub struct TriedDialect {
    testers: Vec<Reference>,
    writing: Writing,
}

/// The parts of a dialect that can be tried out.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Writing {
    pub track_info_length: TrackInfoLength,
    pub field_ids: FieldIds,
}

#[derive(Debug)]
pub enum Seen {
    /// As it came, before the call has made anything of it.
    FromController(Message),
    /// The call has sent it to a tester.
    Told(Message),
}

impl Trial {
    pub fn begin(
        floor: &mut Call,
        testers: Vec<(Reference, Profile)>,
        step: &mut Step,
    ) -> (Box<Self>, mpsc::Receiver<Seen>) {
        let (sightings, seen) = mpsc::channel(BACKLOG);
        let references = testers.iter().map(|(reference, _)| *reference).collect();
        floor.apply([Command::Enrol(testers)], step);
        (
            Box::new(Self {
                testers: references,
                sightings,
            }),
            seen,
        )
    }

    pub fn in_dialect(&self, writing: Writing) -> Box<TriedDialect> {
        Box::new(TriedDialect {
            testers: self.testers.clone(),
            writing,
        })
    }

    /// The testers leave like anybody else, and the call gives up what they hold as soon as that can
    /// do no harm. A strict call would not, so there they release it themselves.
    pub fn end(self, floor: &mut Call, is_strict: bool, step: &mut Step) {
        if is_strict && floor.status().role == Role::NonControlling {
            let open = floor.snapshot();
            let talking = open
                .talkers
                .iter()
                .filter(|it| !it.released)
                .map(|it| &it.claim);
            for claim in talking.chain(open.requests.iter().map(|it| &it.claim)) {
                let tester = Leg::Participant(Reference(claim.participant));
                if self.has(tester) {
                    let release = Message::new(Kind::FloorRelease, claim.request.ssrc());
                    let _ = floor.on_message(tester, release, step);
                }
            }
        }
        floor.apply(
            [Command::Examine(false), Command::Leave(self.testers)],
            step,
        );
    }

    pub fn has(&self, leg: Leg) -> bool {
        leg.reference()
            .is_some_and(|reference| self.testers.contains(&reference))
    }

    /// Says whether the trial has to end before the call handles the message.
    pub fn on_received(&self, from: Leg, message: &Message) -> bool {
        if from == Leg::Controller {
            let _ = self
                .sightings
                .try_send(Seen::FromController(message.clone()));
        }
        message.kind() == Kind::FloorRequest
    }

    pub fn on_sent(&self, messages: &[Outgoing]) {
        for sent in messages.iter().filter(|sent| self.has(sent.to)) {
            let _ = self.sightings.try_send(Seen::Told(sent.message.clone()));
        }
    }
}

impl TriedDialect {
    /// After the trial, only what is said for its testers is still written in this way.
    pub fn adapt(&self, message: &Message, trial: Option<&Trial>, dialect: &mut Dialect) {
        let sender = message
            .pop_reference()
            .map(|(reference, _)| Reference(reference));
        let is_trial_on = trial.is_some_and(|trial| trial.testers == self.testers);
        if is_trial_on || sender.is_some_and(|sender| self.testers.contains(&sender)) {
            dialect.track_info_length = self.writing.track_info_length;
            dialect.field_ids = self.writing.field_ids;
        }
    }
}
