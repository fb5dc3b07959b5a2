//! The longest common subsequence of two strings.

use shale_engine::internal::Kind;

use super::key_spec::{Extent, KeySpec};
use super::prelude::*;

pub const COMMANDS: &[Command] = &[Command::new("lcs", -3, Run::Keys(lcs))
    .is(&[ReadOnly], &[Category::String])
    .keys(&[KeySpec { extent: Extent::Fixed(2), ..key(1, "RO access") }])
    .doc(
        "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]",
        "Finds the longest common subsequence of two strings.",
    )];

/// Redis's limit comes from its table, which has this for each pair.
const BYTES_PER_PAIR: usize = 4;

/// Bytes that are consecutive in both strings.
struct Stretch {
    a: usize,
    b: usize,
    len: usize,
}

fn lcs(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let max_pairs = db.server().max_string_len() / BYTES_PER_PAIR;
    let [a, b] = [1, 2].map(|position| db.read(&args[position]).map(|entry| entry.to_record()));
    if [&a, &b].into_iter().flatten().any(|record| record.entry().kind != Kind::String) {
        return Err(Error::Fixed("ERR The specified keys must contain string values"));
    }
    let [a, b] =
        [&a, &b].map(|record| record.as_ref().map_or(&[][..], |it| it.entry().value.bytes()));
    let (mut wants_len, mut wants_indexes, mut with_lengths, mut min_len) =
        (false, false, false, 0);
    let mut options = Options::new(args, 3);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"len" => wants_len = true,
            b"idx" => wants_indexes = true,
            b"withmatchlen" => with_lengths = true,
            b"minmatchlen" => min_len = integer(options.value()?)?.max(0) as usize,
            _ => return Err(SYNTAX),
        }
    }
    if wants_len && wants_indexes {
        return Err(Error::Fixed(
            "ERR If you want both the length and indexes, please just use IDX.",
        ));
    }
    if (a.len() + 1) * (b.len() + 1) > max_pairs {
        return Err(Error::Fixed(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut stretches = common_stretches(a, b);
    let total = stretches.iter().map(|stretch| stretch.len).sum();
    if wants_indexes {
        stretches.retain(|stretch| stretch.len >= min_len);
        write_indexes(&stretches, total, with_lengths, reply);
    } else if wants_len {
        reply.count(total);
    } else {
        let pieces: Vec<_> =
            stretches.iter().rev().map(|stretch| &a[stretch.a..][..stretch.len]).collect();
        reply.bulk(pieces.concat());
    }
    Ok(())
}

fn write_indexes(stretches: &[Stretch], total: usize, with_lengths: bool, reply: &mut Reply) {
    reply.map(2);
    reply.bulk("matches");
    reply.array(stretches.len());
    for stretch in stretches {
        reply.array(2 + usize::from(with_lengths));
        for start in [stretch.a, stretch.b] {
            reply.array(2);
            reply.count(start);
            reply.count(start + stretch.len - 1);
        }
        if with_lengths {
            reply.count(stretch.len);
        }
    }
    reply.bulk("len");
    reply.count(total);
}

/// The subsequence, last stretch first. It keeps one row of lengths, and one bit a pair for the
/// way back. On a tie the way back shortens `b`, which gives the subsequence that Redis gives.
fn common_stretches(a: &[u8], b: &[u8]) -> Vec<Stretch> {
    let mut shorten_a = vec![0u64; (a.len() * b.len()).div_ceil(64)];
    let mut row = vec![0u32; if a.is_empty() { 0 } else { b.len() }];
    for (i, &letter) in a.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for (j, cell) in row.iter_mut().enumerate() {
            let (above, pair) = (*cell, i * b.len() + j);
            shorten_a[pair / 64] |= u64::from(above > left) << (pair % 64);
            *cell = if letter == b[j] { diagonal + 1 } else { above.max(left) };
            (diagonal, left) = (above, *cell);
        }
    }
    let (mut i, mut j, mut stretches) = (a.len(), b.len(), Vec::<Stretch>::new());
    while i > 0 && j > 0 {
        let pair = (i - 1) * b.len() + j - 1;
        if a[i - 1] == b[j - 1] {
            let len =
                stretches.pop_if(|last| (last.a, last.b) == (i, j)).map_or(0, |last| last.len);
            (i, j) = (i - 1, j - 1);
            stretches.push(Stretch { a: i, b: j, len: len + 1 });
        } else if shorten_a[pair / 64] >> (pair % 64) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    stretches
}
