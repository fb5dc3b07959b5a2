//! Jobs that blocked workers move between lists are neither lost nor doubled.

use fastrand::Rng;
use shale_tests::{Value, encode};

use crate::fault::{Outcome, ensure, items};
use crate::link::{Link, commands};
use crate::round::{Round, Shift};

const WORKERS: usize = 3;
/// One for each worker, one for a worker that vanishes, and one more.
const JOBS: usize = WORKERS + 2;
const PUSH: &str = "for _, job in ipairs(ARGV) do redis.call('LPUSH', KEYS[1], job) end return 1";

pub fn run(round: &Round, shift: &mut Shift) -> Outcome {
    if round.room.may_evict(false) {
        return Ok(());
    }
    let (mut producer, mut workers) = (round.link()?, round.links(WORKERS)?);
    shift.repeat(|rng| {
        // A name that is new, also to a snapshot that caught a step halfway.
        let queue = format!("queue:{:x}", rng.u64(..));
        let lists: Vec<_> = (0..=WORKERS).map(|worker| format!("{queue}:{worker}")).collect();
        let take = |list: &String| commands([format!("BLMOVE {queue} {list} RIGHT LEFT 0")]);
        if rng.usize(..4) == 0 {
            round.link()?.send(&take(&lists[WORKERS]))?;
        }
        workers.iter_mut().zip(&lists).try_for_each(|(worker, list)| worker.send(&take(list)))?;
        let jobs: Vec<_> = (0..JOBS).map(|job| format!("job{job}")).collect();
        push(&mut producer, &queue, &jobs, rng)?;
        let taken: Vec<_> = workers.iter_mut().map(Link::reply).collect::<Outcome<_>>()?;
        let found = collect(&mut producer, &[lists, vec![queue.clone()]].concat())?;
        let mut all: Vec<_> = found.iter().flatten().map(Value::to_string).collect();
        all.sort();
        let each_has_its_own = taken.iter().zip(&found).all(|(job, list)| list.iter().eq([job]));
        ensure!(all == jobs && each_has_its_own, "{queue} gave {taken:?}, and left {found:?}");
        Ok(2 * WORKERS + JOBS + 6)
    })
}

fn push(link: &mut Link, queue: &str, jobs: &[String], rng: &mut Rng) -> Outcome {
    if rng.bool() {
        let words = ["EVAL", PUSH, "1", queue].into_iter().chain(jobs.iter().map(String::as_str));
        link.send(&encode(words))?;
        return link.expect(":1");
    }
    link.send(&commands(jobs.iter().map(|job| format!("LPUSH {queue} {job}"))))?;
    let replies = link.replies(jobs.len())?;
    ensure!(replies.iter().all(|it| it.integer() > Some(0)), "LPUSH gave {replies:?}");
    Ok(())
}

/// Reads and deletes the lists at one instant.
fn collect(link: &mut Link, lists: &[String]) -> Outcome<Vec<Vec<Value>>> {
    let reads = commands(lists.iter().map(|list| format!("LRANGE {list} 0 -1")));
    let end = commands([&format!("DEL {}", lists.join(" ")), "EXEC"]);
    link.send(&[commands(["MULTI"]), reads, end].concat())?;
    let reply = link.transaction_reply(lists.len() + 1)?;
    items(&reply)?.iter().take(lists.len()).map(|list| Ok(items(list)?.to_vec())).collect()
}
