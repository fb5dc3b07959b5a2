//! CLUSTER and its kin.

use super::introspection::help;
use super::prelude::*;
use super::spec::{DataFn, SessionFn};
use crate::clients::Peer;
use crate::cluster::{Cluster, Node, SLOTS, Slot, spell_slots};
use crate::server::slot;

const CONNECTION: &[Category] = &[Category::Connection];
/// Clients take the map with the highest epoch, and here there is only ever one.
const EPOCH: usize = 1;

const fn about_map(name: &'static str, arity: i32, run: SessionFn) -> Command {
    Command::new(name, arity, Run::Session(run)).is(&[Stale], &[])
}

const fn about_keys(name: &'static str, arity: i32, run: DataFn) -> Command {
    Command::new(name, arity, Run::AllKeys(run)).is(&[Stale], &[])
}

pub const COMMANDS: &[Command] = &[
    Command::container(
        "cluster",
        &[
            about_map("cluster|slots", 2, slots)
                .is(&[Loading, Stale], &[])
                .tips(RANDOM)
                .doc("", "Lists the ranges of slots, each with its node."),
            about_map("cluster|shards", 2, shards)
                .is(&[Loading, Stale], &[])
                .tips(RANDOM)
                .doc("", "Lists the nodes, each with its slots."),
            about_map("cluster|nodes", 2, nodes).tips(RANDOM).doc("", "The same as text."),
            about_map("cluster|info", 2, info).tips(RANDOM).doc("", "Counts the slots and nodes."),
            about_map("cluster|myid", 2, my_id).doc("", "Gives this node's id."),
            about_map("cluster|myshardid", 2, my_id)
                .tips(RANDOM)
                .doc("", "Gives the same id, since a node has no replicas."),
            Command::new("cluster|keyslot", 3, Run::Plain(key_slot))
                .is(&[Stale], &[])
                .doc("key", "Gives a key's slot."),
            about_keys("cluster|countkeysinslot", 3, count_keys)
                .doc("slot", "Counts this node's keys in a slot. It costs as much as KEYS."),
            about_keys("cluster|getkeysinslot", 4, list_keys)
                .tips(RANDOM)
                .doc("slot count", "Lists some of them, at the same cost."),
            help("cluster|help"),
        ],
    )
    .doc("", "Commands about the slot map."),
    Command::new("readonly", 1, Run::Session(acknowledge))
        .is(&[Loading, Stale, Fast], CONNECTION)
        .doc("", "Allows reads from replicas, of which a cluster has none."),
    Command::new("readwrite", 1, Run::Session(acknowledge))
        .is(&[Loading, Stale, Fast], CONNECTION)
        .doc("", "Undoes READONLY."),
    Command::new("asking", 1, Run::Session(acknowledge))
        .is(&[Fast], CONNECTION)
        .doc("", "Allows the next command on a slot that is moving here, which none ever is."),
];

fn cluster(server: &Server) -> Result<&Cluster> {
    server.cluster.as_ref().ok_or(Error::Fixed("ERR This instance has cluster support disabled"))
}

fn acknowledge(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    cluster(&session.server).map(|_| reply.ok())
}

fn slots(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let nodes = cluster(&session.server)?.nodes.iter();
    let mut ranges: Vec<_> =
        nodes.flat_map(|node| node.slots.iter().map(move |range| (range, node))).collect();
    ranges.sort_unstable_by_key(|(range, _)| range.start());
    reply.array(ranges.len());
    for (range, node) in ranges {
        reply.array(3);
        [range.start(), range.end()].into_iter().for_each(|&slot| reply.count(slot.into()));
        reply.array(4);
        reply.bulk(node.host_for(&session.client.peer));
        reply.count(node.port.into());
        reply.bulk(&node.id);
        reply.map(0);
    }
    Ok(())
}

fn shards(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let nodes = &cluster(&session.server)?.nodes;
    reply.array(nodes.len());
    for node in nodes {
        reply.map(2);
        reply.bulk("slots");
        reply.array(2 * node.slots.len());
        let ends = node.slots.iter().flat_map(|range| [*range.start(), *range.end()]);
        ends.for_each(|slot| reply.count(slot.into()));
        reply.bulk("nodes");
        reply.array(1);
        describe(node, &session.client.peer, reply);
    }
    Ok(())
}

fn describe(node: &Node, peer: &Peer, reply: &mut Reply) {
    let host = node.host_for(peer);
    reply.map(7);
    ["id", &node.id, "port"].iter().for_each(|word| reply.bulk(word));
    reply.count(node.port.into());
    let words = ["ip", &host, "endpoint", &host, "role", "master", "replication-offset"];
    words.iter().for_each(|word| reply.bulk(word));
    reply.count(0);
    ["health", "online"].iter().for_each(|word| reply.bulk(word));
}

fn nodes(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let (cluster, peer) = (cluster(&session.server)?, &session.client.peer);
    let line = |(number, node): (usize, &Node)| {
        let myself = if number == cluster.node_at(peer.door) { "myself," } else { "" };
        let (Node { id, port, .. }, host, slots) =
            (node, node.host_for(peer), spell_slots(&node.slots));
        // There is no bus, and so no port for it.
        format!("{id} {host}:{port}@0 {myself}master - 0 0 {EPOCH} connected{slots}\n")
    };
    reply.verbatim(&cluster.nodes.iter().enumerate().map(line).collect::<String>());
    Ok(())
}

fn info(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let (nodes, slots) = (cluster(&session.server)?.nodes.len(), SLOTS.into());
    let counts = [
        ("cluster_slots_assigned", slots),
        ("cluster_slots_ok", slots),
        ("cluster_slots_pfail", 0),
        ("cluster_slots_fail", 0),
        ("cluster_known_nodes", nodes),
        ("cluster_size", nodes),
        ("cluster_current_epoch", EPOCH),
        ("cluster_my_epoch", EPOCH),
        ("cluster_stats_messages_sent", 0),
        ("cluster_stats_messages_received", 0),
        ("total_cluster_links_buffer_limit_exceeded", 0),
    ];
    let lines = counts.map(|(name, count)| format!("{name}:{count}\r\n")).concat();
    reply.verbatim(&format!("cluster_state:ok\r\n{lines}"));
    Ok(())
}

fn my_id(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let cluster = cluster(&session.server)?;
    reply.bulk(&cluster.nodes[cluster.node_at(session.client.peer.door)].id);
    Ok(())
}

fn key_slot(server: &Server, _: ShardId, args: Args<'_>, reply: &mut Reply) -> Result {
    cluster(server).map(|_| reply.count(slot(&args[2]).into()))
}

fn as_slot(number: i64) -> Option<Slot> {
    Slot::try_from(number).ok().filter(|&slot| slot < SLOTS)
}

fn count_keys(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    cluster(db.server())?;
    let wanted = as_slot(integer(&args[2])?).ok_or(Error::Fixed("ERR Invalid slot"))?;
    let mut count = 0;
    db.visit_slot(wanted, |_| count += 1);
    reply.count(count);
    Ok(())
}

fn list_keys(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    cluster(db.server())?;
    let (wanted, limit) = as_slot(integer(&args[2])?)
        .zip(usize::try_from(integer(&args[3])?).ok())
        .ok_or(Error::Fixed("ERR Invalid slot or number of keys"))?;
    reply.array_of(|reply| {
        let mut count = 0;
        db.visit_slot(wanted, |key| {
            if count < limit {
                reply.bulk(key);
                count += 1;
            }
        });
        count
    });
    Ok(())
}
