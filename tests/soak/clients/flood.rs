//! Fills both tiers from a database of its own, so that the others' keys are evicted.

use fastrand::Rng;
use shale_tests::{Value, encode};

use super::{LARGEST_VALUE, text};
use crate::Options;
use crate::fault::{Outcome, ensure};
use crate::link::{Link, commands};
use crate::plan::Room;
use crate::round::{Round, Shift};
use crate::subject::TIER;

const DATABASE: &str = "SELECT 1";
const PIPELINE: u64 = 16;

pub fn run(round: &Round, shift: &mut Shift) -> Outcome {
    if round.room == Room::Ample {
        return Ok(());
    }
    let (mut link, mut written) = (round.link()?, 0);
    let (salt, longest) = (shift.rng.u64(..), longest_value(round.options, shift.rate));
    let value = |key: u64| {
        let mut rng = Rng::with_seed(salt ^ key);
        text(rng.usize(..longest), &mut rng)
    };
    link.demand(DATABASE, "+OK")?;
    shift.repeat(|rng| {
        let write =
            |key| encode([b"SET", format!("flood:{key}").as_bytes(), &value(key), b"EX", b"3600"]);
        let mut requests: Vec<_> = (written..written + PIPELINE).map(write).collect();
        written += PIPELINE;
        let key = rng.u64(..written);
        requests.push(commands([format!("GET flood:{key}")]));
        link.send(&requests.concat())?;
        (0..PIPELINE).try_for_each(|_| link.expect("+OK"))?;
        let reply = link.reply()?;
        ensure!(reply.is_null() || reply == Value::Bulk(b'$', value(key)), "flood:{key} is wrong");
        Ok(requests.len())
    })
}

/// What it takes to fill the tier in half a round, as far as the values still fit in RAM with ease.
fn longest_value(options: &Options, rate: f64) -> usize {
    let writes = rate * options.round_length().as_secs_f64() / 2.0;
    let mean = (TIER * options.memory()) as f64 / writes;
    ((2.0 * mean) as usize).clamp(1, LARGEST_VALUE.min(options.memory() / 32))
}

/// Removes all that a flood has left.
pub fn drain(link: &mut Link) -> Outcome {
    [DATABASE, "FLUSHDB", "SELECT 0"].iter().try_for_each(|command| link.demand(command, "+OK"))
}
