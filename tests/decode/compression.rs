//! Captures packed with zstd or lz4.

use std::io::Write;

use lz4_flex::frame::{BlockMode, BlockSize, FrameEncoder, FrameInfo};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::build::*;
use crate::support::text;
use crate::{decode, decode_with, numbers};

type Pack = fn(&[u8]) -> Vec<u8>;

const SKIPPABLE: &[u8] = b"\x5e\x2a\x4d\x18\x05\0\0\0index";

pub fn zstd(file: &[u8]) -> Vec<u8> {
    compress_to_vec(file, CompressionLevel::Fastest)
}

pub fn lz4(file: &[u8]) -> Vec<u8> {
    let form = FrameInfo::new()
        .block_size(BlockSize::Max64KB)
        .block_mode(BlockMode::Linked)
        .content_checksum(true);
    let mut encoder = FrameEncoder::with_frame_info(form, Vec::new());
    encoder.write_all(file).unwrap();
    encoder.finish().unwrap()
}

/// Enough for several blocks in either format.
fn long() -> Vec<u8> {
    raw(&Vec::from_iter((0..300).flat_map(|port| {
        [udp(port, &request()), udp(port, &[0x80; 1200])]
    })))
}

/// A zstd frame with a window of 2 to this power, whose blocks are not compressed, and whose last one is missing.
fn unfinished_zstd(window: u8, content: &[u8]) -> Vec<u8> {
    let block = |part: &[u8]| [&(part.len() << 3).to_le_bytes()[..3], part].concat();
    [
        vec![0x28, 0xB5, 0x2F, 0xFD, 0, (window - 10) << 3],
        content.chunks(1000).flat_map(block).collect(),
    ]
    .concat()
}

#[test]
fn a_packed_file_reads_as_the_plain_one_in_however_many_frames() {
    let (file, plain) = (long(), decode(&long()));
    assert_eq!(plain.0.len(), 300);
    let (head, tail) = file.split_at(1001);
    for pack in [gzip as Pack, zstd, lz4] {
        assert_eq!(decode(&pack(&file)), plain);
        assert_eq!(decode(&[pack(head), pack(&[]), pack(tail)].concat()), plain);
    }
    for pack in [zstd as Pack, lz4] {
        assert_eq!(
            decode(&[SKIPPABLE, &pack(head), SKIPPABLE, &pack(tail), SKIPPABLE].concat()),
            plain
        );
    }
}

#[test]
fn a_packed_file_that_is_cut_off_gives_what_it_has() {
    for packed in [zstd(&long()), lz4(&long())] {
        for (missing, at_least) in [(1, 300), (4, 300), (8, 200), (packed.len() / 3, 90)] {
            let (found, warnings) = decode(&packed[..packed.len() - missing]);
            assert!(
                found.len() >= at_least && warnings.contains("cut off"),
                "{missing}: {warnings}"
            );
        }
    }
    // All of it is within the window.
    let (found, warnings) = decode(&unfinished_zstd(27, &long()));
    assert!(
        found.len() == 300 && warnings.contains("after 600 packets, the file is cut off"),
        "{warnings}"
    );
}

#[test]
fn a_wrong_checksum_or_a_strange_ending_is_warned_of_and_costs_no_packet() {
    let file = raw(&[udp(9, &request())]);
    for mut packed in [zstd(&file), lz4(&file)] {
        let followed = [&packed[..], b"and more"].concat();
        *packed.last_mut().unwrap() ^= 1;
        for damaged in [packed, followed] {
            let (found, warnings) = decode(&damaged);
            assert!(
                numbers(&found) == [1] && warnings.contains("after 1 packet, the file is damaged"),
                "{warnings}"
            );
        }
    }
}

#[test]
fn what_is_not_unpacked_is_refused_with_the_reason() {
    let file = raw(&[udp(9, &request())]);
    for (packed, why) in [
        (unfinished_zstd(28, &file), "window is over 128 MiB"),
        (
            zstd(&file)[..12].to_vec(),
            "cut off before its first packet",
        ),
        (gzip(&zstd(&file)), "compressed twice"),
        (lz4(b"hello"), "not a pcap"),
        (b"\xfd7zXZ\0".to_vec(), "not with gzip, zstd or lz4"),
    ] {
        let output = decode_with(&packed, &[]);
        assert!(
            output.status.code() == Some(1) && text(&output.stderr).contains(why),
            "{}",
            text(&output.stderr)
        );
    }
}
