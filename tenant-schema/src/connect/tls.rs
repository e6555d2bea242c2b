//! Checks a server's certificate as libpq does for each `sslmode`.

use std::{
    io,
    sync::{Arc, LazyLock},
};

use aws_lc_rs::digest;
use base64::{Engine, prelude::BASE64_STANDARD};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{self, CryptoProvider},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio_rustls::TlsConnector;
use x509_cert::{
    Certificate,
    der::{Decode, Encode, asn1::ObjectIdentifier},
    ext::pkix::SubjectAltName,
};

use super::{
    Server, SslMode,
    socket::{ReclaimableSocket, Socket},
};

static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| Arc::new(crypto::aws_lc_rs::default_provider()));
static SYSTEM_ROOTS: LazyLock<Arc<Roots>> =
    LazyLock::new(|| Arc::new(Roots::new(rustls_native_certs::load_native_certs().certs)));

fn roots(server: &Server) -> Option<Arc<Roots>> {
    match &server.root_pem {
        Some(pem) => Some(Arc::new(Roots::new(certificates(pem)))),
        None => (server.ssl_mode >= SslMode::VerifyCa).then(|| SYSTEM_ROOTS.clone()),
    }
}

fn client_config(server: &Server) -> Result<ClientConfig, String> {
    let verifier = Verifier { roots: roots(server), check_name: server.ssl_mode == SslMode::VerifyFull };
    let config = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .expect("the default provider supports the default versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let Some(pem) = &server.client_pem else { return Ok(config.with_no_client_auth()) };
    let key = PrivateKeyDer::from_pem_slice(pem.expose().as_bytes()).map_err(|_| "sslkey holds no PEM private key")?;
    let config = config.with_client_auth_cert(certificates(pem.expose()), key);
    config.map_err(|error| format!("sslcert and sslkey are not usable: {error}"))
}

/// Returns the encrypted stream, and its channel binding data.
pub(super) async fn start(
    socket: ReclaimableSocket,
    server: &Server,
) -> Result<(Box<dyn Socket>, Option<Vec<u8>>), String> {
    let name = ServerName::try_from(server.host.clone()).map_err(|error| error.to_string())?;
    let stream = TlsConnector::from(Arc::new(client_config(server)?)).connect(name, socket).await.map_err(explain)?;
    let binding = stream.get_ref().1.peer_certificates().and_then(|chain| tls_server_end_point(chain.first()?));
    Ok((Box::new(stream), binding))
}

/// The message for a failed handshake, with the remedy where one is known.
fn explain(error: io::Error) -> String {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
            format!("{error}; give the certificate of the authority that signed it as sslrootcert=FILE")
        }
        Some(Error::InvalidCertificate(CertificateError::Other(cause)))
            if matches!(cause.0.downcast_ref(), Some(webpki::Error::UnsupportedCertVersion)) =>
        {
            "its certificate is X.509 version 1; issue one with a subjectAltName".to_owned()
        }
        _ => error.to_string(),
    }
}

/// RFC 5929's `tls-server-end-point`: the certificate's hash, by the function of its signature but at least SHA-256.
pub fn tls_server_end_point(certificate: &CertificateDer<'_>) -> Option<Vec<u8>> {
    // RSA's signatures, and then ECDSA's.
    let function = match decode(certificate).ok()?.signature_algorithm.oid.to_string().as_str() {
        "1.2.840.113549.1.1.5" | "1.2.840.113549.1.1.11" | "1.2.840.10045.4.3.2" => &digest::SHA256,
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => &digest::SHA384,
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(function, certificate).as_ref().to_vec())
}

fn certificates(pem: &str) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect()
}

/// The certificates of a PEM file, without any private key that was saved beside them.
pub(super) fn certificates_only(pem: &str) -> Option<String> {
    to_pem(&certificates(pem))
}

impl Server {
    /// The root certificates that the server's certificate is checked against, as PEM.
    pub fn root_certificates(&self) -> Option<String> {
        to_pem(&roots(self)?.certificates)
    }
}

fn to_pem(certificates: &[CertificateDer<'_>]) -> Option<String> {
    let mut kept = String::new();
    for certificate in certificates {
        let lines: Vec<String> = certificate.chunks(48).map(|chunk| BASE64_STANDARD.encode(chunk)).collect();
        kept += &format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"));
    }
    (!kept.is_empty()).then_some(kept)
}

#[derive(Debug)]
struct Roots {
    certificates: Vec<CertificateDer<'static>>,
    store: RootCertStore,
}

impl Roots {
    fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(certificates.iter().cloned());
        Self { certificates, store }
    }
}

#[derive(Debug)]
struct Verifier {
    /// `None` encrypts without verifying the server, as `prefer` and `require` do.
    roots: Option<Arc<Roots>>,
    check_name: bool,
}

fn decode(certificate: &CertificateDer<'_>) -> Result<Certificate, Error> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

/// libpq matches the common name when a certificate has no alternative names.
fn common_name_matches(certificate: &Certificate, host: &str) -> bool {
    const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");
    let certificate = &certificate.tbs_certificate;
    let mut attributes = certificate.subject.0.iter().flat_map(|name| name.0.iter());
    matches!(certificate.get::<SubjectAltName>(), Ok(None))
        && attributes
            .find(|attribute| attribute.oid == COMMON_NAME)
            .is_some_and(|name| name.value.value().eq_ignore_ascii_case(host.as_bytes()))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(certificate)?;
        if roots.certificates.iter().any(|root| root.as_ref() == certificate.as_ref()) {
            // A self-signed certificate that is its own root. rustls would refuse it for being marked as an authority.
            let validity = decode(certificate)?.tbs_certificate.validity;
            let [from, to] = [validity.not_before, validity.not_after].map(|time| time.to_unix_duration().as_secs());
            if !(from..=to).contains(&now.as_secs()) {
                return Err(CertificateError::Expired.into());
            }
        } else {
            let algorithms = PROVIDER.signature_verification_algorithms.all;
            rustls::client::verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &roots.store,
                intermediates,
                now,
                algorithms,
            )?;
        }
        if self.check_name && !common_name_matches(&decode(certificate)?, &host.to_str()) {
            rustls::client::verify_server_name(&parsed, host)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        // Verified with the raw public key, so that `require` also works with the version 1 certificates that `openssl
        // x509 -req` makes.
        let key = decode(certificate)?.tbs_certificate.subject_public_key_info.to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?.into();
        let algorithms = &PROVIDER.signature_verification_algorithms;
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Also fails if rustls moves to another version of webpki than this crate's.
    #[test]
    fn a_version_1_certificate_is_explained() {
        // A certificate whose content starts with the serial number, and so has no version field.
        let der = CertificateDer::from(&b"\x30\x0a\x30\x03\x02\x01\x01\x30\x00\x03\x01\x00"[..]);
        let error = ParsedCertificate::try_from(&der).err().unwrap();
        assert!(explain(io::Error::other(error)).contains("X.509 version 1"));
    }
}
