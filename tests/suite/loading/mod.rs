//! Loading dump.rdb at the start.

mod faults;
mod precedence;
mod sizes;

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use shale_tests::{Client, Program, Server, Value, eventually, free_ports, shale};
use tempfile::TempDir;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/dumps");
pub const TIER: &str = "--maxmemory 8mb --ssd-size 48mb";
const LIBRARY: &str = "#!lua name=lib\nredis.register_function('answer', function() return 42 end)";

/// A `--dir` that outlives its servers.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    pub fn with(dump: impl AsRef<[u8]>) -> Self {
        let folder = Self::new();
        fs::write(folder.dump(), dump).unwrap();
        folder
    }

    pub fn path(&self) -> &std::path::Path {
        self.0.path()
    }

    fn dump(&self) -> PathBuf {
        self.0.path().join("dump.rdb")
    }

    pub fn flags(&self, flags: &str) -> String {
        format!("--dir {} {flags}", self.0.path().display())
    }

    pub fn start(&self, flags: &str) -> Server {
        Server::start(&self.flags(flags))
    }

    /// The name and the checksum of each file.
    fn files(&self) -> BTreeMap<PathBuf, u64> {
        static CRC: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);
        let paths = self.0.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        paths.map(|path| (path.clone(), CRC.checksum(&fs::read(path).unwrap()))).collect()
    }

    /// Why a start fails. It must leave the folder as it was.
    #[track_caller]
    pub fn refusal(&self, flags: &str) -> String {
        let before = self.files();
        let flags = self.flags(&format!("--port {} {flags}", free_ports(4)));
        let cause = launch(&flags).err().expect("it does not start");
        assert_eq!(self.files(), before);
        cause
    }
}

/// Starts a server whose flags have its port. Returns it once it is ready, or else its one complaint.
pub fn launch(flags: &str) -> Result<Program, String> {
    let mut program = Program::start(&mut shale(flags));
    eventually("it is ready or exits", || {
        program.output()[0].contains("ready to accept") || program.has_exited()
    });
    if !program.has_exited() {
        return Ok(program);
    }
    let [_, cause] = program.output();
    assert_eq!((program.process.wait().unwrap().code(), cause.lines().count()), (Some(1), 1));
    Err(cause)
}

/// A dump without a checksum, made a piece at a time.
pub struct Dump(Vec<u8>);

impl Dump {
    pub fn new() -> Self {
        Self(b"REDIS0009".into())
    }

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn string(self, text: &str) -> Self {
        self.raw(&[0x80]).raw(&(text.len() as u32).to_be_bytes()).raw(text.as_bytes())
    }

    fn field(self, name: &str, value: impl ToString) -> Self {
        self.raw(&[250]).string(name).string(&value.to_string())
    }

    fn deadline(self, millis: u64) -> Self {
        self.raw(&[252]).raw(&millis.to_le_bytes())
    }

    pub fn key(self, key: &str, value: &str) -> Self {
        self.raw(&[0]).string(key).string(value)
    }

    pub fn end(self) -> Vec<u8> {
        self.raw(&[255]).raw(&[0; 8]).0
    }
}

pub fn fixture(name: &str) -> Vec<u8> {
    fs::read(format!("{FIXTURES}/{name}")).unwrap()
}

/// A Redis that has run the commands of which the fixtures were made.
fn redis_with_samples() -> Server {
    let redis = Server::redis();
    let replies =
        redis.client().pipeline(String::from_utf8(fixture("commands.txt")).unwrap().lines());
    assert!(replies.iter().all(|reply| !reply.to_string().starts_with('-')), "{replies:?}");
    redis
}

/// All that can be seen of a key and does not follow the clock.
fn describe(client: &mut Client, key: &Value) -> Vec<Value> {
    let sorted = |mut items: Vec<Value>| {
        items.sort();
        Value::List(b'*', items)
    };
    let kind = client.run(&format!("TYPE {key}")).to_string();
    let mut seen = client.pipeline([format!("PEXPIRETIME {key}")]);
    match &kind[1..] {
        "string" => seen.push(client.run(&format!("GET {key}"))),
        "list" => seen.push(client.run(&format!("LRANGE {key} 0 -1"))),
        "zset" => seen.push(client.run(&format!("ZRANGE {key} 0 -1 WITHSCORES"))),
        "set" => seen.push(sorted(client.run(&format!("SMEMBERS {key}")).items().into())),
        "hash" => {
            let all = client.run(&format!("HGETALL {key}"));
            seen.push(sorted(
                all.items().chunks(2).map(|it| Value::List(b'*', it.into())).collect(),
            ));
        }
        _ => {
            seen.push(client.run(&format!("XRANGE {key} - +")));
            seen.push(client.run(&format!("XPENDING {key} readers")));
            // What follows these fields is not in the dumps of Redis 6.
            let groups = client.run(&format!("XINFO GROUPS {key}"));
            seen.extend(groups.items().iter().flat_map(|group| group.items()[..8].to_vec()));
        }
    }
    seen
}

fn contents(server: &Server) -> BTreeMap<(usize, Value), Vec<Value>> {
    let (mut client, mut contents) = (server.client(), BTreeMap::new());
    for db in 0..16 {
        client.run(&format!("SELECT {db}"));
        for key in client.run("KEYS *").items() {
            contents.insert((db, key.clone()), describe(&mut client, key));
        }
    }
    contents
}

#[test]
fn the_dumps_of_redis_6_and_7_2_and_valkey_8_load_whole() {
    let expected = contents(&redis_with_samples());
    assert_eq!(expected.len(), 20);
    for name in ["redis-6.2.rdb", "redis-7.2.rdb", "valkey-8.rdb"] {
        let folder = Folder::with(fixture(name));
        let server = folder.start("");
        assert_eq!(contents(&server), expected, "{name}");
        let answer = if name == "redis-6.2.rdb" { "-ERR Function not found" } else { ":42" };
        assert_eq!(server.client().run("FCALL answer 0"), answer);
        assert_eq!(fs::read(folder.dump()).unwrap(), fixture(name));
    }
}

#[test]
fn what_redis_saves_loads_whole_whatever_the_settings_of_either() {
    let redis = redis_with_samples();
    let mut client = redis.client();
    let words = |word: fn(usize) -> String| (0..5000).map(word).collect::<Vec<_>>().join(" ");
    client.pipeline([
        format!("SET huge-string {}", words(|n| format!("{n:0>100}")).replace(' ', ".")),
        format!("HSET huge-hash {}", words(|n| format!("field{n} {:040}", n * n))),
        format!("RPUSH huge-list {}", words(|n| format!("e{n}"))),
        format!("SADD huge-set {}", words(|n| (n * 7919).to_string())),
        format!("ZADD huge-zset {}", words(|n| format!("{}.5 m{n}", n % 100))),
        "PFADD counter a b c".into(),
    ]);
    assert_eq!(client.call(["FUNCTION", "LOAD", LIBRARY]), "lib");
    let expected = contents(&redis);
    for (settings, flags) in [
        ("rdbcompression yes", "--shards 3 --dbfilename other.rdb".into()),
        ("rdbcompression no maxmemory-policy allkeys-lfu", format!("--shards 1 {TIER}")),
    ] {
        assert_eq!(client.pipeline([&format!("CONFIG SET {settings}"), "SAVE"]), ["+OK"; 2]);
        let (folder, name) =
            (Folder::new(), if flags.contains("other") { "other" } else { "dump" });
        fs::copy(redis.folder().join("dump.rdb"), folder.0.path().join(format!("{name}.rdb")))
            .unwrap();
        let server = folder.start(&flags);
        assert!(contents(&server) == expected, "{settings}");
        assert_eq!(server.client().pipeline(["FCALL answer 0", "PFCOUNT counter"]), [":42", ":3"]);
        assert_eq!(server.client().info("rdb_changes_since_last_save"), 0);
        assert_eq!(server.client().run("SAVE"), "+OK");
        drop(server);
        let server = folder.start(&flags);
        assert!(contents(&server) == expected, "its own dump, after {settings}");
        assert_eq!(server.client().run("FCALL answer 0"), ":42");
    }
}

#[test]
fn expired_and_empty_keys_are_passed_over_and_old_forms_are_read() {
    let dump = Dump::new().deadline(1).key("expired", "v").key("lasting", "v");
    let dump = dump.raw(&[253]).raw(&i32::MAX.to_le_bytes()).key("in-seconds", "v");
    let dump = dump.raw(&[2]).string("empty-set").raw(&[0]);
    let dump = dump.raw(&[3]).string("scores").raw(b"\x02\x01a\x031.5\x01b\xfe");
    let folder = Folder::with(dump.end());
    let server = folder.start("");
    let reads = ["DBSIZE", "TTL lasting", "EXPIRETIME in-seconds", "ZRANGE scores 0 -1 WITHSCORES"];
    assert_eq!(server.client().pipeline(reads), [":3", ":-1", ":2147483647", "*[a, 1.5, b, inf]"]);
    assert!(server.log().contains("1 keys of the dump have expired"));
}

#[test]
fn clients_get_loading_meanwhile_and_a_stop_then_leaves_the_dump_alone() {
    // The library holds the start up for seconds.
    let dump = Dump::new().field("used-mem", 1234).key("k", "v");
    let dump = dump.raw(&[245]).string("#!lua name=slow\nwhile true do end").end();
    let (folder, port) = (Folder::with(&dump), free_ports(1));
    let mut program = Program::start(&mut shale(&folder.flags(&format!("--port {port}"))));
    eventually("it loads", || program.output()[0].contains("loading "));
    let mut client = Client::connect(("127.0.0.1", port)).unwrap();
    eventually("all but the end is read", || client.info("loading_loaded_bytes") == dump.len() - 9);
    let fields = ["loading", "loading_total_bytes", "loading_rdb_used_mem"];
    assert_eq!(fields.map(|field| client.info(field)), [1, dump.len(), 1234]);
    for reply in client.pipeline(["GET k", "SET k v", "DBSIZE"]) {
        assert_eq!(reply, "-LOADING Redis is loading the dataset in memory");
    }
    client.send("SHUTDOWN SAVE\r\n");
    eventually("it exits", || program.has_exited());
    assert!(program.process.wait().unwrap().success());
    assert_eq!(fs::read(folder.dump()).unwrap(), dump);
}
