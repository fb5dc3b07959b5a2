//! Strings as arrays of bits.

use super::prelude::*;

pub const FILES: &[&[Command]] = &[];
