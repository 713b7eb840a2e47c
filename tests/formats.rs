//! Speech formats and their numbers, as phones offer them.

mod support;

use mcptt_relay::wire::Kind::*;
use serde_json::json;
use support::*;

/// A description whose speech has these formats, each as `NUMBER ENCODING [PARAMETERS]`.
fn with_formats(peer: &Peer, formats: &[&str]) -> String {
    let words = || {
        formats
            .iter()
            .map(|format| Vec::from_iter(format.split(' ')))
    };
    let numbers = Vec::from_iter(words().map(|words| words[0])).join(" ");
    let lines = words().flat_map(|words| {
        Vec::from_iter(
            ["rtpmap", "fmtp"]
                .iter()
                .zip(&words[1..])
                .map(|(name, value)| format!("a={name}:{} {value}\r\n", words[0])),
        )
    });
    peer.sdp("").replace(
        "0 97\r\na=rtpmap:97 AMR-WB/16000\r\n",
        &format!("{numbers}\r\n{}", String::from_iter(lines)),
    )
}

fn call() -> Relay {
    let relay = Relay::start();
    relay.api("PUT", "c", json!({"timers": {"t1_ms": 600_000}}), 201);
    relay
}

fn numbered(mut packet: Vec<u8>, second_octet: u8) -> Vec<u8> {
    packet[1] = second_octet;
    packet
}

/// The talker sends under `sent`, and each listener hears it under its own number, marker bit and all.
#[track_caller]
fn talks(talker: &Peer, sent: u8, listeners: &[(&Peer, u8)]) {
    talker.send(FloorRequest, []);
    talker.expect(FloorGranted);
    for marker in [0x80, 0] {
        let frame = talker.frame();
        talker.play(&numbered(frame.clone(), marker | sent));
        listeners.iter().for_each(|(listener, number)| {
            listener.hears(&numbered(frame.clone(), marker | number))
        });
    }
    talker.send(FloorRelease, []);
    talker.expect(FloorIdle);
}

#[test]
fn each_leg_has_its_own_numbers_in_each_direction_and_keeps_them_across_a_restart() {
    let mut relay = Relay::apart("");
    relay.api("PUT", "c", json!({"timers": {"c7": 0}}), 201);
    let [mut first, mut phone, mut invited, mut plain] =
        ["first", "phone", "invited", "plain"].map(Peer::new);
    relay.describe(
        &mut first,
        |peer| with_formats(peer, &["97 AMR-WB/16000"]),
        201,
    );
    let answer = relay.describe(
        &mut phone,
        |peer| with_formats(peer, &["97 AMR/8000", "114 AMR-WB/16000"]),
        201,
    );
    assert!(answer.contains("RTP/AVP 114\r\n"), "{answer}");
    assert!(
        relay
            .negotiate(&mut invited, json!({}), 201)
            .contains("RTP/AVP 97\r\n")
    );
    relay.describe(
        &mut invited,
        |peer| with_formats(peer, &["101 AMR-WB/16000"]),
        200,
    );
    plain.answer = relay.api("PUT", "c/participants/plain", plain.participant(), 201);
    talks(&first, 97, &[(&phone, 114), (&invited, 101), (&plain, 97)]);
    talks(&invited, 97, &[(&first, 97), (&phone, 114), (&plain, 97)]);

    relay.api("DELETE", "c/participants/first", json!(null), 204);
    relay.restart(nix::sys::signal::Signal::SIGKILL);
    // The last release may not have been stored, and is then left to T1.
    eventually("a free floor", || {
        relay.names("c", "talkers").is_empty().then_some(())
    });
    talks(&phone, 114, &[(&invited, 101), (&plain, 97)]);
    talks(&plain, 97, &[(&invited, 101), (&phone, 114)]);
}

#[test]
fn a_number_that_would_look_like_rtcp_is_neither_asked_for_nor_multiplexed() {
    let (relay, [mut phone, mut other]) = (call(), ["phone", "other"].map(Peer::new));
    let offer = |peer: &Peer| {
        with_formats(peer, &["72 AMR-WB/16000", "96 AMR/8000"])
            .replace("a=rtcp:", "a=rtcp-mux\r\na=rtcp:")
    };
    let answer = relay.describe(&mut phone, offer, 201);
    assert!(
        answer.contains("RTP/AVP 97\r\n") && !answer.contains("rtcp-mux"),
        "{answer}"
    );
    relay.describe(&mut other, |peer| peer.sdp(""), 201);
    talks(&phone, 97, &[(&other, 97)]);
    talks(&other, 97, &[(&phone, 72)]);
}

#[test]
fn a_payload_type_that_was_not_negotiated_is_a_keep_alive_from_one_who_does_not_talk() {
    let (relay, mut phone) = (call(), Peer::new("phone"));
    relay.describe(&mut phone, |peer| peer.sdp(""), 201);
    phone.play(&numbered(phone.frame(), 20));
    relay.await_metric("keep_alives_total", &[], 1.0);
    assert_eq!(relay.metric("floor_messages_total", &["floor_revoke"]), 0.0);
}

#[test]
fn speech_that_is_protected_end_to_end_keeps_the_calls_number() {
    let (relay, [mut first, mut second]) = (call(), ["first", "second"].map(Peer::new));
    let protected = |formats: &'static [&str]| {
        move |peer: &Peer| with_formats(peer, formats).replace("RTP/AVP", "RTP/SAVP")
    };
    relay.describe(&mut first, protected(&["97 AMR-WB/16000"]), 201);
    let detail = relay.describe(
        &mut second,
        protected(&["97 AMR/8000", "98 AMR-WB/16000"]),
        422,
    );
    assert!(
        detail.starts_with("sdp: line 6: it gives payload type 97 to AMR/8000")
            && detail.contains("end to end")
    );
    assert!(
        relay
            .describe(&mut second, protected(&["98 AMR-WB/16000"]), 201)
            .contains("RTP/SAVP 97\r\n")
    );
    talks(&first, 97, &[(&second, 97)]);
}

#[test]
fn of_several_formats_the_call_takes_the_one_that_most_others_have() {
    let formats = [
        "100 EVS/16000",
        "101 AMR-WB/16000/2",
        "102 AMR-WB/16000 crc=1",
        "103 AMR-WB/16000 octet-align=1",
        "104 AMR-WB/16000 mode-set=2",
        "105 AMR-WB/16000 mode-set=0,1,2",
        "106 AMR-WB/16000 max-red=0",
    ];
    for count in 1..=formats.len() {
        let answer = call().describe(
            &mut Peer::new("phone"),
            |peer| with_formats(peer, &formats[..count]),
            201,
        );
        assert!(
            answer.contains(&format!("RTP/AVP {}\r\n", 99 + count)),
            "{answer}"
        );
    }
}

#[test]
fn legs_that_could_not_decode_each_other_never_share_a_call() {
    let table = [
        ("octet-align=0", "max-red=0", 201),
        ("octet-align=1", "max-red=0", 422),
        ("octet-align=1", "octet-align=1;crc=1", 422),
        ("octet-align=1", "robust-sorting=1", 422),
        ("CRC=1", "octet-align=1;crc=1", 201),
        ("interleaving=4", "interleaving=8", 422),
        ("mode-set=0,1,2", "mode-set=2,1,0", 201),
        ("mode-set=0,1,2", "max-red=0", 201),
        ("mode-set=0,1,2", "mode-set=0,1", 422),
        ("mode-set=0,1,2", "mode-set=0,1,2,3,4,5,6,7,8", 422),
        ("max-red=0", "mode-set=0,1,2,3,4,5,6,7,8", 201),
        ("max-red=0", "mode-set=0,1,2", 422),
    ];
    for (first, second, status) in table {
        let relay = call();
        let join = |name, parameters, status| {
            let format = format!("96 AMR-WB/16000 {parameters}");
            relay.describe(
                &mut Peer::new(name),
                |peer| with_formats(peer, &[&format]),
                status,
            )
        };
        join("first", first, 201);
        let answer = join("second", second, status);
        if status == 201 && first.starts_with("mode-set") {
            let invitation = relay.negotiate(&mut Peer::new("third"), json!({}), 201);
            assert!(
                answer.contains("a=fmtp:96 mode-set=")
                    && invitation.contains("a=fmtp:96 mode-set=0,1,2")
            );
        }
    }
}

#[test]
fn a_description_without_rtpmap_is_taken_to_mean_the_calls_codec() {
    let (relay, [mut server, mut stranger]) = (call(), ["server", "stranger"].map(Peer::new));
    relay.negotiate(&mut server, json!({}), 201);
    relay.describe(&mut server, |peer| with_formats(peer, &["96"]), 200);
    assert!(
        relay
            .describe(&mut stranger, |peer| with_formats(peer, &["99"]), 201)
            .contains("a=rtpmap:99 AMR-WB/16000")
    );
}

#[test]
fn the_first_answer_to_a_group_invitation_may_narrow_the_modes() {
    let (relay, mut phones) = (call(), ["first", "second", "third"].map(Peer::new));
    phones
        .iter_mut()
        .for_each(|phone| _ = relay.negotiate(phone, json!({}), 201));
    let narrow = |peer: &Peer| with_formats(peer, &["96 AMR-WB/16000 mode-set=0,1,2"]);
    relay.describe(&mut phones[0], narrow, 200);
    relay.describe(&mut phones[1], narrow, 200);
    relay.describe(
        &mut phones[2],
        |peer| with_formats(peer, &["96 AMR-WB/16000"]),
        422,
    );
}

#[test]
fn an_offer_that_was_withdrawn_does_not_decide_the_format() {
    let (relay, [mut busy, mut phone]) = (call(), ["busy", "phone"].map(Peer::new));
    relay.negotiate(&mut busy, json!({}), 201);
    relay.negotiate(&mut busy, json!({"sdp_type": "rollback"}), 200);
    let offer = |peer: &Peer| with_formats(peer, &["99 red/16000", "100 PCMU/8000"]);
    assert!(
        relay
            .describe(&mut phone, offer, 201)
            .contains("RTP/AVP 100\r\n")
    );
}

#[test]
fn protected_speech_follows_a_lone_legs_new_number_and_an_answer_has_to_keep_it() {
    let (relay, [mut first, mut invited]) = (call(), ["first", "invited"].map(Peer::new));
    let protected =
        |format| move |peer: &Peer| with_formats(peer, &[format]).replace("RTP/AVP", "RTP/SAVP");
    relay.describe(&mut first, protected("96 AMR-WB/16000"), 201);
    relay.describe(&mut first, protected("104 AMR-WB/16000"), 200);
    assert!(
        relay
            .negotiate(&mut invited, json!({}), 201)
            .contains("RTP/SAVP 104\r\n")
    );
    assert!(
        relay
            .describe(&mut invited, protected("96 AMR-WB/16000"), 422)
            .contains("without payload type 104")
    );
}

#[test]
fn a_phone_may_send_under_its_own_number_and_its_key_presses_are_not_played_as_speech() {
    let (relay, [mut listener, mut phone]) = (call(), ["listener", "phone"].map(Peer::new));
    relay.describe(
        &mut listener,
        |peer| with_formats(peer, &["101 AMR-WB/16000"]),
        201,
    );
    relay.describe(
        &mut phone,
        |peer| with_formats(peer, &["96 AMR-WB/16000"]),
        201,
    );
    relay.negotiate(&mut phone, json!({}), 200);
    relay.describe(
        &mut phone,
        |peer| with_formats(peer, &["104 AMR-WB/16000"]),
        200,
    );
    phone.send(FloorRequest, []);
    phone.expect(FloorGranted);
    phone.play(&numbered(phone.frame(), 101));
    let frame = phone.frame();
    phone.play(&numbered(frame.clone(), 104));
    listener.hears(&numbered(frame, 101));
}
