//! What one X.509 certificate says about itself, read as OpenSSL reads it for Redis.

use rustls::CertificateError;
use x509_parser::asn1_rs::{FromDer, Oid, oid};
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::{
    AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, GeneralName, KeyIdentifier,
    KeyUsage, NSCertType, NameConstraints, ParsedExtension, SubjectAlternativeName,
};
use x509_parser::x509::X509Version;

use super::names::{self, Name};
use super::signature::{self, PublicKey, Scheme};

/// The extensions that bear on a client's chain. One that is damaged or repeated spoils a certificate.
static CHECKED: [Oid<'static>; 9] = [
    oid!(2.5.29.14),             // subjectKeyIdentifier
    oid!(2.5.29.15),             // keyUsage
    oid!(2.5.29.17),             // subjectAltName
    oid!(2.5.29.19),             // basicConstraints
    oid!(2.5.29.30),             // nameConstraints
    oid!(2.5.29.31),             // crlDistributionPoints
    oid!(2.5.29.35),             // authorityKeyIdentifier
    oid!(2.5.29.37),             // extendedKeyUsage
    oid!(2.16.840.1.113730.1.1), // nsCertType
];
/// Of those, the key identifiers may not be critical.
const NEVER_CRITICAL: [Oid<'static>; 2] = [oid!(2.5.29.14), oid!(2.5.29.35)];
/// These may be critical and have no effect, since Redis asks for no policy and no revocation check.
const IGNORED: [Oid<'static>; 5] = [
    oid!(2.5.29.32),            // certificatePolicies
    oid!(2.5.29.33),            // policyMappings
    oid!(2.5.29.36),            // policyConstraints
    oid!(2.5.29.54),            // inhibitAnyPolicy
    oid!(1.3.6.1.5.5.7.48.1.5), // OCSP's noCheck
];
const PROXY_INFO: Oid<'static> = oid!(1.3.6.1.5.5.7.1.14);

/// Where in a chain a certificate stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Client,
    Intermediate,
    Root,
}

pub struct Certificate<'a> {
    pub x509: X509Certificate<'a>,
    pub subject: Name,
    pub issuer: Name,
}

/// Defines a method that finds the extension of one kind.
macro_rules! extension {
    ($method:ident: $kind:ident -> $contents:ty) => {
        fn $method(&self) -> Option<&$contents> {
            self.x509.extensions().iter().find_map(|it| match it.parsed_extension() {
                ParsedExtension::$kind(contents) => Some(contents),
                _ => None,
            })
        }
    };
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Result<Self, CertificateError> {
        let Ok(([], x509)) = X509Certificate::from_der(der) else {
            return Err(CertificateError::BadEncoding);
        };
        Ok(Self { subject: Name::of(&x509.subject), issuer: Name::of(&x509.issuer), x509 })
    }

    extension!(basic_constraints: BasicConstraints -> BasicConstraints);
    extension!(key_usage: KeyUsage -> KeyUsage);
    extension!(extended_key_usage: ExtendedKeyUsage -> ExtendedKeyUsage<'a>);
    extension!(netscape_type: NSCertType -> NSCertType);
    extension!(key_id: SubjectKeyIdentifier -> KeyIdentifier<'a>);
    extension!(issuer_id: AuthorityKeyIdentifier -> AuthorityKeyIdentifier<'a>);
    extension!(alternative_names: SubjectAlternativeName -> SubjectAlternativeName<'a>);
    extension!(name_constraints: NameConstraints -> NameConstraints<'a>);

    /// Whether its names are among those that an authority may vouch for.
    pub fn keeps_to_names_of(&self, authority: &Certificate<'_>, is_client: bool) -> bool {
        let alternatives = self.alternative_names().map_or(&[][..], |it| &it.general_names);
        let own = (&self.x509.subject, alternatives);
        authority.name_constraints().is_none_or(|it| names::keep_to(it, own, is_client))
    }

    /// The encoded SubjectPublicKeyInfo.
    pub fn key_info(&self) -> &'a [u8] {
        self.x509.tbs_certificate.subject_pki.raw
    }

    pub fn key(&self) -> Result<PublicKey<'_>, CertificateError> {
        PublicKey::of(&self.x509.subject_pki)
    }

    pub fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
    }

    /// Whether it names itself as its issuer. Its signature is not looked at.
    pub fn is_root(&self) -> bool {
        self.names_as_issuer(self)
    }

    /// Whether all that it says of its issuer fits `other`. Its signature is not looked at.
    pub fn names_as_issuer(&self, other: &Certificate<'_>) -> bool {
        let is_identified = |id: &AuthorityKeyIdentifier<'_>| {
            let mut names = id.authority_cert_issuer.iter().flatten();
            let grandparent = names.find_map(|name| match name {
                GeneralName::DirectoryName(name) => Some(Name::of(name)),
                _ => None,
            });
            id.key_identifier.as_ref().zip(other.key_id()).is_none_or(|(a, b)| a.0 == b.0)
                && id.authority_cert_serial.is_none_or(|it| it == other.x509.raw_serial())
                && grandparent.is_none_or(|name| name == other.issuer)
        };
        self.issuer == other.subject
            && self.issuer_id().is_none_or(is_identified)
            && signature::suits(&self.x509.signature_algorithm, &other.x509.subject_pki)
    }

    pub fn check_signature(&self, issuer: &Certificate<'_>) -> Result<(), CertificateError> {
        let X509Certificate { tbs_certificate, signature_algorithm, signature_value, .. } =
            &self.x509;
        if tbs_certificate.signature != *signature_algorithm || signature_value.unused_bits != 0 {
            return Err(CertificateError::BadSignature);
        }
        let scheme = Scheme::of_certificate(signature_algorithm)?;
        issuer.key()?.verify(scheme, tbs_certificate.as_ref(), &signature_value.data)
    }

    /// `now` is in seconds since 1970.
    pub fn check_time(&self, now: i64) -> Result<(), CertificateError> {
        match &self.x509.validity {
            validity if now < validity.not_before.timestamp() => Err(CertificateError::NotValidYet),
            validity if now >= validity.not_after.timestamp() => Err(CertificateError::Expired),
            _ => Ok(()),
        }
    }

    /// How many intermediates may stand below it.
    pub fn path_length(&self) -> usize {
        let length = self.basic_constraints().and_then(|it| it.path_len_constraint);
        length.map_or(usize::MAX, |length| length as usize)
    }

    /// Checks that its extensions are understood, and allow its role.
    pub fn check_role(&self, role: Role) -> Result<(), CertificateError> {
        self.check_extensions()?;
        let is_allowed = self.extended_key_usage().is_none_or(|it| it.client_auth)
            && match role {
                Role::Client => self.may_be_client(),
                _ => self.may_issue(role),
            };
        if is_allowed { Ok(()) } else { Err(CertificateError::InvalidPurpose) }
    }

    fn check_extensions(&self) -> Result<(), CertificateError> {
        let mut is_seen = [false; CHECKED.len()];
        for extension in self.x509.extensions() {
            let (oid, checked) =
                (&extension.oid, CHECKED.iter().position(|it| *it == extension.oid));
            if let Some(index) = checked
                && (std::mem::replace(&mut is_seen[index], true)
                    || extension.parsed_extension().error().is_some())
            {
                return Err(CertificateError::BadEncoding);
            }
            let may_be_critical =
                checked.is_some() && !NEVER_CRITICAL.contains(oid) || IGNORED.contains(oid);
            if extension.critical && !may_be_critical || *oid == PROXY_INFO {
                return Err(CertificateError::UnhandledCriticalExtension);
            }
        }
        Ok(())
    }

    fn may_be_client(&self) -> bool {
        self.key_usage().is_none_or(|it| it.digital_signature() || it.key_agreement())
            && self.netscape_type().is_none_or(|it| it.ssl_client())
    }

    fn may_issue(&self, role: Role) -> bool {
        // A root may be older than basicConstraints, and show in another way what it is for.
        let is_old_root = || {
            role == Role::Root
                && (self.x509.version == X509Version::V1
                    || self.key_usage().is_some()
                    || self.netscape_type().is_some_and(|it| it.ssl_ca()))
        };
        self.key_usage().is_none_or(|it| it.key_cert_sign())
            && self.basic_constraints().map_or_else(is_old_root, |it| it.ca)
    }
}
