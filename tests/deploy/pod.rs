//! The chart's pod, with its files, its environment and its probes, as a plain process.

use std::collections::HashMap;
use std::fs;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpStream, UdpSocket};

use serde_json::Value;
use tempfile::TempDir;

use crate::chart::{MONITORED, PAIR, Release, SENTINELS, SIP, TLS};
use crate::image::Container;
use crate::support::{eventually, private_address};
use crate::tools::{Run, Running, free_endpoint, get, items, string, tool};

const TOKEN: &str = "a-token-that-is-long-enough-for-anyone";

/// The content of each key that the operator's Secrets have. One certificate serves as its own authority.
fn secret_keys() -> HashMap<&'static str, String> {
    let folder = TempDir::new().unwrap();
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=relay -keyout key -out crt";
    tool("openssl")
        .args(request.split(' '))
        .current_dir(&folder)
        .succeeds();
    let [key, certificate] =
        ["key", "crt"].map(|name| fs::read_to_string(folder.path().join(name)).unwrap());
    let certificates = [
        ("tls.crt", certificate.clone()),
        ("ca.crt", certificate),
        ("tls.key", key),
    ];
    certificates
        .into_iter()
        .chain([("token", TOKEN.into()), ("password", "password".into())])
        .collect()
}

struct Pod {
    release: Release,
    container: Container,
    api: SocketAddr,
    status: SocketAddr,
}

impl Pod {
    fn with(more: &[&str]) -> Self {
        let (api, sides) = (free_endpoint(), private_address());
        let status = SocketAddr::new(api.ip(), api.port() ^ 1);
        let http = format!(
            "http.address={},http.port={},http.statusPort={}",
            api.ip(),
            api.port(),
            status.port()
        );
        let sides = format!("local.address={sides},partner.address={sides}");
        let release = Release::with(&[&[MONITORED, &http, &sides], more].concat());

        let (pod, mut container) = (&release.pod()["spec"], Container::new(Vec::new()));
        let (own, operators) = (release.one("Secret"), secret_keys());
        for variable in items(&pod["containers"][0]["env"]) {
            container.environment.insert(
                string(&variable["name"]).into(),
                string(&variable["value"]).into(),
            );
        }
        for mount in items(&pod["containers"][0]["volumeMounts"]) {
            let folder = string(&mount["mountPath"]);
            fs::remove_dir_all(container.path(folder))
                .expect("the image has the folder that is mounted over");
            fs::create_dir(container.path(folder)).unwrap();
            let volumes = items(&pod["volumes"]).filter(|volume| volume["name"] == mount["name"]);
            for secret in volumes
                .flat_map(|volume| items(&volume["projected"]["sources"]))
                .map(|one| &one["secret"])
            {
                for item in items(&secret["items"]) {
                    let (key, is_own) = (
                        string(&item["key"]),
                        secret["name"] == own["metadata"]["name"],
                    );
                    let content = if is_own {
                        string(&own["stringData"][key])
                    } else {
                        &operators[key]
                    };
                    container.write(&format!("{folder}/{}", string(&item["path"])), content);
                }
            }
        }
        Self {
            release,
            container,
            api,
            status,
        }
    }

    fn spec(&self) -> &Value {
        &self.release.pod()["spec"]["containers"][0]
    }

    fn arguments(&self) -> Vec<String> {
        items(&self.spec()["args"])
            .map(|word| string(word).into())
            .collect()
    }

    /// Asks as the kubelet and Prometheus do: by the name of a port, with no credentials.
    fn ask(&self, request: &Value) -> Option<(u16, String)> {
        let port = items(&self.spec()["ports"])
            .find(|port| port["name"] == request["port"])
            .unwrap();
        get(
            &format!(
                "http://{}:{}{}",
                self.status.ip(),
                port["containerPort"],
                string(&request["path"])
            ),
            &[],
        )
    }

    fn probe(&self, name: &str) -> bool {
        self.ask(&self.spec()[name]["httpGet"])
            .is_some_and(|(status, _)| status == 200)
    }

    fn start(&self) -> Running {
        let mut relay = self.container.run(self.arguments()).start();
        eventually("the probes to pass", || {
            relay.assert_alive();
            ["startupProbe", "livenessProbe", "readinessProbe"]
                .iter()
                .all(|name| self.probe(name))
                .then_some(())
        });
        let (_, metrics) = self
            .ask(&self.release.one("ServiceMonitor")["spec"]["endpoints"][0])
            .unwrap();
        assert!(metrics.contains("mcptt_relay_build_info"), "{metrics}");
        relay
    }

    fn exec(&self, arguments: &[&str]) -> String {
        self.container
            .run(arguments.iter().map(|word| word.to_string()).collect())
            .succeeds()
    }
}

#[test]
#[ignore = "needs helm, yq and openssl"]
fn with_a_token_it_serves_and_a_drain_makes_it_unready_but_not_dead() {
    let pod = Pod::with(&["standingCalls=[[call]]\nid = 'standing'"]);
    let _relay = pod.start();
    let target = format!("http://{}", pod.api);
    assert_eq!(get(&format!("{target}/v1/calls"), &[]).unwrap().0, 401);
    assert!(
        pod.exec(&["calls", "list", "--target", &target])
            .contains("standing")
    );

    let call = format!("{target}/v1/calls/running");
    ureq::put(call)
        .config()
        .proxy(None)
        .build()
        .header("Authorization", format!("Bearer {TOKEN}"))
        .send("{}")
        .unwrap();
    pod.exec(&["drain", "--target", &target]);
    assert_eq!(
        [pod.probe("readinessProbe"), pod.probe("livenessProbe")],
        [false, true]
    );
}

#[test]
#[ignore = "needs helm, yq and openssl"]
fn with_client_certificates_probes_still_pass() {
    let pod = Pod::with(&[TLS, "http.tokenSecret="]);
    let _relay = pod.start();
    assert!(
        get(&format!("http://{}/v1/calls", pod.api), &[]).is_none_or(|(status, _)| status != 200)
    );
}

#[test]
#[ignore = "needs helm, yq and openssl"]
fn with_no_token_it_answers_to_the_names_of_its_service() {
    let pod = Pod::with(&["http.tokenSecret=,http.allowUnauthenticated=true"]);
    let _relay = pod.start();
    let status = |host| {
        get(&format!("http://{}/v1/calls", pod.api), &[("Host", host)])
            .unwrap()
            .0
    };
    assert_eq!(status("north-mcptt-relay.voice.svc:9380"), 200);
    assert_ne!(status("elsewhere.example:9380"), 200);
}

#[test]
#[ignore = "needs helm, yq and openssl"]
fn check_accepts_each_configuration_for_redis() {
    let floating = "state.redis.floatingAddresses={192.0.2.10}";
    for more in [&[PAIR][..], &[PAIR, floating], &[SENTINELS, floating]] {
        let pod = Pod::with(more);
        assert!(
            pod.exec(&["check", "--config", pod.arguments().last().unwrap()])
                .contains("is valid"),
            "{more:?}"
        );
    }
}

#[test]
#[ignore = "needs helm, yq and openssl"]
fn with_sip_it_has_its_groups_and_listens_on_every_port_that_it_lists() {
    let pod = Pod::with(&[
        SIP,
        "sip.groups=[[group]]\nid = 'fire'\nuri = 'sip:fire@a.example'",
    ]);
    let _relay = pod.start();
    let token = format!("Bearer {TOKEN}");
    let group = get(
        &format!("http://{}/v1/groups/fire", pod.api),
        &[("Authorization", &token)],
    );
    assert_eq!(group.unwrap().0, 200);

    let config = pod.release.config();
    let host = config["local"]["address"].as_str().unwrap();
    let ports = Vec::from_iter(
        items(&pod.spec()["ports"]).filter(|port| string(&port["name"]).starts_with("sip")),
    );
    assert_eq!(ports.len(), 6);
    for port in ports {
        let address = format!("{host}:{}", port["containerPort"]);
        if port["protocol"] == "UDP" {
            assert_eq!(
                UdpSocket::bind(address).unwrap_err().kind(),
                ErrorKind::AddrInUse
            );
        } else {
            TcpStream::connect(address).unwrap();
        }
    }
}
