//! Prometheus's text format.

use std::fmt::{Display, Write};

use crate::stats::CommandTotals;

/// A histogram's bounds are the powers of four of nanoseconds from 256 ns to 4.3 s.
const BOUNDS: std::ops::RangeInclusive<u128> = 1 << 8..=1 << 32;

#[derive(Default)]
pub struct Page(pub String);

impl Page {
    /// A metric without labels.
    pub fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.heading(name, help);
        self.line(format_args!("{name} {value}"));
    }

    /// A metric with a series for each value of one label.
    pub fn by(
        &mut self,
        label: &str,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) {
        self.heading(name, help);
        for (key, value) in series {
            self.line(format_args!("{name}{{{label}={}}} {value}", quoted(key)));
        }
    }

    pub fn durations(&mut self, name: &str, help: &str, commands: &[(&str, CommandTotals)]) {
        self.line(format_args!("# HELP {name} {help}\n# TYPE {name} histogram"));
        for (command, CommandTotals { latencies, time, .. }) in commands {
            let (label, count) = (format!("command={}", quoted(command)), latencies.count());
            for (bound, below) in latencies.cumulative().filter(|it| is_bound(it.0.as_nanos())) {
                let bound = bound.as_nanos() as f64 / 1e9;
                self.line(format_args!("{name}_bucket{{{label},le=\"{bound}\"}} {below}"));
            }
            self.line(format_args!("{name}_bucket{{{label},le=\"+Inf\"}} {count}"));
            self.line(format_args!("{name}_sum{{{label}}} {}", time.as_secs_f64()));
            self.line(format_args!("{name}_count{{{label}}} {count}"));
        }
    }

    /// As Prometheus would have it, the name says whether it is a counter.
    fn heading(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.line(format_args!("# HELP {name} {help}\n# TYPE {name} {kind}"));
    }

    fn line(&mut self, line: impl Display) {
        // Writing to a string cannot fail.
        let _ = writeln!(self.0, "{line}");
    }
}

fn is_bound(nanos: u128) -> bool {
    BOUNDS.contains(&nanos) && nanos.is_power_of_two() && nanos.ilog2().is_multiple_of(2)
}

fn quoted(value: impl Display) -> String {
    let text = value.to_string().replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
    format!("\"{text}\"")
}
