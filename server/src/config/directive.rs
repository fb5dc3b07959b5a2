//! A setting as it was written, in a file or on the command line.

use std::ffi::OsString;
use std::fmt::Display;
use std::os::unix::ffi::OsStringExt;

/// The directives whose values no message may repeat.
const SECRETS: &[&str] = &[
    "requirepass",
    "user",
    "rename-command",
    "masterauth",
    "primaryauth",
    "tls-key-file-pass",
    "tls-client-key-file-pass",
];

#[derive(Clone, Debug)]
pub struct Directive {
    /// In lower case.
    pub name: String,
    pub words: Vec<Vec<u8>>,
    /// `file:line`, unless it is a flag.
    pub place: Option<String>,
}

impl Directive {
    pub fn new(name: &[u8], words: Vec<Vec<u8>>, place: Option<String>) -> Self {
        Self { name: String::from_utf8_lossy(name).to_ascii_lowercase(), words, place }
    }

    pub fn is_secret(&self) -> bool {
        SECRETS.contains(&self.name.as_str())
    }

    /// Whether a comment follows its value, which Redis's syntax does not allow.
    pub fn has_comment(&self) -> bool {
        // In a user's rules, `#` goes before the hash of a password.
        let is_mark = |word: &Vec<u8>| match &word[..] {
            [b'#', rest @ ..] => rest.is_empty() || self.name != "user",
            _ => false,
        };
        self.words.iter().skip(1).any(is_mark)
    }

    /// One word as it is, and several so that `protocol::words` gives them back.
    pub fn value(&self) -> Vec<u8> {
        match &self.words[..] {
            [word] => word.clone(),
            words => words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(&b' '),
        }
    }

    /// As clap takes it.
    pub fn flag(&self) -> OsString {
        let mut flag = format!("--{}", self.name).into_bytes();
        if !self.words.is_empty() {
            flag.push(b'=');
            flag.extend(self.value());
        }
        OsString::from_vec(flag)
    }

    /// The message for what is wrong with it.
    pub fn fault(&self, cause: impl Display) -> String {
        match &self.place {
            Some(place) => format!("{place}: {}: {cause}", self.name),
            None => format!("--{}: {cause}", self.name),
        }
    }

    /// The same, with the value if that is safe to show.
    pub fn bad_value(&self, cause: &str) -> String {
        match &self.words[..] {
            // Among several words there may be a line that was joined to this one by mistake.
            [word] if !self.is_secret() && word.len() <= 100 && !word.contains(&b' ') => {
                self.fault(format!("bad value {:?}: {cause}", String::from_utf8_lossy(word)))
            }
            _ => self.fault(format!("bad value: {cause}")),
        }
    }

    pub fn wrong_count(&self) -> String {
        self.fault(match &self.words[..] {
            [] => "a value is missing",
            _ if self.has_comment() => "a comment needs a line of its own",
            _ => "it takes one value; quote a value that has spaces",
        })
    }

    /// Repeats only what looks like a name, since a line that is mistyped may have a password.
    pub fn unknown(&self) -> String {
        let is_stray = |it: char| !(it.is_ascii_alphanumeric() || "-_.".contains(it));
        let end = self.name.find(is_stray).unwrap_or(self.name.len());
        let (name, stray) = self.name.split_at(end);
        let secret = SECRETS.iter().find(|secret| name.starts_with(*secret));
        let is_alone = self.words.is_empty();
        let cause = match (stray.chars().next(), secret) {
            (Some(stray), _)
                if !name.is_empty() && ("=:".contains(stray) || stray.is_whitespace()) =>
            {
                format!("expected a plain space after {name:?}, not {stray:?}")
            }
            (None, Some(secret)) => format!("unknown directive that starts with {secret:?}"),
            (None, _) if self.place.is_none() => format!("unknown flag --{name}"),
            (None, _) if !is_alone && name.len() <= 100 => format!("unknown directive {name:?}"),
            _ => "expected a directive and its value".into(),
        };
        self.place.as_ref().map_or(cause.clone(), |place| format!("{place}: {cause}"))
    }
}

fn quoted(word: &[u8]) -> Vec<u8> {
    let is_special = |byte: u8| byte <= b' ' || b"\"'".contains(&byte);
    if !word.is_empty() && !word.iter().copied().any(is_special) {
        return word.to_vec();
    }
    let mut text = vec![b'"'];
    for &byte in word {
        if byte < b' ' || b"\"\\".contains(&byte) {
            text.extend(format!("\\x{byte:02x}").bytes());
        } else {
            text.push(byte);
        }
    }
    text.push(b'"');
    text
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn several_words_come_back_from_their_value(words in vec(vec(any::<u8>(), 0..6), 2..5)) {
            let value = Directive::new(b"user", words.clone(), None).value();
            prop_assert_eq!(crate::protocol::words(&value), Some(words));
        }
    }
}
