//! Getting a command's keys from the SSD before it runs, so that the core never waits for the disk.
//!
//! ```text
//! out   fetch ─▶ engine: tiering, ssd/load ask for a read ─▶ executor: the part stalls ─▶ net/disk reads
//! back  net/disk ─▶ executor: absorb_transfers ─▶ engine: ssd/load checks, tiering promotes ─▶ the step runs
//! ```
//!
//! A part that must wait keeps its place by claiming its keys, as one that waits for memory does.

use shale_engine::internal::{Hold, Key, KeyHasher, Need, Room, Shard};
use smallvec::SmallVec;

use super::Keyspace;
use super::steps::Step;
use crate::commands::{self, Error, OUT_OF_MEMORY, Result, Run};
use crate::protocol::{Reply, Requests};

/// How many later steps have their reads go out with those of the one that waits.
const READ_AHEAD: usize = 256;

pub type Needs<'a> = SmallVec<[Need<'a>; 2]>;

/// Runs the first of `steps` once its keys are in RAM.
#[inline(never)]
pub fn run_with_tier<'a>(
    steps: &[Step],
    requests: &'a Requests,
    db: &mut Keyspace<'a>,
    hold: &mut Hold,
    reply: &mut Reply,
) -> Result<bool> {
    let ahead = Ahead { steps, requests, hasher: db.hasher() };
    let result = match ahead.fetch(db.own_engine(), hold) {
        Err(Error::Wait) => return Err(Error::Wait),
        fetched => fetched.and_then(|()| steps[0].run(requests, db, reply)),
    };
    if result == Err(Error::Wait) {
        ahead.hold(db.own_engine(), hold);
    } else {
        hold.end_command();
    }
    result
}

/// Starts the reads for a command's keys, unless they are all at hand. `read_ahead` may add more.
pub fn fetch(
    shard: &mut Shard,
    hold: &mut Hold,
    needs: &[Need<'_>],
    read_ahead: impl FnOnce(&mut Shard, &mut Hold),
) -> Result {
    if shard.is_at_hand(needs) {
        return Ok(());
    }
    match shard.hold(hold, needs) {
        Room::Full => return Err(OUT_OF_MEMORY),
        Room::Busy => return Err(Error::Wait),
        Room::Ready => read_ahead(shard, hold),
    }
    if has_arrived(shard, hold) && shard.is_at_hand(needs) { Ok(()) } else { Err(Error::Wait) }
}

/// What is still in a write buffer arrives at once, and nobody else would hear of it.
fn has_arrived(shard: &mut Shard, hold: &mut Hold) -> bool {
    while shard.absorb_io() {}
    !shard.is_loading(hold)
}

/// The steps of a part that have yet to run.
#[derive(Clone, Copy)]
pub struct Ahead<'a> {
    pub steps: &'a [Step],
    pub requests: &'a Requests,
    pub hasher: &'a KeyHasher,
}

impl<'a> Ahead<'a> {
    /// Gets the first step ready to run.
    fn fetch(self, shard: &mut Shard, hold: &mut Hold) -> Result {
        let (step, rest) = (&self.steps[0], Self { steps: &self.steps[1..], ..self });
        if matches!(step.command.run, Run::Cursor(_))
            && let Some((cursor, count)) =
                commands::scan_extent(self.requests.args(step.args.clone()))
        {
            shard.load_names(hold, step.db, cursor.position, count);
            return if has_arrived(shard, hold) { Ok(()) } else { Err(Error::Wait) };
        }
        fetch(shard, hold, &self.needs(step), |shard, hold| rest.read(shard, Some(hold)))
    }

    /// Keeps the first step's keys in RAM while it waits for memory.
    fn hold(self, shard: &mut Shard, hold: &mut Hold) {
        shard.hold(hold, &self.needs(&self.steps[0]));
    }

    /// Starts as many of their reads as there is room for.
    pub fn read(self, shard: &mut Shard, mut hold: Option<&mut Hold>) {
        let mut steps = self.steps.iter().take(READ_AHEAD);
        steps.all(|step| shard.read_ahead(hold.as_deref_mut(), &self.needs(step)));
    }

    fn needs(self, step: &Step) -> Needs<'a> {
        let (mut needs, args) = (Needs::new(), self.requests.args(step.args.clone()));
        let wants_value = !(step.command.ignores_values)(args);
        let other_db = step.command.other_db.and_then(|find| find(args));
        step.visit_keys(self.requests, self.hasher, |key: Key<'a>| {
            needs.extend([step.db].into_iter().chain(other_db).map(|db| Need {
                db,
                key,
                wants_value,
            }));
            true
        });
        needs
    }
}
