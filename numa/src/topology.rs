//! Finds the usable CPUs and assigns shards to them.

use std::collections::HashMap;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

/// One hardware thread.
#[derive(Clone, Copy, Debug)]
struct Cpu {
    id: usize,
    /// Equal for hyperthreads of one physical core.
    core: usize,
    node: Option<usize>,
}

/// The CPUs that this process may use. Never empty.
#[derive(Clone, Debug)]
pub struct Topology {
    cpus: Vec<Cpu>,
}

/// What a shard's thread is kept to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Affinity {
    Cpu,
    /// The CPUs of its NUMA node, among which the kernel chooses.
    Node,
    /// Nothing, and its memory comes from any node.
    Any,
}

/// The home of one shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// The kernel's numbers for the CPUs that it may run on.
    pub cpus: Vec<usize>,
    /// The kernel's number for the NUMA node, where it is known.
    pub node: Option<usize>,
}

impl Topology {
    /// Keeps the calling thread and those that it starts to `cpus`, for [`Topology::discover`].
    pub fn confine(cpus: impl IntoIterator<Item = usize>) -> std::io::Result<()> {
        const THIS_THREAD: Pid = Pid::from_raw(0);
        let mut set = CpuSet::new();
        cpus.into_iter().try_for_each(|cpu| set.set(cpu))?;
        Ok(sched_setaffinity(THIS_THREAD, &set)?)
    }

    /// Reads the machine, within the calling thread's affinity mask.
    pub fn discover() -> Self {
        let allowed: Vec<usize> = match core_affinity::get_core_ids() {
            Some(ids) if !ids.is_empty() => ids.iter().map(|core| core.id).collect(),
            _ => (0..std::thread::available_parallelism().map_or(1, usize::from)).collect(),
        };
        #[cfg(feature = "hwloc")]
        match hwlocality::Topology::new() {
            Ok(machine) => return Self::from_hwloc(&machine, &allowed),
            Err(error) => crate::warn_refused(format_args!("cannot read the topology: {error}")),
        }
        Self { cpus: allowed.iter().map(|&id| Cpu { id, core: id, node: None }).collect() }
    }

    #[cfg(feature = "hwloc")]
    fn from_hwloc(machine: &hwlocality::Topology, allowed: &[usize]) -> Self {
        use hwlocality::object::types::ObjectType;

        let describe = |id: usize| {
            let unit = machine.pu_with_os_index(id);
            let core = unit.and_then(|unit| unit.first_ancestor_with_type(ObjectType::Core));
            let first_sibling = core.and_then(|core| core.cpuset()?.first_set());
            // A CPU's nodeset also has the nodes that are equally far from all, such as CXL memory.
            let home = unit.and_then(|it| it.ancestors().find(|it| it.memory_arity() > 0));
            // The kernel refuses a node without memory, and falls back on the nearest by itself.
            let node = home.and_then(|it| it.memory_children().find(|it| it.total_memory() > 0));
            let node = node.and_then(|it| it.os_index());
            Cpu { id, core: first_sibling.map_or(id, usize::from), node }
        };
        Self { cpus: allowed.iter().copied().map(describe).collect() }
    }

    /// How many CPUs there are, hyperthreads included.
    pub fn cpus(&self) -> usize {
        self.cpus.len()
    }

    /// Places `shards` shards: physical cores before hyperthreads, taking the nodes in turn and
    /// then the cores without memory of their own. With more shards than CPUs the order repeats.
    pub fn plan(&self, shards: usize, affinity: Affinity) -> Vec<Placement> {
        fn rank<K: Eq + std::hash::Hash>(seen: &mut HashMap<K, usize>, group: K) -> usize {
            *seen.entry(group).and_modify(|count| *count += 1).or_default()
        }
        let (mut per_core, mut per_node) = (HashMap::new(), HashMap::new());
        let mut order: Vec<_> = (self.cpus.iter())
            .map(|cpu| {
                let sibling = rank(&mut per_core, cpu.core);
                let turn = rank(&mut per_node, (cpu.node, sibling));
                (sibling, cpu.node.is_none(), turn, cpu.node, cpu.id)
            })
            .collect();
        order.sort_unstable();
        let homes = order.iter().cycle().take(shards);
        homes.map(|&(.., node, cpu)| self.place(cpu, node, affinity)).collect()
    }

    fn place(&self, home: usize, node: Option<usize>, affinity: Affinity) -> Placement {
        let is_included = |cpu: &&Cpu| match affinity {
            Affinity::Cpu => cpu.id == home,
            Affinity::Node => cpu.node == node,
            Affinity::Any => true,
        };
        let cpus = self.cpus.iter().filter(is_included).map(|cpu| cpu.id).collect();
        Placement { cpus, node: node.filter(|_| affinity != Affinity::Any) }
    }
}

impl Placement {
    /// Keeps the calling thread to its CPUs, and says whether the kernel agreed.
    pub fn pin(&self) -> bool {
        let pinned = Topology::confine(self.cpus.iter().copied()).is_ok();
        if !pinned {
            crate::warn_refused(format_args!("cannot pin a thread to {}", self.describe_cpus()));
        }
        pinned
    }

    /// Such as `CPU 3` or `CPUs 0-3,8`.
    pub fn describe_cpus(&self) -> String {
        let runs = self.cpus.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        let noun = if self.cpus.len() == 1 { "CPU" } else { "CPUs" };
        format!("{noun} {}", runs.collect::<Vec<_>>().join(","))
    }
}

#[cfg(all(test, feature = "hwloc"))]
mod tests {
    use super::*;

    fn topology(machine: &str, allowed: &[usize]) -> Topology {
        let builder = hwlocality::Topology::builder().from_synthetic(machine).unwrap();
        Topology::from_hwloc(&builder.build().unwrap(), allowed)
    }

    fn plan(machine: &str, allowed: &[usize], shards: usize) -> Vec<(usize, usize)> {
        let plan = topology(machine, allowed).plan(shards, Affinity::Cpu);
        plan.iter().map(|place| (place.cpus[0], place.node.unwrap())).collect()
    }

    const TWO_NODES: &str = "pack:2 numa:1 core:4 pu:2";

    #[test]
    fn two_nodes_alternate_and_hyperthreads_come_last() {
        let all: Vec<_> = (0..16).collect();
        let cores = [(0, 0), (8, 1), (2, 0), (10, 1), (4, 0), (12, 1), (6, 0), (14, 1)];
        let placed = plan(TWO_NODES, &all, 10);
        assert_eq!(placed[..8], cores);
        assert_eq!(placed[8..], [(1, 0), (9, 1)]);
    }

    #[test]
    fn four_nodes_each_get_a_shard_before_any_gets_two() {
        let all: Vec<_> = (0..16).collect();
        let placed = plan("pack:2 numa:2 core:2 pu:2", &all, 6);
        assert_eq!(placed, [(0, 0), (4, 1), (8, 2), (12, 3), (2, 0), (6, 1)]);
    }

    #[test]
    fn a_node_that_belongs_to_no_cpu_is_passed_over_even_if_it_has_the_lowest_number() {
        let machine = "[numa(indexes=1,2,0 memory=1GB)] pack:2 [numa(memory=1GB)] core:1 pu:1";
        assert_eq!(plan(machine, &[0, 1], 2), [(0, 1), (1, 2)]);
    }

    #[test]
    fn a_cpu_whose_node_has_no_memory_is_bound_to_none_and_comes_last() {
        let mut topology = topology("pack:2 [numa] core:2 pu:1", &[0, 1, 2, 3]);
        assert!(topology.cpus.iter().all(|cpu| cpu.node.is_none()));
        topology.cpus[2..].iter_mut().for_each(|cpu| cpu.node = Some(1));
        let plan = topology.plan(4, Affinity::Cpu);
        assert_eq!(Vec::from_iter(plan.into_iter().flat_map(|it| it.cpus)), [2, 3, 0, 1]);
    }

    #[test]
    fn a_looser_affinity_gives_the_allowed_cpus_of_the_node_or_of_the_machine() {
        let topology = topology(TWO_NODES, &[1, 2, 3, 5, 9]);
        let plan = |affinity| {
            Vec::from_iter(
                topology.plan(2, affinity).iter().map(|it| (it.describe_cpus(), it.node)),
            )
        };
        assert_eq!(
            plan(Affinity::Node),
            [("CPUs 1-3,5".into(), Some(0)), ("CPU 9".into(), Some(1))]
        );
        assert_eq!(plan(Affinity::Any), vec![("CPUs 1-3,5,9".into(), None); 2]);
    }

    #[test]
    fn the_plan_stays_inside_the_cpuset_and_repeats_when_it_runs_out() {
        let placed = plan(TWO_NODES, &[2, 3, 5, 9], 5);
        assert_eq!(placed, [(2, 0), (9, 1), (5, 0), (3, 0), (2, 0)]);
    }
}
