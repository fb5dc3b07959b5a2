//! Streams.

use super::prelude::*;

pub const FILES: &[&[Command]] = &[];
