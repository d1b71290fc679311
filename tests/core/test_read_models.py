"""Batching row changes, and rebuilding tables while they are in use."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from decimal import Decimal
from types import SimpleNamespace
from typing import Any

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import astuple

from domain.allocations.directory import OrganizationRegistered
from domain.core.dispatch import Rules
from domain.core.values import Value
from infrastructure import postgres
from infrastructure.log.recorder import as_json
from infrastructure.readmodels.catalog import create_table
from infrastructure.readmodels.rebuild import rebuild
from infrastructure.readmodels.rows import RowChanges
from interfaces.root.contexts import CONTEXTS
from interfaces.root.parts import Context
from interfaces.root.storage import catalog_of
from projections.core.projection import Projection
from projections.core.tables import Table
from tests.support.facility import Facility
from tests.support.ledger import balance, new_allocation


class Cell(Value):
    id: str
    colour: str = ""
    count: int = 0


CELLS = Table("cells", Cell, sums=["count"])
CHANGES = {
    "put": lambda id, colour, n: CELLS.put(Cell(id=id, colour=colour, count=n)),
    "insert": lambda id, colour, n: CELLS.insert(Cell(id=id, colour=colour, count=n)),
    "tally": lambda id, colour, n: CELLS.tally(Cell(id=id, colour=colour, count=n)),
    "paint": lambda id, colour, n: CELLS.update(id, colour=colour),
    "set": lambda id, colour, n: CELLS.update(id, count=n),
    "add": lambda id, colour, n: CELLS.add(id, count=n),
    "delete": lambda id, colour, n: CELLS.delete(id),
    "set all": lambda id, colour, n: CELLS.update_where({"colour": colour}, count=n),
    "delete all": lambda id, colour, n: CELLS.delete_where(colour=colour),
}
steps = st.tuples(*map(st.sampled_from, (list(CHANGES), "ab", "xy", (1, 2, 7), ("t1", "t2"))))


class Sample(Value):
    id: str
    text: str | None = None
    words: list[str] | None = None
    document: dict[str, Any] | None = None
    amount: Decimal | None = None
    share: float | None = None
    count: int | None = None
    is_set: bool | None = None
    time: datetime | None = None


@pytest.mark.parametrize(
    "row",
    [
        Sample(id="nothing"),
        Sample(id="", text="null", words=[], document={}, share=1e-300, is_set=False),
        Sample(
            id='"\\',
            words=["a,b", "NULL", ""],
            document={"a": None},
            amount=Decimal("999999999999999.000001"),
            share=0.1 + 0.2,
            count=2**63 - 1,
            time=datetime(2026, 5, 16, 1, 2, 3, 456789, UTC),
        ),
    ],
)
def test_every_kind_of_column_keeps_its_value(facility, row):
    table, rules = Table("samples", Sample), Rules()
    rules.add(SimpleNamespace, lambda event: [table.insert(row)])
    event = SimpleNamespace(envelope=SimpleNamespace(tenant="t", position=1))
    with postgres.connect(facility.storage.database_url) as connection:
        connection.execute(create_table(table, "pg_temp"))
        for sql, rows in RowChanges(rules, [event]).take("pg_temp"):
            connection.execute(sql, as_json(rows))
        [stored] = connection.execute("SELECT *, document IS NULL FROM samples")
    assert stored == (*astuple(row), "t", 1, row.document is None)


def test_batched_changes_equal_the_same_changes_one_by_one(facility):
    rules = Rules()

    def changes(event):
        verb, *terms, _ = event.step
        return [CHANGES[each](*terms) for each in ["delete"] * (verb == "insert") + [verb]]

    rules.add(SimpleNamespace, changes)

    def table_after(connection, batches):
        with connection.transaction(force_rollback=True):
            for parts in batches:
                changes = RowChanges(rules)
                for part in parts:
                    changes.extend(part)
                    for sql, rows in changes.take("pg_temp", is_last=part is parts[-1]):
                        connection.execute(sql, as_json(rows))
            return sorted(connection.execute("SELECT * FROM cells"))

    @settings(max_examples=120)
    @given(st.lists(steps, min_size=4, max_size=20), st.integers(1, 5))
    def check(history, size):
        events = [
            SimpleNamespace(step=step, envelope=SimpleNamespace(tenant=step[4], position=position))
            for position, step in enumerate(history)
        ]
        expected = table_after(connection, [[[event]] for event in events])
        assert table_after(connection, [[events]]) == expected
        parts = [events[start : start + size] for start in range(0, len(events), size)]
        assert table_after(connection, [parts]) == expected

    with postgres.connect(facility.storage.database_url) as connection:
        connection.execute(create_table(CELLS, "pg_temp"))
        check()


def test_no_read_is_empty_or_behind_while_the_tables_are_rebuilt_under_writes(api, facility):
    id, storage = new_allocation(api), facility.storage
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(
            rebuild, storage.database_url, storage.vault, catalog_of(CONTEXTS), everything=True
        )
        used = 0
        while used < 5 or not done.done():
            api.create("/compute-allocation-usages", compute_allocation_id=id, used_su_amount=1)
            used += 1
            assert balance(api, id) == (1000, used, 0)
        done.result()
    facility.assert_rebuild_changes_nothing()


def test_a_new_projection_is_built_at_start_and_fences_replicas_without_it(stores):
    roll_up = Projection("cells", CELLS, follows=True)
    roll_up.on.add(OrganizationRegistered, lambda e: [CELLS.tally(Cell(id=e.name, count=1))])
    with Facility.running(stores) as old:
        old.admin.create("/organizations", name="Twin")
        new = old.another_replica()
        new.contexts = [*CONTEXTS, Context(projections=[roll_up])]
        with new:
            new.admin.create("/organizations", name="Twin")
            new.settle()
            assert new.sql("SELECT count FROM cells WHERE id = 'Twin'") == [(2,)]
            refused = old.admin.expect(503, "POST", "/organizations", {"name": "Twin"})
            assert "another version" in refused["error"]
            assert old.admin.expect(503, "GET", "/readyz") == refused
