"""Small requests that arrive together are estimated as one batch.

Most of what one capture costs is the overhead of array calls, which a batch pays once. No request waits for
another to arrive: an idle server answers each alone, and batches grow with the load.
"""

import asyncio
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from service.serving.answers import Asked, Estimates, Served, estimate_captures
from service.serving.query import Query
from trainer.captures.capture_set import CaptureSet

ENOUGH = 32  # requests, past which a batch saves little more


class _Request(NamedTuple):
    query: Query
    served: Served
    asked: Asked
    result: asyncio.Future[Estimates]


_waiting: dict[Hashable, list[_Request]] = {}


def estimate_joined(query: Query, served: Served, asked: Asked) -> asyncio.Future[Estimates]:
    loop, captures = asyncio.get_running_loop(), asked.reading.captures
    known = captures.noise_covariance is None, captures.n_snapshots is None, captures.frequency_hz is None
    kind = loop, query.text, served.reference, asked.array, captures.size, known
    if kind not in _waiting:
        _waiting[kind] = []
        loop.call_soon(_gather, loop, kind, 1)
    request = _Request(query, served, asked, loop.create_future())
    _waiting[kind].append(request)
    return request.result


def _gather(loop: asyncio.AbstractEventLoop, kind: Hashable, n_before: int) -> None:
    """While each turn of the loop brings more, others are being parsed already, and may as well join."""
    if n_before < (n := len(_waiting[kind])) < ENOUGH:
        loop.call_soon(_gather, loop, kind, n)
    else:
        _settle(kind)


def _settle(kind: Hashable) -> None:
    requests = [request for request in _waiting.pop(kind) if not request.result.cancelled()]
    joined = _estimate_together(requests) if len(requests) > 1 else None
    start = 0
    for query, served, asked, result in requests:
        captures = asked.reading.captures
        own = joined and joined[start : start + len(captures)]
        start += len(captures)
        try:
            # An error names its item, so it must come from the request's own numbering.
            if not own or any("error" in item for item in own):
                own = estimate_captures(query, served, asked.array, captures, query.question.partial)
            result.set_result(own)
        except Exception as error:
            result.set_exception(error)


def _estimate_together(requests: list[_Request]) -> Estimates | None:
    query, served, asked, _ = requests[0]
    columns = {
        name: np.concatenate([getattr(request.asked.reading.captures, name) for request in requests])
        for name in ("covariance", "noise_covariance", "n_snapshots", "frequency_hz")
        if getattr(asked.reading.captures, name) is not None
    }
    try:
        return estimate_captures(query, served, asked.array, CaptureSet(**columns), partial=True)
    except Exception:  # each alone then shows whose it is
        return None
