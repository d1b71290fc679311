"""One snapshot of policy, compiled. It does no I/O: velocity counts are brought to it."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from domain.core.patterns import any_glob
from domain.core.values import replace
from domain.policy.config import Safety
from domain.policy.content import CompiledContentRule, Content
from domain.policy.decisions import Constraints, Decision, OutputDecision, Verdict
from domain.policy.language import VERDICTS, Rule, Scanning
from domain.policy.matching import Facts, Mark, marks_needed, mcp_objection, rule_tests
from domain.policy.merging import Source, merge
from domain.policy.redaction import redact
from domain.policy.scope import out_of_scope

_TOO_LARGE = "the {} is too large to scan"
_globs = lru_cache(1024)(any_glob)


class OutputCheck(NamedTuple):
    safety: OutputDecision
    #: The masked copy, when the decision is to redact.
    redacted: bytes | None = None


class CompiledRule:
    def __init__(self, rule: Rule, snapshot: str) -> None:
        self.id = rule.id
        self.velocity = rule.velocity
        self.has_topic = any_glob(rule.match.topics) if rule.match.topics else lambda topic: True
        self.marks = marks_needed(rule.match)
        self.named_tests = dict(rule_tests(rule.match))
        self.tests = tuple(self.named_tests.values())
        verdict = VERDICTS[rule.decision]
        constraints = rule.constraints if rule.constraints != Constraints() else None
        allows = verdict.startswith("ALLOW")
        self.decision = Decision(
            verdict="ALLOW_WITH_CONSTRAINTS" if allows and constraints else verdict,
            snapshot=snapshot,
            reason="" if allows else rule.reason or f"{rule.decision} by rule {rule.id}".strip(),
            rule_id=rule.id,
            constraints=constraints,
            remediations=rule.remediations,
        )

    def unmet(self, facts: Facts) -> list[str]:
        """The fields of its `match` that do not hold."""
        unmet = [name for name, test in self.named_tests.items() if not test(facts)]
        return unmet if self.has_topic(facts.topic) else ["topics", *unmet]


class CompiledPolicy:
    def __init__(self, snapshot: str, sources: Sequence[Source], *, starter: bool) -> None:
        self.snapshot = snapshot
        self.sources = sources
        self.document = document = merge(sources, starter=starter)
        self.rules = [CompiledRule(rule, snapshot) for rule in document.rules]
        self._for_topic = lru_cache(1024)(self._find_for_topic)
        #: Sets of rules are numbers, with a bit for each rule.
        self._unmarked = sum(1 << p for p, rule in enumerate(self.rules) if not rule.marks)
        self._by_mark: dict[Mark, int] = {}
        for place, rule in enumerate(self.rules):
            for mark in rule.marks:
                self._by_mark[mark] = self._by_mark.get(mark, 0) | 1 << place
        self._input = document.input_policy or Scanning()
        self._output = document.output_policy or Scanning()
        self.input_rules = [
            CompiledContentRule(r)
            for r in document.input_rules
            if r.enabled and self._input.enabled
        ]
        self.output_rules = [
            CompiledContentRule(r)
            for r in document.output_rules
            if r.enabled and self._output.enabled
        ]
        self._default = (
            Decision(verdict="ALLOW", snapshot=snapshot)
            if document.default_decision == "allow"
            else self._denial("no matching rule — default policy: deny")
        )

    def _find_for_topic(self, topic: str) -> int:
        rules = self.rules if topic.startswith("job.") else []
        return sum(1 << place for place, rule in enumerate(rules) if rule.has_topic(topic))

    def matching(self, facts: Facts) -> Iterator[CompiledRule]:
        """In order. The first one decides, unless it has a velocity that is not exceeded."""
        left = self._unmarked
        for mark in facts.marks() if self._by_mark else ():
            left |= self._by_mark.get(mark, 0)
        left &= self._for_topic(facts.topic)
        while left:
            first = left & -left
            left ^= first
            rule = self.rules[first.bit_length() - 1]
            for test in rule.tests:
                if not test(facts):
                    break
            else:
                yield rule

    def decide(self, facts: Facts, rule: CompiledRule | None, limits: Sequence[Safety]) -> Decision:
        """What the winning rule says, unless the tenant's lists or its config forbid more."""
        if not facts.topic.startswith("job."):
            return self._denial("unsupported topic")
        decision = rule.decision if rule else self._default
        if decision.verdict == "DENY":
            return decision
        lists = self.document.tenants.get(facts.tenant)
        if lists and lists.mcp and (objection := mcp_objection(lists.mcp, facts)):
            return self._denial(objection, f"tenant:{facts.tenant}:mcp")
        for safety in limits:
            if objection := _config_objection(safety, facts):
                return self._denial(objection, "config:safety")
        return decision

    def check_input(self, facts: Facts, decision: Decision, content: Content) -> Decision:
        """Tightens a decision by the input rules.

        A job that needs approval is scanned too, so that approving it cannot get round a denial.
        """
        if decision.verdict in ("DENY", "THROTTLE"):
            return decision
        for compiled in self.input_rules:
            rule, cause = compiled.rule, ""
            if not compiled.applies(facts, content):
                continue
            verdict: Verdict = VERDICTS[rule.decision]
            scope = rule.scope or rule.match.scope
            if (compiled.scans or scope) and len(content.data) > self._input.max_scan_bytes:
                if self._input.fail_mode == "closed":
                    return self._denial(_TOO_LARGE.format("input"), rule.id)
                continue
            if compiled.findings(content) is None:
                continue
            if scope and not (cause := out_of_scope(scope, content.json)):
                continue
            if verdict == decision.verdict:
                return decision
            reason = rule.reason or cause or f"the input matches rule {rule.id}"
            return replace(decision, verdict=verdict, reason=reason, rule_id=rule.id)
        return decision

    def check_output(self, facts: Facts, content: Content) -> OutputCheck:
        applicable = [rule for rule in self.output_rules if rule.applies(facts, content)]
        for compiled in applicable:
            rule = compiled.rule
            if compiled.scans and len(content.data) > self._output.max_scan_bytes:
                if self._output.fail_mode == "open":
                    continue
                reason = _TOO_LARGE.format("result")
                return OutputCheck(
                    OutputDecision(decision="quarantine", reason=reason, rule_id=rule.id)
                )
            if (findings := compiled.findings(content)) is None:
                continue
            reason = rule.reason or f"the result matches rule {rule.id}"
            safety = OutputDecision(
                decision=rule.decision, reason=reason, rule_id=rule.id, findings=findings
            )
            if rule.decision != "redact":
                return OutputCheck(safety)
            # The first rule decides, but the copy must not keep what a later one would mask.
            maskers = [
                other
                for other in applicable
                if other is compiled
                or (other.rule.decision == "redact" and other.findings(content))
            ]
            return OutputCheck(safety, redact(maskers, content))
        return OutputCheck(OutputDecision())

    def _denial(self, reason: str, rule_id: str = "") -> Decision:
        return Decision(verdict="DENY", snapshot=self.snapshot, reason=reason, rule_id=rule_id)


def _config_objection(safety: Safety, facts: Facts) -> str:
    if _globs(tuple(safety.denied_topics))(facts.topic):
        return f"topic {facts.topic!r} denied by effective config"
    if safety.allowed_topics and not _globs(tuple(safety.allowed_topics))(facts.topic):
        return f"topic {facts.topic!r} not allowed by effective config"
    return mcp_objection(safety.mcp, facts) if safety.mcp else ""
