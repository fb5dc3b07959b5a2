//! Transfers between accounts on all shards keep their sum, also in a snapshot and through a stop.

use fastrand::Rng;
use shale_tests::{Value, encode};

use crate::fault::{Outcome, ensure, items, number};
use crate::link::{Link, commands};
use crate::round::{Round, Shift};

const ACCOUNTS: usize = 12;
const OPENING_BALANCE: i64 = 1000;
const TRANSFER: &str = "if redis.call('EXISTS', KEYS[1], KEYS[2]) == 2 then \
    redis.call('DECRBY', KEYS[1], ARGV[1]) redis.call('INCRBY', KEYS[2], ARGV[1]) end return 1";

struct Transfer {
    from: String,
    to: String,
    amount: i64,
}

impl Transfer {
    fn new(rng: &mut Rng) -> Self {
        let from = rng.usize(..ACCOUNTS);
        let to = (from + rng.usize(1..ACCOUNTS)) % ACCOUNTS;
        Self { from: format!("bank:{from}"), to: format!("bank:{to}"), amount: rng.i64(1..100) }
    }

    fn by_script(&self) -> Vec<u8> {
        encode(["EVAL", TRANSFER, "2", &self.from, &self.to, &self.amount.to_string()])
    }

    fn by_increments(&self) -> Vec<u8> {
        let Self { from, to, amount } = self;
        let (debit, credit) = (format!("DECRBY {from} {amount}"), format!("INCRBY {to} {amount}"));
        commands(["MULTI", &debit, &credit, "EXEC"])
    }

    /// Reads the balances under a watch, and returns the transaction that writes the new ones.
    fn by_watching(&self, link: &mut Link) -> Outcome<Vec<u8>> {
        let Self { from, to, amount } = self;
        link.demand(&format!("WATCH {from} {to}"), "+OK")?;
        let write = match balances(&link.run(&format!("MGET {from} {to}"))?)?.as_deref() {
            Some([one, other]) => format!("MSET {from} {} {to} {}", one - amount, other + amount),
            _ => "PING".into(),
        };
        Ok(commands(["MULTI", &write, "EXEC"]))
    }
}

pub fn run(round: &Round, shift: &mut Shift) -> Outcome {
    let [mut watcher, mut scripter, mut teller, mut auditor] =
        [round.link()?, round.link()?, round.link()?, round.link()?];
    let may_evict = round.room.may_evict(false);
    audit(&mut auditor, may_evict || round.follows_loss)?;
    shift.repeat(|rng| {
        let watched = Transfer::new(rng).by_watching(&mut watcher)?;
        scripter.send(&Transfer::new(rng).by_script())?;
        // An increment would bring an evicted account back, with a wrong balance.
        if !may_evict {
            teller.send(&Transfer::new(rng).by_increments())?;
        }
        watcher.send(&watched)?;
        audit(&mut auditor, may_evict)?;
        scripter.expect(":1")?;
        if !may_evict {
            items(&teller.transaction_reply(2)?)?;
        }
        let reply = watcher.transaction_reply(1)?;
        let is_right = reply.is_null() || reply == "*[+OK]" || reply == "*[+PONG]";
        ensure!(is_right, "a watched transfer gave {reply:?}");
        Ok(11)
    })
}

/// Checks the sum. If an account is missing, all are opened anew.
fn audit(link: &mut Link, may_be_missing: bool) -> Outcome {
    let accounts =
        |suffix: &str| (0..ACCOUNTS).map(|it| format!(" bank:{it}{suffix}")).collect::<String>();
    let reply = link.run(&format!("MGET{}", accounts("")))?;
    let Some(balances) = balances(&reply)? else {
        ensure!(may_be_missing, "an account is missing: {reply:?}");
        return link.demand(&format!("MSET{}", accounts(&format!(" {OPENING_BALANCE}"))), "+OK");
    };
    let sum: i64 = balances.iter().sum();
    ensure!(sum == OPENING_BALANCE * ACCOUNTS as i64, "the accounts sum to {sum}: {reply:?}");
    Ok(())
}

fn balances(reply: &Value) -> Outcome<Option<Vec<i64>>> {
    items(reply)?.iter().map(number).collect()
}
