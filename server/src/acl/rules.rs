//! What a rule must keep to, and the errors for one that does not.

use crate::commands::Error;

/// The most passwords or selectors of a user, and the most rules of a kind in a selector.
const MAX_ITEMS: usize = 10_000;

/// What is wrong with a rule, in Redis's words.
pub type Complaint = &'static str;

pub const SYNTAX: Complaint = "Syntax error";
pub const UNKNOWN_NAME: Complaint = "Unknown command or category name in ACL";
pub const NO_SUCH_PASSWORD: Complaint =
    "The password you are trying to remove from the user does not exist";
pub const BAD_HASH: Complaint = "The password hash must be exactly 64 characters and contain only \
    lowercase hexadecimal characters";
const TOO_MANY: Complaint = "A user may have 10000 rules of a kind at most";
const UNCLOSED: Complaint = "Unmatched parenthesis in selector definition";

/// Why a list of rules was refused. The rule may hold a password.
pub enum Fault {
    Rule(Vec<u8>, Complaint),
    Unclosed(Vec<u8>),
}

impl Fault {
    /// For the client that sent the rules.
    pub fn to_error(&self) -> Error {
        match self {
            Self::Rule(rule, complaint) => Error::quoting(
                "ERR Error in ACL SETUSER modifier '",
                &without_passwords(rule),
                &format!("': {complaint}"),
            ),
            Self::Unclosed(rule) => Error::quoting(
                "ERR Unmatched parenthesis in acl selector starting at '",
                &without_passwords(rule),
                "'.",
            ),
        }
    }

    /// For a log. It repeats only the name of a command, since any other word may be a password.
    pub fn to_discreet_text(&self) -> String {
        match self {
            Self::Rule(rule, UNKNOWN_NAME) if !rule.starts_with(b"(") => {
                format!("{UNKNOWN_NAME}: '{}'", without_passwords(&rule[1..]).escape_ascii())
            }
            Self::Rule(_, complaint) => (*complaint).into(),
            Self::Unclosed(_) => UNCLOSED.into(),
        }
    }
}

/// A rule up to its first password or hash. By mistake, one rule may hold several.
fn without_passwords(rule: &[u8]) -> Vec<u8> {
    let starts_word =
        |at: usize| at == 0 || rule[at - 1] <= b' ' || b"(\"'".contains(&rule[at - 1]);
    match (0..rule.len()).find(|&at| b"><#!".contains(&rule[at]) && starts_word(at)) {
        Some(sign) => [&rule[..=sign], b"(redacted)"].concat(),
        None => rule.into(),
    }
}

/// Whether it can stand in a list of rules.
pub fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b))
}

pub fn push_bounded<T>(list: &mut Vec<T>, item: T) -> Result<(), Complaint> {
    (list.len() < MAX_ITEMS).then(|| list.push(item)).ok_or(TOO_MANY)
}
