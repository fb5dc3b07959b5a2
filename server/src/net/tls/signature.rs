//! Verifies the signatures in clients' certificates and handshakes, with the keys and hashes that
//! OpenSSL takes at its default security level. ring does the usual ones, since it is several times
//! as fast as the crates that do the rest.

use std::ops::RangeInclusive;
use std::sync::Arc;

use p256::ecdsa::signature::hazmat::PrehashVerifier;
use ring::signature::{self as fast, UnparsedPublicKey, VerificationAlgorithm};
use rsa::sha2::{Digest, Sha224, Sha256, Sha384, Sha512};
use rsa::{BoxedUint, Pkcs1v15Sign, Pss};
use rustls::{CertificateError, OtherError, SignatureScheme};
use x509_parser::asn1_rs::{FromDer, Oid, oid};
use x509_parser::public_key::RSAPublicKey;
use x509_parser::signature_algorithm::RsaSsaPssParams;
use x509_parser::x509::{AlgorithmIdentifier, SubjectPublicKeyInfo};

const RSA_BITS: RangeInclusive<usize> = 2048..=16_384;
const MAX_FAST_RSA_BITS: usize = 8192;

const PKCS1: Oid<'static> = oid!(1.2.840.113549.1.1);
const RSA: Oid<'static> = oid!(1.2.840.113549.1.1.1);
const MGF1: Oid<'static> = oid!(1.2.840.113549.1.1.8);
const RSA_PSS: Oid<'static> = oid!(1.2.840.113549.1.1.10);
const X9_62: Oid<'static> = oid!(1.2.840.10045);
const EC: Oid<'static> = oid!(1.2.840.10045.2.1);
const ED25519: Oid<'static> = oid!(1.3.101.112);

const CURVES: [(Oid<'static>, Kind); 3] = [
    (oid!(1.2.840.10045.3.1.7), Kind::P256),
    (oid!(1.3.132.0.34), Kind::P384),
    (oid!(1.3.132.0.35), Kind::P521),
];
const HASHES: [(Oid<'static>, Hash); 4] = [
    (oid!(2.16.840.1.101.3.4.2.1), Hash::Sha256),
    (oid!(2.16.840.1.101.3.4.2.2), Hash::Sha384),
    (oid!(2.16.840.1.101.3.4.2.3), Hash::Sha512),
    (oid!(2.16.840.1.101.3.4.2.4), Hash::Sha224),
];
const IN_CERTIFICATES: [(Oid<'static>, Scheme); 9] = [
    (oid!(1.2.840.113549.1.1.11), Scheme::Pkcs1(Hash::Sha256)),
    (oid!(1.2.840.113549.1.1.12), Scheme::Pkcs1(Hash::Sha384)),
    (oid!(1.2.840.113549.1.1.13), Scheme::Pkcs1(Hash::Sha512)),
    (oid!(1.2.840.113549.1.1.14), Scheme::Pkcs1(Hash::Sha224)),
    (oid!(1.2.840.10045.4.3.1), Scheme::Ecdsa(Hash::Sha224)),
    (oid!(1.2.840.10045.4.3.2), Scheme::Ecdsa(Hash::Sha256)),
    (oid!(1.2.840.10045.4.3.3), Scheme::Ecdsa(Hash::Sha384)),
    (oid!(1.2.840.10045.4.3.4), Scheme::Ecdsa(Hash::Sha512)),
    (ED25519, Scheme::Ed25519),
];
/// By their numbers in TLS, the preferred first. TLS 1.3 allows each with one kind of key at most.
const IN_HANDSHAKES: [(u16, Scheme, Option<Kind>); 13] = [
    (0x0403, Scheme::Ecdsa(Hash::Sha256), Some(Kind::P256)),
    (0x0503, Scheme::Ecdsa(Hash::Sha384), Some(Kind::P384)),
    (0x0603, Scheme::Ecdsa(Hash::Sha512), Some(Kind::P521)),
    (0x0807, Scheme::Ed25519, Some(Kind::Ed25519)),
    (0x0804, Scheme::Pss(Hash::Sha256, 32), Some(Kind::Rsa)),
    (0x0805, Scheme::Pss(Hash::Sha384, 48), Some(Kind::Rsa)),
    (0x0806, Scheme::Pss(Hash::Sha512, 64), Some(Kind::Rsa)),
    (0x0809, Scheme::Pss(Hash::Sha256, 32), Some(Kind::RsaPss)),
    (0x080a, Scheme::Pss(Hash::Sha384, 48), Some(Kind::RsaPss)),
    (0x080b, Scheme::Pss(Hash::Sha512, 64), Some(Kind::RsaPss)),
    (0x0401, Scheme::Pkcs1(Hash::Sha256), None),
    (0x0501, Scheme::Pkcs1(Hash::Sha384), None),
    (0x0601, Scheme::Pkcs1(Hash::Sha512), None),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Rsa,
    /// An RSA key that is for PSS alone.
    RsaPss,
    P256,
    P384,
    P521,
    Ed25519,
}

#[derive(Clone, Copy)]
pub enum Hash {
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Clone, Copy)]
pub enum Scheme {
    Pkcs1(Hash),
    /// With the length of its salt.
    Pss(Hash, usize),
    Ecdsa(Hash),
    Ed25519,
}

pub struct PublicKey<'a> {
    kind: Kind,
    bytes: &'a [u8],
}

/// A refusal that rustls has no name for.
pub fn refusal(cause: &'static str) -> CertificateError {
    CertificateError::Other(OtherError(Arc::from(
        Box::<dyn std::error::Error + Send + Sync>::from(cause),
    )))
}

fn look_up<T: Copy>(table: &[(Oid<'static>, T)], oid: &Oid<'_>) -> Option<T> {
    table.iter().find(|row| row.0.as_bytes() == oid.as_bytes()).map(|row| row.1)
}

/// Whether a key is of the family that makes such signatures, be they too weak or not.
pub fn suits(signature: &AlgorithmIdentifier<'_>, key: &SubjectPublicKeyInfo<'_>) -> bool {
    let (signature, key) = (&signature.algorithm, &key.algorithm.algorithm);
    signature == key
        || [PKCS1, X9_62].iter().any(|it| signature.starts_with(it) && key.starts_with(it))
}

pub fn handshake_schemes() -> Vec<SignatureScheme> {
    IN_HANDSHAKES.iter().map(|row| row.0.into()).collect()
}

impl Scheme {
    pub fn of_certificate(algorithm: &AlgorithmIdentifier<'_>) -> Result<Self, CertificateError> {
        let pss = || {
            let parameters =
                algorithm.parameters.as_ref().filter(|_| algorithm.algorithm == RSA_PSS);
            let parameters = RsaSsaPssParams::try_from(parameters?).ok()?;
            let (hash, mask) =
                (parameters.hash_algorithm_oid(), parameters.mask_gen_algorithm().ok()?);
            (mask.mgf == MGF1 && mask.hash == *hash && parameters.trailer_field() == 1)
                .then_some(())?;
            Some(Self::Pss(look_up(&HASHES, hash)?, parameters.salt_length() as usize))
        };
        let scheme = look_up(&IN_CERTIFICATES, &algorithm.algorithm).or_else(pss);
        scheme.ok_or_else(|| refusal("a signature is not RSA or ECDSA with SHA-2, or Ed25519"))
    }
}

impl<'a> PublicKey<'a> {
    pub fn of(info: &'a SubjectPublicKeyInfo<'_>) -> Result<Self, CertificateError> {
        let (algorithm, bytes) = (&info.algorithm, &*info.subject_public_key.data);
        let curve = || look_up(&CURVES, &algorithm.parameters.as_ref()?.as_oid().ok()?);
        let kind = match &algorithm.algorithm {
            oid if *oid == EC => curve(),
            oid if *oid == ED25519 => Some(Kind::Ed25519),
            oid => look_up(&[(RSA, Kind::Rsa), (RSA_PSS, Kind::RsaPss)], oid)
                .filter(|_| RSA_BITS.contains(&rsa_bits(bytes))),
        };
        kind.map(|kind| Self { kind, bytes }).ok_or_else(|| {
            refusal("a key is not RSA of 2048 to 16384 bits, P-256, P-384, P-521 or Ed25519")
        })
    }

    /// Verifies that a client has the key of its certificate.
    pub fn verify_handshake(
        &self,
        (scheme, is_tls13): (SignatureScheme, bool),
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), CertificateError> {
        let row = IN_HANDSHAKES
            .iter()
            .find(|row| row.0 == u16::from(scheme) && (!is_tls13 || row.2 == Some(self.kind)));
        self.verify(row.ok_or(CertificateError::BadSignature)?.1, message, signature)
    }

    pub fn verify(
        &self,
        scheme: Scheme,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), CertificateError> {
        let is_valid = match self.fast_algorithm(scheme) {
            Some(it) => UnparsedPublicKey::new(it, self.bytes).verify(message, signature).is_ok(),
            None => self.verify_unusual(scheme, message, signature).is_some(),
        };
        if is_valid { Ok(()) } else { Err(CertificateError::BadSignature) }
    }

    fn fast_algorithm(&self, scheme: Scheme) -> Option<&'static dyn VerificationAlgorithm> {
        use {Hash::*, Kind::*, Scheme::*};
        const UNCOMPRESSED: u8 = 4;
        Some(match (self.kind, scheme) {
            (Rsa | RsaPss, _) if rsa_bits(self.bytes) > MAX_FAST_RSA_BITS => return None,
            (P256 | P384, _) if self.bytes.first() != Some(&UNCOMPRESSED) => return None,
            (Rsa, Pkcs1(Sha256)) => &fast::RSA_PKCS1_2048_8192_SHA256,
            (Rsa, Pkcs1(Sha384)) => &fast::RSA_PKCS1_2048_8192_SHA384,
            (Rsa, Pkcs1(Sha512)) => &fast::RSA_PKCS1_2048_8192_SHA512,
            (Rsa | RsaPss, Pss(Sha256, 32)) => &fast::RSA_PSS_2048_8192_SHA256,
            (Rsa | RsaPss, Pss(Sha384, 48)) => &fast::RSA_PSS_2048_8192_SHA384,
            (Rsa | RsaPss, Pss(Sha512, 64)) => &fast::RSA_PSS_2048_8192_SHA512,
            (P256, Ecdsa(Sha256)) => &fast::ECDSA_P256_SHA256_ASN1,
            (P256, Ecdsa(Sha384)) => &fast::ECDSA_P256_SHA384_ASN1,
            (P384, Ecdsa(Sha256)) => &fast::ECDSA_P384_SHA256_ASN1,
            (P384, Ecdsa(Sha384)) => &fast::ECDSA_P384_SHA384_ASN1,
            (Kind::Ed25519, Scheme::Ed25519) => &fast::ED25519,
            _ => return None,
        })
    }

    fn verify_unusual(&self, scheme: Scheme, message: &[u8], signature: &[u8]) -> Option<()> {
        /// Evaluates `$body` with `$name` as the type of a hash.
        macro_rules! with_hash {
            ($hash:expr, $name:ident => $body:expr) => {
                match $hash {
                    Hash::Sha224 => {
                        type $name = Sha224;
                        $body
                    }
                    Hash::Sha256 => {
                        type $name = Sha256;
                        $body
                    }
                    Hash::Sha384 => {
                        type $name = Sha384;
                        $body
                    }
                    Hash::Sha512 => {
                        type $name = Sha512;
                        $body
                    }
                }
            };
        }
        let digest = |hash| with_hash!(hash, H => H::digest(message).to_vec());
        macro_rules! ecdsa {
            ($curve:ident, $hash:expr) => {{
                let key = $curve::ecdsa::VerifyingKey::from_sec1_bytes(self.bytes).ok()?;
                let signature = $curve::ecdsa::Signature::from_der(signature).ok()?;
                key.verify_prehash(&digest($hash), &signature).ok()
            }};
        }
        match (self.kind, scheme) {
            (Kind::P256, Scheme::Ecdsa(hash)) => ecdsa!(p256, hash),
            (Kind::P384, Scheme::Ecdsa(hash)) => ecdsa!(p384, hash),
            (Kind::P521, Scheme::Ecdsa(hash)) => ecdsa!(p521, hash),
            (Kind::Rsa, Scheme::Pkcs1(hash)) => {
                let padding = with_hash!(hash, H => Pkcs1v15Sign::new::<H>());
                self.rsa()?.verify(padding, &digest(hash), signature).ok()
            }
            (Kind::Rsa | Kind::RsaPss, Scheme::Pss(hash, salt)) => {
                let (key, digest) = (self.rsa()?, digest(hash));
                with_hash!(hash, H => key.verify(Pss::<H>::new_with_salt(salt), &digest, signature))
                    .ok()
            }
            _ => None,
        }
    }

    fn rsa(&self) -> Option<rsa::PublicKey> {
        let RSAPublicKey { modulus, exponent } = RSAPublicKey::from_der(self.bytes).ok()?.1;
        let [n, e] = [modulus, exponent].map(|it| BoxedUint::from_be_slice_vartime(unpadded(it)));
        rsa::PublicKey::new_with_size_limits(n, e, RSA_BITS).ok()
    }
}

fn unpadded(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&byte| byte == 0).count()..]
}

/// 0 for a key that is damaged.
fn rsa_bits(key: &[u8]) -> usize {
    let modulus = RSAPublicKey::from_der(key).map_or(&[][..], |(_, key)| unpadded(key.modulus));
    modulus.first().map_or(0, |top| modulus.len() * 8 - top.leading_zeros() as usize)
}
