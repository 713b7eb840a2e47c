//! Replay's sockets, and the calls that it makes for them through the API.
//!
//! Packets are only ever sent through a [`Port`], whose address comes from the target's answer. No script holds one.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, ensure};

use super::script::{Script, User};
use super::{Controller, Options};
use crate::floor::{MAX_QUEUE, Timers};
use crate::http::client::{Client, call_path};
use crate::session::{CallBody, LegBody};
use crate::transport::udp;

/// The longest that a timer may be.
const A_DAY_MS: u32 = 86_400_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plane {
    Floor,
    Media,
}

/// One of our sockets, and the relay's port that it talks to.
pub struct Port {
    pub socket: UdpSocket,
    pub relay: SocketAddr,
}

impl Port {
    pub fn send(&self, datagram: &[u8]) -> io::Result<()> {
        self.socket.send_to(datagram, self.relay).map(drop)
    }
}

/// A non-controlling call on the target.
pub struct Call {
    pub id: String,
    /// By actor and by plane.
    pub ports: Vec<[Port; 2]>,
    /// By user.
    pub references: Vec<u32>,
}

/// The calls of one run.
pub struct Calls {
    client: Client,
    /// Random, so that no call of anyone else is touched.
    prefix: String,
    count: usize,
    created: Vec<String>,
}

impl Calls {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            prefix: format!("replay-{:08x}", rand::random::<u32>()),
            count: 0,
            created: Vec::new(),
        }
    }

    pub async fn create(&mut self, script: &Script, options: &Options) -> Result<Call> {
        self.count += 1;
        let id = format!("{}-{}", self.prefix, self.count);
        let sockets =
            (0..=script.far_end()).map(|_| Ok([bind(options.address)?, bind(options.address)?]));
        let sockets: Vec<[UdpSocket; 2]> = sockets.collect::<Result<_>>()?;
        let far_leg = leg(&sockets[script.far_end()])?;
        let mut body = policy(script);
        for (index, (user, sockets)) in script.users.iter().zip(&sockets).enumerate() {
            body.participants
                .push(participant(index, user, leg(sockets)?));
        }
        let (call, far_end) = match script.controller {
            Controller::Own => self.interconnect(&id, body, far_leg, options).await?,
            Controller::Recorded => {
                body.controller = controller(far_leg, options).map(Box::new);
                let call = self.put(&id, &body).await?;
                let far_end = *call.controller.clone().unwrap_or_default();
                (call, far_end)
            }
        };
        ensure!(
            call.participants.len() == script.users.len(),
            "the relay's answer lacks participants"
        );
        let references = call
            .participants
            .iter()
            .map(|leg| leg.reference)
            .collect::<Option<_>>();
        let ports = sockets
            .into_iter()
            .zip(call.participants.iter().chain([&far_end]))
            .map(|([floor, media], leg)| {
                let relay = leg.relay.as_ref()?;
                Some([
                    Port {
                        socket: floor,
                        relay: relay.floor,
                    },
                    Port {
                        socket: media,
                        relay: relay.media,
                    },
                ])
            });
        let ports = ports
            .collect::<Option<_>>()
            .context("the relay's answer lacks its ports")?;
        Ok(Call {
            id,
            ports,
            references: references.context("the relay's answer lacks references")?,
        })
    }

    /// Makes a controlling call with the far end in it, and the call under test as its other participant.
    async fn interconnect(
        &mut self,
        id: &str,
        mut body: CallBody,
        far_leg: LegBody,
        options: &Options,
    ) -> Result<(CallBody, LegBody)> {
        let named = |name: &str, leg| LegBody {
            id: Some(name.into()),
            user: Some(format!("sip:{name}@replay.invalid").into()),
            queueing: Some(true),
            ..leg
        };
        let (home_id, mut home) = (format!("{id}-controller"), body.own_keys());
        home.participants.push(named("far-end", far_leg));
        let far_end = self
            .put(&home_id, &home)
            .await?
            .participants
            .pop()
            .unwrap_or_default();

        // Each call needs the other's ports. Legs of a call mostly share theirs, so the far end's are a good guess.
        let controller = |leg: &LegBody| controller(facing(leg), options).map(Box::new);
        body.controller = controller(&far_end);
        let mut call = self.put(id, &body).await?;
        let trunk = named(
            "trunk",
            facing(&call.controller.clone().unwrap_or_default()),
        );
        let trunk: LegBody = (self
            .client
            .put(
                &format!("{}/participants/trunk", call_path(&home_id)),
                &trunk,
            )
            .await)
            .context("cannot join the relay's two sides; try `--controller recorded`")?;
        if controller(&trunk) != body.controller {
            body.controller = controller(&trunk);
            call = self.client.put(&call_path(id), &body).await?;
        }
        Ok((call, far_end))
    }

    async fn put(&mut self, id: &str, body: &CallBody) -> Result<CallBody> {
        let call = self
            .client
            .put(&call_path(id), body)
            .await
            .with_context(|| format!("cannot create {id}"))?;
        self.created.push(id.into());
        Ok(call)
    }

    /// Ends every call that was created. It gives up on a relay that fails three times in a row.
    pub async fn remove(mut self) -> Result<()> {
        let (mut outcome, mut failures) = (Ok(()), 0);
        while let Some(id) = self.created.pop().filter(|_| failures < 3) {
            let removal = self.client.delete(&call_path(&id)).await;
            failures = if removal.is_ok() { 0 } else { failures + 1 };
            outcome = outcome.and(removal);
        }
        outcome.with_context(|| format!("calls named {}-* may be left on the relay", self.prefix))
    }
}

fn bind(address: IpAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind((address, 0))
        .with_context(|| format!("cannot open a socket on {address}"))?;
    socket.set_nonblocking(true)?;
    udp::ask_for_details(&socket)?;
    Ok(socket)
}

/// RTCP is multiplexed, because the port after the media port may be anyone's.
fn leg([floor, media]: &[UdpSocket; 2]) -> io::Result<LegBody> {
    let (floor, media) = (Some(floor.local_addr()?), Some(media.local_addr()?));
    Ok(LegBody {
        floor,
        media,
        rtcp: media,
        test: Some(true),
        ..LegBody::default()
    })
}

/// A leg whose peer is the relay's own end of another leg.
fn facing(other: &LegBody) -> LegBody {
    let relay = other.relay.as_ref();
    LegBody {
        floor: relay.map(|end| end.floor),
        media: relay.map(|end| end.media),
        test: Some(true),
        ..LegBody::default()
    }
}

/// The forecasts are of clause 6.5, which the relay keeps to the letter for a controller that is vouched for.
fn controller(leg: LegBody, options: &Options) -> Option<LegBody> {
    Some(LegBody {
        partner: options.partner.clone(),
        aggregate: Some(false),
        ..leg
    })
}

fn participant(index: usize, user: &User, leg: LegBody) -> LegBody {
    LegBody {
        id: Some(format!("user-{}", index + 1).into()),
        user: Some(user.uri.as_str().into()),
        queueing: Some(user.queueing),
        participant_type: Some(user.participant_type.as_str().into()),
        ..leg
    }
}

/// No timer ends a burst or repeats a message, so a call goes the same way at any speed.
fn policy(script: &Script) -> CallBody {
    let timers = Timers {
        t1_ms: A_DAY_MS,
        t2_ms: A_DAY_MS,
        t3_ms: A_DAY_MS,
        t8_ms: A_DAY_MS,
        t11_ms: A_DAY_MS,
        c7: 0,
        c20: 0,
        ..Timers::default()
    };
    CallBody {
        preempt_priority: script.preempt_priority,
        max_queue: Some(MAX_QUEUE),
        timers: Some(timers),
        partner_timeout_ms: Some(A_DAY_MS),
        ..CallBody::default()
    }
}
