//! A dump and the SSD tier's images in one folder.

use std::fs;
use std::process::Command;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use shale_tests::{Server, run};

use super::{Dump, Folder, LIBRARY, fixture};

const TIER: &str = "--shards 2 --maxmemory 8mb --ssd-size 2mb";

/// One that says it was made so many seconds from now.
fn dump(seconds: i64, value: &str) -> Vec<u8> {
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    Dump::new().field("ctime", now + seconds).key("k", value).end()
}

fn set_and_stop(mut server: Server, value: &str, how: &str) {
    server.client().send(format!("MSET k {value} only-in-{value} 1\r\n{how}\r\n"));
    assert!(server.wait().success());
}

fn with_image() -> Folder {
    let folder = Folder::new();
    set_and_stop(folder.start(TIER), "image", "SHUTDOWN");
    folder
}

/// The server is then killed.
fn value_at_start(folder: &Folder, flags: &str) -> String {
    folder.start(flags).client().run("GET k").to_string()
}

#[test]
fn an_older_dump_never_wins_though_it_is_freshly_copied_or_the_images_are_gone() {
    let folder = with_image();
    fs::write(folder.dump(), dump(-3600, "dump")).unwrap();
    assert_eq!(value_at_start(&folder, ""), "$-1");
    let server = folder.start(TIER);
    assert_eq!(server.client().run("GET k"), "image");
    assert!(server.log().contains("is not loaded, since it is older"));
    drop(server);
    assert_eq!(value_at_start(&folder, TIER), "$-1");

    let names = folder.files().into_keys().filter(|path| *path != folder.dump());
    names.for_each(|path| fs::remove_file(path).unwrap());
    assert_eq!(value_at_start(&folder, TIER), "dump");
}

#[test]
fn the_dump_of_the_same_stop_gives_way_to_the_images_and_stands_in_for_them() {
    let folder = Folder::new();
    let server = folder.start(TIER);
    server.client().call(["FUNCTION", "LOAD", LIBRARY]);
    set_and_stop(server, "saved", "SHUTDOWN SAVE");
    assert_eq!(value_at_start(&folder, ""), "saved");
    for source in ["loading the SSD tier", "dump.rdb\""] {
        let server = folder.start(TIER);
        assert!(server.log().contains(source) && server.client().run("GET k") == "saved");
        assert_eq!(server.client().run("FCALL answer 0"), ":42");
    }
    set_and_stop(folder.start(TIER), "image", "SHUTDOWN");
    let server = folder.start(TIER);
    assert_eq!(server.client().pipeline(["GETSET k snapshot", "SAVE"]), ["image", "+OK"]);
    drop(server);
    assert_eq!(value_at_start(&folder, TIER), "snapshot");
}

#[test]
fn a_newer_dump_replaces_the_images_and_loses_to_the_next_whatever_its_clock_said() {
    let folder = with_image();
    fs::write(folder.dump(), dump(3600, "dump")).unwrap();
    let server = folder.start(TIER);
    assert_eq!(server.client().pipeline(["GET k", "DBSIZE"]), ["dump", ":1"]);
    drop(server);
    let server = folder.start(TIER);
    assert_eq!(server.client().run("GET k"), "dump");
    set_and_stop(server, "later", "SHUTDOWN");
    assert_eq!(value_at_start(&folder, TIER), "later");
}

#[test]
fn a_newer_dump_that_is_damaged_leaves_the_images_as_they_were() {
    let folder = with_image();
    let mut damaged = Dump(dump(3600, "dump"));
    damaged.0.truncate(damaged.0.len() - 9);
    let damaged =
        (0..300).fold(damaged, |dump, key| dump.key(&key.to_string(), &"x".repeat(10_000)));
    fs::write(folder.dump(), damaged.0).unwrap();
    assert!(folder.refusal(TIER).contains("cut short"));
    fs::remove_file(folder.dump()).unwrap();
    assert_eq!(value_at_start(&folder, TIER), "image");
}

#[test]
fn images_without_a_note_of_their_stop_count_by_their_file_times() {
    for (age, first, after_a_crash) in [(0, "image", "$-1"), (7200, "dump", "dump")] {
        let folder = with_image();
        fs::remove_file(folder.0.path().join("shale-last.stop")).unwrap();
        for path in folder.files().into_keys() {
            let time = SystemTime::now() - Duration::from_secs(age);
            fs::File::open(path).unwrap().set_modified(time).unwrap();
        }
        fs::write(folder.dump(), dump(-3600, "dump")).unwrap();
        assert_eq!([(); 2].map(|()| value_at_start(&folder, TIER)), [first, after_a_crash]);
    }
}

#[test]
fn a_note_of_version_1_still_keeps_an_older_dump_out() {
    let folder = Folder::with(fixture("shale-1.rdb"));
    assert_eq!(value_at_start(&folder, ""), "v");
    fs::write(folder.0.path().join("shale-last.stop"), fixture("shale-1.stop")).unwrap();
    assert_eq!(value_at_start(&folder, ""), "$-1");
}

/// Stops it while no file may grow beyond `size`.
fn stop_on_a_full_disk(mut server: Server, size: usize) {
    run(Command::new("prlimit")
        .args([format!("--pid={}", server.pid()), format!("--fsize={size}")]));
    server.signal("TERM");
    assert_eq!(server.wait().code(), Some(1));
}

#[test]
fn a_stop_that_can_write_no_image_counts_as_a_crash() {
    for size in [0, 100] {
        let folder = with_image();
        fs::write(folder.dump(), dump(-3600, "ancient")).unwrap();
        let server = folder.start(TIER);
        server.client().run("MSET {a} 1 {b} 1");
        stop_on_a_full_disk(server, size);
        let server = folder.start(TIER);
        assert_eq!(server.client().run("GET k"), "$-1", "{size}");
        server.client().pipeline(["MSET k saved {a} 1 {b} 1", "SAVE"]);
        stop_on_a_full_disk(server, size);
        assert_eq!(value_at_start(&folder, TIER), "saved", "{size}");
    }
}

#[test]
fn damaged_images_stop_the_start_if_a_dump_has_their_keys() {
    let folder = Folder::new();
    set_and_stop(folder.start(TIER), "saved", "SHUTDOWN SAVE");
    for path in folder.files().into_keys().filter(|it| it.extension().unwrap() == "image") {
        let image = fs::read(&path).unwrap();
        fs::write(path, &image[..image.len() - 1]).unwrap();
    }
    assert!(folder.refusal(TIER).contains("has the same keys: to load it, remove"));
}
