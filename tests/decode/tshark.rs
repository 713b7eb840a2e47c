//! tshark, as an independent reader of the same files.

use std::io::Write;

use crate::build::*;
use crate::tools::{Run, string, tool};
use crate::{compression, decode, pcapng, tunnels};

/// The number and the innermost destination port of each packet that has a floor message.
fn read_with_tshark(file: &[u8]) -> Vec<String> {
    let mut saved = tempfile::NamedTempFile::new().unwrap();
    saved.write_all(file).unwrap();
    // It guesses at what MPLS carries, and takes ports 4000 and 8472 for other protocols.
    let hints = [
        "udp.port==9,rtcp",
        "udp.port==53,rtcp",
        "udp.port==8472,vxlan",
        "mpls.label==102,pwethcw",
    ];
    let options = "-n --disable-protocol icq -Y rtcp.app.name==\"MCPT\" \
                   -T fields -E occurrence=l -e frame.number -e udp.dstport -r";
    let options = hints
        .into_iter()
        .flat_map(|hint| ["-d", hint])
        .chain(options.split(' '));
    tool("tshark")
        .args(options)
        .arg(saved.path())
        .succeeds()
        .lines()
        .map(String::from)
        .collect()
}

#[test]
#[ignore = "needs tshark"]
fn tshark_finds_floor_messages_in_the_same_packets() {
    let odd = [pcapng::odd(LITTLE), pcapng::odd(BIG)].concat();
    for file in [
        tunnels::file(&tunnels::wrapped()),
        gzip(&odd),
        compression::zstd(&odd),
        compression::lz4(&odd),
        odd,
    ] {
        let (found, _) = decode(&file);
        let ours = found.iter().map(|line| {
            format!(
                "{}\t{}",
                line["packet"],
                string(&line["to"]).rsplit(':').next().unwrap()
            )
        });
        assert!(found.len() >= 8);
        assert_eq!(Vec::from_iter(ours), read_with_tshark(&file));
    }
}
