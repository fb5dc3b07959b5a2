//! What the blocking commands have in common.

use std::ops::Range;

use shale_engine::internal::{Kind, Millis};

use super::float::double;
use super::key_spec::{Extent, KeySpec};
use super::members::{MultiPop, Side};
use super::prelude::*;
use super::spec::DataFn;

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

/// The keys of BLPOP and its kin, which have their timeout last.
pub const TAKES_ANY: &[KeySpec] =
    &[KeySpec { extent: Extent::AllButLast, ..key(1, "RW access delete") }];
/// The keys of BLMPOP and BZMPOP, which have it first.
pub const TAKES_STATED: &[KeySpec] = &[stated_keys(2, "RW access delete")];

/// The deadline for a timeout in seconds, where 0 is none.
fn deadline(db: &Keyspace<'_>, word: &[u8]) -> Result<Option<Millis>> {
    let seconds =
        double(word).map_err(|_| Error::Fixed("ERR timeout is not a float or out of range"))?;
    match (seconds * 1000.0).ceil() {
        millis if millis < 0.0 => Err(Error::Fixed("ERR timeout is negative")),
        millis if millis >= (i64::MAX as Millis - db.now()) as f64 => {
            Err(Error::Fixed("ERR timeout is out of range"))
        }
        millis => Ok((millis > 0.0).then(|| db.now() + millis as Millis)),
    }
}

/// The position of the first of `keys` that exists. If none does it blocks, where it may.
pub fn first_present(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    keys: Range<usize>,
    (kind, timeout): (Kind, usize),
) -> Result<Option<usize>> {
    let deadline = deadline(db, &args[timeout])?;
    for position in keys.clone() {
        if db.peek_as(&args[position], kind)?.is_some() {
            return Ok(Some(position));
        }
    }
    let block = || Block { keys, kind, wakes_on_loss: false, deadline, replacements: Vec::new() };
    if db.may_block() { Err(Error::Blocked(Box::new(block()))) } else { Ok(None) }
}

/// BLMPOP and BZMPOP: `pop`, which is LMPOP or ZMPOP, once one of the keys exists.
pub fn multi_pop(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
    (kind, side, pop): (Kind, Side, DataFn),
) -> Result {
    let count = MultiPop::parse(args.skip(1), side)?.keys.len();
    first_present(db, args, 3..3 + count, (kind, 1))?;
    pop(db, args.skip(1), reply)
}
