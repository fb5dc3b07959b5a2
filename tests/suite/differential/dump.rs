//! DUMP and RESTORE.

use fastrand::Rng;

use super::compare;
use super::templates::Templates;
use crate::dump::payloads::{self, seal};

pub const DUMPS: Templates = &[
    (4, "DUMP $key"),
    (4, "RESTORE $key 0|$lifetime $payload REPLACE|IDLETIME,$int|FREQ,$int*"),
    // As a pair these are never cut short, which would make a duration of the time.
    (2, "RESTORE $key 0|1|$atms $payload ABSTTL REPLACE?; PEXPIRETIME $same"),
];

const READS: Templates = &[
    (6, "GET|HGETALL|SMEMBERS|TYPE|PTTL|DEL $key"),
    (2, "LRANGE $key 0 -1"),
    (2, "ZRANGE $key 0 -1 WITHSCORES"),
];

pub fn payload(rng: &mut Rng) -> Vec<u8> {
    let body = rng.choice(payloads::short_and_old()).unwrap();
    match rng.u32(..12) {
        0 => body,
        1 => seal(&body, 12),
        2 => seal(&[&[100], &body[1..]].concat(), 9),
        _ => seal(&body, 9),
    }
}

#[test]
fn dump_and_restore_answer_as_they_do_in_redis() {
    compare("--shards 4", 70, &[DUMPS, READS]);
}
