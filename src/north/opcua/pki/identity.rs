//! The server's own certificate and key.

use std::{
    collections::HashSet,
    fs,
    net::IpAddr,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use opcua_crypto::{KeySize, PrivateKey, X509, X509Data, random};
use x509_cert::{
    der::{self, Decode, Encode, asn1::BitString, pem::LineEnding},
    time::Time,
};

use super::{Certificate, DAY, EARLIEST, Known, Store, TrustStatus, files, host_name};
use crate::north::opcua::public_host;

const VALID_DAYS: u32 = 5 * 365;
/// From [`EARLIEST`], for a certificate that is made with no idea of the date.
const VALID_DAYS_WITH_NO_CLOCK: u32 = 20 * 365;

pub struct Identity {
    pub certificate: Certificate,
    pub key: PrivateKey,
    pub application_uri: String,
}

fn read_key(path: &Path) -> Result<PrivateKey, String> {
    PrivateKey::from_pem(&fs::read(path).map_err(files::described(path))?)
        .map_err(|_| format!("{}: is not an RSA key in PEM with no passphrase", path.display()))
}

impl Store {
    /// Of the certificate and of the key.
    fn own_paths(&self) -> (PathBuf, PathBuf) {
        match self.config.own_certificate.clone() {
            Some(own) => (own.certificate, own.private_key),
            None => (self.folder.join("own/cert.der"), self.folder.join("private/private.pem")),
        }
    }

    /// The server's certificate, unless it has yet to be made.
    pub fn own(&self) -> Option<Known> {
        let path = self.own_paths().0;
        Some(Known { certificate: files::read_certificate(&path).ok()?, path, standing: TrustStatus::Own })
    }

    /// Made on the first call, and the same ever after.
    pub fn identity(&self) -> Result<Identity, String> {
        let (certificate_path, key_path) = self.own_paths();
        if self.config.own_certificate.is_none() {
            let never_valid = self.own().is_some_and(|own| own.certificate.not_after() < *EARLIEST);
            if never_valid {
                tracing::warn!(
                    "the OPC UA server's certificate was made while the clock was not set, and is made anew"
                );
            }
            if never_valid || !certificate_path.exists() {
                self.renew()?;
            }
        }
        let (certificate, key) = (files::read_certificate(&certificate_path)?, read_key(&key_path)?);
        if key.public_key_to_info().ok().as_ref()
            != Some(&certificate.parsed.tbs_certificate.subject_public_key_info)
        {
            return Err(format!("{} is not the key of {}", key_path.display(), certificate_path.display()));
        }
        let application_uri = certificate.uris().into_iter().next().ok_or_else(|| {
            format!(
                "{}: has no URI among its subject alternative names, which OPC UA needs",
                certificate_path.display()
            )
        })?;
        Ok(Identity { certificate, key, application_uri })
    }

    /// Makes a certificate for today's names and addresses. The application URI and the key stay.
    pub fn renew(&self) -> Result<(), String> {
        let (certificate_path, key_path) = self.own_paths();
        let key = match read_key(&key_path) {
            Ok(key) => key,
            Err(_) => {
                let key = PrivateKey::new(2048).map_err(|error| format!("cannot make a key: {error}"))?;
                let pem = key.to_der().ok().and_then(|der| der.to_pem("PRIVATE KEY", LineEnding::LF).ok());
                files::write(&key_path, pem.ok_or("the new key cannot be encoded")?.as_bytes(), 0o600)?;
                key
            }
        };
        let uri = self.own().and_then(|own| own.certificate.uris().into_iter().next()).unwrap_or_else(|| {
            let digits = hex::encode_upper(random::byte_string(8).as_ref());
            format!("urn:axisgate:server:{}", digits.to_lowercase())
        });
        let name = || "axisgate".to_owned();
        let mut data = X509Data {
            key_size: 2048,
            common_name: name(),
            organization: name(),
            organizational_unit: String::new(),
            country: String::new(),
            state: String::new(),
            alt_host_names: Vec::new().into(),
            certificate_duration_days: VALID_DAYS,
        };
        data.alt_host_names.add_uri(&uri);
        data.alt_host_names.add_addresses(&self.hosts());
        let der = X509::from_pkey(&key, &data)?.to_der().ok().and_then(|der| made_to_last(&der, &key));
        files::write(&certificate_path, &der.ok_or("the new certificate cannot be encoded")?, 0o644)
    }

    fn hosts(&self) -> Vec<String> {
        let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|interface| {
            Some(IpAddr::from(interface.address?.as_sockaddr_in()?.ip()).to_string())
        });
        let names = [public_host(&self.config).replace(['[', ']'], ""), host_name()];
        let local = ["localhost", "127.0.0.1", "::1"].map(str::to_owned);
        let mut seen = HashSet::new();
        let all = names.into_iter().chain(local).chain(interfaces);
        all.filter(|host| host.is_ascii() && seen.insert(host.clone())).collect()
    }
}

/// The library counts a certificate's days from what the clock says. If that is not set, the end is moved.
fn made_to_last(der: &[u8], key: &PrivateKey) -> Option<Vec<u8>> {
    if SystemTime::now() >= *EARLIEST {
        return Some(der.to_vec());
    }
    let mut certificate = x509_cert::Certificate::from_der(der).ok()?;
    let end: Duration =
        (*EARLIEST + VALID_DAYS_WITH_NO_CLOCK * DAY).duration_since(SystemTime::UNIX_EPOCH).ok()?;
    certificate.tbs_certificate.validity.not_after =
        Time::UtcTime(der::asn1::UtcTime::from_unix_duration(end).ok()?);
    let mut signature = vec![0; key.size()];
    key.sign_sha256(&certificate.tbs_certificate.to_der().ok()?, &mut signature).ok()?;
    certificate.signature = BitString::from_bytes(&signature).ok()?;
    certificate.to_der().ok()
}
