"""Read-model tables, and the changes that a projection can make to them."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from msgspec import Struct, inspect
from msgspec.structs import asdict

from domain.core.values import Value

Row = TypeVar("Row", bound=Value)
Key = str | int | tuple[Any, ...]
Verb = Literal["insert", "put", "tally", "update", "add", "delete"]

_SQL_TYPES: dict[type[inspect.Type], str] = {
    inspect.StrType: "text",
    inspect.LiteralType: "text",
    inspect.EnumType: "text",
    inspect.IntType: "bigint",
    inspect.FloatType: "double precision",
    inspect.DecimalType: "numeric",
    inspect.BoolType: "boolean",
    inspect.DateTimeType: "timestamptz",
    inspect.DateType: "date",
}


class Column(NamedTuple):
    type: str
    nullable: bool = False


def _column(kind: inspect.Type) -> Column:
    match kind:
        case inspect.Metadata():
            return _column(kind.type)
        case inspect.UnionType():
            [first, *others] = (t for t in kind.types if not isinstance(t, inspect.NoneType))
            return Column("jsonb" if others else _column(first).type, nullable=True)
        case inspect.CollectionType() if _column(kind.item_type).type == "text":
            return Column("text[]")
    sql_type = _SQL_TYPES.get(type(kind))
    return Column(sql_type) if sql_type else Column("jsonb", nullable=True)


class Change(Struct, gc=False):
    """One change to the rows whose columns `match` equal those in `values`."""

    table: "Table[Any]"
    verb: Verb
    match: tuple[str, ...]
    values: dict[str, Any]


class Table(Generic[Row]):
    """A table with a column for each field of `row`.

    Two more are filled in from the event that makes a row: `tenant`, and `position`, which gives
    lists their order. Changes touch only rows of the event's tenant. A `facility` table is
    read alike from every tenant. An index is a list of columns, optionally with `WHERE …`.
    """

    def __init__(
        self,
        name: str,
        row: type[Row],
        *,
        noun: str = "record",
        key: Sequence[str] = ("id",),
        indexes: Sequence[str] = (),
        sums: Sequence[str] = (),
        facility: bool = False,
    ) -> None:
        self.name = name
        self.row = row
        self.noun = noun
        self.key = tuple(key)
        self.indexes = tuple(indexes)
        self.sums = tuple(sums)
        self.facility = facility
        info = inspect.type_info(row)
        assert isinstance(info, inspect.StructType)
        self.columns = {field.name: _column(field.type) for field in info.fields}
        self.columns |= {"tenant": Column("text"), "position": Column("bigint")}

    def insert(self, row: Row) -> Change:
        return Change(self, "insert", self.key, asdict(row))

    def put(self, row: Row) -> Change:
        """Inserts the row, or overwrites the one with its key."""
        return Change(self, "put", self.key, asdict(row))

    def tally(self, row: Row) -> Change:
        """Inserts the row, or adds its `sums` columns to the one with its key."""
        return Change(self, "tally", self.key, asdict(row))

    def update(self, key: Key, /, **values: Any) -> Change:
        return Change(self, "update", self.key, self._with_key(values, key))

    def add(self, key: Key, /, **deltas: Any) -> Change:
        return Change(self, "add", self.key, self._with_key(deltas, key))

    def delete(self, key: Key, /) -> Change:
        return Change(self, "delete", self.key, self.keyed(key))

    def update_where(self, match: Mapping[str, Any], /, **values: Any) -> Change:
        return Change(self, "update", tuple(match), {**values, **match})

    def delete_where(self, **match: Any) -> Change:
        return Change(self, "delete", tuple(match), match)

    def keyed(self, key: Key) -> dict[str, Any]:
        return self._with_key({}, key)

    def _with_key(self, values: dict[str, Any], key: Key) -> dict[str, Any]:
        if isinstance(key, tuple):
            values.update(zip(self.key, key, strict=True))
        else:
            values[self.key[0]] = key
        return values
