//! How many shards there are by default, and how closely their threads are kept to CPUs.

use std::collections::BTreeSet;

use clap::ValueEnum;
use shale_numa::Affinity;

use super::{MAX_SHARDS, machine};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Pinning {
    Auto,
    Cpu,
    Node,
    None,
}

/// Redis's `server_cpulist`. An empty one leaves all CPUs.
#[derive(Clone, Debug, Default)]
pub struct CpuList {
    pub text: String,
    pub cpus: BTreeSet<usize>,
}

impl CpuList {
    /// What the kernel's usual mask has room for.
    const MAX_CPUS: usize = 1024;

    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let number = |word: &str| word.parse().ok().filter(|&it: &usize| it < Self::MAX_CPUS);
        let mut cpus = BTreeSet::new();
        for item in text.split_terminator(',') {
            let (range, step) = item.split_once(':').unwrap_or((item, "1"));
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            match [first, last, step].map(number) {
                [Some(first), Some(last), Some(step @ 1..)] if first <= last => {
                    cpus.extend((first..=last).step_by(step))
                }
                _ => return Err("expected CPUs below 1024, such as 0,2,4-7 or 0-15:2"),
            }
        }
        Ok(Self { text: text.into(), cpus })
    }
}

/// The CPUs that the process may run on, and how much of their time it may take.
#[derive(Clone, Copy)]
pub struct CpuShare {
    cpus: usize,
    /// In CPUs, if it is less than all of them.
    pub quota: Option<f64>,
}

impl CpuShare {
    pub fn of(cpus: usize) -> Self {
        Self::new(cpus, machine::cpu_quota())
    }

    fn new(cpus: usize, quota: Option<f64>) -> Self {
        Self { cpus, quota: quota.filter(|&quota| quota < cpus as f64) }
    }

    pub fn default_shards(self) -> usize {
        self.quota.map_or(self.cpus, |quota| quota.ceil() as usize).clamp(1, MAX_SHARDS)
    }

    /// Servers that each need only some of the CPUs would all choose the same ones.
    pub fn affinity(self, pinning: Pinning, shards: usize) -> Affinity {
        match pinning {
            Pinning::Auto if shards >= self.cpus && self.quota.is_none() => Affinity::Cpu,
            Pinning::Cpu => Affinity::Cpu,
            Pinning::Auto | Pinning::Node => Affinity::Node,
            Pinning::None => Affinity::Any,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_has_single_cpus_ranges_and_steps() {
        let cpus = |text| CpuList::parse(text).ok().map(|it| Vec::from_iter(it.cpus));
        assert_eq!(cpus("9,0-5:2,2-3"), Some(vec![0, 2, 3, 4, 9]));
        assert_eq!(cpus(""), Some(vec![]));
        assert!(["1024", "3-1", "0-3:0", ",", "a", "-1"].iter().all(|it| cpus(it).is_none()));
    }

    #[test]
    fn a_quota_below_the_cpus_sets_the_shards_and_leaves_the_cpu_to_the_kernel() {
        for (quota, shards, affinity) in [
            (None, 8, Affinity::Cpu),
            (Some(8.0), 8, Affinity::Cpu),
            (Some(20.0), 8, Affinity::Cpu),
            (Some(7.5), 8, Affinity::Node),
            (Some(2.0), 2, Affinity::Node),
            (Some(0.1), 1, Affinity::Node),
        ] {
            let share = CpuShare::new(8, quota);
            assert_eq!(share.default_shards(), shards, "{quota:?}");
            assert_eq!(share.affinity(Pinning::Auto, 8), affinity, "{quota:?}");
            assert_eq!(share.affinity(Pinning::Auto, 7), Affinity::Node);
        }
    }
}
