"""What a check reports."""

from collections.abc import Iterable
from dataclasses import dataclass

from trainer.captures.text import shown


@dataclass(frozen=True)
class Finding:
    code: str
    message: str  # the cause, and what to do
    fault: bool = True  # otherwise a remark on data that can be used as it is


def listed(names: Iterable[object], most: int = 5) -> str:
    words = [shown(str(name)) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
