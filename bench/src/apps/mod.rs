//! What applications build on a cache: a rate limiter, a job queue and a broadcast.

mod broadcast;
mod limiter;
mod queue;
mod sockets;

use std::io;

use crate::bench::Bench;

/// The length of a job or a message. A socket takes a pipeline of them without waiting.
const PAYLOAD_BYTES: usize = 100;
const DEPTHS: [usize; 2] = [1, 16];

pub fn run(pinned: &Bench<'_>) -> io::Result<()> {
    pinned.heading("applications on one shard");
    against_peer(pinned, 1)?;
    pinned.heading("applications on two shards");
    against_peer(&Bench { cpus: &[], ..*pinned }, 2)
}

fn against_peer(bench: &Bench<'_>, shards: usize) -> io::Result<()> {
    let ours = bench.shale(&format!("--shards {shards}"))?;
    let servers = [bench.start(&ours)?, bench.start(&bench.options.peer)?];
    let (connections, duration) = (usize::from(bench.options.connections), bench.run_length());

    let workers = connections.div_ceil(2);
    bench.run_pairs("LPUSH to BRPOP, jobs", |side| {
        bench.apply(&servers[side], || queue::run(&servers[side], workers, duration))
    })?;
    for depth in DEPTHS {
        bench.run_pairs(&format!("PUBLISH to {connections}, pipeline {depth}"), |side| {
            let server = &servers[side];
            bench.apply(server, || broadcast::run(server, connections, depth, duration))
        })?;
    }
    // Last, because its keys would give a server work in the background.
    DEPTHS.into_iter().try_for_each(|depth| limiter::compare(bench, &servers, depth))
}

/// A job or a message, which is its own number.
fn payload(number: usize) -> String {
    format!("{number:0PAYLOAD_BYTES$}")
}

fn unexpected(reply: &[u8]) -> io::Error {
    io::Error::other(format!(
        "an unexpected reply: {}",
        reply[..reply.len().min(200)].escape_ascii()
    ))
}
