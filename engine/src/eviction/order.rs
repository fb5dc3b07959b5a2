//! Which shard evicts next, and from which stage. The shards' queues act as one.

use super::Stage;
use crate::expiry::Millis;

/// The settled stage's oldest segment is looked at once the limit has been allocated this many
/// times since it was written. With less, keys that are used seldom but steadily are lost.
const IDLE_TURNOVERS: u64 = 3;

/// A shard's queue for one [`Stage`], as the other shards see it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Front {
    /// The bytes that eviction may free.
    pub weight: usize,
    /// Where its next segment stands in the [`Order`]: when it was last written, by the budget's
    /// clock, or its deadline.
    pub stamp: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum Order {
    /// The oldest segment goes: of probation while that has over `share` of the weight.
    Age { share: f64, clock: u64, limit: usize },
    /// The segment with the nearest deadlines goes. All count as settled.
    Deadline { now: Millis },
}

/// How much later than `deadline` another may be and count as equal. Keys that were given one TTL
/// in a burst then go a whole segment at a time.
pub(crate) fn tolerance(deadline: Millis, now: Millis) -> Millis {
    (deadline.saturating_sub(now) / 16).min(1000)
}

impl Order {
    /// `fronts` gives a stage's by shard. `None` if there is nothing to evict.
    pub fn choose<I>(self, asker: usize, fronts: impl Fn(Stage) -> I) -> Option<(usize, Stage)>
    where
        I: Iterator<Item = Front>,
    {
        let stamps = |stage| {
            let filled = fronts(stage).zip(0..).filter(|(front, _)| front.weight > 0);
            filled.map(|(front, shard): (_, usize)| (front.stamp, shard))
        };
        let (stage, (first, shard), slack) = match self {
            Self::Deadline { now } => {
                let nearest = stamps(Stage::Settled).min()?;
                (Stage::Settled, nearest, tolerance(nearest.0, now))
            }
            Self::Age { share, clock, limit } => {
                let idle_before = clock.saturating_sub(IDLE_TURNOVERS.saturating_mul(limit as u64));
                let (stage, oldest) = match Stage::ALL.map(|stage| stamps(stage).min()) {
                    [Some(new), None] => (Stage::Probation, new),
                    [Some(new), Some((settled, _))]
                        if settled >= idle_before.min(new.0) && is_over(share, &fronts) =>
                    {
                        (Stage::Probation, new)
                    }
                    [_, settled] => (Stage::Settled, settled?),
                };
                (stage, oldest, clock.saturating_sub(oldest.0) / 8)
            }
        };
        // Nearly the first will do, which spares a message.
        let own = fronts(stage).nth(asker).filter(|own| own.weight > 0);
        let is_near = own.is_some_and(|own| own.stamp <= first.saturating_add(slack));
        Some((if is_near { asker } else { shard }, stage))
    }

    /// Whether settled segments only get their turn by being idle for long.
    pub fn prefers_probation<I: Iterator<Item = Front>>(self, fronts: impl Fn(Stage) -> I) -> bool {
        matches!(self, Self::Age { share, .. } if is_over(share, fronts))
    }
}

fn is_over<I: Iterator<Item = Front>>(share: f64, fronts: impl Fn(Stage) -> I) -> bool {
    let [new, settled] = Stage::ALL.map(|stage| fronts(stage).map(|it| it.weight).sum::<usize>());
    new as f64 > (new + settled) as f64 * share
}
