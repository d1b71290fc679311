"""Projections: pure functions from an event to row changes."""

from collections.abc import Iterable
from typing import Any

from domain.core.dispatch import Rules
from domain.core.events import Changed, Created, Removed
from projections.core.tables import Change, Table

Changes = Iterable[Change]


class Projection:
    """The tables of one read model, and the rules that fill them.

    It is written in the writer's transaction, unless it `follows` the log from a checkpoint.
    It is rebuilt at start when its tables, its events or its `version` change: raise the version
    when a rule changes what it makes of old events.
    """

    def __init__(
        self, name: str, *tables: Table[Any], version: int = 1, follows: bool = False
    ) -> None:
        self.name = name
        self.tables = tables
        self.version = version
        self.follows = follows
        #: Decorates a function from an event, named by its annotation, to changes.
        self.on: Rules[Changes] = Rules()

    def mirror(self, table: Table[Any], *events: type[Created | Changed | Removed]) -> None:
        """Makes these events do to the table's row what they do to their aggregate's state."""

        def insert(event: Created) -> Changes:
            return [table.insert(event.initial(table.row))]

        def update(event: Changed) -> Changes:
            changes = event.changes(table.row)
            return [table.update(event.originator_id, **changes)] if changes else []

        def delete(event: Removed) -> Changes:
            return [table.delete(event.originator_id)]

        for kind in events:
            if issubclass(kind, Created):
                self.on.add(kind, insert)
            else:
                self.on.add(kind, update if issubclass(kind, Changed) else delete)
