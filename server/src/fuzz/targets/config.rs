//! A configuration file, whose lines are also tried as flags. What is accepted makes users and a
//! slot map, or an error. It is read as a cluster's file of nodes too. Inputs that name another file are passed over.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use fastrand::Rng;

use crate::acl::Acl;
use crate::cluster::{self, Cluster};
use crate::config::{Config, Tunables, encoding};
use crate::fuzz::harness::{Scratch, grammar};
use crate::fuzz::{Target, splice_word, texts};
use crate::protocol;

pub const TARGET: Target = Target { name: "config", check, seeds, mutate };

const VALUES: &str = "yes no 1gb 9999999999gb 1k 0.5 777 :: -::1 * TLSv1.2 normal replica 0-99 \
    127.0.0.1:7000 [::1]:65535 16383 , optional 99.9 KEA TLS_AES_128_GCM_SHA256";

fn check(input: &[u8]) {
    let text = encoding::decode(input.into()).unwrap_or_default();
    let _ = cluster::other_nodes(&text);
    let lines: Vec<_> = encoding::lines(&text).collect();
    if lines.iter().any(|line| reaches_out(line)) {
        return;
    }
    let folder = Scratch::new();
    start(vec![folder.write("conf", input).into()]);
    start(lines.iter().map(|line| OsString::from_vec([b"--", *line].concat())).collect());
}

/// Whether it could read a file, or print and exit.
fn reaches_out(line: &[u8]) -> bool {
    let words = [line, &protocol::words(line).unwrap_or_default().concat()].concat();
    let text = String::from_utf8_lossy(&words).to_lowercase();
    ["include", "aclfile", "config-file", "help", "version"].iter().any(|name| text.contains(name))
}

fn start(args: Vec<OsString>) {
    if let Ok(config) = Config::from_args(["shale".into()].into_iter().chain(args)) {
        let _ = (Acl::new(&config), Cluster::new(&config, 2), Tunables::new(&config.tunables));
        config.replica_memory_under(1 << 20);
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = texts(&[
        "# A comment\r\nmaxmemory 100mb\nbind 127.0.0.1 -::1\nsave 60 1 10 5\nappendonly no\n",
        "user ann on >a ~a* (+get %R~b)\nrequirepass \"a\\x41\"\nnotify-keyspace-events KEA",
        "rename-command FLUSHALL \"\"\nrename-command get fetch\nhz 50\ndatabases 256",
        "a 127.0.0.1:1@2,,a=b myself,master - 0 0 1 connected 0-9\nvars currentEpoch 1",
        "client-output-buffer-limit pubsub 32mb 8mb 60\nlatency-tracking-info-percentiles 50 99.9",
        "cluster-enabled yes\nport 7000\ncluster-machine 127.0.0.1:7000 2 0-99 200\n\
        cluster-machine [::1]:7100 1 100-199 201-16383\ncluster-announce-ip 127.0.0.1",
    ]);
    seeds.push("\u{feff}port 1\n".encode_utf16().flat_map(u16::to_le_bytes).collect());
    seeds
}

fn mutate(input: &mut Vec<u8>, rng: &mut Rng) {
    let value = if rng.bool() { grammar::any_word(rng) } else { grammar::one_of(VALUES, rng) };
    let name = rng.choice(&*grammar::SETTINGS).unwrap();
    match rng.u8(..4) {
        0 => *input = format!("{name} {value}").into(),
        1 => input.extend(format!("\n{name} {value}").bytes()),
        2 => input.extend(format!(" {value}").bytes()),
        _ => splice_word(input, rng, &[value]),
    }
}
