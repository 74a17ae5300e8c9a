"""The client's connections: proxies, certificates, limits and waits. Every server is on loopback."""

import ipaddress
import ssl
import time
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from django_fieldspace.contrib.icar.remote import ExchangeError, Remote
from tests.support.icar import Scripted, serving


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    for name in ("https_proxy", "HTTPS_PROXY", "no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    return waits


@pytest.fixture
def certificate(tmp_path):
    """A file with a self-signed certificate for 127.0.0.1, and its key."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test")
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    signed = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path = tmp_path / "server.pem"
    path.write_bytes(signed.public_bytes(pem) + private)
    return path


@pytest.fixture
def secure(certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    server = Scripted()
    server.socket = context.wrap_socket(server.socket, server_side=True)
    server.url = server.url.replace("http:", "https:")
    with serving(server):
        yield server


def get(server, authorization=lambda: "Bearer secret", **options):
    return Remote(server.url, authorization, **options).request(f"{server.url}/changes")


def test_an_untrusted_certificate_is_refused_without_a_retry(secure, waits):
    with pytest.raises(ExchangeError, match=r"failed: \[SSL: CERTIFICATE_VERIFY_FAILED\]"):
        get(secure)
    assert (waits, secure.requests) == ([], [])


@pytest.mark.parametrize("scheme", ["http://", "https://", ""])
def test_a_proxy_is_asked_for_a_tunnel_and_sees_only_its_own_credentials(secure, stranger, monkeypatch, scheme):
    monkeypatch.setenv("https_proxy", f"{scheme}a:b%40@127.0.0.1:{stranger.server_port}")
    stranger.reply(status=403)
    with pytest.raises(ExchangeError, match="failed: Tunnel connection failed: 403"):
        get(secure, retries=0)
    [request] = stranger.requests
    assert (request.command, request.path) == ("CONNECT", f"127.0.0.1:{secure.server_port}")
    assert request.headers["Proxy-Authorization"] == "Basic YTpiQA=="
    assert "Authorization" not in request.headers


def test_no_proxy_and_the_trusted_certificates_come_from_the_environment(secure, stranger, certificate, monkeypatch):
    monkeypatch.setenv("https_proxy", stranger.origin)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    secure.reply([1])
    assert get(secure).json() == [1]
    assert stranger.requests == []


@pytest.mark.parametrize("status", [200, 503])
def test_a_reply_above_the_size_limit_ends_the_exchange(remote, waits, configure, status):
    configure(MAX_RESPONSE_BYTES=10)
    remote.reply(b"x" * 11, status)
    with pytest.raises(ExchangeError, match="sent more than 10 bytes"):
        get(remote)
    assert waits == []


def test_a_reply_that_is_cut_short_says_so(remote):
    remote.reply(b"[]", Content_Length=50)
    with pytest.raises(ExchangeError, match=r"changes failed: the response was cut short\.$"):
        get(remote, retries=0)


def test_retries_back_off_and_read_the_token_anew(remote, waits):
    tokens = iter("abcde")
    warnings = []
    remote.reply(status=500)
    remote.reply(status=502, Retry_After="soon")
    remote.reply(status=429, Retry_After="1.5")
    remote.reply(status=504)
    assert get(remote, lambda: next(tokens), warn=warnings.append).body == b""
    assert waits == [pytest.approx(0.75, abs=0.25), pytest.approx(1.5, abs=0.5), 1.5, pytest.approx(6, abs=2)]
    assert warnings[2] == f"{remote.url}/changes answered 429. Retry 3 of 5 in 1.5 s."
    assert [request.headers["Authorization"] for request in remote.requests] == list("abcde")


def test_endless_redirects_are_given_up_on(remote):
    for _ in range(10):
        remote.reply(status=302, Location="/again")
    with pytest.raises(ExchangeError, match="redirects more than 5 times"):
        get(remote)
    assert len(remote.requests) == 6
