//! Compresses to LZF, the format that `lzf` expands.

const MAX_LITERAL: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MIN_REPEAT: usize = 4;
const MAX_REPEAT: usize = 264;
const TABLE_BITS: u32 = 12;
/// The search takes longer strides after this many misses, so noise passes quickly.
const MISSES_PER_STRIDE: usize = 32;

pub struct Compressor {
    /// Where four bytes with some hash were last seen. What an earlier input left is only a bad guess.
    seen: Box<[u32]>,
}

impl Compressor {
    pub fn new() -> Self {
        Self { seen: vec![0; 1 << TABLE_BITS].into() }
    }

    /// Appends to `output`. The input must be shorter than 4 GiB.
    pub fn compress(&mut self, input: &[u8], output: &mut Vec<u8>) {
        let (mut at, mut done) = (0, 0);
        while let Some(&word) = input.get(at..).and_then(<[u8]>::first_chunk::<MIN_REPEAT>) {
            let hash = u32::from_le_bytes(word).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let earlier = std::mem::replace(&mut self.seen[hash as usize], at as u32) as usize;
            if earlier >= at || at - earlier > MAX_DISTANCE || !input[earlier..].starts_with(&word)
            {
                at += 1 + (at - done) / MISSES_PER_STRIDE;
                continue;
            }
            let pairs = input[at..].iter().zip(&input[earlier..]).take(MAX_REPEAT);
            let len = pairs.take_while(|(new, old)| new == old).count();
            literals(&input[done..at], output);
            repeat(at - earlier, len, output);
            at += len;
            done = at;
        }
        literals(&input[done..], output);
    }
}

fn literals(bytes: &[u8], output: &mut Vec<u8>) {
    for run in bytes.chunks(MAX_LITERAL) {
        output.push(run.len() as u8 - 1);
        output.extend_from_slice(run);
    }
}

fn repeat(distance: usize, len: usize, output: &mut Vec<u8>) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len {
        ..9 => output.extend([(len as u8 - 2) << 5 | high, low]),
        _ => output.extend([7 << 5 | high, (len - 9) as u8, low]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rdb::lzf;

    #[test]
    fn what_is_compressed_expands_to_the_same() {
        let (mut rng, mut compressor) = (fastrand::Rng::with_seed(1), Compressor::new());
        for round in 0..300 {
            let (alphabet, len) =
                ([1, 2, 7, 255][round % 4], rng.usize(..[40, 900, 20_000][round % 3]));
            let input: Vec<_> = (0..len).map(|_| rng.u8(..alphabet)).collect();
            let mut output = Vec::new();
            compressor.compress(&input, &mut output);
            assert_eq!(lzf::measure(&output), Ok(len));
            assert_eq!(lzf::expand(&output, len), Ok(input));
            assert!(alphabet > 1 || output.len() < 16 + len / 50);
        }
    }
}
