//! What the server needs to know of a revocation list.

use std::time::SystemTime;

use crc::{CRC_64_XZ, Crc};
use x509_cert::{
    crl::CertificateList,
    der::{Decode, Encode},
};

use super::certificate::{Certificate, plain_name};

pub struct RevocationList {
    pub der: Vec<u8>,
    parsed: CertificateList,
}

impl RevocationList {
    pub fn from_der(der: &[u8]) -> Result<Self, String> {
        let unusable = |error: &dyn std::fmt::Display| {
            format!(
                "is no whole revocation list of version 2 ({error}); openssl makes one if `crlnumber` is set"
            )
        };
        webpki::OwnedCertRevocationList::from_der(der).map_err(|error| unusable(&error))?;
        Ok(Self {
            der: der.to_vec(),
            parsed: CertificateList::from_der(der).map_err(|error| unusable(&error))?,
        })
    }

    pub fn is_signed_by(&self, authority: &Certificate) -> bool {
        let CertificateList { tbs_cert_list: list, signature, .. } = &self.parsed;
        authority.parsed.tbs_certificate.subject == list.issuer && authority.has_signed(list, signature)
    }

    /// The same for all lists of one authority with one key, so that each replaces the last.
    pub fn id(signer: &Certificate) -> String {
        let own = &signer.parsed.tbs_certificate;
        let name = own.subject.to_der().unwrap_or_default();
        let both = [&name[..], own.subject_public_key_info.subject_public_key.raw_bytes()].concat();
        format!("{:016x}", Crc::<u64>::new(&CRC_64_XZ).checksum(&both))
    }

    pub fn issuer(&self) -> String {
        plain_name(&self.parsed.tbs_cert_list.issuer)
    }

    pub fn issued(&self) -> SystemTime {
        self.parsed.tbs_cert_list.this_update.to_system_time()
    }

    pub fn next_update(&self) -> SystemTime {
        self.parsed.tbs_cert_list.next_update.map_or(self.issued(), |time| time.to_system_time())
    }

    /// By its issuer's name and its serial number, with no look at any signature.
    pub fn names(&self, certificate: &Certificate) -> bool {
        let (list, own) = (&self.parsed.tbs_cert_list, &certificate.parsed.tbs_certificate);
        let mut revoked = list.revoked_certificates.iter().flatten();
        list.issuer == own.issuer && revoked.any(|each| each.serial_number == own.serial_number)
    }

    pub fn count(&self) -> usize {
        self.parsed.tbs_cert_list.revoked_certificates.as_ref().map_or(0, Vec::len)
    }
}
