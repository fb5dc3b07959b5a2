//! Estimates of how many different elements were seen.

use super::prelude::*;

pub const FILES: &[&[Command]] = &[];
