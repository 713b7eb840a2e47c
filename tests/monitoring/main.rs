//! The dashboards and the alert rules in `grafana/`, against promtool, a real Prometheus and a real relay.

mod alerts;
mod dashboards;
mod exposition;
mod faults;
mod live;
mod partner_metrics;
mod presses;
mod prometheus;
mod screen;
mod sip;
#[path = "../support/mod.rs"]
mod support;
#[path = "../deploy/tools.rs"]
mod tools;
mod watched;
