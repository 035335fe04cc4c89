"""`feddoa serve`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from service.settings import load_settings

StateDir = Annotated[
    Path | None, Option(help="Holds the SQLite database and generated tokens.", show_default="feddoa-state")
]
DatabaseUrl = Annotated[
    str | None,
    Option(metavar="URL", help="postgresql://USER@HOST/NAME", show_default="SQLite in the state folder"),
]


def serve(
    host: Annotated[
        str | None, Option(help="0.0.0.0 lets other machines in.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[int | None, Option(help="0 takes a free one.", show_default="8000")] = None,
    state_dir: StateDir = None,
    database: DatabaseUrl = None,
    workers: Annotated[int | None, Option(help="Processes that answer requests.", show_default="1")] = None,
    tls_cert: Annotated[Path | None, Option(help="Serve HTTPS with this PEM certificate chain.")] = None,
    tls_key: Annotated[Path | None, Option(help="Its private key.")] = None,
) -> None:
    """Run the coordinator.

    Each flag is also a variable: --state-dir is FEDDOA_STATE_DIR.
    FEDDOA_ADMIN_TOKEN and FEDDOA_ENROLL_TOKEN are generated where unset.
    FEDDOA_ESTIMATE_TOKEN closes /estimate.
    """
    flags = dict(locals())
    from service.api import server  # not for --help

    server.serve(load_settings(**flags))
