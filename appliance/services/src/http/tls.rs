//! Makes a TLS server's settings from its certificate and key, or says what is wrong with them.

use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{Error, ServerConfig};
use weir_files::config::web::{PemFile, TlsFiles};

pub(crate) fn acceptor(TlsFiles { certificate, key }: &TlsFiles) -> Result<TlsAcceptor> {
    #[expect(deprecated, reason = "ring has no post-quantum key exchange; docs/api.md says so")]
    let provider = Arc::new(ring::default_provider());
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth();
    let settings = builder.with_single_cert(chain(certificate)?, private_key(key)?);
    let mut settings = settings.map_err(|error| match error {
        Error::InconsistentKeys(_) => {
            anyhow!(
                "{}: this is not the key of the first certificate in {}",
                key.place,
                certificate.place
            )
        }
        Error::InvalidCertificate(cause) => anyhow!(
            "{}: the first certificate is damaged, or is not of X.509 version 3 ({cause})",
            certificate.place
        ),
        _ => anyhow!(
            "{}: this key cannot be used; give one of RSA with 2,048 to 4,096 bits, ECDSA with \
             P-256 or P-384, or Ed25519",
            key.place
        ),
    })?;
    settings.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
    Ok(Arc::new(settings).into())
}

fn chain(file: &PemFile) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(file.text.as_bytes()).collect();
    let chain = chain.map_err(|_| damaged(file))?;
    ensure!(
        !chain.is_empty(),
        "{}: there is no certificate in it; give a PEM file, with -----BEGIN CERTIFICATE-----",
        file.place
    );
    Ok(chain)
}

fn private_key(file: &PemFile) -> Result<PrivateKeyDer<'static>> {
    // The headers of RFC 7468, section 11, and of RFC 1421.
    let is_encrypted = ["BEGIN ENCRYPTED", "4,ENCRYPTED"].iter().any(|it| file.text.contains(it));
    ensure!(
        !is_encrypted,
        "{}: the key has a passphrase; write it without one by `openssl pkey`",
        file.place
    );
    PrivateKeyDer::from_pem_slice(file.text.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => anyhow!(
            "{}: there is no key in it; give a PEM file, with -----BEGIN PRIVATE KEY-----",
            file.place
        ),
        _ => damaged(file),
    })
}

/// The parser's own message is left out, since it may quote a part of a key.
fn damaged(file: &PemFile) -> anyhow::Error {
    anyhow!("{}: the PEM text is damaged or cut short", file.place)
}
