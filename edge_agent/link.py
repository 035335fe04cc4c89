"""One request and its answer, over a kept connection and through the environment's proxy."""

import socket
import ssl
import urllib.request
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import unquote, urlsplit

import urllib3
from urllib3.connection import HTTPSConnection

from trainer.errors import InputError
from trainer.federation.link import is_loopback
from trainer.federation.messages import MAX_WAIT_S

Answer = urllib3.BaseHTTPResponse
LinkError = urllib3.exceptions.HTTPError
Send = Callable[[str, str, dict[str, str], bytes], Answer]

# Each piece of a body must leave within the timeout, so a link of 3 kB/s is fast enough.
TIMEOUT_S, PIECE_BYTES = MAX_WAIT_S + 30, 1 << 17


class _TlsConnection(HTTPSConnection):
    def send(self, data: Any) -> None:
        try:
            super().send(data)
        except ssl.SSLEOFError as error:
            # A proxy may answer early and hang up. urllib3 reads that answer only after a broken pipe.
            raise BrokenPipeError(*error.args) from None


class _TlsPool(urllib3.HTTPSConnectionPool):
    ConnectionCls = _TlsConnection


def open_link(server: str, trusted: ssl.SSLContext) -> Send:
    """A function of method, route, headers and body. It follows no redirect and repeats nothing."""
    options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    if hasattr(socket, "TCP_SYNCNT"):  # give up on a silent host in seconds, to find it soon once it is back
        options.append((socket.IPPROTO_TCP, socket.TCP_SYNCNT, 3))
    if hasattr(socket, "TCP_NOTSENT_LOWAT"):  # or the wait for the answer starts with the body still queued
        options.append((socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, PIECE_BYTES))
    pools = _pools(server, ssl_context=trusted, socket_options=options, timeout=TIMEOUT_S, retries=False)
    pools.pool_classes_by_scheme = pools.pool_classes_by_scheme | {"https": _TlsPool}

    def send(method: str, route: str, headers: dict[str, str], body: bytes) -> Answer:
        headers = headers | {"Content-Length": str(len(body))}
        url = f"{server}/{route}"
        try:
            return pools.urlopen(method, url, redirect=False, headers=headers, body=_pieces(body))
        except (ValueError, OverflowError, MemoryError) as error:  # an answer that states an absurd length
            raise LinkError from error

    return send


def _pieces(body: bytes) -> Iterator[memoryview]:
    return (memoryview(body)[start : start + PIECE_BYTES] for start in range(0, len(body), PIECE_BYTES))


def _pools(server: str, **options: object) -> urllib3.PoolManager:
    url, proxies = urlsplit(server), urllib.request.getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    if not proxy or is_loopback(server) or urllib.request.proxy_bypass(url.netloc):
        return urllib3.PoolManager(**options)  # type: ignore[arg-type]
    try:
        address = urllib3.util.parse_url(proxy if "://" in proxy else f"http://{proxy}")
        login = urllib3.make_headers(proxy_basic_auth=address.auth and unquote(address.auth))
        return urllib3.ProxyManager(address._replace(auth=None).url, proxy_headers=login, **options)  # type: ignore[arg-type]
    except ValueError:  # its text may hold the proxy's password
        raise InputError(
            "bad_proxy", f"Write {url.scheme.upper()}_PROXY or ALL_PROXY as http://HOST:PORT, or unset it."
        ) from None
