//! A connection that times its requests, and fails with a fault where a test's client would panic.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use shale_tests::{Client, Value, encode};

use crate::fault::{Fault, Outcome, ensure};
use crate::tally::Tally;

/// How much of a request a report quotes.
const QUOTED: usize = 80;

pub struct Link<'a> {
    client: Client,
    tally: &'a Tally,
    sent_at: Instant,
    last_sent: Vec<u8>,
}

/// Commands whose words are separated by spaces, as a pipeline.
pub fn commands<C: AsRef<str>>(commands: impl IntoIterator<Item = C>) -> Vec<u8> {
    commands.into_iter().flat_map(|it| encode(it.as_ref().split(' '))).collect()
}

impl<'a> Link<'a> {
    pub fn open(port: u16, tally: &'a Tally) -> Outcome<Self> {
        let client = Client::connect(("127.0.0.1", port))?;
        tally.connections.fetch_add(1, Relaxed);
        Ok(Self { client, tally, sent_at: Instant::now(), last_sent: Vec::new() })
    }

    /// Later replies are timed from here, so sending nothing ends a pause of the client's own.
    pub fn send(&mut self, bytes: &[u8]) -> Outcome {
        self.sent_at = Instant::now();
        bytes[..bytes.len().min(QUOTED)].clone_into(&mut self.last_sent);
        Ok(self.client.socket().write_all(bytes)?)
    }

    pub fn reply(&mut self) -> Outcome<Value> {
        let reply = self.client.try_reply();
        self.tally.note_wait(self.sent_at.elapsed(), || self.quote())?;
        self.tally.replies.fetch_add(1, Relaxed);
        reply.map_err(|error| Fault::Broken(format!("{error}, after {}", self.quote())))
    }

    pub fn replies(&mut self, count: usize) -> Outcome<Vec<Value>> {
        (0..count).map(|_| self.reply()).collect()
    }

    pub fn expect(&mut self, expected: &str) -> Outcome {
        let reply = self.reply()?;
        ensure!(reply == expected, "{reply:?} came for {expected:.200}, after {}", self.quote());
        Ok(())
    }

    pub fn run(&mut self, command: &str) -> Outcome<Value> {
        self.send(&commands([command]))?;
        self.reply()
    }

    pub fn demand(&mut self, command: &str, expected: &str) -> Outcome {
        self.send(&commands([command]))?;
        self.expect(expected)
    }

    /// Reads the replies to a MULTI, `count` commands and an EXEC, and returns the last.
    pub fn transaction_reply(&mut self, count: usize) -> Outcome<Value> {
        self.expect("+OK")?;
        (0..count).try_for_each(|_| self.expect("+QUEUED"))?;
        self.reply()
    }

    /// A field of INFO.
    pub fn info(&mut self, field: &str) -> Outcome<String> {
        let text = self.run("INFO")?.to_string();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.map(String::from).ok_or_else(|| Fault::Wrong(format!("INFO lacks {field}: {text}")))
    }

    fn quote(&self) -> String {
        let text = String::from_utf8_lossy(&self.last_sent);
        let words = text.lines().filter(|line| !line.starts_with(['*', '$']));
        format!("`{}`", words.collect::<Vec<_>>().join(" "))
    }
}
