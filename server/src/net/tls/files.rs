//! Reads the certificates and the key.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};

use super::certificate::Certificate;
use super::chain::Authorities;

const MAX_FILE: u64 = 16 << 20;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Files {
    /// The server's certificate in PEM, followed by any intermediate ones
    #[arg(long, value_name = "FILE", default_value = "")]
    pub tls_cert_file: String,

    /// Its private key in PEM, not encrypted
    #[arg(long, value_name = "FILE", default_value = "")]
    pub tls_key_file: String,

    /// The authorities that sign clients' certificates, in PEM
    #[arg(long, value_name = "FILE", default_value = "")]
    pub tls_ca_cert_file: String,

    /// A folder of more such files, named as by `openssl rehash`
    #[arg(long, value_name = "FOLDER", default_value = "")]
    pub tls_ca_cert_dir: String,
}

#[derive(Clone)]
pub struct Credentials {
    pub identity: Arc<CertifiedKey>,
    pub authorities: Arc<Authorities>,
}

impl Files {
    /// An error names the setting, and quotes nothing from a file.
    pub fn read(&self) -> Result<Credentials, String> {
        let chain = required("tls-cert-file", &self.tls_cert_file, certificates)?;
        let key = required("tls-key-file", &self.tls_key_file, private_key)?;
        // rustls's own check cannot read certificates of version 1.
        let certified = Certificate::parse(&chain[0]).ok().map(|it| it.key_info());
        if certified.is_none() || certified != key.public_key().as_deref() {
            return Err(
                "tls-key-file is not the key of the first certificate in tls-cert-file".into()
            );
        }
        let mut authorities = Authorities::default();
        if !self.tls_ca_cert_file.is_empty() {
            required("tls-ca-cert-file", &self.tls_ca_cert_file, |it| trust(it, &mut authorities))?;
        }
        if !self.tls_ca_cert_dir.is_empty() {
            let folder = &self.tls_ca_cert_dir;
            required("tls-ca-cert-dir", folder, |it| trust_folder(it, &mut authorities))?;
        }
        if !authorities.is_empty() && !authorities.has_root() {
            tracing::warn!(
                "no client's certificate can be verified: tls-ca-cert-file or tls-ca-cert-dir \
                must have the self-signed root, and not only intermediates"
            );
        }
        let identity = Arc::new(CertifiedKey::new(chain, key));
        Ok(Credentials { identity, authorities: Arc::new(authorities) })
    }
}

fn required<T>(
    setting: &str,
    path: &str,
    read: impl FnOnce(&Path) -> io::Result<T>,
) -> Result<T, String> {
    match path {
        "" => Err(format!("tls-port needs {setting}")),
        _ => read(path.as_ref()).map_err(|cause| format!("cannot use {setting} {path:?}: {cause}")),
    }
}

fn contents(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe could hold a core up for ever.
    if !fs::metadata(path).map(|it| it.is_file() && it.len() <= MAX_FILE)? {
        return Err(io::Error::other("it is not a plain file of up to 16 MiB"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE).read_to_end(&mut bytes)?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

/// There is at least one.
fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(&contents(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(io::Error::other("it has no certificate in PEM")),
        found => found.map_err(|_| io::Error::other("its PEM is damaged")),
    }
}

fn private_key(path: &Path) -> io::Result<Arc<dyn SigningKey>> {
    let text = contents(path)?;
    let is_encrypted = |mark| memchr::memmem::find(&text, mark).is_some();
    if [&b"ENCRYPTED PRIVATE KEY"[..], b",ENCRYPTED"].into_iter().any(is_encrypted) {
        return Err(io::Error::other("the key must not be encrypted"));
    }
    let key = PrivateKeyDer::from_pem_slice(&text)
        .map_err(|_| io::Error::other("it has no private key in PEM"))?;
    any_supported_type(&key).map_err(|_| {
        io::Error::other("the key must be RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
    })
}

fn trust(path: &Path, authorities: &mut Authorities) -> io::Result<()> {
    let added = certificates(path)?.into_iter().try_for_each(|it| authorities.add(it));
    added.map_err(|_| io::Error::other("a certificate in it is damaged"))
}

/// Takes only the files that OpenSSL would, or a stray certificate there would become an authority.
fn trust_folder(folder: &Path, authorities: &mut Authorities) -> io::Result<()> {
    let mut is_empty = true;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if let Some(name) = entry.file_name().to_str().filter(|name| is_hashed(name)) {
            trust(&entry.path(), authorities)
                .map_err(|cause| io::Error::other(format!("{name}: {cause}")))?;
            is_empty = false;
        }
    }
    if is_empty {
        return Err(io::Error::other("no file has a name like 1a2b3c4d.0; run `openssl rehash`"));
    }
    Ok(())
}

fn is_hashed(name: &str) -> bool {
    name.split_once('.').is_some_and(|(hash, number)| {
        hash.len() == 8
            && hash.bytes().all(|it| it.is_ascii_hexdigit())
            && number.parse::<u32>().is_ok()
    })
}
