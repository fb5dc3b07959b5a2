//! The directives of Redis 6.0 to 8 and Valkey 8 and 9 that are not flags here.

use super::values;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    YesOrNo,
    Integer,
    /// From 0 to the greatest `int`.
    Count,
    Size,
    /// The choices, as Redis's error lists them.
    OneOf(&'static str),
    Word,
    Words,
}

enum Rule {
    /// A knob: it tunes something that is not here. Its value is only kept and shown.
    Moot,
    /// A knob whose default describes this server. Another value promises nothing that is missed.
    Usual,
    /// Its default holds whatever it says, and is shown, since any other value would mislead.
    Fixed,
    /// Any value but its default and these is a promise that cannot be kept, for this reason.
    Only(&'static [&'static str], &'static str),
    /// The same in cluster mode, and otherwise a knob.
    InCluster(&'static str),
    /// The same for any amount but 0 of something that is not here, which is not shown.
    Zero(&'static str),
    Never(&'static str),
}

use Form::*;
use Rule::*;

const NO_REPLICATION: &str = "Shale does not replicate to or from other servers";
const ONE_ADDRESS: &str =
    "a node has one address; set cluster-announce-ip and cluster-announce-port";

/// A row has directives between commas. Each has its names between `|`, and after `=` its default.
#[rustfmt::skip]
static TABLE: &[(&str, Form, Rule)] = &[
    // Promises.
    ("appendonly=no", YesOrNo, Only(&[], "Shale has no append-only file; use save for snapshots")),
    ("replicaof|slaveof=", Words, Only(&["no one"], NO_REPLICATION)),
    ("min-replicas-to-write|min-slaves-to-write=0", Integer, Only(&[], NO_REPLICATION)),
    ("import-mode=no", YesOrNo, Only(&[], "Shale cannot suspend expiry and eviction")),
    ("loadmodule", Words, Never("Shale has no modules")),
    ("sentinel", Words, Never("Shale is not a Sentinel")),
    ("gopher-enabled=no", YesOrNo, Only(&[], "Shale does not speak Gopher")),
    ("client-default-resp=2", Integer, Only(&[], "clients choose RESP3 with HELLO")),
    ("locale-collate=", Word, Only(&["c", "posix", "c.utf-8", "c.utf8"], "Shale compares strings as bytes")),
    ("rdma-port", Integer, Zero("Shale has no RDMA")),
    ("tls-ciphers=", Word, Only(&[], "TLS 1.2 always has ECDHE with AES-GCM or ChaCha20; see tls-protocols")),
    ("tls-auth-clients-user=off", Word, Only(&[], "a certificate does not log a user in; use AUTH")),
    ("tls-auto-reload-interval=0", Integer, Only(&[], "certificates are read again by CONFIG SET tls-cert-file")),
    ("hash-seed=", Word, Only(&[], "a SCAN cursor is good on one server only")),
    ("cluster-announce-client-ipv4=, cluster-announce-client-ipv6=", Word, InCluster(ONE_ADDRESS)),
    ("cluster-announce-client-port=0", Count, InCluster(ONE_ADDRESS)),
    ("cluster-databases=1", Count, InCluster("cluster mode has only database 0")),

    // What is so whatever they say.
    ("enable-protected-configs=no, enable-module-command=no, oom-score-adj=no", Word, Fixed),
    ("lazyfree-lazy-eviction=yes, lazyfree-lazy-expire=yes, lazyfree-lazy-server-del=yes, \
        lazyfree-lazy-user-del=yes, lazyfree-lazy-user-flush=yes, activerehashing=yes, \
        replica-read-only|slave-read-only=yes, cluster-require-full-coverage=no, activedefrag=no, \
        dynamic-hz=no, mptcp=no", YesOrNo, Usual),
    ("sanitize-dump-payload=yes", OneOf("no, yes, clients"), Usual),
    ("hz=10, io-threads=1, tcp-backlog=4096", Count, Usual),
    ("latency-monitor-threshold=0", Integer, Usual),

    // The append-only file.
    ("aof-disable-auto-gc=no, aof-load-truncated=yes, aof-rewrite-incremental-fsync=yes, \
        aof-timestamp-enabled=no, aof-use-rdb-preamble=yes, no-appendfsync-on-rewrite=no", YesOrNo, Moot),
    ("appenddirname=appendonlydir, appendfilename=appendonly.aof, \
        aof_rewrite_cpulist|aof-rewrite-cpulist=", Word, Moot),
    ("appendfsync=everysec", OneOf("everysec, always, no"), Moot),
    ("auto-aof-rewrite-percentage=100", Count, Moot),
    ("auto-aof-rewrite-min-size=67108864, aof-load-corrupt-tail-max-size=0", Size, Moot),

    // Replication.
    ("dual-channel-replication-enabled=no, rdb-del-sync-files=no, repl-disable-tcp-nodelay=no, \
        repl-diskless-sync=yes, repl-mptcp=no, replica-announced=yes, replica-ignore-disk-write-errors=no, \
        replica-ignore-maxmemory|slave-ignore-maxmemory=yes, replica-lazy-flush|slave-lazy-flush=no, \
        replica-serve-stale-data|slave-serve-stale-data=yes, tls-replication=no", YesOrNo, Moot),
    ("min-replicas-max-lag|min-slaves-max-lag=10, repl-diskless-sync-delay=5, \
        repl-diskless-sync-max-replicas=0, repl-ping-replica-period|repl-ping-slave-period=10, \
        repl-timeout=60, replica-announce-port|slave-announce-port=0, \
        replica-priority|slave-priority=100, shutdown-timeout=10", Count, Moot),
    ("repl-backlog-ttl=3600", Integer, Moot),
    ("availability-zone=, bind-source-addr=, masterauth|primaryauth=, masteruser|primaryuser=, \
        propagation-error-behavior=ignore, repl-diskless-load=disabled, \
        replica-announce-ip|slave-announce-ip=, tls-client-cert-file=, tls-client-key-file=, \
        tls-client-key-file-pass=", Word, Moot),
    ("repl-backlog-size=1048576, replica-full-sync-buffer-limit=0", Size, Moot),

    // The cluster bus, failover and moving slots.
    ("cluster-allow-pubsubshard-when-down=yes, cluster-allow-reads-when-down=no, \
        cluster-allow-replica-migration=yes, cluster-replica-no-failover|cluster-slave-no-failover=no, \
        tls-cluster=no", YesOrNo, Moot),
    ("cluster-announce-bus-port=0, cluster-announce-tls-port=0, cluster-announce-client-tls-port=0, \
        cluster-compatibility-sample-ratio=0, cluster-migration-barrier=1, cluster-port=0, \
        cluster-replica-validity-factor|cluster-slave-validity-factor=10", Count, Moot),
    ("cluster-blacklist-ttl=60, cluster-manual-failover-timeout=5000, cluster-node-timeout=15000, \
        cluster-ping-interval=0, cluster-slot-migration-log-max-len=1000, \
        cluster-slot-migration-write-pause-timeout=10000", Integer, Moot),
    ("cluster-announce-human-nodename=, cluster-config-save-behavior=sync, \
        slot-migration-max-failover-repl-bytes=0", Word, Moot),
    ("cluster-slot-stats-enabled=no", Words, Moot),
    ("cluster-link-sendbuf-limit=0, cluster-slot-migration-handoff-max-lag-bytes=1048576", Size, Moot),

    // Redis's allocator, eviction, threads, child processes and further types.
    ("disable-thp=yes, io-threads-do-reads=no, jemalloc-bg-thread=yes, key-memory-histograms=no, \
        lua-replicate-commands=yes, rdb-save-incremental-fsync=yes, \
        vset-force-single-threaded-execution=no", YesOrNo, Moot),
    ("active-defrag-cycle-max=25, active-defrag-cycle-min=1, active-defrag-cycle-us=500, \
        active-defrag-threshold-lower=10, active-defrag-threshold-upper=100, active-expire-effort=1, \
        array-slice-size=4096, array-sparse-kmax=10, array-sparse-kmin=5, events-per-io-thread, \
        lfu-decay-time=1, lfu-log-factor=10, \
        lookahead=16, max-new-connections-per-cycle=10, max-new-tls-connections-per-cycle=1, \
        maxmemory-eviction-tenacity=10, maxmemory-samples=5, prefetch-batch-max-size=16, \
        stream-idmp-duration=100, stream-idmp-maxsize=100", Count, Moot),
    ("active-defrag-max-scan-fields=1000, list-max-ziplist-entries, list-max-ziplist-value", Integer, Moot),
    ("active-defrag-ignore-bytes=104857600, loading-process-events-interval-bytes", Size, Moot),
    ("bgsave_cpulist|bgsave-cpulist=, bio_cpulist|bio-cpulist=, rdb-version-check=strict", Word, Moot),
    ("oom-score-adj-values=0 200 800", Words, Moot),

    // OpenSSL and RDMA. A key that does need its password is refused when it is read.
    ("rdma-completion-vector=-1, rdma-rx-size=1048576", Integer, Moot),
    ("tls-dh-params-file=, tls-key-file-pass=", Word, Moot),
    ("rdma-bind=", Words, Moot),

    // Logs, diagnosis and looks.
    ("always-show-logo=no, crash-log-enabled=yes, crash-memcheck-enabled=yes, enable-debug-assert, \
        extended-redis-compatibility=no, hide-user-data-from-log=no, set-proc-title=yes, \
        use-exit-on-panic", YesOrNo, Moot),
    ("commandlog-large-reply-max-len=128, commandlog-large-request-max-len=128, \
        commandlog-reply-larger-than=1048576, commandlog-request-larger-than=1048576, key-load-delay, \
        slowlog-entry-max-argc=32, slowlog-entry-max-string-len=128, watchdog-period", Integer, Moot),
    ("debug-context, log-format=legacy, log-timestamp-format=legacy, req-res-logfile, \
        proc-title-template={title} {listen-addr} {server-mode}", Word, Moot),
    ("ignore-warnings=", Words, Moot),
];

#[derive(Clone, Copy)]
pub struct Foreign {
    /// With `|` between them.
    pub names: &'static str,
    /// Without one, it is shown only once it has been set.
    pub(super) default: Option<&'static str>,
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
    pub fn all() -> impl Iterator<Item = Self> {
        TABLE.iter().flat_map(|(row, form, rule)| {
            row.split(", ").map(move |entry| {
                let (names, default) = entry.split_once('=').unzip();
                Self { names: names.unwrap_or(entry), default, form: *form, rule }
            })
        })
    }

    pub fn find(name: &str) -> Option<Self> {
        Self::all().find(|it| it.names.split('|').any(|known| known.eq_ignore_ascii_case(name)))
    }

    /// Whether it shows the value that it was given, which has no effect.
    pub fn is_knob(&self) -> bool {
        matches!(self.rule, Moot | Usual | InCluster(_))
    }

    pub fn takes(&self, words: usize) -> bool {
        words == 1 || matches!(self.rule, Never(_)) || (words > 1 && self.form == Words)
    }

    /// A value as CONFIG GET gives it. The error is in Redis's words.
    pub fn parse(&self, value: &str) -> Result<String, String> {
        let lower = value.to_ascii_lowercase();
        match self.form {
            YesOrNo => values::yes_or_no(value).map(|_| lower).map_err(String::from),
            Integer => values::integer(value, &(i64::MIN..=i64::MAX)).map(|_| lower),
            Count => values::integer(value, &(0..=i32::MAX.into())).map(|_| lower),
            Size => (values::size(value).map(|size| size.to_string()))
                .map_err(|_| "argument must be a memory value".into()),
            OneOf(choices) if choices.split(", ").any(|it| it == lower) => Ok(lower),
            OneOf(choices) => Err(format!("argument(s) must be one of the following: {choices}")),
            Word | Words => Ok(value.into()),
        }
    }

    /// What comes of a value that has been parsed.
    pub fn judge(&self, value: &str, is_cluster: bool) -> Verdict {
        let value = value.to_ascii_lowercase();
        match *self.rule {
            Moot => Verdict::Ignored,
            _ if self.default == Some(&value) => Verdict::Holds,
            Only(others, _) if others.contains(&value.as_str()) => Verdict::Holds,
            Zero(_) if values::size(&value) == Ok(0) => Verdict::Holds,
            InCluster(reason) if is_cluster => Verdict::Refused(reason),
            Usual | Fixed | InCluster(_) => Verdict::Ignored,
            Only(_, reason) | Zero(reason) | Never(reason) => Verdict::Refused(reason),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_is_in_two_rows_and_each_default_is_a_value() {
        let mut seen = std::collections::HashSet::new();
        for it in Foreign::all() {
            for name in it.names.split('|') {
                assert!(seen.insert(name) && !name.contains([' ', ',']), "{name}");
            }
            it.default.inspect(|&value| assert_eq!(it.parse(value).as_deref(), Ok(value)));
        }
    }
}
