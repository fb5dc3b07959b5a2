//! Configuration files, and the same directives as flags.

mod directives;
mod renaming;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use shale_tests::{Server, binary, free_port, run, shale};
use tempfile::TempDir;

struct Files(TempDir);

impl Files {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// The one line that a start with these arguments prints.
    #[track_caller]
    fn refusal(&self, args: &[&str]) -> String {
        let mut command = Command::new(binary());
        // Should it get past the configuration, the limit stops it.
        command.args(args).args(["--port", &free_port().to_string(), "--maxmemory", "1"]);
        let output = command.current_dir(&self.0).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!((output.status.code(), text.lines().count()), (Some(1), 1), "{text}");
        text.trim_end().trim_start_matches("shale: ").into()
    }
}

fn with_file(file: impl AsRef<Path>, flags: &str) -> Command {
    let mut command = Command::new(binary());
    command.arg(file.as_ref()).args(shale(flags).get_args());
    command
}

#[track_caller]
pub fn assert_settings(server: &Server, expected: &[(&str, &str)]) {
    let mut client = server.client();
    for (name, value) in expected {
        assert_eq!(client.call(["CONFIG", "GET", name]), &*format!("*[{name}, {value}]"));
    }
}

#[test]
fn a_file_means_the_same_however_an_editor_saves_it_and_flags_win() {
    let text = "# Zoë's cache\n\n  MaxMemory\t64MB  \ntimeout 5\nmaxmemory-policy \"VOLATILE-\\x6cru\"\n\
        pidfile 'zoë\\'s pid'\nhash-max-ziplist-entries 7\nbind 127.0.0.1 \"127.0.0.2\"";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let variants: [Vec<u8>; 7] = [
        text.into(),
        text.replace('\n', "\r").into(),
        [b"# Zo\xeb in a code page\n", windows.as_bytes()].concat(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        windows.into(),
    ];
    for bytes in variants {
        let files = Files::new();
        let file = files.write("redis.conf", bytes);
        let server = Server::spawn(|| with_file(&file, "--TIMEOUT 600"));
        assert_settings(
            &server,
            &[
                ("maxmemory", "67108864"),
                ("timeout", "600"),
                ("maxmemory-policy", "volatile-lru"),
                ("pidfile", "zoë's pid"),
                ("hash-max-listpack-entries", "7"),
                ("bind", "127.0.0.1 127.0.0.2"),
            ],
        );
    }
}

#[test]
fn includes_are_read_in_place_and_in_order_and_standard_input_follows() {
    let files = Files::new();
    let lines = "timeout 1\ninclude */*.conf\ninclude none/*.conf\nacllog-max-len 4";
    let file = files.write("main", format!("dir {:?}\n{lines}", files.0.path()));
    files.write("d/b.conf", "timeout 300\ninclude last");
    files.write("d/a.conf", "timeout 2\nacllog-max-len 2\ninclude last");
    files.write("d/.a.conf", "an editor's leftover");
    files.write("last", "slowlog-max-len 9\ntcp-keepalive 1");
    let input = files.write("input", "tcp-keepalive 77");
    let server = Server::spawn(|| {
        let mut command = with_file(&file, "-");
        command.stdin(File::open(&input).unwrap());
        command
    });
    assert_settings(
        &server,
        &[
            ("timeout", "300"),
            ("acllog-max-len", "4"),
            ("slowlog-max-len", "9"),
            ("tcp-keepalive", "77"),
        ],
    );
}

#[test]
fn a_fault_is_named_with_its_file_line_and_cause() {
    let files = Files::new();
    files.write("inner", "\n\nport x");
    files.write("wide", b"\xff\xfep\0o");
    files.write("huge", vec![b'#'; 5 << 20]);
    (0..20)
        .for_each(|depth| _ = files.write(&format!("n{depth}"), format!("include n{}", depth + 1)));
    (0..8).for_each(|it| {
        _ = files.write(&format!("b{it}"), format!("include b{}\n", it + 1).repeat(9))
    });
    files.write("b8", "");
    for (line, expected) in [
        ("colour red", "c:2: unknown directive \"colour\""),
        ("appendonly YES", "c:2: appendonly: Shale has no append-only file"),
        ("slaveof 127.0.0.1 1", "c:2: slaveof: Shale does not replicate"),
        ("min-replicas-to-write 1", "c:2: min-replicas-to-write: Shale does not replicate"),
        ("loadmodule a.so b", "c:2: loadmodule: Shale has no modules"),
        ("rename-command KEYS", "c:2: rename-command: bad value: expected a command and its new"),
        ("rename-command GET SET", "c:2: rename-command: Target command name already exists"),
        ("rename-command GET a\nrename-command GET b", "c:3: rename-command: No such command"),
        ("databases 257", "c:2: databases: bad value \"257\": argument must be between 1 and 256"),
        ("proto-max-bulk-len 1gb", "c:2: proto-max-bulk-len: bad value \"1gb\": argument must be"),
        ("hz fast", "c:2: hz: bad value \"fast\": argument couldn't be parsed"),
        ("maxmemory 1.5gb", "c:2: maxmemory: bad value \"1.5gb\": expected a size"),
        ("loglevel loud", "c:2: loglevel: bad value \"loud\": expected one of debug, "),
        ("dir \"\"", "c:2: dir: bad value \"\": it may not be empty"),
        ("maxmemory 1 gb", "c:2: maxmemory: bad value: expected a size"),
        ("maxmemory-clients 101%", "percentage argument must be less or equal to 100"),
        ("logfile my log", "c:2: logfile: it takes one value"),
        ("bind 127.0.0.1 ::1 # both", "c:2: bind: a comment needs a line of its own"),
        ("timeout 0 # never", "c:2: timeout: a comment needs a line of its own"),
        ("enable-debug-command", "c:2: enable-debug-command: a value is missing"),
        ("user a on >n +nosuch", "c:2: user: bad value: Unknown command or category name"),
        ("port=1", "c:2: expected a plain space after \"port\", not '='"),
        ("dir \"a", "c:2: unbalanced quotes"),
        ("include inner", "inner:3: port: bad value \"x\""),
        ("include absent", "c:2: include: cannot read \"absent\": No such file"),
        ("include ./c", "c:2: include: cannot read \"./c\": it includes itself"),
        ("include n0", "nest more than 16 deep"),
        ("include b0", "the limit is 1024 files"),
        ("include huge", "the limit is 4 MiB"),
        ("include wide", "its UTF-16 is damaged"),
    ] {
        files.write("c", format!("timeout 1\r\n{line}\r\ntimeout 2\r\n"));
        let refusal = files.refusal(&["c"]);
        assert!(refusal.contains(expected), "{line}: {refusal}");
    }
    assert!(files.refusal(&["absent"]).starts_with("cannot read \"absent\""));
    assert!(files.refusal(&["*.conf"]).ends_with("no file matches"));
    assert!(files.refusal(&["--appendonly", "yes"]).starts_with("--appendonly: Shale has no"));
}

#[test]
fn no_error_repeats_a_password() {
    let files = Files::new();
    for line in [
        "requirepass hunter2 hunter2",
        "requirepass \"hunter2",
        "requirepass=hunter2",
        "requirepass\u{a0}hunter2",
        "requirepasshunter2 x",
        "requirepas hunter2",
        "hunter2",
        "masterauth hunter2 x",
        "tls-key-file-pass hunter2 x",
        "rename-command CONFIG hunter2 x",
        "rename-command hunter2 CONFIG",
        "timeout 0 requirepass hunter2",
        "user app on hunter2",
        "user app on #hunter2",
        "user app on <hunter2",
    ] {
        files.write("c", line);
        let refusal = files.refusal(&["c"]);
        assert!(refusal.starts_with("c:1: ") && !refusal.contains("hunter2"), "{line}: {refusal}");
    }
    for args in [&["--requirepass", "--hunter2"], &["-requirepass", "hunter2"], &["a", "hunter2"]] {
        assert!(!files.refusal(args).contains("hunter2"), "{args:?}");
    }
}

#[test]
fn what_has_no_meaning_is_named_once_and_a_flag_takes_back_a_promise() {
    let files = Files::new();
    let lines = "appendonly yes\nappendfsync no\nappendfsync always\nreplicaof 127.0.0.1 1\n\
        databases 16\nproto-max-bulk-len 512MB\ncluster-config-file \"\"";
    let file = files.write("c", lines);
    let server =
        Server::spawn(|| with_file(&file, "--appendonly no --slaveof no one --io-threads 4"));
    let log = server.log();
    assert!(log.contains("no meaning here: appendfsync, io-threads\n"), "{log}");
    for name in ["bind", "maxmemory-policy", "save"] {
        assert!(log.contains(&format!(" {name} is not set")), "{log}");
    }
    assert!(server.client().run("CONFIG REWRITE").to_string().contains("never writes it"));
}

#[test]
fn flags_take_their_words_as_in_redis_server() {
    let server = Server::spawn(|| {
        let mut command = shale("--save --client-output-buffer-limit normal 1mb 2kb 3 --save 60 1");
        command.args(["--client-output-buffer-limit", "REPLICA 4 5 6", "--maxmemory 32mb"]);
        command.args(["--slowlog-log-slower-than", "-1", "--logfile", "", "--timeout=900"]);
        command
    });
    let limits = "normal 1048576 2048 3 slave 4 5 6 pubsub 33554432 8388608 60";
    assert_settings(
        &server,
        &[
            ("client-output-buffer-limit", limits),
            ("save", "60 1"),
            ("maxmemory", "33554432"),
            ("slowlog-log-slower-than", "-1"),
            ("timeout", "900"),
        ],
    );
}

#[test]
fn directives_of_several_words_may_be_repeated() {
    let files = Files::new();
    let hash = "f52fbd32b2b3b86ff88ef6c490628285f482af15ddcb29541f94bcf526a3f6c7";
    let lines = format!(
        "save 1 1\nsave \"\"\nsave 900 1\nSAVE 300 10 60 10000\nrequirepass 'a # b'\n\
        user ann on \">two words\" ~a:* +get (~b:* +set)\nUser bob on #{hash} allkeys +@all\n\
        latency-tracking-info-percentiles 50 90\nshutdown-on-sigint nosave now"
    );
    let file = files.write("c", lines);
    let server = Server::spawn(|| with_file(&file, "--save 30 99999 --user eve on nopass +ping"));
    let mut client = server.client();
    assert_eq!(client.call(["AUTH", "a # b"]), "+OK");
    assert_eq!(client.run("ACL USERS"), "*[ann, bob, default, eve]");
    for (name, value) in [
        ("save", "900 1 300 10 60 10000 30 99999"),
        ("latency-tracking-info-percentiles", "50 90"),
        ("shutdown-on-sigint", "nosave"),
    ] {
        assert_eq!(client.call(["CONFIG", "GET", name]), &*format!("*[{name}, {value}]"));
    }
    assert_eq!(client.run("AUTH bob hunter2"), "+OK");
    assert_eq!(client.call(["AUTH", "ann", "two words"]), "+OK");
    assert_eq!(client.run("SET b:1 v"), "+OK");
    assert!(client.run("SET a:1 v").to_string().starts_with("-NOPERM"));
}

#[test]
fn every_setting_of_a_real_redis_starts_it_at_its_default() {
    let settings = Server::redis().client().run("CONFIG GET *");
    let line = |pair: &[shale_tests::Value]| format!("{} {:?}\n", pair[0], pair[1].to_string());
    let files = Files::new();
    let file = files.write("c", settings.items().chunks(2).map(line).collect::<String>());
    let server = Server::spawn(|| with_file(&file, "--dir ."));
    assert_settings(&server, &[("maxmemory-policy", "noeviction")]);
}

#[test]
fn every_flag_is_a_directive_whose_value_config_get_gives_back() {
    // Each server has a port of its own, and the others are lists that start without a line.
    const NOT_COPIED: &[&str] = &["port", "user", "cluster-machine", "rename-command"];
    let help = run(Command::new(binary()).arg("--help"));
    let flags = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
    let first = Server::start("");
    let mut client = first.client();
    let settings: Vec<_> = (flags.filter(|name| !NOT_COPIED.contains(name)))
        .map(|name| match client.call(["CONFIG", "GET", name]).items() {
            [_, value] => (name, value.to_string()),
            _ => panic!("CONFIG GET lacks {name}"),
        })
        .collect();
    assert!(settings.len() > 50, "{help}");
    let lines = settings.iter().map(|(name, value)| format!("{name} {value:?}\n"));
    let files = Files::new();
    let file = files.write("c", lines.collect::<String>());
    let second = Server::spawn(|| with_file(&file, ""));
    let expected: Vec<_> = settings.iter().map(|(name, value)| (*name, value.as_str())).collect();
    assert_settings(&second, &expected);
    assert!(!second.log().contains("no meaning"));
}

#[test]
fn a_fault_that_shows_only_later_names_the_line_too() {
    let files = Files::new();
    files.write("c", "timeout 1\ndir absent\nlogfile absent/log");
    assert!(files.refusal(&["c"]).ends_with("(dir is set at c:2)"));
    assert!(files.refusal(&["c", "--dir", "."]).ends_with("(logfile is set at c:3)"));
    assert!(!files.refusal(&["c", "--dir", "elsewhere"]).contains("c:"));
}

#[test]
fn the_sample_file_is_valid_with_the_settings_that_it_suggests() {
    let sample = include_str!("../../../packaging/shale.conf");
    let is_setting = |line: &&str| line.starts_with(char::is_lowercase);
    let lines = sample.lines().map(|line| line.trim_start_matches("# ")).filter(is_setting);
    let files = Files::new();
    let lines: Vec<_> = lines.filter(|line| !line.starts_with("include")).collect();
    let file = files.write("c", lines.join("\n"));
    let overrides = "--dir . --unixsocket s --memcached-port 0 --admin-port 0 --ssd-size 0";
    let log = Server::spawn(|| with_file(&file, overrides)).log();
    assert!(!log.contains("no meaning") && !log.contains("is not set"), "{log}");
}
