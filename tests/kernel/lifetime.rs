//! What becomes of forwarding when the process stops.

use std::io::{BufRead, BufReader};

use mcptt_relay::wire::Kind::*;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::rig::*;
use crate::support::*;

fn pins(rig: &Rig) -> usize {
    let folders = std::fs::read_dir(rig.bpffs.path().join("relay"))
        .into_iter()
        .flatten();
    folders
        .map(|folder| 1 + folder.unwrap().path().read_dir().unwrap().count())
        .sum()
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn a_burst_loses_no_packet_across_a_crash_or_a_restart() {
    for signal in [Signal::SIGKILL, Signal::SIGUSR2] {
        let mut rig = Rig::new(KERNEL);
        let [server, alice, _] = rig.crew(json!({"timers": {"t1_ms": 600_000}}));
        server.peer.grant(&alice.peer);
        // A clean restart stores the floor for certain.
        rig.relay.restart(Signal::SIGTERM);
        rig.warm_up(&alice, 0);
        let (pinned, mut sequence) = (pins(&rig), 0);
        let Rig {
            relay,
            local,
            partner,
            ..
        } = &mut rig;
        std::thread::scope(|scope| {
            let restart = scope.spawn(|| {
                relay.restart(signal);
                eventually("the new program", || {
                    (relay.metric("kernel_packets_total", &[]) > 50.0).then_some(())
                });
            });
            while !restart.is_finished() {
                sequence += 1;
                local.play(&alice, &alice.rtp(sequence, b"words"));
                // Each arrives once, and before the next is sent.
                assert_eq!(
                    [
                        local.next().2[2..4].to_vec(),
                        partner.next().2[2..4].to_vec()
                    ],
                    [sequence.to_be_bytes(); 2]
                );
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        assert_eq!(pins(&rig), pinned);
        server.peer.send(FloorIdle, []);
        alice.peer.expect(FloorIdle);
        rig.local
            .play(&alice, &alice.rtp(sequence + 1, b"too late"));
        rig.relay.await_drops("no_permission", 1);
    }
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn a_dead_relay_stops_forwarding_by_itself() {
    let mut rig = Rig::new(KERNEL);
    let [server, ..] = rig.crew(json!({}));
    rig.warm_up(&server, 0);
    rig.relay.stop(Signal::SIGKILL);
    rig.partner.play(&server, &server.rtp(1, b"still heard"));
    rig.local.next();
    // What the program lets by comes up to whoever has the port.
    let port = std::net::UdpSocket::bind(server.peer.relay("media")).unwrap();
    port.set_nonblocking(true).unwrap();
    eventually("the lease to run out", || {
        rig.partner.play(&server, &server.rtp(2, b"for how long?"));
        port.recv(&mut [0; 100]).ok()
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn a_clean_stop_leaves_nothing_and_nor_does_a_start_with_forwarding_off() {
    let mut rig = Rig::new(KERNEL);
    let [server, ..] = rig.crew(json!({}));
    rig.warm_up(&server, 0);
    assert!(pins(&rig) > 0 && rig.relay.stop(Signal::SIGTERM).success());
    assert_eq!(pins(&rig), 0);
    let port = std::net::UdpSocket::bind(server.peer.relay("media")).unwrap();
    port.set_read_timeout(Some(PATIENCE)).unwrap();
    rig.partner.play(&server, &server.rtp(1, b"not forwarded"));
    assert_eq!(receive(&port).0, server.rtp(1, b"not forwarded"));
    drop(port);

    rig.relay.start_again();
    rig.warm_up(&server, 2);
    let path = rig.relay.path("relay.toml");
    std::fs::write(
        &path,
        std::fs::read_to_string(&path)
            .unwrap()
            .replace("forwarding = true", "")
            .replace("[local]", "[local]\nports = '19000-25999'"),
    )
    .unwrap();
    rig.relay.restart(Signal::SIGKILL);
    assert_eq!(pins(&rig), 0);
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn a_trace_or_the_end_of_the_call_takes_it_out_of_the_kernel() {
    let rig = Rig::new(KERNEL);
    let [server, ..] = rig.crew(json!({}));
    rig.warm_up(&server, 0);
    let trace = rig
        .relay
        .agent
        .get(format!("{}/v1/calls/c/trace", rig.relay.url))
        .call()
        .unwrap();
    rig.partner.play(&server, &server.rtp(1, b"traced"));
    rig.relay
        .await_metric("kernel_fallbacks_total", &["traced"], 1.0);
    drop(trace);
    rig.warm_up(&server, 2);
    rig.relay.api("DELETE", "c", json!(null), 204);
    assert_eq!(rig.relay.metric("kernel_flows", &[]), 0.0);
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn a_guest_who_listens_takes_a_burst_out_of_the_kernel_and_hears_it() {
    let rig = Rig::new(KERNEL);
    let [server, ..] = rig.crew(json!({}));
    rig.warm_up(&server, 0);
    let url = format!("{}/v1/calls/c/listen", rig.relay.url);
    let reports = rig.relay.agent.post(url).send("{}").unwrap().into_body();
    let packet = server.rtp(1, b"listened to");
    rig.partner.play(&server, &packet);
    let mut lines = BufReader::new(reports.into_reader()).lines();
    assert!(lines.any(|line| line.unwrap().contains(&hex::encode(&packet))));
    assert_eq!(rig.relay.metric("kernel_flows", &[]), 0.0);
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn it_needs_two_capabilities_and_serves_from_sockets_without_them() {
    for (capabilities, is_loaded) in [
        ("-all,+bpf,+net_admin", true),
        ("-all,+bpf", false),
        ("-all", false),
    ] {
        let rig = Rig::with(KERNEL, &["setpriv", "--bounding-set", capabilities], "");
        assert_eq!(
            rig.relay.metric("kernel_forwarding", &[]),
            f64::from(is_loaded),
            "{}",
            rig.relay.log_text()
        );
        assert_eq!(
            rig.relay.log_text().contains("CAP_BPF and CAP_NET_ADMIN"),
            !is_loaded
        );
        let warnings = rig.relay.logged("kernel.forwarding lacks a capability");
        assert_eq!(warnings.len(), 2 - capabilities.matches('+').count());
        let [server, ..] = rig.crew(json!({}));
        is_loaded.then(|| rig.warm_up(&server, 0));
        rig.partner.play(&server, &server.rtp(1, b"words"));
        assert!(rig.local.next().2.ends_with(b"words"));
    }
}

#[test]
#[ignore = "needs root, iproute2, ethtool and Linux 6.6"]
fn another_relay_leaves_the_pins_of_a_running_one_alone() {
    let rig = Rig::new(KERNEL);
    let [server, ..] = rig.crew(json!({}));
    rig.warm_up(&server, 0);
    let pinned = pins(&rig);
    Relay::with(&rig.bpffs.table(true)).stop(Signal::SIGTERM);
    assert!(pinned > 0 && pins(&rig) == pinned);
}

#[test]
#[ignore = "needs root, setpriv and prlimit"]
fn check_names_the_settings_that_the_host_lacks() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "[kernel]\nforwarding = true").unwrap();
    let output = std::process::Command::new("setpriv")
        .args([
            "--bounding-set",
            "-all,+net_admin",
            "prlimit",
            "--nofile=500",
        ])
        .args([BINARY, "check", "--config"])
        .arg(file.path())
        .output()
        .unwrap();
    let said = text(&output.stdout);
    assert!(
        output.status.success() && !said.contains("CAP_NET_ADMIN"),
        "{said}"
    );
    assert!(
        said.contains("add CAP_BPF") && said.contains("`ulimit -Hn` from 500 to "),
        "{said}"
    );
}
