//! `/v1/groups`, and what a change of a group or of its call makes SIP send.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::agency::*;
use crate::support::{Peer, Relay, private_address};

#[track_caller]
fn ask(relay: &Relay, method: &str, id: &str, body: Value, status: u16) -> Value {
    let answer = relay.request(method, &format!("/v1/groups/{id}"), body.to_string());
    assert_eq!(answer.status, status, "{}", answer.body);
    answer.json()
}

#[test]
fn a_group_of_the_api_outlasts_the_process_and_its_call_follows_each_change() {
    let mut city = Agency::start("city", &private_address(), "");
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::new);
    ask(
        &city.relay,
        "PUT",
        "fire",
        json!({"uri": GROUP, "members": [alice.user()]}),
        201,
    );
    city.relay.restart(Signal::SIGKILL);
    let alices = city.calls_in(&mut alice);

    ask(
        &city.relay,
        "PATCH",
        "fire",
        json!({"members": [alice.user(), bob.user()]}),
        200,
    );
    let bobs = city.answers(&mut bob);
    ask(
        &city.relay,
        "PATCH",
        "fire",
        json!({"members": [bob.user()]}),
        200,
    );
    assert_eq!(city.core.confirm("BYE").header("Call-ID"), alices.call_id);

    city.relay
        .api("PATCH", "fire", json!({"call_type": "imminent_peril"}), 200);
    let (_, told) = city.core.answer(&bob.sdp(TERMS));
    assert_eq!(told.element("imminentperil-ind"), Some("true"));

    ask(&city.relay, "DELETE", "fire", Value::Null, 204);
    assert_eq!(city.core.confirm("BYE").header("Call-ID"), bobs.call_id);
    assert!(city.relay.calls().is_empty());
    city.core.send(&city.invite_by(&bob));
    assert!(
        city.core
            .expect("404 INVITE")
            .header("Warning")
            .contains("113")
    );
}

#[test]
fn a_wrong_group_is_refused_with_the_key_that_is_wrong() {
    let city = Agency::start(
        "city",
        &private_address(),
        &county_and_group(&private_address(), ""),
    );
    let above = json!({"partner": "county", "uri": "sip:flood@county.example"});
    let mut join = above.clone();
    join["user"] = "sip:city@county.example".into();
    for (keys, named) in [
        (json!({"uri": "fire"}), "uri"),
        (json!({"uri": "sip:a@b>\r\nForged: yes"}), "uri"),
        (json!({"partners": ["nobody"]}), "partners"),
        (json!({"members": ["sip:a@b", "sip:a@B"]}), "members"),
        (
            json!({"members": [{"user": "sip:a@b", "floor": "127.0.0.1:9"}]}),
            "floor",
        ),
        (json!({"regrouped": above, "join": join}), "join"),
    ] {
        let mut body = json!({"uri": "sip:police@a.example"});
        body.as_object_mut()
            .unwrap()
            .extend(keys.as_object().unwrap().clone());
        let problem = ask(&city.relay, "PUT", "police", body, 422);
        assert!(
            problem["detail"].as_str().unwrap().contains(named),
            "{problem}"
        );
    }
    ask(&city.relay, "PUT", "police", json!({"uri": GROUP}), 409);
    ask(&city.relay, "DELETE", "fire", Value::Null, 409);
    assert_eq!(
        city.relay.request("GET", "/v1/groups", "").json()["groups"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
}
