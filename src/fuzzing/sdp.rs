//! One leg's offers and answers. The first octet chooses the leg and its call. NULs part the descriptions after it,
//! and an empty one asks for our offer.

use super::assert_printable;
use super::input::Input;
use crate::session::{
    CallFormat, Invalid, LegBody, LegKind, LegSetup, OwnSsrcs, RelayEnd, Session, Setting, Terms,
};
use crate::wire::sdp::{Codec, Description, with_granted, without_keys};

pub fn run(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let [
        is_controller,
        has_codec,
        has_controller,
        never_queues,
        has_ceiling,
        is_upgrade,
        collides,
        ..,
    ] = input.flags();
    let end = RelayEnd {
        floor: ([127, 0, 0, 1], 2002).into(),
        media: ([127, 0, 0, 1], 2000).into(),
        sdp: None,
    };
    let (codec, controller) = (
        Codec::amr_wb(),
        Terms {
            max_priority: Some(7),
            ..Terms::default()
        },
    );
    let mut earlier: Option<(Session, LegSetup)> = None;

    for text in String::from_utf8_lossy(input.0).split('\0').take(8) {
        let kept = without_keys(text);
        assert_eq!(
            (without_keys(&kept), kept.lines().count()),
            (kept.clone(), text.lines().count())
        );
        let spec = LegBody {
            sdp: (!text.is_empty()).then_some(kept),
            queueing: never_queues.then_some(false),
            max_priority: has_ceiling.then_some(9),
            upgrade: Some(is_upgrade),
            ..LegBody::default()
        };
        let kind = if is_controller {
            LegKind::Controller
        } else {
            LegKind::Participant
        };
        let setup = LegSetup::from_stored(&spec, kind).expect("it has no keys");
        let setting = Setting {
            setup: &setup,
            own: OwnSsrcs {
                floor_in: 1,
                floor_out: 2,
                media: 3,
            },
            earlier: earlier.as_ref().map(|(session, setup)| (session, setup)),
            call: has_codec.then_some(CallFormat {
                codec: &codec,
                payload_type: codec.payload_type,
                is_agreed: true,
                key_presses: None,
            }),
            objection: &|address| address.ip().is_multicast().then(|| "it is a group".into()),
            controller: has_controller.then_some(&controller),
            is_taken: &|_| collides,
            call_can_queue: true,
        };
        match setting.negotiate() {
            Ok(agreement) => {
                let session = setting.conclude(agreement, &end);
                let is_new = earlier
                    .as_ref()
                    .is_none_or(|(earlier, _)| earlier.ours != session.ours);
                check(&session, &end, spec.sdp.as_deref().filter(|_| is_new));
                earlier = Some((session, setup));
            }
            Err(unusable) => {
                assert!(
                    (1..=text.lines().count()).contains(&unusable.line),
                    "{unusable}"
                );
                assert_printable(&Invalid::new("sdp", unusable).to_string());
            }
        }
    }
    earlier.is_some()
}

/// Whatever the peer wrote, our description names only our own ports, and an answer keeps to its offer.
fn check(session: &Session, end: &RelayEnd, offer: Option<&str>) {
    let ours = Description::read(&session.ours.unpack()).expect("our own description");
    assert_eq!(ours.floor.address, Some(end.floor));
    assert!(
        ours.speech
            .as_ref()
            .is_none_or(|speech| speech.address == Some(end.media))
    );
    let Some(offer) = offer else { return };
    let theirs = Description::read(offer).expect("an offer that was answered");
    let (asked, answered) = (theirs.floor.parameters, ours.floor.parameters);
    assert_eq!(ours.layout, theirs.layout);
    let mut codecs = ours.speech.map(|speech| speech.codecs).unwrap_or_default();
    let key_presses = codecs.pop_if(|codec| codec.is("telephone-event"));
    assert_eq!(
        key_presses.map(|codec| codec.payload_type),
        session.key_presses.map(|types| types.inbound)
    );
    assert_eq!(codecs, Vec::from_iter(session.codec.as_deref().cloned()));
    let offered = theirs
        .speech
        .map(|speech| speech.codecs)
        .unwrap_or_default();
    let keeps_its_meaning = |ours: &Codec| {
        let fits = |codec: &Codec| {
            codec.payload_type != ours.payload_type
                || codec.encoding.is_empty()
                || codec.matches(ours)
        };
        ours.is_speech() && offered.iter().all(fits)
    };
    assert!(session.codec.as_deref().is_none_or(keeps_its_meaning));
    assert!(
        answered.queueing <= asked.queueing && answered.implicit_request <= asked.implicit_request
    );
    assert!(
        answered.priority <= asked.priority
            && answered.floor_ssrc.is_some() == asked.floor_ssrc.is_some()
    );
    if answered.implicit_request {
        assert!(
            Description::read(&with_granted(&session.ours.unpack()))
                .expect("our grant")
                .floor
                .parameters
                .granted
        );
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let offer = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
        m=audio 5002 RTP/AVP 0 97 101\r\ni=speech\r\na=rtpmap:101 telephone-event/16000\r\na=rtpmap:97 AMR-WB/16000\r\na=fmtp:97 mode-set=2\r\n\
        a=rtcp:5003 IN IP4 127.0.0.1\r\na=ssrc:5 cname:x\r\na=crypto:1 inline:x\r\nm=video 5 RTP/AVP 31\r\n\
        m=application 5000 udp MCPTT\r\n\
        a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_implicit_request;mc_granted;mc_floor_ssrc=4;mc_ssrc=6\r\n";
    let held = offer.replace("i=speech", "c=IN IP6 ::\r\na=sendonly\r\na=rtcp-mux");
    [
        format!("\0{offer}"),
        format!("\x03\0{offer}"),
        format!("\x1e{offer}\0{held}\0"),
    ]
    .map(String::into_bytes)
    .into()
}
