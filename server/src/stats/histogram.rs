//! Durations, counted in four buckets to each doubling.

use std::time::Duration;

use super::Counter;

const STEP_BITS: u32 = 2;
const STEPS: usize = 1 << STEP_BITS;
/// The width of the first buckets, in nanoseconds.
const UNIT: u64 = 16;
/// The last one takes all from about 30 seconds on.
const BUCKETS: usize = 120;

#[inline]
fn bucket_of(nanos: u64) -> usize {
    let units = nanos / UNIT;
    let shift = (units | STEPS as u64).ilog2() - STEP_BITS;
    (shift as usize * STEPS + (units >> shift) as usize).min(BUCKETS - 1)
}

/// The least duration that is not in `bucket` or one below it.
fn bound(bucket: usize) -> Duration {
    let shift = (bucket / STEPS).saturating_sub(1);
    Duration::from_nanos(((bucket - shift * STEPS + 1) as u64) << shift) * UNIT as u32
}

/// One core's counts.
pub struct Histogram([Counter; BUCKETS]);

impl Default for Histogram {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl Histogram {
    #[inline]
    pub fn add(&self, nanos: u64, count: usize) {
        self.0[bucket_of(nanos)].add(count);
    }

    pub fn reset(&self) {
        self.0.iter().for_each(Counter::reset);
    }
}

/// A sum of histograms.
#[derive(Clone)]
pub struct Latencies([u64; BUCKETS]);

impl Default for Latencies {
    fn default() -> Self {
        Self([0; BUCKETS])
    }
}

impl Latencies {
    pub(super) fn add(&mut self, histogram: &Histogram) {
        self.0.iter_mut().zip(&histogram.0).for_each(|(sum, count)| *sum += count.get());
    }

    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Each bucket's upper bound, and the number of durations below that. Every power of two of
    /// nanoseconds from 16 on is a bound.
    pub fn cumulative(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.0.iter().enumerate().scan(0, |sum, (bucket, count)| {
            *sum += count;
            Some((bound(bucket), *sum))
        })
    }

    /// A duration that `percent` of them stayed below, which is at most a quarter too high.
    pub fn percentile(&self, percent: f64) -> Duration {
        let rank = ((self.count() as f64 * percent / 100.0).round() as u64).max(1);
        self.cumulative().find(|&(_, below)| below >= rank).map_or(Duration::ZERO, |it| it.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_is_the_first_duration_of_the_next_bucket() {
        for bucket in 0..BUCKETS - 1 {
            let nanos = bound(bucket).as_nanos() as u64;
            assert_eq!([bucket_of(nanos - 1), bucket_of(nanos)], [bucket, bucket + 1]);
        }
        assert_eq!(bucket_of(u64::MAX), BUCKETS - 1);
    }

    #[test]
    fn percentiles_are_upper_bounds() {
        let (histogram, mut sum) = (Histogram::default(), Latencies::default());
        histogram.add(1000, 99);
        histogram.add(1_000_000, 1);
        sum.add(&histogram);
        let nanos = [50.0, 99.0, 99.9].map(|percent| sum.percentile(percent).as_nanos());
        assert_eq!(nanos, [1024, 1024, 1_048_576]);
    }
}
