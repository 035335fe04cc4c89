"""How commands turn paths and an array into captures."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated

import typer

from trainer.arrays.geometry import Array
from trainer.captures.options import ReadOptions, array_for, size_of, sound_remark
from trainer.captures.reading import Reading, read_recordings
from trainer.captures.text import shown

ArrayFlag = Annotated[
    str | None,
    typer.Option(
        "--array", metavar="ARRAY", help="Such as ula:8, ula:4:0.25m, uca:5:0.33:cw or a JSON list."
    ),
]


def load(paths: Sequence[Path], array: str | Array, options: ReadOptions) -> tuple[Reading, Array]:
    """All captures of the paths, and the array in wavelengths. What reading reveals goes to stderr."""
    reading = read_recordings(paths, sized(options, array))
    print_notes(reading)
    return reading, resolved(array, reading, options)


def sized(options: ReadOptions, array: str | Array) -> ReadOptions:
    return replace(options, n_elements=size_of(array) if isinstance(array, str) else array.size)


def resolved(array: str | Array, reading: Reading, options: ReadOptions) -> Array:
    if not isinstance(array, str):
        return array
    if remark := sound_remark(array, reading.captures, options):
        _note_once(remark)
    return array_for(array, reading.captures, options)


@cache
def _note_once(text: str) -> None:
    print(f"Note: {text}", file=sys.stderr)


def print_notes(reading: Reading) -> None:
    for note, rows in reading.rows_by_note().items():
        where = "" if note.code == "unlisted_files" else f"{shown(reading.files[rows[0]])}: "
        print(f"Warning: {where}{note.message}", file=sys.stderr)
