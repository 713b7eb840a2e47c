//! The offer of an IMS phone, with all that differs from one phone to the next.

use crate::load::{OTHER_PAYLOAD_TYPE, PAYLOAD_TYPE, Seat};

pub fn offer(seat: &Seat) -> String {
    let (host, media) = (seat.media_address().ip(), seat.media_address().port());
    let (floor, rtcp) = (seat.floor_address().port(), media ^ 1);
    let [session, ssrc]: [u32; 2] = rand::random();
    let (cname, [high, low]): (u64, [u8; 2]) = (rand::random(), rand::random());
    format!(
        "v=0\r\no=- {session} {session} IN IP4 10.8.{high}.{low}\r\ns=-\r\nc=IN IP4 {host}\r\nb=AS:49\r\nt=0 0\r\n\
         m=audio {media} RTP/AVP {PAYLOAD_TYPE} {OTHER_PAYLOAD_TYPE} 118 110 111\r\ni=speech\r\n\
         b=AS:41\r\nb=RS:0\r\nb=RR:2000\r\n\
         a=rtpmap:{PAYLOAD_TYPE} AMR-WB/16000/1\r\n\
         a=fmtp:{PAYLOAD_TYPE} mode-change-capability=2;max-red=0\r\n\
         a=rtpmap:{OTHER_PAYLOAD_TYPE} AMR-WB/16000/1\r\n\
         a=fmtp:{OTHER_PAYLOAD_TYPE} octet-align=1;mode-change-capability=2;max-red=0\r\n\
         a=rtpmap:118 AMR/8000/1\r\na=fmtp:118 mode-change-capability=2;max-red=0\r\n\
         a=rtpmap:110 telephone-event/16000\r\na=fmtp:110 0-15\r\n\
         a=rtpmap:111 telephone-event/8000\r\na=fmtp:111 0-15\r\n\
         a=ptime:20\r\na=maxptime:240\r\na=rtcp:{rtcp}\r\na=ssrc:{ssrc} cname:{cname:016x}\r\na=sendrecv\r\n\
         m=application {floor} udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n"
    )
}
