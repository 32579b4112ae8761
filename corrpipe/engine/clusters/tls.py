"""TLS between the driver, the scheduler and the workers: a certificate, and sockets that hold.

OpenSSL keeps one queue of errors for each thread, and wants it empty before each read or write.
Python 3.13 leaves an error there when a peer has gone (python/cpython#148594). Dask serves all of
a process's connections from one thread, so every other connection then fails with that same
broken pipe. The sockets here empty the queue first. A process that Dask's own commands start gets
them with ``--preload corrpipe.engine.clusters.tls``.
"""

import datetime
import ssl
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

from corrpipe.store.layout import TLS_FILES

# Dask's own temporary certificate is valid from this second, so a node whose clock lags refuses it.
_CLOCK_SLACK = datetime.timedelta(hours=1)
_LIFETIME = datetime.timedelta(days=365)
_SPARE_CONTEXT = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def _clear_openssl_errors() -> None:
    """Python has no call for this, but does it on refusing a certificate, in two microseconds."""
    try:
        _SPARE_CONTEXT.load_verify_locations(cadata=b"0")
    except ssl.SSLError:
        return


class _IndependentSocket(ssl.SSLSocket):
    """A socket that does not inherit the last error of another."""

    def do_handshake(self, *arguments: Any, **options: Any) -> None:
        _clear_openssl_errors()
        super().do_handshake(*arguments, **options)

    def read(self, *arguments: Any, **options: Any) -> Any:
        _clear_openssl_errors()
        return super().read(*arguments, **options)

    def send(self, *arguments: Any, **options: Any) -> int:
        _clear_openssl_errors()
        return super().send(*arguments, **options)


def _with_independent_sockets(arguments: dict[str, Any]) -> dict[str, Any]:
    if arguments["ssl_context"] is not None:
        arguments["ssl_context"].sslsocket_class = _IndependentSocket
    return arguments


class ClusterSecurity(Security):
    """Dask's settings for TLS, with those sockets. The process's other sockets stay as they are."""

    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _with_independent_sockets(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _with_independent_sockets(super().get_listen_args(role))


def dask_setup(server: Any) -> None:
    """Dask calls this in a scheduler, nanny or worker that preloads the module."""
    ssl.SSLContext.sslsocket_class = _IndependentSocket


def new_certificate() -> tuple[str, str]:
    """A self-signed certificate and its key, as PEM text."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "corrpipe")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SLACK)
        .not_valid_after(now + _LIFETIME)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    key_text = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain).decode()
    return certificate.public_bytes(pem).decode(), key_text


def write_certificate(folder: str | Path) -> tuple[str, str]:
    """Leave a new certificate and its key in a folder that is private, and return their paths."""
    certificate, key = (Path(folder, name) for name in TLS_FILES)
    for path, text in zip((certificate, key), new_certificate(), strict=True):
        path.write_text(text)
    return str(certificate), str(key)


def security_of(certificate: str, key: str) -> ClusterSecurity:
    """For a cluster whose members share one certificate, given as text or as paths."""
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_cert": certificate for role in roles}
    files |= {f"tls_{role}_key": key for role in roles}
    return ClusterSecurity(require_encryption=True, tls_ca_file=certificate, **files)
