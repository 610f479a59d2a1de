//! Whether a client's certificate is to be trusted (OPC 10000-4, 6.1.3). It does no I/O.

use std::time::SystemTime;

use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use webpki::{EndEntityCert, Error, KeyUsage};
use x509_cert::ext::pkix::KeyUsages;

use super::{Certificate, RevocationList};
use crate::north::opcua::limits;

#[derive(Debug, PartialEq)]
pub enum Distrust {
    /// Neither it nor any of its issuers is trusted.
    Unknown,
    Revoked,
    /// `limit` is the beginning or the end of the time in which it is valid.
    Untimely {
        limit: SystemTime,
        of_issuer: bool,
    },
    /// A trusted authority seems to have issued it, but a rule is broken.
    Flawed(String),
}

pub struct TrustList {
    pub clients: Vec<Certificate>,
    pub authorities: Vec<Certificate>,
    pub revocations: Vec<RevocationList>,
}

fn broken_limit(certificate: &Certificate, now: SystemTime) -> Option<SystemTime> {
    let (start, end) = (certificate.not_before(), certificate.not_after());
    (now < start).then_some(start).or((now > end).then_some(end))
}

impl TrustList {
    /// `appended`: the certificates that the client has sent with its own.
    pub fn judge(
        &self,
        own: &Certificate,
        appended: &[Certificate],
        now: SystemTime,
    ) -> Result<(), Distrust> {
        let chain = self.chain_of(own, appended, now);
        if (0..chain.len()).any(|place| self.revokes(chain[place], chain.get(place + 1).copied())) {
            return Err(Distrust::Revoked);
        }
        let trusted = match chain.iter().rposition(|each| self.authorities.contains(each)) {
            _ if self.clients.contains(own) => &chain[..1],
            Some(highest @ 1..) => &chain[..=highest],
            _ if self
                .authorities
                .iter()
                .any(|each| chain[chain.len() - 1].names_as_issuer(each) && each != own) =>
            {
                return Err(Distrust::Flawed(
                    "its issuer's signature is wrong, or of a kind that is not taken".to_owned(),
                ));
            }
            _ => return Err(Distrust::Unknown),
        };
        // Only now, so that a stranger learns nothing from the status.
        if let Some((place, limit)) =
            trusted.iter().enumerate().find_map(|(place, each)| Some((place, broken_limit(each, now)?)))
        {
            return Err(Distrust::Untimely { limit, of_issuer: place > 0 });
        }
        match trusted {
            [own, links @ .., anchor] => follow_rules(own, links, anchor, now).map_err(Distrust::Flawed),
            _ => Ok(()),
        }
    }

    /// A list that names it counts, unless it is clearly that of another authority of the same name.
    fn revokes(&self, certificate: &Certificate, issuer: Option<&Certificate>) -> bool {
        let is_anothers = |list: &RevocationList| {
            issuer.is_some_and(|issuer| !list.is_signed_by(issuer))
                && self.authorities.iter().any(|each| list.is_signed_by(each))
        };
        self.revocations.iter().any(|list| list.names(certificate) && !is_anothers(list))
    }

    /// The certificate, and then each one's issuer, as far as signatures lead.
    fn chain_of<'a>(
        &'a self,
        own: &'a Certificate,
        appended: &'a [Certificate],
        now: SystemTime,
    ) -> Vec<&'a Certificate> {
        let issuer = |last: &&Certificate| {
            if last.has_issued(last) {
                return None;
            }
            // A stranger chooses these, and each costs a look at a signature.
            let named = appended.iter().find(|each| each != last && last.names_as_issuer(each));
            let issuers = self.authorities.iter().chain(named).filter(|each| each.has_issued(last));
            // An authority may have been renewed with the same key.
            issuers.min_by_key(|each| broken_limit(each, now).is_some())
        };
        std::iter::successors(Some(own), issuer).take(limits::CHAIN_LENGTH).collect()
    }
}

/// Those of RFC 5280: who may issue, for what uses and names, and how deep.
fn follow_rules(
    own: &Certificate,
    links: &[&Certificate],
    anchor: &Certificate,
    now: SystemTime,
) -> Result<(), String> {
    // webpki looks at no key usage, and at nothing of the anchor's but its name and key.
    if !own.allows(KeyUsages::DigitalSignature) {
        return Err("its key usage lacks digitalSignature".to_owned());
    }
    if !links.iter().chain([&anchor]).all(|each| each.may_issue() && each.allows(KeyUsages::KeyCertSign)) {
        return Err("its issuer is no authority".to_owned());
    }
    if links.len() > anchor.most_below() {
        return Err("its chain is longer than its authority allows".to_owned());
    }
    let der = |certificate: &Certificate| CertificateDer::from(certificate.der.clone());
    let (own, anchor, links): (_, _, Vec<_>) =
        (der(own), der(anchor), links.iter().map(|each| der(each)).collect());
    let time = UnixTime::since_unix_epoch(now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
    let verified = webpki::anchor_from_trusted_cert(&anchor).and_then(|anchor| {
        let (algorithms, usage) = (webpki::ALL_VERIFICATION_ALGS, KeyUsage::client_auth());
        EndEntityCert::try_from(&own)?
            .verify_for_usage(algorithms, &[anchor], &links, time, usage, None, None)
            .map(drop)
    });
    verified.map_err(|error| match error {
        Error::RequiredEkuNotFoundContext(_) => "its extended key usage lacks clientAuth".to_owned(),
        Error::CaUsedAsEndEntity => "it is marked as an authority's".to_owned(),
        other => format!("its chain fails with {other}"),
    })
}
