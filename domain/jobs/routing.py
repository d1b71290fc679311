"""A tenant's topics and pools, and which pools serve which topic."""

from datetime import datetime
from fnmatch import fnmatchcase
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from domain.core.aggregate import Aggregate
from domain.core.errors import Invalid
from domain.core.events import Event
from domain.core.values import Label, Name, Text, Value, replace
from domain.jobs.events import RunnerKind
from domain.jobs.request import JobRequest, TopicName

ROUTING_ID = "routing"
MAX_SECONDS = 366 * 24 * 3600

PoolName = Annotated[
    str, Meta(min_length=3, max_length=63, pattern=r"^[a-z0-9]+(-[a-z0-9]+)*$(?!\n)")
]
Names = Annotated[list[Name], Meta(max_length=200)]
Command = Annotated[list[Text], Meta(max_length=200)]
Seconds = Annotated[int, Meta(ge=0, le=MAX_SECONDS)]
PoolStatus = Literal["active", "draining", "inactive"]


def require_pool_name(name: str) -> str:
    try:
        return str(msgspec.convert(name, PoolName))
    except msgspec.ValidationError:
        raise Invalid(
            "a pool's name has 3 to 63 of a-z and 0-9, with single hyphens inside"
        ) from None


class DockerOptions(Value, forbid_unknown_fields=True):
    image: Name
    #: In place of the image's own.
    command: Command = []
    cpus: Annotated[float, Meta(ge=0.01, le=4096)] = 1
    memory_mb: Annotated[int, Meta(ge=6, le=2**24)] = 512
    pids: Annotated[int, Meta(ge=1, le=2**22)] = 256
    network: bool = False


class SlurmOptions(Value, forbid_unknown_fields=True):
    command: Annotated[list[Text], Meta(min_length=1, max_length=200)]
    partition: Label = ""
    cpus: Annotated[int, Meta(ge=1, le=2**16)] = 1
    #: 0 leaves it to the partition.
    memory_mb: Annotated[int, Meta(ge=0, le=2**24)] = 0
    gpus: Annotated[int, Meta(ge=0, le=1024)] = 0


class Pool(Value):
    name: PoolName
    status: PoolStatus = "active"
    #: What it offers, which must cover what a job requires.
    requires: Names = []
    description: Text = ""
    runner: RunnerKind = "worker"
    docker: DockerOptions | None = None
    slurm: SlurmOptions | None = None
    #: How many jobs a Docker or Slurm pool runs at once.
    max_parallel_jobs: Annotated[int, Meta(ge=1, le=10_000)] = 4
    #: In place of the default limit on a job's run time.
    max_runtime_seconds: Seconds = 0
    drain_started_at: datetime | None = None
    drain_timeout_seconds: int = 0

    def can_run(self, request: JobRequest) -> bool:
        offered = {name.casefold() for name in self.requires}
        return request.preferred_pool in ("", self.name) and all(
            name.casefold() in offered for name in request.requires
        )


class Topic(Value):
    name: TopicName
    pool: Label = ""
    input_schema_id: Label = ""
    output_schema_id: Label = ""
    pack_id: Label = ""
    requires: Names = []
    risk_tags: Names = []
    #: Replaces a job's risk tags by what its payload says.
    risk_tag_deriver: Literal["", "amount-threshold"] = ""
    status: Literal["active", "deprecated", "disabled"] = "active"


class RoutingState(Value):
    pools: dict[str, Pool] = {}
    topics: dict[str, Topic] = {}
    #: The pools of each topic or pattern, besides the one that its registration names.
    mappings: dict[str, list[str]] = {}

    def pools_of(self, topic: str) -> list[Pool]:
        """In order of preference. Patterns count only for a topic with no pool of its own."""
        registered = self.topics.get(topic)
        names = [*self.mappings.get(topic, ()), registered.pool if registered else ""]
        if not any(names):
            patterns = (p for p in self.mappings if p.endswith("*") and fnmatchcase(topic, p))
            names = [name for pattern in patterns for name in self.mappings[pattern]]
        return [self.pools[name] for name in dict.fromkeys(names) if name in self.pools]

    def pools_for(self, request: JobRequest) -> list[Pool]:
        """Those that could run a job, whether or not they take new ones now."""
        pools = self.pools_of(request.topic) if self.pools else ()
        return [pool for pool in pools if pool.can_run(request)]

    def topics_of(self, pool: str) -> list[str]:
        mapped = {topic for topic, pools in self.mappings.items() if pool in pools}
        return sorted(mapped | {t.name for t in self.topics.values() if t.pool == pool})

    def require_open(self, topic: str) -> None:
        """While no topic is registered, every one is open."""
        if not self.topics:
            return
        if topic not in self.topics:
            raise Invalid(f"unknown topic {topic!r}: register it first", error_code="unknown_topic")
        if self.topics[topic].status == "disabled":
            raise Invalid(f"topic {topic!r} is disabled", error_code="topic_disabled")


NO_ROUTING = RoutingState()


class PoolDefined(Event, topic="jobs.pool_defined"):
    pool: Pool

    def evolve(self, state: RoutingState | None) -> RoutingState:
        state = state or NO_ROUTING
        return replace(state, pools=state.pools | {self.pool.name: self.pool})


class PoolDrainStarted(PoolDefined, topic="jobs.pool_drain_started"):
    pass


class PoolRemoved(Event, topic="jobs.pool_removed"):
    name: str

    def evolve(self, state: RoutingState) -> RoutingState:
        return replace(state, pools={n: p for n, p in state.pools.items() if n != self.name})


class TopicRegistered(Event, topic="jobs.topic_registered"):
    registration: Topic

    def evolve(self, state: RoutingState | None) -> RoutingState:
        state = state or NO_ROUTING
        return replace(state, topics=state.topics | {self.registration.name: self.registration})


class TopicRemoved(Event, topic="jobs.topic_removed"):
    name: str

    def evolve(self, state: RoutingState) -> RoutingState:
        return replace(state, topics={n: t for n, t in state.topics.items() if n != self.name})


class TopicMapped(Event, topic="jobs.topic_mapped"):
    name: str
    #: All of its pools from now on.
    pools: list[str]

    def evolve(self, state: RoutingState | None) -> RoutingState:
        state = state or NO_ROUTING
        mappings = state.mappings | {self.name: self.pools}
        return replace(state, mappings={name: pools for name, pools in mappings.items() if pools})


class Routing(Aggregate[RoutingState], kind="routing"):
    """One for each tenant, so that dispatch reads it from memory in one piece."""
