//! How many shards there are by default, and how closely their threads are kept to CPUs.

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
