//! Several servers that share a slot map.

use std::io::Write;
use std::process::Command;

use shale_tests::{Program, eventually, free_ports, run_to_its_end};

use super::{connect, set};
use crate::loading::{Dump, Folder, TIER, launch};

const KEYS: usize = 200;

/// Two machines of two shards each, on four ports from `port` on.
struct Map {
    port: u16,
    slots: [&'static str; 2],
}

impl Map {
    fn flags(&self, machine: u16) -> String {
        let (Self { port, slots: [first, second] }, other) = (self, self.port + 2);
        format!(
            "--cluster-enabled yes --shards 2 --port {} --cluster-machine 127.0.0.1:{port} 2 {first} \
            --cluster-machine 127.0.0.1:{other} 2 {second}",
            port + 2 * machine
        )
    }

    fn start(&self, machine: u16, flags: &str) -> Program {
        launch(&format!("{} {flags}", self.flags(machine))).unwrap()
    }
}

fn slot(key: usize) -> u16 {
    redis_protocol::redis_keyslot(key.to_string().as_bytes())
}

/// The keys that the two nodes from `port` on have. They may hold no others.
fn served(port: u16) -> Vec<usize> {
    let mut served = Vec::new();
    for mut node in [port, port + 1].map(connect) {
        let replies = node.pipeline((0..KEYS).map(|key| format!("GET {key}")));
        let own: Vec<_> = (0..KEYS).filter(|&key| replies[key] == &*key.to_string()).collect();
        assert_eq!(node.run("DBSIZE").integer(), Some(own.len() as i64));
        served.extend(own);
    }
    served.sort_unstable();
    served
}

fn keys_where(has_slot: impl Fn(u16) -> bool) -> Vec<usize> {
    (0..KEYS).filter(|&key| has_slot(slot(key))).collect()
}

fn stop(mut machine: Program, port: u16) {
    connect(port).send("SHUTDOWN\r\n");
    eventually("it exits", || machine.has_exited());
}

#[test]
fn two_machines_give_the_same_map_and_one_serves_on_without_the_other() {
    let (port, folders) = (free_ports(4), [(); 2].map(|()| Folder::new()));
    let map = Map { port, slots: ["0-999 15000-16383", "1000-14999"] };
    let [first, _second] = [0, 1].map(|it| map.start(it, &folders[usize::from(it)].flags("")));
    let slots = connect(port).run("CLUSTER SLOTS");
    assert_eq!(connect(port + 3).run("CLUSTER SLOTS"), slots);
    let range = |it: &shale_tests::Value| {
        let node = it.items()[2].items()[1].integer().unwrap() - i64::from(port);
        format!("{}{} at {node}", it.items()[0], it.items()[1])
    };
    assert_eq!(
        slots.items().iter().map(range).collect::<Vec<_>>(),
        [
            ":0:999 at 0",
            ":1000:7999 at 2",
            ":8000:14999 at 3",
            ":15000:15191 at 0",
            ":15192:16383 at 1"
        ]
    );
    let mut python = Command::new(std::env::var("SHALE_PYTHON").unwrap_or("python3".into()));
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/clients/redis_cluster.py");
    run_to_its_end(python.args([script, &port.to_string()]));
    let mut client = connect(port);
    (0..KEYS).for_each(|key| set(&mut client, &key.to_string()));
    assert_eq!(served(port), keys_where(|slot| !(1000..15000).contains(&slot)));
    let id = client.run("CLUSTER MYID");
    assert_eq!(slots.items()[0].items()[2].items()[2], id);
    drop(first);
    assert_eq!(served(port + 2), keys_where(|slot| (1000..15000).contains(&slot)));
    let _first = map.start(0, &folders[0].flags(""));
    assert_eq!(connect(port).run("CLUSTER MYID"), id);
}

#[test]
fn a_machine_finds_its_line_of_the_manuals_map_by_its_address() {
    let (port, folder) = (free_ports(8), Folder::new());
    let manual = include_str!("../../../docs/scale-out.md");
    let map = manual.split_once("```text\n").unwrap().1.split_once("```").unwrap().0;
    let map = map.replace("10.0.0.", "127.0.0.").replace("7000", &port.to_string());
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(map.as_bytes()).unwrap();
    let flags = folder.flags(&format!("--include {} --port {port}", file.path().display()));
    let _first = launch(&flags).unwrap();
    assert_eq!(connect(port).run("GET a"), &*format!("-MOVED 15495 127.0.0.2:{}", port + 7));
    let _second = launch(&format!("{flags} --shards 8 --bind 127.0.0.2")).unwrap();
    set(&mut connect(port), "a");
    let lines = map.lines().filter_map(|line| line.strip_prefix("cluster-machine "));
    let shown = format!("*[cluster-machine, {}]", lines.collect::<Vec<_>>().join(", "));
    assert_eq!(connect(port).run("CONFIG GET cluster-machine"), &*shown);
}

#[test]
fn a_machine_loads_the_keys_of_its_slots_from_a_dump_or_from_images_of_another_map() {
    let dump =
        (0..KEYS).fold(Dump::new(), |dump, key| dump.key(&key.to_string(), &key.to_string()));
    let (folder, port) = (Folder::with(dump.end()), free_ports(4));
    let flags = folder.flags(&format!("{TIER} --ssd-size 2mb"));
    for (slots, has_slot, is_copied) in [
        (["0-11999", "12000-16383"], (|slot| slot < 12000) as fn(u16) -> bool, false),
        (["0-11999", "12000-16383"], |slot| slot < 12000, false),
        (["5000-16383", "0-4999"], |slot| (5000..12000).contains(&slot), true),
    ] {
        let machine = Map { port, slots }.start(0, &flags);
        assert_eq!(served(port), keys_where(has_slot));
        assert_eq!(machine.output()[0].contains("laid out anew"), is_copied);
        stop(machine, port);
    }
    let alone = launch(&format!("{flags} --shards 2 --port {port} --cluster-enabled yes")).unwrap();
    assert_eq!(served(port), keys_where(|slot| (5000..12000).contains(&slot)));
    drop(alone);
}

#[test]
fn keys_in_other_databases_stop_the_start_of_a_cluster() {
    let folder = Folder::with(Dump::new().raw(&[254, 3]).key("k", "v").end());
    let flags = format!("{TIER} --shards 2 --ssd-size 2mb");
    for source in ["dump.rdb", "the SSD tier"] {
        let refusal = folder.refusal(&format!("{flags} --cluster-enabled yes"));
        assert!(refusal.contains(source) && refusal.contains("keys in database 3"), "{refusal}");
        let mut server = folder.start(&flags);
        server.signal("TERM");
        server.wait();
    }
}

#[test]
fn a_map_that_cannot_be_right_stops_the_start() {
    let (port, whole) = (free_ports(5), ["0-99", "100-16383"]);
    for (slots, flags, cause) in [
        (["0-99", "101-16383"], "", "no machine has slot 100"),
        (["0-100", "100-16383"], "", "slot 100 is given twice"),
        (["0", "1-16383"], "", "fewer slots than shards"),
        (["0-99", "100-16384"], "", "slots are from 0 to 16383"),
        (["", "0-16383"], "", "expected an address, shards and slots"),
        (whole, "--shards 1", "2 shards in the map and 1 here"),
        (whole, "--cluster-announce-ip 127.0.0.2", "no line has port"),
        (whole, "--cluster-announce-ip a,b", "expected an IP address or a host name"),
        (whole, "--cluster-enabled no", "needs --cluster-enabled yes"),
        (whole, &format!("--tls-port {}", port + 4), "have no TLS"),
        (whole, "--port 65535", "2 ports in a row"),
        (whole, &format!("--cluster-machine 127.0.0.1:{} 1 5", port + 1), "overlap"),
    ] {
        let refusal = launch(&format!("{} {flags}", Map { port, slots }.flags(0))).err().unwrap();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
