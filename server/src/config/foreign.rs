//! The directives of Redis 6.0 to 7.2 and Valkey 8 that are not flags here.

use super::values;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    YesOrNo,
    Integer,
    Size,
    Word,
    Words,
}

enum Rule {
    /// It tunes something that is not here.
    Moot,
    /// The server behaves as with this value, and another promises nothing that is missed.
    Always(&'static str),
    /// Any value but these is a promise that cannot be kept, for this reason. The first is shown.
    Only(&'static [&'static str], &'static str),
    /// The same for any amount but 0 of something that is not here, which is not shown.
    Zero(&'static str),
    Never(&'static str),
}

use Form::*;
use Rule::*;

const NO_REPLICATION: &str = "Shale does not replicate to or from other servers";
const CLIENT_LIMITS: &str = "Shale's limits on requests are fixed";
const NO_ANNOUNCING: &str = "nodes are announced under the addresses in the slot map";

/// Each row has several directives, and `|` joins the names of one.
#[rustfmt::skip]
static TABLE: &[(&str, Form, Rule)] = &[
    // Promises.
    ("appendonly", YesOrNo, Only(&["no"], "Shale has no append-only file; use save for snapshots")),
    ("replicaof|slaveof", Words, Only(&["", "no one"], NO_REPLICATION)),
    ("min-replicas-to-write|min-slaves-to-write", Integer, Only(&["0"], NO_REPLICATION)),
    ("import-mode", YesOrNo, Only(&["no"], "Shale cannot suspend expiry and eviction")),
    ("loadmodule", Words, Never("Shale has no modules")),
    ("rename-command", Words, Never("commands cannot be renamed; deny them with a user's rules")),
    ("sentinel", Words, Never("Shale is not a Sentinel")),
    ("proto-max-bulk-len", Size, Only(&["536870912"], CLIENT_LIMITS)),
    ("client-query-buffer-limit", Size, Only(&["1074790400", "1073741824"], CLIENT_LIMITS)),
    ("maxmemory-clients", Word, Zero("clients are not evicted; use client-output-buffer-limit and maxclients")),
    ("syslog-enabled", YesOrNo, Only(&["no"], "Shale logs to standard output or to logfile")),
    ("gopher-enabled", YesOrNo, Only(&["no"], "Shale does not speak Gopher")),
    ("client-default-resp", Integer, Only(&["2"], "clients choose RESP3 with HELLO")),
    ("locale-collate", Word, Only(&["", "c", "posix"], "Shale compares strings as bytes")),
    ("server_cpulist|server-cpulist", Word, Only(&[""], "choose Shale's CPUs with taskset or CPUAffinity=")),
    ("socket-mark-id", Integer, Zero("Shale does not mark its sockets")),
    ("unixsocketgroup", Word, Only(&[""], "put the socket in a set-group-ID folder of that group")),
    ("rdma-port", Integer, Zero("Shale has no RDMA")),
    ("lua-enable-insecure-api|lua-enable-deprecated-api", YesOrNo, Only(&["no"], "the sandbox is fixed")),
    ("tls-ciphers", Word, Only(&[""], "TLS 1.2 always has ECDHE with AES-GCM or ChaCha20; see tls-protocols")),
    ("tls-key-file-pass", Word, Only(&[""], "the key must not be encrypted")),
    ("cluster-announce-hostname cluster-announce-client-ipv4 \
        cluster-announce-client-ipv6", Word, Only(&[""], NO_ANNOUNCING)),
    ("cluster-announce-port cluster-announce-tls-port", Integer, Only(&["0"], NO_ANNOUNCING)),
    ("cluster-preferred-endpoint-type", Word, Only(&["ip"], NO_ANNOUNCING)),

    // What is so whatever they say.
    ("lazyfree-lazy-eviction lazyfree-lazy-expire lazyfree-lazy-server-del lazyfree-lazy-user-del \
        lazyfree-lazy-user-flush activerehashing replica-read-only|slave-read-only", YesOrNo, Always("yes")),
    ("cluster-require-full-coverage activedefrag dynamic-hz", YesOrNo, Always("no")),
    ("sanitize-dump-payload", Word, Always("yes")),
    ("enable-protected-configs enable-module-command oom-score-adj", Word, Always("no")),
    ("hz", Integer, Always("10")),
    ("io-threads", Integer, Always("1")),
    ("tcp-backlog", Integer, Always("4096")),
    ("latency-monitor-threshold", Integer, Always("0")),

    // The append-only file.
    ("aof-disable-auto-gc aof-load-truncated aof-rewrite-incremental-fsync aof-timestamp-enabled \
        aof-use-rdb-preamble no-appendfsync-on-rewrite", YesOrNo, Moot),
    ("appenddirname appendfilename appendfsync aof_rewrite_cpulist|aof-rewrite-cpulist", Word, Moot),
    ("auto-aof-rewrite-percentage", Integer, Moot),
    ("auto-aof-rewrite-min-size", Size, Moot),

    // Replication.
    ("dual-channel-replication-enabled rdb-del-sync-files repl-disable-tcp-nodelay repl-diskless-sync \
        replica-announced replica-ignore-disk-write-errors replica-ignore-maxmemory|slave-ignore-maxmemory \
        replica-lazy-flush|slave-lazy-flush replica-serve-stale-data|slave-serve-stale-data \
        tls-replication", YesOrNo, Moot),
    ("min-replicas-max-lag|min-slaves-max-lag repl-backlog-ttl repl-diskless-sync-delay \
        repl-diskless-sync-max-replicas repl-ping-replica-period|repl-ping-slave-period repl-timeout \
        replica-announce-port|slave-announce-port replica-priority|slave-priority shutdown-timeout",
        Integer, Moot),
    ("availability-zone bind-source-addr masterauth|primaryauth masteruser|primaryuser \
        propagation-error-behavior repl-diskless-load replica-announce-ip|slave-announce-ip \
        tls-client-cert-file tls-client-key-file tls-client-key-file-pass", Word, Moot),
    ("repl-backlog-size", Size, Moot),

    // The cluster bus and failover.
    ("cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down cluster-allow-replica-migration \
        cluster-replica-no-failover|cluster-slave-no-failover cluster-slot-stats-enabled tls-cluster",
        YesOrNo, Moot),
    ("cluster-announce-bus-port cluster-blacklist-ttl cluster-manual-failover-timeout \
        cluster-migration-barrier cluster-node-timeout cluster-ping-interval cluster-port \
        cluster-replica-validity-factor|cluster-slave-validity-factor", Integer, Moot),
    ("cluster-announce-human-nodename cluster-config-file", Word, Moot),
    ("cluster-link-sendbuf-limit", Size, Moot),

    // Redis's allocator, eviction, threads and child processes.
    ("disable-thp io-threads-do-reads jemalloc-bg-thread lua-replicate-commands \
        rdb-save-incremental-fsync", YesOrNo, Moot),
    ("active-defrag-cycle-max active-defrag-cycle-min active-defrag-cycle-us \
        active-defrag-max-scan-fields active-defrag-threshold-lower active-defrag-threshold-upper \
        active-expire-effort events-per-io-thread lfu-decay-time lfu-log-factor list-max-ziplist-entries \
        list-max-ziplist-value max-new-connections-per-cycle max-new-tls-connections-per-cycle \
        maxmemory-eviction-tenacity maxmemory-samples prefetch-batch-max-size", Integer, Moot),
    ("active-defrag-ignore-bytes loading-process-events-interval-bytes", Size, Moot),
    ("bgsave_cpulist|bgsave-cpulist bio_cpulist|bio-cpulist rdb-version-check", Word, Moot),
    ("oom-score-adj-values", Words, Moot),

    // OpenSSL and RDMA.
    ("rdma-completion-vector rdma-rx-size", Integer, Moot),
    ("tls-dh-params-file", Word, Moot),
    ("rdma-bind", Words, Moot),

    // Logs, diagnosis and looks.
    ("always-show-logo crash-log-enabled crash-memcheck-enabled enable-debug-assert \
        extended-redis-compatibility hide-user-data-from-log set-proc-title \
        use-exit-on-panic", YesOrNo, Moot),
    ("commandlog-large-reply-max-len commandlog-large-request-max-len commandlog-reply-larger-than \
        commandlog-request-larger-than key-load-delay watchdog-period", Integer, Moot),
    ("debug-context log-format log-timestamp-format proc-title-template req-res-logfile \
        syslog-facility syslog-ident", Word, Moot),
    ("ignore-warnings", Words, Moot),
];

#[derive(Clone, Copy)]
pub struct Foreign {
    /// With `|` between them.
    pub names: &'static str,
    form: Form,
    rule: &'static Rule,
}

pub enum Verdict {
    /// The server does as the value says.
    Holds,
    Ignored,
    Refused(&'static str),
}

impl Foreign {
    fn all() -> impl Iterator<Item = Self> {
        TABLE.iter().flat_map(|(row, form, rule)| {
            row.split_whitespace().map(move |names| Self { names, form: *form, rule })
        })
    }

    pub fn find(name: &str) -> Option<Self> {
        Self::all().find(|it| it.names.split('|').any(|known| known.eq_ignore_ascii_case(name)))
    }

    /// The names that have a value which is true of this server.
    pub fn shown() -> impl Iterator<Item = (&'static str, &'static str)> {
        Self::all().flat_map(|it| {
            let value = match *it.rule {
                Always(value) => Some(value),
                Only(values, _) => Some(values[0]),
                Moot | Zero(_) | Never(_) => None,
            };
            it.names.split('|').filter_map(move |name| Some((name, value?)))
        })
    }

    pub fn takes(&self, words: usize) -> bool {
        words == 1 || matches!(self.rule, Never(_)) || (words > 1 && self.form == Words)
    }

    /// The error is in Redis's words.
    pub fn judge(&self, value: &str) -> Result<Verdict, &'static str> {
        let mut value = value.to_ascii_lowercase();
        let number = |text: &str| crate::protocol::integer(text.as_bytes());
        match self.form {
            YesOrNo => _ = values::yes_or_no(&value)?,
            Integer => _ = number(&value).ok_or("argument couldn't be parsed into an integer")?,
            Size => {
                let size = values::size(&value).map_err(|_| "argument must be a memory value")?;
                value = size.to_string();
            }
            Word | Words => {}
        }
        Ok(match *self.rule {
            Always(ours) if value == ours => Verdict::Holds,
            Only(ours, _) if ours.contains(&value.as_str()) => Verdict::Holds,
            Zero(_) if values::size(value.trim_end_matches('%')) == Ok(0) => Verdict::Holds,
            Moot | Always(_) => Verdict::Ignored,
            Only(_, reason) | Zero(reason) | Never(reason) => Verdict::Refused(reason),
        })
    }
}

#[cfg(test)]
mod tests {
    use shale_engine::internal::MAX_LEN;

    use super::*;

    #[test]
    fn no_name_is_in_two_rows() {
        let mut seen = std::collections::HashSet::new();
        for name in Foreign::all().flat_map(|it| it.names.split('|')) {
            assert!(seen.insert(name), "{name}");
        }
    }

    #[test]
    fn the_limits_shown_are_those_in_force() {
        for (name, limit) in [
            ("proto-max-bulk-len", MAX_LEN),
            ("client-query-buffer-limit", crate::protocol::MAX_BUFFERED),
        ] {
            assert!(Foreign::shown().any(|it| it == (name, &limit.to_string())), "{name}");
        }
    }
}
