"""What this replica has just written, so that its own followers need not read it back."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from application.core.log import EventTypes
from domain.core.events import Event

_KEEP_SECONDS = 3
_MAX_BYTES = 8_000_000
#: Stands for the memory that an event, or a page, takes beyond its data.
_OVERHEAD_BYTES = 300


class _Page(NamedTuple):
    after: int
    end: int
    #: It has the commit's events of these types.
    types: frozenset[type[Event]] | None
    events: Sequence[Event]
    size: int
    expires_at: float

    def has_all(self, types: EventTypes) -> bool:
        return self.types is None or (types is not None and self.types.issuperset(types))


class RecentEvents:
    """An unbroken run of commits. The event loop changes it, and any thread may read it.

    Events that nobody follows are let go at once: memory is much quicker to use again while warm.
    """

    def __init__(self) -> None:
        self._pages: deque[_Page] = deque()
        self._size = 0
        self._wishes: list[EventTypes] = []
        self._types: frozenset[type[Event]] | None = frozenset()

    def keep(self, types: EventTypes) -> Callable[[], None]:
        """Keeps such events from now on, and returns how to stop."""

        def stop() -> None:
            self._wishes.remove(types)
            self._join_wishes()

        self._wishes.append(types)
        self._join_wishes()
        return stop

    def _join_wishes(self) -> None:
        named = frozenset(kind for types in self._wishes for kind in types or ())
        self._types = None if None in self._wishes else named

    def add(self, events: Sequence[Event]) -> None:
        after = events[0].envelope.position - 1
        if self._pages and self._pages[-1].end != after:
            self.clear()
        kept = _of_types(events, self._types)
        size = sum([len(event.envelope.data) for event in kept]) + _OVERHEAD_BYTES * (len(kept) + 1)
        expires_at = time.monotonic() + _KEEP_SECONDS
        self._pages.append(_Page(after, after + len(events), self._types, kept, size, expires_at))
        self._size += size
        self.trim()

    def trim(self) -> None:
        now, pages = time.monotonic(), self._pages
        while pages and (self._size > _MAX_BYTES or pages[0].expires_at < now):
            self._size -= pages.popleft().size

    def clear(self) -> None:
        self._pages.clear()
        self._size = 0

    def read(
        self, after: int, types: EventTypes, limit: int, known_head: int
    ) -> tuple[list[Event], int] | None:
        """As `Log.read`, or None unless it holds everything from `after` to `known_head`."""
        pages = self._pages.copy()
        if not pages or after < pages[0].after:
            return None
        if (end := pages[-1].end) < max(after, known_head):
            return None
        later: list[_Page] = []
        while pages and pages[-1].end > after:
            later.append(pages.pop())
        found: list[Event] = []
        for page in reversed(later):
            if not page.has_all(types):
                return None
            events = _of_types(page.events, types)
            if page.after < after:
                events = [event for event in events if event.envelope.position > after]
            found += events
            if len(found) >= limit:
                return found[:limit], found[limit - 1].envelope.position
        return found, end


def _of_types(events: Sequence[Event], types: EventTypes) -> Sequence[Event]:
    return events if types is None else [event for event in events if type(event) in types]
