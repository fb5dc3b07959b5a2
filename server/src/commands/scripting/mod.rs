//! Scripts and functions.

use super::prelude::*;

pub const FILES: &[&[Command]] = &[];
