"""The one error that bad input raises."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. `code` is stable; `detail` names the cause and the way out."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


def describe(error: InputError | OSError) -> str:
    """One line for a terminal, without Python's `[Errno 2]`."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename!r}." if error.filename else f"{error.strerror}."
    return str(error)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that only one of the project's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            "missing_extra",
            f"This needs the '{extra}' extra: run pip install '.[{extra}]' in a clone of FedDoA.",
        ) from error
