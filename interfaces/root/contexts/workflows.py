"""Workflows and their runs."""

from functools import partial

from application.core.blobs import Blobs
from application.jobs.governor import Governor
from application.jobs.results import Results
from application.workflows.evaluating import Evaluating
from application.workflows.manager import tell_run, workflow_manager
from domain.workflows.run import Run
from interfaces.http.workflows import chat, definitions, dry_run, runs
from interfaces.root.parts import Context, Parts
from projections.workflows import definitions as definition_rows
from projections.workflows import runs as run_rows


async def wire(parts: Parts) -> None:
    services, children = parts.services, partial(run_rows.children_of, parts.database)
    evaluating = Evaluating(services.log, services[Blobs], children, services.clock)
    services.log.keep_in_memory(Run)
    parts.managers.append(workflow_manager(evaluating, services[Governor]))
    services[Results].tell_run = partial(tell_run, services[Governor])


CONTEXT = Context(
    routes=[definitions.routes, dry_run.routes, runs.routes, chat.routes],
    projections=[definition_rows.projection, run_rows.projection],
    wire=wire,
)
