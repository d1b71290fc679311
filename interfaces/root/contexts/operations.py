"""The service's own routes and housekeeping."""

from application.core.blobs import Blobs
from application.core.managers import ProcessManager
from application.core.operations import Operations
from infrastructure.log.replies import DELETE_EXPIRED
from infrastructure.metrics import Gauge
from interfaces.http.operations import docs, locks, status
from interfaces.root.parts import Context, Parts
from projections.operations.locks import projection as lock_leases


async def wire(parts: Parts) -> None:
    housekeeping = ProcessManager("housekeeping")
    parts.managers.append(housekeeping)
    services = parts.services
    housekeeping.every(60)(services[Blobs].expire)

    async def background_work() -> list[Gauge]:
        operations = services[Operations]
        lags = {f"{p.kind}/{p.name}": p.lag for p in await operations.progress()}
        parked = sum(task.parked for task in await operations.failing_tasks())
        return [
            Gauge("log_position", "Events in the log.", await services.log.head()),
            Gauge(
                "projection_lag_events",
                "Events that a follower has still to handle.",
                lags,
                "follower",
            ),
            Gauge("parked_tasks", "Work that is no longer retried.", parked),
        ]

    parts.metrics.gauges(background_work)

    @housekeeping.every(600)
    async def forget_old_replies() -> None:
        await parts.database.fetch(DELETE_EXPIRED, [parts.services.clock.now()])


CONTEXT = Context(
    routes=[status.routes, docs.routes, locks.routes], projections=[lock_leases], wire=wire
)
