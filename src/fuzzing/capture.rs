//! A capture file, down to the floor control messages in it.

use std::io::{Cursor, Write};
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::assert_printable;
use crate::tools::capture::writer::Writer;
use crate::tools::capture::{self, Content};
use crate::wire::{Field, Kind, Message};

pub fn run(bytes: &[u8]) -> bool {
    let (mut last, mut has_floor_control) = (0, false);
    let read = capture::read_from("the file", Box::new(Cursor::new(bytes.to_vec())), |datagram, content| {
        assert!(datagram.number > last && datagram.from.is_ipv4() == datagram.to.is_ipv4());
        last = datagram.number;
        if let Content::Floor(messages) = content {
            for message in messages.iter().flatten() {
                serde_json::to_string(&Vec::from_iter(message.fields())).expect("fields that `decode` can print");
                has_floor_control = true;
            }
        }
        Ok(())
    });
    match read {
        Ok(summary) => {
            assert!(summary.packets >= last);
            summary.warnings().for_each(|warning| assert_printable(&warning));
        }
        Err(error) => assert_printable(&format!("{error:#}")),
    }
    has_floor_control
}

pub fn seeds() -> Vec<Vec<u8>> {
    let message = Message::new(Kind::FloorRequest, 1).with(Field::UserId("sip:a".into()));
    let udp = |port, payload: &[u8]| {
        let mut packet = Vec::new();
        let headers = etherparse::PacketBuilder::ipv4([127, 0, 0, 1], [127, 0, 0, 2], 1).udp(port, port);
        headers.write(&mut packet, payload).expect("a small packet");
        packet
    };
    let plain = udp(5000, message.as_bytes());
    let tunnelled = udp(2152, &[&b"\x34\xff\0\0teid\0\0\0\x85\x01\0\0\0"[..], &plain].concat());
    let pcap = |link: u32, header: &[u8], packet: &[u8]| {
        let length = (header.len() + packet.len()) as u32;
        let words = [0xA1B2_C3D4, 0x0002_0004, 0, 0, 0xFFFF, link, 1, 0, length, length];
        [words.map(u32::to_be_bytes).as_flattened(), header, packet].concat()
    };

    let mut pcapng = Vec::new();
    let mut writer = Writer::new(&mut pcapng).expect("memory to write to");
    for address in ["127.0.0.1:5000", "[::1]:5000"].map(|text| text.parse().expect("an address")) {
        writer.write(Duration::from_secs(1), address, address, message.as_bytes()).expect("memory to write to");
    }
    let mut gzip = GzEncoder::new(Vec::new(), Compression::none());
    gzip.write_all(&pcapng).expect("memory to write to");
    vec![
        pcap(1, b"to-macsrcmac\x81\0\0\x01\x08\0", &plain),
        pcap(0, b"\x02\0\0\0", &tunnelled),
        gzip.finish().expect("memory to write to"),
        pcapng,
    ]
}
