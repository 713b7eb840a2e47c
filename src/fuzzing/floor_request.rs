//! The document that brings a constituent group's talkers.

use super::assert_printable;
use crate::wire::TrackInfo;
use crate::wire::floor_request::{CurrentSpeaker, read, write};

pub fn run(bytes: &[u8]) -> bool {
    let Ok(speakers) =
        read(&String::from_utf8_lossy(bytes)).inspect_err(|why| assert_printable(why))
    else {
        return false;
    };
    for speaker in &speakers {
        assert_eq!(
            speaker.floor_request().track_info().as_ref(),
            Some(&speaker.track_info)
        );
    }
    // Whatever their text holds, it adds no element.
    let again = read(&write(&speakers[..1]).expect("a talker"))
        .inspect_err(|why| assert!(why.contains("longer"), "{why}"));
    let path = |speaker: &CurrentSpeaker| {
        (
            speaker.ssrc,
            speaker.priority,
            speaker.track_info.references.clone(),
        )
    };
    assert!(
        again
            .iter()
            .all(|again| again.iter().map(path).eq([path(&speakers[0])]))
    );
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let speaker = |is_dual| CurrentSpeaker {
        is_dual,
        ssrc: 7,
        priority: 5,
        user: Some("sip:a&b@a.example".into()),
        track_info: TrackInfo {
            queueing_capability: 1,
            participant_type: "<medic>".into(),
            references: vec![1, 2],
        },
        indicator: 0x1000,
    };
    let both = write(&[speaker(false), speaker(true)]).expect("two talkers");
    let odd = both
        .replace("sip:", "<![CDATA[sip]]>&#58;<!-- -->")
        .replace("<ssrc>", "<x:y a='b'/><ssrc>");
    vec![both.into(), odd.into()]
}
