//! The means to tell the demo's story: its packets are sent, awaited and drawn here.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use strum::VariantArray;
use tokio::time::{Instant, Interval, interval, timeout};

use super::cast::Actor::{self, City, County};
use super::cast::{Plane, Port, What};
use super::radio::Radio;
use super::sockets::{Arrival, Sockets};
use super::{agency, link, sip_text};
use crate::http::client::{Client, call_path};
use crate::http::embedded::Embedded;
use crate::session::CallBody;
use crate::tools::ladder::{Ladder, caption};
use crate::wire::rtp::Packet;
use crate::wire::sip::Summary;
use crate::wire::{Field, Kind, Message, TrackInfoLength, parse_datagram};

const FRAME: Duration = Duration::from_millis(20);
/// How long a step may take.
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Stage {
    sockets: Sockets,
    radios: HashMap<Actor, Radio>,
    /// That of the city's relay.
    api: Client,
    _relays: [Embedded; 2],
    references: HashMap<u32, Actor>,
    is_cut: bool,
    talker: Option<Actor>,
    frames: Interval,
    /// Packets of each talker, sent and received, on each hop: from, to, talker, and whether they arrived.
    speech: HashMap<(Actor, Actor, Actor, bool), u16>,
    awaited: HashSet<(Actor, What)>,
    ladder: Ladder,
    started: Instant,
}

impl Stage {
    pub async fn set_up(capture: Option<File>) -> Result<Self> {
        let mut sockets = Sockets::bind(capture).await?;
        let city = agency::start(City, &mut sockets).await?;
        let county = agency::start(County, &mut sockets).await?;
        let mut radios = HashMap::new();
        for &actor in Actor::VARIANTS {
            if !actor.is_a_relay() {
                radios.insert(actor, Radio::new(actor, &sockets));
            }
        }
        writeln!(
            io::stdout(),
            "Two agencies each run a relay. Alice, Bob and Carol are the city's, and Zed is the county's.\n\
             The city's group is regrouped into the county's, so the county's relay controls the floor.\n\
             Each row is a UDP packet on loopback. Of each stream of speech, only the first is shown."
        )?;
        Ok(Self {
            sockets,
            radios,
            api: Client::new(city.url.clone()),
            _relays: [city, county],
            references: HashMap::new(),
            is_cut: false,
            talker: None,
            frames: interval(FRAME),
            speech: HashMap::new(),
            awaited: HashSet::new(),
            ladder: Ladder::new(Actor::VARIANTS.iter().map(Actor::to_string)),
            started: Instant::now(),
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
        self.api.get(&call_path(agency::CITY_CALL)).await
    }

    /// Finds out which reference in Track Info stands for whom.
    pub async fn learn_references(&mut self) -> Result<()> {
        for leg in self.call().await?.participants {
            let user = leg.user.as_deref().and_then(Actor::with_uri);
            self.references.extend(leg.reference.zip(user));
        }
        Ok(())
    }

    pub async fn call_group(&mut self, user: Actor) -> Result<()> {
        let invite = self.radio(user)?.call_group();
        self.transmit((user, Plane::Sip), invite.as_bytes()).await
    }

    pub async fn declare_emergency(&mut self, user: Actor) -> Result<()> {
        let invite = self.radio(user)?.declare_emergency();
        self.transmit((user, Plane::Sip), invite.as_bytes()).await
    }

    pub async fn hang_up(&mut self, user: Actor) -> Result<()> {
        let bye = self.radio(user)?.hang_up();
        self.transmit((user, Plane::Sip), bye.as_bytes()).await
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
        let is_behind = |stage: &Self| count(stage, City, listener) < count(stage, talker, City);
        self.run_while(is_behind)
            .await
            .with_context(|| format!("{listener} missed some of what {talker} said"))?;
        ensure!(
            count(self, City, listener) == count(self, talker, City),
            "{listener} heard {talker} twice"
        );
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.sockets.flush_capture()?;
        Ok(writeln!(
            io::stdout(),
            "\nEvery step happened, and Bob's speech had no gap."
        )?)
    }

    async fn run_while(&mut self, goes_on: impl Fn(&Self) -> bool) -> Result<()> {
        let run = async {
            while goes_on(self) {
                tokio::select! {
                    Some(arrival) = self.sockets.next() => self.on_arrival(arrival).await?,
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
        let (timestamp, mut payload) = (u32::from(number) * 320, [number as u8; 61]);
        // Wireshark reads the SDP, and then expects the header and the padding of a frame at 23.85 kbit/s (RFC 4867).
        (payload[0], payload[1], payload[60]) = (0xF4, 0x40, 0);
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

    fn radio(&mut self, user: Actor) -> Result<&mut Radio> {
        self.radios.get_mut(&user).context("a relay has no radio")
    }

    async fn on_arrival(&mut self, arrival: Arrival) -> Result<()> {
        self.sockets.record(&arrival)?;
        let ((mut actor, plane), datagram) = (arrival.port, arrival.datagram);
        if plane == Plane::Sip && !actor.is_a_relay() {
            actor = sip_text::user(str::from_utf8(&datagram)?).context("SIP for nobody")?;
        }
        let is_lost = actor.is_a_relay() && self.is_cut;
        self.show(actor.peer(), actor, plane, !is_lost, &datagram)?;
        if is_lost {
            return Ok(());
        }
        if plane == Plane::Sip {
            self.on_sip(actor, str::from_utf8(&datagram)?).await
        } else if actor.is_a_relay() {
            self.transmit((actor.peer(), plane), &datagram).await
        } else {
            Ok(())
        }
    }

    /// A radio answers, and the link passes the message on.
    async fn on_sip(&mut self, actor: Actor, message: &str) -> Result<()> {
        for (plane, port) in sip_text::streams(message) {
            self.sockets.aim((actor, plane), port);
        }
        if actor.is_a_relay() {
            let passed = link::pass(message, actor, &self.sockets)?;
            self.transmit((actor.peer(), Plane::Sip), passed.as_bytes())
                .await
        } else if let Some(reply) = self.radio(actor)?.receive(message)? {
            self.transmit((actor, Plane::Sip), reply.as_bytes()).await
        } else {
            Ok(())
        }
    }

    async fn transmit(&mut self, port @ (actor, plane): Port, datagram: &[u8]) -> Result<()> {
        if !actor.is_a_relay() {
            self.show(actor, actor.peer(), plane, true, datagram)?;
        }
        self.sockets.send(port, datagram).await
    }

    fn show(
        &mut self,
        from: Actor,
        to: Actor,
        plane: Plane,
        arrived: bool,
        datagram: &[u8],
    ) -> Result<()> {
        let (what, label) = match plane {
            Plane::Sip => {
                let message = Summary::read(datagram).pop().context("unreadable SIP")?;
                (What::of_sip(&message), Some(message.to_string()))
            }
            Plane::Floor => {
                let message = parse_datagram(datagram, TrackInfoLength::Full).remove(0)?;
                let name = |reference| {
                    self.references
                        .get(&reference)
                        .map_or("poll".into(), Actor::to_string)
                };
                (
                    Some(What::Floor(message.kind())),
                    Some(caption(&message, name)),
                )
            }
            Plane::Media => {
                let Some(Packet::Speech(header)) = Packet::parse(datagram) else {
                    return Ok(());
                };
                let talker = Actor::with_ssrc(header.ssrc).context("speech from nobody")?;
                let count = self.speech.entry((from, to, talker, arrived)).or_default();
                *count += 1;
                let label = (*count == 1).then(|| format!("speech of {talker}"));
                (Some(What::Speech(talker)), label)
            }
        };
        if arrived && let Some(what) = what {
            self.awaited.remove(&(to, what));
        }
        if let Some(label) = label {
            let time = self.started.elapsed();
            let row = self
                .ladder
                .row(time, from as usize, to as usize, arrived, &label);
            writeln!(io::stdout(), "{row}")?;
        }
        Ok(())
    }
}
