//! Certificates. An [`Identity`] is loaded once, and serves for TLS 1.3 between nodes and for TLS to
//! etcd. Both ends of a link show a certificate of the cluster's authority, which must bear the name
//! that its node claims. An [`Authority`] makes such certificates.

mod authority;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{PemObject, SectionKind};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

pub use authority::{Authority, Pem};

/// A file that cannot be used, and why.
#[derive(Debug, thiserror::Error)]
#[error("{path:?} {problem}")]
pub struct Unusable {
    path: PathBuf,
    problem: String,
}

/// Whom a node trusts, and how it proves who it is.
#[derive(Clone)]
pub struct Identity {
    roots: Vec<CertificateDer<'static>>,
    for_etcd: ClientCert,
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) server: Arc<ServerConfig>,
}

fn unusable(path: &Path, problem: impl ToString) -> Unusable {
    Unusable { path: path.into(), problem: problem.to_string() }
}

/// The text of a PEM file, as any editor may have saved it.
pub fn read_pem(path: &Path) -> Result<String, Unusable> {
    let read = || io::read_to_string(io::Read::take(std::fs::File::open(path)?, 1 << 20));
    let text = read().map_err(|error| match error.kind() {
        io::ErrorKind::InvalidData => {
            unusable(path, "is not PEM text in ASCII or UTF-8; convert it")
        }
        _ => unusable(path, format!("cannot be read: {error}")),
    })?;
    Ok(text
        .split(['\u{feff}', '\r', '\n'])
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, "\n"])
        .collect())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Unusable> {
    let all: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect();
    all.ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| unusable(path, "holds no certificate in PEM"))
}

fn converted(all: &[CertificateDer<'_>]) -> Vec<Certificate<'static>> {
    all.iter().map(|der| Certificate::from_der(der).to_owned()).collect()
}

#[allow(deprecated, reason = "the other provider, which is post-quantum, takes minutes to build")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// Whether `certificate` is made out to the node `name`.
pub(crate) fn bears(certificate: &CertificateDer<'_>, name: &str) -> bool {
    let parsed = ParsedCertificate::try_from(certificate).ok().zip(ServerName::try_from(name).ok());
    parsed.is_some_and(|(parsed, name)| rustls::client::verify_server_name(&parsed, &name).is_ok())
}

impl Identity {
    /// Reads the authority's certificates, a node's and its key. If the node is named, its
    /// certificate must bear that name and come from that authority.
    pub fn load([ca, cert, key]: [&Path; 3], node: Option<&str>) -> Result<Identity, Unusable> {
        let (roots, chain, key_text) = (certificates(ca)?, certificates(cert)?, read_pem(key)?);
        let sections = <(SectionKind, Vec<u8>)>::pem_slice_iter(key_text.as_bytes());
        let der = sections.flatten().find_map(|(kind, der)| PrivateKeyDer::from_pem(kind, der));
        let no_key = || unusable(key, "holds no unencrypted private key in PEM");
        let (der, for_etcd) =
            der.zip(PrivateKey::from_pem(key_text.as_bytes()).ok()).ok_or_else(no_key)?;

        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.iter().cloned());
        let store = Arc::new(store);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(store.clone(), provider()).build();
        let verifier =
            verifier.map_err(|_| unusable(ca, "holds no certificate of an authority"))?;
        if let Some(node) = node {
            let verified = verifier.verify_client_cert(
                &chain[0],
                &chain[1..],
                rustls::pki_types::UnixTime::now(),
            );
            verified.map_err(|error| {
                unusable(cert, format!("is not vouched for by {ca:?}: {error}"))
            })?;
            if !bears(&chain[0], node) {
                return Err(unusable(
                    cert,
                    format!("is not made out to the node {node}; `csdfs certs` makes one"),
                ));
            }
        }

        let configs = || {
            let versions = &[&rustls::version::TLS13];
            let client =
                ClientConfig::builder_with_provider(provider()).with_protocol_versions(versions)?;
            let mut client = client
                .with_root_certificates(store)
                .with_client_auth_cert(chain.clone(), der.clone_key())?;
            let server =
                ServerConfig::builder_with_provider(provider()).with_protocol_versions(versions)?;
            let mut server =
                server.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), der)?;
            client.resumption = rustls::client::Resumption::disabled();
            server.send_tls13_tickets = 0;
            Ok((Arc::new(client), Arc::new(server)))
        };
        let (client, server) = configs().map_err(|error: rustls::Error| {
            unusable(key, format!("is not the key of {cert:?}: {error}"))
        })?;
        Ok(Identity {
            roots,
            for_etcd: ClientCert::new_with_certs(&converted(&chain), for_etcd),
            client,
            server,
        })
    }

    pub(crate) fn for_etcd(&self) -> TlsConfig {
        TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider())
            .root_certs(RootCerts::new_with_certs(&converted(&self.roots)))
            .client_cert(Some(self.for_etcd.clone()))
            .build()
    }
}
