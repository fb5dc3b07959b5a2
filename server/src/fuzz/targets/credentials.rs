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

/// Self-signed ones. The first has names of each kind, and constraints on them.
const CERTIFICATES: [&[u8]; 3] = [
    include_bytes!("../../../../tests/fixtures/certificates/ed25519.der"),
    include_bytes!("../../../../tests/fixtures/certificates/p521.der"),
    include_bytes!("../../../../tests/fixtures/certificates/pss.der"),
];

fn check(input: &[u8]) {
    if let Ok(certificate) = Certificate::parse(input) {
        assert!(memchr::memmem::find(input, certificate.key_info()).is_some());
        assert!(certificate.is_self_issued() || !certificate.is_root());
        // A client's common name is one more name to keep to the constraints.
        let keeps = |is_client| certificate.keeps_to_names_of(&certificate, is_client);
        assert!(keeps(false) || !keeps(true));
        let _ = (certificate.check_time(0), certificate.check_signature(&certificate));
    }
    if let Some((user, _)) = credentials(input) {
        assert!(!user.is_empty() && !user.contains(&b':'));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    for der in CERTIFICATES {
        let certificate = Certificate::parse(der).unwrap();
        assert!(certificate.check_signature(&certificate).is_ok());
    }
    CERTIFICATES.into_iter().chain([&b"Basic YTpiOg=="[..]]).map(Vec::from).collect()
}
