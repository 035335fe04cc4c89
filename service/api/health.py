"""Whether the server lives, and whether its database answers."""

import asyncio

import msgspec
from fastapi import APIRouter, Request, Response

from service.api.bodies import json_response
from service.api.context import context_of
from service.api.openapi import described
from service.store.database import Database, DatabaseAway
from service.store.revision import read_revision

READY_WITHIN_S = 3.0

router = APIRouter(prefix="/health", tags=["operation"])


class Health(msgspec.Struct):
    status: str


@router.get("/live", **described(Health))
async def live() -> Response:
    """The process answers."""
    return json_response(Health("live"))


@router.get("/ready", **described(Health))
async def ready(request: Request) -> Response:
    """The database answers. No model is needed."""
    try:
        # In a thread of its own, so that a rush of updates does not look like an outage.
        await asyncio.wait_for(asyncio.to_thread(_ask, context_of(request).database), READY_WITHIN_S)
    except TimeoutError:
        raise DatabaseAway from None
    return json_response(Health("ready"))


def _ask(database: Database) -> None:
    with database.read() as connection:
        read_revision(connection)
