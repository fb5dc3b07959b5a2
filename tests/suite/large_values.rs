//! Values that are received into memory of their own, and stored and sent without a copy.

use shale_tests::{Server, encode, eventually};

fn noise(len: usize, rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

#[test]
fn each_command_takes_them_whole_whatever_size_came_before() {
    let (server, mut rng) = (Server::start(""), fastrand::Rng::with_seed(1));
    let mut client = server.client();
    let (least, most) = (128 << 10, 16 << 20);
    for len in [least - 1, least, least, 1 << 20, 1 << 20, 1_030_000, 300_000, most, most + 1] {
        let [a, b] = [(); 2].map(|()| noise(len, &mut rng));
        let requests: [&[&[u8]]; 9] = [
            &[b"SET", b"k", &a, b"EX", b"100"],
            &[b"APPEND", b"k", b"!"],
            &[b"SET", b"k", &b, b"GET"],
            &[b"MSET", b"x", &a, b"y", &b],
            &[b"SET", b"x", &b, b"NX"],
            &[b"HSET", b"h", b"f", &a],
            &[b"SET", &a, &b],
            &[b"MGET", b"k", b"x", b"y", &a],
            &[b"HGET", b"h", b"f"],
        ];
        client.send(requests.map(encode).concat());
        let replies = requests.map(|_| client.reply());
        assert!(replies[2].bytes() == [&a[..], b"!"].concat(), "{len}");
        assert!(replies[7].items().iter().map(|it| it.bytes()).eq([&b, &a, &b, &b]), "{len}");
        assert!(replies[8].bytes() == a, "{len}");
    }
}

#[test]
fn the_memory_of_a_replaced_value_is_not_reused_while_a_reply_or_another_key_has_it() {
    let (server, mut rng) = (Server::start(""), fastrand::Rng::with_seed(2));
    let (mut writer, mut reader) = (server.client(), server.client());
    let values = [(); 5].map(|()| noise(4 << 20, &mut rng));
    writer.call([b"SET", &b"k"[..], &values[0]]);
    reader.send("GET k\r\n".repeat(8));
    eventually("the replies wait", || writer.info("keyspace_hits") == 8);
    writer.call([b"SET", &b"k"[..], &values[1]]);
    writer.run("COPY k copy");
    values[2..].iter().for_each(|it| assert_eq!(writer.call([b"SET", &b"k"[..], it]), "+OK"));
    assert!((0..8).all(|_| reader.reply().bytes() == values[0]));
    assert!(reader.run("GET copy").bytes() == values[1]);
    assert!(reader.run("GET k").bytes() == values[4]);
}

#[test]
fn a_connection_gives_that_memory_back_whether_it_rests_or_goes_on() {
    let server = Server::start("");
    let (mut client, value) = (server.client(), vec![b'v'; 12 << 20]);
    let before = server.memory("VmRSS");
    for is_busy in [false, true] {
        (0..3).for_each(|_| assert_eq!(client.call([b"SET", &b"k"[..], &value]), "+OK"));
        client.run("DEL k");
        eventually("the memory is back", || {
            (0..usize::from(is_busy) * 10).for_each(|_| drop(client.run("PING")));
            server.memory("VmRSS") < before + (8 << 20)
        });
    }
}
