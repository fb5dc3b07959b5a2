//! The figures of a run, and the table that they are printed in.

use crate::load::Outcome;

/// One run against one server.
#[derive(Default)]
pub struct Figures {
    pub outcome: Outcome,
    pub cpu_nanos: u64,
}

impl Figures {
    /// Takes in a further run.
    pub fn add(&mut self, Self { outcome, cpu_nanos }: Self) {
        self.outcome.requests += outcome.requests;
        self.outcome.elapsed += outcome.elapsed;
        self.outcome.p99 = self.outcome.p99.max(outcome.p99);
        self.outcome.longest = self.outcome.longest.max(outcome.longest);
        self.cpu_nanos += cpu_nanos;
    }

    pub fn per_second(&self) -> f64 {
        self.outcome.requests as f64 / self.outcome.elapsed.as_secs_f64()
    }

    fn cpu_per_request(&self) -> f64 {
        self.cpu_nanos as f64 / self.outcome.requests as f64
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

pub fn print_heading(title: &str) {
    println!("\n{title}");
    println!(
        "{:30}{:>11}{:>13}{:>8}{:>12}{:>12}",
        "", "throughput", "CPU/request", "p99", "requests/s", "against"
    );
}

/// Returns the ratio of the throughputs.
pub fn print_case(name: &str, pairs: &[[Figures; 2]]) -> f64 {
    let ratio = |figure: fn(&Figures) -> f64| {
        median(pairs.iter().map(|[ours, theirs]| figure(ours) / figure(theirs)))
    };
    let rate = |side: usize| median(pairs.iter().map(|pair| pair[side].per_second()));
    println!(
        "{name:30}{:>10.2}x{:>12.2}x{:>7.2}x{:>12.0}{:>12.0}",
        ratio(Figures::per_second),
        ratio(Figures::cpu_per_request),
        ratio(|it| it.outcome.p99.as_secs_f64()),
        rate(0),
        rate(1),
    );
    ratio(Figures::per_second)
}
