"""Certificates, authorities and revocation lists, sound and unsound."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID as Usage

CURRENT, EXPIRED, EARLY = (-9, 365), (-9, -2), (2, 365)  # days from now


def day(offset):
    return datetime.now(UTC) + timedelta(days=offset)


@cache
def key_of(name, bits=2048):
    return rsa.generate_private_key(65537, bits)


@dataclass(frozen=True)
class Party:
    """A certificate with its key, and the issuers that it appends when it connects."""

    name: str
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    appended: tuple = ()

    @classmethod
    def load(cls, folder, name):
        certificate = x509.load_pem_x509_certificate((folder / f"{name}.pem").read_bytes())
        key = serialization.load_pem_private_key((folder / f"{name}.key.pem").read_bytes(), None)
        return cls(name, certificate, key)

    @property
    def chain(self):
        return b"".join(each.certificate.public_bytes(Encoding.DER) for each in (self, *self.appended))

    @property
    def thumbprint(self):
        return self.certificate.fingerprint(hashes.SHA1()).hex()

    def appending(self, *issuers):
        return replace(self, appended=issuers)

    def save(self, folder):
        """Returns the name of the certificate's file."""
        key = self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        (folder / f"{self.name}.key.pem").write_bytes(key)
        (folder / f"{self.name}.pem").write_bytes(self.certificate.public_bytes(Encoding.PEM))
        return f"{self.name}.pem"


def issue(
    name,
    issuer=None,
    days=CURRENT,
    key=None,
    uri=True,
    ca=False,
    usage=Usage.CLIENT_AUTH,
    depth=None,
    issues=True,
    serial=None,
):
    """An application's certificate. With no issuer it signs itself."""
    key, subject = key or key_of(name), x509.Name.from_rfc4514_string(f"CN={name}")
    signer, signing_key = (issuer.certificate.subject, issuer.key) if issuer else (subject, key)
    serial = serial or x509.random_serial_number()
    builder = x509.CertificateBuilder(signer, subject, key.public_key(), serial, *map(day, days))
    builder = builder.add_extension(x509.BasicConstraints(ca, depth), True)
    builder = builder.add_extension(x509.KeyUsage(*[True] * 4, False, ca and issues, ca, False, False), True)
    if uri:
        names = [x509.UniformResourceIdentifier(f"urn:{name}"), x509.DNSName("localhost")]
        builder = builder.add_extension(x509.SubjectAlternativeName(names), False)
        builder = builder.add_extension(x509.ExtendedKeyUsage([usage]), False)
    return Party(name, builder.sign(signing_key, hashes.SHA256()), key)


def authority(name, issuer=None, **more):
    return issue(name, issuer, uri=False, ca=True, **more)


@dataclass(frozen=True)
class Revocations:
    issuer: Party
    revoked: list
    days: tuple = CURRENT
    encoding: Encoding = Encoding.PEM

    def save(self, folder):
        start, end = map(day, self.days)
        builder = x509.CertificateRevocationListBuilder().issuer_name(self.issuer.certificate.subject)
        builder = builder.last_update(start).next_update(end)
        builder = builder.add_extension(x509.CRLNumber(int(start.timestamp())), False)
        for each in self.revoked:
            entry = x509.RevokedCertificateBuilder(each.certificate.serial_number, start)
            builder = builder.add_revoked_certificate(entry.build())
        signed = builder.sign(self.issuer.key, hashes.SHA256())
        (folder / f"{self.issuer.name}.crl").write_bytes(signed.public_bytes(self.encoding))
        return f"{self.issuer.name}.crl"
