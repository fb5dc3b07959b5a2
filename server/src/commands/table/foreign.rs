//! Redis's commands that this server lacks. ACL rules and `rename-command` may name them, so that
//! Redis's files load.

const COMMANDS: &str = "failover lolwut migrate pfdebug pfselftest psync replconf \
    replicaof restore-asking slaveof sync waitaof";

const SUBCOMMANDS: &[(&str, &str)] = &[
    (
        "cluster",
        "addslots addslotsrange bumpepoch count-failure-reports delslots delslotsrange failover \
        flushslots forget links meet replicas replicate reset saveconfig set-config-epoch setslot \
        slaves",
    ),
    ("module", "load loadex unload"),
];

pub fn commands() -> impl Iterator<Item = &'static str> {
    COMMANDS.split(' ')
}

pub fn is_command(name: &[u8]) -> bool {
    let has = |names: &str, name: &[u8]| names.split(' ').any(|known| known.as_bytes() == name);
    let Some(bar) = memchr::memchr(b'|', name) else { return has(COMMANDS, name) };
    let (parent, child) = (&name[..bar], &name[bar + 1..]);
    SUBCOMMANDS.iter().any(|(known, children)| known.as_bytes() == parent && has(children, child))
}
