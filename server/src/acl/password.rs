//! Passwords and their hashes.

use std::convert::Infallible;
use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;

use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};
use ring::rand::{SecureRandom, SystemRandom};
use subtle::{Choice, ConstantTimeEq};

/// A setting that may hold a password, and so is never printed.
#[derive(Clone, Default)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    /// For clap, whose errors would repeat the value.
    pub fn from_flag(value: OsString) -> Result<Self, Infallible> {
        Ok(Self(value.into_vec()))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(redacted)")
    }
}

/// A password's SHA-256.
#[derive(Clone, Copy, Default)]
pub struct Hash([u8; SHA256_OUTPUT_LEN]);

impl Hash {
    pub fn of(password: &[u8]) -> Self {
        let mut hash = Self::default();
        hash.0.copy_from_slice(digest(&SHA256, password).as_ref());
        hash
    }

    /// From 64 hexadecimal digits in lower case.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let value = |digit: u8| DIGITS.iter().position(|&it| it == digit).map(|it| it as u8);
        let bytes = text.chunks(2).map(|pair| Some(value(pair[0])? << 4 | value(*pair.get(1)?)?));
        bytes.collect::<Option<Vec<_>>>()?.try_into().ok().map(Self)
    }

    pub fn to_hex(self) -> Vec<u8> {
        hex(&self.0)
    }

    /// Compares it with all of them, whichever matches. With none it takes as long as with one.
    pub fn is_among(&self, hashes: &[Self]) -> Choice {
        let first = hashes.first().copied().unwrap_or_default();
        let found = first.0.ct_eq(&self.0) & Choice::from(u8::from(!hashes.is_empty()));
        hashes.iter().skip(1).fold(found, |found, hash| found | hash.0.ct_eq(&self.0))
    }
}

impl PartialEq for Hash {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

const DIGITS: &[u8] = b"0123456789abcdef";

fn hex(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(|it| DIGITS[usize::from(it)]).collect()
}

/// Hexadecimal digits from the kernel's generator, unless that fails.
pub fn random_hex(digits: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; digits.div_ceil(2)];
    SystemRandom::new().fill(&mut bytes).ok()?;
    Some(hex(&bytes)[..digits].to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_is_sha256_in_lower_case() {
        let abc = b"ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        assert_eq!(Hash::of(b"abc").to_hex(), abc);
        assert!(Hash::parse(abc) == Some(Hash::of(b"abc")));
        for wrong in [&abc[1..], &abc[2..], &abc.to_ascii_uppercase()] {
            assert!(Hash::parse(wrong).is_none());
        }
    }

    #[test]
    fn nothing_is_among_no_hashes() {
        assert!(!bool::from(Hash::default().is_among(&[])));
        assert!(bool::from(Hash::of(b"b").is_among(&[Hash::of(b"a"), Hash::of(b"b")])));
    }
}
