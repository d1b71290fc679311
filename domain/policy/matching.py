"""Turns a rule's `match` into tests, once, so that a check only runs them."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import repeat
from operator import attrgetter

from domain.policy.decisions import PolicyRequest
from domain.policy.language import JobMatch, Match, McpLists

_MCP_PARTS = ("server", "tool", "resource", "action")
#: The fields of `match` by which rules are indexed, the most telling first.
_MARKED = ("actor_ids", "capabilities", "pack_ids", "risk_tags")

#: A field of `match`, and one value for it.
Mark = tuple[str, str]


def fold(text: str) -> str:
    return text.strip().casefold()


def folded(texts: Iterable[str]) -> frozenset[str]:
    return frozenset(map(fold, texts))


class Facts:
    """A request, in the form in which rules compare it."""

    def __init__(self, request: PolicyRequest) -> None:
        self.request = request
        self.labels = request.labels
        self.topic = request.topic.strip()
        self.tenant = fold(request.tenant)
        self.capability = request.capability and fold(request.capability)
        self.pack_id = request.pack_id and fold(request.pack_id)
        self.actor_id = fold(request.actor_id) or fold(request.principal_id)
        self.actor_type = request.actor_type and fold(request.actor_type)
        self.agent_risk_tier = request.agent_risk_tier and fold(request.agent_risk_tier)
        self.risk_tags = folded(request.risk_tags)

    @cached_property
    def requires(self) -> frozenset[str]:
        return folded(self.request.requires)

    @cached_property
    def secrets_present(self) -> bool:
        if label := fold(self.labels.get("secrets_present", "")):
            return label in ("true", "1", "yes")
        return "secrets" in self.risk_tags

    @cached_property
    def mcp(self) -> dict[str, set[str]]:
        """Every spelling of a label counts, so that a harmless one cannot hide another."""
        found = {
            part: {
                value
                for name in (f"mcp.{part}", f"mcp_{part}", f"mcp{part.title()}")
                if (value := fold(self.labels.get(name, "")))
            }
            for part in _MCP_PARTS
        }
        return found if any(found.values()) else {}

    def marks(self) -> list[Mark]:
        return [
            ("actor_ids", self.actor_id),
            ("capabilities", self.capability),
            ("pack_ids", self.pack_id),
            *zip(repeat("risk_tags"), self.risk_tags),
        ]

    def velocity_key(self, key: str) -> tuple[str, ...] | None:
        """None if the request lacks a part of the key."""
        parts = tuple(
            self.labels.get(part[7:], "").strip() if "." in part else getattr(self, part)
            for part in key.split(":")
        )
        return parts if all(parts) else None


Test = Callable[[Facts], bool]


def marks_needed(match: Match) -> list[Mark]:
    """A request matches only if it has one of these, unless there are none. They index the rule."""
    for field in _MARKED:
        if values := getattr(match, field):
            return [(field, value) for value in folded(values)]
    return []


def mcp_objection(lists: McpLists, facts: Facts) -> str:
    """Why the lists forbid the request, or nothing."""
    for part, values in facts.mcp.items():
        if denied := values & folded(getattr(lists, f"deny_{part}s")):
            return f"mcp {part} {min(denied)!r} denied"
        allowed = folded(getattr(lists, f"allow_{part}s"))
        if allowed and (others := (values or {""}) - allowed):
            return f"mcp {part} {min(others)!r} not allowed"
    return ""


def _listed(fact: str, values: Iterable[str]) -> Test:
    read, wanted = attrgetter(fact), folded(values)
    return lambda facts: read(facts) in wanted


def _number(text: str | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return float("nan")


def job_tests(match: JobMatch) -> Iterator[tuple[str, Test]]:
    """By the name of their field. Topics are not among them: they choose the rules to try."""
    if match.tenants:
        yield "tenants", _listed("tenant", match.tenants)
    if match.capabilities:
        yield "capabilities", _listed("capability", match.capabilities)
    if tags := folded(match.risk_tags):
        yield "risk_tags", lambda facts: not tags.isdisjoint(facts.risk_tags)


def rule_tests(match: Match) -> Iterator[tuple[str, Test]]:
    yield from job_tests(match)
    for fact in ("pack_id", "actor_id", "actor_type", "agent_risk_tier"):
        if values := getattr(match, f"{fact}s"):
            yield f"{fact}s", _listed(fact, values)
    if required := folded(match.requires):
        yield "requires", lambda facts: required <= facts.requires
    if match.secrets_present is not None:
        yield "secrets_present", lambda facts: facts.secrets_present == match.secrets_present
    if classes := folded(match.agent_data_classifications):
        yield (
            "agent_data_classifications",
            lambda facts: not classes.isdisjoint(folded(facts.request.agent_data_classifications)),
        )
    if lists := match.mcp:
        yield "mcp", lambda facts: not mcp_objection(lists, facts)
    if cost := match.estimated_su:
        yield (
            "estimated_su",
            lambda facts: (su := facts.request.estimated_su) is not None and cost.holds(float(su)),
        )
    if left := match.allocation_remaining:
        yield "allocation_remaining", lambda facts: left.holds(facts.request.allocation_remaining)
    yield from _label_tests(match)


def _label_tests(match: Match) -> Iterator[tuple[str, Test]]:
    if pairs := match.labels.items():
        yield "labels", lambda facts: pairs <= facts.labels.items()
    if allowed := {name: folded(values) for name, values in match.label_allowlist.items()}:
        yield (
            "label_allowlist",
            lambda facts: any(
                name in facts.labels and fold(facts.labels[name]) not in values
                for name, values in allowed.items()
            ),
        )
    if limits := match.label_threshold.items():
        yield (
            "label_threshold",
            lambda facts: any(_number(facts.labels.get(name)) > limit for name, limit in limits),
        )
