//! Producers push numbered jobs onto one list, and as many consumers wait for them in BRPOP.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use super::sockets::Sockets;
use super::{PAYLOAD_BYTES, payload, unexpected};
use crate::load::Outcome;
use crate::server::Server;
use crate::workload::encode;

/// How many of a payload's digits can be other than zero.
const DIGITS: usize = 12;
const _: () = assert!(DIGITS <= PAYLOAD_BYTES);

/// Counts jobs, and times each from its push to its arrival. There are never more jobs on their
/// way than consumers that have asked for one, so consumers block and no backlog builds up.
pub fn run(server: &Server, workers: usize, duration: Duration) -> io::Result<Outcome> {
    let (pop, mut push) =
        (encode(&["BRPOP", "jobs", "0"]), encode(&["LPUSH", "jobs", &payload(0)]));
    let number_at = push.len() - DIGITS - 2;
    // The consumers of the last run must be gone, or they would be given jobs.
    await_blocked(server, 0)?;
    // The consumers come first, and the producers after them.
    let mut sockets = Sockets::open(server.port, 2 * workers)?;
    (0..workers).try_for_each(|consumer| sockets.send(consumer, &pop))?;
    await_blocked(server, workers)?;

    let (mut jobs, mut inputs) = (Jobs::new(), vec![Vec::new(); 2 * workers]);
    let (mut producers, mut consumers) = (VecDeque::from_iter(workers..2 * workers), Vec::new());
    let start = Instant::now();
    loop {
        consumers.drain(..).try_for_each(|consumer| sockets.send(consumer, &pop))?;
        let has_time = jobs.pushed.is_empty() || start.elapsed() < duration;
        let room = if has_time { workers - jobs.on_their_way() } else { 0 };
        for producer in producers.drain(..room.min(producers.len())) {
            write!(&mut push[number_at..], "{:0DIGITS$}", jobs.add())?;
            sockets.send(producer, &push)?;
        }
        if jobs.on_their_way() == 0 && producers.len() == workers {
            return Ok(Outcome::new(jobs.pushed.len(), start.elapsed(), jobs.waits));
        }
        sockets.receive(|nth, bytes| {
            let input = &mut inputs[nth];
            input.extend_from_slice(bytes);
            if nth < workers && jobs.arrive(input)? {
                consumers.push(nth);
                input.clear();
            } else if nth >= workers && is_length(input)? {
                producers.push_back(nth);
                input.clear();
            }
            Ok(())
        })?;
    }
}

fn await_blocked(server: &Server, clients: usize) -> io::Result<()> {
    server.await_reply("INFO clients", &format!("\nblocked_clients:{clients}\r"))
}

/// Whether the reply to a push is complete.
fn is_length(reply: &[u8]) -> io::Result<bool> {
    if reply.starts_with(b":") { Ok(reply.ends_with(b"\n")) } else { Err(unexpected(reply)) }
}

/// Sees to it that each job arrives once, and intact.
struct Jobs {
    /// When each was pushed, until it has arrived.
    pushed: Vec<Option<Instant>>,
    waits: Vec<Duration>,
    /// BRPOP's reply, up to the job's number.
    head: Vec<u8>,
}

impl Jobs {
    fn new() -> Self {
        let mut head = encode(&["jobs", &payload(0)]);
        head.truncate(head.len() - DIGITS - 2);
        Self { pushed: Vec::new(), waits: Vec::new(), head }
    }

    fn on_their_way(&self) -> usize {
        self.pushed.len() - self.waits.len()
    }

    /// Returns the new job's number.
    fn add(&mut self) -> usize {
        self.pushed.push(Some(Instant::now()));
        self.pushed.len() - 1
    }

    /// Takes in the reply to a pop if it is complete, and says whether it was.
    fn arrive(&mut self, reply: &[u8]) -> io::Result<bool> {
        let (head, tail) = reply.split_at(reply.len().min(self.head.len()));
        if !self.head.starts_with(head) {
            return Err(unexpected(reply));
        }
        if tail.len() < DIGITS + 2 {
            return Ok(false);
        }
        let digits = str::from_utf8(tail).ok().and_then(|tail| tail.strip_suffix("\r\n"));
        let number: usize =
            digits.and_then(|it| it.parse().ok()).ok_or_else(|| unexpected(reply))?;
        let pushed = self.pushed.get_mut(number).and_then(Option::take).ok_or_else(|| {
            io::Error::other(format!("job {number} arrived more often than it was pushed"))
        })?;
        self.waits.push(pushed.elapsed());
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_counts_once_and_only_when_it_is_whole() {
        let mut jobs = Jobs::new();
        jobs.add();
        let reply = encode(&["jobs", &payload(jobs.add())]);
        assert!((1..reply.len()).all(|len| !jobs.arrive(&reply[..len]).unwrap()));
        assert!(jobs.arrive(&reply).unwrap());
        let never_pushed = encode(&["jobs", &payload(2)]);
        for bad in [&reply[..], &never_pushed, b"*-1\r\n", b"-ERR\r\n"] {
            assert!(jobs.arrive(bad).is_err());
        }
        assert_eq!(jobs.on_their_way(), 1);
    }
}
