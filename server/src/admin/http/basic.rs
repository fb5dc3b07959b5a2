//! The credentials of HTTP's Basic scheme.

const ALPHABET: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

/// The user and password in an `Authorization` header. No name means the default user.
pub fn credentials(header: &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
    let (scheme, encoded) = std::str::from_utf8(header).ok()?.split_once(' ')?;
    let pair = base64(encoded.trim()).filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let colon = memchr::memchr(b':', &pair)?;
    let user = if colon == 0 { b"default" } else { &pair[..colon] };
    Some((user.into(), pair[colon + 1..].into()))
}

fn base64(text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    for group in text.trim_end_matches('=').as_bytes().chunks(4) {
        let add = |bits: u32, &digit| Some(bits << 6 | memchr::memchr(digit, ALPHABET)? as u32);
        let bits = group.iter().try_fold(0, add)? << (6 * (4 - group.len()));
        bytes.extend(&bits.to_be_bytes()[1..group.len()]);
    }
    Some(bytes)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_header_gives_its_user_and_password_or_nothing() {
        for (header, expected) in [
            ("Basic YTpi", Some(("a", "b"))),
            ("basic  YTpiOg==", Some(("a", "b:"))),
            ("Basic On5+fj8=", Some(("default", "~~~?"))),
            ("Basic YQ==", None),
            ("Basic YT*i", None),
            ("Bearer YTpi", None),
            ("Basic", None),
        ] {
            let expected = expected.map(|(user, password)| (user.into(), password.into()));
            assert_eq!(super::credentials(header.as_bytes()), expected, "{header}");
        }
    }
}
