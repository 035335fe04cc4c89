"""The coordinator, as a device sees it. Each call is repeated until it has an answer."""

import logging
import random
import ssl
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from time import monotonic, sleep
from typing import TypeVar

import msgspec
import numpy as np

from edge_agent.link import Answer, LinkError, open_link
from trainer.errors import InputError
from trainer.federation import messages
from trainer.federation.messages import Calibration, Decline, Enrollment, Presence, Receipt, Task, Work
from trainer.federation.state import State
from trainer.federation.weights import decode_state

T = TypeVar("T")

log = logging.getLogger(__name__)

FIRST_DELAY_S, LONGEST_DELAY_S = 0.25, 15.0
LOG_EVERY_S = 600
CLOCK_FAULTS = (9, 10)  # OpenSSL's "not yet valid" and "expired": a device's clock may be set later
JSON, BINARY = "application/json", "application/octet-stream"


class Refused(InputError):
    """The coordinator understood the request and said no. Status 0 is a server that is no coordinator."""

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.status = status


class _Error(msgspec.Struct):
    code: str
    detail: str


def backoff() -> Iterator[float]:
    """Endless growing delays in seconds, jittered so that a fleet does not come back all at once."""
    ceiling = FIRST_DELAY_S
    while True:
        yield random.uniform(ceiling / 2, ceiling)
        ceiling = min(1.5 * ceiling, LONGEST_DELAY_S)


class Coordinator:
    def __init__(self, server: str, token: str, trusted: ssl.SSLContext, proven: bool) -> None:
        """`proven` says that a coordinator has answered this device at that address before."""
        self.server = server
        self._token = token
        self._answered = proven
        self._send = open_link(server, trusted)

    def enroll(self, name: str, enroll_token: str) -> None:
        enrollment = Enrollment(name, messages.hash_token(self._token))
        self._request("POST", "enroll", bytes, messages.encode(enrollment), token=enroll_token)

    def work(self, presence: Presence) -> Work:
        read = partial(messages.decode, kind=Work)
        return self._request("POST", "work", read, messages.encode(presence), answer=JSON)

    def state(self, task: Task) -> State:
        return self._request("GET", f"{_route(task)}/state", decode_state)

    def post_update(self, run: int, number: int, body: bytes) -> Receipt:
        route = f"runs/{run}/rounds/{number}/update"
        return self._request("PUT", route, partial(messages.decode, kind=Receipt), body, BINARY, answer=JSON)

    def onnx(self, model: str) -> bytes:
        return self._request("GET", f"{_model_route(model)}/onnx", bytes)

    def post_calibration(self, task: Task, calibration: np.ndarray) -> None:
        body = messages.encode(Calibration(messages.to_gains(calibration)))
        self._request("PUT", f"{_route(task)}/calibration", bytes, body)

    def decline(self, task: Task, detail: str) -> None:
        self._request("POST", f"{_route(task)}/decline", bytes, messages.encode(Decline(detail[:2000])))

    def _request(
        self,
        method: str,
        route: str,
        read: Callable[[bytes], T],
        body: bytes = b"",
        body_type: str = JSON,
        *,
        token: str | None = None,
        answer: str = "application/",
    ) -> T:
        headers = {"Authorization": f"Bearer {token or self._token}", "Content-Type": body_type}
        delays, logged_at = backoff(), None
        while True:
            try:
                response = self._send(method, f"agent/{route}", headers, body)
            except LinkError as error:
                trouble, at_least_s = self._link_trouble(error), 0.0
            else:
                # A captive portal answers 200 to everything, with a page.
                if response.status == 204 or (
                    response.status == 200 and response.headers.get("content-type", "").startswith(answer)
                ):
                    # A link that is cut within the headers leaves what looks like an answer with no body.
                    with suppress(InputError):
                        content = read(response.data)
                        self._answered = True
                        if logged_at is not None:
                            log.info("The coordinator answers.")
                        return content
                    trouble, at_least_s = "its answer is cut short or garbled", 0.0
                else:
                    trouble, at_least_s = self._answer_trouble(response), _retry_after_s(response)
            if logged_at is None or monotonic() > logged_at + LOG_EVERY_S:
                log.warning("No service from %s (%s); trying until there is.", self.server, trouble)
                logged_at = monotonic()
            sleep(at_least_s + next(delays))

    def _link_trouble(self, error: LinkError) -> str:
        """Words for a fault that may pass. One that means a wrong setting is raised."""
        cause: BaseException = error
        while not isinstance(cause, OSError) and (deeper := cause.__cause__ or cause.__context__):
            cause = deeper
        if isinstance(cause, ssl.SSLCertVerificationError) and cause.verify_code not in CLOCK_FAULTS:
            return self._unless_first_contact(
                f"its certificate is not trusted: {cause.verify_message.rstrip('.')}",
                "give its authority's certificate as --ca-file, and use the host name that it was issued for",
            )
        if isinstance(cause, ssl.SSLError) and cause.reason in (
            "WRONG_VERSION_NUMBER",
            "RECORD_LAYER_FAILURE",
        ):
            return self._unless_first_contact("it does not speak TLS", "check --server, or use http://")
        trouble = str(cause).rstrip(".") or type(cause).__name__
        if isinstance(cause, ConnectionResetError) and not self._answered and self.server.startswith("http:"):
            trouble += "; a server with TLS needs https://"
        return trouble

    def _answer_trouble(self, response: Answer) -> str:
        """Words for an answer that may pass. A refusal is raised."""
        status = response.status
        try:
            error = msgspec.json.decode(response.data, type=_Error)
        except (msgspec.DecodeError, UnicodeError):
            error = None
        if status >= 500 or status in (408, 429):
            return error.detail if error else f"HTTP {status}"
        if error:
            self._answered = True
            raise Refused(status, error.code, error.detail)
        if status == 413:
            raise Refused(status, "too_large", "A proxy refused the body as too large: raise its limit.")
        return self._unless_first_contact(
            f"it answers HTTP {status}, and not as a coordinator does", "check --server"
        )

    def _unless_first_contact(self, trouble: str, way_out: str) -> str:
        """Once the coordinator has answered, the settings are right, and the fault is the network's."""
        if not self._answered:
            raise Refused(0, "bad_server", f"Cannot use {self.server}: {trouble}; {way_out}.")
        return f"{trouble}; if that lasts, {way_out}"


def _route(task: Task) -> str:
    if task.kind == "calibrate":
        return _model_route(str(task.model))
    return f"runs/{task.run}/rounds/{task.round}"


def _model_route(model: str) -> str:
    return "models/" + model.replace(":", "/")


def _retry_after_s(response: Answer) -> float:
    seconds = response.headers.get("retry-after", "")
    return min(float(seconds), 60) if seconds.isdecimal() else 0.0
