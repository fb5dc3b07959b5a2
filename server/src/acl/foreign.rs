//! Redis's commands that this server lacks. A rule may name them, so that Redis's users load.

const COMMANDS: &str = "asking bgrewriteaof failover lolwut migrate module pfdebug pfselftest \
    psync replconf replicaof restore-asking slaveof sync waitaof";

const SUBCOMMANDS: &[(&str, &str)] = &[
    ("client", "no-touch"),
    (
        "cluster",
        "addslots addslotsrange bumpepoch count-failure-reports countkeysinslot delslots \
        delslotsrange failover flushslots forget getkeysinslot links meet myshardid replicas \
        replicate reset saveconfig set-config-epoch setslot slaves",
    ),
    ("latency", "doctor graph"),
    ("memory", "doctor malloc-stats purge"),
    ("module", "help list load loadex unload"),
];

pub fn is_command(name: &[u8]) -> bool {
    let has = |names: &str, name: &[u8]| names.split(' ').any(|known| known.as_bytes() == name);
    let Some(bar) = memchr::memchr(b'|', name) else { return has(COMMANDS, name) };
    let (parent, child) = (&name[..bar], &name[bar + 1..]);
    SUBCOMMANDS.iter().any(|(known, children)| known.as_bytes() == parent && has(children, child))
}
