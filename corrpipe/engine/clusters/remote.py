"""Joining a scheduler that is already running."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from distributed import Client, Security
from distributed.comm import connect

from corrpipe.core.errors import ClusterError

_PATIENCE_S = 15


def join(address: str, tls_files: tuple[str, str, str] | None) -> Client:
    """Without `tls_files` (authority, certificate, key), Dask's own configuration applies."""

    async def knock() -> None:
        comm = await connect(address, _PATIENCE_S, **security.get_connection_args("client"))
        await comm.close()

    try:
        security = Security()
        if tls_files:
            authority, certificate, key = tls_files
            security = Security(
                True, tls_ca_file=authority, tls_client_cert=certificate, tls_client_key=key
            )
        # A Client that fails to connect hangs as it is collected, so try a bare connection first.
        # In a thread, because a notebook's own event loop may be running in this one.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, knock()).result()
        return Client(address, security=security, set_as_default=False, timeout=_PATIENCE_S)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"cannot join the scheduler at {address} (check the address and TLS files): {error}"
        ) from None
