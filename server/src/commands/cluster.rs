//! CLUSTER and its kin.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[];
