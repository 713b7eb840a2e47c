//! Kamailio, with the configuration in `deploy/kamailio/`.

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::support::{eventually, private_address, text};
use crate::tools::{Run, Running, free_endpoint, project, tool};

pub struct Kamailio {
    pub address: SocketAddr,
    /// SIP from this IP address is the partner's.
    pub partner: String,
    process: Running,
    folder: TempDir,
}

impl Kamailio {
    pub fn start(relay_url: &str, token_file: &Path) -> Self {
        let (address, partner, folder) =
            (free_endpoint(), private_address(), TempDir::new().unwrap());
        let process = tool("kamailio")
            .args([
                "-DD",
                "-E",
                "-f",
                "deploy/kamailio/kamailio.cfg",
                "-l",
                &format!("udp:{address}"),
                "-Y",
            ])
            .arg(folder.path())
            .env("ROUTING_SCRIPT", project("deploy/kamailio/routing.py"))
            .env("RELAY_URL", relay_url)
            .env("RELAY_TOKEN_FILE", token_file)
            .env("PARTNER_ADDRESS", &partner)
            .stdout(File::create(folder.path().join("banner")).unwrap())
            .stderr(File::create(folder.path().join("log")).unwrap())
            .start();
        let mut kamailio = Self {
            address,
            partner,
            process,
            folder,
        };
        kamailio.await_ready();
        kamailio
    }

    fn await_ready(&mut self) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(50)))
            .unwrap();
        let options = format!(
            "OPTIONS sip:a.example SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK1\r\nFrom: <sip:a.example>;tag=1\r\n\
             To: <sip:a.example>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n",
            socket.local_addr().unwrap()
        );
        eventually("Kamailio to answer", || {
            self.process.assert_alive();
            socket.send_to(options.as_bytes(), self.address).unwrap();
            socket.recv(&mut [0; 2048]).ok()
        });
    }

    pub fn log(&self) -> String {
        text(&fs::read(self.folder.path().join("log")).unwrap())
    }
}

/// SIGKILL would leave its children running.
impl Drop for Kamailio {
    fn drop(&mut self) {
        if let Ok(None) = self.process.0.try_wait() {
            let _ = kill(Pid::from_raw(self.process.0.id() as i32), Signal::SIGTERM);
            let _ = self.process.0.wait();
        }
        println!("{}", self.log());
    }
}
