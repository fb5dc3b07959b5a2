//! A matrix of clients' certificates, which Shale must admit and refuse as a real Redis does.
//!
//! A case is a chain from its root to its client, with `>` between the certificates. The root is
//! trusted, and the client sends the others. Semicolons separate the traits of a certificate:
//!
//! | Trait | Meaning |
//! | --- | --- |
//! | `root`, `ca`, `client` | None: they only name a certificate that has no other trait |
//! | `name=value` | An extension. An issuer has `CA:TRUE` unless it has `basicConstraints` or is `bare` |
//! | `-flag` | For `openssl x509` |
//! | `/CN=name` | Its subject, in which `#` is the case's number |
//! | `key TYPE` | One of `KEYS`, by default P-256 |
//! | `trusted`, `untrusted`, `unsent` | Where it is not in the usual place |
//! | `future`, `by req`, `forged` | It is not valid yet; `openssl req -x509` makes it; its signature is wrong |
//! | `tls13` | It is not tried with TLS 1.2, where rustls cannot ask for its kind of key |

use shale_tests::{Server, free_port, peer};

use super::{FILES, Pki, Secured};

const ADMITTED: &str = "
    root > client
    root > extendedKeyUsage=clientAuth
    root > extendedKeyUsage=critical,serverAuth,clientAuth
    root > keyUsage=critical,digitalSignature
    root > keyUsage=keyAgreement
    root > nsCertType=client
    root > by req
    root > basicConstraints=critical,CA:TRUE,pathlen:0
    root > certificatePolicies=critical,1.2.3.4
    root > policyConstraints=critical,requireExplicitPolicy:0; inhibitAnyPolicy=critical,0
    root > crlDistributionPoints=critical,URI:http://ca.test/crl
    root > subjectAltName=critical,DNS:client.test; /
    root > 1.2.3.4=ASN1:NULL; 2.25.329800735698586629295641978511506172918=ASN1:NULL
    root > -set_serial 0
    root > -set_serial -5
    root > -set_serial 0x0102030405060708090a0b0c0d0e0f101112131415161718
    root > -days 40000
    root > authorityKeyIdentifier=keyid,issuer:always
    client
    extendedKeyUsage=clientAuth; basicConstraints=CA:FALSE
    bare > client
    bare; keyUsage=keyCertSign > client
    bare; nsCertType=sslCA > client
    basicConstraints=CA:TRUE,pathlen:0 > client
    extendedKeyUsage=clientAuth > client
    certificatePolicies=critical,1.2.3.4 > client
    /CN=same# > /CN=same#; key rsa2048
    root > ca > client
    root > ca > ca > ca > extendedKeyUsage=clientAuth
    root > trusted; unsent > client
    root > trusted; unsent > ca > client
    root > keyUsage=keyCertSign; extendedKeyUsage=clientAuth > client
    root > basicConstraints=CA:TRUE,pathlen:0 > by req
    basicConstraints=CA:TRUE,pathlen:1 > ca > client
    basicConstraints=CA:TRUE,pathlen:300 > ca > client
    basicConstraints=CA:TRUE,pathlen:0; /CN=renewed# > /CN=renewed# > authorityKeyIdentifier=keyid

    root > key p384
    root > key p521
    root > key ed25519
    root > key rsa2048
    root > key rsa3072
    root > key rsa-e3
    root > key rsa-pss; tls13
    root > -sha224
    root > -sha384
    root > -sha512
    key p256-compressed > client
    key p384 > -sha256
    key p384 > -sha384
    key p384 > -sha512
    key p521 > -sha256
    key p521 > key p521; -sha512
    key ed25519 > key ed25519
    key rsa2048 > -sha224
    key rsa2048 > -sha384
    key rsa3072 > key rsa2048; -sha512
    key rsa-e3 > client
    key rsa2048 > -sigopt rsa_padding_mode:pss
    key rsa2048 > -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest
    key rsa2048 > -sha512 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:20
    key rsa-pss > client
    key rsa2048; -sha1 > client
    forged > client
    key rsa2048 > key p521 > key ed25519 > key p384

    nameConstraints=critical,permitted;DNS:a.test > subjectAltName=DNS:a.test,DNS:x.A.test
    nameConstraints=permitted;DNS:.a.test > subjectAltName=DNS:x.a.test,IP:10.0.0.1
    nameConstraints=permitted;DNS:a.test > client
    nameConstraints=permitted;DNS:a.test > /CN=x.a.test
    nameConstraints=permitted;DNS:a.test > /CN=b.test; subjectAltName=DNS:a.test
    nameConstraints=permitted;DNS:a.test > /CN=b.test > client
    nameConstraints=excluded;DNS:a.test > subjectAltName=DNS:ba.test
    nameConstraints=permitted;IP:10.0.0.0/255.0.0.0 > subjectAltName=IP:10.1.2.3
    nameConstraints=permitted;email:a.test > subjectAltName=email:ann@A.test
    nameConstraints=permitted;email:.a.test > /CN=ann/emailAddress=ann@x.a.test
    nameConstraints=permitted;email:ann@a.test > subjectAltName=email:ann@a.test
    nameConstraints=permitted;URI:a.test > subjectAltName=URI:spiffe://a.test/cache
    nameConstraints=permitted;URI:.a.test > subjectAltName=URI:https://x.a.test:1/
    nameConstraints=permitted;dirName:ours > /O=OURS/CN=client
";

const REFUSED: &str = "
    untrusted > client
    untrusted > by req
    untrusted
    untrusted > trusted; unsent > client
    untrusted > trusted
    root > forged
    root > forged > client
    root > ca > forged
    root > unsent > client
    root > ca > trusted > client
    /CN=same# > /CN=same#
    root > -days -1
    root > -days -1; extendedKeyUsage=clientAuth
    root > -days -1 > client
    -days -1 > client
    -days -1 > extendedKeyUsage=clientAuth
    -days -1
    root > future
    root > future > client
    future > client

    root > extendedKeyUsage=serverAuth
    root > extendedKeyUsage=anyExtendedKeyUsage
    root > keyUsage=keyEncipherment; key rsa2048
    root > keyUsage=keyCertSign; basicConstraints=CA:TRUE
    root > nsCertType=server
    extendedKeyUsage=serverAuth
    extendedKeyUsage=serverAuth > client
    root > extendedKeyUsage=serverAuth > client
    basicConstraints=CA:FALSE > client
    basicConstraints=CA:FALSE > extendedKeyUsage=clientAuth
    bare; subjectAltName=DNS:a.test > client
    keyUsage=digitalSignature > client
    root > basicConstraints=CA:FALSE > client
    root > basicConstraints=CA:FALSE; trusted > client
    root > bare > client
    root > bare; keyUsage=keyCertSign > client
    root > keyUsage=digitalSignature > client
    basicConstraints=CA:TRUE,pathlen:0 > ca > client
    basicConstraints=CA:TRUE,pathlen:1 > ca > ca > client
    root > basicConstraints=CA:TRUE,pathlen:0 > ca > client
    root > 1.2.3.4=critical,ASN1:NULL
    root > 1.2.3.4=critical,ASN1:NULL > client
    1.2.3.4=critical,ASN1:NULL > client
    root > subjectKeyIdentifier=critical,hash
    root > issuerAltName=critical,DNS:a.test
    root > proxyCertInfo=language:id-ppl-anyLanguage
    root > 2.5.29.37=DER:0500
    root > 2.5.29.19=DER:0500

    root > key rsa1024
    key rsa1024 > client
    root > key rsa1024 > client
    key p192 > client
    key p256-explicit > client
    root > -sha1
    key rsa2048 > -sha1
    key rsa2048 > -md5
    key rsa2048 > -sha1 -sigopt rsa_padding_mode:pss
    root > -sha1 > client
    key p521 > forged; -sha512
    key p384 > forged; -sha512
    root > forged; -sha512
    key ed25519 > forged
    key rsa2048 > forged
    key rsa2048 > forged; -sha224
    key rsa2048 > forged; -sigopt rsa_padding_mode:pss

    nameConstraints=critical,permitted;DNS:a.test > subjectAltName=DNS:a.test,DNS:b.test
    nameConstraints=permitted;DNS:a.test > subjectAltName=DNS:ba.test
    nameConstraints=permitted;DNS:.a.test > subjectAltName=DNS:a.test
    nameConstraints=permitted;DNS:a.test > /CN=b.test
    nameConstraints=permitted;DNS:a.test > subjectAltName=DNS:b.test > client
    root > nameConstraints=excluded;DNS:a.test > subjectAltName=DNS:x.a.test
    nameConstraints=excluded;DNS:a.test > ca > subjectAltName=DNS:A.TEST
    nameConstraints=permitted;IP:10.0.0.0/255.0.0.0 > subjectAltName=IP:11.1.2.3
    nameConstraints=permitted;IP:10.0.0.0/255.0.0.0 > subjectAltName=IP:::1
    nameConstraints=permitted;email:a.test > subjectAltName=email:ann@x.a.test
    nameConstraints=permitted;email:a.test > /CN=ann/emailAddress=ann@b.test
    nameConstraints=permitted;email:ann@a.test > subjectAltName=email:Ann@a.test
    nameConstraints=permitted;URI:a.test > subjectAltName=URI:spiffe://x.a.test/cache
    nameConstraints=excluded;URI:a.test > subjectAltName=URI:urn:cache
    nameConstraints=permitted;dirName:ours > /O=theirs/CN=client
    nameConstraints=excluded;dirName:ours > /O=Ours/CN=client
    nameConstraints=permitted;RID:1.2.3 > subjectAltName=RID:1.2.3
";

const KEYS: [(&str, &str); 12] = [
    ("p192", "EC -pkeyopt ec_paramgen_curve:P-192"),
    ("p256", "EC -pkeyopt ec_paramgen_curve:P-256"),
    ("p256-compressed", "EC -pkeyopt ec_paramgen_curve:P-256"),
    ("p256-explicit", "EC -pkeyopt ec_paramgen_curve:P-256 -pkeyopt ec_param_enc:explicit"),
    ("p384", "EC -pkeyopt ec_paramgen_curve:P-384"),
    ("p521", "EC -pkeyopt ec_paramgen_curve:P-521"),
    ("ed25519", "ED25519"),
    ("rsa1024", "RSA -pkeyopt rsa_keygen_bits:1024"),
    ("rsa2048", "RSA -pkeyopt rsa_keygen_bits:2048"),
    ("rsa3072", "RSA -pkeyopt rsa_keygen_bits:3072 -pkeyopt rsa_keygen_primes:3"),
    ("rsa-e3", "RSA -pkeyopt rsa_keygen_bits:2048 -pkeyopt rsa_keygen_pubexp:3"),
    ("rsa-pss", "RSA-PSS -pkeyopt rsa_keygen_bits:2048"),
];

/// Only `openssl ca` can set the start of a certificate before OpenSSL 3.4.
const CA_CONFIG: &str = "[ca]\ndefault_ca=it\n[it]\ndatabase=index\nnew_certs_dir=.\n\
    rand_serial=yes\ndefault_md=sha256\npolicy=any\n[any]\ncommonName=supplied\n";

/// The files of a certificate and of its key.
struct Issued {
    file: String,
    key: String,
}

impl Pki {
    /// Cases share their keys, but the certificates of a chain do not.
    fn key(&self, kind: &str, depth: usize) -> String {
        let file = format!("{kind}-{depth}.key");
        if !self.0.path().join(&file).exists() {
            let how = KEYS.iter().find(|it| it.0 == kind).expect(kind).1;
            self.openssl(&format!("genpkey -out {file} -algorithm {how}"));
            if kind.ends_with("compressed") {
                self.openssl(&format!("ec -in {file} -conv_form compressed -out {file}"));
            }
        }
        file
    }

    fn certify(
        &self,
        (case, depth): (usize, usize),
        traits: &[&str],
        issuer: Option<&Issued>,
        is_issuer: bool,
    ) -> Issued {
        let starting = |start| traits.iter().copied().filter(move |it| it.starts_with(start));
        let key = self.key(starting("key ").next().map_or("p256", |it| &it[4..]), depth);
        let subject = starting("/").next().map_or(format!("/CN=c#-{depth}"), String::from);
        let (subject, file) =
            (subject.replace('#', &case.to_string()), format!("{case}-{depth}.crt"));
        let signer =
            issuer.map_or(format!("-key {key}"), |it| format!("-CA {} -CAkey {}", it.file, it.key));
        if traits.contains(&"by req") {
            self.openssl(&format!("req -x509 -key {key} -subj {subject} {signer} -out {file}"));
            return Issued { file, key };
        }

        let mut extensions: Vec<_> =
            traits.iter().copied().filter(|it| it.contains('=') && !it.starts_with('/')).collect();
        if is_issuer && !traits.contains(&"bare") && starting("basicConstraints").next().is_none() {
            extensions.push("basicConstraints=critical,CA:TRUE");
        }
        self.write("extensions", extensions.join("\n") + "\n[ours]\nO=ours\n");
        let extfile = if extensions.is_empty() { "" } else { "-extfile extensions" };
        self.openssl(&format!("req -new -key {key} -subj {subject} -out request"));
        let how = if traits.contains(&"future") {
            self.write("index", "");
            let signer = issuer.map_or(format!("-selfsign -keyfile {key}"), |it| {
                format!("-cert {} -keyfile {}", it.file, it.key)
            });
            format!(
                "ca -batch -notext -config ca.conf -startdate 20900101000000Z -enddate 20910101000000Z {signer}"
            )
        } else {
            format!("x509 -req {signer} {}", starting("-").collect::<Vec<_>>().join(" "))
        };
        self.openssl(&format!("{how} {extfile} -in request -out {file}"));
        if traits.contains(&"forged") {
            self.openssl(&format!("x509 -in {file} -badsig -out {file}"));
        }
        Issued { file, key }
    }

    /// Makes the certificates of a case and adds the trusted ones to `authorities`. Returns the flags
    /// with which `openssl s_client` presents the others.
    fn make_chain(&self, case: usize, chain: &str, authorities: &mut Vec<u8>) -> String {
        let (members, mut last, mut sent) =
            (chain.split(" > ").collect::<Vec<_>>(), None, Vec::new());
        for (depth, member) in members.iter().enumerate() {
            let (traits, is_issuer) =
                (member.split("; ").collect::<Vec<_>>(), depth + 1 < members.len());
            let issued = self.certify((case, depth), &traits, last.as_ref(), is_issuer);
            if traits.contains(&"trusted") || depth == 0 && !traits.contains(&"untrusted") {
                authorities.extend(self.read(&issued.file));
            }
            // Many clients send their root too, which must earn it no trust.
            if is_issuer
                && !traits.contains(&"unsent")
                && (depth > 0 || traits.contains(&"untrusted"))
            {
                sent.extend(self.read(&issued.file));
            }
            last = Some(issued);
        }
        let Issued { file, key } = last.unwrap();
        self.write(&format!("{case}.chain"), &sent);
        let chain =
            if sent.is_empty() { String::new() } else { format!("-cert_chain {case}.chain") };
        format!("-cert {file} -key {key} {chain}")
    }

    fn serve_by_redis(&self) -> Secured<'_> {
        let port = free_port();
        let server = Server::spawn(|| {
            let mut command = peer::command();
            command.arg("--dir").arg(self.0.path()).args(["--tls-port", &port.to_string()]);
            command.args(FILES.split(' '));
            command
        });
        Secured { server, port, pki: self }
    }
}

fn compare(cases: &str, is_admitted: bool) {
    let (pki, mut authorities) = (Pki::new(), Vec::new());
    pki.write("ca.conf", CA_CONFIG);
    let cases = cases.lines().map(str::trim).filter(|it| !it.is_empty()).enumerate();
    let cases: Vec<_> =
        cases.map(|(n, it)| (it, pki.make_chain(n, it, &mut authorities))).collect();
    pki.write("ca.crt", [pki.read("ca.crt"), authorities].concat());

    let mut wrong = Vec::new();
    for (name, secured) in [("shale", pki.serve(FILES)), ("redis", pki.serve_by_redis())] {
        for version in ["-tls1_2", "-tls1_3"] {
            // The client itself is to object to nothing, so that each verdict is the server's.
            let try_with = |flags: &str| {
                let flags = format!("{version} -cipher DEFAULT@SECLEVEL=0 -no-CAfile {flags}");
                let report = secured.s_client(&flags, "PING\r\nQUIT\r\n");
                assert!(report.contains("CONNECTED"), "{flags}: {report}");
                report.contains("+PONG")
            };
            assert!(try_with("-cert client.crt -key client.key"));
            let tried = cases.iter().filter(|it| version == "-tls1_3" || !it.0.contains("tls13"));
            let odd = tried.filter(|(_, flags)| try_with(flags) != is_admitted);
            wrong.extend(odd.map(|(case, _)| format!("{name} {version}: {case}")));
        }
    }
    assert!(wrong.is_empty(), "the other verdict came from\n{}", wrong.join("\n"));
}

#[test]
fn the_chains_that_redis_admits_are_admitted() {
    compare(ADMITTED, true);
}

#[test]
fn the_chains_that_redis_refuses_are_refused() {
    compare(REFUSED, false);
}

#[test]
fn a_renewed_root_serves_beside_its_expired_self_and_a_missing_root_is_reported() {
    let pki = Pki::new();
    pki.openssl("x509 -in ca.crt -key ca.key -days -1 -out expired.crt");
    pki.write("ca.crt", [pki.read("expired.crt"), pki.read("ca.crt")].concat());
    for secured in [pki.serve(FILES), pki.serve_by_redis()] {
        secured.assert_handshake("-cert client.crt -key client.key", "+OK");
    }
    let rootless = pki.serve(&FILES.replace("ca.crt", "client.crt"));
    assert!(rootless.server.log().contains("must have the self-signed root"));
}
