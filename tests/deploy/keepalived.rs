//! keepalived's configuration on a machine that lacks something. `tests/state` fails a pair over with it.

use std::fs::{self, File};

use tempfile::TempDir;

use crate::support::{eventually, ip, isolate};
use crate::tools::{Run, read, tool};

#[test]
#[ignore = "needs root, iproute2 and keepalived"]
fn without_curl_the_check_fails_and_is_not_dropped() {
    isolate();
    ip("link add eth0 up type veth peer eth1");
    ip("link set eth1 up");
    ip("address add 192.0.2.2/24 dev eth0");
    let folder = TempDir::new().unwrap();
    let [config, log, main, vrrp] =
        ["conf", "log", "main.pid", "vrrp.pid"].map(|name| folder.path().join(name));
    fs::write(
        &config,
        read("deploy/keepalived/keepalived.conf").replace("/usr/bin/curl", "/usr/bin/absent"),
    )
    .unwrap();

    let mut command = tool("keepalived");
    command
        .args([
            "--vrrp",
            "--dont-fork",
            "--log-console",
            "--no-syslog",
            "--use-file",
        ])
        .arg(config);
    let _keepalived = command
        .arg("--pid")
        .arg(main)
        .arg("--vrrp_pid")
        .arg(vrrp)
        .stderr(File::create(&log).unwrap())
        .start();
    eventually("the check to fail", || {
        let log = fs::read_to_string(&log).unwrap();
        assert!(
            !log.contains("Disabling track script") && !log.contains("MASTER STATE"),
            "{log}"
        );
        log.contains("VRRP_Script(relay) failed").then_some(())
    });
}

#[test]
#[ignore = "needs root, iproute2 and keepalived"]
fn sides_of_different_ip_versions_both_get_their_address() {
    isolate();
    ip("link add eth0 up type veth peer eth1");
    ip("link set eth1 up");
    ip("address add 192.0.2.2/24 dev eth0");
    let folder = TempDir::new().unwrap();
    let [config, main, vrrp] =
        ["conf", "main.pid", "vrrp.pid"].map(|name| folder.path().join(name));
    let mixed = read("deploy/keepalived/keepalived.conf")
        .replace("/usr/bin/curl", "/usr/bin/true")
        .replace("198.51.100.10/24 dev eth1", "")
        .replace("# virtual_ipaddress_excluded", "virtual_ipaddress_excluded")
        .replace("#     2001:db8::10", "2001:db8::10")
        .replace("# }", "}");
    fs::write(&config, mixed).unwrap();

    let mut command = tool("keepalived");
    command
        .args(["--vrrp", "--dont-fork", "--no-syslog", "--use-file"])
        .arg(config);
    let _keepalived = command
        .arg("--pid")
        .arg(main)
        .arg("--vrrp_pid")
        .arg(vrrp)
        .start();
    eventually("both addresses", || {
        let held = ip("address show");
        (held.contains("192.0.2.10/24") && held.contains("2001:db8::10/64")).then_some(())
    });
}
