//! Places, in sorted sets.

use super::prelude::*;

pub const FILES: &[&[Command]] = &[];
