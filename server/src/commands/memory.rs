//! MEMORY: where the bytes are.

use shale_engine::internal::Db;

use super::introspection::help;
use super::prelude::*;
use crate::config::MaxmemoryPolicy::Noeviction;

const REPORT: &[&str] =
    &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];
/// What the process may take besides `maxmemory` and its clients' buffers.
const ALLOWANCE: usize = 24 << 20;

pub const COMMANDS: &[Command] = &[Command::container(
    "memory",
    &[
        Command::new("memory|usage", -3, Run::Keys(usage))
            .is(READ, &[])
            .about_storage()
            .keys(&[key(2, "RO")])
            .doc(
                "key [SAMPLES count]",
                "Gives the bytes that a key takes. It never needs to sample.",
            ),
        Command::new("memory|stats", 2, Run::Report(stats, Precision::Prompt))
            .tips(REPORT)
            .doc("", "Divides the memory in use by its purpose."),
        Command::new("memory|doctor", 2, Run::Report(doctor, Precision::Prompt))
            .tips(REPORT)
            .doc("", "Says what is amiss with the use of memory."),
        Command::new("memory|malloc-stats", 2, Run::Plain(malloc_stats))
            .tips(REPORT)
            .doc("", "Gives the allocator's totals."),
        Command::new("memory|purge", 2, Run::Plain(purge))
            .tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
            .doc("", "Has nothing left to do, since the allocator returns free pages at once."),
        help("memory|help"),
    ],
)
.doc("", "Commands about memory.")];

fn usage(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut options = Options::new(args, 3);
    while let Some(keyword) = options.keyword() {
        if &*keyword != b"samples" || integer(options.value()?)? < 0 {
            return Err(SYNTAX);
        }
    }
    reply.count_or_null(db.usage(&args[2]).map(|(bytes, _)| bytes));
    Ok(())
}

fn stats(census: &Census<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    let (server, keys) =
        (census.server, census.shards.iter().map(|shard| shard.keys()).sum::<usize>());
    let (memory, dataset) =
        (server.memory_use(), census.shards.iter().map(|it| it.item_memory).sum());
    let buffers = server.clients.buffer_usage();
    let amounts = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("replication.backlog", 0),
        ("clients.slaves", 0),
        ("clients.normal", buffers.total),
        ("cluster.links", 0),
        ("aof.buffer", 0),
        ("lua.caches", server.scripts.cache.usage().1),
        ("functions.caches", server.function_memory()),
        ("overhead.total", memory.used.saturating_sub(dataset)),
        ("keys.count", keys),
        ("keys.bytes-per-key", memory.used.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", dataset),
        ("allocator.allocated", memory.heap.allocated),
        ("allocator.active", memory.heap.active),
        ("allocator.resident", memory.heap.resident),
    ];
    let shares = [
        ("dataset.percentage", memory.percent_taken_by(dataset)),
        ("peak.percentage", memory.percent_of_peak()),
    ];
    let excesses = [
        ("allocator-fragmentation.ratio", "allocator-fragmentation.bytes", memory.heap.holes()),
        ("allocator-rss.ratio", "allocator-rss.bytes", memory.heap.idle_pages()),
        ("fragmentation", "fragmentation.bytes", memory.beyond_budget()),
    ];
    let in_use = census.sizes();
    reply.map(amounts.len() + in_use.len() + shares.len() + 2 * excesses.len());
    for (name, amount) in amounts {
        reply.bulk(name);
        reply.count(amount);
    }
    in_use.into_keys().for_each(|number| write_database(census, number, reply));
    for (name, percent) in shares {
        reply.bulk(name);
        reply.double(percent);
    }
    for (ratio, bytes, excess) in excesses {
        reply.bulk(ratio);
        reply.double(excess.ratio);
        reply.bulk(bytes);
        reply.integer(excess.bytes);
    }
    Ok(())
}

fn write_database(census: &Census<'_>, number: Db, reply: &mut Reply) {
    reply.bulk(format!("db.{number}"));
    reply.map(3);
    reply.bulk("overhead.hashtable.main");
    let indexes = census.shards.iter().flat_map(|shard| &shard.index_memory);
    reply.count(indexes.filter(|(db, _)| *db == number).map(|(_, bytes)| bytes).sum());
    // A deadline is part of its item, and a slot follows from the key.
    for absent in ["overhead.hashtable.expires", "overhead.hashtable.slot-to-keys"] {
        reply.bulk(absent);
        reply.count(0);
    }
}

fn doctor(census: &Census<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    let server = census.server;
    let (memory, limit) = (server.memory_use(), server.budget.limit());
    let evicted: u64 = census.shards.iter().map(|shard| shard.engine.evicted).sum();
    let fullest = census.shards.iter().map(|shard| shard.memory).max().unwrap_or(0);
    let findings = [
        (evicted > 0).then(|| format!("{evicted} keys were evicted: the data has not always fit.")),
        (server.policy.get() == Noeviction && memory.used > limit / 10 * 9).then(|| {
            "Over 90% of maxmemory is used, and under noeviction writes fail at the limit.".into()
        }),
        (server.shards() > 1 && fullest > ALLOWANCE.max(memory.used / 4 * 3)).then(|| {
            "One shard has over 75% of the data. Look for big keys, or a common hash tag.".into()
        }),
        (memory.resident > memory.used + 2 * ALLOWANCE).then(|| {
            let extra = (memory.resident - memory.used) >> 20;
            format!("{extra} MiB are resident outside maxmemory. CLIENT LIST shows large buffers.")
        }),
    ];
    let report: String = findings.into_iter().flatten().map(|line| line + "\n").collect();
    reply.verbatim(if report.is_empty() { "Nothing is amiss with the memory.\n" } else { &report });
    Ok(())
}

fn malloc_stats(server: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    let heap = server.memory_use().heap;
    reply.verbatim(&format!(
        "jemalloc, which has all but the segments and indexes\n\
        Allocated: {}, active: {}, resident: {}\n",
        heap.allocated, heap.active, heap.resident
    ));
    Ok(())
}

fn purge(_: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.ok();
    Ok(())
}
