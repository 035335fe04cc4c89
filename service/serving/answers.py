"""From a request's body to the bytes of its answer. The same steps run on the request loop and in the pool."""

import contextlib
import gc
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from service.serving.query import Query
from service.serving.uploads import split_upload
from trainer.arrays.geometry import Array
from trainer.captures.capture_set import CaptureSet
from trainer.captures.checks import capture_set
from trainer.captures.json_body import Faults, read_json
from trainer.captures.options import array_for, size_of
from trainer.captures.reading import Reading, apply_options, read_npy, read_upload
from trainer.errors import InputError
from trainer.estimation.answer import estimate
from trainer.estimation.model import Model

MAX_BATCH = 100_000
MAX_SPECTRA = 10_000
MOST_THREADS, FEWEST_FOR_A_THREAD = 4, 512

# The other reading options say how to take a file apart, which JSON and npy bodies leave no doubt about.
BODY_OPTIONS = frozenset({"n_snapshots", "frequency_hz", "speed_m_s", "channels", "conjugate", "heading_deg"})

Estimates = list[dict[str, Any]]

_encode = msgspec.json.Encoder().encode


class Body(NamedTuple):
    content_type: bytes
    content: bytes

    @property
    def is_upload(self) -> bool:
        return self.content_type[:10].lower() == b"multipart/"


class Served(NamedTuple):
    """The model that answers, if any, with the device's calibration and what must be said about that."""

    reference: str | None = None
    model: Model | None = None
    calibration: np.ndarray | None = None
    warning: dict[str, str] | None = None


class Asked(NamedTuple):
    reading: Reading
    array: Array | None
    faults: Faults  # items that could not even be read


def answer(query: Query, served: Served, body: Body) -> bytes:
    asked = read(query, served, body)
    gc.disable()  # estimates hold no cycles, and searching a batch of them for any takes longer than making it
    try:
        return encode(query, served, asked, _estimate_on_cores(query, served, asked))
    finally:
        gc.enable()


def read(query: Query, served: Served, body: Body) -> Asked:
    question, faults = query.question, Faults()
    if body.is_upload:
        size = served.model.array.size if served.model else size_of(question.array or "")
        reading = read_upload(split_upload(*body), replace(query.options, n_elements=size))
    else:
        reading = Reading(_read_captures(query, body, faults if question.partial else None), [], {})
    require_bounded(len(reading.captures), question.spectrum)

    array = None if question.array is None else array_for(question.array, reading.captures, query.options)
    return Asked(reading, array, faults)


def estimate_captures(
    query: Query, served: Served, array: Array | None, captures: CaptureSet, partial: bool
) -> Estimates:
    question = query.question
    return estimate(
        captures,
        model=served.model,
        estimator=question.estimator,
        array=array,
        calibration=served.calibration,
        sources="auto" if question.sources == "auto" else int(question.sources),
        spectrum=question.spectrum,
        partial=partial,
        forward_backward=question.forward_backward,
        smoothing=question.smoothing,
    )


def encode(query: Query, served: Served, asked: Asked, estimates: Estimates) -> bytes:
    for row, fault in asked.faults.items():
        estimates[row] = estimates[row] | {"error": {"code": fault.code, "detail": fault.detail}}
    estimates = asked.reading.annotate(estimates, query.options)
    if served.warning is not None:
        for item in estimates:
            if "error" not in item:
                item["warnings"] = [*item["warnings"], served.warning]
    return _encode({"model": served.reference, "estimates": estimates})


def _estimate_on_cores(query: Query, served: Served, asked: Asked) -> Estimates:
    """A large batch is shared among a few threads: onnxruntime and most of numpy let the others run."""
    captures = asked.reading.captures
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if (n_threads := min(cores, MOST_THREADS, len(captures) // FEWEST_FOR_A_THREAD)) > 1:
        step = -(-len(captures) // n_threads)
        parts = [captures.take(slice(start, start + step)) for start in range(0, len(captures), step)]
        with contextlib.suppress(InputError), ThreadPoolExecutor(n_threads) as threads:
            found = threads.map(
                lambda part: estimate_captures(query, served, asked.array, part, False), parts
            )
            return [item for estimates in found for item in estimates]
    # An error names its item, so it must come from the whole batch's numbering.
    return estimate_captures(query, served, asked.array, captures, query.question.partial)


def _read_captures(query: Query, body: Body, faults: Faults | None) -> CaptureSet:
    if not query.reading_keys <= BODY_OPTIONS:
        key = min(query.reading_keys - BODY_OPTIONS)
        raise InputError(
            "bad_query", f"The query's {key} is for files; send one as the multipart field file."
        )
    if not body.content:
        raise InputError("empty", "The body is empty; send a covariance as JSON or npy, or a file.")
    # Clients mislabel bodies (curl -d calls JSON a form), so the content decides where it can.
    if body.content.startswith(b"\x93NUMPY") or b"npy" in body.content_type.lower():
        captures = capture_set(read_npy(body.content))
    else:
        captures = read_json(body.content, query.options.n_snapshots, faults)
    return apply_options(captures, query.options) if query.reading_keys else captures


def require_bounded(n: int, spectrum: bool) -> None:
    if n > (limit := MAX_SPECTRA if spectrum else MAX_BATCH):
        what = "captures with their spectra" if spectrum else "captures"
        raise InputError("too_large", f"A request holds at most {limit:,} {what}; send them in parts.")
