//! A typed line. The scanner finds the words that `words` does, and they survive being quoted again.

use crate::fuzz::{Target, splice_word, texts};
use crate::protocol::{Requests, Scanner, words};

pub const TARGET: Target =
    Target { name: "inline", check, seeds, mutate: |it, rng| splice_word(it, rng, WORDS) };

const WORDS: &[&str] = &["\"", "'", "\\", "\\x", "\\x4a", "\\n", "\\'", " ", "\t", "\x0b", "\r"];

fn check(input: &[u8]) {
    let line = input.split(|&byte| byte == b'\n').next().unwrap();
    let found = words(line);
    let mut requests = Requests::default();
    requests.bytes = [b" ", line, b"\n"].concat();
    let scanned = Scanner::default().scan(&mut requests, 1).ok().map(|()| {
        let args = (0..requests.len()).flat_map(|nth| requests.args(requests.range(nth)).iter());
        args.map(Vec::from).collect()
    });
    assert_eq!(scanned, found);

    let quote = |word: &Vec<u8>| format!("\"{}\" ", word.escape_ascii());
    let quoted: String = found.iter().flatten().map(quote).collect();
    assert_eq!(words(quoted.as_bytes()), Some(found.unwrap_or_default()));
    assert_eq!(words(quote(&input.into()).as_bytes()), Some(vec![input.into()]));
}

fn seeds() -> Vec<Vec<u8>> {
    texts(&["SET a  b\r", r#"ECHO "a\x41\n\"" 'it\'s' "" a"b c""#, "GET 'a'b"])
}
