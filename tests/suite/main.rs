//! What a client or an operator can see of the server.

mod acl;
mod admin_port;
mod administration;
mod cluster;
mod configuration;
mod connections;
mod info;
mod loading;
mod memcached;
mod observation;
mod proxy;
mod service;
mod settings;
mod snapshots;
mod tls;
mod tools;

mod atomicity;
mod blocking;
mod clients;
mod collections;
mod commands;
mod databases;
mod differential;
mod dump;
mod encoded;
mod eviction;
mod large_values;
mod lifecycle;
mod limits;
mod long_scripts;
mod lua_libraries;
mod memory;
mod overdraft;
mod overhead;
mod progress;
mod protocol;
mod pubsub;
mod replicas;
mod resizing;
mod scripts;
mod soak;
mod ssd;
mod streams;
mod transactions;

/// The first `count` keys of the form `{prefix}{n}` that fall on different shards out of four.
fn keys_on_distinct_shards(prefix: &str, count: usize) -> Vec<String> {
    let shard = |key: &String| usize::from(redis_protocol::redis_keyslot(key.as_bytes())) / 4096;
    let on =
        |wanted| (0..).map(|n| format!("{prefix}{n}")).find(|key| shard(key) == wanted).unwrap();
    (0..count).map(on).collect()
}
