//! The names in certificates: when two are the same, and which ones an authority may vouch for.

use x509_parser::asn1_rs::{Any, Oid, Tag, oid};
use x509_parser::extensions::{GeneralName, GeneralSubtree, NameConstraints};
use x509_parser::x509::X509Name;

/// The most names times constraints that one certificate is checked for.
const MAX_COMPARISONS: usize = 1 << 20;
/// An email address beyond ASCII, which constraints on addresses cover too.
const UTF8_MAILBOX: Oid<'static> = oid!(1.3.6.1.5.5.7.8.9);

/// A distinguished name, without the case, the spacing and the encoding of its strings.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Name(Vec<Vec<Attribute>>);

/// Its type and its value.
type Attribute = (Vec<u8>, Value);

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Value {
    Text(String),
    Other(u32, Vec<u8>),
}

impl Name {
    pub fn of(name: &X509Name<'_>) -> Self {
        let parts = name.iter().map(|part| {
            let mut attributes: Vec<Attribute> = (part.iter())
                .map(|it| (it.attr_type().as_bytes().into(), Value::of(it.attr_value())))
                .collect();
            attributes.sort();
            attributes
        });
        Self(parts.collect())
    }
}

impl Value {
    fn of(value: &Any<'_>) -> Self {
        let Some(text) = text(value) else { return Self::Other(value.tag().0, value.data.into()) };
        Self::Text(text.split_ascii_whitespace().collect::<Vec<_>>().join(" ").to_ascii_lowercase())
    }
}

fn text(value: &Any<'_>) -> Option<String> {
    let width = match value.tag() {
        Tag::Utf8String => return String::from_utf8(value.data.into()).ok(),
        Tag::PrintableString | Tag::Ia5String | Tag::T61String | Tag::VisibleString => 1,
        Tag::BmpString => 2,
        Tag::UniversalString => 4,
        _ => return None,
    };
    let code = |bytes: &[u8]| bytes.iter().fold(0, |code, &byte| code << 8 | u32::from(byte));
    value.data.chunks(width).map(|bytes| char::from_u32(code(bytes))).collect()
}

/// Whether all the names of a certificate keep to an authority's constraints. The common name of a
/// client counts as its host name, if it looks like one and the client has no other.
pub fn keep_to(
    constraints: &NameConstraints<'_>,
    (subject, alternatives): (&X509Name<'_>, &[GeneralName<'_>]),
    is_client: bool,
) -> bool {
    let has_host = alternatives.iter().any(|it| matches!(it, GeneralName::DNSName(_)));
    let hosts: Vec<_> = (subject.iter_common_name().filter(|_| is_client && !has_host))
        .filter_map(|it| text(it.attr_value()).filter(|it| is_host_name(it)))
        .collect();
    let mut names = alternatives.to_vec();
    names.extend(subject.iter().next().map(|_| GeneralName::DirectoryName(subject.clone())));
    names.extend(subject.iter_email().map(|it| GeneralName::RFC822Name(it.as_str().unwrap_or(""))));
    names.extend(hosts.iter().map(|host| GeneralName::DNSName(host)));

    let [permitted, excluded] = [&constraints.permitted_subtrees, &constraints.excluded_subtrees]
        .map(|subtrees| subtrees.as_deref().unwrap_or_default());
    names.len() * (permitted.len() + excluded.len()) <= MAX_COMPARISONS
        && names.iter().all(|name| is_allowed(name, permitted, excluded))
}

fn is_allowed(
    name: &GeneralName<'_>,
    permitted: &[GeneralSubtree<'_>],
    excluded: &[GeneralSubtree<'_>],
) -> bool {
    let mut permitted = permitted.iter().filter(|it| are_comparable(name, &it.base)).peekable();
    let mut excluded = excluded.iter().filter(|it| are_comparable(name, &it.base));
    (permitted.peek().is_none() || permitted.any(|it| is_within(name, &it.base) == Some(true)))
        && excluded.all(|it| is_within(name, &it.base) == Some(false))
}

/// Whether a constraint is about names of this kind.
fn are_comparable(name: &GeneralName<'_>, base: &GeneralName<'_>) -> bool {
    match (name, base) {
        (GeneralName::Invalid(..), _) | (_, GeneralName::Invalid(..)) => true,
        (GeneralName::OtherName(kind, _), GeneralName::RFC822Name(_)) => *kind == UTF8_MAILBOX,
        (GeneralName::OtherName(kind, _), GeneralName::OtherName(other, _)) => kind == other,
        _ => std::mem::discriminant(name) == std::mem::discriminant(base),
    }
}

/// `None` where that cannot be told, which neither permits the name nor clears it of an exclusion.
fn is_within(name: &GeneralName<'_>, base: &GeneralName<'_>) -> Option<bool> {
    use GeneralName::*;
    Some(match (name, base) {
        (DirectoryName(name), DirectoryName(base)) => {
            Name::of(name).0.starts_with(&Name::of(base).0)
        }
        (DNSName(name), DNSName(base)) => before(name, base).is_some_and(|rest| {
            rest.is_empty() || base.is_empty() || base.starts_with('.') || rest.ends_with('.')
        }),
        (RFC822Name(name), RFC822Name(base)) => {
            let (user, host) = name.rsplit_once('@')?;
            match base.rsplit_once('@') {
                Some((only, base)) => {
                    (only.is_empty() || only == user) && host.eq_ignore_ascii_case(base)
                }
                None => is_host_within(host, base),
            }
        }
        (URI(name), URI(base)) => {
            let authority = name.split_once("://")?.1.split(['/', '?', '#']).next()?;
            let host = authority.rsplit('@').next()?.split(':').next()?;
            is_host_within(Some(host).filter(|it| !it.is_empty())?, base)
        }
        (IPAddress(address), IPAddress(base)) if [4, 16].contains(&address.len()) => {
            let (network, mask) = base.split_at(base.len() / 2);
            let mut bytes = address.iter().zip(network).zip(mask);
            base.len() == 2 * address.len() && bytes.all(|((a, b), mask)| (a ^ b) & mask == 0)
        }
        _ => return None,
    })
}

/// For addresses and URIs, a base is one host, or with a leading dot all below a domain.
fn is_host_within(host: &str, base: &str) -> bool {
    before(host, base).is_some_and(|rest| rest.is_empty() != base.starts_with('.'))
}

/// What comes before a suffix, in whatever case that is.
fn before<'a>(text: &'a str, suffix: &str) -> Option<&'a str> {
    let (rest, end) = text.split_at_checked(text.len().checked_sub(suffix.len())?)?;
    end.eq_ignore_ascii_case(suffix).then_some(rest)
}

fn is_host_name(text: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
    };
    text.contains('.') && text.split('.').all(is_label)
}
