"""How commands reach a coordinator."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import httpx
import typer

from service.settings import DEFAULT_STATE_DIR, read_token
from trainer.errors import InputError
from trainer.federation.link import check_server, check_token, is_loopback, trust

DEFAULT_SERVER = "http://127.0.0.1:8000"


class Unavailable(InputError):
    """No answer now; there may be one later."""


@dataclass(frozen=True)
class Client:
    http: httpx.Client

    def request(self, method: str, route: str, **options: Any) -> httpx.Response:
        """A successful answer. Any other outcome is an InputError in the coordinator's words."""
        try:
            response = self.http.request(method, route, **options)
        except httpx.RequestError as error:
            cause = str(error) or type(error).__name__
            if "CERTIFICATE_VERIFY_FAILED" in cause:
                raise InputError(
                    "untrusted", f"The certificate of {self.http.base_url} is not trusted: give --ca-file."
                ) from None
            raise Unavailable(
                "unreachable",
                f"No answer from {self.http.base_url} ({cause}): start `feddoa serve`, or check --server.",
            ) from None
        is_ours = response.headers.get("content-type", "").startswith("application/")
        if response.status_code == 204 or (response.is_success and is_ours):
            return response
        kind = Unavailable if response.status_code >= 500 else InputError
        try:
            answer = response.json()
            code, detail = answer["code"], answer["detail"]
        except (ValueError, KeyError, TypeError):
            code = "bad_server"
            detail = (
                f"{self.http.base_url} answers HTTP {response.status_code}, and not as a coordinator does."
            )
        raise kind(code, detail)

    def get(self, route: str, **query: Any) -> Any:
        return self.request("GET", route, params=query).json()


def connect(server: str, token: str | None = None, ca_file: Path | None = None) -> Client:
    server, token = check_server(server), check_token(token)
    return Client(
        httpx.Client(
            base_url=server,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            verify=trust(ca_file),
            timeout=httpx.Timeout(120, connect=10),
            trust_env=not is_loopback(server),  # no proxy can reach that
        )
    )


def _flag(name: str, text: str) -> Any:
    return typer.Option(envvar=f"FEDDOA_{name}", help=text, rich_help_panel="Coordinator")


def _connect_admin(
    *,
    server: Annotated[str, _flag("SERVER", "Its URL.")] = DEFAULT_SERVER,
    admin_token: Annotated[
        str | None, _flag("ADMIN_TOKEN", "By default, the one in its state folder.")
    ] = None,
    state_dir: Annotated[Path | None, _flag("STATE_DIR", "Its state folder, if on this machine.")] = None,
    ca_file: Annotated[Path | None, _flag("CA_FILE", "The certificates to trust, as PEM.")] = None,
) -> Client:
    # A token that merely lies in the working folder goes to no other machine.
    if not admin_token and (state_dir or is_loopback(check_server(server))):
        admin_token = read_token(state_dir or DEFAULT_STATE_DIR, "admin")
    if not admin_token:
        raise InputError(
            "no_token",
            "The admin token is needed: set FEDDOA_ADMIN_TOKEN, or give the coordinator's --state-dir.",
        )
    return connect(server, admin_token, ca_file)


def as_admin(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's first parameter, a Client, into the flags that find the coordinator."""
    flags = inspect.signature(_connect_admin).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def with_client(**values: Any) -> None:
        client = _connect_admin(**{name: values.pop(name) for name in flags})
        with client.http:
            command(client=client, **values)

    parameters = [*own, *flags.values()]
    with_client.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_client.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_client
