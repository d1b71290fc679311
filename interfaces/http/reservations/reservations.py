"""Reservations of the whole system."""

from datetime import datetime
from decimal import Decimal

from msgspec import UNSET, UnsetType

from application.reservations.booking import (
    ActivateReservation,
    ApproveReservation,
    CancelReservation,
    DeactivateReservation,
    DeleteReservation,
    RejectReservation,
    RequestReservation,
    Verdict,
)
from application.reservations.holder import current_booking
from domain.core.caller import Caller
from domain.core.values import Value, like, replace
from domain.identity.user import User, UserState
from domain.reservations.reservation import Status
from interfaces.http.core.apis import INFERENCE
from interfaces.http.core.call import Call
from interfaces.http.core.routes import SIGNED_IN, Routes
from interfaces.http.inference.shapes import STAFF_READS, STAFF_WRITES, Done, read_all_tenants
from projections.core.queries import Query
from projections.reservations.reservations import RESERVATIONS, PlacedReservation

routes = Routes(INFERENCE, "Reservations", "/api")


class CalendarEntry(Value):
    id: str
    user_id: str
    status: Status
    #: In UTC, and written without a zone.
    start_time: datetime
    end_time: datetime
    reason: str
    user_email: str | None
    user_display_name: str | None


class ShownReservation(CalendarEntry):
    admin_note: str
    approved_by: str | None
    created_at: datetime
    updated_at: datetime
    cost_su: Decimal | None


class CalendarEntries(Value):
    reservations: list[CalendarEntry]


class Reservations(Value):
    reservations: list[ShownReservation]


class ActiveReservation(Value):
    reservation_id: str
    user_id: str
    user_display_name: str | None
    end_time: datetime


class Requested(Done):
    id: str


def _may_know(caller: Caller, tenant: str) -> bool:
    """Other tenants learn when the system is taken, and not by whom or why."""
    return caller.crosses_tenants or caller.tenant == tenant


async def _holder(call: Call, tenant: str, user_id: str) -> UserState | None:
    may_know = _may_know(call.caller, tenant)
    return await call.services.log.state(User, tenant, user_id) if may_know else None


async def _shown(call: Call, rows: Query[PlacedReservation]) -> list[ShownReservation]:
    async def shown(row: PlacedReservation) -> ShownReservation:
        user = await _holder(call, row.tenant, row.user_id)
        private = {"user_id": "", "reason": "", "admin_note": "", "cost_su": None}
        return like(
            ShownReservation,
            row,
            start_time=row.start_time.replace(tzinfo=None),
            end_time=row.end_time.replace(tzinfo=None),
            user_email=(user and user.email) or None,
            user_display_name=(user and user.name) or None,
            **{} if _may_know(call.caller, row.tenant) else private,
        )

    return [await shown(row) for row in await rows.all()]


def _of_the_facility(call: Call) -> Query[PlacedReservation]:
    return read_all_tenants(call, RESERVATIONS).viewed_as(PlacedReservation)


async def on_the_calendar(call: Call) -> list[ShownReservation]:
    coming = _of_the_facility(call).where(status=["pending", "approved", "active"])
    return await _shown(call, coming.ordered_by("start_time"))


async def active_reservation(call: Call) -> ActiveReservation | None:
    booking = await current_booking(call.services.log, call.services.clock.now())
    if booking is None:
        return None
    user = await _holder(call, booking.tenant, booking.user_id)
    return ActiveReservation(
        reservation_id=booking.reservation_id,
        user_id=booking.user_id if _may_know(call.caller, booking.tenant) else "",
        user_display_name=(user and user.name) or None,
        end_time=booking.end_time.replace(tzinfo=None),
    )


@routes.post("/user/reservations", needs=SIGNED_IN, status=201)
async def request_reservation(call: Call, body: RequestReservation) -> Requested:
    """Times are on the half hour. They are UTC, unless they have a zone."""
    allocation_id = body.allocation_id or call.headers.get("x-allocation-id", "")
    id = await call.execute(replace(body, allocation_id=allocation_id))
    return Requested(id=id, status="pending")


@routes.get("/user/reservations", needs=SIGNED_IN)
async def list_own_reservations(call: Call) -> Reservations:
    own = call.read(RESERVATIONS).viewed_as(PlacedReservation).where(user_id=call.caller.user_id)
    return Reservations(
        reservations=await _shown(call, own.ordered_by("start_time", descending=True))
    )


@routes.post("/user/reservations/{id}/cancel", needs=SIGNED_IN)
async def cancel_reservation(call: Call, id: str) -> Done:
    await call.execute(CancelReservation(id=id))
    return Done(status="cancelled")


class WhoIsActive(Value):
    active: bool
    reservation_id: str | UnsetType = UNSET
    user_id: str | UnsetType = UNSET
    user_display_name: str | UnsetType | None = UNSET
    end_time: datetime | UnsetType = UNSET


@routes.get("/user/reservations/active", needs=SIGNED_IN)
async def get_active_reservation(call: Call) -> WhoIsActive:
    active = await active_reservation(call)
    return like(WhoIsActive, active, active=True) if active else WhoIsActive(active=False)


@routes.get("/user/reservations/calendar", needs=SIGNED_IN)
async def get_calendar(call: Call) -> CalendarEntries:
    entries = [like(CalendarEntry, each) for each in await on_the_calendar(call)]
    return CalendarEntries(reservations=entries)


@routes.get("/admin/reservations", needs=STAFF_READS)
async def list_all_reservations(call: Call, status: Status | None = None) -> Reservations:
    wanted = _of_the_facility(call).filtered(status=status)
    latest_first = wanted.ordered_by("start_time", descending=True)
    return Reservations(reservations=await _shown(call, latest_first))


@routes.post("/admin/reservations/{id}/approve", needs=STAFF_WRITES)
async def approve_reservation(call: Call, id: str, body: Verdict = Verdict()) -> Done:
    """With a rate, this holds what the whole window costs."""
    await call.execute(ApproveReservation(id=id, note=body.note))
    return Done(status="approved")


@routes.post("/admin/reservations/{id}/reject", needs=STAFF_WRITES)
async def reject_reservation(call: Call, id: str, body: Verdict = Verdict()) -> Done:
    await call.execute(RejectReservation(id=id, note=body.note))
    return Done(status="rejected")


@routes.post("/admin/reservations/{id}/activate", needs=STAFF_WRITES)
async def activate_reservation(call: Call, id: str) -> Done:
    """From now until its own end. All of that time is charged, as far as the SUs go."""
    await call.execute(ActivateReservation(id=id))
    return Done(status="active")


@routes.post("/admin/reservations/{id}/deactivate", needs=STAFF_WRITES)
async def deactivate_reservation(call: Call, id: str) -> Done:
    await call.execute(DeactivateReservation(id=id))
    return Done(status="completed")


@routes.delete("/admin/reservations/{id}", needs=STAFF_WRITES)
async def delete_reservation(call: Call, id: str) -> Done:
    await call.execute(DeleteReservation(id=id))
    return Done(status="deleted")
