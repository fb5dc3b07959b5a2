//! From the machines in the flags to a node for each slot.

use super::flags::Machine;
use super::{Cluster, Node, SLOTS, Slot, nodes_file};
use crate::config::Config;

const NOBODY: u16 = u16::MAX;

impl Cluster {
    /// `None` unless cluster mode is on.
    pub fn new(config: &Config, shards: usize) -> Result<Option<Self>, String> {
        let (flags, machines) = (&config.cluster, &config.cluster.machines());
        if !flags.cluster_enabled {
            let fault = "--cluster-machine needs --cluster-enabled yes";
            return if machines.is_empty() { Ok(None) } else { Err(fault.into()) };
        }
        let cluster = if machines.is_empty() {
            nodes_file::check(config)?;
            let (host, port) = flags.announced(config.port);
            let alone = Machine::with_all_slots(host, port, shards)?;
            Self::of(&[alone], 0)
        } else {
            find_own(machines, config, shards).and_then(|own| Self::of(machines, own))
        };
        cluster.map(Some).map_err(|cause| format!("--cluster-machine: {cause}"))
    }

    fn of(machines: &[Machine], own: usize) -> Result<Self, String> {
        let owners = vec![NOBODY; SLOTS.into()].into();
        let mut cluster = Self { nodes: Vec::new(), owners, own: 0..0 };
        for (number, machine) in machines.iter().enumerate() {
            if number == own {
                cluster.own = cluster.nodes.len()..cluster.nodes.len() + machine.ports.len();
            }
            let shares_port = |other: &&Machine| {
                other.host == machine.host
                    && machine.ports.clone().any(|it| other.ports.contains(&it))
            };
            if let Some(other) = machines[..number].iter().find(shares_port) {
                let [a, b] = [other, machine].map(Machine::address);
                return Err(format!(
                    "the ports of {a} and {b} overlap, since each shard takes one"
                ));
            }
            cluster.add(machine)?;
        }
        match cluster.owners.iter().position(|&node| node == NOBODY) {
            Some(slot) => Err(format!("no machine has slot {slot}")),
            None => Ok(cluster),
        }
    }

    /// A machine's shards take equal runs of its slots, as they do of all slots outside a cluster.
    fn add(&mut self, machine: &Machine) -> Result<(), String> {
        let mut slots: Vec<Slot> = machine.slots.iter().cloned().flatten().collect();
        slots.sort_unstable();
        let (first, shards) = (self.nodes.len(), machine.ports.len());
        if slots.len() < shards {
            return Err(format!("{} has fewer slots than shards", machine.address()));
        }
        self.nodes.extend(machine.ports.clone().map(|port| {
            let id = sha1_smol::Sha1::from(format!("{}:{port}", machine.host)).digest().to_string();
            Node { id, host: machine.host.clone(), port, slots: Vec::new() }
        }));
        for (rank, &slot) in slots.iter().enumerate() {
            let node = first + rank * shards / slots.len();
            if std::mem::replace(&mut self.owners[usize::from(slot)], node as u16) != NOBODY {
                return Err(format!("slot {slot} is given twice"));
            }
            let ranges = &mut self.nodes[node].slots;
            let run = ranges.pop_if(|range| range.end() + 1 == slot);
            ranges.push(run.map_or(slot, |range| *range.start())..=slot);
        }
        Ok(())
    }
}

/// Which line of the map is about this process.
fn find_own(machines: &[Machine], config: &Config, shards: usize) -> Result<usize, String> {
    let (announced, port) = config.cluster.announced(config.port);
    let may_be_own = |machine: &Machine| {
        let is_bound = |host: &str| ["0.0.0.0", "::", &machine.host].contains(&host);
        *machine.ports.start() == port
            && match announced.is_empty() {
                true => config.bind.iter().any(|address| is_bound(address.host())),
                false => machine.host == announced,
            }
    };
    let candidates: Vec<_> = (0..machines.len()).filter(|&it| may_be_own(&machines[it])).collect();
    match candidates[..] {
        [own] if machines[own].ports.len() == shards => Ok(own),
        [own] => {
            let (address, wanted) = (machines[own].address(), machines[own].ports.len());
            Err(format!("{address} has {wanted} shards in the map and {shards} here; set --shards"))
        }
        [] => Err(format!(
            "no line has port {port} and the address of --cluster-announce-ip, or without that of --bind"
        )),
        _ => Err("several lines could be this machine; set --cluster-announce-ip".into()),
    }
}
