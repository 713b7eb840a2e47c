//! The configuration file. Every key has a default, and an unknown key is an error.

mod file;
mod history;
mod http;
mod kernel;
mod key_files;
pub mod pem;
mod secret;
mod side;
mod sip;
mod state;

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use strum::VariantArray;

pub use self::file::ConfigError;
pub use self::history::HistoryConfig;
pub use self::http::HttpConfig;
pub use self::kernel::KernelConfig;
pub use self::secret::read_secret;
pub use self::side::{Network, PortRange, SideConfig};
pub use self::sip::{PartnerConfig, SipAddress, SipConfig, SipTlsConfig, Transport};
pub use self::state::StateConfig;
pub use crate::session::Side;
use crate::session::{
    ByName, CallBody, Group, GroupBody, Invalid, LegBody, LegKind, LegSetup, MAX_PARTICIPANTS,
    Policy, Profiles, by_name, check_id, uri,
};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "by_name")]
    pub http: HttpConfig,
    #[serde(deserialize_with = "by_name")]
    pub local: SideConfig,
    #[serde(deserialize_with = "by_name")]
    pub partner: SideConfig,
    #[serde(deserialize_with = "by_name")]
    pub log: LogConfig,
    #[serde(deserialize_with = "by_name")]
    pub limits: Limits,
    #[serde(deserialize_with = "by_name")]
    pub state: StateConfig,
    #[serde(deserialize_with = "by_name")]
    pub history: HistoryConfig,
    #[serde(deserialize_with = "by_name")]
    pub kernel: KernelConfig,
    #[serde(deserialize_with = "by_name")]
    pub sip: Option<SipConfig>,
    pub profiles: Profiles,
    /// Standing calls, with the keys of their legs' profiles filled in.
    #[serde(rename = "call", deserialize_with = "tables")]
    pub calls: Vec<CallBody>,
    #[serde(rename = "group", deserialize_with = "tables")]
    pub groups: Vec<GroupBody>,
}

fn tables<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    Ok(Vec::deserialize(deserializer)?
        .into_iter()
        .map(|ByName(table)| table)
        .collect())
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct LogConfig {
    pub level: LogLevel,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Plain,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Limits {
    pub calls: u32,
    /// In one call.
    pub participants: u32,
    /// A call that is not a standing one is ended after this long with no packet and no change. 0 is never.
    pub idle_call_seconds: u32,
    /// Floor control messages that one participant may send in a second. A relay or a controller has ten times that.
    pub floor_rate: u32,
    /// Media packets that one leg may send in a second.
    pub media_rate: u32,
    /// Threads that carry packets. By default, one for each core.
    pub workers: Option<u16>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            calls: 20_000,
            participants: 5_000,
            idle_call_seconds: 3600,
            floor_rate: 200,
            media_rate: 5000,
            workers: None,
        }
    }
}

impl Config {
    pub fn side(&self, side: Side) -> &SideConfig {
        match side {
            Side::Local => &self.local,
            Side::Partner => &self.partner,
        }
    }

    pub fn ports(&self, side: Side) -> PortRange {
        self.side(side).ports.unwrap_or(match side {
            Side::Local => PortRange {
                first: 20_000,
                last: 25_999,
            },
            Side::Partner => PortRange {
                first: 26_000,
                last: 31_999,
            },
        })
    }

    /// The name of this node's pair. By default that is what its two nodes share: the local address and first port.
    pub fn pair(&self) -> String {
        let shared =
            || SocketAddr::new(self.local.advertised(), self.ports(Side::Local).first).to_string();
        self.state.pair.clone().unwrap_or_else(shared)
    }

    /// The addresses that a node on Redis has to hold in order to serve.
    pub fn floating_addresses(&self) -> Vec<IpAddr> {
        self.state
            .floating_addresses
            .clone()
            .unwrap_or_else(|| vec![self.local.reached_at(), self.partner.reached_at()])
    }

    /// How long a call may be silent before it is ended, if there is a limit.
    pub fn idle_limit(&self, call: &Policy) -> Option<Duration> {
        let seconds = call.idle_seconds().unwrap_or(self.limits.idle_call_seconds);
        (seconds > 0).then(|| Duration::from_secs(seconds.into()))
    }

    /// The tables in which `new` differs, in keys that a running relay cannot take.
    pub fn changes_that_need_a_restart(&self, new: &Self) -> impl Iterator<Item = &'static str> {
        let tables = [
            ("http", self.http != new.http),
            ("local", self.local != new.local),
            ("partner", self.partner != new.partner),
            ("log", self.log.format != new.log.format),
            ("limits", self.limits != new.limits),
            ("state", self.state != new.state),
            ("sip", self.sip != new.sip),
            ("kernel", self.kernel != new.kernel),
            ("history", self.history != new.history),
        ];
        tables
            .into_iter()
            .filter_map(|(table, differs)| differs.then_some(table))
    }

    /// Finds what is wrong with a call, in itself or for this node.
    pub fn check_call(&self, call: &CallBody) -> Result<(), Invalid> {
        let most = self.limits.participants;
        let fits = call.participants.len() <= most as usize;
        Invalid::unless(
            fits,
            "participants",
            format_args!("a call may have at most {most} (limits.participants)"),
        )?;
        call.check()?;
        call.legs().try_for_each(|(field, kind, leg)| {
            self.side(leg.side(kind))
                .admit(leg, kind, &self.exempt_from_allow(leg.test == Some(true)))
                .map_err(|invalid| invalid.within(field))
        })
    }

    pub fn check_leg(&self, leg: &LegBody, kind: LegKind) -> Result<(), Invalid> {
        leg.check(kind)?;
        self.side(leg.side(kind))
            .admit(leg, kind, &self.exempt_from_allow(leg.test == Some(true)))
    }

    /// Why a leg may not point at this address, if it may not.
    pub fn objection(&self, leg: &LegSetup, address: SocketAddr) -> Option<String> {
        let exempt = self.exempt_from_allow(leg.may_point_at_this_node());
        self.side(leg.options().side)
            .objection(address, leg.kind(), &exempt)
    }

    /// A test may run on this node, and join two of its calls. That aims nothing at a third party.
    fn exempt_from_allow(&self, is_test: bool) -> Vec<IpAddr> {
        let mut own = Vec::new();
        if is_test {
            own.extend([
                IpAddr::from(Ipv4Addr::LOCALHOST),
                Ipv6Addr::LOCALHOST.into(),
            ]);
            for side in [&self.local, &self.partner] {
                own.extend([side.address, side.advertised()]);
            }
        }
        own
    }

    /// Finds what is wrong with a group, in itself or for this node.
    pub fn parse_group(&self, body: &GroupBody, profiles: &Profiles) -> Result<Group, Invalid> {
        let sip = self.sip.as_ref().ok_or_else(|| {
            Invalid::new("", "a group needs `[sip]`, and a restart after adding that")
        })?;
        let most = self.limits.participants as usize;
        Invalid::unless(
            body.members().len() <= most,
            "members",
            format_args!("a group may have at most {most} (limits.participants)"),
        )?;
        let group = Group::parse(body, profiles)?;
        let above = group.above.iter().map(|above| {
            (
                if above.user.is_some() {
                    "join.partner"
                } else {
                    "regrouped.partner"
                },
                &above.partner,
            )
        });
        for (field, name) in group
            .partners
            .iter()
            .map(|name| ("partners", name))
            .chain(above)
        {
            let Some(partner) = sip.partners.get(&**name) else {
                let known = Vec::from_iter(sip.partners.keys().map(String::as_str)).join(", ");
                return Err(Invalid::new(
                    field,
                    format_args!(
                        "{name:?} is not among the `[sip.partners]` that the relay starts with: {known}"
                    ),
                ));
            };
            let controller = partner.controller_leg(name, profiles, field == "join.partner");
            let controller = controller.map_err(|invalid| Invalid::new(field, invalid))?;
            group
                .policy
                .body()
                .check_with_controller(&controller.body())?;
        }
        Ok(group)
    }

    pub fn check_groups(
        &self,
        groups: &[GroupBody],
        calls: &[CallBody],
        profiles: &Profiles,
    ) -> Result<(), Invalid> {
        Invalid::unless(
            groups.len() <= self.limits.calls as usize,
            "group",
            "there are more than `limits.calls`",
        )?;
        let (mut ids, mut uris): (HashSet<_>, _) =
            (calls.iter().map(|call| &call.id).collect(), HashSet::new());
        for (index, group) in groups.iter().enumerate() {
            self.parse_group(group, profiles)
                .and(Invalid::unless(
                    ids.insert(&group.id),
                    "id",
                    "another group or a standing call has it",
                ))
                .and(Invalid::unless(
                    uris.insert(uri::comparable(&group.uri)),
                    "uri",
                    "another group has it",
                ))
                .map_err(|invalid| invalid.within(format_args!("group[{index}]")))?;
        }
        Ok(())
    }

    fn apply_profiles(&mut self) -> Result<(), Invalid> {
        self.profiles
            .check()
            .map_err(|invalid| invalid.within("profiles"))?;
        self.calls
            .iter_mut()
            .enumerate()
            .try_for_each(|(index, call)| {
                self.profiles
                    .apply_to_call(call)
                    .map_err(|invalid| invalid.within(format_args!("call[{index}]")))
            })
    }

    fn check(&self) -> Result<(), Invalid> {
        self.http
            .check()
            .map_err(|invalid| invalid.within("http"))?;
        self.state
            .check()
            .map_err(|invalid| invalid.within("state"))?;
        self.history
            .check()
            .map_err(|invalid| invalid.within("history"))?;
        for &side in Side::VARIANTS {
            self.side(side)
                .check()
                .map_err(|invalid| invalid.within(side))?;
        }
        Invalid::unless_within("limits.calls", Some(self.limits.calls), 1..=1_000_000)?;
        Invalid::unless_within(
            "limits.participants",
            Some(self.limits.participants),
            1..=MAX_PARTICIPANTS as u32,
        )?;
        Invalid::unless_within(
            "limits.floor_rate",
            Some(self.limits.floor_rate),
            1..=10_000_000,
        )?;
        Invalid::unless_within(
            "limits.media_rate",
            Some(self.limits.media_rate),
            1..=10_000_000,
        )?;
        Invalid::unless_within("limits.workers", self.limits.workers, 1..=1024)?;
        self.check_standing_calls(&self.calls)
    }

    /// Finds what is wrong with these as all of this node's standing calls.
    pub fn check_standing_calls(&self, calls: &[CallBody]) -> Result<(), Invalid> {
        Invalid::unless(
            calls.len() <= self.limits.calls as usize,
            "call",
            "there are more than `limits.calls`",
        )?;

        if let Some(sip) = &self.sip {
            sip.check(&self.profiles)
                .map_err(|invalid| invalid.within("sip"))?;
        }
        self.check_groups(&self.groups, &self.calls, &self.profiles)?;

        let (mut ids, mut ports) = (HashSet::new(), HashSet::new());
        for (index, call) in calls.iter().enumerate() {
            let checked = self.check_standing_call(call, &mut ports);
            let checked = checked.and(Invalid::unless(
                ids.insert(&call.id),
                "id",
                "another call has it",
            ));
            checked.map_err(|invalid| invalid.within(format_args!("call[{index}]")))?;
        }
        Ok(())
    }

    /// `taken` holds the fixed ports of the calls before it.
    fn check_standing_call(
        &self,
        call: &CallBody,
        taken: &mut HashSet<SocketAddr>,
    ) -> Result<(), Invalid> {
        check_id(
            call.id
                .as_deref()
                .ok_or_else(|| Invalid::new("id", "is required"))?,
        )?;
        Invalid::unless(
            call.role.is_none(),
            "role",
            "cannot be set: a call with a controller is non-controlling",
        )?;
        let stays = call.idle_seconds.unwrap_or(0) == 0;
        Invalid::unless(
            stays,
            "idle_seconds",
            "must be 0 or left out: a standing call is never ended for silence",
        )?;
        self.check_call(call)?;
        let (mut own, mut sources) = (HashSet::new(), HashSet::new());
        for (field, kind, leg) in call.legs() {
            Invalid::unless(
                leg.sdp.is_none(),
                "sdp",
                "cannot be used in a standing call, which nobody answers",
            )
            .map_err(|invalid| invalid.within(&field))?;
            Invalid::unless(
                !leg.is_negotiated(kind),
                "floor",
                "is required in a standing call",
            )
            .map_err(|invalid| invalid.within(&field))?;
            let lacks_key = |it: Invalid| {
                Invalid::new(&it.field, "is required in a standing call").within(&field)
            };
            LegSetup::parse(leg, kind, None).map_err(lacks_key)?;
            let side = leg.side(kind);
            let Some((floor, media)) = leg
                .relay
                .as_ref()
                .map(|relay| (relay.floor.port(), relay.media.port()))
            else {
                continue;
            };
            let mut declared = leg
                .addresses()
                .in_full()
                .into_iter()
                .enumerate()
                .filter(|(_, address)| address.is_some());
            if kind != LegKind::Bearer
                && !declared.all(|source| sources.insert((side, floor, source)))
            {
                return Err(Invalid::new(
                    "relay",
                    "another leg on these ports has the same address",
                )
                .within(field));
            }
            let ports = [floor, media, media + 1]
                .map(|port| SocketAddr::new(self.side(side).address, port));
            if own.insert((side as u8, floor, media))
                && !ports.into_iter().all(|port| taken.insert(port))
            {
                return Err(Invalid::new(
                    "relay",
                    "another call or leg has fixed one of these ports",
                )
                .within(field));
            }
        }
        Ok(())
    }
}
