"""What people do to runs."""

from collections.abc import Iterable
from typing import Any

from application.core.commands import Claim, Command, Transaction
from application.jobs.governor import Governor
from application.jobs.submission import require_memory
from application.policy.config import effective_config_in
from application.workflows.at_once import AtOnce
from application.workflows.world import UNDER_WAY, conducting, new_run
from domain.allocations.allocation import Allocation
from domain.core.codec import encode, fingerprint
from domain.core.errors import Conflict, Invalid, NotFound
from domain.core.values import Value, like, new_id, replace
from domain.jobs.approval import party_of
from domain.jobs.request import RANKS
from domain.policy.schemas import violations
from domain.workflows.definition import Definition
from domain.workflows.events import ContextWritten, MessagePosted, RunDeleted, StepKept
from domain.workflows.rerun import steps_kept
from domain.workflows.run import Name, Run, StepState, Terms
from domain.workflows.workflow import Revision, Workflow


class Started(Value):
    run_id: str


def check_input(definition: Definition, input: Any) -> None:
    if definition.input_schema and (found := violations(definition.input_schema, input)):
        raise Invalid(
            f"input schema validation failed: {'; '.join(map(str, found))}", violations=found
        )


class StartRun(Command[Started]):
    workflow_id: str
    input: dict[str, Any]
    terms: Terms
    #: The revision whose schema the input has already met, outside the lock.
    checked: str = ""
    #: While the run that it started is kept, the same key and input get that run again.
    idempotency_key: str = ""
    governor: Governor

    def claims(self) -> Iterable[Claim]:
        return filter(None, (UNDER_WAY, self._key_claim()))

    def _key_claim(self) -> Claim | None:
        key = self.idempotency_key
        return Claim("workflow.start", (self.workflow_id, key)) if key else None

    def decide(self, tx: Transaction) -> Started:
        workflow = tx.get(Workflow, self.workflow_id)
        claim = self._key_claim()
        request = claim and tx.vault.digest(fingerprint([self.input, self.terms.dry_run]))
        first, _, first_request = ((claim and tx.holder(claim)) or "").partition(" ")
        if first and tx.find(Run, first):
            if first_request != request:
                raise Conflict("this idempotency key has started a run with other input")
            return Started(run_id=first)
        if workflow.state.revision != self.checked:
            check_input(tx.get(Revision, workflow.state.revision).state.definition, self.input)
        if self.terms.allocation_id:
            tx.referenced(Allocation, self.terms.allocation_id, "allocation_id")
        run = new_run(tx, workflow, encode(self.input), self._terms(tx))
        if claim:
            tx.assign(claim, f"{run.id} {request}")
        with conducting(tx, run.id, AtOnce(tx, self.governor)) as conductor:
            conductor.on_start()
        return Started(run_id=run.id)

    def _terms(self, tx: Transaction) -> Terms:
        """The input may name the `priority` and the `memory_id` of the run's jobs."""
        terms, priority, memory_id = self.terms, *map(self._word, ("priority", "memory_id"))
        if priority.lower() in RANKS:
            terms = replace(terms, priority=priority.lower())
        if memory_id:
            require_memory(effective_config_in(tx, terms.team_id, self.workflow_id), memory_id)
        return replace(terms, memory_id=memory_id)

    def _word(self, key: str) -> str:
        value = self.input.get(key)
        return value.strip() if type(value) is str and len(value) <= 255 else ""


class Rerun(Command[Started]):
    """Runs the workflow as it is now, on an earlier run's input."""

    run_id: str
    input: dict[str, Any]
    from_step: str
    dry_run: bool
    #: The earlier run's children by name, which its own state no longer holds.
    children: dict[str, StepState]

    def decide(self, tx: Transaction) -> Started:
        earlier = tx.get(Run, self.run_id).state
        workflow = tx.get(Workflow, earlier.workflow_id)
        graph = tx.get(Revision, workflow.state.revision).state.graph
        if workflow.state.revision != earlier.revision:
            check_input(graph.definition, self.input)
        kept = steps_kept(graph, earlier.steps, self.from_step) if self.from_step else {}
        if kept and earlier.dry_run and not self.dry_run:
            raise Invalid("from_step: a real run cannot build on the steps of a dry run")
        user_id, party = tx.caller.user_id, party_of(tx.caller)
        terms = like(Terms, earlier, user_id=user_id, party=party, dry_run=self.dry_run)
        run = new_run(tx, workflow, encode(self.input), terms, rerun_of=earlier.id)
        children = {n: child for n, child in self.children.items() if Name.parse(n).step in kept}
        with conducting(tx, run.id) as conductor:
            for name, step in (kept | children).items():
                tx.keep_blob(step.output, run.stream)
                error = conductor.sealed(earlier.errors.get(name, ""))
                run.record(StepKept(step=name, state=step, **error))
            for path, write in earlier.context.items():
                if write.step in kept:
                    tx.keep_blob(write.value, run.stream)
                    run.record(ContextWritten(path=path, write=write))
            conductor.on_start()
        return Started(run_id=run.id)


class CancelRun(Command[None]):
    workflow_id: str
    run_id: str

    def decide(self, tx: Transaction) -> None:
        state = tx.get(Run, self.run_id).state
        if state.workflow_id != self.workflow_id:
            raise NotFound(f"workflow {self.workflow_id!r} has no run {self.run_id!r}")
        if state.has_ended and state.status != "cancelled":
            raise Conflict(f"the run has already ended: it is {state.status}")
        with conducting(tx, self.run_id) as conductor:
            conductor.finish("cancelled")


class DeleteRun(Command[None]):
    """Cancels it if it is under way, and lets go of its payloads."""

    run_id: str

    def decide(self, tx: Transaction) -> None:
        with conducting(tx, self.run_id) as conductor:
            conductor.finish("cancelled")
        with tx.acting(correlation_id=self.run_id):
            conductor.run.record(RunDeleted())
        tx.release_blobs(conductor.run.stream)


class PostMessage(Command[str]):
    run_id: str
    role: str
    content: bytes

    def decide(self, tx: Transaction) -> str:
        run, id = tx.get(Run, self.run_id), new_id()
        content = tx.put_blob(self.content, run.stream)
        with tx.acting(correlation_id=run.id):
            run.record(MessagePosted(id=id, role=self.role, content=content))
        return id
