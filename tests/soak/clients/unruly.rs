//! Clients that come and go, stall, or vanish in the middle of something. They must harm nobody.

use std::collections::VecDeque;

use fastrand::Rng;
use shale_tests::encode;

use super::text;
use crate::fault::{Fault, Outcome, ensure};
use crate::link::{Link, commands};
use crate::round::{Round, Shift};
use crate::subject::CLIENT_MEMORY;

/// The most that are stalled at a time.
const STALLED: usize = 3;
/// So many replies of so many bytes are more than a socket holds.
const UNREAD: (usize, usize) = (100, 50_000);
/// The size of the value that a hoarder asks for again and again.
const HOARDED: usize = 100_000;

/// What a client has sent when it vanishes. None of it may write the key `never`.
const LAST_WORDS: [&[u8]; 9] = [
    b"",
    b"*3\r\n$3\r\nSET\r\n$5\r\nnever\r\n$100000\r\nhalf",
    b"MULTI\r\nSET never 1\r\n",
    b"WATCH never bank:0 bank:1 hot:a\r\nMULTI\r\nSET never 1\r\n",
    b"SUBSCRIBE gossip\r\nPSUBSCRIBE gossip*\r\n",
    b"BLPOP never nothing 0\r\nSET never 1\r\n",
    b"XREAD BLOCK 0 STREAMS never $\r\n",
    b"HELLO 3\r\nCLIENT TRACKING ON\r\nMGET hot:a hot:b\r\n",
    b"SUNION never nothing\r\nDBSIZE\r\nSCAN 0\r\nMGET own:0:900 own:1:900 own:2:900\r\n",
];

/// A client that has stopped reading, and stopped writing in the middle of a request.
struct Stalled<'a> {
    link: Link<'a>,
    value: Vec<u8>,
}

pub fn run(round: &Round, shift: &mut Shift) -> Outcome {
    let mut stalled = VecDeque::new();
    shift.repeat(|rng| {
        round.link()?.send(LAST_WORDS[rng.usize(..LAST_WORDS.len())])?;
        round.link()?.demand("EXISTS never", ":0")?;
        if rng.usize(..40) > 0 {
            return Ok(10);
        }
        if rng.usize(..4) == 0 {
            hoard(round, rng)?;
        }
        stalled.push_back(Stalled::new(round, rng)?);
        if stalled.len() > STALLED
            && let Some(oldest) = stalled.pop_front().filter(|_| rng.bool())
        {
            oldest.resume(round.room.may_evict(false))?;
        }
        Ok(UNREAD.0)
    })
}

/// Asks for more than all clients together may hold. It must be evicted, and nobody else.
fn hoard(round: &Round, rng: &mut Rng) -> Outcome {
    let (mut link, key) = (round.link()?, format!("hoard:{:x}", rng.u64(..)));
    let write = encode([b"SET", key.as_bytes(), &text(HOARDED, rng)]);
    let read = format!("MGET{}", format!(" {key}").repeat(CLIENT_MEMORY / HOARDED + 1));
    link.send(&[commands(["MULTI"]), write, commands([read, format!("DEL {key}")])].concat())?;
    ["+OK", "+QUEUED", "+QUEUED", "+QUEUED"].iter().try_for_each(|it| link.expect(it))?;
    match link.run("EXEC") {
        Err(Fault::Broken(_)) => Ok(()),
        Err(fault) => Err(fault),
        Ok(reply) => Err(Fault::Wrong(format!("a hoarder got {:.200}", reply.to_string()))),
    }
}

impl<'a> Stalled<'a> {
    fn new(round: &Round<'a>, rng: &mut Rng) -> Outcome<Self> {
        let (mut link, value) = (round.link()?, text(UNREAD.1, rng));
        // The replies must keep the value, although its key is gone by the time that they are read.
        let key = format!("stalled:{:x}", rng.u64(..));
        let write = encode([b"SET", key.as_bytes(), &value]);
        let reads = commands(vec![format!("GET {key}"); UNREAD.0]);
        link.send(&[write, reads, commands([format!("DEL {key}")]), b"ECHO ha".into()].concat())?;
        Ok(Self { link, value })
    }

    fn resume(mut self, may_evict: bool) -> Outcome {
        self.link.send(b"lves\r\n")?;
        self.link.expect("+OK")?;
        let expected = shale_tests::Value::Bulk(b'$', self.value);
        for reply in self.link.replies(UNREAD.0)? {
            let is_right = reply == expected || may_evict && reply.is_null();
            ensure!(is_right, "a stalled client got {reply:?}");
        }
        let deleted = self.link.reply()?;
        ensure!(deleted == ":1" || may_evict && deleted == ":0", "DEL gave {deleted:?}");
        self.link.expect("halves")
    }
}
