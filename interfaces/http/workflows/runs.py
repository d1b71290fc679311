"""Starting, watching and ending runs."""

from datetime import UTC, datetime
from functools import partial
from typing import Any

from msgspec import Struct

from application.jobs.governor import Governor
from application.workflows.reading import stored_state
from application.workflows.runs import CancelRun, DeleteRun, Rerun, Started, StartRun, check_input
from domain.core.errors import Invalid, NotFound
from domain.core.values import Count, Label, Value
from domain.jobs.approval import party_of
from domain.workflows.run import Run, Terms
from domain.workflows.workflow import Workflow
from interfaces.http.core.apis import GATEWAY
from interfaces.http.core.call import Call
from interfaces.http.core.replies import Reply
from interfaces.http.core.routes import Routes
from interfaces.http.jobs.common import MAX_LIMIT, Items, Newest, owned
from interfaces.http.workflows.definitions import revision
from interfaces.http.workflows.views import RunView, payloads_of, summaries, whole
from projections.core.queries import Query
from projections.workflows.runs import RUNS, RunRow, children_of
from projections.workflows.timeline import Moment, moments

routes = Routes(GATEWAY, "Workflow runs", "/api/v1")


class RunFilters(Struct):
    status: str | None = None
    workflow_id: str | None = None
    org_id: str | None = None
    team_id: str | None = None
    updated_after: Count | None = None
    updated_before: Count | None = None


class RerunRequest(Value):
    from_step: Label = ""
    dry_run: bool = False


def terms_of(
    call: Call, team_id: str = "", allocation_id: str = "", dry_run: bool = False
) -> Terms:
    allocation_id = allocation_id or call.headers.get("x-allocation-id", "")
    return Terms(
        party=party_of(call.caller),
        user_id=call.caller.user_id,
        team_id=team_id,
        allocation_id=allocation_id,
        dry_run=dry_run,
    )


async def start(call: Call, id: str, input: dict[str, Any], terms: Terms, key: str) -> Started:
    if len(key) > 255:
        raise Invalid("Idempotency-Key: must be at most 255 characters")
    if not (workflow := await stored_state(call.services.log, Workflow, call.caller.tenant, id)):
        raise NotFound(f"workflow {id!r} not found")
    checked = workflow.revision
    try:
        check_input((await revision(call, checked)).definition, input)
    except Invalid:
        checked = ""  # The writer has the last word: it may know a newer revision, or the key.
    governor = call.services[Governor]
    return await call.execute(
        StartRun(
            workflow_id=id,
            input=input,
            terms=terms,
            checked=checked,
            idempotency_key=key,
            governor=governor,
        )
    )


@routes.post("/workflows/{id}/runs", needs="workflows.write", idempotent=False)
async def start_run(
    call: Call,
    id: str,
    body: dict[str, Any] | None = None,
    org_id: str | None = None,
    team_id: Label = "",
    allocation_id: Label = "",
    dry_run: bool = False,
    idempotency_key: str = "",
) -> Started:
    """The body is the run's input. A repeat with its `Idempotency-Key` gets the first run."""
    call.caller.require_tenant(org_id)
    key = call.headers.get("idempotency-key") or idempotency_key
    return await start(call, id, body or {}, terms_of(call, team_id, allocation_id, dry_run), key)


def _next_page(call: Call, limit: int, cursor: int | None) -> dict[str, str]:
    link = f'<{call.scope["path"]}?limit={limit}&cursor={cursor}>; rel="next"'
    return {"link": link} if cursor else {}


@routes.get("/workflows/{id}/runs", needs="workflows.read")
async def list_runs_of_workflow(call: Call, id: str, paging: Newest) -> Reply[list[RunView]]:
    """The newest first."""
    page = await paging.of(call.read(RUNS).where(workflow_id=id), MAX_LIMIT)
    link = _next_page(call, len(page.items), page.next_cursor)
    return Reply(await summaries(call, page.items), headers=link)


def _time(number: int) -> datetime:
    """Clients count in seconds, milliseconds, microseconds or nanoseconds."""
    seconds: float = number
    while seconds > 10**11:
        seconds /= 1000
    return datetime.fromtimestamp(seconds, UTC)


@routes.get("/workflow-runs", needs="workflows.read")
async def list_runs(call: Call, paging: Newest, wanted: RunFilters) -> Items[RunView]:
    """The newest first."""
    call.caller.require_tenant(wanted.org_id)
    status = wanted.status and wanted.status.lower()
    query: Query[RunRow] = call.read(RUNS).filtered(
        status=status, workflow_id=wanted.workflow_id, team_id=wanted.team_id
    )
    if status in ("pending", "running", "waiting"):
        query = query.having("t.completed_at IS NULL")
    for test, bound in ((">=", wanted.updated_after), ("<=", wanted.updated_before)):
        if bound:
            query = query.having(f"t.updated_at {test} %s", _time(bound))
    page = await paging.of(query)
    return Items(await summaries(call, page.items), page.next_cursor)


@routes.get("/workflow-runs/{id}", needs="workflows.read")
async def get_run(call: Call, id: str) -> RunView:
    return await whole(call, await owned(call, RUNS, id))


@routes.get("/workflow-runs/{id}/timeline", needs="workflows.read")
async def get_timeline(call: Call, id: str, paging: Newest) -> Reply[list[Moment]]:
    """The oldest first."""
    run, limit = await owned(call, RUNS, id), min(paging.limit or MAX_LIMIT, MAX_LIMIT)
    found: list[Moment] = []
    after = paging.cursor
    async for events in call.services.log.history(Run, call.caller.tenant, id, after):
        for event in events:
            more = list(moments(event, run.workflow_id))
            if found and len(found) + len(more) > limit:
                return Reply(found, headers=_next_page(call, limit, after))
            found += more
            after = event.envelope.position
    return Reply(found)


@routes.delete("/workflow-runs/{id}", needs="workflows.write")
async def delete_run(call: Call, id: str) -> None:
    """Cancels it first, if it is under way."""
    await owned(call, RUNS, id)
    await call.execute(DeleteRun(run_id=id))


@routes.post("/workflow-runs/{id}/rerun", needs="workflows.write")
async def rerun(call: Call, id: str, body: RerunRequest = RerunRequest()) -> Started:
    """Runs the workflow as it is now on the same input, keeping what `from_step` depends on."""
    run = await owned(call, RUNS, id)
    children = partial(children_of, call.services.database, call.caller.tenant, id)
    return await call.execute(
        Rerun(
            run_id=id,
            input=(await payloads_of(call).values([run.input])).get(run.input, {}),
            from_step=body.from_step,
            dry_run=body.dry_run,
            children=await children() if body.from_step else {},
        )
    )


@routes.post("/workflows/{id}/runs/{run_id}/cancel", needs="workflows.write")
async def cancel_run(call: Call, id: str, run_id: str) -> None:
    """Also cancels its jobs, approvals, timers and sub-workflows."""
    await owned(call, RUNS, run_id)
    await call.execute(CancelRun(workflow_id=id, run_id=run_id))
