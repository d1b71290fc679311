"""Commands, and the transaction in which they are decided."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager
from datetime import datetime
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from application.core.settings import Section
from application.core.vault import Vault
from domain.core.aggregate import Aggregate
from domain.core.caller import Caller
from domain.core.errors import Conflict, Invalid, NotFound
from domain.core.events import Event
from domain.core.values import Value, new_id

A = TypeVar("A", bound=Aggregate[Any])
SectionT = TypeVar("SectionT", bound=Section)
R_co = TypeVar("R_co", covariant=True)

_TIME_FIRST = re.compile(r"[0-9a-f]{8}-[0-9a-f]{4}-7")

#: Commands and effects that can wait in a durable row, by their stable names.
STORED_WORK: dict[str, type["Work"]] = {}


class Work(Value):
    """Something to do. With a `topic` it can be stored: keep that name, and put ids in it only."""

    TOPIC: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__()
        if "TOPIC" in vars(cls) and STORED_WORK.setdefault(cls.TOPIC, cls) is not cls:
            raise TypeError(f"two kinds of work are named {cls.TOPIC}")


class Claim(NamedTuple):
    """A value that only one holder may have: in each tenant, or in the whole facility."""

    kind: str
    values: tuple[str, ...]
    facility: bool = False
    #: Eight hex digits that follow from the values and are no secret, such as a time in them.
    #: Claims are stored in this order, so those taken together touch few pages of the index.
    order: str = ""


def _id_claim(noun: str, id: str, facility: bool = False) -> Claim:
    """The ids that we generate begin with their time."""
    return Claim(noun, (id,), facility, id[:8] if _TIME_FIRST.match(id) else "")


class Command(Work, Generic[R_co]):
    """A wish to change something, whose fields are also the body of its request.

    `decide` runs under the log's lock, so it must be quick and do no I/O of its own, and it may
    run again if its batch fails. It raises a `Refusal` to leave no trace.
    """

    @abstractmethod
    def decide(self, tx: "Transaction") -> R_co: ...

    def claims(self) -> Iterable[Claim]:
        """Claims that `decide` will look at. Naming them lets a batch read all at once."""
        return ()


class Transaction(ABC):
    """What a command sees: aggregates and claims, in its caller's tenant."""

    now: datetime
    caller: Caller
    correlation_id: str
    vault: Vault

    @abstractmethod
    def settings(self, section: type[SectionT]) -> SectionT:
        """One section of this replica's settings."""

    @abstractmethod
    def open(self, kind: type[A], id: str, *, is_new: bool = False) -> A:
        """The aggregate, whether or not it exists. `is_new` vouches that the id was never used."""

    @abstractmethod
    def open_all(self, kind: type[A], ids: Iterable[str]) -> None:
        """Reads many aggregates with short histories in one round trip, ready to be opened."""

    @abstractmethod
    def past_event(self, aggregate: Aggregate[Any], version: int) -> Event:
        """One event out of an aggregate's history."""

    @abstractmethod
    def holder(self, claim: Claim, *, is_new: bool = False) -> str | None:
        """Who holds a claim. `is_new` vouches that its value was just generated."""

    @abstractmethod
    def assign(self, claim: Claim, holder: str | None) -> None:
        """Gives a claim to `holder`, whoever had it, or frees it."""

    @abstractmethod
    def prefetch(self, claims: Iterable[Claim]) -> None:
        """Reads many claims in one round trip."""

    @abstractmethod
    def put_blob(self, content: bytes, holder: str, *, until: datetime | None = None) -> str:
        """Stores a payload, encrypted, and returns the hash by which events refer to it.

        `holder`, usually an aggregate's `stream`, keeps it `until` a time or until it lets go.
        """

    @abstractmethod
    def keep_blob(self, hash: str, holder: str, *, until: datetime | None = None) -> None:
        """Makes another holder keep a blob that exists."""

    @abstractmethod
    def release_blobs(self, holder: str, *, at: datetime | None = None) -> None:
        """Lets go, at a time or now, of every blob that the holder keeps so far."""

    @abstractmethod
    def read_blob(self, hash: str) -> bytes | None:
        """None once it has expired. It may cost a query: where you can, read through `Blobs`."""

    @abstractmethod
    def recall_blob(self, hash: str) -> bytes | None:
        """A blob that the caller keeps, if it is small and still in memory. It costs no query."""

    @abstractmethod
    def destroy_key(self, person_id: str) -> None:
        """Makes all that was sealed for a person unreadable. Record `KEY_DESTROYED` with it."""

    @abstractmethod
    def attempt(self) -> AbstractContextManager[None]:
        """Undoes what the block did if it raises, so that the command can carry on."""

    @abstractmethod
    def send_ahead(self) -> None:
        """Lets the database begin on what a long command has done so far.

        No `attempt` can undo that any more. The command may still refuse, but its batch is then
        rolled back and decided again, so this is for one that seldom does.
        """

    @abstractmethod
    def if_possible(self) -> AbstractContextManager[None]:
        """As `attempt`, but it drops the error. It is for a shortcut that the command can omit."""

    @abstractmethod
    def reacting(self, manager: str, cause: Event) -> AbstractContextManager[None]:
        """Runs the block as a process manager would, on hearing of an event of this command's."""

    @abstractmethod
    def acting(
        self,
        *,
        caller: Caller | None = None,
        tenant: str | None = None,
        correlation_id: str | None = None,
    ) -> AbstractContextManager[None]:
        """Runs the block as another caller, in another tenant, or under another correlation id."""

    def new(self, kind: type[A], id: str | None = None) -> A:
        """An aggregate to create, under the given id or a generated one."""
        aggregate = self.open(kind, id or new_id(), is_new=not id)
        if aggregate.exists:
            raise Conflict(f"{kind.NOUN} with id {id!r} already exists")
        return aggregate

    def find(self, kind: type[A], id: str) -> A | None:
        aggregate = self.open(kind, id)
        return None if aggregate.current is None else aggregate

    def get(self, kind: type[A], id: str) -> A:
        """The aggregate that a request addresses."""
        if (aggregate := self.open(kind, id)).current is None:
            raise NotFound(f"{kind.NOUN} {id!r} not found")
        return aggregate

    def referenced(self, kind: type[A], id: str, field: str) -> A:
        """The aggregate that a request names in `field`."""
        if (aggregate := self.find(kind, id)) is None:
            raise Invalid(f"{field}: {kind.NOUN} {id!r} does not exist")
        return aggregate

    def claim(self, claim: Claim, holder: str, taken: str) -> None:
        """Takes a claim, or refuses with the message `taken`."""
        if self.holder(claim) not in (None, holder):
            raise Conflict(taken)
        self.assign(claim, holder)

    def release(self, claim: Claim) -> None:
        self.assign(claim, None)

    def count(self, claim: Claim, change: int) -> int:
        """Keeps a number as a claim's holder, and returns it after the change."""
        number = max(int(self.holder(claim) or 0) + change, 0)
        self.assign(claim, str(number))
        return number

    def claim_id(self, noun: str, id: str, owner: str, *, facility: bool = False) -> str:
        """Claims the given id, or a generated one, for a record inside the aggregate `owner`."""
        claim = _id_claim(noun, id or new_id(), facility)
        if self.holder(claim, is_new=not id) is not None:
            raise Conflict(f"{noun} with id {id!r} already exists")
        self.assign(claim, owner)
        return claim.values[0]

    def owner_of(self, noun: str, id: str) -> str:
        if (owner := self.holder(_id_claim(noun, id))) is None:
            raise NotFound(f"{noun} {id!r} not found")
        return owner

    def release_id(self, noun: str, id: str) -> None:
        self.release(_id_claim(noun, id))
