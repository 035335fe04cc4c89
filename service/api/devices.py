"""The admin's routes for devices and their enrolment."""

import msgspec
from fastapi import APIRouter, Request, Response

from service.api.bodies import json_response
from service.api.context import ADMIN_ACCESS, context_of
from service.api.openapi import described
from service.coordinator import access, catalog, views

router = APIRouter(prefix="/admin", tags=["devices"], dependencies=[ADMIN_ACCESS])


class EnrollmentState(msgspec.Struct):
    open: bool


class EnrollmentToken(msgspec.Struct):
    token: str


@router.get("/devices", **described(list[views.Device]))
async def list_devices(request: Request) -> Response:
    return json_response(await context_of(request).database.call(catalog.list_devices))


@router.delete("/devices/{name:path}", **described())
async def revoke_device(request: Request, name: str, forget: bool = False) -> None:
    """Its token stops working at once. `forget` also frees the name and drops its calibrations."""
    context = context_of(request)
    await context.database.call(access.revoke, name, forget)
    await context.catch_up()


@router.get("/enrollment", **described(EnrollmentState))
async def show_enrollment(request: Request) -> Response:
    return json_response(EnrollmentState(await context_of(request).database.call(access.is_enrollment_open)))


@router.post("/enrollment", **described(EnrollmentToken))
async def rotate_enrollment(request: Request) -> Response:
    """Make a new enrolment token, shown only here. It replaces the old one and opens enrolment."""
    context = context_of(request)
    response = json_response(
        EnrollmentToken(await context.database.call(access.rotate_enrollment, context.settings))
    )
    response.headers["Cache-Control"] = "no-store"
    return response


@router.delete("/enrollment", **described())
async def close_enrollment(request: Request) -> None:
    """Enrolled devices go on."""
    await context_of(request).database.call(access.close_enrollment)
