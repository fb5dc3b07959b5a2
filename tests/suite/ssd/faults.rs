//! Damaged files, full disks, and folders that are not this server's.

mod full_disk;

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use shale_tests::{Server, binary, eventually, free_port};

use super::restart::stop;
use super::{BACKENDS, Disk, count_intact, fill, for_keys, value};

const KEYS: usize = 20_000;

fn flip_bit(path: &Path, offset: u64) {
    let (file, mut byte) = (OpenOptions::new().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 4], offset).and_then(|()| file.sync_all()).unwrap();
}

fn cut(path: &Path, len: u64) {
    OpenOptions::new().write(true).open(path).unwrap().set_len(len).unwrap();
}

fn stopped_with_keys() -> Disk {
    let disk = Disk::new();
    let server = disk.start("");
    fill(&mut server.client(), 0..KEYS, 0);
    stop(server);
    disk
}

/// The message of a start that fails. `launcher` may set limits for it.
#[track_caller]
fn refusal(disk: &Disk, launcher: &str, flags: &str) -> String {
    let flags =
        disk.flags(&format!("--port {} --loglevel nothing --shards 4 {flags}", free_port()));
    let line = format!("exec timeout 60 {launcher} {} {flags}", binary().display());
    let output = Command::new("sh").args(["-c", &line]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

/// Makes writes fail from an offset on, as a full disk does.
fn limit_files(server: &Server, limit: &str) {
    let args = ["--pid", &server.pid().to_string(), &format!("--fsize={limit}:unlimited")];
    assert!(Command::new("prlimit").args(args).status().unwrap().success());
}

#[test]
fn a_flipped_bit_loses_one_key() {
    for flags in [BACKENDS[0], BACKENDS[1], "--shards 2"] {
        let disk = stopped_with_keys();
        (0..20).for_each(|nth| flip_bit(&disk.files("ssd")[1], 4096 + 20 + nth * 32_768));
        let server = disk.start(flags);
        let mut client = server.client();
        assert_eq!(count_intact(&mut client, 0..KEYS, 0), KEYS - 20);
        assert_eq!(client.run("DBSIZE").integer(), Some(KEYS as i64 - 20));
        assert!(client.info("ssd_errors") >= 20 && server.log().contains("checksum"));
    }
}

#[test]
fn a_file_that_is_cut_short_under_the_server_gives_misses_and_is_used_again() {
    for backend in BACKENDS {
        let disk = Disk::new();
        let server = disk.start(&format!("--ssd-size 32mb {backend}"));
        let mut client = server.client();
        fill(&mut client, 0..KEYS, 0);
        cut(&disk.files("ssd")[0], 100_000);
        assert!((KEYS / 3..KEYS / 2).contains(&count_intact(&mut client, 0..KEYS / 2, 0)));
        assert!(client.info("ssd_errors") > 1000 && server.log().contains("SSD error"));
        fill(&mut client, KEYS..3 * KEYS, 0);
        assert_eq!(count_intact(&mut client, 2 * KEYS..3 * KEYS, 0), KEYS);
        assert!(count_intact(&mut client, 0..KEYS, 0) < KEYS);
    }
}

#[test]
fn damage_to_a_stopped_shards_files_loses_no_other_shards_keys() {
    let damages: [fn(&Path, &Path); 7] = [
        |_, image| flip_bit(image, 5000),
        |_, image| flip_bit(image, 20),
        |_, image| cut(image, 1000),
        |_, image| cut(image, 0),
        |segments, _| flip_bit(segments, 20),
        |segments, _| cut(segments, 1 << 20),
        |segments, _| cut(segments, 0),
    ];
    for (nth, damage) in damages.into_iter().enumerate() {
        let disk = stopped_with_keys();
        damage(&disk.files("ssd")[2], &disk.files("image")[2]);
        let server = disk.start("");
        let mut client = server.client();
        assert!(client.info("ssd_errors") > 0 && server.log().contains("WARN"), "{nth}");
        assert!((KEYS / 10 * 7..KEYS).contains(&count_intact(&mut client, 0..KEYS, 0)), "{nth}");
        fill(&mut client, 0..KEYS, 1);
        assert_eq!(count_intact(&mut client, 0..KEYS, 1), KEYS);
    }
}

#[test]
fn a_full_disk_loses_nothing_that_may_not_be_evicted_and_writes_go_on_after_it() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory-policy noeviction");
    let mut client = server.client();
    limit_files(&server, "1000000");
    let replies = for_keys(&mut client, 0..KEYS, |key| format!("SET k{key} {}", value(key, 0)));
    let stored = replies.iter().filter(|&reply| *reply == "+OK").count();
    assert!(replies[KEYS - 1].to_string().starts_with("-OOM"));
    assert_eq!(count_intact(&mut client, 0..KEYS, 0), stored);
    assert!(client.info("ssd_errors") > 0 && server.log().contains("cannot write a segment"));

    limit_files(&server, "unlimited");
    eventually("all writes are taken", || {
        let replies = for_keys(&mut client, 0..KEYS, |key| format!("SET k{key} {}", value(key, 1)));
        replies.iter().all(|reply| *reply == "+OK")
    });
    assert_eq!(count_intact(&mut client, 0..KEYS, 1), KEYS);
}

#[test]
fn the_keys_of_segments_that_cannot_be_written_at_a_stop_go_into_the_image() {
    let disk = Disk::new();
    let server = disk.start("--shards 1 --maxmemory 4mb --maxmemory-policy noeviction");
    let mut client = server.client();
    fill(&mut client, 0..KEYS, 0);
    // The image fits under this, and no further segment does.
    limit_files(&server, "8000000");
    assert!(client.run("SETRANGE in-pieces 40000 x").integer().is_some());
    let more = KEYS..KEYS + 6000;
    let replies =
        for_keys(&mut client, more.clone(), |key| format!("SET k{key} {}", value(key, 0)));
    let stored = replies.iter().filter(|&reply| *reply == "+OK").count();
    assert!(stored < more.len() && stop(server).contains("could not be written"));
    let server = disk.start("--shards 1 --maxmemory 4mb");
    let mut client = server.client();
    assert_eq!(count_intact(&mut client, 0..more.end, 0), KEYS + stored);
    assert_eq!(client.run("STRLEN in-pieces"), ":40001");
    assert_eq!(client.info("ssd_errors"), 0);
}

#[test]
fn a_disk_without_room_for_new_files_stops_the_start_and_keeps_the_old_ones() {
    let disk = stopped_with_keys();
    assert!(refusal(&disk, "prlimit --fsize=1000000", "--shards 2").contains("File too large"));
    assert!(refusal(&disk, "", "--ssd-size 1mb").contains("must have from 2097152 to"));
    assert_eq!(count_intact(&mut disk.start("").client(), 0..KEYS, 0), KEYS);
}

#[test]
fn a_start_without_room_for_all_keys_drops_only_those_that_may_be_evicted() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory 32mb");
    let mut client = server.client();
    for_keys(&mut client, 0..40_000, |key| format!("SET t{key} {} EX 9999", value(key, 0)));
    fill(&mut client, 0..KEYS / 2, 0);
    stop(server);
    let flags = "--maxmemory 4mb --ssd-size 16mb --maxmemory-policy";
    assert!(refusal(&disk, "", &format!("{flags} noeviction")).contains("may not be evicted"));
    let server = disk.start(&format!("{flags} volatile-lru"));
    assert_eq!(count_intact(&mut server.client(), 0..KEYS / 2, 0), KEYS / 2);
    assert!(server.log().contains("keys were dropped"));
}

#[test]
fn a_start_without_room_for_the_index_loads_part_of_it() {
    let disk = Disk::new();
    let server = disk.start("--ssd-size 16mb");
    for_keys(&mut server.client(), 0..200_000, |key| format!("SET t{key} v"));
    stop(server);
    let server = disk.start("--ssd-size 16mb --maxmemory 2mb");
    let mut client = server.client();
    assert!(client.info("used_memory") <= 2 << 20 && server.log().contains("keys were dropped"));
    fill(&mut client, 0..1000, 0);
}

#[test]
fn files_of_another_program_or_a_newer_version_are_left_untouched() {
    let disk = stopped_with_keys();
    let contents = || {
        [disk.files("ssd"), disk.files("image")]
            .concat()
            .iter()
            .map(|it| fs::read(it).unwrap())
            .collect::<Vec<_>>()
    };
    for path in [&disk.files("ssd")[3], &disk.files("image")[3]] {
        for (offset, cause) in [(0, "not one of shale's files"), (9, "its format is version 10")] {
            flip_bit(path, offset);
            let (before, message) = (contents(), refusal(&disk, "", ""));
            assert!(
                message.contains(cause) && message.contains(path.to_str().unwrap()),
                "{message}"
            );
            assert!(contents() == before);
            flip_bit(path, offset);
        }
    }
    let server = disk.start("");
    assert!(refusal(&disk, "", "").contains("another shale is using it"));
    assert_eq!(count_intact(&mut server.client(), 0..KEYS, 0), KEYS);
}
