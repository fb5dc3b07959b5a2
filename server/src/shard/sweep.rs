//! DELMATCH outside a transaction: a scan of one shard after another, which deletes what it finds.
//! Each step is an ordinary SCAN or UNLINK, so other clients get their turns in between.

use std::sync::Arc;

use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;

use super::{Core, Cursor, Session};
use crate::commands::{Error, Precision, Result};
use crate::protocol::{Reply, Requests};

/// How many keys one step looks at.
const STEP: &[u8] = b"256";

impl Session {
    pub(super) async fn delete_matches(&mut self, core: &Core, pattern: &[u8]) -> Result<i64> {
        // A scan waits for no claim, and a value that a command has moved may still be on its way.
        self.take_census(core, Precision::Exact).await?;
        let (mut cursor, mut deleted) =
            (Cursor::first_shard(self.client.peer.door).to_string().into_bytes(), 0);
        while cursor != b"0" {
            let scan = [b"scan", &cursor[..], b"match", pattern, b"count", STEP];
            let page = self.call(core, scan.into_iter()).await?;
            let [OwnedFrame::BulkString(next), OwnedFrame::Array(keys)] = items(&page) else {
                break;
            };
            if !keys.is_empty() {
                let words = [&b"unlink"[..]].into_iter().chain(keys.iter().filter_map(text));
                if let OwnedFrame::Integer(count) = self.call(core, words).await? {
                    deleted += count;
                }
            }
            cursor.clone_from(next);
            core.next_turn().await;
        }
        Ok(deleted)
    }

    /// Runs a request of the server's own making.
    async fn call<'a>(
        &mut self,
        core: &Core,
        words: impl Iterator<Item = &'a [u8]>,
    ) -> Result<OwnedFrame> {
        let (mut requests, mut reply) = (Requests::default(), Reply::default());
        requests.append(words);
        let muting = (std::mem::take(&mut self.replies), std::mem::take(&mut self.is_muted));
        self.access.is_vouched_for = true;
        let requests = Arc::new(requests);
        Box::pin(self.run(core, &requests, 0, &mut reply)).await;
        while self.is_paused && !self.client.is_killed() {
            core.next_upkeep().await;
            Box::pin(self.run(core, &requests, 0, &mut reply)).await;
        }
        self.access.is_vouched_for = false;
        (self.replies, self.is_muted) = muting;
        match decode(&reply.pieces().collect::<Vec<_>>().concat()) {
            Ok(Some((OwnedFrame::Error(text), _))) => {
                Err(Error::Composed(text.into_bytes().into()))
            }
            Ok(Some((frame, _))) => Ok(frame),
            _ if self.is_closing => Err(Error::Fixed("ERR the connection is being closed")),
            _ => Err(Error::Fixed("ERR the keys of one step are too long to list")),
        }
    }
}

fn items(frame: &OwnedFrame) -> &[OwnedFrame] {
    if let OwnedFrame::Array(items) = frame { items } else { &[] }
}

fn text(frame: &OwnedFrame) -> Option<&[u8]> {
    if let OwnedFrame::BulkString(text) = frame { Some(text) } else { None }
}
