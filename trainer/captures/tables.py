"""Text files as rows of cells."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence

from trainer.captures.recordings.sources import Source
from trainer.captures.text import encoding_of, key_of
from trainer.errors import InputError

SEPARATORS = ("\t", ";", "|", ",", " ")
_LONGEST_LINE = 2**26

Row = tuple[int, list[str]]  # a line number and its cells


def lines_of(source: Source) -> Iterator[str]:
    with io.TextIOWrapper(source.stream(), encoding_of(source.head(2**16)), errors="replace") as text:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise InputError("too_large", "A line is too long; write one snapshot on each line.")
            yield line.strip("\n\x1a\ufeff")


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without empty ones at its end."""
    if separator == " ":
        quoted = '"' in line
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if quoted else line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_blank(line: str) -> bool:
    return not line.strip(' \t;,|"\xa0')


def read_records(
    source: Source, columns: Mapping[str, Sequence[str]], required: Sequence[Sequence[str]]
) -> Iterator[tuple[int, dict[str, str] | None]]:
    """Each line below the header, as {column: cell}, or None if it has more cells than the header.

    `columns` gives the spellings of each column; the header has one column of each list in `required`.
    """
    names = {spelling: name for name, spellings in columns.items() for spelling in spellings}
    header: list[str | None] = []
    separator = ""
    for number, line in enumerate(lines_of(source), 1):
        if is_blank(line):
            continue
        if not header:
            for separator in SEPARATORS:
                found = [names.get(key_of(cell)) for cell in split(line.lstrip("#% "), separator)]
                if all(set(choices) & set(found) for choices in required):
                    header = found
                    break
            if repeated := [name for name in header if name and header.count(name) > 1]:
                raise InputError("bad_table", f"Line {number} has two columns for {repeated[0]}; keep one.")
            continue
        cells = split(line, separator)
        comment = line.lstrip().startswith("#") and len(cells) < len(required)
        if comment or [names.get(key_of(cell)) for cell in cells] == header:
            continue
        record = {name: cell for name, cell in zip(header, cells, strict=False) if name and cell}
        yield number, record if len(cells) <= len(header) else None
    if not header:
        wanted = ", ".join(" or ".join(choices) for choices in required)
        raise InputError("bad_table", f"No line is a header with these columns: {wanted}; add one.")


def refuse_rows(problems: Sequence[str]) -> None:
    """Raise one error for all bad rows, so that a file is mended in one go."""
    if problems:
        more = f"; and {len(problems) - 20} more" if len(problems) > 20 else ""
        raise InputError("bad_table", f"Mend or remove these rows: {'; '.join(problems[:20])}{more}.")
