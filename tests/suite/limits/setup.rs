//! The limits on users, files and the server's size.

use super::subject::{READY, Subject, text};
use super::{GIB, KIB, Limit, MIB};

pub const LIMITS: &[Limit] = &[
    Limit::new("Users", 100_000, users)
        .gives("+OK", "-ERR there may be 100000 users at most")
        .costly(),
    Limit::new("A user's passwords", 10_000, |it, n| {
        let rules: String = (0..n).map(|n| format!(" ~{n}")).collect();
        it.run(&format!("ACL SETUSER ann reset{rules}"))
    })
    .gives("+OK", "A user may have 10000 rules of a kind at most")
    .costly(),
    Limit::new("The ACL file", 64 * MIB, |it, n| {
        it.write("users", comment(n));
        it.sibling("--aclfile users").1
    })
    .gives(READY, "users is larger than 64 mib")
    .costly(),
    Limit::new("Configuration files", 4 * MIB, |it, n| {
        it.write("first", comment(KIB));
        it.write("second", comment(n - KIB));
        it.sibling("--include first --include second").1
    })
    .gives(READY, "the limit is 4 mib in all"),
    Limit::new("Their number", 1024, |it, n| {
        it.write("empty", "");
        it.write("many", "include empty\n".repeat(n - 1));
        it.sibling("--include many").1
    })
    .gives(READY, "the limit is 1024 files"),
    Limit::new("Their nesting", 16, |it, n| {
        (1..n).for_each(|depth| it.write(&format!("n{depth}"), format!("include n{}", depth + 1)));
        it.write(&format!("n{n}"), "");
        it.sibling("--include n1").1
    })
    .gives(READY, "files nest more than 16 deep"),
    Limit::new("Pairs in `save`", 1024, |it, n| {
        it.call(["CONFIG", "SET", "save", &"9999 9 ".repeat(n)])
    })
    .gives("+OK", "Invalid save parameters")
    .flags("--save 9999 9"),
    Limit::new("A cluster's file of nodes", 16 * MIB, |it, n| {
        it.write("nodes.conf", format!("vars {}", text(n - 5)));
        it.sibling("--cluster-enabled yes --shards 1").1
    })
    .gives(READY, "of up to 16 mib"),
    Limit::new("The value of a directive without", 4 * KIB, |it, n| {
        it.call(["CONFIG", "SET", "masteruser", &text(n)])
    })
    .gives("+OK", "at most 4096 bytes"),
    Limit::new("Shards", 1024, |it, n| {
        // Each reserves address space for all of the memory.
        it.sibling_within(1024 * GIB, &format!("--shards {n} --maxmemory 257mb --io-backend epoll"))
            .1
    })
    .gives(READY, "shale: --shards")
    .costly(),
    Limit::new("`databases`", 256, |it, n| it.sibling(&format!("--databases {n}")).1)
        .gives(READY, "shale: --databases"),
    Limit::new("The least `maxmemory`", 256 * KIB, |it, n| {
        it.sibling(&format!("--maxmemory {}", 2 * n)).1
    })
    .gives(READY, "at least")
    .least(),
    Limit::new("The least `ssd-size`", 512 * KIB, |it, n| {
        it.sibling(&format!("--ssd-size {}", 2 * n)).1
    })
    .gives(READY, "must have from 1048576 ")
    .least(),
];

fn comment(len: usize) -> String {
    format!("#{}", text(len - 1))
}

/// With `default`.
fn users(subject: &Subject, count: usize) -> String {
    subject.client().pipeline((2..count).map(|n| format!("ACL SETUSER u{n}")));
    subject.run(&format!("ACL SETUSER last{count}"))
}
