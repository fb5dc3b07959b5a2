//! A connection's bytes. They scan the same however they arrive, what redis-protocol takes for a
//! request is that request, and a stranger gets no large one through.

use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;

use crate::fuzz::{Target, splice_word, texts};
use crate::protocol::{ProtocolError, Requests, Scanner};

pub const TARGET: Target =
    Target { name: "resp", check, seeds, mutate: |it, rng| splice_word(it, rng, WORDS) };

const WORDS: &[&str] = &[
    "\r\n",
    "*1\r\n",
    "*0\r\n",
    "*-1\r\n",
    "*11\r\n",
    "$0\r\n\r\n",
    "$1\r\na\r\n",
    "$-1\r\n",
    "$100\r\n",
    "16385",
    "536870912",
    "536870913",
    "2147483648",
    "9223372036854775808",
];

type Request = Vec<Vec<u8>>;

fn check(input: &[u8]) {
    let whole = scan(input, usize::MAX, |scanner, requests| scanner.scan(requests, 256));
    for piece in [1, 2 + input.len() % 13] {
        let split = scan(input, piece, |scanner, requests| scanner.scan(requests, piece % 3 + 1));
        assert_eq!(split, whole);
    }
    if let Some(first) = first_request(input) {
        assert_eq!(whole.0.first(), Some(&first));
    }
    let (small, _) = scan(input, 7, Scanner::scan_small);
    assert!(whole.0.starts_with(&small) && small.iter().all(|request| request.len() <= 10));
}

fn scan(
    input: &[u8],
    piece: usize,
    scan: impl Fn(&mut Scanner, &mut Requests) -> Result<(), ProtocolError>,
) -> (Vec<Request>, Option<ProtocolError>) {
    let (mut scanner, mut requests, mut found) = (Scanner::default(), Requests::default(), vec![]);
    for piece in input.chunks(piece) {
        requests.bytes.extend_from_slice(piece);
        loop {
            let result = scan(&mut scanner, &mut requests);
            let args = (0..requests.len()).map(|nth| requests.args(requests.range(nth)));
            found.extend(args.map(|args| args.iter().map(Vec::from).collect::<Request>()));
            match result {
                Err(error) => return (found, Some(error)),
                Ok(()) if requests.len() == 0 => break,
                Ok(()) => scanner.compact(&mut requests),
            }
        }
    }
    (found, None)
}

/// If the input starts with one, spelled as clients spell it.
fn first_request(input: &[u8]) -> Option<Request> {
    // The decoder recurses, and makes room for as many elements as are claimed.
    let is_flat = matches!(input, [b'*', _, b'\r', rest @ ..] if !rest.contains(&b'*'));
    let (OwnedFrame::Array(frames), _) = decode(Some(input).filter(|_| is_flat)?).ok()?? else {
        return None;
    };
    let (mut request, mut spelled) = (Vec::new(), format!("*{}\r\n", frames.len()).into_bytes());
    for frame in frames {
        let OwnedFrame::BulkString(word) = frame else { return None };
        spelled.extend([format!("${}\r\n", word.len()).as_bytes(), &word, b"\r\n"].concat());
        request.push(word);
    }
    (!request.is_empty() && input.starts_with(&spelled)).then_some(request)
}

fn seeds() -> Vec<Vec<u8>> {
    texts(&[
        "*3\r\n$3\r\nSET\r\n$0\r\n\r\n$10\r\n0123456789\r\n",
        "*0\r\n*1\r\n$4\r\nPING\r\nGET \"a\\x00\"\r\n\n*1\r\n+OK\r\n",
    ])
}
