//! Starting from the files and settings of a Redis Cluster node.

use std::fs;

use shale_tests::{Server, free_ports};

use crate::loading::{Folder, launch};

const MYSELF: &str = "07c37dfeb235213a872192d90877d0cd55635b91 127.0.0.1:7000@17000,,tls-port=0 \
    myself,master - 0 0 1 connected 0-8191\n";
const OTHER: &str = "e7d1eecce10fd6bb5eb35b9f99a514335d9ba9ca 127.0.0.1:7001@17001 master - 0 \
    1426238316232 2 connected 8192-16383\n";
const VARS: &str = "vars currentEpoch 2 lastVoteEpoch 0\n";

#[test]
fn a_file_that_names_other_nodes_stops_a_start_without_a_slot_map() {
    let named = ("nodes-6379.conf", "--cluster-config-file nodes-6379.conf");
    for (name, flag) in [named, ("nodes.conf", "")] {
        let (folder, flags) = (Folder::new(), format!("--cluster-enabled yes {flag}"));
        let path = folder.path().join(name);
        drop(folder.start(&flags));
        for alone in [String::new(), [MYSELF, VARS].concat()] {
            fs::write(&path, alone).unwrap();
            assert!(folder.start(&flags).log().contains("a whole cluster"));
        }
        let others = "it names 1 other node(s), such as \"127.0.0.1:7001\"";
        for (text, cause) in [
            ([MYSELF, "cut short"].concat(), "line 2 does not describe a node"),
            ([OTHER, MYSELF].concat().replace('\n', "\r\n"), others),
            ([MYSELF, OTHER, VARS].concat(), others),
        ] {
            fs::write(&path, text).unwrap();
            let refusal = folder.refusal(&flags);
            assert!(refusal.contains(name) && refusal.contains(cause), "{refusal}");
        }
        drop(folder.start(flag));
        let port = free_ports(4);
        let map = format!("{flags} --port {port} --cluster-machine 127.0.0.1:{port} 4 0-16383");
        launch(&folder.flags(&map)).unwrap();
    }
}

#[test]
fn clients_are_sent_to_the_announced_port_and_name() {
    let flags = "--cluster-enabled yes --cluster-announce-port 30000 --cluster-announce-ip 127.0.0.9 \
        --cluster-announce-hostname cache-0.example";
    let by_name = "--cluster-preferred-endpoint-type hostname";
    let mapped = format!("{by_name} --cluster-machine cache-0.example:30000 4 0-16383");
    for (more, host) in
        [("", "127.0.0.9"), (by_name, "cache-0.example"), (&mapped, "cache-0.example")]
    {
        let server = Server::start(&format!("{flags} {more}"));
        assert_eq!(server.client().run("GET a"), &*format!("-MOVED 15495 {host}:30003"));
    }
}
