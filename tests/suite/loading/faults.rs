//! Files that must not be loaded.

use std::fs;

use shale_tests::{free_ports, shale};

use super::{Dump, Folder, fixture, launch};

#[test]
fn a_file_that_cannot_be_loaded_stops_the_start_with_the_cause() {
    let good = fixture("redis-7.2.rdb");
    let signed = |signature: &[u8]| [signature, &good[9..]].concat();
    let mut altered = good.clone();
    altered[good.windows(5).position(|it| it == b"hello").unwrap()] = b'j';
    let json = b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";
    let library = |source| Dump::new().raw(&[245]).string(source).end();
    for (dump, cause) in [
        (Vec::new(), "cut short"),
        (good[..good.len() / 2].into(), "cut short"),
        (good[..good.len() - 1].into(), "cut short"),
        (altered, "its checksum does not match"),
        (b"*1\r\n$4\r\nPING\r\n".into(), "not a Redis dump"),
        (signed(b"REDIS0012"), "version 12, and this shale knows up to 11"),
        (signed(b"VALKEY080"), "version 80"),
        (Dump::new().raw(&[7]).string("doc").raw(json).end(), "module type ReJSON-RL"),
        (Dump::new().raw(&[247]).raw(json).end(), "module type ReJSON-RL"),
        (Dump::new().raw(&[254, 16]).key("k", "v").end(), "database 16"),
        (Dump::new().raw(&[254, 0x41, 0]).key("k", "v").end(), "database 256"),
        (Dump::new().raw(b"\x63\x01k").end(), "damaged at byte 12"),
        (Dump::new().raw(b"\x02\x01k\x02\x01a\x01a").end(), "damaged at byte 12"),
        (Dump::new().raw(b"\x00\x01k\x81\x7f\xff\xff\xff\xff\xff\xff\xff").end(), "past its end"),
        (library("#!lua name=lib\nnot lua"), "Error compiling function"),
    ] {
        let refusal = Folder::with(dump).refusal("--shards 2");
        assert!(refusal.contains("dump.rdb") && refusal.contains(cause), "{cause}: {refusal}");
    }
}

#[test]
fn a_folder_in_the_place_of_the_dump_stops_the_start() {
    let folder = Folder::new();
    fs::create_dir(folder.dump()).unwrap();
    let output = shale(&folder.flags(&format!("--port {}", free_ports(1)))).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("it is not a file"));
}

#[test]
fn damage_that_no_checksum_shows_is_refused_or_served_and_never_a_crash() {
    let (mut rng, mut refusals) = (fastrand::Rng::with_seed(1), 0);
    for name in ["redis-6.2.rdb", "valkey-8.rdb"].repeat(15) {
        let mut dump = fixture(name);
        let body = dump.len() - 8;
        dump[body..].fill(0);
        (0..2).for_each(|_| dump[rng.usize(9..body)] = rng.u8(..));
        let folder = Folder::with(dump);
        if let Err(cause) = launch(&folder.flags(&format!("--shards 1 --port {}", free_ports(1)))) {
            assert!(cause.contains("cannot load"), "{cause}");
            refusals += 1;
        }
    }
    assert!(refusals > 10);
}
