//! The kinds of value that flags take.

use std::net::Ipv6Addr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::{fmt, io};

/// Far above any machine, and low enough that sums of sizes cannot overflow.
const MAX_SIZE: usize = 1 << 60;

/// Parses a size in Redis's units: `k` is 1000 and `kb` is 1024.
pub fn size(text: &str) -> Result<usize, String> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let factor = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" => Some(1000),
        "kb" => Some(1 << 10),
        "m" => Some(1000 * 1000),
        "mb" => Some(1 << 20),
        "g" => Some(1000 * 1000 * 1000),
        "gb" => Some(1 << 30),
        _ => None,
    };
    let bytes = digits.parse::<usize>().ok().zip(factor).and_then(|(n, unit)| n.checked_mul(unit));
    bytes
        .filter(|&bytes| bytes <= MAX_SIZE)
        .ok_or_else(|| "expected a size such as 100mb or 2gb".into())
}

/// The error is in Redis's words.
pub fn yes_or_no(text: &str) -> Result<bool, &'static str> {
    let choice = ["no", "yes"].iter().position(|word| text.eq_ignore_ascii_case(word));
    choice.map(|it| it == 1).ok_or("argument must be 'yes' or 'no'")
}

/// The error is in Redis's words.
pub fn integer(text: &str, range: &RangeInclusive<i64>) -> Result<i64, String> {
    match crate::protocol::integer(text.as_bytes()) {
        None => Err("argument couldn't be parsed into an integer".into()),
        Some(number) if range.contains(&number) => Ok(number),
        Some(_) => {
            Err(format!("argument must be between {} and {} inclusive", range.start(), range.end()))
        }
    }
}

pub fn ratio(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let ratio = text.parse().ok().filter(|ratio| range.contains(ratio));
        ratio.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

/// One address of `--bind`.
#[derive(Clone, Debug)]
pub struct BindAddress {
    name: String,
    /// Whether to start without it, if this machine does not have it.
    pub optional: bool,
}

impl BindAddress {
    /// Whether to start without it after this error. Files name `::1` whether or not the machine
    /// has IPv6, which a kernel may lack or have turned off.
    pub fn is_dispensable(&self, error: &io::Error) -> bool {
        match error.raw_os_error() {
            Some(libc::EAFNOSUPPORT | libc::EPFNOSUPPORT | libc::EPROTONOSUPPORT) => true,
            Some(libc::ENOPROTOOPT | libc::ESOCKTNOSUPPORT) => true,
            Some(libc::EADDRNOTAVAIL) if self.name.parse() == Ok(Ipv6Addr::LOCALHOST) => true,
            _ => self.optional && error.kind() != io::ErrorKind::AddrInUse,
        }
    }

    /// The address or host name, for the resolver.
    pub fn host(&self) -> &str {
        match self.name.as_str() {
            "*" => "0.0.0.0",
            "::*" => "::",
            name => name,
        }
    }
}

impl FromStr for BindAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.strip_prefix('-').unwrap_or(text) {
            "" => Err("expected an address such as 127.0.0.1 or ::1"),
            name => Ok(Self { name: name.to_owned(), optional: name.len() < text.len() }),
        }
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_use_redis_units_in_any_case() {
        let good = [("7", 7), ("1k", 1000), ("1KB", 1024), ("100mb", 100 << 20), ("2Gb", 2 << 30)];
        for (text, bytes) in good {
            assert_eq!(size(text), Ok(bytes));
        }
        for text in ["", "mb", "-1", "1.5gb", "1 gb", "1tb", "99999999999999gb", "1é"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
