"""The certificate, and connections that outlive each other."""

import contextlib
import datetime
import socket
import ssl

import pytest
from cryptography import x509
from distributed import Security

from corrpipe.engine.clusters import tls


def connected(server, client):
    """The two ends of a TLS connection within this process."""
    contexts = server.get_listen_args("scheduler"), client.get_connection_args("worker")
    ends = []
    for plain, arguments in zip(socket.socketpair(), contexts, strict=True):
        plain.setblocking(False)
        context = arguments["ssl_context"]
        ends.append(context.wrap_socket(plain, server_side=not ends, do_handshake_on_connect=False))
    for end in ends * 3:
        with contextlib.suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return ends


@pytest.mark.parametrize("preloaded", [False, True])
def test_a_closed_connection_leaves_the_others_whole(monkeypatch, preloaded):
    """Plain sockets fail this under Python 3.13 with OpenSSL 3.6."""
    security = tls.security_of(*tls.new_certificate())
    if preloaded:
        monkeypatch.setattr(ssl.SSLContext, "sslsocket_class", ssl.SSLSocket)
        tls.dask_setup(None)
        security = Security.temporary()
    (left, gone), (one, other) = connected(security, security), connected(security, security)
    with left, one, other:
        gone.close()
        with pytest.raises(OSError):
            left.send(b"anyone there?")
        with pytest.raises(ssl.SSLWantReadError):
            one.recv_into(bytearray(1))
        other.send(b"x")
        assert one.recv(1) == b"x"


def test_another_run_cannot_connect():
    ours, theirs = (tls.security_of(*tls.new_certificate()) for _ in range(2))
    with pytest.raises(ssl.SSLCertVerificationError):
        connected(ours, theirs)


def test_a_node_whose_clock_lags_accepts_the_certificate():
    certificate = x509.load_pem_x509_certificate(tls.new_certificate()[0].encode())
    lagging = datetime.datetime.now(datetime.UTC) - datetime.timedelta(minutes=30)
    assert certificate.not_valid_before_utc < lagging < certificate.not_valid_after_utc
