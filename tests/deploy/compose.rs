//! The Compose file, as Compose itself reads it. Its services run here as plain processes.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::image::{Container, words};
use crate::prometheus::{Prometheus, Rules};
use crate::support::eventually;
use crate::tools::{Run, free_endpoint, get, items, project, string, tool, yaml_file};

fn services() -> Value {
    let arguments = [
        "--file",
        "deploy/compose/compose.yml",
        "config",
        "--format",
        "json",
    ];
    serde_json::from_str::<Value>(&tool("docker-compose").args(arguments).succeeds()).unwrap()["services"].take()
}

/// Each file or folder of the checkout that a service mounts, and where.
fn mounts(service: &Value) -> impl Iterator<Item = (&Path, &str)> {
    let bound = items(&service["volumes"]).filter(|volume| volume["type"] == "bind");
    bound.map(|volume| {
        (
            Path::new(string(&volume["source"])),
            string(&volume["target"]),
        )
    })
}

fn strings(list: &Value) -> Vec<String> {
    items(list).map(|word| string(word).into()).collect()
}

#[test]
#[ignore = "needs docker-compose"]
fn it_uses_files_that_exist_and_publishes_only_on_loopback() {
    let services = services();
    assert_eq!(services.as_object().unwrap().len(), 5);
    for (name, service) in services.as_object().unwrap() {
        assert!(
            mounts(service).count() > 0 && mounts(service).all(|(source, _)| source.exists()),
            "{name}"
        );
        assert!(
            items(&service["ports"]).all(|port| port["host_ip"] == "127.0.0.1"),
            "{name}"
        );
        if let Some(build) = service.get("build") {
            assert!(
                Path::new(string(&build["context"]))
                    .join(string(&build["dockerfile"]))
                    .is_file(),
                "{name}"
            );
        }
    }
}

#[test]
#[ignore = "needs docker-compose, promtool and yq"]
fn grafana_and_prometheus_find_their_files_and_each_other() {
    let services = services();
    let [grafana, prometheus] = ["grafana", "prometheus"].map(|name| {
        let container = Container::new(Vec::new());
        mounts(&services[name]).for_each(|(source, target)| container.link(source.into(), target));
        container
    });
    let checked = tool("promtool")
        .args(["check", "config"])
        .arg(prometheus.path("/etc/prometheus/prometheus.yml"))
        .succeeds();
    assert!(checked.contains("1 rule files found"), "{checked}");

    let provisioned = |file| {
        yaml_file(
            grafana
                .path(&format!("/etc/grafana/provisioning/{file}"))
                .to_str()
                .unwrap(),
        )
    };
    let source = &provisioned("datasources/prometheus.yml")["datasources"][0];
    assert_eq!(
        source["url"],
        format!(
            "http://prometheus:{}",
            services["prometheus"]["ports"][0]["target"]
        )
    );
    assert_eq!(
        source["jsonData"]["timeInterval"],
        yaml_file("deploy/compose/prometheus.yml")["global"]["scrape_interval"]
    );
    let folder = grafana.path(string(
        &provisioned("dashboards/mcptt-relay.yml")["providers"][0]["options"]["path"],
    ));
    assert_eq!(
        folder.canonicalize().unwrap(),
        project("grafana/dashboards").canonicalize().unwrap()
    );
    let home = &services["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"];
    assert!(grafana.path(string(home)).is_file());
}

#[test]
#[ignore = "needs docker-compose and prometheus"]
fn its_commands_put_a_load_for_each_partner_in_front_of_prometheus() {
    let (services, api, status) = (
        services(),
        free_endpoint().to_string(),
        free_endpoint().to_string(),
    );
    let container = |name: &str| {
        let container = Container::new(vec![
            ("127.0.0.1:9380".into(), api.clone()),
            ("0.0.0.0:9381".into(), status.clone()),
        ]);
        for (source, target) in mounts(&services[name]) {
            match fs::read_to_string(source) {
                Ok(content) => container.write(target, &content),
                Err(_) => container.link(source.into(), target),
            }
        }
        container
    };

    let relay = container("relay");
    let mut serving = relay.run(words("CMD")).start();
    let health = strings(&services["relay"]["healthcheck"]["test"]);
    eventually("the health check to pass", || {
        serving.assert_alive();
        relay
            .command(&health[1..])
            .finish("")
            .status
            .success()
            .then_some(())
    });
    assert_eq!(
        get(
            &format!("http://{status}/metrics"),
            &[("Host", "relay:9381")]
        )
        .unwrap()
        .0,
        200
    );

    let prometheus = Prometheus::scraping(&[&status], Rules::AsShipped);
    let mut loads = ["north", "south"].map(|partner| {
        let name = format!("load-{partner}");
        let (load, mut command) = (container(&name), strings(&services[&name]["command"]));
        // Should the test be killed, the load does not go on for an hour.
        let duration = command
            .iter()
            .position(|word| word == "--duration")
            .unwrap()
            + 1;
        command[duration] = "120s".into();
        (partner, load.run(command).start(), load)
    });
    for (partner, load, _) in &mut loads {
        let grants = format!(
            "mcptt_relay_floor_decisions_total{{job='mcptt-relay', partner='{partner}', decision='granted'}}"
        );
        prometheus.await_sample(&grants, |sample| {
            sample.value > 0.0 && sample.labels["instance"] == status
        });
        load.assert_alive();
    }
}
