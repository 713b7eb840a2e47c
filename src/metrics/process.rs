//! The process's own metrics. The `prometheus` crate rounds CPU time down to seconds, which makes its rate a square wave.

use std::time::Duration;

use nix::time::ClockId;
use prometheus::core::{Collector, Desc};
use prometheus::process_collector::ProcessCollector;
use prometheus::proto::{Counter, MetricFamily};

pub struct Process(ProcessCollector);

impl Process {
    pub fn new() -> Self {
        Self(ProcessCollector::for_self())
    }
}

impl Collector for Process {
    fn desc(&self) -> Vec<&Desc> {
        self.0.desc()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let mut families = self.0.collect();
        let cpu = families
            .iter_mut()
            .find(|family| family.name() == "process_cpu_seconds_total");
        if let Some(metric) = cpu.and_then(|family| family.mut_metric().first_mut())
            && let Ok(spent) = ClockId::CLOCK_PROCESS_CPUTIME_ID.now()
        {
            let mut exact = Counter::default();
            exact.set_value(Duration::from(spent).as_secs_f64());
            metric.set_counter(exact);
        }
        families
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_moves_within_a_second() {
        let process = Process::new();
        let [first, second] = [(); 2].map(|()| {
            process.collect()[0].get_metric()[0]
                .get_counter()
                .get_value()
        });
        assert!(
            first < second && (first.fract(), second.fract()) != (0.0, 0.0),
            "{first}, {second}"
        );
    }
}
