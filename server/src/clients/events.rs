//! Keyspace notifications.

/// The classes of events, which `notify-keyspace-events` turns on one by one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Expired,
    Evicted,
    Stream,
    Module,
    New,
    Miss,
}
