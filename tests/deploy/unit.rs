//! The systemd unit. No service manager runs it here, so the test plays that part.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;
use tempfile::TempDir;

use crate::support::{BINARY, PATIENCE, eventually, text};
use crate::tools::{Run, free_endpoint, get, read, tool};

const UNIT: &str = "deploy/mcptt-relay.service";

/// The values of a setting, in their order.
fn settings(name: &str) -> Vec<String> {
    read(UNIT)
        .lines()
        .filter_map(|line| line.strip_prefix(name)?.strip_prefix('='))
        .map(String::from)
        .collect()
}

/// The system calls in a set such as `@resources`.
fn system_calls(set: &str) -> BTreeSet<String> {
    if !set.starts_with('@') {
        return [set.into()].into();
    }
    let listing = tool("systemd-analyze")
        .args(["syscall-filter", set])
        .succeeds();
    let members = listing
        .lines()
        .skip(1)
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    members.flat_map(system_calls).collect()
}

fn allowed_system_calls() -> BTreeSet<String> {
    settings("SystemCallFilter")
        .iter()
        .fold(BTreeSet::new(), |allowed, filter| {
            let listed = filter
                .trim_start_matches('~')
                .split(' ')
                .flat_map(system_calls)
                .collect();
            if filter.starts_with('~') {
                &allowed - &listed
            } else {
                &allowed | &listed
            }
        })
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_finds_nothing_wrong() {
    let folder = TempDir::new().unwrap();
    let unit = folder.path().join("mcptt-relay.service");
    fs::write(&unit, read(UNIT).replace("/usr/bin/mcptt-relay", BINARY)).unwrap();
    let output = tool("systemd-analyze")
        .args(["verify", "--man=no"])
        .arg(unit)
        .finish("");
    assert_eq!(
        (output.status.code(), text(&output.stderr)),
        (Some(0), String::new())
    );
}

#[test]
#[ignore = "needs systemd-analyze"]
fn its_exposure_is_at_most_1_5_of_10() {
    tool("systemd-analyze")
        .args(["security", "--offline=true", "--threshold=15", UNIT])
        .succeeds();
}

#[test]
#[ignore = "needs strace and systemd-analyze"]
fn it_starts_reloads_and_stops_within_its_sandbox() {
    let (folder, api) = (TempDir::new().unwrap(), free_endpoint());
    let [config, socket, trace] =
        ["relay.toml", "notify", "trace"].map(|name| folder.path().join(name));
    let example = read("deploy/relay.toml").replace("127.0.0.1:9380", &api.to_string());
    // The relay has to look this partner's name up, and to call it by TCP.
    let (partner, sip) = (TcpListener::bind("127.0.0.1:0").unwrap(), free_endpoint());
    let example = format!(
        "{example}
        [sip]
        identity = 'sip:mcptt@a.example'
        local = '{sip}'
        partner = '127.0.0.1:0'
        participating = 'sip:participating@127.0.0.1'
        [sip.partners.b]
        identity = 'sip:mcptt@b.example'
        address = 'localhost:{}'
        transport = 'tcp'
        [[group]]
        id = 'joined'
        uri = 'sip:joined@a.example'
        kind = 'chat'
        partners = ['b']
        join = {{ partner = 'b', uri = 'sip:flood@b.example', user = 'sip:a@b.example' }}
        ",
        partner.local_addr().unwrap().port()
    );
    fs::write(&config, &example).unwrap();
    let words = |command: &str| -> Vec<String> {
        let here = command.replace("/etc/mcptt-relay/relay.toml", config.to_str().unwrap());
        // What is in single quotes is the last word.
        let (plain, quoted) = here
            .split_once(" '")
            .map_or((&*here, None), |(plain, rest)| (plain, Some(rest)));
        let all = plain
            .split(' ')
            .chain(quoted.map(|rest| rest.trim_end_matches('\'')));
        all.map(|word| word.replace("/usr/bin/mcptt-relay", BINARY))
            .collect()
    };
    let manager = UnixDatagram::bind(&socket).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let await_notice = |notice: &str| loop {
        let mut buffer = [0; 1024];
        let length = manager.recv(&mut buffer).expect(notice);
        if text(&buffer[..length]).lines().any(|line| line == notice) {
            break;
        }
    };

    // With --daemonize the relay is our own child, and strace ends when it does.
    let mut relay = tool("strace")
        .args(["--daemonize", "--follow-forks", "--output"])
        .arg(&trace)
        .args(words(&settings("ExecStart")[0]))
        .env("NOTIFY_SOCKET", &socket)
        .env("STATE_DIRECTORY", folder.path())
        .start();
    let pid = relay.0.id().to_string();
    await_notice("READY=1");
    assert_eq!(get(&format!("http://{api}/readyz"), &[]).unwrap().0, 200);

    let first_line = |stream: TcpStream| {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        BufReader::new(stream).lines().next().unwrap().unwrap()
    };
    partner.set_nonblocking(true).unwrap();
    let (called, _) = eventually("the relay to call its partner", || partner.accept().ok());
    assert!(first_line(called).ends_with(" SIP/2.0"));
    let mut caller = TcpStream::connect(sip).unwrap();
    write!(
        caller,
        "OPTIONS sip:mcptt@a.example SIP/2.0\r\nVia: SIP/2.0/TCP 127.0.0.1;branch=z9hG4bK1\r\nMax-Forwards: 70\r\n\
         From: <sip:p@a.example>;tag=1\r\nTo: <sip:mcptt@a.example>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\n\
         Content-Length: 0\r\n\r\n"
    )
    .unwrap();
    assert_eq!(first_line(caller), "SIP/2.0 200 OK");

    let reload = || {
        settings("ExecReload")
            .iter()
            .map(|command| words(&command.replace("${MAINPID}", &pid)))
            .all(|command| {
                tool(&command[0])
                    .args(&command[1..])
                    .finish("")
                    .status
                    .success()
            })
    };
    fs::write(&config, "[nonsense]").unwrap();
    assert!(!reload());
    fs::write(&config, example + "[[call]]\nid = 'standing'\n").unwrap();
    assert!(reload());
    await_notice("RELOADING=1");
    await_notice("READY=1");
    let (_, call) = get(&format!("http://{api}/v1/calls/standing"), &[]).unwrap();
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&call).unwrap()["id"],
        json!("standing")
    );

    // Only the system calls matter here: a traced relay may be too slow for the replay to pass.
    tool(BINARY)
        .args([
            "replay",
            "samples/demo.pcapng",
            "--target",
            &format!("http://{api}"),
        ])
        .finish("");
    assert_eq!(get(&format!("http://{api}/metrics"), &[]).unwrap().0, 200);
    kill(Pid::from_raw(relay.0.id() as i32), Signal::SIGTERM).unwrap();
    await_notice("STOPPING=1");
    assert!(eventually("the relay to stop", || relay.0.try_wait().unwrap()).success());

    let is_last = |line: &str| line.split(' ').next() == Some(&pid) && line.contains("+++ exited");
    let trace = eventually("the trace", || {
        fs::read_to_string(&trace)
            .ok()
            .filter(|all| all.lines().any(is_last))
    });
    let calls: Vec<_> = trace
        .lines()
        .filter_map(|line| line.split_whitespace().nth(1)?.split_once('('))
        .collect();
    let used: BTreeSet<_> = calls
        .iter()
        .map(|(name, _)| name.to_string())
        .filter(|name| name != "???")
        .collect();
    assert!(
        used.contains("recvmmsg") && used.contains("sendmmsg"),
        "no packet was relayed: {used:?}"
    );
    assert_eq!(
        &used - &allowed_system_calls(),
        BTreeSet::new(),
        "SystemCallFilter forbids these"
    );
    let families = settings("RestrictAddressFamilies").remove(0);
    for (_, family) in calls.iter().filter(|(name, _)| *name == "socket") {
        assert!(
            families
                .split(' ')
                .any(|allowed| allowed == family.trim_end_matches(',')),
            "{family}"
        );
    }
}
