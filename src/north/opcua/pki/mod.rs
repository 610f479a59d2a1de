//! The server's own certificate, and whom it trusts. All are files in `state_dir/pki`, which are read
//! whenever a channel is opened or renewed, so a change needs no restart.

mod certificate;
pub mod files;
mod identity;
mod revocations;
mod trust;

use std::{
    path::PathBuf,
    sync::LazyLock,
    time::{Duration, SystemTime},
};

pub use certificate::{Certificate, date};
pub use identity::Identity;
use opcua_crypto::KeySize;
use opcua_types::StatusCode;
pub use revocations::RevocationList;
use trust::Distrust;
pub use trust::TrustList;

use super::Refusal;
use crate::{
    config::{self, Config, OpcUaConfig},
    plant::{Gateway, LogEvent},
};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// 1 January 2026. A clock that says less has not been set.
static EARLIEST: LazyLock<SystemTime> = LazyLock::new(|| SystemTime::UNIX_EPOCH + (56 * 365 + 14) * DAY);
const REVOCATIONS: &str = "revocations";
const WARN_DAYS: u64 = 60;
/// Refused certificates that are kept for a decision. The oldest go first.
const MAX_REFUSED: usize = 100;
/// For so long none gives way to a newer one, so that a flood cannot wear the disk.
const REFUSED_KEPT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrustStatus {
    Own,
    Trusted,
    /// What it has issued is trusted. Many a client's certificate says that it may issue, so these are kept apart.
    Authority,
    Refused,
}

impl TrustStatus {
    const fn folder(self) -> &'static str {
        match self {
            Self::Own => "own",
            Self::Trusted => "trusted",
            Self::Authority => "authorities",
            Self::Refused => "rejected",
        }
    }
}

pub struct Known {
    pub path: PathBuf,
    pub certificate: Certificate,
    pub standing: TrustStatus,
}

pub struct Store {
    folder: PathBuf,
    config: OpcUaConfig,
    /// What a command needs in order to find the same file.
    config_option: String,
}

pub fn host_name() -> String {
    nix::unistd::gethostname()
        .ok()
        .and_then(|name| name.into_string().ok())
        .unwrap_or_else(|| "localhost".to_owned())
}

impl Store {
    pub fn new(config: &Config, opcua: &OpcUaConfig) -> Self {
        let folder = config.state_dir.join("pki");
        Self {
            folder: std::path::absolute(&folder).unwrap_or(folder),
            config: opcua.clone(),
            config_option: config::as_option(&config.path),
        }
    }

    /// Oldest first. Files that hold no certificate trust nobody, and are passed over.
    pub fn known(&self, standing: TrustStatus) -> Result<Vec<Known>, String> {
        let known =
            |path: PathBuf| Some(Known { certificate: files::read_certificate(&path).ok()?, path, standing });
        Ok(files::in_folder(&self.folder.join(standing.folder()))?.into_iter().filter_map(known).collect())
    }

    pub fn revocation_files(&self) -> Result<Vec<PathBuf>, String> {
        files::in_folder(&self.folder.join(REVOCATIONS))
    }

    fn certificates(&self, standing: TrustStatus) -> Result<Vec<Certificate>, String> {
        Ok(self.known(standing)?.into_iter().map(|known| known.certificate).collect())
    }

    fn path(&self, standing: TrustStatus, certificate: &Certificate) -> PathBuf {
        self.folder.join(standing.folder()).join(format!("{}.der", certificate.thumbprint()))
    }

    pub fn trust(&self, certificate: &Certificate, standing: TrustStatus) -> Result<(), String> {
        let peers = self.known(standing)?;
        if !peers.iter().any(|known| known.certificate == *certificate) {
            if peers.len() >= files::MAX_FILES {
                return Err(format!(
                    "{} certificates are trusted already; trust their authority",
                    peers.len()
                ));
            }
            files::write(&self.path(standing, certificate), &certificate.der, 0o644)?;
        }
        let settled = |known: &&Known| {
            known.certificate == *certificate
                || (standing == TrustStatus::Authority && certificate.has_issued(&known.certificate))
        };
        self.known(TrustStatus::Refused)?
            .iter()
            .filter(settled)
            .try_for_each(|known| files::remove(&known.path))
    }

    /// It takes the place of its issuer's last one.
    pub fn revoke(&self, list: &RevocationList) -> Result<(), String> {
        let authorities = self.certificates(TrustStatus::Authority)?;
        let id = authorities.iter().find(|each| list.is_signed_by(each)).map(RevocationList::id).ok_or_else(
            || format!("the list is not signed by a trusted authority; trust \"{}\" first", list.issuer()),
        )?;
        let path = self.folder.join(REVOCATIONS).join(format!("{id}.crl"));
        match files::read_revocations(&path) {
            Ok(present) if present.issued() > list.issued() => Err(format!(
                "the list in force is newer, of {}; `axisgate cert remove {id}` removes it",
                date(present.issued())
            )),
            _ => files::write(&path, &list.der, 0o644),
        }
    }

    /// A revocation list that cannot be read is an error, since it may have revoked somebody.
    pub fn trust_list(&self) -> Result<TrustList, String> {
        Ok(TrustList {
            clients: self.certificates(TrustStatus::Trusted)?,
            authorities: self.certificates(TrustStatus::Authority)?,
            revocations: self
                .revocation_files()?
                .iter()
                .map(|path| files::read_revocations(path))
                .collect::<Result<_, _>>()?,
        })
    }

    /// Judges a client's certificate, and keeps an unknown one for a decision.
    pub fn vet(&self, certificate: &Certificate, issuers: &[Certificate]) -> Result<(), Refusal> {
        let (now, thumbprint) = (SystemTime::now(), certificate.thumbprint());
        let judged = self
            .trust_list()
            .map_err(Distrust::Flawed)
            .and_then(|list| list.judge(certificate, issuers, now));
        let Err(distrust) = judged else { return Ok(()) };
        let clock = format!("this machine's clock says {}", date(now));
        let (kind, cause) = match &distrust {
            Distrust::Unknown => {
                let command = format!("axisgate cert trust {thumbprint}{}", self.config_option);
                match self.keep_refused(certificate, now) {
                    Ok(()) => ("unknown", format!("to trust it, run `{command}`")),
                    Err(error) => {
                        ("unknown", format!("trust it from its file, since it cannot be kept: {error}"))
                    }
                }
            }
            Distrust::Revoked => ("revoked", "it or an issuer of it is on a revocation list".to_owned()),
            Distrust::Untimely { limit, of_issuer } => {
                let (kind, verb) =
                    if *limit < now { ("expired", "ended") } else { ("not yet valid", "begins") };
                let whose = if *of_issuer { "an issuer's" } else { "it" };
                (kind, format!("{whose} {verb} on {}, and {clock}", date(*limit)))
            }
            Distrust::Flawed(flaw) => ("unverified", flaw.clone()),
        };
        // A stranger learns nothing of the trust list from the status (OPC 10000-4, 6.1.3).
        let status = match distrust {
            Distrust::Untimely { of_issuer: false, .. } => StatusCode::BadCertificateTimeInvalid,
            Distrust::Untimely { .. } => StatusCode::BadCertificateIssuerTimeInvalid,
            _ => StatusCode::BadSecurityChecksFailed,
        };
        let what = format!("connect with the {kind} certificate {}", &thumbprint[..8]);
        Err(Refusal::new(status, cause).of_client(certificate.name(), what))
    }

    /// So many are refused that some may have had to go. Half, since trusting a few makes room again.
    pub fn is_flooded(&self) -> Result<bool, String> {
        Ok(files::in_folder(&self.folder.join(TrustStatus::Refused.folder()))?.len() >= MAX_REFUSED / 2)
    }

    fn keep_refused(&self, certificate: &Certificate, now: SystemTime) -> Result<(), String> {
        // By their names alone: a flood must not have them all read again and again.
        let (kept, thumbprint) =
            (files::in_folder(&self.folder.join(TrustStatus::Refused.folder()))?, certificate.thumbprint());
        if kept.iter().any(|path| path.to_string_lossy().contains(&thumbprint)) {
            return Ok(());
        }
        for oldest in &kept[..(kept.len() + 1).saturating_sub(MAX_REFUSED)] {
            if now.duration_since(files::modified(oldest)).is_ok_and(|age| age < REFUSED_KEPT) {
                return Err(format!("{MAX_REFUSED} others were refused within a minute"));
            }
            files::remove(oldest)?;
        }
        files::write(&self.path(TrustStatus::Refused, certificate), &certificate.der, 0o644)
    }

    fn warnings(&self, now: SystemTime) -> Vec<String> {
        let expiring = |name: String, end: SystemTime| match end
            .duration_since(now)
            .map(|left| left.as_secs() / DAY.as_secs())
        {
            Err(_) => Some(format!("{name} has expired")),
            Ok(days @ ..=WARN_DAYS) => Some(format!("{name} expires in {days} days")),
            Ok(_) => None,
        };
        let mut warnings = Vec::from_iter((now < *EARLIEST).then(|| {
            format!(
                "this machine's clock says {}; until it is set, no OPC UA client's certificate is valid",
                date(now)
            )
        }));
        match self.trust_list() {
            Err(error) => warnings.push(format!("no OPC UA client can connect with a certificate: {error}")),
            Ok(list) => {
                for (kind, certificates) in
                    [("OPC UA client", &list.clients), ("authority", &list.authorities)]
                {
                    warnings.extend(certificates.iter().filter_map(|each| {
                        expiring(
                            format!("the certificate of the {kind} \"{}\"", each.name()),
                            each.not_after(),
                        )
                    }));
                }
                warnings.extend(list.revocations.iter().filter(|each| each.next_update() < now).map(
                    |each| {
                        format!(
                            "the revocation list of \"{}\" is overdue; `axisgate cert trust` takes a new one",
                            each.issuer()
                        )
                    },
                ));
            }
        }
        let Some(Known { certificate, .. }) = self.own() else { return warnings };
        let name = "the OPC UA server's certificate";
        let mut own = Vec::from_iter(expiring(name.to_owned(), certificate.not_after()));
        if let Some((host, _)) = &self.config.public
            && certificate.x509.is_hostname_valid(host.trim_matches(['[', ']'])).is_err()
        {
            own.push(format!("{name} does not name {host}, so strict clients will refuse it"));
        }
        if !certificate.public_key().is_some_and(|key| (2048..=4096).contains(&key.bit_length())) {
            own.push(format!("{name} has no key of 2048 to 4096 bits, so strict clients will refuse it"));
        }
        let remedy =
            if self.config.own_certificate.is_some() { "replace it" } else { "run `axisgate cert renew`" };
        warnings.extend(own.into_iter().map(|warning| format!("{warning}; {remedy} and restart")));
        warnings
    }

    pub async fn warn_daily(&self, gateway: &Gateway) {
        loop {
            for warning in self.warnings(SystemTime::now()) {
                gateway.record(LogEvent::Trouble(warning));
            }
            tokio::time::sleep(DAY).await;
        }
    }
}
