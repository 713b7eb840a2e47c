//! Redis and Sentinels with TLS, as they are set up by default.

use std::fs;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};
use serde_json::json;
use tempfile::TempDir;

use crate::support::*;

/// A self-signed certificate with CA:TRUE, as `openssl req -x509` makes it.
struct Identity(TempDir);

impl Identity {
    fn new(name: &str, last_year: i32) -> Self {
        let mut wishes = CertificateParams::new([name.to_owned()]).unwrap();
        wishes.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        wishes.not_after = date_time_ymd(last_year, 1, 1);
        let (key, folder) = (KeyPair::generate().unwrap(), TempDir::new().unwrap());
        fs::write(
            folder.path().join("crt"),
            wishes.self_signed(&key).unwrap().pem(),
        )
        .unwrap();
        fs::write(folder.path().join("key"), key.serialize_pem()).unwrap();
        Self(folder)
    }

    /// In quotation marks.
    fn file(&self, name: &str) -> String {
        format!("{:?}", self.0.path().join(name))
    }

    /// A Redis that shows this certificate, and wants the other from its clients.
    fn serve(&self, host: &str, client: &Self) -> Redis {
        let (certificate, key, clients) = (self.file("crt"), self.file("key"), client.file("crt"));
        let files =
            format!("tls-cert-file {certificate}\ntls-key-file {key}\ntls-ca-cert-file {clients}");
        Redis::with(host, &format!("port 0\ntls-port 6379\n{files}"))
    }

    fn as_client(&self) -> String {
        format!(
            "tls_certificate = {}\ntls_key = {}\n",
            self.file("crt"),
            self.file("key")
        )
    }
}

fn table(host: &str, trusted: &Identity) -> String {
    format!(
        "[state]\nurl = 'rediss://{host}'\nca_file = {}\n",
        trusted.file("crt")
    )
}

#[track_caller]
fn stores(relay: &Relay) {
    eventually("the relay to serve", || relay.is_ready().then_some(()));
    relay.api("PUT", "c", json!({}), 201);
    relay.await_metric("state_unsaved_calls", &[], 0.0);
    relay.await_metric("state_up", &[], 1.0);
}

#[track_caller]
fn is_refused(table: &str, words: &str) {
    let relay = Relay::apart(table);
    eventually(words, || relay.log_text().contains(words).then_some(()));
    assert!(!relay.is_ready());
}

#[test]
#[ignore = "needs redis-server"]
fn a_self_signed_redis_that_wants_a_client_certificate_needs_no_system_bundle() {
    let host = private_address();
    let [own, client, other] =
        [host.as_str(), "relay", host.as_str()].map(|name| Identity::new(name, 4000));
    let _redis = own.serve(&host, &client);
    is_refused(&table(&host, &own), "state.tls_certificate");
    is_refused(
        &(table(&host, &other) + &client.as_client()),
        "state.ca_file",
    );
    let toml = sides(&private_address()) + &table(&host, &own) + &client.as_client();
    stores(&Relay::launch(
        &["env", "SSL_CERT_FILE=/absent"],
        &Relay::configuration(&toml),
    ));
}

#[test]
#[ignore = "needs redis-server and openssl"]
fn a_client_certificate_without_extensions_is_for_redis_to_judge() {
    let host = private_address();
    let [own, authority, client, stranger] =
        [host.as_str(), "authority", "relay", "relay"].map(|name| Identity::new(name, 4000));
    let [key, certificate] = ["key", "crt"].map(|name| client.file(name));
    let [authoritys_key, authoritys] = ["key", "crt"].map(|name| authority.file(name));
    let sign = format!(
        "openssl req -new -subj /CN=relay -key {key} | openssl x509 -req -CA {authoritys} -CAkey {authoritys_key} -out {certificate}"
    );
    let signing = Command::new("sh").args(["-c", &sign]).output().unwrap();
    assert!(signing.status.success(), "{signing:?}");
    let _redis = own.serve(&host, &authority);
    stores(&Relay::apart(&(table(&host, &own) + &client.as_client())));
    is_refused(&(table(&host, &own) + &stranger.as_client()), "alert");
}

#[test]
#[ignore = "needs redis-server"]
fn a_pinned_certificate_still_needs_its_name_and_its_dates() {
    let client = Identity::new("relay", 4000);
    for (name, last_year, words) in [
        (Some("other.example"), 4000, "not valid for name"),
        (None, 2001, "expired"),
    ] {
        let host = private_address();
        let own = Identity::new(name.unwrap_or(&host), last_year);
        let _redis = own.serve(&host, &client);
        is_refused(&(table(&host, &own) + &client.as_client()), words);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn the_primary_at_a_sentinels_address_may_have_the_name_in_the_url() {
    let [own, client] = ["calls.example", "relay"].map(|name| Identity::new(name, 4000));
    let redis = own.serve(&private_address(), &client);
    let sentinel = Redis::sentinel("calls.example", &redis);
    let sentinels = format!("sentinels = ['redis://{}']\n", sentinel.host);
    stores(&Relay::apart(
        &(table("calls.example", &own) + &client.as_client() + &sentinels),
    ));
}
