"""A run as far as it has come, and its form on disk."""

import json
from dataclasses import asdict, dataclass, field

import numpy as np

from trainer.federation.state import State
from trainer.federation.weights import decode_state, encode_state, read_metadata
from trainer.studies.runs import Run

# One row for each round. The three scores are NaN in a round that was not scored.
HISTORY = ("loss", "cpu_s", "accuracy", "msae", "soft_msae")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    run: Run
    rounds: int  # how many the run is to have
    history: np.ndarray = field(default_factory=lambda: np.empty((0, len(HISTORY))))
    state: State = field(default_factory=dict)
    privates: dict[str, State] = field(default_factory=dict)

    @property
    def diverged(self) -> bool:
        return not np.isfinite(self.column("loss")).all()

    @property
    def rounds_left(self) -> int:
        return 0 if self.diverged else self.rounds - len(self.history)

    def column(self, name: str) -> np.ndarray:
        return self.history[:, HISTORY.index(name)]


def encode(checkpoint: Checkpoint) -> bytes:
    tensors = {"history": checkpoint.history}
    for owner, state in {"global": checkpoint.state, **checkpoint.privates}.items():
        tensors |= {f"{owner}/{name}": value for name, value in state.items()}
    return encode_state(
        tensors, {"run": json.dumps(asdict(checkpoint.run)), "rounds": str(checkpoint.rounds)}
    )


def decode(data: bytes) -> Checkpoint:
    tensors, metadata = decode_state(data), read_metadata(data)
    history = tensors.pop("history")
    states: dict[str, State] = {}
    for key, value in tensors.items():
        owner, _, name = key.partition("/")
        states.setdefault(owner, {})[name] = value
    run = Run(**json.loads(metadata["run"]))
    return Checkpoint(run, int(metadata["rounds"]), history, states.pop("global", {}), states)
