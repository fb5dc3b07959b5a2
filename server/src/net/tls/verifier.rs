//! Checks clients' certificates. rustls does that, but for two kinds that OpenSSL takes and it does
//! not: version 1, which is what `openssl x509 -req` makes before OpenSSL 3.2, and an authority's
//! own. Those must be signed directly by an authority that has no constraints.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::certificate::{Certificate, verifies};

#[derive(Debug)]
pub struct Verifier {
    pub standard: Arc<dyn ClientCertVerifier>,
    pub authorities: Arc<RootCertStore>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn is_of_an_authority(&self, certificate: &Certificate<'_>) -> bool {
        certificate.subject == certificate.issuer
            && (self.authorities.roots.iter())
                .any(|it| *it.subject_public_key_info == *certificate.key_info)
    }

    fn check(&self, certificate: &Certificate<'_>, now: UnixTime) -> Result<(), CertificateError> {
        let is_vouched_for = self.authorities.roots.iter().any(|authority| {
            *authority.subject == *certificate.issuer
                && authority.name_constraints.is_none()
                && certificate.is_signed_by(&authority.subject_public_key_info, self.algorithms.all)
        });
        let ([start, end], now) = (certificate.validity, now.as_secs() as i64);
        match is_vouched_for {
            false => Err(CertificateError::UnknownIssuer),
            true if now < start => Err(CertificateError::NotValidYet),
            true if now > end => Err(CertificateError::Expired),
            true => Ok(()),
        }
    }
}

fn version_one<'a>(der: &'a CertificateDer<'_>) -> Option<Certificate<'a>> {
    Certificate::parse(der).filter(|it| it.is_version_one)
}

impl ClientCertVerifier for Verifier {
    fn verify_client_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match Certificate::parse(der).filter(|it| it.is_version_one || self.is_of_an_authority(it))
        {
            Some(certificate) => {
                self.check(&certificate, now)?;
                Ok(ClientCertVerified::assertion())
            }
            None => self.standard.verify_client_cert(der, intermediates, now),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(Certificate { key_info, .. }) = version_one(der) else {
            return self.standard.verify_tls12_signature(message, der, signed);
        };
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|&it| verifies(it, key_info, message, signed.signature())) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match version_one(der).map(|it| it.key_info_with_header.into()) {
            Some(key) => {
                verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
            }
            None => self.standard.verify_tls13_signature(message, der, signed),
        }
    }

    fn client_auth_mandatory(&self) -> bool {
        self.standard.client_auth_mandatory()
    }

    /// None, since a system's whole store of authorities might not fit into the handshake.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}
