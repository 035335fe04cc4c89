"""A load generator on bare sockets, cheap enough to share two cores with the server that it measures."""

import contextlib
import gc
import itertools
import random
import re
import select
import socket
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import httpx
import numpy as np

CONNECTIONS = 32
_LENGTH = re.compile(rb"content-length: *(\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    url: str
    body: bytes
    content_type: str = "application/json"

    def connect(self) -> socket.socket:
        url = httpx.URL(self.url)
        connection = socket.create_connection((url.host, url.port or 80))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def encode(self) -> bytes:
        url = httpx.URL(self.url)
        head = (
            f"POST {url.raw_path.decode()} HTTP/1.1\r\nHost: {url.host}\r\n"
            f"Content-Type: {self.content_type}\r\nContent-Length: {len(self.body)}\r\n\r\n"
        )
        return head.encode() + self.body


def exchange(request: Request) -> tuple[float, bytes]:
    """Seconds from the first byte sent to the last one received, and the answer."""
    message = request.encode()
    with request.connect() as connection:
        start = time.perf_counter()
        connection.sendall(message)
        answer = _read_answer(connection)
        return time.perf_counter() - start, answer


def repeat(request: Request, count: Any) -> None:
    """One exchange after another until the process is ended, counted in a shared value."""
    while True:
        exchange(request)
        count.value += 1


def saturate(requests: Sequence[Request], seconds: float) -> int:
    """Keep every connection busy with these requests in turn, and count the answers."""
    messages, count = itertools.cycle([request.encode() for request in requests]), 0
    with _connections(requests[0]) as connections:
        for connection in connections:
            connection.sendall(next(messages))
        busy, end = set(connections), time.perf_counter() + seconds
        while busy:
            for connection in _readable(list(busy), None):
                _read_answer(connection)
                count += 1
                if time.perf_counter() < end:
                    connection.sendall(next(messages))
                else:
                    busy.remove(connection)
    return count


def p99_ms(requests: Sequence[Request], per_second: float, seconds: float) -> float:
    """Latency under Poisson arrivals. It counts from when a request was due, so a stall hides nothing."""
    messages = itertools.cycle([request.encode() for request in requests])
    rng, latencies = random.Random(0), []
    gaps = [rng.expovariate(per_second) for _ in range(int(per_second * seconds))]
    with _connections(requests[0]) as connections:
        idle, sent = deque(connections), dict[socket.socket, float]()
        due = deque((time.perf_counter() + 0.05 + np.cumsum(gaps)).tolist())
        while due or sent:
            while due and idle and due[0] <= time.perf_counter():
                connection = idle.popleft()
                sent[connection] = due.popleft()
                connection.sendall(next(messages))
            wait_s = max(0, due[0] - time.perf_counter()) if due and idle else None
            for connection in _readable(list(sent), wait_s):
                _read_answer(connection)
                latencies.append(time.perf_counter() - sent.pop(connection))
                idle.append(connection)
    return 1e3 * float(np.percentile(latencies, 99))


@contextlib.contextmanager
def _connections(request: Request) -> Iterator[list[socket.socket]]:
    with contextlib.ExitStack() as stack:
        gc.disable()  # a pause here would count as the server's
        stack.callback(gc.enable)
        yield [stack.enter_context(request.connect()) for _ in range(CONNECTIONS)]


def _readable(connections: list[socket.socket], wait_s: float | None) -> list[socket.socket]:
    ready: list[socket.socket] = select.select(connections, [], [], 60 if wait_s is None else wait_s)[0]
    if not ready and wait_s is None:
        raise TimeoutError("The server has not answered for a minute.")
    return ready


def _read_answer(connection: socket.socket) -> bytes:
    head, _, body = connection.recv(65536).partition(b"\r\n\r\n")
    length = _LENGTH.search(head)
    if length is None or not head.startswith(b"HTTP/1.1 200"):
        raise RuntimeError(f"A request failed: {head!r} {body[:300]!r}")
    missing = int(length[1]) - len(body)
    return body + connection.recv(missing, socket.MSG_WAITALL) if missing else body
