//! What an examination has seen, in plain words and as keys for the controller's leg.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::speech_path::SpeechPath;
use crate::session::LegBody;
use crate::wire::codes::{cause_name, deny, id};
use crate::wire::{FieldIds, Kind, Message, TrackInfoLength};
use crate::worker::Writing;

const HEARTBEAT_MS: u32 = 5000;
const NEEDS_A_REMOTE_USER: &str = "How it behaves while one of its own users talks, and whether an emergency pre-empts that user.";

pub enum Observations {
    Silence,
    Refusal {
        round_trip: Duration,
        answer: Message,
    },
    Grant(Granting),
}

/// Of a server that gave a tester the floor.
pub struct Granting {
    pub round_trip: Duration,
    pub writing: Writing,
    pub echoes: bool,
    pub acknowledges: bool,
    pub ssrc: Ssrc,
    pub poll: Poll,
    pub second_user: SecondUser,
    pub says_it_queues: bool,
}

#[derive(Clone, Copy)]
pub enum Ssrc {
    /// The leg sends everything under this one.
    Given(u32),
    Any,
    OnlyTheFirst(u32),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Poll {
    Answered,
    /// The answer had no field. The one server known to do that can take a poll for a user of its own.
    AnsweredWithNothing,
    Ignored,
    /// The request that followed it was denied.
    BlocksTheFloor,
}

/// What became of a second user's request while the first had the floor.
#[derive(Clone, Copy, PartialEq)]
pub enum SecondUser {
    NotTried,
    Ignored,
    TakenForTheFirst,
    TalksToo,
    CutsIn,
    Denied {
        is_named: bool,
    },
    /// Its position, or its grant from the queue, had no Track Info.
    QueuedNamelessly,
    /// It was queued, and its Floor Release was taken for the talker's.
    EndsTheFirstsBurst,
    Queued,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Report {
    /// Whether the server granted the floor, without which little can be found out.
    pub complete: bool,
    pub findings: Vec<Finding>,
    /// Keys for the controller's leg, or for a profile.
    #[schema(value_type = Object)]
    pub settings: LegBody,
    /// What the test could not show, in plain words.
    #[serde(default)]
    pub untested: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Finding {
    /// `answers`, `echoes_track_info`, `tells_users_apart`, `queues`, `acknowledges`, `answers_poll` or `needs_ssrc`,
    /// and `takes_speech` if it is certain that it does not.
    pub topic: String,
    /// Null if it could not be found out.
    pub holds: Option<bool>,
    pub text: String,
}

fn finding(topic: &str, (holds, text): (Option<bool>, impl Into<String>)) -> Finding {
    Finding {
        topic: topic.into(),
        holds,
        text: text.into(),
    }
}

fn in_ms(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1000.0)
}

impl Observations {
    pub fn report(&self, path: SpeechPath) -> Report {
        let answers = match self {
            Self::Grant(server) => return server.report(path),
            Self::Silence => (
                Some(false),
                "It answered no Floor Request, in any dialect. Check the addresses, the firewalls and the SRTCP key, \
                 that the partner has set the call up, and whether it gave us an SSRC for `floor_ssrc`."
                    .into(),
            ),
            Self::Refusal { round_trip, answer } => {
                let cause = cause_name(deny::NAMES, answer.number(id::REJECT_CAUSE).unwrap_or_default());
                let verdict =
                    if answer.kind() == Kind::FloorDeny { format!("denied it ({cause})") } else { "queued it".into() };
                let advice = "Try again when the floor is free, and the partner has a user in the call.";
                (Some(true), format!("It answered a Floor Request in {}, but {verdict}. {advice}", in_ms(*round_trip)))
            }
        };
        Report {
            complete: false,
            findings: vec![finding("answers", answers)],
            settings: LegBody::default(),
            untested: vec!["Everything else, for want of a grant.".into()],
        }
    }
}

impl Granting {
    fn report(&self, mut path: SpeechPath) -> Report {
        let Writing {
            track_info_length,
            field_ids,
        } = self.writing;
        let ids = if field_ids == FieldIds::Early {
            " It uses the field IDs of early Release 13."
        } else {
            ""
        };
        let granted = format!("It granted the floor in {}.{ids}", in_ms(self.round_trip));
        let ack = if self.acknowledges {
            "acknowledges"
        } else {
            "does not acknowledge"
        };
        let mut findings = vec![
            finding("answers", (Some(true), granted)),
            finding("echoes_track_info", self.echo()),
            finding("tells_users_apart", self.users()),
            finding("queues", self.queue()),
            finding(
                "acknowledges",
                (
                    Some(self.acknowledges),
                    format!("It {ack} a Floor Release that asks for it."),
                ),
            ),
            finding("answers_poll", self.poll()),
            finding("needs_ssrc", self.ssrc()),
        ];
        let needs_one_ssrc = matches!(self.ssrc, Ssrc::OnlyTheFirst(_));
        if needs_one_ssrc && path == SpeechPath::Open {
            path = SpeechPath::UnknownSsrcs;
        }
        let mut untested = vec![NEEDS_A_REMOTE_USER.into()];
        match path.fault() {
            Some(fault) => findings.push(finding("takes_speech", (Some(false), fault))),
            None => untested.push(path.doubt().into()),
        }
        let settings = LegBody {
            single_ssrc: needs_one_ssrc.then_some(true),
            aggregate: self.users().0.map(|tells_them_apart| !tells_them_apart),
            heartbeat_ms: (self.poll == Poll::Answered).then_some(HEARTBEAT_MS),
            floor_ssrc: if let Ssrc::OnlyTheFirst(ssrc) = self.ssrc {
                Some(ssrc)
            } else {
                None
            },
            track_info_length: Some(track_info_length)
                .filter(|length| *length != TrackInfoLength::Full),
            field_ids: Some(field_ids).filter(|ids| *ids != FieldIds::Standard),
            ..LegBody::default()
        };
        Report {
            complete: true,
            findings,
            settings,
            untested,
        }
    }

    fn echo(&self) -> (Option<bool>, &'static str) {
        let text = match self.writing.track_info_length {
            _ if !self.echoes => "It does not echo Track Info.",
            TrackInfoLength::Unpadded => {
                "It echoes Track Info, with a length that leaves out the padding (`unpadded`)."
            }
            TrackInfoLength::Short => {
                "It echoes Track Info, with a length that leaves out the Participant Type (`short`)."
            }
            _ => "It echoes Track Info, with the length of the whole value (`full`).",
        };
        (Some(self.echoes), text)
    }

    fn users(&self) -> (Option<bool>, String) {
        use SecondUser::*;
        let evidence = match self.second_user {
            Queued | TalksToo | CutsIn | Denied { is_named: true } if self.echoes => {
                return (Some(true), "It tells our users apart.".into());
            }
            NotTried if matches!(self.ssrc, Ssrc::OnlyTheFirst(_)) => "it serves only one of them",
            NotTried if self.echoes => {
                return (
                    None,
                    "It did not grant the floor again, to be tried with two users.".into(),
                );
            }
            Ignored => "it ignored a second user's request",
            TakenForTheFirst => "it granted a second user's request over the first",
            EndsTheFirstsBurst => "a second user's Floor Release ended the first one's burst",
            _ => "its answers do not all say whom they are for",
        };
        (
            Some(false),
            format!(
                "It does not tell our users apart: {evidence}. They have to take turns before it."
            ),
        )
    }

    fn queue(&self) -> (Option<bool>, &'static str) {
        use SecondUser::*;
        match self.second_user {
            Queued | QueuedNamelessly | EndsTheFirstsBurst => {
                (Some(true), "It queues a request while the floor is taken.")
            }
            Denied { is_named: true } => (
                Some(false),
                "It denies a request while the floor is taken, and does not queue it.",
            ),
            CutsIn => (
                Some(false),
                "It gives the floor to each request at once (audio cut-in).",
            ),
            _ if self.says_it_queues => (Some(true), "Its Floor Indicator says that it queues."),
            _ => (
                None,
                "Whether it queues would show only while one of its own users talks.",
            ),
        }
    }

    fn poll(&self) -> (Option<bool>, &'static str) {
        let text = match self.poll {
            Poll::Answered => "It answers the poll, so a heartbeat shows a dead link.",
            Poll::Ignored => {
                "It ignores the poll on a free floor, so a dead link shows only when somebody presses."
            }
            Poll::AnsweredWithNothing => {
                "It answers the poll with an empty message, and may take it for a user's, so it should get no heartbeat."
            }
            Poll::BlocksTheFloor => {
                "It denied the request that followed a poll, so it should get no heartbeat."
            }
        };
        (Some(self.poll == Poll::Answered), text)
    }

    fn ssrc(&self) -> (Option<bool>, String) {
        match self.ssrc {
            Ssrc::Given(ssrc) => (
                None,
                format!("It takes SSRC {ssrc}, which the leg is set up with. Keep that."),
            ),
            Ssrc::Any => (Some(false), "It takes requests under any SSRC.".into()),
            Ssrc::OnlyTheFirst(_) => (
                Some(true),
                "It serves only the first SSRC that it sees from us.".into(),
            ),
        }
    }
}
