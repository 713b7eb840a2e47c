//! Two relays whose SIP is lost, repeated and reordered, while members come, go and declare emergencies.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::rig::*;
use super::text::{Dialog, Sip};
use crate::config::Side;

const MEMBERS: [&str; 2] = ["alice", "bob"];

/// A relay, with members who answer every request at once.
struct Agency {
    rig: Rig,
    group: &'static str,
    dialogs: BTreeMap<String, Dialog>,
    /// What each member believes of the call.
    is_emergency: BTreeMap<String, bool>,
}

impl Agency {
    fn new(us: &str, them: &str, group: &'static str, keys: &str) -> Self {
        let rig = Rig::configured(&format!(
            "identity = 'sip:mcptt@{us}.example'\n\
             [sip.partners.{them}]\nidentity = 'sip:mcptt@{them}.example'\naddress = '{COUNTY_AT}'\n\
             [[group]]\nid = 'fire'\nuri = '{group}'\npartners = ['{them}']\nmembers = {:?}\n{keys}",
            MEMBERS.map(user)
        ));
        Self {
            rig,
            group,
            dialogs: BTreeMap::new(),
            is_emergency: BTreeMap::new(),
        }
    }

    fn act(&mut self, random: &mut StdRng) {
        let (member, sdp) = (user(MEMBERS[random.random_range(0..2)]), self.rig.sdp());
        let request = match (self.dialogs.get_mut(&member), random.random_range(0..8)) {
            (_, 0) => return self.rig.restart(),
            (None, _) | (_, 1) => {
                Sip::request("INVITE", CORE_AT, &member, self.group).with_sdp(&sdp)
            }
            (Some(_), 2 | 3) => self.dialogs.remove(&member).unwrap().request("BYE"),
            (Some(dialog), choice) => {
                self.is_emergency.insert(member, choice > 5);
                dialog
                    .request("INVITE")
                    .with_sdp_and_info(&sdp, &[("emergency-ind", &(choice > 5).to_string())])
            }
        };
        self.rig.core_sends(&request);
    }

    /// Has the members answer, and returns what is for the other relay.
    fn exchange(&mut self) -> Vec<Sip> {
        let mut for_partner = Vec::new();
        while !self.rig.sent.is_empty() {
            match self.rig.sent.remove(0) {
                (flow, message) if flow.side == Side::Partner => for_partner.push(message),
                (_, message) => self.on_message(&message),
            }
        }
        for_partner
    }

    fn on_message(&mut self, message: &Sip) {
        let member = message
            .uri(if message.status().is_some() {
                "From"
            } else {
                "To"
            })
            .to_owned();
        let is_current = self
            .dialogs
            .get(&member)
            .is_some_and(|dialog| dialog.call_id == message.header("Call-ID"));
        match &*message.kind() {
            "200 INVITE" => {
                let mut dialog = Dialog::of_caller(message, CORE_AT);
                self.rig.core_sends(&dialog.request("ACK"));
                if !is_current {
                    self.dialogs.insert(member.clone(), dialog);
                    self.is_emergency.insert(member, false);
                }
            }
            "INVITE" => {
                if message.begins_a_dialog() {
                    self.dialogs
                        .insert(member.clone(), Dialog::of_callee(message, CORE_AT));
                    self.is_emergency.insert(member.clone(), false);
                }
                if let Some(value) = message.element("emergency-ind") {
                    self.is_emergency.insert(member, value == "true");
                }
                self.rig
                    .core_sends(&message.response(200, CORE_AT).with_sdp(&self.rig.sdp()));
            }
            "BYE" => {
                if is_current {
                    self.dialogs.remove(&member);
                }
                self.rig.core_sends(&message.response(200, CORE_AT));
            }
            _ => {}
        }
    }

    fn partner_dialogs(&self) -> Vec<String> {
        let call = self.rig.call().unwrap_or_default();
        let legs = call.participants.iter().chain(call.controller.as_deref());
        let towards_partner = legs.filter(|leg| leg.partner.is_some());
        towards_partner
            .map(|leg| leg.dialog.as_ref().expect("a dialog").call_id.clone())
            .collect()
    }
}

struct Pair {
    agencies: [Agency; 2],
    /// Each message with the agency that it is for.
    on_the_way: Vec<(usize, Sip)>,
    random: StdRng,
}

impl Pair {
    fn run(&mut self, seconds: u32, trouble: f64) {
        for _ in 0..seconds * 4 {
            for (index, agency) in self.agencies.iter_mut().enumerate() {
                agency.rig.wait(0.25);
                self.on_the_way.extend(
                    agency
                        .exchange()
                        .into_iter()
                        .map(|message| (1 - index, message)),
                );
            }
            for (to, message) in std::mem::take(&mut self.on_the_way) {
                let [is_delivered, comes_later] =
                    [1.0 - trouble, trouble].map(|odds| self.random.random_bool(odds));
                let (kind, call_id) = (message.kind(), message.header("Call-ID"));
                println!(
                    "{:?} to {to}: {kind} {call_id} {} {is_delivered}",
                    self.agencies[to].rig.now,
                    message.sequence()
                );
                if is_delivered {
                    self.agencies[to].rig.county_sends(&message);
                }
                if comes_later {
                    self.on_the_way.push((to, message));
                }
            }
        }
    }
}

#[test]
fn whatever_is_lost_they_come_to_agree_and_in_the_end_nothing_is_left() {
    let seeds = std::env::var("MCPTT_SEEDS").map_or(20, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let regrouped = format!("regrouped = {{ partner = 'county', uri = '{THEIR_GROUP}' }}");
        let mut pair = Pair {
            agencies: [
                Agency::new("city", "county", GROUP, &regrouped),
                Agency::new("county", "city", THEIR_GROUP, ""),
            ],
            on_the_way: Vec::new(),
            random: StdRng::seed_from_u64(seed),
        };
        for _ in 0..20 {
            let (which, seconds) = (
                pair.random.random_range(0..2),
                pair.random.random_range(1..4),
            );
            pair.agencies[which].act(&mut pair.random);
            pair.run(seconds, 0.3);
        }
        pair.run(250, 0.0);

        let [city, county] = &pair.agencies;
        assert_eq!(
            city.partner_dialogs(),
            county.partner_dialogs(),
            "seed {seed}"
        );
        if city.rig.has_a_controller() {
            assert_eq!(city.rig.call_type(), county.rig.call_type(), "seed {seed}");
        }
        for agency in &mut pair.agencies {
            let is_emergency = agency.rig.call_type() == Some(crate::floor::CallType::Emergency);
            let mut present: Vec<String> =
                agency.rig.present().iter().map(|name| user(name)).collect();
            present.retain(|user| !user.contains("fire"));
            assert_eq!(
                present,
                Vec::from_iter(agency.dialogs.keys().cloned()),
                "seed {seed}"
            );
            for (member, mut dialog) in std::mem::take(&mut agency.dialogs) {
                assert_eq!(
                    agency.is_emergency[&member], is_emergency,
                    "seed {seed}: {member}"
                );
                agency.rig.core_sends(&dialog.request("BYE"));
            }
        }
        pair.run(250, 0.0);
        for Agency { rig, .. } in &pair.agencies {
            assert_eq!(
                (rig.call().is_none(), rig.deadline(), rig.faults()),
                (true, None, 0),
                "seed {seed}"
            );
        }
    }
}
