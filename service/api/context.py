"""What a worker holds for its routes, and who may call them."""

import hmac
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Path, Request
from starlette.types import Scope

from service.coordinator.access import is_token
from service.coordinator.driver import Driver
from service.coordinator.postbox import Postbox
from service.coordinator.waiting_room import WaitingRoom
from service.pool import Pool
from service.serving.models import LoadedModels
from service.settings import Settings
from service.store.database import Database
from trainer.errors import InputError
from trainer.federation.recipe import NAME_PATTERN

Number = Annotated[int, Path(ge=0, lt=2**31)]
ModelName = Annotated[str, Path(pattern=NAME_PATTERN)]


@dataclass(frozen=True)
class Context:
    """This is `app.state`."""

    settings: Settings
    admin_sha256: str
    database: Database
    pool: Pool
    models: LoadedModels
    waiting_room: WaitingRoom
    driver: Driver
    postbox: Postbox

    async def catch_up(self) -> None:
        """Before an admin hears of a change, this worker acts on it. The others follow the revision."""
        self.waiting_room.notify()
        await self.models.refresh_now()


def context_of(request: Request) -> Context:
    return request.app.state


def require_estimate_token(context: Context, scope: Scope) -> None:
    """The admin's token passes too."""
    if expected := context.settings.estimate_token:
        token = token_of(scope)
        if not (
            hmac.compare_digest(token.encode(), expected.encode()) or is_token(token, context.admin_sha256)
        ):
            raise _unauthorized("estimate")


async def _admit_estimate(request: Request) -> None:
    require_estimate_token(context_of(request), request.scope)


async def _admit_admin(request: Request) -> None:
    if not is_token(token_of(request.scope), context_of(request).admin_sha256):
        raise _unauthorized("admin")


ESTIMATE_ACCESS = Depends(_admit_estimate)
ADMIN_ACCESS = Depends(_admit_admin)


def token_of(scope: Scope) -> str:
    """Empty if the request has none."""
    header = next((value for name, value in scope["headers"] if name == b"authorization"), b"")
    scheme, _, token = header.decode("latin-1").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def _unauthorized(kind: str) -> InputError:
    return InputError(
        "unauthorized", f"This route needs the {kind} token; send `Authorization: Bearer TOKEN`."
    )
