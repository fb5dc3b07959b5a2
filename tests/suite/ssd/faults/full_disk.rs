//! A stop on a file system that is really full.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use shale_tests::{Client, Server};
use tempfile::TempDir;

use crate::ssd::restart::stop;
use crate::ssd::{count_intact, fill, for_keys, value};

/// A small tmpfs. It is mounted in a namespace, which needs no privileges.
struct SmallDisk {
    /// It keeps the namespace until its input ends.
    keeper: Child,
    folder: TempDir,
}

impl SmallDisk {
    fn new(megabytes: usize) -> Self {
        let (folder, mut command) = (TempDir::new().unwrap(), Command::new("unshare"));
        let script = format!("mount -t tmpfs -o size={megabytes}m none \"$0\" && echo && cat");
        command.args(["--map-root-user", "--mount", "sh", "-c", &script]).arg(folder.path());
        let keeper = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut disk = Self { keeper: keeper.expect("unshare runs"), folder };
        let said = BufReader::new(disk.keeper.stdout.as_mut().unwrap()).lines().next();
        assert!(said.is_some(), "a tmpfs cannot be mounted in a user namespace");
        disk
    }

    fn start(&self, flags: &str) -> Server {
        let flags = format!("--maxmemory 8mb --ssd-size 16mb --ssd-backend mmap {flags}");
        Server::spawn(|| {
            let (shale, mut command) = (shale_tests::shale(&flags), Command::new("nsenter"));
            command.args(["--user", "--mount", "--preserve-credentials", "--target"]);
            command.arg(self.keeper.id().to_string()).arg(shale.get_program());
            command.args(shale.get_args()).arg("--dir").arg(self.folder.path());
            command
        })
    }

    fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{}/{name}", self.keeper.id(), self.folder.path().display()).into()
    }

    /// Takes all the room that is left, but for `spared` bytes.
    fn fill_up(&self, spared: u64) {
        let mut junk = File::options().create(true).append(true).open(self.path("junk")).unwrap();
        let error = io::copy(&mut io::repeat(1).take(1 << 30), &mut junk).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        junk.set_len(junk.metadata().unwrap().len() - spared).unwrap();
    }

    /// As if the disk had had no room for them at the start.
    fn take_reserves_away(&self) {
        let paths = self.path("").read_dir().unwrap().map(|entry| entry.unwrap().path());
        let reserves = paths.filter(|path| path.extension().is_some_and(|it| it == "reserve"));
        reserves.for_each(|path| drop(File::create(path).unwrap()));
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.keeper.wait();
    }
}

/// More than the memory and the tier hold together.
const OFFERED: usize = 26_000;

/// Gives how many keys were taken.
fn fill_both_tiers(client: &mut Client) -> usize {
    let replies = for_keys(client, 0..OFFERED, |key| format!("SET k{key} {}", value(key, 0)));
    let stored = replies.iter().filter(|&reply| *reply == "+OK").count();
    assert!((16_000..OFFERED).contains(&stored), "{stored}");
    stored
}

#[test]
fn the_room_that_a_run_has_reserved_holds_the_images_of_a_full_tier() {
    let disk = SmallDisk::new(40);
    let server = disk.start("--maxmemory-policy noeviction");
    let stored = fill_both_tiers(&mut server.client());
    disk.fill_up(0);
    stop(server);
    let server = disk.start("--maxmemory-policy noeviction");
    assert_eq!(count_intact(&mut server.client(), 0..OFFERED, 0), stored);
}

#[test]
fn without_a_reserve_the_free_segments_give_their_room_and_get_it_back() {
    const KEYS: usize = 10_000;
    let disk = SmallDisk::new(20);
    for version in 0..2 {
        let server = disk.start("");
        assert!(server.log().contains("the disk is short of room"));
        let mut client = server.client();
        assert_eq!(count_intact(&mut client, 0..KEYS, 0), version * KEYS);
        disk.take_reserves_away();
        disk.fill_up(0);
        fill(&mut client, 0..KEYS, version);
        assert_eq!(client.info("ssd_errors"), 0);
        stop(server);
    }
    assert_eq!(count_intact(&mut disk.start("").client(), 0..KEYS, 1), KEYS);
}

#[test]
fn with_too_little_room_it_keeps_what_fits_and_says_so() {
    let disk = SmallDisk::new(20);
    let mut server = disk.start("--shards 1 --maxmemory-policy noeviction");
    let stored = fill_both_tiers(&mut server.client());
    let in_tier = server.client().info("ssd_keys");
    disk.fill_up(0);
    server.signal("TERM");
    assert_eq!(server.wait().code(), Some(1));
    assert!(server.log().contains("it has only some of the keys: No space left on device"));
    let server = disk.start("--shards 1 --maxmemory-policy noeviction");
    assert!((in_tier..stored).contains(&count_intact(&mut server.client(), 0..OFFERED, 0)));
    assert!(server.log().contains("are lost"));
}

#[test]
fn a_whole_dump_is_preferred_to_images_that_are_cut_short() {
    let (disk, flags) = (SmallDisk::new(24), "--save 3600 1 --maxmemory-policy noeviction");
    let mut server = disk.start(flags);
    let stored = fill_both_tiers(&mut server.client());
    disk.take_reserves_away();
    // The values compress well.
    disk.fill_up(2 << 20);
    server.signal("TERM");
    assert_eq!(server.wait().code(), Some(1));
    fs::remove_file(disk.path("junk")).unwrap();
    let server = disk.start(&format!("{flags} --maxmemory 12mb"));
    assert_eq!(count_intact(&mut server.client(), 0..OFFERED, 0), stored);
}
