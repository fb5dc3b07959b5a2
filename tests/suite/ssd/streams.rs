//! Streams in the tier, with their groups.

use shale_tests::{Client, Value};

use super::restart::stop;
use super::{Disk, for_keys, push_out, unpacked};

const LENGTHS: [usize; 3] = [0, 5, 6000];

/// Streams that take one record and several, with gaps, groups and consumers of all sorts.
fn store_streams(client: &mut Client) {
    for len in LENGTHS {
        client.run(&format!("XGROUP CREATE s{len} g 0 MKSTREAM"));
        for_keys(client, 1..len + 1, |n| format!("XADD s{len} {n}-{} f{} v{n}", n % 3, n % 7 / 6));
        let half = len / 2;
        client.pipeline(
            [
                &format!("XREADGROUP GROUP g ann COUNT {half} STREAMS KEY >"),
                "XREADGROUP GROUP g bob STREAMS KEY >",
                "XCLAIM KEY g bob 0 1-1 RETRYCOUNT 7 TIME 1234",
                "XGROUP CREATECONSUMER KEY g absent",
                "XGROUP CREATE KEY late $",
                "XDEL KEY 2-2",
                "XACK KEY g 3-0",
                "EXPIREAT KEY 9999999999",
            ]
            .map(|it| it.replace("KEY", &format!("s{len}"))),
        );
    }
}

fn describe(client: &mut Client) -> Vec<Value> {
    let reads = |len| [format!("XINFO STREAM s{len} FULL COUNT 0"), format!("EXPIRETIME s{len}")];
    client.pipeline(LENGTHS.into_iter().flat_map(reads))
}

#[test]
fn a_stream_comes_back_from_the_tier_with_the_latest_changes_to_its_groups() {
    let disk = Disk::new();
    let server = disk.start("");
    let mut client = server.client();
    store_streams(&mut client);
    for change in
        ["XACK KEY g 4-1", "XREADGROUP GROUP g bob STREAMS KEY 0", "XADD KEY * a 1", "PING"]
    {
        let (expected, hits) = (describe(&mut client), client.info("ssd_hits"));
        push_out(&mut client);
        assert!(describe(&mut client) == expected, "before {change}");
        assert!(client.info("ssd_hits") > hits);
        client.pipeline(LENGTHS.map(|len| change.replace("KEY", &format!("s{len}"))));
    }
    assert_eq!(client.info("ssd_errors"), 0);
}

#[test]
fn a_restart_keeps_streams_and_their_groups() {
    let disk = Disk::new();
    let server = disk.start("");
    store_streams(&mut server.client());
    let expected = describe(&mut server.client());
    stop(server);
    for flags in ["", "--shards 3"] {
        let server = disk.start(flags);
        assert!(describe(&mut server.client()) == expected, "{flags}");
        stop(server);
    }
}

#[test]
fn a_folder_of_version_1_that_gains_a_stream_says_the_newest_version() {
    let (disk, flags) = (unpacked(1), "--shards 1 --ssd-size 512kb");
    let server = disk.start(flags);
    server.client().run("XADD stream 1 a 1");
    stop(server);
    assert_eq!(std::fs::read(&disk.files("image")[0]).unwrap()[8..12], 4u32.to_le_bytes());
    let server = disk.start(flags);
    let replies = server.client().pipeline(["GET string", "XLEN stream"]);
    assert!(replies[0] == "text" && replies[1] == ":1");
}

#[test]
fn the_files_of_format_version_2_open_whole() {
    for flags in ["--shards 1", "--shards 2 --ssd-size 4mb"] {
        let disk = unpacked(2);
        let server = disk.start(&format!("--ssd-size 512kb {flags}"));
        let mut client = server.client();
        for (read, reply) in [
            ("DBSIZE", ":3"),
            ("XRANGE stream - +", "*[*[1-1, *[a, 1, b, 2]], *[3-0, *[c, 5]]]"),
            ("XPENDING stream g", "*[:2, 1-1, 3-0, *[*[ann, 1], *[bob, 1]]]"),
            (
                "XINFO GROUPS stream",
                "*[*[name, g, consumers, :2, pending, :2, last-delivered-id, 3-0, entries-read, :3, lag, :0]]",
            ),
            ("XADD empty 7-* a 1", "7-8"),
            ("XLEN in-pieces", ":1000"),
            ("XREVRANGE in-pieces + - COUNT 1", "*[*[1000-0, *[n, 1000]]]"),
        ] {
            assert_eq!(client.run(read), reply, "{read}");
        }
        let description = client.run("XINFO STREAM stream FULL").to_string();
        assert!(description.contains("max-deleted-entry-id, 1-2, entries-added, :3"));
        assert!(description.contains("*[3-0, bob, :1234, :7]"));
        assert_eq!(client.info("ssd_errors"), 0);
    }
}
