//! Finds and checks the chain from a client's certificate to a trusted root, as OpenSSL does for Redis.
//!
//! rustls's own verifier follows the rules of the web, which differ both ways. It knows a root only
//! by name and key, and it refuses certificates of version 1 and clients that are marked as authorities.

use ahash::AHashMap;
use rustls::CertificateError;
use rustls::pki_types::CertificateDer;

use super::certificate::{Certificate, Role};
use super::names::Name;
use super::signature::refusal;

/// A client's certificate, OpenSSL's default of 100 intermediates, and a root.
const MAX_CHAIN: usize = 102;

/// The certificates in `tls-ca-cert-file` and `tls-ca-cert-dir`.
#[derive(Debug, Default)]
pub struct Authorities {
    by_subject: AHashMap<Name, Vec<CertificateDer<'static>>>,
    has_root: bool,
}

impl Authorities {
    pub fn add(&mut self, der: CertificateDer<'static>) -> Result<(), CertificateError> {
        let certificate = Certificate::parse(&der)?;
        self.has_root |= certificate.is_root();
        let subject = certificate.subject;
        self.by_subject.entry(subject).or_default().push(der.clone());
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.by_subject.is_empty()
    }

    /// Without a self-signed certificate no chain can end.
    pub fn has_root(&self) -> bool {
        self.has_root
    }

    /// `now` is in seconds since 1970.
    pub fn verify(
        &self,
        client: &[u8],
        intermediates: &[CertificateDer<'_>],
        now: i64,
    ) -> Result<(), CertificateError> {
        let offered = intermediates.iter().map(|der| Certificate::parse(der));
        let chain =
            self.find_chain(Certificate::parse(client)?, offered.collect::<Result<_, _>>()?, now)?;
        check(&chain, now)
    }

    /// A chain from the client to a root, whose signatures hold.
    fn find_chain<'a>(
        &'a self,
        client: Certificate<'a>,
        mut offered: Vec<Certificate<'a>>,
        now: i64,
    ) -> Result<Vec<Certificate<'a>>, CertificateError> {
        // The certificates that the client has sent come first, and only trusted ones follow them.
        let (mut chain, mut sent) = (vec![client], 1);
        while let Some(top) = chain.last().filter(|top| !top.is_root()) {
            let issuer = match self.issuer_of(top, now)? {
                _ if chain.len() == MAX_CHAIN => return Err(refusal("the chain is too long")),
                Some(trusted) => trusted,
                None if sent < chain.len() => return Err(CertificateError::UnknownIssuer),
                None => {
                    let fitting =
                        (0..offered.len()).filter(|&at| top.names_as_issuer(&offered[at]));
                    let best = fitting.min_by_key(|&at| offered[at].check_time(now).is_err());
                    sent += 1;
                    offered.remove(best.ok_or(CertificateError::UnknownIssuer)?)
                }
            };
            chain.push(issuer);
        }
        if !chain.last().is_some_and(|root| self.contains(root)) {
            return Err(CertificateError::UnknownIssuer);
        }
        // From the top down, so that a stranger's chain costs no signature of the stranger's choice.
        chain[..sent].windows(2).rev().try_for_each(|pair| pair[0].check_signature(&pair[1]))?;
        Ok(chain)
    }

    fn named(&self, subject: &Name) -> &[CertificateDer<'static>] {
        self.by_subject.get(subject).map_or(&[], Vec::as_slice)
    }

    fn contains(&self, certificate: &Certificate<'_>) -> bool {
        self.named(&certificate.subject).iter().any(|der| **der == *certificate.x509.as_raw())
    }

    /// The authority that has signed a certificate, by preference one that is current. It is an error
    /// if some fit its description and none has signed it.
    fn issuer_of(
        &self,
        certificate: &Certificate<'_>,
        now: i64,
    ) -> Result<Option<Certificate<'_>>, CertificateError> {
        let named = self.named(&certificate.issuer).iter().flat_map(|der| Certificate::parse(der));
        let mut fitting: Vec<_> = named.filter(|it| certificate.names_as_issuer(it)).collect();
        fitting.sort_by_key(|it| it.check_time(now).is_err());
        let mut outcome = Ok(None);
        for candidate in fitting {
            match certificate.check_signature(&candidate) {
                Ok(()) => return Ok(Some(candidate)),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}

/// The root is held to its dates, its extensions and its constraints like any other certificate.
fn check(chain: &[Certificate<'_>], now: i64) -> Result<(), CertificateError> {
    let mut intermediates_below = 0;
    for (index, certificate) in chain.iter().enumerate() {
        let role = match index {
            0 => Role::Client,
            _ if index + 1 == chain.len() => Role::Root,
            _ => Role::Intermediate,
        };
        certificate.key()?;
        certificate.check_time(now)?;
        certificate.check_role(role)?;
        if intermediates_below > certificate.path_length() {
            return Err(refusal("the chain is longer than an authority allows"));
        }
        // An authority's certificate for a new key of its own is exempt from both kinds of constraint.
        if role != Role::Client && certificate.is_self_issued() {
            continue;
        }
        intermediates_below += usize::from(role != Role::Client);
        let is_client = role == Role::Client;
        if !chain[index + 1..].iter().all(|it| certificate.keeps_to_names_of(it, is_client)) {
            return Err(refusal("a name is outside an authority's constraints"));
        }
    }
    Ok(())
}
