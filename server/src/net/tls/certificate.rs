//! Reads the fields that all versions of an X.509 certificate have.

use rustls::pki_types::SignatureVerificationAlgorithm;

const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const VERSION: u8 = 0xa0;

/// Each part is without its own tag and length, as in rustls's trust anchors, unless it says so.
pub struct Certificate<'a> {
    /// Then it has no extensions.
    pub is_version_one: bool,
    pub issuer: &'a [u8],
    pub subject: &'a [u8],
    /// In seconds since 1970.
    pub validity: [i64; 2],
    pub key_info: &'a [u8],
    pub key_info_with_header: &'a [u8],
    signed: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let mut outer = Der(der);
        let mut parts = Der(outer.take(SEQUENCE)?);
        let (signed, fields) = parts.take_with_header(SEQUENCE)?;
        let (algorithm, signature) = (parts.take(SEQUENCE)?, parts.take_bits()?);

        let mut fields = Der(fields);
        let is_version_one = fields.take(VERSION).is_none();
        let (_serial, signed_algorithm) = (fields.take(INTEGER)?, fields.take(SEQUENCE)?);
        let (issuer, mut times) = (fields.take(SEQUENCE)?, Der(fields.take(SEQUENCE)?));
        let (validity, subject) =
            ([times.take_time()?, times.take_time()?], fields.take(SEQUENCE)?);
        let (key_info_with_header, key_info) = fields.take_with_header(SEQUENCE)?;
        let has_more = [outer.0, parts.0, times.0].iter().any(|rest| !rest.is_empty())
            || is_version_one && !fields.0.is_empty();
        (signed_algorithm == algorithm && !has_more).then_some(Self {
            is_version_one,
            issuer,
            subject,
            validity,
            key_info,
            key_info_with_header,
            signed,
            algorithm,
            signature,
        })
    }

    pub fn is_signed_by(
        &self,
        key_info: &[u8],
        algorithms: &[&dyn SignatureVerificationAlgorithm],
    ) -> bool {
        (algorithms.iter().filter(|it| *it.signature_alg_id() == *self.algorithm))
            .any(|&algorithm| verifies(algorithm, key_info, self.signed, self.signature))
    }
}

pub fn verifies(
    algorithm: &dyn SignatureVerificationAlgorithm,
    key_info: &[u8],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let mut parts = Der(key_info);
    parts.take(SEQUENCE) == Some(&algorithm.public_key_alg_id())
        && parts
            .take_bits()
            .is_some_and(|key| algorithm.verify_signature(key, message, signature).is_ok())
}

/// What is left to read.
struct Der<'a>(&'a [u8]);

impl<'a> Der<'a> {
    /// The next element and its contents, if it has that tag.
    fn take_with_header(&mut self, tag: u8) -> Option<(&'a [u8], &'a [u8])> {
        let (header, len) = match *self.0.strip_prefix(&[tag])? {
            [len @ 0..=0x7f, ..] => (2, len.into()),
            [0x81, len @ 0x80..=0xff, ..] => (3, len.into()),
            [0x82, high @ 1..=0xff, low, ..] => (4, usize::from(u16::from_be_bytes([high, low]))),
            _ => return None,
        };
        let element;
        (element, self.0) = self.0.split_at_checked(header + len)?;
        Some((element, &element[header..]))
    }

    fn take(&mut self, tag: u8) -> Option<&'a [u8]> {
        self.take_with_header(tag).map(|(_, contents)| contents)
    }

    /// A bit string of whole bytes.
    fn take_bits(&mut self) -> Option<&'a [u8]> {
        self.take(BIT_STRING)?.strip_prefix(&[0])
    }

    fn take_time(&mut self) -> Option<i64> {
        let (century, text) = match self.take(UTC_TIME) {
            Some(text) => (if *text.first()? < b'5' { 20 } else { 19 }, text),
            None => {
                let (century, text) = self.take(GENERALIZED_TIME)?.split_at_checked(2)?;
                (two_digits(century)?, text)
            }
        };
        let numbers: Option<Vec<_>> = text.strip_suffix(b"Z")?.chunks(2).map(two_digits).collect();
        let [year, month @ 1..=12, day @ 1..=31, hour, minute, second] = numbers?[..] else {
            return None;
        };
        Some(
            ((days_since_1970(century * 100 + year, month, day) * 24 + hour) * 60 + minute) * 60
                + second,
        )
    }
}

fn two_digits(text: &[u8]) -> Option<i64> {
    let [tens @ b'0'..=b'9', ones @ b'0'..=b'9'] = *text else { return None };
    Some(i64::from((tens - b'0') * 10 + (ones - b'0')))
}

fn days_since_1970(year: i64, month: i64, day: i64) -> i64 {
    // With years that start in March, a leap day is the last of its year.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let leap_days = year / 4 - year / 100 + year / 400;
    year * 365 + leap_days + (153 * month + 2) / 5 + day - 719_469
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(tag: u8, text: &str) -> Option<i64> {
        Der(&[&[tag, text.len() as u8], text.as_bytes()].concat()).take_time()
    }

    #[test]
    fn times_count_from_1970_in_both_forms() {
        assert_eq!(time(UTC_TIME, "700101000000Z"), Some(0));
        assert_eq!(time(UTC_TIME, "240229235959Z"), Some(1_709_251_199));
        assert_eq!(time(GENERALIZED_TIME, "21000301000000Z"), Some(4_107_542_400));
        for text in ["", "Z", "240229235959", "241301000000Z", "2402292359Z", "24022923595+Z"] {
            assert_eq!(time(UTC_TIME, text), None, "{text}");
        }
    }

    #[test]
    fn an_element_that_is_cut_short_or_padded_is_not_read() {
        for der in [&[SEQUENCE][..], &[SEQUENCE, 2, 0], &[SEQUENCE, 0x81, 1, 0], &[SEQUENCE, 0x80]]
        {
            assert_eq!(Der(der).take(SEQUENCE), None, "{der:?}");
        }
    }
}
