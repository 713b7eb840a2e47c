//! The files in `deploy/`, checked by the programs that read them. Their commands run against the real binary.
//!
//! `.ci/check-packages` builds and installs the packages, which takes too long for a test.

mod chart;
mod compose;
mod example;
mod image;
mod keepalived;
mod pod;
#[path = "../monitoring/prometheus.rs"]
mod prometheus;
#[path = "../support/mod.rs"]
mod support;
mod tools;
mod unit;
