//! The options and the rarer blocks of pcapng.

use crate::build::*;
use crate::{decode, numbers};

/// Four packets, among options of the wrong length or in other encodings, and blocks of every sort.
pub fn odd(order: Order) -> Vec<u8> {
    let frame = udp(9, &request());
    let length = frame.len() as u32;
    let texts = [
        order.option(1, b"Leitstelle M\xfcnchen"),
        order.option(2, b"\xff\xfee\0t\0h\0"),
    ]
    .concat();
    let unknown = [order.option(0x7FFF, b"?"), order.option(0x8001, b"")].concat();
    [
        order.section_header(&texts),
        order.interface(
            RAW,
            &[
                &texts[..],
                &order.option(6, &[0; 2]),
                &order.option(4, &[0; 3]),
                &unknown,
            ]
            .concat(),
        ),
        order.packet(
            0,
            MICROS,
            &frame,
            &[&order.option(1, b"\x93\xfa\x96\x7b")[..], &unknown].concat(),
        ),
        // Names, statistics and an unknown block have no number.
        order.block(4, &[0], &[]),
        order.block(5, &[0, 0, 0], &[]),
        order.block(0x8000_0777, &[1, 2, 3], &[]),
        order.block(3, &[length], &frame),
        // These have.
        order.block(0xBAD, &[32473], b"ours"),
        order.block(0x4000_0BAD, &[32473], b"ours"),
        order.block(
            9,
            &[],
            b"__REALTIME_TIMESTAMP=1700000000250000\nMESSAGE=up\n",
        ),
        order.block(
            2,
            &[
                order.halves(0, 7),
                (MICROS >> 32) as u32,
                MICROS as u32,
                length,
                length,
            ],
            &frame,
        ),
        [0x204, 0x216, 0x221]
            .map(|sysdig| order.block(sysdig, &[0; 10], &[]))
            .concat(),
        order.packet(0, MICROS, &frame, &[]),
    ]
    .concat()
}

#[test]
fn odd_options_cost_no_packet_and_other_records_keep_their_numbers() {
    let (found, warnings) = decode(&[odd(LITTLE), odd(BIG)].concat());
    assert_eq!(numbers(&found), [1, 2, 6, 10, 11, 12, 16, 20], "{warnings}");
    assert!(
        found
            .iter()
            .all(|line| line["time"] == 1_700_000_000.25 && line["hex"] == hex::encode(request()))
    );
    assert_eq!(
        warnings,
        "8 floor messages and 0 malformed, in 20 packets\n"
    );
}

#[test]
fn an_option_that_runs_past_its_block_costs_no_packet() {
    let overrun = BIG.words(&[BIG.halves(1, 999)]);
    let interface = BIG.interface(RAW, &[BIG.option(9, &[3]), overrun.clone()].concat());
    let file = [
        BIG.section_header(&overrun),
        interface,
        BIG.packet(0, 1500, &udp(9, &request()), &overrun),
    ];
    assert_eq!(decode(&file.concat()).0[0]["time"], 1.5);
}

#[test]
fn each_interface_has_its_own_clock() {
    for (order, offset) in [
        (BIG, (-2i64).to_be_bytes()),
        (LITTLE, (-2i64).to_le_bytes()),
    ] {
        let clocks = [
            (order.option(9, &[9]), 2_500_000_000, 2.5),
            (order.option(9, &[0x8A]), 2560, 2.5),
            (
                [
                    order.option(6, &[0]),
                    order.option(14, &offset),
                    order.option(9, &[1]),
                ]
                .concat(),
                45,
                2.5,
            ),
            // Of the wrong length, and after the end of the options.
            (order.option(9, &[3, 3]), 2_500_000, 2.5),
            (
                [order.option(0, &[]), order.option(9, &[3])].concat(),
                2_500_000,
                2.5,
            ),
            (order.option(14, &offset), 0, 0.0),
            (order.option(9, &[127]), u64::MAX, 0.0),
            (order.option(9, &[0]), u64::MAX, 2f64.powi(40)),
        ];
        let mut file = order.section_header(&[]);
        for (interface, (options, ticks, _)) in (0..).zip(&clocks) {
            file.extend(
                [
                    order.interface(RAW, options),
                    order.packet(interface, *ticks, &udp(9, &request()), &[]),
                ]
                .concat(),
            );
        }
        let times = Vec::from_iter(
            decode(&file)
                .0
                .iter()
                .map(|line| line["time"].as_f64().unwrap()),
        );
        assert_eq!(times, clocks.map(|(.., time)| time));
    }
}

#[test]
fn a_damaged_or_huge_block_costs_only_itself() {
    let (frame, huge) = (udp(9, &request()), vec![0; 9 << 20]);
    let file = [
        LITTLE.section_header(&[]),
        LITTLE.block(1, &[], &[]),
        LITTLE.interface(RAW, &[]),
        LITTLE.block(10, &[], &huge),
        LITTLE.packet(0, 0, &frame, &[]),
        LITTLE.packet(2, 0, &frame, &[]),
        LITTLE.block(6, &[1, 0, 0, 999, 999], &frame),
        LITTLE.packet(1, 0, &huge, &[]),
        LITTLE.packet(1, 0, &frame, &[]),
    ];
    let (found, warnings) = decode(&file.concat());
    assert!(
        numbers(&found) == [5] && warnings.contains("4 packets skipped, first number 1: damaged"),
        "{warnings}"
    );
}

#[test]
fn reading_stops_where_blocks_cannot_be_found_or_interfaces_are_too_many() {
    let (start, packet) = (
        BIG.section(&[(RAW, udp(9, &request()))]),
        BIG.packet(0, 0, &udp(9, &request()), &[]),
    );
    for (middle, why) in [
        (BIG.words(&[5, 8, 8]), "a block is too short"),
        (BIG.words(&[5, 12, 16]), "another length"),
        (
            BIG.interface(RAW, &[]).repeat(250_000),
            "over 250000 interfaces",
        ),
    ] {
        let (found, warnings) = decode(&[&start[..], &middle, &packet].concat());
        assert!(
            numbers(&found) == [1] && warnings.contains(why),
            "{warnings}"
        );
    }
}
