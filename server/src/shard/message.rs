//! The messages between cores.

use std::sync::{Arc, mpsc};

use super::handover::Release;
use super::part::Part;
use super::store::Store;
use crate::clients::{Arrival, Client, Slot};

pub enum Message {
    /// Work for this shard.
    Part(Box<Part>),
    /// A part that this core sent, with its outcome.
    Done(Box<Part>),
    Release(Box<Release>),
    /// This shard's store, back from a loan.
    Return(Box<Store>),
    /// Another shard needs this one to reclaim memory.
    Plea,
    /// There is upkeep to do, or a wait may be over.
    Chores,
    /// A transfer of this shard's SSD tier has ended.
    Transferred,
    /// Clients of this core have mail.
    Mail,
    /// The script that has this shard's store has run for too long. With `is_total` it has all stores.
    Busy {
        is_total: bool,
    },
    Control(Control),
}

impl Message {
    /// Starts fetching a part from the cache of the core that last wrote it.
    #[inline]
    pub fn prefetch(&self) {
        if let Self::Part(part) | Self::Done(part) = self {
            shale_numa::prefetch_all(&**part);
        }
    }

    pub(super) fn as_part(&self) -> Option<&Part> {
        if let Self::Part(part) = self { Some(part) } else { None }
    }
}

/// A message for the worker rather than its shard.
pub enum Control {
    Client(Arrival),
    /// A client of this core has mail.
    Mail(Arc<Client>),
    /// Serve the clients that are blocked on these keys, which went without a write.
    Serve(Vec<Slot>),
    Tick,
    /// Keep a reference to this until the batches that are running have ended.
    Await(Arc<()>),
    /// Stop reading from clients.
    Drain,
    /// Borrow all stores, and pass them on.
    Surrender(mpsc::Sender<Vec<Box<Store>>>),
    Exit,
}

/// A core's mail. It holds one batch's part for each connection at most, and as many answers.
pub type Inbox = shale_sync::Inbox<Message>;
