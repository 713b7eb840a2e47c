//! SIP: a partner that calls groups, and members who answer at once. The same load goes through a proxy.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use socket2::SockRef;

use super::crowd::{Crowd, Shape};
use crate::relays::phone;
use crate::sip_text::{Dialog, Sip};
use crate::support::{PATIENCE, private_address, text};

const PARTNER: &str = "sip:mcptt@b.example";

fn group_uri(group: usize) -> String {
    format!("sip:group-{group}@a.example")
}

fn member_uri(group: usize, number: usize) -> String {
    format!("sip:unit-{group}-{number}@fire.a.example")
}

pub struct Signalling {
    partner: UdpSocket,
    members: UdpSocket,
    /// Where the partner sends, and where the members do.
    targets: [SocketAddr; 2],
    /// Its sockets are those that each SDP names.
    crowd: Crowd,
    /// Whether a member hangs up as soon as its 200 is acknowledged.
    pub hangs_up: bool,
    /// The partner's calls by their Call-ID, with their groups and, once they are answered, their dialogs.
    calls: HashMap<String, (usize, Option<Dialog>)>,
    /// The members' dialogs that wait for their ACK.
    answered: HashMap<String, Dialog>,
    pub free_groups: Vec<usize>,
    pub invited: usize,
    pub last_invited: Instant,
    pub joined: usize,
    pub ended: usize,
    buffer: Vec<u8>,
}

impl Signalling {
    /// Towards the ports 5062 and 5060 of `host`.
    pub fn new(host: &str, groups: usize) -> Result<Self> {
        let socket = || -> Result<UdpSocket> {
            let socket = UdpSocket::bind((private_address(), 0))?;
            socket.set_nonblocking(true)?;
            SockRef::from(&socket).set_recv_buffer_size(8 << 20)?;
            Ok(socket)
        };
        Ok(Self {
            partner: socket()?,
            members: socket()?,
            targets: [
                format!("{host}:5062").parse()?,
                format!("{host}:5060").parse()?,
            ],
            crowd: Crowd::new(Shape {
                calls: 1,
                listeners: 100,
            })?,
            hangs_up: true,
            calls: HashMap::new(),
            answered: HashMap::new(),
            free_groups: (0..groups).collect(),
            invited: 0,
            last_invited: Instant::now(),
            joined: 0,
            ended: 0,
            buffer: vec![0; 1 << 16],
        })
    }

    /// The partner's address and the members'.
    pub fn addresses(&self) -> Result<[SocketAddr; 2]> {
        Ok([self.partner.local_addr()?, self.members.local_addr()?])
    }

    /// The tables of a relay that has these groups, each of so many members.
    pub fn tables(&self, members: usize) -> Result<String> {
        let ([partner, core], [towards_partner, local]) = (self.addresses()?, self.targets);
        let mut toml = format!(
            "[sip]\nidentity = 'sip:mcptt@a.example'\nlocal = '{local}'\npartner = '{towards_partner}'\n\
             participating = 'sip:core@{core}'\nmax_megabytes = 1024\n\
             [sip.partners.b]\nidentity = '{PARTNER}'\naddress = '{partner}'\n"
        );
        for &group in &self.free_groups {
            let members = Vec::from_iter((0..members).map(|number| member_uri(group, number)));
            toml += &format!(
                "[[group]]\nid = 'group-{group}'\nuri = '{}'\npartners = ['b']\nmembers = {members:?}\n",
                group_uri(group)
            );
        }
        Ok(toml)
    }

    /// Calls a group that has no call, and says whether there was one.
    pub fn call(&mut self) -> Result<bool> {
        let Some(group) = self.free_groups.pop() else {
            return Ok(false);
        };
        let (here, uri) = (self.partner.local_addr()?, group_uri(group));
        let elements = [
            ("mcptt-request-uri", &*uri),
            ("mcptt-calling-group-id", "sip:all@b.example"),
        ];
        let invite = Sip::request("INVITE", here, PARTNER, "sip:mcptt@a.example")
            .with("Contact", &format!("<sip:focus@{here}>;isfocus"))
            .with_sdp_and_info(&phone::offer(&self.crowd.row(0).talker), &elements);
        self.calls
            .insert(invite.header("Call-ID").into(), (group, None));
        self.partner
            .send_to(invite.text().as_bytes(), self.targets[0])?;
        Ok(true)
    }

    /// Answers at most one message on each socket, and never waits.
    pub fn poll(&mut self) -> Result<()> {
        if let Some(message) = receive(&self.partner, &mut self.buffer)?
            && let Some(reply) = self.as_partner(&message)?
        {
            self.partner
                .send_to(reply.text().as_bytes(), self.targets[0])?;
        }
        if let Some(message) = receive(&self.members, &mut self.buffer)?
            && let Some(reply) = self.as_member(&message)?
        {
            self.members
                .send_to(reply.text().as_bytes(), self.targets[1])?;
        }
        Ok(())
    }

    pub fn poll_until(&mut self, is_over: impl Fn(&Self) -> bool) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while !is_over(self) {
            ensure!(
                Instant::now() < deadline,
                "SIP has come to a stop, with {} calls open",
                self.calls.len()
            );
            self.poll()?;
        }
        Ok(())
    }

    pub fn is_idle(&self) -> bool {
        self.calls.is_empty()
    }

    fn as_partner(&mut self, message: &Sip) -> Result<Option<Sip>> {
        let (here, call_id) = (self.partner.local_addr()?, message.header("Call-ID"));
        match (message.status(), self.calls.get_mut(call_id)) {
            (Some(200), Some((_, dialog))) => Ok(Some(
                dialog
                    .insert(Dialog::of_caller(message, here))
                    .request("ACK"),
            )),
            (Some(300..), _) => bail!(
                "refused: {} {}",
                message.first_line,
                message.header("Warning")
            ),
            (Some(_), _) => Ok(None),
            (None, _) => {
                if let Some((group, _)) = self.calls.remove(call_id) {
                    self.free_groups.push(group);
                    self.ended += 1;
                }
                Ok(Some(message.response(200, here)))
            }
        }
    }

    fn as_member(&mut self, message: &Sip) -> Result<Option<Sip>> {
        let (here, call_id) = (self.members.local_addr()?, message.header("Call-ID"));
        match &*message.kind() {
            "INVITE" => {
                if self
                    .answered
                    .insert(call_id.into(), Dialog::of_callee(message, here))
                    .is_none()
                {
                    (self.invited, self.last_invited) = (self.invited + 1, Instant::now());
                }
                let seats = &self.crowd.row(0).listeners;
                let sdp = phone::offer(&seats[self.invited % seats.len()]);
                Ok(Some(message.response(200, here).with_sdp(&sdp)))
            }
            "ACK" => {
                let dialog = self.answered.remove(call_id);
                self.joined += usize::from(dialog.is_some());
                Ok(dialog
                    .filter(|_| self.hangs_up)
                    .map(|mut dialog| dialog.request("BYE")))
            }
            "BYE" => Ok(Some(message.response(200, here))),
            _ => Ok(None),
        }
    }
}

fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> Result<Option<Sip>> {
    match socket.recv(buffer) {
        Ok(length) => Ok(Some(Sip::parse(&text(&buffer[..length])))),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        Err(error) => Err(error.into()),
    }
}
