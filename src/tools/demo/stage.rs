//! The demo's users and its link: real sockets, watched as the packets pass.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use strum::VariantArray;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{Instant, Interval, interval, timeout};

use self::Actor::*;
use crate::floor::OnPartnerLoss;
use crate::http::client::{Client, call_path};
use crate::http::embedded::Embedded;
use crate::session::{CallBody, LegBody};
use crate::tools::capture::writer::Writer;
use crate::tools::ladder::{Ladder, caption};
use crate::wire::rtp::Packet;
use crate::wire::{Field, Kind, MAX_DATAGRAM, Message, TrackInfoLength, parse_datagram};

const CALL: &str = "fire-north";
const FRAME: Duration = Duration::from_millis(20);
/// How long a step may take.
const PATIENCE: Duration = Duration::from_secs(20);

/// The lanes of the ladder, from left to right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, VariantArray, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Actor {
    Alice,
    Bob,
    Carol,
    Relay,
    Controller,
    Zed,
}

impl Actor {
    fn ssrc(self) -> u32 {
        0x5EED_0000 + self as u32
    }

    /// Whom the stage's sockets for this actor talk to. The link has two ends, each standing in for the far system.
    fn peer(self) -> Self {
        if matches!(self, Relay | Zed) {
            Controller
        } else {
            Relay
        }
    }
}

/// Something that an actor can receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum What {
    Floor(Kind),
    Speech(Actor),
}

impl From<Kind> for What {
    fn from(kind: Kind) -> Self {
        Self::Floor(kind)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Plane {
    Floor,
    Media,
}

type Port = (Actor, Plane);

pub struct Stage {
    /// Each socket, and the relay port that it talks to.
    sockets: HashMap<Port, (Arc<UdpSocket>, SocketAddr)>,
    arrivals: mpsc::Receiver<(Port, Vec<u8>)>,
    api: Client,
    _systems: [Embedded; 2],
    references: HashMap<u32, Actor>,
    is_cut: bool,
    talker: Option<Actor>,
    frames: Interval,
    /// Packets of each talker, sent and received, on each hop: from, to, talker, and whether they arrived.
    speech: HashMap<(Actor, Actor, Actor, bool), u16>,
    awaited: HashSet<(Actor, What)>,
    ladder: Ladder,
    started: Instant,
    capture: Option<Writer<File>>,
}

impl Stage {
    pub async fn set_up(preempt_priority: u8, capture: Option<File>) -> Result<Self> {
        let systems = [Embedded::start().await?, Embedded::start().await?];
        let [mut api, mut home] = [0, 1].map(|n| Client::new(systems[n].url.clone()));
        let (inbox, arrivals) = mpsc::channel(1024);
        let (mut bound, mut legs) = (HashMap::new(), HashMap::new());
        for &actor in Actor::VARIANTS {
            let [floor, media] = [
                listen((actor, Plane::Floor), &inbox).await?,
                listen((actor, Plane::Media), &inbox).await?,
            ];
            legs.insert(
                actor,
                LegBody {
                    floor: Some(floor.local_addr()?),
                    media: Some(media.local_addr()?),
                    ..LegBody::default()
                },
            );
            bound.insert(actor, [floor, media]);
        }
        let member = |actor: Actor| LegBody {
            id: Some(actor.to_string().into()),
            user: Some(
                format!(
                    "sip:{actor}@{}.example",
                    if actor == Zed { "police" } else { "fire" }
                )
                .into(),
            ),
            queueing: Some(true),
            ..legs[&actor].clone()
        };
        let policy = CallBody {
            preempt_priority: Some(preempt_priority),
            ..CallBody::default()
        };
        let ours = CallBody {
            controller: Some(
                LegBody {
                    send_user_id: Some(true),
                    ..legs[&Controller].clone()
                }
                .into(),
            ),
            participants: [Alice, Bob, Carol].map(member).into(),
            on_partner_loss: Some(OnPartnerLoss::Split),
            partner_timeout_ms: Some(900),
            ..policy.clone()
        };
        let theirs = CallBody {
            participants: [Relay, Zed].map(member).into(),
            ..policy
        };
        let (ours, theirs): (CallBody, CallBody) = (
            api.put(&call_path(CALL), &ours).await?,
            home.put(&call_path(CALL), &theirs).await?,
        );

        let (mut sockets, mut references) = (HashMap::new(), HashMap::new());
        let answers = ours.legs().chain(theirs.legs()).map(|(.., leg)| leg);
        for (actor, leg) in [Controller, Alice, Bob, Carol, Relay, Zed]
            .into_iter()
            .zip(answers)
        {
            let (relay, [floor, media]) = (
                leg.relay.as_ref().context("a leg has no relay ports")?,
                bound[&actor].clone(),
            );
            sockets.extend([
                ((actor, Plane::Floor), (floor, relay.floor)),
                ((actor, Plane::Media), (media, relay.media)),
            ]);
            references.extend(leg.reference.map(|reference| (reference, actor)));
        }
        writeln!(
            io::stdout(),
            "Alice, Bob and Carol are on our relay. Zed is on the partner system, which controls the floor."
        )?;
        writeln!(
            io::stdout(),
            "Each row is a UDP packet on loopback. Of each stream of speech, only the first is shown."
        )?;
        Ok(Self {
            sockets,
            arrivals,
            api,
            _systems: systems,
            references,
            is_cut: false,
            talker: None,
            frames: interval(FRAME),
            speech: HashMap::new(),
            awaited: HashSet::new(),
            ladder: Ladder::new(Actor::VARIANTS.iter().map(Actor::to_string)),
            started: Instant::now(),
            capture: capture.map(Writer::new).transpose()?,
        })
    }

    pub fn narrate(&self, text: &str) -> Result<()> {
        Ok(writeln!(
            io::stdout(),
            "\n{text}\n{}",
            self.ladder.heading()
        )?)
    }

    pub async fn call(&mut self) -> Result<CallBody> {
        self.api.get(&call_path(CALL)).await
    }

    pub fn cut(&mut self, is_cut: bool) {
        self.is_cut = is_cut;
    }

    pub fn talk(&mut self, talker: Option<Actor>) {
        self.talker = talker;
        self.frames.reset_immediately();
    }

    pub async fn send(
        &mut self,
        user: Actor,
        kind: Kind,
        fields: impl IntoIterator<Item = Field>,
    ) -> Result<()> {
        self.transmit(
            (user, Plane::Floor),
            Message::new(kind, user.ssrc()).with_all(fields).as_bytes(),
        )
        .await
    }

    /// Lets packets pass until each of these actors has received its thing.
    pub async fn until(
        &mut self,
        awaited: impl IntoIterator<Item = (Actor, impl Into<What>)>,
    ) -> Result<()> {
        self.awaited = awaited
            .into_iter()
            .map(|(actor, what)| (actor, what.into()))
            .collect();
        self.run_while(|stage| !stage.awaited.is_empty())
            .await
            .with_context(|| format!("waiting for {:?}", self.awaited))?;
        self.pause(FRAME).await
    }

    pub async fn pause(&mut self, time: Duration) -> Result<()> {
        let end = Instant::now() + time;
        self.run_while(|_| Instant::now() < end).await
    }

    /// Stops the talker, and checks that the listener has had every packet of it.
    pub async fn check_unbroken(&mut self, talker: Actor, listener: Actor) -> Result<()> {
        self.talk(None);
        let count = |stage: &Self, from, to| stage.speech.get(&(from, to, talker, true)).copied();
        let is_behind = |stage: &Self| count(stage, Relay, listener) < count(stage, talker, Relay);
        self.run_while(is_behind)
            .await
            .with_context(|| format!("{listener} missed some of what {talker} said"))?;
        ensure!(
            count(self, Relay, listener) == count(self, talker, Relay),
            "{listener} heard {talker} twice"
        );
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.capture.as_mut().map(Writer::flush).transpose()?;
        Ok(writeln!(
            io::stdout(),
            "\nEvery step happened, and Bob's speech had no gap."
        )?)
    }

    async fn run_while(&mut self, goes_on: impl Fn(&Self) -> bool) -> Result<()> {
        let run = async {
            while goes_on(self) {
                tokio::select! {
                    Some((port, datagram)) = self.arrivals.recv() => self.on_arrival(port, &datagram).await?,
                    _ = self.frames.tick() => self.speak().await?,
                }
            }
            Ok(())
        };
        timeout(PATIENCE, run)
            .await
            .context("a step did not happen")?
    }

    /// Sends an RTP packet of the size of an AMR-WB frame.
    async fn speak(&mut self) -> Result<()> {
        let Some(talker) = self.talker else {
            return Ok(());
        };
        let number = self
            .speech
            .get(&(talker, talker.peer(), talker, true))
            .copied()
            .unwrap_or(0);
        let (timestamp, payload) = (u32::from(number) * 320, [number as u8; 61]);
        let packet = [
            &[0x80, 96][..],
            &number.to_be_bytes(),
            &timestamp.to_be_bytes(),
            &talker.ssrc().to_be_bytes(),
            &payload,
        ];
        self.transmit((talker, Plane::Media), &packet.concat())
            .await
    }

    async fn on_arrival(&mut self, port @ (actor, plane): Port, datagram: &[u8]) -> Result<()> {
        self.record(port, false, datagram)?;
        let is_link = matches!(actor, Relay | Controller);
        self.show(
            actor.peer(),
            actor,
            plane,
            !(is_link && self.is_cut),
            datagram,
        )?;
        if is_link && !self.is_cut {
            self.transmit((actor.peer(), plane), datagram).await?;
        }
        Ok(())
    }

    async fn transmit(&mut self, port @ (actor, plane): Port, datagram: &[u8]) -> Result<()> {
        self.record(port, true, datagram)?;
        if !matches!(actor, Relay | Controller) {
            self.show(actor, actor.peer(), plane, true, datagram)?;
        }
        let (socket, relay) = &self.sockets[&port];
        Ok(socket.send_to(datagram, relay).await.map(drop)?)
    }

    /// The capture holds what a tap beside our relay would see.
    fn record(&mut self, port: Port, is_outbound: bool, datagram: &[u8]) -> Result<()> {
        let Some(capture) = self.capture.as_mut().filter(|_| port.0.peer() == Relay) else {
            return Ok(());
        };
        let (socket, relay) = &self.sockets[&port];
        let (from, to) = if is_outbound {
            (socket.local_addr()?, *relay)
        } else {
            (*relay, socket.local_addr()?)
        };
        Ok(capture.write(SystemTime::UNIX_EPOCH.elapsed()?, from, to, datagram)?)
    }

    fn show(
        &mut self,
        from: Actor,
        to: Actor,
        plane: Plane,
        arrived: bool,
        datagram: &[u8],
    ) -> Result<()> {
        let (what, label) = if let (Plane::Media, Some(Packet::Speech(header))) =
            (plane, Packet::parse(datagram))
        {
            let talker = *Actor::VARIANTS
                .iter()
                .find(|actor| actor.ssrc() == header.ssrc)
                .context("speech from nobody")?;
            let count = self.speech.entry((from, to, talker, arrived)).or_default();
            *count += 1;
            (
                What::Speech(talker),
                (*count == 1).then(|| format!("speech of {talker}")),
            )
        } else {
            let message = parse_datagram(datagram, TrackInfoLength::Full).remove(0)?;
            let name = |reference| {
                self.references
                    .get(&reference)
                    .map_or("poll".into(), Actor::to_string)
            };
            (What::Floor(message.kind()), Some(caption(&message, name)))
        };
        if arrived {
            self.awaited.remove(&(to, what));
        }
        let Some(label) = label else { return Ok(()) };
        Ok(writeln!(
            io::stdout(),
            "{}",
            self.ladder.row(
                self.started.elapsed(),
                from as usize,
                to as usize,
                arrived,
                &label
            )
        )?)
    }
}

async fn listen(port: Port, inbox: &mpsc::Sender<(Port, Vec<u8>)>) -> Result<Arc<UdpSocket>> {
    let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").await?);
    let (reader, inbox) = (socket.clone(), inbox.clone());
    tokio::spawn(async move {
        let mut buffer = [0; MAX_DATAGRAM];
        while let Ok(length) = reader.recv(&mut buffer).await
            && inbox.send((port, buffer[..length].into())).await.is_ok()
        {}
    });
    Ok(socket)
}
