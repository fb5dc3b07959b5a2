//! What the blocking commands have in common.

use std::ops::Range;

use shale_engine::internal::{Kind, Millis};

/// What a command waits for. It is run again whenever that may have happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    /// The positions of the keys to wait on.
    pub keys: Range<usize>,
    /// A write must leave one of them with this type.
    pub kind: Kind,
    /// Whether losing a key, or its getting another type, counts too.
    pub wakes_on_loss: bool,
    pub deadline: Option<Millis>,
    /// Words to replace in the request, by position, so that it means the same later.
    pub replacements: Vec<(usize, Vec<u8>)>,
}
