"""What other contexts call to have policy decide."""

import asyncio
from collections.abc import Mapping, Sequence
from hashlib import sha256

from application.core.commands import Transaction
from application.core.log import Log
from application.policy.velocity import VelocityCounter, Window
from domain.core.errors import Invalid, Unavailable
from domain.core.shapes import convert_as
from domain.core.values import replace
from domain.jobs.workers import Agent
from domain.policy.bundles import NO_BUNDLES, POLICY_ID, Draft, Policy, PolicyState, digest_of
from domain.policy.config import Config, ConfigState, EffectiveConfig, Safety, config_ids
from domain.policy.content import Content
from domain.policy.decisions import Decision, PolicyRequest
from domain.policy.evaluator import CompiledPolicy, CompiledRule, OutputCheck
from domain.policy.language import read_policy
from domain.policy.matching import Facts
from domain.policy.merging import BASE, Source

_KEPT_SNAPSHOTS = 256
_KEPT_LIMITS = 4096
#: Larger content is scanned off the event loop.
_QUICK_BYTES = 8 * 1024
#: A larger policy is not evaluated under the log's lock.
_QUICK_RULES = 500


def is_current(tx: Transaction, snapshot: str) -> bool:
    """Whether the tenant's bundles are still those that a decision was made with."""
    return snapshot.endswith(_digest_in(tx))


def _digest_in(tx: Transaction) -> str:
    return (tx.open(Policy, POLICY_ID).current or NO_BUNDLES).digest


def _config_ids(request: PolicyRequest) -> list[str]:
    return config_ids(request.tenant, request.team_id, request.workflow_id, request.step_id)


class PolicyEngine:
    """If it cannot decide, it raises Unavailable: it never allows by default."""

    def __init__(
        self, log: Log, velocity: VelocityCounter, base: str = "", *, starter: bool = True
    ) -> None:
        self._log = log
        self._velocity = velocity
        self.has_starter = starter and not base
        self._base = [Source(BASE, read_policy(base, "the policy file"))] if base else []
        version = "".join(f"{d.version}:" for _, d in self._base if d.version)
        self._prefix = f"{version}{sha256(base.encode()).hexdigest()}|cfg:"
        #: Requests that arrive together after a change share one compilation.
        self._compiled: dict[str, asyncio.Task[CompiledPolicy]] = {}
        #: By the revisions of the config that they were merged from.
        self._limits: dict[tuple[object, ...], list[Safety]] = {}

    def snapshot_id(self, digest: str) -> str:
        return self._prefix + digest

    async def state(self, tenant: str, *, fresh: bool = False) -> PolicyState:
        read = self._log.state_at if fresh else self._log.state
        return await read(Policy, tenant, POLICY_ID) or NO_BUNDLES

    async def current(self, tenant: str, *, fresh: bool = False) -> CompiledPolicy:
        """Another replica's change shows within a second, or at once with `fresh`."""
        state = await self.state(tenant, fresh=fresh)
        if (compiling := self._compiled.get(state.digest)) is None:
            if len(self._compiled) >= _KEPT_SNAPSHOTS:
                del self._compiled[next(iter(self._compiled))]
            compiling = asyncio.create_task(self.compile(state.bundles))
            self._compiled[state.digest] = compiling
        return compiling.result() if compiling.done() else await asyncio.shield(compiling)

    async def compile(self, bundles: Mapping[str, Draft]) -> CompiledPolicy:
        """Any bundles, such as a draft among the live ones."""
        return await asyncio.to_thread(self._compile, bundles)

    def _compile(self, bundles: Mapping[str, Draft]) -> CompiledPolicy:
        sources, errors = self.sources(bundles)
        if errors:
            raise Unavailable(f"policy cannot be evaluated: {min(errors.values())}")
        snapshot = self.snapshot_id(digest_of(bundles))
        return CompiledPolicy(snapshot, sources, starter=self.has_starter)

    def sources(
        self, bundles: Mapping[str, Draft], include_disabled: bool = False
    ) -> tuple[list[Source], dict[str, str]]:
        """In the order of merging, and why any bundle can no longer be read."""
        sources, errors = list(self._base), {}
        for id in sorted(id for id in bundles if include_disabled or bundles[id].enabled):
            try:
                sources.append(Source(id, read_policy(bundles[id].content, id)))
            except Invalid as error:
                errors[id] = error.message
        return sources, errors

    async def with_agent(self, request: PolicyRequest) -> PolicyRequest:
        """Adds what is known of the agent that the label `agent_id` names."""
        id = request.labels.get("agent_id")
        if not id or not (agent := await self._log.state(Agent, request.tenant, id)):
            return request
        return replace(
            request,
            agent_risk_tier=agent.risk_tier,
            agent_data_classifications=agent.data_classifications,
        )

    async def evaluate(
        self,
        request: PolicyRequest,
        content: bytes | None = None,
        *,
        count: bool = False,
        fresh: bool = False,
        velocity: bool = True,
    ) -> Decision:
        """`content` is the job's input, for input rules. Without `count`, nothing is changed.

        Ask again with `fresh` when a command finds that the snapshot `is_current` no more.
        Without `velocity`, velocity rules are passed over.
        """
        policy = await self.current(request.tenant, fresh=fresh)
        return await self.evaluate_with(policy, request, content, count=count, velocity=velocity)

    def evaluate_at_once(self, tx: Transaction, request: PolicyRequest) -> Decision | None:
        """What `evaluate` would say, or None if that takes long or needs Redis."""
        compiling = self._compiled.get(_digest_in(tx))
        if not (compiling and compiling.done()) or compiling.cancelled() or compiling.exception():
            return None
        policy, facts = compiling.result(), Facts(request)
        if policy.input_rules or len(policy.rules) > _QUICK_RULES:
            return None
        if (rule := next(policy.matching(facts), None)) and rule.velocity:
            return None
        documents = [tx.open(Config, id).current for id in _config_ids(request)]
        return policy.decide(facts, rule, self._limits_of(request.tenant, documents))

    async def evaluate_with(
        self,
        policy: CompiledPolicy,
        request: PolicyRequest,
        content: bytes | None = None,
        *,
        count: bool = False,
        velocity: bool = True,
        limits: Sequence[Safety] = (),
    ) -> Decision:
        facts = Facts(request)
        rule = await self.winner(policy, facts, count=count, velocity=velocity)
        decision = policy.decide(facts, rule, [*await self.limits(request), *limits])
        if content is None or not policy.input_rules:
            return decision
        if len(content) <= _QUICK_BYTES:
            return policy.check_input(facts, decision, Content(content))
        return await asyncio.to_thread(policy.check_input, facts, decision, Content(content))

    async def winner(
        self, policy: CompiledPolicy, facts: Facts, *, count: bool = False, velocity: bool = True
    ) -> CompiledRule | None:
        request = facts.request
        for rule in policy.matching(facts):
            if rule.velocity is None:
                return rule
            if not velocity:
                continue
            window = Window(request.tenant, rule.id, rule.velocity)
            bucket = facts.velocity_key(rule.velocity.key)
            if bucket and await self._velocity.exceeds(
                window, bucket, request.job_id, record=count
            ):
                return rule
        return None

    async def limits(self, request: PolicyRequest) -> list[Safety]:
        """What the effective config forbids."""
        documents = []
        for id in _config_ids(request):
            documents.append(await self._log.state(Config, request.tenant, id))
        return self._limits_of(request.tenant, documents)

    def _limits_of(self, tenant: str, documents: Sequence[ConfigState | None]) -> list[Safety]:
        key = (tenant, *[(d.scope, d.scope_id, d.revision, d.updated_at) for d in documents if d])
        if (limits := self._limits.get(key)) is None:
            if len(self._limits) >= _KEPT_LIMITS:
                self._limits.clear()
            safety = EffectiveConfig.of(documents).data.get("safety")
            limits = self._limits[key] = [convert_as(Safety, safety, "safety")] if safety else []
        return limits

    async def check_output(
        self,
        request: PolicyRequest,
        result: bytes,
        *,
        content_type: str = "application/json",
        has_error: bool = False,
    ) -> OutputCheck:
        policy = await self.current(request.tenant)
        facts, content = Facts(request), Content(result, content_type, has_error)
        if len(result) <= _QUICK_BYTES or not policy.output_rules:
            return policy.check_output(facts, content)
        return await asyncio.to_thread(policy.check_output, facts, content)
