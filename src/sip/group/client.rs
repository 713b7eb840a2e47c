//! Taking part in a partner's group as one ordinary client, for the servers that have no 10.1.1.5.
//!
//! We sign in as a client does (TS 24.379 7.2, 9.2.1.2), and then call the group. If the dialog
//! ends or fails, all of it begins again after a pause, since the server may have lost everything.

use std::time::Duration;

use sha2::{Digest, Sha256};
use sipx_sip::{HeaderName, Method, Response};
use tracing::{debug, warn};

use super::context::Context;
use super::{GroupCall, Incoming, in_dialog, originating};
use crate::control::LegName;
use crate::floor::Role;
use crate::session::group::Above;
use crate::sip::message::content::Content;
use crate::sip::message::documents;
use crate::sip::message::headers::{self, HeaderText, ICSI, bracketed, escaped, named};
use crate::sip::message::info::Info;
use crate::sip::tag::{GroupKey, Tag};
use crate::sip::{Time, dialog};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const REGISTRATION_SECONDS: u32 = 3600;

#[derive(Default)]
pub struct Client {
    state: State,
    /// It doubles with each failure, and starts afresh after a dialog that has lasted.
    pause: Duration,
    joined_at: Option<Time>,
    /// All our registrations have one Call-ID and a rising CSeq (RFC 3261 10.2).
    registration: Option<Tag>,
    sequence: u32,
    /// The shortest time for which the server has taken anything, in this round.
    granted_seconds: u32,
    /// The entity tags of our two publications (RFC 3903).
    published: [Option<String>; 2],
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    New,
    Pausing {
        until: Time,
    },
    Waiting(Step, Tag),
    SignedIn,
    /// The partner's group has been called, unless it had a dialog with us already.
    Joining {
        renew_at: Time,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Register,
    Settings,
    Affiliation,
}

/// The MCPTT client ID (TS 24.379 4.10), which has to stay the same across restarts.
pub fn client_id(user: &str) -> String {
    let hex = hex::encode(Sha256::digest(user));
    format!(
        "urn:uuid:{}-{}-8{}-8{}-{}",
        &hex[..8],
        &hex[8..12],
        &hex[12..15],
        &hex[15..18],
        &hex[18..30]
    )
}

pub fn keep_joined(call: &mut GroupCall, cx: &mut Context) {
    let Some((above, user)) = cx.group.join() else {
        return;
    };
    let (client, now) = (&mut call.client, cx.out.now);
    let controller = call.parties.of(&LegName::Controller);
    if controller.is_some_and(|party| party.is_in()) {
        client.joined_at.get_or_insert(now);
    }
    match client.state {
        State::New => {
            // The call is there from the start, so that it shows among the calls while the partner is away.
            let _ = cx.call_or_new(Role::Controlling);
            client.begin(above, user, cx);
        }
        State::Pausing { until } if until <= now => client.begin(above, user, cx),
        State::SignedIn => {
            client.state = State::Joining {
                renew_at: now + Duration::from_secs((client.granted_seconds / 2).max(5).into()),
            };
            originating::invite_controller(call, above, cx);
            if call.parties.of(&LegName::Controller).is_none() {
                call.client.pause(now);
            }
        }
        State::Joining { .. } if controller.is_none() => client.pause(now),
        State::Joining { renew_at } if renew_at <= now => client.begin(above, user, cx),
        _ => {}
    }
}

/// A server may tell its clients of an emergency or an imminent peril outside their dialogs (6.3.3.1.11, 12.1.1.3).
pub fn on_message(call: &mut GroupCall, message: &Incoming, info: &Info, cx: &mut Context) {
    let controller = call.parties.of(&LegName::Controller).map(|party| party.tag);
    if let Some(party) = controller.and_then(|tag| call.parties.get_mut(tag)) {
        // It knows that type, so we need not tell it.
        party.dialog_mut().call_type = info.type_after(party.dialog.call_type);
    }
    in_dialog::set_type(call, info.calling_user.clone(), &message.request, info, cx);
    let tag = GroupKey::of(&cx.group.id).new_tag().to_string();
    cx.out.respond(
        message,
        headers::response(&message.request, 200, &tag),
        &Content::default(),
    );
}

impl Client {
    pub fn deadline(&self) -> Option<Time> {
        match self.state {
            State::Pausing { until: at } | State::Joining { renew_at: at } => Some(at),
            State::New | State::Waiting(..) | State::SignedIn => None,
        }
    }

    pub fn next_sequence(&mut self) -> u32 {
        self.sequence += 1;
        self.sequence
    }

    fn pause(&mut self, now: Time) {
        let has_lasted = self
            .joined_at
            .take()
            .is_some_and(|at| now >= at + LONGEST_PAUSE);
        self.pause = if has_lasted {
            FIRST_PAUSE
        } else {
            (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE)
        };
        self.state = State::Pausing {
            until: now + self.pause,
        };
        self.published = Default::default();
    }

    fn begin(&mut self, above: &Above, user: &str, cx: &mut Context) {
        self.granted_seconds = REGISTRATION_SECONDS;
        self.send(Step::Register, above, user, cx);
    }

    fn send(&mut self, step: Step, above: &Above, user: &str, cx: &mut Context) {
        let (settings, key) = (cx.out.settings, GroupKey::of(&cx.group.id));
        let Some(id) = settings.find(Some(&above.partner)) else {
            return;
        };
        let peer = settings.peer(id);
        let (name, domain) = user
            .split_once(':')
            .map_or("", |(_, rest)| rest)
            .rsplit_once('@')
            .unwrap_or(("mcptt", user));
        let (method, tag, target) = match step {
            Step::Register => (
                Method::Register,
                *self.registration.get_or_insert_with(|| key.new_tag()),
                format!("sip:{domain}"),
            ),
            Step::Settings | Step::Affiliation => {
                (Method::Publish, key.new_tag(), peer.identity.clone())
            }
        };
        let outside = dialog::outgoing(tag, user, user, &target);
        let mut request = dialog::request(&outside, method, self.next_sequence());
        let (headers, client_id) = (&mut request.headers, client_id(user));
        let mut content = Content::default();
        if step == Step::Register {
            headers.add(
                HeaderName::Contact,
                settings.contact(&escaped(name), id, false),
            );
            headers.add(HeaderName::Expires, REGISTRATION_SECONDS.to_string());
        } else {
            let (event, document) = if step == Step::Settings {
                ("poc-settings", documents::poc_settings(&client_id))
            } else {
                (
                    "presence",
                    documents::affiliation(user, &client_id, &affiliations(above, user, cx)),
                )
            };
            headers.add(HeaderName::Event, event);
            headers.add(HeaderName::Expires, u32::MAX.to_string());
            headers.add(HeaderName::PAssertedIdentity, bracketed(user));
            headers.add(named("P-Preferred-Service"), ICSI);
            if let Some(entity) = self.published[usize::from(step == Step::Affiliation)].take() {
                headers.add(HeaderName::SipIfMatch, entity);
            }
            let info = Info {
                request_uri: Some(user.into()),
                client_id: Some(client_id),
                ..Info::default()
            };
            content = Content::new([info.part(peer.booleans), document]);
        }
        self.state = State::Waiting(step, tag);
        cx.out.send_with(id, request, &content);
    }

    pub fn on_answer(&mut self, tag: Tag, response: &Response, cx: &mut Context) {
        let (State::Waiting(step, awaited), Some((above, user))) = (self.state, cx.group.join())
        else {
            return;
        };
        let (status, headers) = (response.status.code(), &response.headers);
        if tag != awaited || status < 200 {
            return;
        }
        match status {
            200..300 => {
                let of_contact = || {
                    str::from_utf8(headers.address(HeaderName::Contact)?.param("expires")?)
                        .ok()?
                        .parse()
                        .ok()
                };
                let granted = of_contact()
                    .or(headers.number(HeaderName::Expires))
                    .filter(|&seconds| seconds > 0);
                self.granted_seconds = self.granted_seconds.min(granted.unwrap_or(u32::MAX));
                if step != Step::Register {
                    self.published[usize::from(step == Step::Affiliation)] =
                        headers.text(HeaderName::SipETag);
                }
            }
            408 | 503 => return self.pause(cx.out.now),
            401 | 403 | 407 => warn!(
                call = &*cx.group.id,
                partner = &*above.partner,
                ?step,
                status,
                "the partner has refused our sign-in"
            ),
            // A server need not know these methods, and may let us call its group all the same.
            _ => debug!(
                call = &*cx.group.id,
                ?step,
                status,
                "a step of the sign-in is passed over"
            ),
        }
        match step {
            Step::Register => self.send(Step::Settings, above, user, cx),
            Step::Settings => self.send(Step::Affiliation, above, user, cx),
            Step::Affiliation => self.state = State::SignedIn,
        }
    }
}

/// A publication replaces the client's earlier one, so it names every group that this client joins there.
/// Its own comes first, since one server reads no further.
fn affiliations<'a>(above: &'a Above, user: &str, cx: &Context<'a, '_>) -> Vec<&'a str> {
    let mut groups = vec![above.uri.as_str()];
    for other in cx
        .groups
        .clients_named(user)
        .iter()
        .filter_map(|group| group.above.as_ref())
    {
        if other.partner == above.partner && other.uri != above.uri {
            groups.push(&other.uri);
        }
    }
    groups
}
