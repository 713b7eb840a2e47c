//! Who may be heard, and by whom (6.5.4.12, 6.5.4.13, 6.5.5.3.9). Nothing here allocates for permitted speech.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use strum::EnumCount;

use super::path::Path;
use super::request::{Claim, Talker};
use super::timer::Repeat;
use super::{Call, Event, Hears, Leg, MAX_TALKERS, Note, Reference, Role, Step};
use crate::discard::Discard;
use crate::wire::codes::{id, revoke};
use crate::wire::rtp::{Header, Packet};
use crate::wire::{Field, Kind, Message};

/// Speech that trails a burst by less than this was on its way already, and earns no Floor Revoke.
const TRAIL: Duration = Duration::from_millis(500);
/// The shortest time between two Floor Revokes for media without permission.
const REVOKE_INTERVAL: Duration = Duration::from_secs(1);
/// The longest that a controller may take to send our speech back, and the same in packets of 20 ms.
const ECHO_TIME: Duration = Duration::from_secs(10);
const ECHO_PACKETS: u16 = 500;

/// How a stream of speech stands to the dual floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount)]
pub enum Voice {
    /// There is no override.
    Plain,
    Overridden,
    Overriding,
}

/// Where one media packet goes: to [`Call::listeners`] of its voice, bar its sender, and perhaps up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub voice: Voice,
    pub up: bool,
}

/// The streams of speech that a call has to recognise.
#[derive(Debug, Default)]
pub struct Streams {
    /// What went up lately, the latest last.
    sent_up: Vec<Sent>,
    /// The last bursts of users behind other relays, the latest last.
    ended: ArrayVec<Ended, { MAX_TALKERS as usize }>,
    listeners_version: u64,
}

#[derive(Clone, Copy, Debug)]
struct Sent {
    ssrc: u32,
    /// The highest so far.
    sequence: u16,
    at: Instant,
}

#[derive(Clone, Copy, Debug)]
struct Ended {
    participant: Reference,
    ssrc: u32,
    at: Instant,
}

impl Streams {
    pub fn listeners_changed(&mut self) {
        self.listeners_version += 1;
    }

    /// Sets aside the room that [`Self::went_up`] needs.
    pub fn prepare(&mut self) {
        self.sent_up.reserve_exact(usize::from(MAX_TALKERS) - self.sent_up.len());
    }

    pub fn burst_ended(&mut self, claim: &Claim, at: Instant) {
        let Some(ssrc) = claim.ssrc.filter(|_| !claim.path.is_direct()) else { return };
        self.ended.retain(|ended| ended.ssrc != ssrc);
        if self.ended.is_full() {
            self.ended.remove(0);
        }
        self.ended.push(Ended { participant: claim.path.participant, ssrc, at });
    }

    fn has_ended(&self, participant: Reference, ssrc: u32, now: Instant) -> bool {
        self.ended.iter().any(|ended| (ended.participant, ended.ssrc) == (participant, ssrc) && now >= ended.at + TRAIL)
    }

    fn went_up(&mut self, header: Header, at: Instant) {
        let mut sent = Sent { ssrc: header.ssrc, sequence: header.sequence, at };
        if let Some(index) = self.sent_up.iter().rposition(|earlier| earlier.ssrc == header.ssrc) {
            let earlier = self.sent_up.remove(index);
            if earlier.covers(Some(header.sequence), at) {
                sent.sequence = earlier.sequence;
            }
        } else if self.sent_up.len() == usize::from(MAX_TALKERS) {
            self.sent_up.remove(0);
        }
        self.sent_up.push(sent);
    }

    pub fn is_echo(&self, ssrc: u32, sequence: Option<u16>, now: Instant) -> bool {
        self.sent_up.iter().any(|sent| sent.ssrc == ssrc && sent.covers(sequence, now))
    }
}

impl Sent {
    fn covers(&self, sequence: Option<u16>, now: Instant) -> bool {
        now < self.at + ECHO_TIME && sequence.is_none_or(|number| self.sequence.wrapping_sub(number) < ECHO_PACKETS)
    }
}

impl Call {
    /// Decides where an RTP or RTCP packet goes. The deadline only moves later, unless the step says otherwise.
    pub fn on_media(&mut self, from: Leg, packet: Packet, step: &mut Step) -> Result<Route, Discard> {
        let (ssrc, speech) = match packet {
            Packet::Speech(header) => (header.ssrc, Some(header)),
            Packet::SenderReport { ssrc } => (ssrc, None),
            Packet::OtherRtcp => return Err(Discard::Rtcp),
        };
        match from {
            Leg::Controller => self.on_remote_media(ssrc, speech, step),
            Leg::Participant(participant) => self.on_local_media(participant, ssrc, speech, step),
            Leg::Bearer => Err(Discard::WrongDirection),
        }
    }

    /// It passes whatever the state of the floor, because speech can outrun its Floor Taken.
    fn on_remote_media(&mut self, ssrc: u32, speech: Option<Header>, step: &mut Step) -> Result<Route, Discard> {
        if self.role == Role::Controlling {
            return Err(Discard::Split);
        }
        self.heard_from_controller(step);
        if self.streams.is_echo(ssrc, speech.map(|header| header.sequence), step.now) {
            return Err(Discard::Echo);
        }
        if speech.is_some() {
            self.board.heard = step.now;
            self.give_way(step);
            self.check_announced(ssrc, step);
        }
        let voice = match self.board.overriding_speaker().and_then(|speaker| speaker.ssrc) {
            None => Voice::Plain,
            Some(overriding) if overriding == ssrc => Voice::Overriding,
            Some(_) => Voice::Overridden,
        };
        Ok(Route { voice, up: false })
    }

    fn on_local_media(
        &mut self,
        from: Reference,
        ssrc: u32,
        speech: Option<Header>,
        step: &mut Step,
    ) -> Result<Route, Discard> {
        // A stream need not have the SSRC of its request. One that has none of them is credited to all the sender's
        // talkers, unless it is known as that of a user who has lost the floor.
        let is_known = |talker: &Talker| talker.claim.path.participant == from && talker.claim.ssrc == Some(ssrc);
        let exact = self.talkers.iter().any(is_known);
        let stray = !exact && self.streams.has_ended(from, ssrc, step.now);
        let owns = |talker: &Talker| {
            if exact {
                is_known(talker)
            } else {
                !stray && talker.claim.path.participant == from && talker.may_have(ssrc)
            }
        };

        let Some(talker) = self.talkers.iter().find(|talker| owns(talker)) else {
            if speech.is_some() {
                self.revoke_unpermitted(from, ssrc, step);
            }
            return Err(Discard::NoPermission);
        };
        if self.role == Role::NonControlling && self.doubts_its_talkers(step.now) {
            return Err(Discard::NoPermission);
        }
        let voice = match (talker.overriding, &self.board.overriding) {
            (true, _) => Voice::Overriding,
            (false, Some(_)) => Voice::Overridden,
            (false, None) => Voice::Plain,
        };
        let up = self.role == Role::NonControlling && talker.provisional.is_none();
        if let Some(header) = speech {
            self.board.heard = step.now;
            for talker in self.talkers.iter_mut().filter(|talker| owns(talker)) {
                (talker.heard, talker.stream) = (step.now, Some(ssrc));
                if talker.began.is_none() {
                    talker.began = Some(step.now);
                    step.notes.push(Note::TimerStarted);
                }
                if exact || talker.claim.path.is_direct() {
                    talker.repeat_grant = Repeat::STOPPED;
                }
            }
            if up {
                self.streams.went_up(header, step.now);
            }
        }
        Ok(Route { voice, up })
    }

    fn revoke_unpermitted(&mut self, from: Reference, ssrc: u32, step: &mut Step) {
        let Some(participant) = self.participants.get_mut(&from) else { return };
        let within = |since: Option<Instant>, span| since.is_some_and(|at| step.now < at + span);
        if within(participant.burst_ended, TRAIL) || within(participant.revoked, REVOKE_INTERVAL) {
            return;
        }
        participant.revoked = Some(step.now);
        participant.owes_release = true;
        // A relay has to know which of its users is meant.
        let culprit = participant.is_relay.then_some(Field::Ssrc(ssrc));
        step.send(Leg::Participant(from), self.with_cause(Kind::FloorRevoke, revoke::NO_PERMISSION).with_all(culprit));
        step.report(Event::FloorRevoked { participant: self.name(from), cause: revoke::NO_PERMISSION });
    }

    /// Stops or resumes one participant's media. A user behind a relay cannot stop it for that relay's other users.
    pub(super) fn on_media_flow_control(
        &mut self,
        path: &Path,
        message: &Message,
        step: &mut Step,
    ) -> Result<(), Discard> {
        let Some(Field::MediaFlowControlIndicator(resume)) = message.field(id::MEDIA_FLOW) else {
            return Err(Discard::Malformed);
        };
        let participant = self.participants.get_mut(&path.participant).filter(|_| path.is_direct());
        participant.ok_or(Discard::NotAuthorised)?.paused = !resume;
        self.streams.listeners_changed();
        self.acknowledge(path, message, step);
        Ok(())
    }

    /// The local legs that hear a voice.
    pub fn listeners(&self, voice: Voice) -> impl Iterator<Item = Leg> {
        let hears_it = move |hears| {
            !matches!((voice, hears), (Voice::Overridden, Hears::Overriding) | (Voice::Overriding, Hears::Overridden))
        };
        (self.participants.iter())
            .filter(move |(_, known)| !known.paused && !self.is_on_bearer(known) && hears_it(known.profile.hears))
            .map(|(&reference, _)| Leg::Participant(reference))
            .chain(self.settings.bearer.then_some(Leg::Bearer))
    }

    /// Changes whenever [`Self::listeners`] may have, so that its answer can be kept.
    pub fn listeners_version(&self) -> u64 {
        self.streams.listeners_version
    }
}
