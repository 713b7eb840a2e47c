//! Which group a request outside any dialog is for, and whether its sender may ask that.

use std::collections::HashMap;
use std::sync::Arc;

use sipx_sip::{HeaderName, Request, Response};

use super::message::content::Content;
use super::message::headers::{self, ALLOWED, HeaderText, bracketed};
use super::message::info::Info;
use super::message::{Refusal, Warning};
use super::settings::{PARTICIPATING, PeerId, Settings};
use super::tag::GroupKey;
use crate::control::GroupSet;
use crate::session::{Group, uri};

/// The groups, by each name that a request may use.
#[derive(Default)]
pub struct GroupIndex {
    pub set: Arc<GroupSet>,
    by_key: HashMap<GroupKey, Arc<Group>>,
    by_uri: HashMap<String, Arc<Group>>,
    /// The groups that join a partner's as a client, by our MCPTT ID there.
    by_client: HashMap<String, Vec<Arc<Group>>>,
}

/// Who has sent an INVITE.
#[derive(Clone, Debug, PartialEq)]
pub enum Caller {
    Member {
        user: String,
    },
    /// A partner's server, which takes the group into one of its own (10.1.1.5.2).
    Controller {
        their_group: String,
        to_us_as_client: bool,
    },
    /// A partner's relay, which brings its group into ours (10.1.1.4).
    Hosted {
        their_group: String,
    },
}

/// A request that names a group, with its body read.
pub struct Addressed {
    pub group: Arc<Group>,
    pub content: Content,
    pub info: Info,
}

impl GroupIndex {
    pub fn new(set: Arc<GroupSet>) -> Self {
        let mut index = Self::default();
        for group in set.groups.values() {
            index.by_key.insert(GroupKey::of(&group.id), group.clone());
            index
                .by_uri
                .insert(uri::comparable(&group.uri), group.clone());
            if let Some((_, user)) = group.join() {
                index
                    .by_client
                    .entry(uri::comparable(user))
                    .or_default()
                    .push(group.clone());
            }
        }
        Self { set, ..index }
    }

    pub fn get(&self, key: GroupKey) -> Option<&Arc<Group>> {
        self.by_key.get(&key)
    }

    pub fn clients_named(&self, user: &str) -> &[Arc<Group>] {
        self.by_client
            .get(&uri::comparable(user))
            .map_or(&[], Vec::as_slice)
    }

    /// The group is named by `<mcptt-request-uri>`, or else by the Request-URI or To.
    pub fn find(&self, request: &Request) -> Result<Addressed, Refusal> {
        let content = Content::read(&request.headers, request.body());
        let info = content.info().map_err(Refusal::bad_request)?;
        let by_name = |name: &str| {
            let is_meant = |group: &&Arc<Group>| {
                let theirs = group.above.as_ref().map_or("", |above| &above.uri);
                info.calling_group
                    .as_ref()
                    .is_some_and(|calling| uri::are_alike(calling, theirs))
            };
            let own = self.by_uri.get(&uri::comparable(name));
            own.or_else(|| self.clients_named(name).iter().find(is_meant))
        };
        let session = request
            .uri
            .user()
            .and_then(|user| GroupKey::from_session_user(str::from_utf8(user).ok()?));
        let group = match &info.request_uri {
            Some(name) => by_name(name),
            None => (session.and_then(|key| self.get(key)))
                .or_else(|| by_name(&request.uri.to_string()))
                .or_else(|| by_name(&request.headers.uri(HeaderName::To)?)),
        };
        let group = group.cloned().ok_or_else(Refusal::unknown_group)?;
        Ok(Addressed {
            group,
            content,
            info,
        })
    }
}

fn asserted(request: &Request) -> Vec<String> {
    let identities = request.headers.addresses(HeaderName::PAssertedIdentity);
    identities
        .iter()
        .map(|identity| identity.uri.to_string())
        .collect()
}

/// The user whom a request is from, for the records of a refusal too.
pub fn calling_user(request: &Request, info: &Info) -> Option<String> {
    let is_sip = |identity: &String| !identity.starts_with("tel:");
    info.calling_user
        .clone()
        .or_else(|| asserted(request).into_iter().find(is_sip))
}

/// The partner whose identity a request asserts, among the `peers` that its source may speak for.
pub fn partner_of(
    request: &Request,
    group: &Group,
    peers: &[PeerId],
    settings: &Settings,
) -> Option<PeerId> {
    let asserted = asserted(request);
    peers.iter().copied().find(|&id| {
        let peer = settings.peer(id);
        let is_asserted = asserted
            .iter()
            .any(|identity| uri::are_alike(identity, &peer.identity));
        is_asserted && peer.name().is_some_and(|name| group.admits(name))
    })
}

/// The partner and its group, if the request is from the server that the group joins as a client.
/// Towards its own clients, a server need not assert who it is.
pub fn server_of_client<'a>(
    to: &'a Addressed,
    peers: &[PeerId],
    settings: &Settings,
) -> Option<(PeerId, &'a str)> {
    let (above, _) = to.group.join()?;
    let peer = settings.find(Some(&above.partner))?;
    let is_about_its_group = uri::are_alike(to.info.calling_group.as_ref()?, &above.uri);
    (is_about_its_group && peers.contains(&peer)).then_some((peer, &above.uri))
}

pub fn caller_of(
    request: &Request,
    to: &Addressed,
    peers: &[PeerId],
    settings: &Settings,
) -> Result<(PeerId, Caller), Refusal> {
    let Addressed { group, info, .. } = to;
    if peers.contains(&PARTICIPATING) {
        return match calling_user(request, info) {
            Some(user) if group.member(&user).is_some() => {
                Ok((PARTICIPATING, Caller::Member { user }))
            }
            _ => Err(Refusal::not_a_member(Warning::NOT_A_MEMBER)),
        };
    }
    if let Some((peer, their_group)) = server_of_client(to, peers, settings) {
        let caller = Caller::Controller {
            their_group: their_group.into(),
            to_us_as_client: true,
        };
        return Ok((peer, caller));
    }
    let peer =
        partner_of(request, group, peers, settings).ok_or_else(Refusal::partner_not_allowed)?;
    let contact = request.headers.address(HeaderName::Contact);
    let is_focus = contact.is_some_and(|contact| {
        contact
            .params
            .iter()
            .any(|parameter| parameter.name == b"isfocus")
    });
    let caller = match &info.calling_group {
        Some(their_group) if is_focus => Caller::Controller {
            their_group: their_group.clone(),
            to_us_as_client: false,
        },
        _ => Caller::Hosted {
            their_group: info
                .calling_user
                .clone()
                .unwrap_or_else(|| settings.peer(peer).identity.clone()),
        },
    };
    Ok((peer, caller))
}

/// 10.1.1.5.4. One that has no mcptt-info is only a keep-alive.
pub fn answer_options(
    request: &Request,
    groups: &GroupIndex,
    peers: &[PeerId],
    settings: &Settings,
    tag: &str,
) -> Result<Response, Refusal> {
    let mut response = headers::response(request, 200, tag);
    response.headers.add(HeaderName::Allow, ALLOWED);
    if Content::read(&request.headers, request.body()).info() == Ok(Info::default()) {
        return Ok(response);
    }
    let Addressed { group, info, .. } = groups.find(request)?;
    let peer = if peers.contains(&PARTICIPATING) {
        Some(PARTICIPATING)
    } else {
        partner_of(request, &group, peers, settings)
    };
    let peer = settings.peer(peer.ok_or_else(Refusal::partner_not_allowed)?);
    if calling_user(request, &info).is_none_or(|user| group.member(&user).is_none()) {
        return Err(Refusal::not_a_member(Warning::MAY_NOT_INITIATE));
    }
    response.headers.add(
        HeaderName::Warning,
        Warning::MAY_INITIATE.header(&settings.host(peer.side)),
    );
    response
        .headers
        .add(HeaderName::PAssertedIdentity, bracketed(&settings.identity));
    let info = Info {
        session_type: Some(<&str>::from(group.kind).into()),
        ..Info::default()
    };
    let body = Content::new([info.part(peer.booleans)]).write(&mut response.headers);
    response.set_body(body);
    Ok(response)
}
