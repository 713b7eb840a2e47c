//! Kamailio as a stateful, record-routing proxy with one worker for each of its two ports.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::cores::{Cores, Share};
use crate::sip_text::Sip;
use crate::support::eventually;
use crate::usage::cpu_time;

pub const MISSING: &str = "kamailio is not on the PATH";

pub struct Kamailio {
    process: Child,
    _folder: TempDir,
}

impl Kamailio {
    /// It sends each new call to `members`. `None` if it is not installed.
    pub fn start(cores: &Cores, host: &str, members: SocketAddr) -> Result<Option<Self>> {
        if Command::new("kamailio").arg("-v").output().is_err() {
            return Ok(None);
        }
        let folder = TempDir::new()?;
        let configuration = format!(
            r#"#!KAMAILIO
            children = 1
            disable_tcp = yes
            auto_aliases = no
            listen = udp:{host}:5060
            listen = udp:{host}:5062
            loadmodule "tm.so"
            loadmodule "sl.so"
            loadmodule "pv.so"
            loadmodule "rr.so"
            request_route {{
                if ($rm == "OPTIONS") {{ sl_send_reply("200", "OK"); exit; }}
                if (!loose_route()) {{ record_route(); $du = "sip:{members}"; }}
                t_relay();
            }}
            "#
        );
        let file = folder.path().join("kamailio.cfg");
        fs::write(&file, configuration)?;
        let mut command = Command::new("kamailio");
        command
            .args(["-DD", "-E", "-m", "1024", "-f"])
            .arg(file)
            .arg("-Y")
            .arg(folder.path());
        let process = cores.on(Share::One, || command.stdout(Stdio::null()).spawn())??;
        let kamailio = Self {
            process,
            _folder: folder,
        };

        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.set_read_timeout(Some(Duration::from_millis(50)))?;
        let options = Sip::request(
            "OPTIONS",
            socket.local_addr()?,
            "sip:a.example",
            "sip:a.example",
        );
        eventually("Kamailio to answer", || {
            socket
                .send_to(options.text().as_bytes(), (host, 5062))
                .ok()?;
            socket.recv(&mut [0; 2048]).ok()
        });
        Ok(Some(kamailio))
    }

    /// Of all its processes.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut total = Duration::ZERO;
        for entry in fs::read_dir("/proc")?.flatten() {
            let status = fs::read_to_string(entry.path().join("status")).unwrap_or_default();
            if status.contains(&format!("\nPPid:\t{}\n", self.process.id()))
                && let Ok(pid) = entry.file_name().to_string_lossy().parse()
            {
                total += cpu_time(pid)?;
            }
        }
        Ok(total)
    }
}

/// SIGKILL would leave its children running.
impl Drop for Kamailio {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.process.id() as i32), Signal::SIGTERM);
        let _ = self.process.wait();
    }
}
