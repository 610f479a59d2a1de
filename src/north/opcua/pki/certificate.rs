//! What the server needs to know of a certificate.

use std::time::SystemTime;

use chrono::{DateTime, NaiveDate, Utc};
use opcua_crypto::{PublicKey, X509};
use x509_cert::{
    der::{
        Decode, Encode, Reader, SliceReader, Tag, Tagged,
        asn1::{AnyRef, BitString},
    },
    ext::pkix::{BasicConstraints, KeyUsage, KeyUsages, SubjectAltName, name::GeneralName},
    name::Name,
};

use crate::north::{for_the_log, opcua::limits};

const MAX_DEPTH: usize = 16;
/// Of the sets in a name, which mostly have one.
const MAX_SET_MEMBERS: usize = 8;

#[derive(Debug)]
pub struct Certificate {
    pub der: Vec<u8>,
    pub parsed: x509_cert::Certificate,
    pub x509: X509,
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.parsed == other.parsed
    }
}

pub fn date(time: SystemTime) -> NaiveDate {
    DateTime::<Utc>::from(time).date_naive()
}

/// The common name. A stranger chose it, so it is kept short and plain.
pub fn plain_name(name: &Name) -> String {
    let parts: Vec<_> = name.0.iter().flat_map(|part| part.0.iter()).map(ToString::to_string).collect();
    let common = parts.iter().find_map(|part| part.strip_prefix("CN=")).unwrap_or_default();
    for_the_log(common)
}

/// The parser sorts a set in quadratic time, and one of 16 KiB takes it seconds. Returns how many values there are.
fn has_small_sets(der: &[u8], depth: usize) -> Option<usize> {
    let (mut reader, mut count) = (SliceReader::new(der).ok()?, 0);
    while !reader.is_finished() {
        let value = AnyRef::decode(&mut reader).ok()?;
        if value.tag().is_constructed() {
            let members = has_small_sets(value.value(), depth.checked_sub(1)?)?;
            (value.tag() != Tag::Set || members <= MAX_SET_MEMBERS).then_some(())?;
        }
        count += 1;
    }
    Some(count)
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Option<Self> {
        has_small_sets(der, MAX_DEPTH)?;
        let parsed = x509_cert::Certificate::from_der(der).ok()?;
        // The library panics on one that it can read and not write.
        parsed.to_der().ok()?;
        Some(Self { der: der.to_vec(), parsed, x509: X509::from_der(der).ok()? })
    }

    /// One certificate, and those of its issuers that are appended to it (OPC 10000-6, 6.2.6).
    pub fn with_chain(bytes: &[u8]) -> Result<(Self, Vec<Self>), &'static str> {
        if bytes.len() > limits::CERTIFICATE_BYTES {
            return Err("its certificate and chain are too long");
        }
        let mut reader = SliceReader::new(bytes).ok();
        let mut chain = std::iter::from_fn(|| Self::from_der(reader.as_mut()?.tlv_bytes().ok()?));
        let first = chain.next().ok_or("it has sent no certificate that can be read")?;
        Ok((first, chain.take(limits::CHAIN_LENGTH - 1).collect()))
    }

    pub fn digest(&self) -> Vec<u8> {
        self.x509.thumbprint().value().to_vec()
    }

    pub fn thumbprint(&self) -> String {
        self.x509.thumbprint().as_hex_string()
    }

    pub fn name(&self) -> String {
        plain_name(&self.parsed.tbs_certificate.subject)
    }

    pub fn public_key(&self) -> Option<PublicKey> {
        self.x509.public_key().ok()
    }

    pub fn not_before(&self) -> SystemTime {
        self.parsed.tbs_certificate.validity.not_before.to_system_time()
    }

    pub fn not_after(&self) -> SystemTime {
        self.parsed.tbs_certificate.validity.not_after.to_system_time()
    }

    /// Among its alternative names.
    pub fn uris(&self) -> Vec<String> {
        let Ok(Some((_, SubjectAltName(names)))) = self.parsed.tbs_certificate.get() else {
            return Vec::new();
        };
        let uri = |name| {
            if let GeneralName::UniformResourceIdentifier(uri) = name { Some(uri.to_string()) } else { None }
        };
        names.into_iter().filter_map(uri).collect()
    }

    pub fn may_issue(&self) -> bool {
        matches!(self.parsed.tbs_certificate.get(), Ok(Some((_, BasicConstraints { ca: true, .. }))))
    }

    /// How many authorities may stand between it and a client.
    pub fn most_below(&self) -> usize {
        let constraints = self.parsed.tbs_certificate.get::<BasicConstraints>().ok().flatten();
        constraints.and_then(|(_, each)| each.path_len_constraint).map_or(usize::MAX, usize::from)
    }

    /// One that states no usage allows all.
    pub fn allows(&self, usage: KeyUsages) -> bool {
        self.parsed
            .tbs_certificate
            .get()
            .is_ok_and(|stated| stated.is_none_or(|(_, KeyUsage(all))| all.contains(usage)))
    }

    /// Whether its key has made this signature of these contents.
    pub fn has_signed(&self, contents: &impl Encode, signature: &BitString) -> bool {
        let key = self.parsed.tbs_certificate.subject_public_key_info.to_der().unwrap_or_default().into();
        let (Ok(own), Ok(contents)) = (webpki::RawPublicKeyEntity::try_from(&key), contents.to_der()) else {
            return false;
        };
        let mut algorithms = webpki::ALL_VERIFICATION_ALGS.iter();
        algorithms.any(|each| own.verify_signature(*each, &contents, signature.raw_bytes()).is_ok())
    }

    pub fn has_issued(&self, other: &Self) -> bool {
        other.names_as_issuer(self) && self.has_signed(&other.parsed.tbs_certificate, &other.parsed.signature)
    }

    pub fn names_as_issuer(&self, other: &Self) -> bool {
        self.parsed.tbs_certificate.issuer == other.parsed.tbs_certificate.subject
    }
}
