//! Test participants in a running call. They have no socket, and only their requests are stored.

use tokio::sync::mpsc;

use crate::floor::{
    Call, Command, Leg, Outgoing, Profile, Reference, Role, SavedQueueEntry, SavedRequest,
    Snapshot, Step,
};
use crate::wire::{Dialect, FieldIds, Kind, Message, TrackInfoLength};

/// How much may happen before the one who runs the trial has looked.
const BACKLOG: usize = 256;

/// It ends as soon as anybody else asks for the floor.
pub struct Trial {
    testers: Vec<Reference>,
    requests: Vec<SavedRequest>,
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
        testers: Vec<(Profile, SavedRequest)>,
        step: &mut Step,
    ) -> (Box<Self>, mpsc::Receiver<Seen>) {
        let (sightings, seen) = mpsc::channel(BACKLOG);
        let (profiles, requests): (Vec<_>, Vec<_>) = testers.into_iter().unzip();
        let references = Vec::from_iter(requests.iter().map(|it| Reference(it.participant)));
        let joiners = references.iter().copied().zip(profiles).collect();
        floor.apply([Command::Enrol(joiners)], step);
        (
            Box::new(Self {
                testers: references,
                requests,
                sightings,
            }),
            seen,
        )
    }

    /// A floor is stored a little late. So the testers' requests are stored as open throughout, from
    /// before the first goes up, and a call that is restored releases whatever they may have been granted.
    pub fn add_requests_to(&self, snapshot: &mut Snapshot) {
        if snapshot.role != Role::NonControlling {
            return;
        }
        for claim in &self.requests {
            let talking = snapshot.talkers.iter().map(|it| &it.claim);
            let mut open = talking.chain(snapshot.requests.iter().map(|it| &it.claim));
            if !open.any(|it| it.participant == claim.participant) {
                snapshot.requests.push(SavedQueueEntry {
                    claim: claim.clone(),
                    queued: false,
                    told: None,
                    repeats: true,
                });
            }
        }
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
            release_what_is_held(floor, &self.testers, step);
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

/// Sends a Floor Release for each of these participants that talks or waits.
pub fn release_what_is_held(floor: &mut Call, participants: &[Reference], step: &mut Step) {
    let open = floor.snapshot();
    let talking = open
        .talkers
        .iter()
        .filter(|it| !it.released)
        .map(|it| &it.claim);
    for claim in talking.chain(open.requests.iter().map(|it| &it.claim)) {
        let participant = Reference(claim.participant);
        if participants.contains(&participant) {
            let release = Message::new(Kind::FloorRelease, claim.request.ssrc());
            let _ = floor.on_message(Leg::Participant(participant), release, step);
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
