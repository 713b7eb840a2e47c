//! Offer and answer for one leg (RFC 3264, TS 24.380 clause 14).

use std::net::SocketAddr;

use super::format::{self, CallFormat, KeyPressTypes};
use super::{
    Addresses, Invalid, LegKind, LegSetup, OwnSsrcs, PackedText, Purpose, Reach, RelayEnd,
    SdpLimits, SdpStep, Session, Stage, Terms,
};
use crate::floor::Implicit;
use crate::wire::sdp::{Codec, Description, Direction, Line, Ours, Parameters, Speech, Unusable};

/// What one leg's negotiation depends on.
pub struct Setting<'a> {
    pub setup: &'a LegSetup,
    pub own: OwnSsrcs,
    /// The leg's session so far, and the set-up that led to it.
    pub earlier: Option<(&'a Session, &'a LegSetup)>,
    pub call: Option<CallFormat<'a>>,
    /// Why the leg may not point at an address.
    pub objection: &'a dyn Fn(SocketAddr) -> Option<String>,
    /// For a participant: what was settled with the controller, if that was by SDP.
    pub controller: Option<&'a Terms>,
    /// Whether a request can wait, as far as the call's own keys say (14.2.2, 14.3.2).
    pub call_can_queue: bool,
    /// Whether another leg's speech has this SSRC.
    pub is_taken: &'a dyn Fn(u32) -> bool,
}

/// A session that lacks only our ports.
pub struct Agreement {
    stage: Stage,
    pub negotiated: Terms,
    /// With the peer's payload type for it.
    codec: Option<(Codec, u8)>,
    key_presses: Option<KeyPressTypes>,
    /// `None` if our earlier offer stands.
    ours: Option<Ours>,
    /// The lines that gave the ports of floor control, speech and RTCP.
    pub lines: [usize; 3],
    pub implicit_request: Option<ImplicitRequest>,
}

#[derive(Clone, Copy, Debug)]
pub struct ImplicitRequest {
    /// The peer can take a grant in our answer.
    pub takes_grant: bool,
    pub request: Implicit,
}

impl Setting<'_> {
    /// Whether the leg's step goes with where the session stands.
    pub fn check_order(&self) -> Result<(), Invalid> {
        let stage = self.session().map(|session| session.stage);
        let (is_in_order, why) = if self.purpose() == Some(Purpose::Answer) {
            let is_awaited = stage == Some(Stage::WeOffered) || self.is_repeated();
            (is_awaited, "no offer of ours waits for an answer")
        } else if self.is_rollback() {
            (stage.is_some(), "there is no offer of ours to withdraw")
        } else {
            return Ok(());
        };
        Invalid::unless(is_in_order, "sdp_type", why)
    }

    pub fn negotiate(&self) -> Result<Agreement, Unusable> {
        let Some(text) = self.setup.sdp() else {
            return Ok(self.offer());
        };
        let mut theirs = Description::read(&text)?;
        let is_answer = self.is_answer(&theirs);
        if let Some(ours) = self.ours().filter(|_| is_answer) {
            theirs.floor.parameters = theirs.floor.parameters.within(ours.floor.parameters);
        }
        let choose = |speech: &Speech| {
            format::choose(&speech.codecs, self.call, self.own_codec(), is_answer)
                .map_err(|why| Unusable::new(speech.line, why))
        };
        let codec = theirs.speech.as_ref().map(choose).transpose()?;
        // An answer cannot multiplex unless the offer does, nor can a leg whose payload type looks like RTCP (RFC 5761).
        let may_multiplex = !is_answer
            || self
                .ours()
                .and_then(|ours| ours.speech)
                .is_some_and(|ours| ours.rtcp_mux);
        let rtcp_mux = theirs
            .speech
            .as_ref()
            .is_some_and(|speech| speech.rtcp_mux && may_multiplex)
            && codec
                .as_ref()
                .is_none_or(|(_, theirs)| !Codec::collides_with_rtcp(*theirs));
        let speech_line = theirs.speech.as_ref().map_or(0, |speech| speech.line);
        let (negotiated, lines) = (
            self.settle(&theirs, rtcp_mux)?,
            [theirs.floor.line, speech_line, speech_line],
        );
        let key_presses = match (&theirs.speech, &codec) {
            (Some(speech), Some((codec, _))) => self.key_presses(speech, codec, is_answer),
            _ => None,
        };
        let agreement = Agreement {
            key_presses,
            stage: Stage::TheyAnswered,
            negotiated,
            codec,
            ours: None,
            lines,
            implicit_request: None,
        };
        Ok(if is_answer {
            agreement
        } else {
            self.answer(theirs, rtcp_mux, agreement)
        })
    }

    fn key_presses(
        &self,
        theirs: &Speech,
        codec: &Codec,
        is_answer: bool,
    ) -> Option<KeyPressTypes> {
        // An answer cannot add them to an offer that had none.
        let offered = if is_answer {
            Some(self.session()?.key_presses?.inbound)
        } else {
            None
        };
        format::choose_key_presses(&theirs.codecs, codec, self.call, offered)
    }

    /// We offer key presses on a leg that has them, and on a new leg of a call that has them.
    fn key_presses_to_offer(&self, codec: &Codec) -> Option<KeyPressTypes> {
        if let Some(session) = self.session() {
            return session.key_presses;
        }
        let number = self.call?.key_presses?;
        (number != codec.payload_type).then_some(KeyPressTypes {
            inbound: number,
            outbound: number,
        })
    }

    fn is_answer(&self, theirs: &Description) -> bool {
        match (self.purpose(), self.session().map(|session| session.stage)) {
            (Some(Purpose::Offer), _) => false,
            (Some(Purpose::Answer), _) => true,
            // An answer has no more `m=` lines than its offer (RFC 3264 section 6).
            (_, Some(Stage::WeOffered)) => self
                .ours()
                .is_none_or(|ours| theirs.layout.len() <= ours.layout.len()),
            (_, Some(Stage::TheyAnswered)) => self.is_repeated(),
            _ => false,
        }
    }

    fn answer(&self, theirs: Description, rtcp_mux: bool, mut agreement: Agreement) -> Agreement {
        let (asked, negotiated) = (theirs.floor.parameters, &mut agreement.negotiated);
        // Only the offer that begins a session asks for the floor, or an upgrade. Others carry the parameter along (14.5).
        let begins = self.begins_a_session(&theirs);
        let upgrades = |setup: &LegSetup| setup.their_sdp().is_some_and(|sdp| sdp.is_upgrade);
        let is_upgrade = upgrades(self.setup);
        let was_upgrade = self.earlier.is_some_and(|(_, earlier)| upgrades(earlier));
        let is_new = begins || (is_upgrade && !(was_upgrade && self.is_repeated()));
        let was_accepted = self.is_repeated()
            && self
                .ours()
                .is_some_and(|ours| ours.floor.parameters.implicit_request);
        let only_talks =
            |speech: &Speech| speech.address.is_some() && speech.direction == Direction::SendOnly;
        let asks = asked.implicit_request
            && self.setup.kind() == LegKind::Participant
            && (!negotiated.on_hold || theirs.speech.as_ref().is_some_and(only_talks))
            && (is_new || was_accepted);
        let priority = asked.priority.and(negotiated.max_priority);
        // 14.3.6.
        let own_ssrc = negotiated
            .media_ssrc
            .filter(|&ssrc| !(asks && is_new && (self.is_taken)(ssrc)));
        let ssrc = asks.then(|| {
            *negotiated
                .media_ssrc
                .insert(own_ssrc.unwrap_or(self.own.media))
        });
        let parameters = Parameters {
            queueing: negotiated.queueing,
            // One server offers 0, which is outside the range of 12.1.2.2, and needs it back.
            priority: match asked.priority {
                Some(0) if self.limits().may_talk => Some(0),
                _ => self.to_be_named(priority),
            },
            implicit_request: asks,
            granted: false,
            ssrc,
            floor_ssrc: asked.floor_ssrc.map(|_| self.own.floor_in),
        };
        let ours = Ours {
            timing: theirs.timing,
            layout: theirs.layout,
            codec: agreement
                .codec
                .clone()
                .map_or_else(Codec::amr_wb, |(codec, _)| codec),
            key_presses: agreement.key_presses.map(|types| types.inbound),
            direction: theirs
                .speech
                .map_or(Direction::Inactive, |speech| speech.direction.mirrored()),
            rtcp_mux,
            parameters,
        };
        let implicit_request = ssrc.filter(|_| is_new).map(|ssrc| ImplicitRequest {
            takes_grant: asked.granted && begins,
            request: Implicit {
                ssrc,
                priority,
                is_upgrade,
            },
        });
        Agreement {
            stage: Stage::WeAnswered,
            ours: Some(ours),
            implicit_request,
            ..agreement
        }
    }

    fn begins_a_session(&self, offer: &Description) -> bool {
        let Some((session, earlier)) = self.earlier else {
            return true;
        };
        let earlier = earlier.sdp().and_then(|text| Description::read(&text).ok());
        !session.negotiated.are_agreed()
            || earlier.is_some_and(|earlier| earlier.origin != offer.origin)
    }

    /// Makes our offer, or withdraws it. Until an answer comes, the leg goes on as it was.
    fn offer(&self) -> Agreement {
        let of_the_call = self.call.map(|call| Codec {
            payload_type: call.payload_type,
            ..call.codec.clone()
        });
        let codec = self
            .own_codec()
            .cloned()
            .or(of_the_call)
            .unwrap_or_else(Codec::amr_wb);
        let codec = self
            .call
            .into_iter()
            .fold(codec, |codec, call| codec.within_the_modes_of(call.codec));
        let their_type = self
            .session()
            .and_then(Session::payload_types)
            .map_or(codec.payload_type, |types| types.outbound);
        let negotiated = self
            .session()
            .map(|session| session.negotiated.clone())
            .unwrap_or_default();
        let (timing, layout) = self
            .ours()
            .map_or((None, vec![Line::Speech, Line::Floor]), |ours| {
                (ours.timing, ours.layout)
            });
        let [_, media, rtcp] = negotiated.addresses.given();
        let key_presses = self.key_presses_to_offer(&codec);
        let ours = Ours {
            key_presses: key_presses.map(|types| types.inbound),
            timing,
            layout,
            codec: codec.clone(),
            direction: Direction::SendRecv,
            rtcp_mux: media.is_some() && rtcp == media,
            parameters: Parameters {
                queueing: self.may_queue(),
                priority: self.to_be_named(self.highest_priority(Some(u8::MAX))),
                floor_ssrc: Some(self.own.floor_in),
                ..Parameters::default()
            },
        };
        let (stage, ours) = if self.is_rollback() {
            (Stage::WeAnswered, None)
        } else {
            (Stage::WeOffered, Some(ours))
        };
        Agreement {
            stage,
            negotiated,
            codec: Some((codec, their_type)),
            key_presses,
            ours,
            lines: [0; 3],
            implicit_request: None,
        }
    }

    fn settle(&self, theirs: &Description, rtcp_mux: bool) -> Result<Terms, Unusable> {
        let earlier = self
            .session()
            .map(|session| session.negotiated.clone())
            .unwrap_or_default();
        let checked = |address, line| {
            (self.objection)(address).map_or(Ok(address), |why| Err(Unusable::new(line, why)))
        };
        let [earlier_floor, earlier_media, earlier_rtcp] = earlier.addresses.given();
        let floor = theirs.floor.address.or(earlier_floor);
        let floor = floor.ok_or_else(|| {
            Unusable::new(
                theirs.floor.address_line,
                "it has no address to send floor control to",
            )
        })?;
        let floor = checked(floor, theirs.floor.address_line)?;
        let is_usable = |address: &SocketAddr| (self.objection)(*address).is_none();
        let (media, rtcp) = match theirs
            .speech
            .as_ref()
            .map(|speech| (speech, speech.address))
        {
            None => (None, None),
            Some((speech, Some(media)))
                if is_usable(&media) || speech.direction != Direction::Inactive =>
            {
                // A SIP proxy that puts a phone's public address into `c=` often leaves its private one in `a=rtcp`.
                let rtcp = speech.rtcp.map(|rtcp| {
                    Some(rtcp)
                        .filter(is_usable)
                        .unwrap_or((media.ip(), rtcp.port()).into())
                });
                (
                    Some(checked(media, speech.address_line)?),
                    if rtcp_mux { Some(media) } else { rtcp },
                )
            }
            Some(_) => (earlier_media, earlier_rtcp),
        };
        let is_held = |speech: &Speech| {
            speech.address.is_none()
                || matches!(speech.direction, Direction::SendOnly | Direction::Inactive)
        };
        let asked = theirs.floor.parameters;
        // A server that has no priorities may write 0, which is outside the range of 12.1.2.2.
        let priority = asked
            .priority
            .filter(|&priority| priority > 0 || self.setup.kind() == LegKind::Participant);
        let sends_no_speech = match &theirs.speech {
            Some(speech) => matches!(speech.direction, Direction::RecvOnly | Direction::Inactive),
            None => earlier_media.is_some() || earlier.receive_only,
        };
        // A participant that negotiates no priority has the default one (12.1.2.2).
        let default = (self.setup.kind() == LegKind::Participant
            && self.limits().max_priority.is_none())
        .then_some(0);
        Ok(Terms {
            addresses: Addresses::new([Some(floor), media, rtcp]),
            queueing: asked.queueing && self.may_queue(),
            max_priority: self.highest_priority(priority.or(default)),
            floor_ssrc: asked.floor_ssrc,
            media_ssrc: named_ssrc(theirs)
                .filter(|_| !self.keeps_our_ssrc(theirs))
                .or(earlier.media_ssrc),
            on_hold: theirs.speech.as_ref().is_some_and(is_held),
            receive_only: sends_no_speech,
        })
    }

    /// Whether the peer goes on naming an SSRC in place of which we have given it another.
    fn keeps_our_ssrc(&self, theirs: &Description) -> bool {
        let Some((session, earlier)) = self.earlier else {
            return false;
        };
        let is_alike = |earlier: Description| {
            earlier.origin == theirs.origin && named_ssrc(&earlier) == named_ssrc(theirs)
        };
        session.negotiated.media_ssrc == Some(self.own.media)
            && earlier
                .sdp()
                .is_some_and(|text| Description::read(&text).is_ok_and(is_alike))
    }

    /// `mc_priority` is from 1 to 255 (12.1.2.2), and one who may only listen has none (14.3.3).
    fn to_be_named(&self, priority: Option<u8>) -> Option<u8> {
        priority.filter(|&priority| priority > 0 && self.limits().may_talk)
    }

    fn is_repeated(&self) -> bool {
        self.earlier
            .is_some_and(|(_, earlier)| earlier.sdp() == self.setup.sdp())
    }

    fn purpose(&self) -> Option<Purpose> {
        Some(self.setup.their_sdp()?.purpose)
    }

    fn is_rollback(&self) -> bool {
        *self.setup.reach() == Reach::BySdp(SdpStep::Rollback)
    }

    fn limits(&self) -> SdpLimits {
        self.setup.options().limits
    }

    /// Our last offer or answer.
    fn ours(&self) -> Option<Description> {
        Description::read(&self.session()?.ours.unpack()).ok()
    }

    fn may_queue(&self) -> bool {
        self.call_can_queue
            && self.limits().may_queue
            && self.controller.is_none_or(|controller| controller.queueing)
    }

    /// The controller's own limit is left to it, or it would bind emergencies after a split too.
    fn highest_priority(&self, asked: Option<u8>) -> Option<u8> {
        asked.into_iter().chain(self.limits().max_priority).min()
    }

    fn session(&self) -> Option<&Session> {
        self.earlier.map(|(session, _)| session)
    }

    fn own_codec(&self) -> Option<&Codec> {
        self.session()?.codec.as_deref()
    }

    /// Writes our description. Its version goes up only if it has changed.
    pub fn conclude(&self, agreement: Agreement, end: &RelayEnd) -> Session {
        let (earlier, version) = self.session().map_or((String::new(), 0), |session| {
            (session.ours.unpack(), session.version)
        });
        let write =
            |ours: &Ours, version| ours.write(self.own.floor_in, version, end.floor, end.media);
        let (ours, version) = match &agreement.ours {
            Some(ours) if write(ours, version) != earlier => (
                write(ours, version.wrapping_add(1)),
                version.wrapping_add(1),
            ),
            _ => (earlier, version),
        };
        let (codec, their_type) = agreement.codec.unzip();
        let so_far = self
            .session()
            .and_then(Session::format)
            .filter(|_| !codec.iter().any(Codec::is_protected));
        let common_type = self.call.or(so_far).map(|call| call.payload_type);
        let [their_type, common_type] = [their_type, common_type].map(|number| {
            number.filter(|&number| {
                codec
                    .as_ref()
                    .is_some_and(|ours| ours.payload_type != number)
            })
        });
        Session {
            stage: agreement.stage,
            negotiated: agreement.negotiated,
            codec: codec.map(Session::share),
            their_type,
            common_type,
            key_presses: agreement.key_presses,
            ours: PackedText::new(&ours),
            version,
        }
    }
}

fn named_ssrc(description: &Description) -> Option<u32> {
    description
        .speech
        .as_ref()
        .and_then(|speech| speech.ssrc)
        .or(description.floor.parameters.ssrc)
}
