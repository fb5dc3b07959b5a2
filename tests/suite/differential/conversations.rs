//! Several clients at once: who is woken with what, and which messages each one hears.

use fastrand::Rng;
use shale_tests::{Client, Server, Value, encode, eventually, peer};

use super::requests::{Generator, Request};
use super::templates::{ALL, Templates};

/// As they are in a transaction, where they do not wait.
pub const BLOCKING: Templates = &[
    (3, "MULTI; BLPOP|BRPOP $l $l* 0|0.5|-1|x; EXEC"),
    (2, "MULTI; BLMOVE,$l,$l,LEFT,RIGHT|BLMOVE,$l,$l,RIGHT,up|BRPOPLPUSH,$l,$l 0|x; EXEC"),
    (2, "MULTI; BLMPOP 0|x 1,$l|2,$l,$l|0 LEFT|RIGHT COUNT,$count?; EXEC"),
    (
        2,
        "MULTI; ZADD $z $rank $member; BZPOPMIN|BZPOPMAX ranked 0; EXEC; ZADD ranked $count $member",
    ),
    (1, "MULTI; BZMPOP 0 2 none ranked MIN|MAX COUNT,$count?; EXEC"),
    (1, "PUBLISH|SPUBLISH $key $value; PUBSUB NUMPAT|CHANNELS|NUMSUB,$key|SHARDNUMSUB,$key"),
];

const QUEUES: Templates = &[
    (6, "BLPOP|BRPOP a|b|c|d a|b|c|d* 0"),
    (3, "BLMOVE a|b|c a|b|c|d LEFT|RIGHT LEFT|RIGHT 0"),
    (1, "BLMPOP 0 2 a|b c|d LEFT|RIGHT COUNT,2?"),
    (2, "BZPOPMIN|BZPOPMAX y|z y|z? 0"),
    (1, "BZMPOP 0 2 y z MIN|MAX COUNT,2?"),
    (8, "LPUSH|RPUSH a|b|c|d $member $member?"),
    (3, "RPUSH a|b|c $member; LLEN a|b|c; LPOP a|b|c|d"),
    (2, "MULTI; RPUSH a|b $member; DEL|LLEN|LPOP a|b; EXEC"),
    (2, "EVAL return{redis.call('rpush';ARGV[1];1);redis.call('llen';ARGV[1])} 0 a|b|c|d"),
    (1, "RPUSH spare $member; RENAME,spare,a|LMOVE,spare,b,LEFT,LEFT|SORT,spare,ALPHA,STORE,c"),
    (3, "ZADD y|z 1|2|3 $member; ZCARD y|z"),
    (3, "DEL a|b|c|d|y|z"),
];

const CHANNELS: Templates = &[
    (3, "SUBSCRIBE|SSUBSCRIBE|UNSUBSCRIBE|SUNSUBSCRIBE k1|k2|j k1|k2|j*"),
    (3, "PSUBSCRIBE|PUNSUBSCRIBE k?|j|k[2-3] k?|j?"),
    (8, "PUBLISH|SPUBLISH k1|k2|k3|j $value"),
    (2, "PUBSUB NUMPAT|NUMSUB,k1,j|SHARDNUMSUB,k2|CHANNELS,j|SHARDCHANNELS,k1"),
    (1, "PING|GET $member?"),
    (1, "RESET; HELLO 2|3"),
];

const CACHES: Templates = &[
    // After OFF and ON, Redis still knows the old keys, and sends needless invalidations.
    (2, "CLIENT TRACKING ON OPTIN|OPTOUT|NOLOOP|BCAST,PREFIX,k1|PREFIX,j*"),
    (2, "CLIENT CACHING YES|NO; GET k1|k2|k3|j"),
    (1, "CLIENT TRACKINGINFO|GETREDIR"),
    (6, "GET|STRLEN|EXISTS k1|k2|k3|j"),
    (2, "MGET k1|k2 k3|j"),
    (5, "SET,k1|SET,k2|APPEND,k3|GETSET,j $member"),
    (2, "DEL k1|k2|k3|j"),
    (1, "MULTI; SET k2|k3 1; GET k3|k2; EXEC"),
];

/// The same client at both servers, shale first.
struct Twin {
    sides: [Client; 2],
    ids: [String; 2],
    is_blocked: bool,
}

struct Stage {
    servers: [Server; 2],
    twins: Vec<Twin>,
    rng: Rng,
}

impl Stage {
    fn new(clients: usize, seed: u64) -> Self {
        let mut stage = Self {
            servers: [Server::start(""), Server::redis()],
            twins: Vec::new(),
            rng: Rng::with_seed(seed),
        };
        stage.twins = (0..clients).map(|_| stage.twin()).collect();
        stage
    }

    fn twin(&self) -> Twin {
        let mut sides = self.servers.each_ref().map(Server::client);
        let ids = sides.each_mut().map(|client| client.run("CLIENT ID").to_string()[1..].into());
        Twin { sides, ids, is_blocked: false }
    }
}

impl Twin {
    fn send(&mut self, requests: &[Request]) {
        let bytes: Vec<_> = requests.iter().flat_map(encode).collect();
        self.sides.iter_mut().for_each(|client| client.send(&bytes));
    }

    fn run(&mut self, command: &str) -> [Value; 2] {
        self.sides.each_mut().map(|client| client.run(command))
    }

    /// All that comes until the answer to a PING.
    fn hear(&mut self) -> [Vec<Value>; 2] {
        self.sides.each_mut().map(|client| {
            client.send("PING the-end\r\n");
            std::iter::repeat_with(|| client.reply())
                .take_while(|it| !it.to_string().contains("the-end"))
                .collect()
        })
    }

    fn is_waiting(&self, admin: &mut Twin, side: usize) -> bool {
        admin.sides[side]
            .run(&format!("CLIENT LIST ID {}", self.ids[side]))
            .to_string()
            .contains("flags=b")
    }
}

/// The generator cannot have commas in a word, so a script has semicolons for them.
fn with_commas(mut requests: Vec<Request>) -> Vec<Request> {
    let words = requests.iter_mut().flatten().filter(|word| word.starts_with(b"return"));
    words.flatten().filter(|byte| **byte == b';').for_each(|byte| *byte = b',');
    requests
}

#[test]
fn blocked_clients_are_served_in_the_same_order_with_the_same_elements() {
    let (mut stage, mut generator, mut woken) =
        (Stage::new(6, 1), Generator::exact(1, &[QUEUES]), 0);
    let mut admin = stage.twin();
    stage.twins[0].run("HELLO 3");
    for step in 0..2500 {
        let (requests, twin) =
            (with_commas(generator.requests()), &mut stage.twins[stage.rng.usize(..6)]);
        if twin.is_blocked {
            let how = stage.rng.choice(["TIMEOUT", "ERROR", "", "", ""]).unwrap();
            for side in (0..2).filter(|_| !how.is_empty()) {
                assert_eq!(
                    admin.sides[side].run(&format!("CLIENT UNBLOCK {} {how}", twin.ids[side])),
                    ":1"
                );
            }
        } else if requests[0][0].eq_ignore_ascii_case(b"multi")
            || !requests[0][0][..1].eq_ignore_ascii_case(b"b")
        {
            // Redis takes the PING only after it has served the others.
            twin.send(&requests);
            let [ours, theirs] = twin.hear();
            assert_eq!(ours, theirs, "step {step}");
        } else {
            twin.send(&requests);
            for side in 0..2 {
                eventually("it is answered or blocked", || {
                    twin.sides[side].has_reply() || twin.is_waiting(&mut admin, side)
                });
            }
            twin.is_blocked = true;
        }
        for twin in stage.twins.iter_mut().filter(|twin| twin.is_blocked) {
            twin.is_blocked = twin.is_waiting(&mut admin, 1);
            assert_eq!(twin.is_waiting(&mut admin, 0), twin.is_blocked, "step {step}");
            if !twin.is_blocked {
                let [ours, theirs] = twin.sides.each_mut().map(Client::reply);
                assert_eq!(ours, theirs, "step {step}");
                woken += 1;
            }
        }
    }
    assert!(woken > 300, "{woken}");
}

/// Has random clients send requests, and compares all that each client gets.
fn converse(mut stage: Stage, templates: Templates) {
    let (mut generator, mut pushes) = (Generator::exact(2, &[templates]), 0);
    for step in 0..2000 {
        let (requests, speaker) = (generator.requests(), stage.rng.usize(..stage.twins.len()));
        stage.twins[speaker].send(&requests);
        // Redis broadcasts at the end of its turn, which may be after it has answered the first PING.
        let mut early = stage.twins[speaker].hear();
        for index in [speaker].into_iter().chain(0..stage.twins.len()) {
            // Redis 7.0 sends a client's own messages before its reply, and patterns have no order.
            let mut sides = stage.twins[index].hear();
            sides.iter_mut().zip(&mut early).for_each(|(heard, early)| heard.append(early));
            let [ours, theirs] = sides.map(|mut heard| {
                heard.retain(|it| !it.to_string().contains("standalone"));
                heard.sort();
                heard
            });
            assert_eq!(
                ours,
                theirs,
                "step {step}, client {index}: {:?}",
                requests.concat().iter().map(|it| String::from_utf8_lossy(it)).collect::<Vec<_>>()
            );
            pushes += if index == speaker { 0 } else { ours.len() };
        }
    }
    assert!(pushes > 200, "{pushes}");
}

#[test]
fn subscribers_hear_the_same_messages() {
    converse(Stage::new(4, 2), CHANNELS);
}

#[test]
fn caches_get_the_same_invalidations() {
    let mut stage = Stage::new(8, 3);
    stage.twins.iter_mut().for_each(|twin| drop(twin.run("HELLO 3")));
    converse(stage, CACHES);
}

#[test]
fn all_commands_cause_the_same_keyspace_events_in_the_same_order() {
    let (mut stage, mut generator, mut events) = (Stage::new(2, 4), Generator::exact(4, ALL), 0);
    let [writer, listener] = &mut stage.twins[..] else { unreachable!() };
    listener.run("CONFIG SET notify-keyspace-events EKg$lshztn");
    listener.run("PSUBSCRIBE __key*");
    for step in 0..400 {
        let requests: Vec<_> = (0..30).flat_map(|_| generator.requests()).collect();
        writer.send(&requests);
        writer.send(&[vec![b"DISCARD".into()]]);
        writer.hear();
        // Before 7.2, Redis creates a consumer only once it has something for it.
        let [ours, theirs] = listener.hear().map(|mut heard| {
            heard.retain(|it| !(peer::predates("7.2") && it.to_string().contains("consumer")));
            heard
        });
        let same = ours.iter().zip(&theirs).take_while(|(a, b)| a == b).count();
        assert_eq!(
            ours.get(same),
            theirs.get(same),
            "step {step}, after {:?}",
            &ours[same.saturating_sub(4)..same]
        );
        events += same;
    }
    assert!(events > 5000, "{events}");
}
