//! One publisher sends numbered messages to a channel, and each subscriber must get all in order.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use super::sockets::Sockets;
use super::{payload, unexpected};
use crate::load::Outcome;
use crate::server::Server;
use crate::workload::encode;

/// How many messages the slowest subscriber may be behind: 35 KB, far from any output limit.
const MAX_LAG: usize = 256;
/// The numbers start again after this many messages. It is a multiple of each pipeline depth.
const CYCLE: usize = 4 * MAX_LAG;

/// Counts deliveries, and times each pipeline until the last subscriber has it.
pub fn run(
    server: &Server,
    subscribers: usize,
    depth: usize,
    duration: Duration,
) -> io::Result<Outcome> {
    let cycle = |kind| (0..CYCLE).flat_map(move |nth| encode(&[kind, "news", &payload(nth)]));
    let [requests, messages] = ["PUBLISH", "message"].map(|kind| Vec::from_iter(cycle(kind)));
    let mut pipelines = requests.chunks(requests.len() / CYCLE * depth).cycle();
    // The subscribers of the last run must be gone, or PUBLISH would count them.
    server.await_reply("PUBSUB NUMSUB news", ":0\r\n")?;
    let (mut sockets, publisher) = (Sockets::open(server.port, subscribers + 1)?, subscribers);
    subscribe(&mut sockets, subscribers)?;

    let receipt = format!(":{subscribers}\r\n");
    let mut inputs = vec![Expected::new(&messages, CYCLE); subscribers];
    inputs.push(Expected::new(receipt.as_bytes(), 1));
    let (mut published, mut sent_at, mut waits) = (0, VecDeque::<Instant>::new(), Vec::new());
    let start = Instant::now();
    loop {
        let everywhere = inputs.iter().map(Expected::count).min().unwrap_or(0);
        let arrived = everywhere / depth - waits.len();
        waits.extend(sent_at.drain(..arrived).map(|sent_at| sent_at.elapsed()));
        let has_time = published == 0 || start.elapsed() < duration;
        let is_answered = inputs[publisher].count() == published;
        if has_time && is_answered && published + depth <= everywhere + MAX_LAG {
            sent_at.push_back(Instant::now());
            sockets.send(publisher, pipelines.next().unwrap_or_default())?;
            published += depth;
        }
        if everywhere == published {
            return Ok(Outcome::new(published * subscribers, start.elapsed(), waits));
        }
        sockets.receive(|nth, bytes| inputs[nth].take(bytes, published))?;
    }
}

fn subscribe(sockets: &mut Sockets, subscribers: usize) -> io::Result<()> {
    (0..subscribers).try_for_each(|nth| sockets.send(nth, &encode(&["SUBSCRIBE", "news"])))?;
    let confirmation = Expected::new(b"*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1\r\n", 1);
    let mut inputs = vec![confirmation; subscribers + 1];
    while inputs[..subscribers].iter().any(|input| input.count() == 0) {
        sockets.receive(|nth, bytes| inputs[nth].take(bytes, 1))?;
    }
    Ok(())
}

/// Input that is known in advance, so that checking it is a comparison of memory.
#[derive(Clone)]
struct Expected<'a> {
    /// Replies of one length, which come round and round.
    cycle: &'a [u8],
    reply_len: usize,
    received: usize,
}

impl<'a> Expected<'a> {
    fn new(cycle: &'a [u8], replies: usize) -> Self {
        Self { cycle, reply_len: cycle.len() / replies, received: 0 }
    }

    /// How many replies have arrived whole.
    fn count(&self) -> usize {
        self.received / self.reply_len
    }

    /// Fails unless the bytes are the next ones, and within the first `due` replies.
    fn take(&mut self, mut bytes: &[u8], due: usize) -> io::Result<()> {
        while !bytes.is_empty() {
            let next = &self.cycle[self.received % self.cycle.len()..];
            let (piece, rest) = bytes.split_at(bytes.len().min(next.len()));
            (self.received, bytes) = (self.received + piece.len(), rest);
            if !next.starts_with(piece) || self.received > due * self.reply_len {
                return Err(unexpected(piece));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_count_at_any_split_unless_one_is_missing_repeated_or_extra() {
        for piece in 1..=10 {
            let mut input = Expected::new(b"a.b.c.", 3);
            b"a.b.c.a.b".chunks(piece).for_each(|bytes| input.take(bytes, 5).unwrap());
            assert_eq!(input.count(), 4);
        }
        for bad in ["a.c.", "a.a.", "a.b.c."] {
            assert!(Expected::new(b"a.b.c.", 3).take(bad.as_bytes(), 2).is_err());
        }
    }
}
