//! The Helm chart, rendered by helm and validated against the schemas of Kubernetes and the Prometheus Operator.

use std::fs;
use std::process::Output;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::text;
use crate::tools::{Run, items, read, string, tool, yaml, yaml_file};

const CHART: &str = "deploy/helm/mcptt-relay";

/// The least that must be set, and these.
fn settings(more: &[&str]) -> Vec<String> {
    let least = "image.repository=relay,local.address=192.0.2.1,partner.address=192.0.2.2,http.tokenSecret=token";
    [least]
        .iter()
        .chain(more)
        .flat_map(|setting| ["--set", setting])
        .map(String::from)
        .collect()
}

fn template(chart: &str, more: &[&str]) -> Output {
    tool("helm")
        .args(["template", "north", chart, "--namespace", "voice"])
        .args(settings(more))
        .finish("")
}

pub struct Release(Vec<Value>);

impl Release {
    #[track_caller]
    pub fn with(more: &[&str]) -> Self {
        Self::of(CHART, more)
    }

    #[track_caller]
    fn of(chart: &str, more: &[&str]) -> Self {
        let output = template(chart, more);
        assert!(output.status.success(), "{}", text(&output.stderr));
        Self(yaml(&text(&output.stdout)))
    }

    fn all(&self, kind: &str) -> Vec<&Value> {
        self.0
            .iter()
            .filter(|object| object["kind"] == kind)
            .collect()
    }

    #[track_caller]
    pub fn one(&self, kind: &str) -> &Value {
        let [object] = self.all(kind)[..] else {
            panic!("not one {kind}")
        };
        object
    }

    pub fn pod(&self) -> &Value {
        &self.one("StatefulSet")["spec"]["template"]
    }

    pub fn config(&self) -> toml::Table {
        string(&self.one("Secret")["stringData"]["relay.toml"])
            .parse()
            .unwrap()
    }
}

pub const MONITORED: &str = "monitoring.serviceMonitor.enabled=true,monitoring.rules.enabled=true,monitoring.dashboards.enabled=true";
pub const TLS: &str = "http.tlsSecret=tls,http.clientCaSecret=clients";
pub const PAIR: &str = "state.redis.url=rediss://127.0.0.1:1,state.redis.passwordSecret=redis,\
                        state.redis.caSecret=redis-ca,state.redis.apiUrl=https://127.0.0.1:9380";
pub const SENTINELS: &str = "state.redis.url=redis://relay@primary,state.redis.sentinelPasswordSecret=sentinel,\
                             state.redis.sentinels={redis://127.0.0.1:1,redis://127.0.0.1:2}";
pub const SIP: &str = "sip.enabled=true,sip.identity=sip:mcptt@a.example,sip.participating=sip:p@127.0.0.1:5080,\
                       sip.tls.secret=sip,sip.tls.caSecret=sip-ca,sip.sessionSeconds=90,sip.trust={127.0.0.0/8},\
                       sip.partners.b.identity=sip:mcptt@b.example,sip.partners.b.address=127.0.0.2,\
                       sip.partners.b.transport=tls,sip.partners.b.username=a,sip.partners.b.passwordSecret=b";
const PLACED: &str = "nodeSelector.site=north,tolerations[0].key=voice,tolerations[0].operator=Exists,\
                      priorityClassName=high,image.pullSecrets[0]=pull,podAnnotations.team=voice,\
                      state.volume.storageClassName=fast,monitoring.rules.labels.release=prometheus";

fn selects(selector: &Value, object: &Value) -> bool {
    selector
        .as_object()
        .unwrap()
        .iter()
        .all(|(label, value)| object["metadata"]["labels"][label] == *value)
}

#[test]
#[ignore = "needs helm and yq"]
fn helm_lints_it_and_its_version_is_ours() {
    tool("helm")
        .args(["lint", "--strict", CHART])
        .args(settings(&[MONITORED, SIP]))
        .succeeds();
    assert_eq!(
        yaml_file(&format!("{CHART}/Chart.yaml"))["appVersion"],
        env!("CARGO_PKG_VERSION")
    );
}

#[test]
#[ignore = "needs helm, yq, kubernetes-validate and cloudcoil"]
fn every_object_fits_its_schema() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("objects.yaml");
    for more in [
        &[MONITORED, TLS, PLACED, SIP][..],
        &[MONITORED, PAIR, SENTINELS],
    ] {
        let (custom, core): (Vec<_>, Vec<_>) = Release::with(more)
            .0
            .into_iter()
            .partition(|object| object["apiVersion"] == "monitoring.coreos.com/v1");
        fs::write(
            &file,
            core.iter()
                .map(|object| format!("---\n{object}\n"))
                .collect::<String>(),
        )
        .unwrap();
        // The oldest that the chart takes, and the newest.
        for version in ["1.27", "1.37"] {
            let report = tool("kubernetes-validate")
                .args(["--strict", "-k", version])
                .arg(&file)
                .succeeds();
            assert_eq!(
                report.matches("passed for resource").count(),
                core.len(),
                "{report}"
            );
        }
        let checked = tool("python3")
            .arg("tests/deploy/validate_monitors.py")
            .given(&json!(custom).to_string());
        assert_eq!(checked, "PrometheusRule\nServiceMonitor\n");
    }
}

#[test]
#[ignore = "needs helm and yq"]
fn the_packaged_chart_carries_the_rules_and_dashboards_unchanged() {
    let folder = TempDir::new().unwrap();
    tool("helm")
        .args(["package", CHART, "--destination"])
        .arg(folder.path())
        .succeeds();
    let package = fs::read_dir(&folder)
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    let release = Release::of(package.to_str().unwrap(), &[MONITORED]);
    assert_eq!(
        release.one("PrometheusRule")["spec"],
        yaml_file("grafana/alerts.yml")
    );
    let dashboards = release.one("ConfigMap");
    assert_eq!(dashboards["metadata"]["labels"]["grafana_dashboard"], "1");
    for name in ["overview.json", "detail.json", "runbook.json"] {
        assert!(
            dashboards["data"][format!("mcptt-relay-{name}")]
                == read(&format!("grafana/dashboards/{name}"))
        );
    }
}

#[test]
#[ignore = "needs helm and yq"]
fn the_monitor_reaches_every_pod_under_the_names_that_the_rules_expect() {
    let release = Release::with(&[MONITORED, PAIR]);
    let monitor = &release.one("ServiceMonitor")["spec"];
    let mut services = release.all("Service");
    assert!(
        services
            .iter()
            .all(|service| selects(&service["spec"]["selector"], release.pod()))
    );
    services.retain(|service| selects(&monitor["selector"]["matchLabels"], service));
    let [service] = services[..] else {
        panic!("a second service would have every pod scraped twice")
    };

    assert_eq!(
        service["metadata"]["labels"][string(&monitor["jobLabel"])],
        "mcptt-relay"
    );
    assert_eq!(service["spec"]["publishNotReadyAddresses"], true);
    assert_eq!(
        service["spec"]["ports"][0]["name"],
        monitor["endpoints"][0]["port"]
    );
    let pair = &monitor["endpoints"][0]["relabelings"][0];
    assert_eq!(pair["targetLabel"], "pair");
    assert_eq!(
        pair["replacement"].as_str(),
        release.config()["state"]["pair"].as_str()
    );
}

#[test]
#[ignore = "needs helm and yq"]
fn one_node_has_a_volume_and_a_pair_is_upgraded_by_hand() {
    let shape = |release: &Release| {
        let set = &release.one("StatefulSet")["spec"];
        assert_eq!(set["template"]["spec"]["hostNetwork"], true);
        json!([
            set["replicas"],
            set["updateStrategy"]["type"],
            items(&set["volumeClaimTemplates"]).count()
        ])
    };
    let single = Release::with(&[]);
    assert_eq!(shape(&single), json!([1, "RollingUpdate", 1]));
    assert_eq!(shape(&Release::with(&[PAIR])), json!([2, "OnDelete", 0]));
    assert!(
        single
            .0
            .iter()
            .all(|object| object["apiVersion"] != "monitoring.coreos.com/v1"),
        "it needs no operator"
    );
}

#[test]
#[ignore = "needs helm and yq"]
fn a_release_on_redis_has_two_pods_only_if_an_address_chooses_between_them() {
    let any = json!({"address": "0.0.0.0", "advertise": "203.0.113.1"});
    let [own, other, loopback] =
        ["192.0.2.1", "2001:db8::1", "::1"].map(|address| json!({"address": address}));
    // The two sides and the value; then the pods, and the key, which is left out where it is the relay's default.
    for (local, partner, named, pods, key) in [
        (&own, &other, json!(null), 2, json!(null)),
        (&own, &any, json!(null), 2, json!(["192.0.2.1"])),
        (&any, &any, json!(null), 1, json!([])),
        (&any, &loopback, json!(null), 1, json!([])),
        (
            &any,
            &any,
            json!(["203.0.113.1"]),
            2,
            json!(["203.0.113.1"]),
        ),
        (&own, &other, json!([]), 1, json!([])),
    ] {
        let values = json!({
            "image": {"repository": "relay"},
            "http": {"tokenSecret": "token"},
            "local": local,
            "partner": partner,
            "state": {"redis": {"url": "redis://127.0.0.1:1", "floatingAddresses": named}},
        });
        let release = Release(yaml(
            &tool("helm")
                .args(["template", CHART, "--values", "-"])
                .given(&values.to_string()),
        ));
        let set = &release.one("StatefulSet")["spec"];
        assert_eq!(set["replicas"], pods, "{values}");
        assert_eq!(
            set["updateStrategy"]["type"],
            if pods == 2 {
                "OnDelete"
            } else {
                "RollingUpdate"
            },
            "{values}"
        );
        assert!(
            set["volumeClaimTemplates"].is_null(),
            "an upgrade cannot add a claim: {values}"
        );
        assert_eq!(
            json!(release.config())["state"]["floating_addresses"],
            key,
            "{values}"
        );
    }
}

#[test]
#[ignore = "needs helm and yq"]
fn values_become_the_configuration_and_a_change_replaces_the_pod() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("values.yaml");
    // Numbers from a file reach a template as floats.
    let values = "limits: {calls: 1000000}\nlocal: {dscp: 40, allow: [192.0.2.0/24]}\nhttp: {address: '::', port: 9400}";
    fs::write(&file, values).unwrap();
    let rendered = tool("helm")
        .args(["template", CHART, "--values"])
        .arg(file)
        .args(settings(&[]))
        .succeeds();
    let release = Release(yaml(&rendered));
    let config = release.config();
    assert_eq!(config["limits"]["calls"].as_integer(), Some(1_000_000));
    assert_eq!(config["local"]["dscp"].as_integer(), Some(40));
    assert_eq!(config["local"]["allow"][0].as_str(), Some("192.0.2.0/24"));
    assert_eq!(config["http"]["listen"].as_str(), Some("[::]:9400"));

    let annotations = |more| Release::with(more).pod()["metadata"]["annotations"].clone();
    assert_ne!(annotations(&[]), annotations(&["log.level=debug"]));
}

#[test]
#[ignore = "needs helm"]
fn wrong_values_are_refused_with_the_reason() {
    for (setting, reason) in [
        ("image.repository=", "image.repository is required"),
        ("local.address=", "local.address is required"),
        ("partner.address=", "partner.address is required"),
        ("http.tokenSecret=", "set http.tokenSecret"),
        ("http.clientCaSecret=clients", "needs http.tlsSecret"),
        ("http.tokenSecrte=token", "tokenSecrte"),
        ("http.port=80", "port"),
        ("sip.enabled=true", "sip.identity is required"),
        ("sip.groups=x", "need sip.enabled"),
        (&format!("{SIP},sip.tls.caSecret="), "go together"),
        (&format!("{SIP},sip.tls.partnerPort=null"), "b uses TLS"),
        (
            &format!("{SIP},sip.partners.b.password_file=x"),
            "password_file",
        ),
        ("local.ports=20000:25999", "ports"),
        (
            "state.redis.url=redis://primary,state.redis.floatingAddresses={127.0.0.1}",
            "cannot float",
        ),
        (
            "state.redis.url=redis://primary,state.redis.floatingAddresses={192.0.2.1/24}",
            "floatingAddresses",
        ),
        (
            "state.redis.url=redis://primary,state.redis.sentinels={sentinel:26379}",
            "sentinels",
        ),
        (
            "state.redis.url=redis://primary,state.redis.sentinelPasswordSecret=sentinel",
            "needs state.redis.sentinels",
        ),
        (
            "state.redis.sentinels={redis://sentinel:26379}",
            "need state.redis.url",
        ),
    ] {
        let output = template(CHART, &[setting]);
        let errors: String = text(&output.stderr)
            .lines()
            .filter(|line| !line.contains("symbolic link"))
            .collect();
        assert!(
            !output.status.success() && errors.contains(reason),
            "{setting}: {errors}"
        );
    }
}

#[test]
#[ignore = "needs helm and yq"]
fn the_values_in_the_manual_are_enough() {
    let manual = read("docs/install.md");
    let blocks = manual.split("```yaml\n").skip(1);
    let values: String = blocks
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    let release = Release(yaml(
        &tool("helm")
            .args(["template", "north", CHART, "--values", "-"])
            .given(&values),
    ));
    let config = json!(release.config());
    assert_eq!(config["partner"]["address"], "198.51.100.10");
    assert_eq!(config["sip"]["tls"]["partner"], "198.51.100.10:5063");
    assert_eq!(config["group"][0]["partners"], json!(["county"]));
    assert_eq!(release.0.len(), 7);
}

#[test]
#[ignore = "needs helm and yq"]
fn sip_is_off_unless_asked_for_and_the_pod_lists_each_port_once() {
    let sip_ports = |release: &Release| -> Vec<String> {
        let ports = items(&release.pod()["spec"]["containers"][0]["ports"]).skip(2);
        ports
            .map(|port| format!("{} {}", string(&port["protocol"]), port["containerPort"]))
            .collect()
    };
    // An upgrade with --reuse-values has no `sip` at all.
    for off in [Release::with(&[]), Release::with(&["sip=null"])] {
        assert!(!off.config().contains_key("sip") && sip_ports(&off).is_empty());
    }
    assert_eq!(
        sip_ports(&Release::with(&[SIP])),
        [
            "UDP 5060", "TCP 5060", "TCP 5061", "UDP 5062", "TCP 5062", "TCP 5063"
        ]
    );
    let release = Release::with(&[
        SIP,
        "sip.partnerPort=5060,sip.tls.localPort=null,partner.address=2001:db8::1,sip.partners.b.srtcp.mki=0a0b0c0d",
    ]);
    assert_eq!(sip_ports(&release), ["UDP 5060", "TCP 5060", "TCP 5063"]);
    let sip = &json!(release.config())["sip"];
    assert_eq!(sip["partner"], "[2001:db8::1]:5060");
    assert!(sip["tls"]["local"].is_null());
    assert_eq!(sip["partners"]["b"]["srtcp"]["mki"], "0a0b0c0d");
}
