//! The speech format of one leg. The relay does not transcode, so a call has one codec, but each leg numbers it.

use crate::wire::sdp::Codec;

/// What the call's other legs have agreed to.
#[derive(Clone, Copy)]
pub struct CallFormat<'a> {
    pub codec: &'a Codec,
    /// See [`PayloadTypes::common`].
    pub payload_type: u8,
    /// If not, we have only offered it, and its modes can still be narrowed.
    pub is_agreed: bool,
    /// The number of key presses on the leg that has decided the format, if that has them.
    pub key_presses: Option<u8>,
}

/// The numbers of the call's speech on one leg.
#[derive(Clone, Copy, Debug)]
pub struct PayloadTypes {
    /// The one in our description, under which the peer sends.
    pub inbound: u8,
    /// The one in the peer's description.
    pub outbound: u8,
    /// That of the call's first negotiated leg. It holds on legs without SDP, and for speech that cannot be edited.
    pub common: u8,
    pub is_protected: bool,
    pub key_presses: Option<KeyPressTypes>,
}

/// The numbers of `telephone-event` (RFC 4733) on one leg: in our description, and in the peer's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KeyPressTypes {
    pub inbound: u8,
    pub outbound: u8,
}

/// Picks the key presses that have the clock rate of the `speech` that was chosen (RFC 4733 2.1).
/// `offered` is our number for them, if `theirs` answers an offer that had one.
pub fn choose_key_presses(
    theirs: &[Codec],
    speech: &Codec,
    call: Option<CallFormat>,
    offered: Option<u8>,
) -> Option<KeyPressTypes> {
    let is_usable = |codec: &&Codec| {
        let number = codec.payload_type;
        // What is protected end to end cannot be renumbered.
        let has_the_calls_number = call.is_none_or(|call| call.key_presses == Some(number));
        codec.is("telephone-event")
            && codec.clock_rate() == speech.clock_rate()
            && number != speech.payload_type
            && !Codec::collides_with_rtcp(number)
            && (!speech.is_protected() || has_the_calls_number)
    };
    let outbound = theirs.iter().find(is_usable)?.payload_type;
    Some(KeyPressTypes {
        inbound: offered.unwrap_or(outbound),
        outbound,
    })
}

/// Picks among the formats in a peer's description. Returns it under our number, and the peer's number for it.
///
/// `own` is what the leg has had so far, or what we have offered.
pub fn choose(
    theirs: &[Codec],
    call: Option<CallFormat>,
    own: Option<&Codec>,
    is_answer: bool,
) -> Result<(Codec, u8), String> {
    let mut theirs: Vec<Codec> = theirs.iter().map(|codec| described(codec, own)).collect();
    let wanted = call.map(|call| call.codec).or(own.filter(|_| is_answer));
    assume_a_codec(&mut theirs, wanted);
    let alike = theirs
        .iter()
        .filter(|codec| codec.is_speech() && wanted.is_none_or(|wanted| codec.matches(wanted)));
    let is_own =
        |codec: &Codec| own.is_some_and(|own| codec.matches(own) && codec.modes() == own.modes());
    // An answer may add a `mode-set`, but not alter one (RFC 4867 8.3.1), and it binds both directions.
    let has_the_modes = |codec: &&Codec| match call
        .filter(|call| call.is_agreed)
        .map(|call| call.codec.modes())
    {
        None => true,
        Some(modes) if codec.names_its_modes() => codec.modes() == modes || is_own(codec),
        // Our answer will tell an offerer, but an answerer knows only what we have offered.
        Some(modes) => !is_answer || modes.is_none() || own.is_some_and(|own| own.modes() == modes),
    };
    let common = call.map(|call| call.payload_type);
    let rank = |codec: &&Codec| {
        let number = codec.payload_type;
        (
            !is_own(codec),
            codec.rarity(),
            Some(number) != common,
            Codec::collides_with_rtcp(number),
        )
    };
    let Some(chosen) = alike.clone().filter(has_the_modes).min_by_key(rank) else {
        return Err(match (wanted, alike.clone().next()) {
            (Some(wanted), Some(other)) => format!(
                "it asks for {other}, but the call's talkers were told {wanted}, and the relay does not transcode"
            ),
            (Some(wanted), None) => format!(
                "it has no codec in common with the call, which uses {wanted}, and the relay does not transcode"
            ),
            (None, _) => "it has no speech codec".into(),
        });
    };

    let is_protected = chosen.is_protected() || call.is_some_and(|call| call.codec.is_protected());
    let inbound = match (own.filter(|_| is_answer), common.filter(|_| is_protected)) {
        (Some(offered), _) => offered.payload_type,
        (None, Some(common)) => common,
        (None, None) => usable_number(chosen.payload_type, &theirs)?,
    };
    let outbound = if is_protected {
        common.unwrap_or(inbound)
    } else {
        chosen.payload_type
    };
    // A number keeps its meaning for the whole session (RFC 3264 8.3.2), so the peer would misread all speech.
    if let Some(other) = theirs
        .iter()
        .find(|codec| codec.payload_type == outbound && !codec.matches(chosen))
    {
        return Err(format!(
            "it gives payload type {outbound} to {other}, but the call's speech has that number, and cannot be \
             renumbered because it is protected end to end"
        ));
    }
    if is_answer && theirs.iter().all(|codec| codec.payload_type != outbound) {
        return Err(format!(
            "it answers without payload type {outbound}, but the call's speech has that number, and cannot be \
             renumbered because it is protected end to end"
        ));
    }
    let codec = Codec {
        payload_type: inbound,
        ..chosen.clone()
    };
    Ok((
        wanted.into_iter().fold(codec, Codec::within_the_modes_of),
        outbound,
    ))
}

/// A number that we have described needs no `a=rtpmap` from the peer.
fn described(codec: &Codec, own: Option<&Codec>) -> Codec {
    match own.filter(|own| codec.encoding.is_empty() && own.payload_type == codec.payload_type) {
        Some(own) => Codec {
            encoding: own.encoding.clone(),
            parameters: codec.parameters.clone().or(own.parameters.clone()),
            ..codec.clone()
        },
        None => codec.clone(),
    }
}

/// Some servers pass speech on without looking at it, and give its dynamic payload type no `a=rtpmap`.
/// If a description names no speech codec at all, such a number is taken for the call's, or for AMR-WB.
fn assume_a_codec(theirs: &mut [Codec], wanted: Option<&Codec>) {
    let is_undescribed = |codec: &&mut Codec| codec.encoding.is_empty() && codec.payload_type >= 96;
    if !theirs.iter().any(Codec::is_speech)
        && let Some(codec) = theirs.iter_mut().find(is_undescribed)
    {
        let assumed = wanted.cloned().unwrap_or_else(Codec::amr_wb);
        codec.encoding = assumed.encoding;
        codec.parameters = codec.parameters.take().or(assumed.parameters);
    }
}

/// The offer's own number, unless we would take speech under that for RTCP.
fn usable_number(offered: u8, theirs: &[Codec]) -> Result<u8, String> {
    if !Codec::collides_with_rtcp(offered) {
        return Ok(offered);
    }
    let is_free = |number: &u8| theirs.iter().all(|codec| codec.payload_type != *number);
    (96..128).find(is_free).ok_or(format!(
        "payload type {offered} looks like RTCP, and no other number is free"
    ))
}
