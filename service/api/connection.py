"""uvicorn's HTTP parser, with a limit on a request's head and with errors in JSON."""

import msgspec
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

MAX_HEAD_BYTES = 1 << 18


class BoundedHttp(HttpToolsProtocol):
    _head_bytes: int | None = 0  # none while a body arrives

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes and self._head_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
            self._refuse("413 Content Too Large", "too_large", "The headers are too long; send fewer.")

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        super().on_headers_complete()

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
