"""Turns the row changes of many events into few statements."""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import count
from operator import itemgetter
from typing import Any, NamedTuple

from domain.core.dispatch import Rules
from domain.core.events import Event
from infrastructure.readmodels.catalog import quoted
from projections.core.projection import Changes
from projections.core.tables import Change, Column, Table, Verb


class _Shape(NamedTuple):
    """Changes of one shape can go in one statement."""

    table: Table[Any]
    verb: Verb
    match: tuple[str, ...]
    columns: tuple[str, ...]


class _Statement(NamedTuple):
    order: int
    shape: _Shape
    rows: dict[Any, dict[str, Any]]


def _cell(column: Column, place: int) -> str:
    if column.type == "jsonb":
        return f"nullif(cells->{place}, 'null')"
    if column.type == "text[]":
        items = f"ARRAY(SELECT jsonb_array_elements_text(cells->{place}))"
        return f"CASE WHEN cells->{place} <> 'null' THEN {items} END"
    return f"(cells->>{place})::{column.type}"


@cache
def _names(shape: _Shape) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*shape.columns, "tenant", "position"]))


@cache
def _sql(shape: _Shape, schema: str) -> str:
    """Its one parameter is the rows as JSON arrays, which Postgres reads faster than objects."""
    table, verb, match, columns = shape
    name, names = f'{schema}."{table.name}"', _names(shape)
    cells = ", ".join(_cell(table.columns[c], place) for place, c in enumerate(names))
    rows = f"(SELECT {cells} FROM jsonb_array_elements(%s::jsonb) cells) r({quoted(names)})"
    key = list(dict.fromkeys([*match, "tenant"]))
    changed = table.sums if verb == "tally" else [c for c in columns if c not in key]
    source = "r" if verb in ("update", "add") else "excluded"
    adds = verb in ("add", "tally")
    sets = ", ".join(
        f'"{c}" = {f"t.{quoted([c])} + " if adds else ""}{source}."{c}"' for c in changed
    )
    same = " AND ".join(f't."{c}" = r."{c}"' for c in key)
    insert = f"INSERT INTO {name} AS t ({quoted(names)}) SELECT * FROM {rows}"
    match verb:
        case "insert":
            return insert
        case "put" | "tally":
            action = f"UPDATE SET {sets}" if sets else "NOTHING"
            return f"{insert} ON CONFLICT ({quoted(key)}) DO {action}"
        case "update" | "add":
            return f"UPDATE {name} t SET {sets} FROM {rows} WHERE {same}"
        case "delete":
            return f"DELETE FROM {name} t USING {rows} WHERE {same}"


@cache
def _getter(names: tuple[str, ...]) -> Callable[[dict[str, Any]], Any]:
    return itemgetter(*names)


@cache
def _both(columns: tuple[str, ...], others: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted({*columns, *others}))


class RowChanges:
    """The result is as if each change ran alone, in order.

    A change joins the latest statement of its shape, unless a later one touches its row. An update
    of a row that has only just been inserted or updated becomes part of that change.
    """

    def __init__(self, rules: Rules[Changes], events: Iterable[Event] = ()) -> None:
        self._rules = rules
        self._orders = count()
        self._statements: list[_Statement] = []
        self._latest: dict[Any, _Statement] = {}
        self._last_touched: dict[Any, _Statement] = {}
        self.extend(events)

    def extend(self, events: Iterable[Event]) -> None:
        for event in events:
            for rule in self._rules.matching(event):
                for change in rule(event):
                    self._add(change, event.envelope.tenant, event.envelope.position)

    def take(self, schema: str = "read_models", *, is_last: bool = True) -> list[tuple[str, Any]]:
        """Removes the statements, and gives each with the rows for its one JSON parameter.

        Tables with sums wait for the last call: a row gets slower with each update in a commit.
        """
        shapes = () if is_last else (statement.shape for statement in self._statements)
        waiting = {shape.table for shape in shapes if shape.verb in ("add", "tally")}
        taken = [
            (_sql(shape, schema), list(map(_getter(_names(shape)), rows.values())))
            for _, shape, rows in self._statements
            if rows and shape.table not in waiting
        ]
        self._statements = [each for each in self._statements if each.shape.table in waiting]
        for by_table in (self._latest, self._last_touched):
            for key in [key for key in by_table if key[0] not in waiting]:
                del by_table[key]
        return taken

    def _add(self, change: Change, tenant: str, position: int) -> None:
        table, verb, match, values = change.table, change.verb, change.match, change.values
        shape = table, verb, match, tuple(values)
        values["tenant"], values["position"] = tenant, position
        key = table, tenant, _getter(match)(values)
        if match != table.key:  # It may touch any row, so no change may pass it.
            self._latest = {s: latest for s, latest in self._latest.items() if s[0] is not table}
            self._start(shape).rows[key] = values
            return
        last = self._last_touched.get(key)
        joined = last.shape.verb if last and verb == "update" and self._is_open(last) else None
        if last and joined == "update":
            values = last.rows.pop(key) | values
            shape = table, verb, match, _both(last.shape.columns, shape[3])
        statement = last if joined == "insert" else self._latest.get(shape)
        if statement is None or (last and last.order > statement.order):
            statement = self._latest[shape] = self._start(shape)
        self._last_touched[key] = statement
        earlier = statement.rows.setdefault(key, values)
        if earlier is values:
            return
        if verb == "insert":
            raise ValueError(f"{table.name} gets the row {key[1:]} twice")
        if verb in ("add", "tally"):
            for name in table.sums if verb == "tally" else shape[3]:
                if name not in match:
                    earlier[name] += values[name]
        else:
            earlier.update(values, position=earlier["position"])

    def _is_open(self, statement: _Statement) -> bool:
        return self._latest.get(statement.shape) is statement

    def _start(self, shape: Any) -> _Statement:
        self._statements.append(_Statement(next(self._orders), _Shape(*shape), {}))
        return self._statements[-1]
