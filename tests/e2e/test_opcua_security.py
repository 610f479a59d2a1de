"""Endpoints, certificates, users and roles."""

import json
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from asyncua import sync, ua
from asyncua.crypto import security_policies as policies
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from masters import call, node, session, status_of, write
from plant import PATIENCE, axes, servers, until

POLICIES = [
    policies.SecurityPolicyBasic256Sha256,
    policies.SecurityPolicyAes128Sha256RsaOaep,
    policies.SecurityPolicyAes256Sha256RsaPss,
]
SIGN, ENCRYPT = ua.MessageSecurityMode.Sign, ua.MessageSecurityMode.SignAndEncrypt
LOCKED = 'anonymous = "none"\nallow_unencrypted = false'
ROLES = ["viewer", "operator", "engineer"]


def make_certificate(folder, name, days=365):
    key, subject = rsa.generate_private_key(65537, 2048), x509.Name.from_rfc4514_string(f"CN={name}")
    now = datetime.now(UTC)
    names = [x509.UniformResourceIdentifier(f"urn:{name}"), x509.DNSName("localhost")]
    certificate = x509.CertificateBuilder(
        subject, subject, key.public_key(), 1, now - timedelta(days=9), now + timedelta(days=days)
    )
    certificate = certificate.add_extension(x509.SubjectAlternativeName(names), False).sign(
        key, hashes.SHA256()
    )
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    (folder / f"{name}.key.pem").write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
    )


def login(site, user, password=None, policy=POLICIES[0], mode=ENCRYPT, name="mes"):
    def prepare(client):
        client.application_uri = f"urn:{name}"
        client.set_security(
            policy, str(site.folder / f"{name}.pem"), str(site.folder / f"{name}.key.pem"), mode=mode
        )
        if user:
            client.set_user(user)
            client.set_password(password or f"{user}'s password")

    return prepare


def connects(url, prepare=lambda client: None):
    with suppress(ua.UaError, ConnectionError, TimeoutError), session(url, prepare) as client:
        return node(client, "Gateway.MapVersion").read_value() == 1
    return False


def discover(url, ask=lambda client: client.connect_and_get_server_endpoints()):
    with sync.ThreadLoop() as loop:
        return ask(sync.Client(url, timeout=PATIENCE, tloop=loop))


def secured(site, keys=LOCKED, drives=("yz",), more="", users=("engineer",)):
    site.write(servers(opcua=keys) + axes(*drives) + more)
    for role in users:
        site.add_user(role, role)
    make_certificate(site.folder, "mes")
    site.cli("cert", "trust", "mes.pem")
    return site.simulate().run()


def test_every_policy_works_signed_and_encrypted_and_nothing_works_without(site):
    secured(site)
    for policy in POLICIES:
        for mode in SIGN, ENCRYPT:
            assert connects(site.opcua, login(site, "engineer", policy=policy, mode=mode)), (policy, mode)
    assert not connects(site.opcua) and not connects(site.opcua, login(site, None))
    assert not connects(site.opcua, login(site, "engineer", "wrong"))
    assert len(discover(site.opcua)) == 6


def test_the_unencrypted_endpoint_takes_no_password(site):
    secured(site, keys="")
    offered = {
        each.SecurityMode.name: [
            (token.TokenType.name, token.SecurityPolicyUri) for token in each.UserIdentityTokens
        ]
        for each in discover(site.opcua)
    }
    assert offered["None_"] == [("Anonymous", None)]
    assert all(uri and "None" not in uri for kind, uri in offered["Sign"] if kind == "UserName")
    assert not connects(
        site.opcua, lambda client: (client.set_user("engineer"), client.set_password("engineer's password"))
    )


def test_off_loopback_there_is_no_unencrypted_endpoint_and_no_unreachable_url(site):
    site.write(servers(opcua="").replace("127.0.0.1:0", "0.0.0.0:4840") + axes("yz"))
    site.run_isolated()
    script = "import test_opcua_security as t; [print(e.EndpointUrl, e.SecurityMode.name) for e in t.discover('opc.tcp://127.0.0.1:4840')]"
    seen = site.python_inside(script)
    assert set(seen.split()) == {f"opc.tcp://{socket.gethostname()}:4840", "Sign", "SignAndEncrypt"}


def test_what_each_role_can_do_with_every_method_and_writable_node(site):
    secured(
        site,
        drives=("yz", "can", "ffaa", "szzc"),
        more='[group.g]\nunit_id = 9\naxes = ["yz", "can"]\n',
        users=ROLES,
    )
    rows = [
        row
        for row in json.loads(site.cli("map", "--format", "json", "--protocol", "opcua"))
        if row["access"] != "r"
    ]
    assert len(rows) > 120
    for role in ROLES:
        with session(site.opcua, login(site, role)) as client:
            for row in rows:
                path = row["node_id"]
                needed = "engineer" if "Parameters" in path or path.endswith("TeachPreset") else "operator"
                allowed = ROLES.index(role) >= ROLES.index(needed)
                if row["access"] == "call":
                    # Too many arguments are looked at only after the role.
                    status = status_of(call, client, path, *[0.0] * 5)
                    shown = node(client, path).read_attribute(ua.AttributeIds.UserExecutable).Value.Value
                else:
                    value = node(client, path).read_data_value().Value
                    status = status_of(write, client, path, value.Value, value.VariantType)
                    shown = ua.AccessLevel.CurrentWrite in node(client, path).get_user_access_level()
                expected = (
                    "BadUserAccessDenied"
                    if not allowed
                    else "BadTooManyArguments"
                    if row["access"] == "call"
                    else "Good"
                )
                assert (status, shown) == (expected, allowed), (role, path)
            saving = status_of(write, client, "Axes.can.Command.Word", 12, ua.VariantType.UInt16)
            assert (saving == "Good") == (role == "engineer")
    assert (
        'opcua viewer may not write s=Axes.yz.Command.Word; to allow it, set `role = "operator"` in [user.viewer]'
        in site.log()
    )
    assert "opcua viewer may not call s=Axes.yz.Enable" in site.log()


def test_failed_logins_are_slowed_and_lock_nobody_out(site):
    secured(site, users=("operator", "engineer"))
    with ThreadPoolExecutor(25) as pool:
        guesses = [
            pool.submit(connects, site.opcua, login(site, "operator", f"guess {number}"))
            for number in range(25)
        ]
        until("one has failed", lambda: any(guess.done() for guess in guesses))
        assert connects(site.opcua, login(site, "engineer"))
        assert not all(guess.done() for guess in guesses), "one name's guesses take their turns"
    assert not any(guess.result() for guess in guesses) and connects(site.opcua, login(site, "operator"))
    assert "guess" not in site.log() and 1 <= site.log().count("may not log in") <= 5


def test_clients_that_vanish_lock_nobody_out(site):
    site.write(servers(opcua="") + axes("yz")).run("--simulate")
    with sync.ThreadLoop() as loop:
        for _ in range(150):
            client = sync.Client(site.opcua, timeout=PATIENCE, tloop=loop)
            for step in (
                client.connect_socket,
                client.send_hello,
                client.open_secure_channel,
                client.create_session,
                client.disconnect_socket,
            ):
                step()
    assert connects(site.opcua)


def test_certificates_are_trusted_and_removed_with_no_restart(site):
    secured(site)
    make_certificate(site.folder, "stranger")
    stranger = login(site, "engineer", name="stranger")
    assert not connects(site.opcua, stranger)
    thumbprint = re.search(r"refused +(\w+) .* stranger", site.cli("cert", "list"))[1]
    until("the log has the command", lambda: f"`axisgate cert trust {thumbprint}`" in site.log())
    site.cli("cert", "trust", thumbprint[:8])
    assert connects(site.opcua, stranger)
    site.cli("cert", "remove", thumbprint)
    assert not connects(site.opcua, stranger)
    assert "neither a file nor" in site.cli("cert", "trust", "123456", status=2)
    make_certificate(site.folder, "expired", days=-1)
    site.cli("cert", "trust", "expired.pem")
    assert not connects(site.opcua, login(site, "engineer", name="expired"))


def test_the_servers_certificate_is_private_named_and_lasting(site):
    def identity():
        endpoint = discover(site.opcua)[0]
        return endpoint.ServerCertificate, endpoint.Server.ApplicationUri

    site.write(servers(opcua='public_url = "opc.tcp://edge1:48400"') + axes("yz")).run("--simulate")
    first, uri = identity()
    names = (
        x509.load_der_x509_certificate(first)
        .extensions.get_extension_for_class(x509.SubjectAlternativeName)
        .value
    )
    assert {uri, "edge1", "localhost", socket.gethostname(), "127.0.0.1"} <= {
        str(name.value) for name in names
    }
    assert (site.folder / "state/pki/private/private.pem").stat().st_mode & 0o777 == 0o600
    site.stop()
    elsewhere = ["unshare", "-ru", "sh", "-c", 'hostname other && exec "$@"', "-"]
    site.environment["AXISGATE__OPCUA__PUBLIC_URL"] = "opc.tcp://edge2"
    site.run("--simulate", prefix=[] if subprocess.call([*elsewhere, "true"]) else elsewhere)
    assert identity() == (first, uri)
    until("it warns", lambda: "does not name edge2" in site.log())
    site.cli("cert", "renew")
    site.stop()
    site.run("--simulate")
    assert identity()[0] != first and identity()[1] == uri


def test_a_certificate_of_ones_own_is_used_and_its_expiry_is_warned_of(site):
    make_certificate(site.folder, "own", days=20)
    secured(site, keys='certificate = "own.pem"\nprivate_key = "own.key.pem"')
    assert discover(site.opcua)[0].Server.ApplicationUri == "urn:own" and connects(
        site.opcua, login(site, "engineer")
    )
    until("it warns", lambda: "server's certificate expires in 19 days" in site.log())
    site.stop()
    site.environment["AXISGATE__OPCUA__PRIVATE_KEY"] = "mes.key.pem"
    assert "is not the key of" in site.cli("run", status=1)
