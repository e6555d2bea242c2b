//! The certificate that the doors show, read again whenever its files change.

use std::{
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::{Arc, Weak},
    thread,
    time::{Duration, SystemTime},
};

use aws_lc_rs::digest;
use parking_lot::RwLock;
use rustls::{
    InconsistentKeys, ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use tenantry_tenant_schema::tls_server_end_point;
use tokio_rustls::TlsAcceptor;
use x509_cert::der::Decode;

const MAX_FILE_BYTES: u64 = 1 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Why the files cannot be used. It never quotes them.
#[derive(Debug, thiserror::Error)]
#[error("{variable} ({path}) {problem}")]
pub struct CertificateError {
    variable: &'static str,
    path: String,
    problem: String,
}

/// A certificate with its key. Take an acceptor for each connection: one that is kept does not follow a renewal.
pub struct Certificate {
    current: RwLock<Loaded>,
}

impl Certificate {
    /// Loads two PEM files, which may be the same one, and follows them for as long as the result is kept.
    pub fn watch(cert: PathBuf, key: PathBuf) -> Result<Arc<Self>, CertificateError> {
        let files = Files {
            cert: PemFile { variable: "TENANTRY_TLS_CERT", path: cert },
            key: PemFile { variable: "TENANTRY_TLS_KEY", path: key },
        };
        let content = files.read()?;
        let certificate = Arc::new(Self { current: RwLock::new(files.load(&content)?) });
        let watched = Arc::downgrade(&certificate);
        let seen = content.fingerprint();
        // A thread, because reading from a network volume can block.
        thread::spawn(move || follow(&watched, &files, seen));
        Ok(certificate)
    }

    pub fn for_http(&self) -> TlsAcceptor {
        self.current.read().http.clone()
    }

    /// With the same certificate's `tls-server-end-point`, if its kind of signature has one.
    pub fn for_postgres(&self) -> (TlsAcceptor, Option<Vec<u8>>) {
        let current = self.current.read();
        (current.postgres.clone(), current.end_point.clone())
    }

    pub fn expires(&self) -> SystemTime {
        self.current.read().expires
    }
}

/// Compares content, since a swapped symlink or a copied file can keep its time and size.
fn follow(certificate: &Weak<Certificate>, files: &Files, mut seen: Vec<u8>) {
    let mut unreported = None;
    loop {
        thread::sleep(POLL_INTERVAL);
        let Some(certificate) = certificate.upgrade() else { return };
        let content = files.read();
        let state = content.as_ref().map_or_else(|error| error.to_string().into_bytes(), Content::fingerprint);
        if state == seen {
            // One round late, so that replacing the two files in turn raises no alarm.
            if let Some(error) = unreported.take() {
                tracing::warn!(%error, "the new certificate cannot be used, so the old one stays");
            }
            continue;
        }
        seen = state;
        unreported = match content.and_then(|content| files.load(&content)) {
            Ok(loaded) => {
                *certificate.current.write() = loaded;
                tracing::info!("the certificate has been reloaded");
                None
            }
            Err(error) => Some(error),
        };
    }
}

struct Loaded {
    http: TlsAcceptor,
    postgres: TlsAcceptor,
    end_point: Option<Vec<u8>>,
    expires: SystemTime,
}

struct Content {
    cert: String,
    key: String,
}

impl Content {
    fn fingerprint(&self) -> Vec<u8> {
        [&self.cert, &self.key].map(|text| digest::digest(&digest::SHA256, text.as_bytes()).as_ref().to_vec()).concat()
    }
}

struct Files {
    cert: PemFile,
    key: PemFile,
}

impl Files {
    fn read(&self) -> Result<Content, CertificateError> {
        Ok(Content { cert: self.cert.read()?, key: self.key.read()? })
    }

    fn load(&self, content: &Content) -> Result<Loaded, CertificateError> {
        let chain = self.cert.chain(&content.cert)?;
        let own = x509_cert::Certificate::from_der(&chain[0]);
        let own = own.map_err(|_| self.cert.error("starts with a damaged certificate; copy the file again"))?;
        let end_point = tls_server_end_point(&chain[0]);

        let provider = Arc::new(default_provider());
        let key = provider.key_provider.load_private_key(self.key.private_key(&content.key)?).map_err(|_| {
            self.key.error("holds a key that cannot be used; use RSA of 2,048 bits or more, P-256, P-384 or Ed25519")
        })?;
        let pair = CertifiedKey::new(chain, key);
        pair.keys_match().map_err(|error| match error {
            rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => self.key.error(
                "does not match the first certificate of TENANTRY_TLS_CERT; use that certificate's key, and put the \
                 server's own certificate before its issuers",
            ),
            _ => {
                self.cert.error("holds a certificate that cannot be used; issue an X.509 v3 one with a subjectAltName")
            }
        })?;

        let resolver = Arc::new(SingleCertAndKey::from(pair));
        let acceptor = |protocols: &[&[u8]]| {
            let mut config = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()
                .expect("the default provider supports the default versions")
                .with_no_client_auth()
                .with_cert_resolver(resolver.clone());
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            TlsAcceptor::from(Arc::new(config))
        };
        let expires = SystemTime::UNIX_EPOCH + own.tbs_certificate.validity.not_after.to_unix_duration();
        if expires < SystemTime::now() {
            tracing::warn!("the certificate in TENANTRY_TLS_CERT has expired, and clients will refuse it; renew it");
        }
        let http = acceptor(&[b"h2", b"http/1.1", b"http/1.0"]);
        Ok(Loaded { http, postgres: acceptor(&[b"postgresql"]), end_point, expires })
    }
}

struct PemFile {
    variable: &'static str,
    path: PathBuf,
}

impl PemFile {
    fn error(&self, problem: impl Into<String>) -> CertificateError {
        let path = self.path.display().to_string();
        // Someone may have put the key itself in the variable.
        let path = if path.contains("-----") || path.len() > 300 { "not a path".into() } else { path };
        CertificateError { variable: self.variable, path, problem: problem.into() }
    }

    fn read(&self) -> Result<String, CertificateError> {
        let bytes = read_start(&self.path)
            .map_err(|error| self.error(format!("cannot be read: {error}; name a PEM file that this user may read")))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(self.error("is larger than 1 MB; name a PEM file with only the chain, the key, or both"));
        }
        // Files that were joined can have a byte order mark each.
        Ok(String::from_utf8_lossy(&bytes).replace('\u{feff}', ""))
    }

    fn chain(&self, text: &str) -> Result<Vec<CertificateDer<'static>>, CertificateError> {
        match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(chain) if chain.is_empty() => Err(self.error(
                "holds no PEM certificate; name a file with BEGIN CERTIFICATE, which `openssl x509` makes from DER",
            )),
            Ok(chain) => Ok(chain),
            Err(_) => Err(self.error("is damaged or cut short; copy the PEM file again")),
        }
    }

    fn private_key(&self, text: &str) -> Result<PrivateKeyDer<'static>, CertificateError> {
        if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
            return Err(self.error("holds an encrypted key; decrypt it with `openssl pkey -in FILE -out NEW_FILE`"));
        }
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| self.error("holds no whole PEM private key; name a file with a PKCS#8, RSA or EC key"))
    }
}

/// One byte more than the limit, at most.
fn read_start(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe would wait for its writer.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
