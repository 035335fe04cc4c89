"""uvicorn's HTTP connection, with a limit on a request's head, errors in JSON, and one write for an answer."""

import asyncio
import select
from typing import Any

import msgspec
from uvicorn.protocols.http.flow_control import HIGH_WATER_LIMIT
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

MAX_HEAD_BYTES = 1 << 18
CLOSE_AGAIN_S = 1.0


class _PairedWrites:
    """A transport that sends an answer's head with its body. Two packets cost a small request a fifth more."""

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport, self._loop = transport, loop
        self._head: bytes | None = None
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if self._head is not None:
            self._flush(data)
        elif data.startswith(b"HTTP/1.1 "):
            self._head = data
            self._loop.call_soon(self._flush)  # for a head that nothing follows
        else:
            self._transport.write(data)

    def close(self) -> None:
        self._flush()
        if not self._is_sending_over_tls():
            self._transport.close()
            return
        # TLS drops what is unsent 30 s after a close, and a slow link needs longer for a large answer.
        self._transport.pause_reading()
        self.is_closing = lambda: True
        self._loop.call_later(CLOSE_AGAIN_S, self.close)

    def _is_sending_over_tls(self) -> bool:
        """The socket tells: a TLS transport does not count the bytes that it has already encrypted."""
        if self._transport.is_closing() or self._transport.get_extra_info("sslcontext") is None:
            return False
        if (sock := self._transport.get_extra_info("socket")) is None or sock.fileno() < 0:
            return False
        room = select.poll()
        room.register(sock.fileno(), select.POLLOUT)
        return not room.poll(0)

    def _flush(self, body: bytes = b"") -> None:
        head, self._head = self._head, None
        if head is not None and not self.is_closing():
            self._transport.writelines((head, body) if body else (head,))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class BoundedHttp(HttpToolsProtocol):
    _head_bytes: int | None = 0  # none while a body arrives

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.transport = _PairedWrites(transport, self.loop)  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes and self._head_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
            self._refuse("413 Content Too Large", "too_large", "The headers are too long; send fewer.")

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if len(body) > HIGH_WATER_LIMIT and not self.cycle.body:
            self.cycle.body = b""  # type: ignore[assignment]  # in a bytearray, the chunk would be copied twice
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()

    def send_400_response(self, msg: str) -> None:
        detail = "The request is not valid HTTP; check for https:// in place of http://, or an overlong URL."
        self._refuse("400 Bad Request", "bad_request", detail)

    def _refuse(self, status: str, code: str, detail: str) -> None:
        body = msgspec.json.encode({"code": code, "detail": detail})
        headers = f"content-type: application/json\r\ncontent-length: {len(body)}\r\nconnection: close"
        self.transport.write(f"HTTP/1.1 {status}\r\n{headers}\r\n\r\n".encode() + body)
        self.transport.close()
