//! Damaged messages, floods and panics.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tracing::{Dispatch, Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::rig::*;
use super::text::Sip;
use crate::config::Side;

/// Panics in the middle of a procedure, where that writes a log line.
struct PanicOnce(Arc<AtomicBool>);

impl<S: Subscriber> Layer<S> for PanicOnce {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if event.metadata().target().contains("sip::group") && self.0.swap(false, Ordering::Relaxed)
        {
            panic!("a fault that this test has asked for");
        }
    }
}

#[test]
fn a_panic_in_a_procedure_costs_its_request_and_no_call_or_dialog() {
    let is_armed = Arc::new(AtomicBool::new(false));
    // With only one subscriber in the process, tracing would let another test's thread switch a log line off for all.
    let _second = Dispatch::new(tracing_subscriber::registry());
    let _subscribed = tracing::subscriber::set_default(
        tracing_subscriber::registry().with(PanicOnce(is_armed.clone())),
    );
    let mut rig = Rig::new("");
    let [mut county, mut alice, _] = rig.call_from_county();
    let before = serde_json::to_value(rig.call()).unwrap();

    is_armed.store(true, Ordering::Relaxed);
    rig.core_sends(&rig.invite_by("alice"));
    assert_eq!((rig.kinds(), rig.faults()), (vec!["503 INVITE".into()], 1));
    assert_eq!(serde_json::to_value(rig.call()).unwrap(), before);

    rig.core_sends(&alice.request("BYE"));
    rig.county_sends(&county.request("BYE"));
    assert_eq!(rig.kinds(), ["200 BYE"; 2]);
    assert!(!rig.has_a_controller() && rig.present() == ["bob"]);
}

#[test]
fn damaged_messages_cause_no_panic_and_leave_nothing_behind() {
    let (mut rig, mut random) = (Rig::new(""), StdRng::seed_from_u64(24379));
    let [mut county, mut alice, _] = rig.call_from_county();
    let mut ours = rig.invite_by("bob");
    for _ in 0..1500 {
        let sdp = rig.sdp();
        let (side, message) = match random.random_range(0..6) {
            0 => (
                Side::Local,
                rig.invite_by("bob")
                    .with("Supported", "timer")
                    .with("Session-Expires", "95"),
            ),
            1 => (
                Side::Partner,
                rig.invite_by_county()
                    .with("Record-Route", "<sip:a;lr>, <sip:b>"),
            ),
            2 => (
                Side::Local,
                alice
                    .request("INVITE")
                    .with_sdp_and_info(&sdp, &[("emergency-ind", "true")]),
            ),
            3 => (
                Side::Partner,
                county.request("UPDATE").with("Min-SE", "4294967295"),
            ),
            4 => (
                Side::Local,
                Sip::request("SUBSCRIBE", CORE_AT, &user("alice"), GROUP)
                    .with("Event", "conference"),
            ),
            _ => (
                Side::Local,
                ours.response([183, 200, 422][random.random_range(0..3)], CORE_AT)
                    .with("RSeq", "1")
                    .with_sdp(&sdp),
            ),
        };
        // The SDP stays whole, so that no address in it can change.
        let text = message.text();
        let whole = text.find(&sdp).map_or(0..0, |at| at..at + sdp.len());
        let mut octets = text.into_bytes();
        for _ in 0..random.random_range(1..4) {
            let at = random.random_range(0..octets.len());
            if !whole.contains(&at) {
                octets[at] = b"\0\r\n ;:<>\"%@,=9\xff"[random.random_range(0..15)];
            }
        }
        rig.receive_octets(side, octets);
        rig.wait(0.1);
        if let Some((_, sent)) = rig
            .sent
            .drain(..)
            .rfind(|(_, sent)| sent.kind() == "INVITE")
        {
            ours = sent;
        }
    }
    rig.wait(2.0 * 86_400.0);
    assert_eq!(
        (rig.faults(), rig.call().is_none(), rig.deadline()),
        (0, true, None)
    );
}

#[test]
fn a_flood_from_one_side_is_refused_at_its_limit_while_the_other_side_is_served() {
    let mut rig = Rig::configured(&format!(
        "identity = 'sip:mcptt@city.example'\nmax_megabytes = 1\n\
         [sip.partners.county]\nidentity = '{COUNTY}'\naddress = '{COUNTY_AT}'\n\
         [[group]]\nid = 'fire'\nuri = '{GROUP}'\nkind = 'chat'\npartners = ['county']\nmembers = ['{}']",
        user("alice")
    ));
    for _ in 0..1000 {
        rig.county_sends(
            &rig.invite_by_county()
                .with("Subject", &"x".repeat(2000))
                .with_body(
                    "application/vnd.3gpp.mcptt-info+xml",
                    &super::text::info(&[("mcptt-request-uri", GROUP)]),
                ),
        );
    }
    let kinds = rig.kinds();
    assert_eq!((&*kinds[0], &*kinds[999]), ("488 INVITE", "503 INVITE"));
    rig.calls_in(&rig.invite_by("alice"));

    rig.wait(40.0);
    rig.county_sends(&rig.invite_by_county());
    rig.take("200 INVITE");
}
