//! The messages of clause 8 that are not floor control.

use crate::wire::control::read;
use crate::wire::mbms::{self, Subchannel};

pub fn run(bytes: &[u8]) -> bool {
    let messages = read(bytes);
    let shown: usize = messages
        .iter()
        .flat_map(|message| &message.fields)
        .map(|field| field.value.len())
        .sum();
    assert!(shown <= 16 * bytes.len());
    if let Some(group) = str::from_utf8(bytes)
        .ok()
        .filter(|group| (1..=255).contains(&group.len()))
    {
        assert_eq!(read(&mbms::unmap(1, group))[0].fields[0].value, group);
    }
    !messages.is_empty()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let subchannel = Subchannel {
        media: ([232, 0, 0, 1], 2).into(),
        floor_port: 4,
        audio_line: 1,
        floor_line: 2,
    };
    let connect = b"\x90\xcc\0\x06ssrcMCPC\x01\x06\x03sip:a\0\x02\x01\x02\xc0\0\x01k";
    let notify = b"\x80\xcc\0\x03ssrcMCNC\x03\x02a:";
    vec![
        mbms::map(1, "sip:g", &[1; 6], &subchannel),
        connect.into(),
        notify.into(),
    ]
}
