"""Issuing, revoking and checking workers' credentials."""

import hmac
import secrets
from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta

from application.core.commands import Command, Transaction
from application.core.log import Log
from application.core.vault import Vault
from application.jobs.routing import pool_named, routing_in
from application.operations.licence import count_toward
from domain.core.caller import Caller
from domain.core.errors import Forbidden, NotFound
from domain.core.values import Label, like
from domain.jobs.routing import Names
from domain.jobs.tokens import owner_of, token_for
from domain.jobs.workers import (
    Agent,
    Grant,
    WorkerCredential,
    WorkerCredentialIssued,
    WorkerCredentialRevoked,
    WorkerCredentialState,
)

_CALLER_PREFIX = "worker:"
_AS_WORKER = frozenset({"workers.lease"})

WorkerId = Annotated[str, Meta(min_length=1, max_length=255, pattern=r"^\S+$(?!\n)")]


class IssuedCredential(Grant):
    worker_id: str
    #: Shown this once: only its digest is kept.
    token: str


def issue_credential(
    tx: Transaction,
    worker_id: str,
    *,
    allowed_pools: Sequence[str] = (),
    allowed_topics: Sequence[str] = (),
    pack_id: str = "",
    agent_id: str = "",
) -> IssuedCredential:
    """Any token that the worker had stops working."""
    token = token_for(tx.caller.tenant, worker_id, secrets.token_hex(24))
    issued = WorkerCredentialIssued(
        allowed_pools=list(allowed_pools),
        allowed_topics=list(allowed_topics),
        pack_id=pack_id,
        agent_id=agent_id,
        created_by=tx.caller.user_id,
        created_at=tx.now,
        token_digest=tx.vault.digest("worker token", token),
    )
    credential = tx.open(WorkerCredential, worker_id)
    if not credential.exists or credential.state.revoked_at:
        count_toward(tx, "max_workers", +1)
    credential.record(issued)
    return like(IssuedCredential, issued, worker_id=worker_id, token=token)


def revoke_credential(tx: Transaction, worker_id: str) -> None:
    """It does nothing if the worker has none."""
    if (credential := tx.find(WorkerCredential, worker_id)) and not credential.state.revoked_at:
        credential.record(WorkerCredentialRevoked(revoked_at=tx.now))
        count_toward(tx, "max_workers", -1)


async def credential_for(
    log: Log, vault: Vault, token: str
) -> tuple[str, WorkerCredentialState] | None:
    """The tenant and credential of a token that is valid."""
    if (owner := owner_of(token)) is None:
        return None
    tenant, worker_id = owner
    state = await log.state(WorkerCredential, tenant, worker_id)
    digest = vault.digest("worker token", token)
    if state and not state.revoked_at and hmac.compare_digest(state.token_digest, digest):
        return tenant, state
    return None


async def worker_calling_with(log: Log, vault: Vault, token: str) -> Caller | None:
    """One whose credential is linked to an agent may also submit jobs, as that agent."""
    if (found := await credential_for(log, vault, token)) is None:
        return None
    tenant, credential = found
    permissions, name = _AS_WORKER, _CALLER_PREFIX + credential.id
    if credential.agent_id:
        agent = await log.state(Agent, tenant, credential.agent_id)
        if agent is None or agent.status != "active":
            raise Forbidden("the agent that this credential is linked to is not active")
        permissions |= {"jobs.read", "jobs.write"}
    return Caller(user_id=name, tenant=tenant, permissions=permissions, credential_id=name)


def worker_of(caller: Caller) -> str:
    """The worker whose credential they call with. Blank for anyone else."""
    id = caller.credential_id
    return id.removeprefix(_CALLER_PREFIX) if id.startswith(_CALLER_PREFIX) else ""


async def linked_agent(log: Log, caller: Caller) -> str:
    worker_id = worker_of(caller)
    credential = await log.state(WorkerCredential, caller.tenant, worker_id) if worker_id else None
    return credential.agent_id if credential else ""


class IssueCredential(Command[tuple[IssuedCredential, bool]]):
    worker_id: WorkerId
    allowed_pools: Names = []
    allowed_topics: Names = []
    agent_id: Label = ""

    def decide(self, tx: Transaction) -> tuple[IssuedCredential, bool]:
        """Also says whether it is the worker's first."""
        routing, earlier = routing_in(tx), tx.open(WorkerCredential, self.worker_id).current
        for name in self.allowed_pools:
            pool_named(routing, name)
        for name in self.allowed_topics:
            if routing.topics and name not in routing.topics:
                raise NotFound(f"topic {name!r} not found")
        if self.agent_id:
            tx.referenced(Agent, self.agent_id, "agent_id")
        issued = issue_credential(
            tx,
            self.worker_id,
            allowed_pools=self.allowed_pools,
            allowed_topics=self.allowed_topics,
            pack_id=earlier.pack_id if earlier else "",
            agent_id=self.agent_id,
        )
        return issued, earlier is None


class RevokeCredential(Command[None]):
    worker_id: str

    def decide(self, tx: Transaction) -> None:
        revoke_credential(tx, tx.get(WorkerCredential, self.worker_id).id)
