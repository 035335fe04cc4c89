"""The settings by which an agent or a command finds a coordinator, checked before any use."""

import ssl
from pathlib import Path
from urllib.parse import urlsplit

import certifi

from trainer.errors import InputError


def check_server(server: str) -> str:
    """The address, with no slash at its end. A password or query in it would end up in logs."""
    server = server.strip().rstrip("/")
    try:
        url = urlsplit(server)
        sound = (
            url.scheme in ("http", "https") and url.hostname and url.hostname.encode("idna") and url.port != 0
        )
    except ValueError:
        sound = False
    if not sound or not server.isprintable() or set(server) & set("@?# "):
        raise InputError("bad_server", "Write --server as https://HOST:PORT or http://HOST:PORT.")
    return server


def is_loopback(server: str) -> bool:
    return urlsplit(server).hostname in ("localhost", "127.0.0.1", "::1")


def check_token(token: str | None) -> str | None:
    token = (token or "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("bad_token", "A token is one line of ASCII characters: copy it again.")
    return token or None


def trust(ca_file: Path | None) -> ssl.SSLContext:
    """Only the authorities in `ca_file`; with none, the system's and the public ones."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if ca_file is None:  # a small image may have no store of its own
            context.load_verify_locations(certifi.where())
        return context
    except OSError as error:
        cause = "it holds none" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            "bad_ca_file", f"Cannot read certificates from {ca_file} ({cause}): give a PEM file."
        ) from None
