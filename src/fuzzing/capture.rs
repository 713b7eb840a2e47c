//! A capture file, down to the floor control messages in it, and the calls that `replay` makes of them.

use std::io::{Cursor, Write};
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use super::assert_printable;
use crate::tools::capture::writer::Writer;
use crate::tools::capture::{self, Content};
use crate::tools::replay::{Controller, Programme};
use crate::wire::{Field, Kind, Message};

pub fn run(bytes: &[u8]) -> bool {
    let (mut last, mut has_floor_control) = (0, false);
    let mut is_reported = false;
    let file = || Box::new(Cursor::new(bytes.to_vec()));
    let read = capture::read_from("the file", file(), |datagram, content| {
        assert!(datagram.number > last && datagram.from.is_ipv4() == datagram.to.is_ipv4());
        last = datagram.number;
        is_reported |= matches!(
            content,
            Content::Floor(_) | Content::Control(_) | Content::Sip(_)
        );
        if let Content::Floor(messages) = content {
            for message in messages.iter().flatten() {
                serde_json::to_string(&Vec::from_iter(message.fields()))
                    .expect("fields that `decode` can print");
                has_floor_control = true;
            }
        }
        Ok(())
    });
    match read {
        Ok(summary) => {
            assert!(summary.packets >= last);
            assert!(is_reported || summary.packets == 0 || summary.warnings().next().is_some());
            summary
                .warnings()
                .for_each(|warning| assert_printable(&warning));
        }
        Err(error) => assert_printable(&format!("{error:#}")),
    }
    if has_floor_control {
        for controller in [Controller::Own, Controller::Recorded] {
            match Programme::read("the file", file(), controller, Duration::from_secs(5)) {
                Ok(programme) => programme
                    .warnings
                    .iter()
                    .for_each(|warning| assert_printable(warning)),
                Err(error) => assert_printable(&format!("{error:#}")),
            }
        }
    }
    has_floor_control
}

pub fn seeds() -> Vec<Vec<u8>> {
    let message = Message::new(Kind::FloorRequest, 1).with(Field::UserId("sip:a".into()));
    let udp = |port, payload: &[u8]| {
        let mut packet = Vec::new();
        let headers =
            etherparse::PacketBuilder::ipv4([127, 0, 0, 1], [127, 0, 0, 2], 1).udp(port, port);
        headers.write(&mut packet, payload).expect("a small packet");
        packet
    };
    let plain = udp(5000, message.as_bytes());
    let tunnelled = udp(
        2152,
        &[&b"\x34\xff\0\0teid\0\0\0\x85\x01\0\0\0"[..], &plain].concat(),
    );
    let pcap = |link: u32, header: &[u8], packet: &[u8]| {
        let length = (header.len() + packet.len()) as u32;
        let words = [
            0xA1B2_C3D4,
            0x0002_0004,
            0,
            0,
            0xFFFF,
            link,
            1,
            0,
            length,
            length,
        ];
        [words.map(u32::to_be_bytes).as_flattened(), header, packet].concat()
    };

    let mut pcapng = Vec::new();
    let mut writer = Writer::new(&mut pcapng).expect("memory to write to");
    for address in ["127.0.0.1:5000", "[::1]:5000"].map(|text| text.parse().expect("an address")) {
        writer
            .write(Duration::from_secs(1), address, address, message.as_bytes())
            .expect("memory to write to");
    }
    let mut gzip = GzEncoder::new(Vec::new(), Compression::none());
    gzip.write_all(&pcapng).expect("memory to write to");
    let mut lz4 = lz4_flex::frame::FrameEncoder::new(b"\x50\x2a\x4d\x18\x04\0\0\0skip".to_vec());
    lz4.write_all(&pcapng).expect("memory to write to");

    let ip = |protocol: u8, header: &[u8], content: &[u8]| {
        let [high, low] = ((20 + header.len() + content.len()) as u16).to_be_bytes();
        [
            &[0x45, 0, high, low, 0, 1, 0, 0, 64, protocol, 0, 0],
            &b"fromdest"[..],
            header,
            content,
        ]
        .concat()
    };
    let frame = [&b"to-macsrcmac\x08\0"[..], &plain].concat();
    let vxlan = udp(4789, &[&b"\x08\0\0\0vni\0"[..], &frame].concat());
    let geneve = udp(6081, &[&b"\x01\0\x65\x58vni\0opt\0"[..], &frame].concat());

    let block = |kind: u32, words: &[u32], data: &[u8]| {
        let mut body = [
            Vec::from_iter(words.iter().flat_map(|word| word.to_be_bytes())),
            data.to_vec(),
        ]
        .concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let size = (body.len() as u32 + 12).to_be_bytes();
        [&kind.to_be_bytes()[..], &size, &body, &size].concat()
    };
    // Each kind of block. The packet is seen on two interfaces, and again after a long silence.
    let cooked = [
        &b"\x08\0\0\0\0\0\0\x02\0\x01\0\x06address\0"[..],
        &ip(17, &[], &plain[20..]),
    ]
    .concat();
    let length = cooked.len() as u32;
    let blocks = [
        block(
            0x0A0D_0D0A,
            &[0x1A2B_3C4D, 0x0001_0000, 0, 0],
            b"\0\x01\0\x01\xe9",
        ),
        block(
            1,
            &[276 << 16, 0],
            b"\0\x09\0\x01\x83\0\0\0\0\x0e\0\x08\0\0\0\0\0\0\0\x01",
        ),
        block(1, &[276 << 16, 0], b"\0\x06\0\x02ma"),
        block(0xBAD, &[1], &[]),
        block(6, &[1, 0, 1_000_000, length, length], &cooked),
        block(3, &[length], &cooked),
        block(2, &[0, 0, 9000, length, length], &cooked),
    ];
    vec![
        pcap(1, b"to-macsrcmac\x81\0\0\x01\x08\0", &plain),
        pcap(0, b"\x02\0\0\0", &tunnelled),
        pcap(101, &[], &ip(47, b"\0\0\x88\xbe", &frame)),
        pcap(
            101,
            &[],
            &ip(47, b"\x10\0\x88\xbeseq.\x10\0\0\0indx", &frame),
        ),
        pcap(
            101,
            &[],
            &ip(
                47,
                b"\xb0\0\x22\xebsum.key.seq.\x20\0\0\0time\0\0\0\x01platform",
                &frame,
            ),
        ),
        pcap(113, b"\0\0\0\x01\0\x06address\0\x08\0", &ip(4, &[], &vxlan)),
        pcap(
            1,
            b"to-macsrcmac\x88\x47\0\x01\0\x40\0\x02\x01\x40",
            &geneve,
        ),
        pcap(101, &[], &ip(137, b"\0\x02\x01\x40\0\0\0\0", &frame)),
        blocks.concat(),
        gzip.finish().expect("memory to write to"),
        compress_to_vec(&pcapng[..], CompressionLevel::Fastest),
        lz4.finish().expect("memory to write to"),
        pcapng,
    ]
}
