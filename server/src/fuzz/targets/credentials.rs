//! Bytes from a stranger, as a certificate and as the value of HTTP's `Authorization` header.

use crate::admin::http::credentials;
use crate::fuzz::{Target, splice_word};
use crate::net::Certificate;

pub const TARGET: Target =
    Target { name: "credentials", check, seeds, mutate: |it, rng| splice_word(it, rng, WORDS) };

const WORDS: &[&[u8]] = &[
    b"\x30\0",
    b"\x81\x80",
    b"\x82\x01\0",
    b"\xa0\0",
    b"0229",
    b"1231235959Z",
    b"0000",
    b"=",
    b"Og",
];

fn check(input: &[u8]) {
    if let Some(certificate) = Certificate::parse(input) {
        assert!(certificate.key_info_with_header.ends_with(certificate.key_info));
        // The years 0 to 9999.
        let times = -62_167_219_200..253_402_300_800;
        assert!(certificate.validity.iter().all(|time| times.contains(time)));
    }
    if let Some((user, _)) = credentials(input) {
        assert!(!user.is_empty() && !user.contains(&b':'));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let sequence =
        |parts: &[&[u8]]| [&[0x30, parts.concat().len() as u8], &*parts.concat()].concat();
    let (name, times) =
        (sequence(&[b"a"]), sequence(&[b"\x17\x0d240229120000Z\x18\x0f20991231235959Z"]));
    let fields = sequence(&[b"\xa0\0\x02\x01\x01", &name, &name, &times, &name, &name]);
    let certificate = sequence(&[&fields, &name, b"\x03\x02\0s"]);
    assert!(Certificate::parse(&certificate).is_some());
    vec![certificate, "Basic YTpiOg==".into()]
}
