//! A small certificate authority for one cluster.

use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, Error, ExtendedKeyUsagePurpose,
    IsCa, Issuer, KeyPair, KeyUsagePurpose,
};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const VALID_DAYS: u32 = 3650;

/// A certificate and its key.
pub struct Pem {
    /// The certificate.
    pub certificate: String,
    /// Its private key.
    pub key: String,
}

/// Signs the certificates of nodes, and of etcd.
pub struct Authority(Issuer<'static, KeyPair>);

fn params((kind, name): (DnType, &str), hosts: &[String]) -> Result<CertificateParams, Error> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(kind, name);
    // From yesterday, for the sake of clocks that are behind.
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + VALID_DAYS * DAY).into();
    Ok(params)
}

fn own_params() -> Result<CertificateParams, Error> {
    let mut params = params((DnType::CommonName, "csdfs authority"), &[])?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(params)
}

impl Authority {
    /// Makes the certificate and the key of a new one.
    pub fn generate() -> Result<Pem, Error> {
        let key = KeyPair::generate()?;
        Ok(Pem { certificate: own_params()?.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    /// The one that [`generate`](Self::generate) gave this key.
    pub fn with_key(pem: &str) -> Result<Authority, Error> {
        Ok(Authority(Issuer::new(own_params()?, KeyPair::from_pem(pem)?)))
    }

    /// Makes a certificate for either end of a connection, made out to `name` and to `hosts`.
    pub fn issue(&self, name: &str, hosts: &[String]) -> Result<Pem, Error> {
        // With authentication on, etcd's gateway refuses a client that has a common name.
        let kind =
            if hosts.is_empty() { DnType::OrganizationalUnitName } else { DnType::CommonName };
        let (mut params, key) =
            (params((kind, name), &[&[name.to_owned()], hosts].concat())?, KeyPair::generate()?);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        Ok(Pem { certificate: params.signed_by(&key, &self.0)?.pem(), key: key.serialize_pem() })
    }
}
