"""Who answers `feddoa estimate`: this process, with or without a model file, or a coordinator."""

import json
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from trainer.arrays.geometry import Array, parse_array
from trainer.captures.capture_set import CaptureSet
from trainer.errors import InputError

if TYPE_CHECKING:
    from service.cli.client import Client
    from trainer.estimation.model import Model

Answer = dict[str, Any]  # that of /estimate


@dataclass
class Local:
    question: dict[str, Any]  # the keywords of `estimate`
    path: Path | None = None
    follow: bool = False  # take up a new model when the file is replaced
    _model: "Model | None" = field(default=None, init=False)
    _stamp: tuple[int, int] | None = field(default=None, init=False)

    def model_array(self) -> Array | None:
        model = self._current()
        return model.array if model else None

    def answer(self, captures: CaptureSet, array: Array | None) -> Answer:
        from trainer.estimation.answer import estimate

        model = self._current()
        if model and array and not array.matches(model.array):
            raise InputError(
                "wrong_array", f"The model is for the array {model.array.spec}; leave out --array."
            )
        estimates = estimate(captures, model=model, array=None if model else array, **self.question)
        return {"model": self.path.name if self.path else None, "estimates": estimates}

    def _current(self) -> "Model | None":
        if self.path is None or (self._model and not self.follow):
            return self._model
        from trainer.estimation.model import load_model

        try:
            status = self.path.stat()
            if (stamp := (status.st_ino, status.st_mtime_ns)) != self._stamp:
                self._stamp = stamp
                self._model = load_model(self.path.read_bytes())
        except (OSError, InputError) as error:
            cause = f"{error.strerror}; check the path." if isinstance(error, OSError) else error.detail
            if self._model is None:
                raise InputError("bad_model", f"{self.path}: {cause}") from None
            if self._stamp is not None and isinstance(error, InputError):
                print(f"Warning: keeping the model read before. {cause}", file=sys.stderr)
        return self._model


@dataclass
class Remote:
    """Files are read here and only covariances travel, so a recording of any length can be sent."""

    client: "Client"
    question: dict[str, Any]  # the query of /estimate
    follow: bool = False  # otherwise all captures get the version that answered first

    def model_array(self) -> Array | None:
        name = (self.question["model"] or "default").partition(":")[0]
        return parse_array(self.client.get(f"/models/{quote(name, safe='')}")["array"])

    def answer(self, captures: CaptureSet, array: Array | None) -> Answer:
        query = {**self.question, "array": array and array.spec}
        response = self.client.request(
            "POST",
            "/estimate",
            params={key: value for key, value in query.items() if value},
            content=_body(captures),
            headers={"Content-Type": "application/json"},
        )
        answer: Answer = response.json()
        if not self.follow:
            self.question["model"] = answer["model"]
        return answer


def _body(captures: CaptureSet) -> str:
    body = {}
    for name, values in captures.columns().items():
        if name.endswith("covariance"):
            body[name] = {"real": values.real.tolist(), "imag": values.imag.tolist()}
        elif name in ("n_snapshots", "frequency_hz"):
            body[name] = values.tolist()
    return json.dumps(body, separators=(",", ":"))
