//! Fuzz targets: one for each parser, and one for the commands. `scripts/fuzz` runs them.
//!
//! ```text
//! driver: libFuzzer ─ an input ─▶ targets ─▶ a parser, or harness: a server without sockets
//! ```
//!
//! They are here because the server has no library to call. Tests run each on its seeds.

#[cfg(any(fuzzing, clippy))]
#[cfg_attr(not(fuzzing), expect(dead_code, reason = "it is only here to be linted"))]
mod driver;
mod harness;
mod targets;

#[cfg(fuzzing)]
pub use driver::run;
use fastrand::Rng;

struct Target {
    name: &'static str,
    /// Panics if the input shows a fault.
    check: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
    /// Makes a change that respects the format. libFuzzer makes the others.
    mutate: fn(&mut Vec<u8>, &mut Rng),
}

/// Puts one of `words` in, at any place and maybe over some bytes.
fn splice_word(input: &mut Vec<u8>, rng: &mut Rng, words: &[impl AsRef<[u8]>]) {
    let (word, start) = (words[rng.usize(..words.len())].as_ref(), rng.usize(..=input.len()));
    let replaced = [0, 1, word.len()][rng.usize(..3)];
    input.splice(start..input.len().min(start + replaced), word.iter().copied());
}

fn texts(seeds: &[&str]) -> Vec<Vec<u8>> {
    seeds.iter().map(|&seed| seed.into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_target_takes_its_seeds_and_a_change_of_each() {
        let mut rng = Rng::with_seed(1);
        for Target { name, check, seeds, mutate } in targets::ALL {
            for mut input in seeds() {
                println!("{name}: {:.500}", input.escape_ascii().to_string());
                check(&input);
                mutate(&mut input, &mut rng);
                check(&input);
            }
        }
    }
}
