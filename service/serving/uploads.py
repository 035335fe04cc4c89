"""The files of a multipart body. They stay in memory, and their names never reach a file system."""

import io
import math
from typing import Any

from python_multipart import FormParser
from python_multipart.multipart import parse_options_header

from trainer.errors import InputError

MAX_FILES = 256  # a SigMF pair for each of 64 channels, and more

_EXAMPLE = "as curl -F file=@capture.npy does"


def split_upload(content_type: bytes, body: bytes) -> list[tuple[str, bytes]]:
    """(name, content) of each field `file`."""
    files: list[tuple[str, bytes]] = []
    ended = []

    def add(field: bytes | None, name: bytes | None, content: bytes) -> None:
        if field != b"file":
            raise InputError("bad_upload", "The form has a field other than file; put options in the query.")
        if len(files) == MAX_FILES:
            raise InputError("too_large", f"The form has more than {MAX_FILES} files; send fewer at a time.")
        files.append(((name or b"file").decode(errors="replace"), content))

    def on_file(file: Any) -> None:
        assert isinstance(file.file_object, io.BytesIO)
        add(file.field_name, file.file_name, file.file_object.getvalue())

    try:
        parser = FormParser(
            "multipart/form-data",
            on_field=lambda field: add(field.field_name, None, field.value or b""),
            on_file=on_file,
            on_end=lambda: ended.append(True),
            boundary=parse_options_header(content_type)[1].get(b"boundary"),
            config={"MAX_MEMORY_FILE_SIZE": math.inf},
        )
        parser.write(body)
    except InputError:
        raise
    except ValueError:
        raise InputError(
            "bad_upload", f"The body is not a valid multipart form; send it {_EXAMPLE}."
        ) from None
    if not ended:
        raise InputError("bad_upload", f"The multipart form is cut short; send all of it, {_EXAMPLE}.")
    if not files:
        raise InputError("bad_upload", f"The form has no field named file; add one, {_EXAMPLE}.")
    return files
