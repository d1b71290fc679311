"""Commands that come while a large batch is being decided join it, and share its fate."""

import asyncio
import threading
from datetime import timedelta

from application.core.commands import Command, Transaction
from application.core.log import Idempotency
from domain.core.errors import Unavailable
from tests.support.ledger import balance, new_allocation
from tests.support.writer import ORIGIN, charge, together

CROWD = 20
LATER = timedelta(minutes=5)


class Hold(Command[None]):
    reached: threading.Event
    released: threading.Event

    def decide(self, tx: Transaction) -> None:
        self.reached.set()
        assert self.released.wait(30)


class Disconnect(Command[None]):
    def decide(self, tx: Transaction) -> None:
        tx.connection.post("SELECT pg_terminate_backend(pg_backend_pid())")


def joining(facility, id, *late):
    """The outcomes of a crowd of charges, and of the (command, origin) pairs that came late."""
    execute, hold = (
        facility.services.writer.execute,
        Hold(reached=threading.Event(), released=threading.Event()),
    )

    async def play():
        crowd = [execute(charge(id, 1), ORIGIN) for _ in range(CROWD)]
        first = asyncio.gather(*crowd, execute(hold, ORIGIN), return_exceptions=True)
        await asyncio.to_thread(hold.reached.wait, 30)
        facility.clock.offset += LATER
        second = asyncio.gather(*(execute(*each) for each in late), return_exceptions=True)
        await asyncio.sleep(0)
        hold.released.set()
        return (await first)[:CROWD], await second

    return facility.run(play())


def test_a_latecomer_shares_the_commit_at_a_time_of_its_own(api, facility):
    id = new_allocation(api)
    crowd, [late] = joining(facility, id, (charge(id, 1), ORIGIN))
    assert late.usage.last_updated - crowd[0].usage.last_updated >= LATER
    assert facility.sql(
        "SELECT count(*), count(DISTINCT xmin::text), count(DISTINCT time),"
        " bool_and(time = (record->>'time')::timestamptz)"
        " FROM events WHERE stream = %s AND type = 'ledger.charged'",
        f"allocation/default/{id}",
    ) == [(CROWD + 1, 1, 2, True)]


def test_latecomers_are_known_for_repeats(api, facility):
    id, execute = new_allocation(api), facility.services.writer.execute
    old, new = (ORIGIN._replace(idempotency=Idempotency(key * 32, "same")) for key in "ab")
    [by_job] = together(facility, job := charge(id, 100, job_id="j"))
    by_key = facility.run(execute(keyed := charge(id, 200), old))
    _, late = joining(facility, id, (job, ORIGIN), (keyed, old), (keyed, new), (keyed, new))
    assert [each.usage for each in late] == [by_job.usage, by_key.usage, *[late[2].usage] * 2]
    assert balance(api, id) == (1000, 500 + CROWD, 0)


def test_a_latecomer_is_not_run_again_after_a_commit_of_unknown_outcome(api, facility):
    id = new_allocation(api)
    crowd, late = joining(facility, id, (charge(id, 100), ORIGIN), (Disconnect(), ORIGIN))
    assert {type(outcome) for outcome in (*crowd, *late)} == {Unavailable}
    together(facility, charge(id, 1))
    assert balance(api, id) == (1000, 1, 0)
