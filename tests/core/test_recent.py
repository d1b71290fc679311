"""Followers get the same from memory as from the database, or are sent to the database."""

from itertools import pairwise, product

from application.allocations.directory import CreateOrganization
from domain.allocations.allocation import AllocationOpened
from domain.ledger.entries import Charged
from infrastructure.log.recent import RecentEvents
from tests.support.client import eventually
from tests.support.ledger import USAGES, new_allocation


def test_any_read_from_memory_equals_the_same_read_from_the_database(facility, api):
    log = facility.services.log
    for _ in range(3):
        api.create(USAGES, compute_allocation_id=new_allocation(api), used_su_amount=1.5)
    facility.settle()
    events, head = facility.run(log.read(0))
    recent, first = RecentEvents(), 2
    recent.keep(None)
    for start, end in pairwise([first, first + 1, head - 4, head - 1, head]):
        recent.add(events[start:end])
    kinds = [None, {Charged}, {Charged, AllocationOpened}]
    for read in product(range(head + 1), kinds, [1, 2, 100]):
        stored = facility.run(log.read(*read))
        assert recent.read(*read, known_head=head) == (stored if read[0] >= first else None)
        assert recent.read(*read, known_head=head + 1) is None


def test_memory_answers_only_for_the_types_that_were_followed_at_the_time(facility, api):
    log = facility.services.log
    start = facility.run(log.head())
    for _ in range(3):
        api.create(USAGES, compute_allocation_id=new_allocation(api), used_su_amount=1.5)
    facility.settle()
    events, head = facility.run(log.read(start))
    recent, middle = RecentEvents(), events[len(events) // 2].envelope.position
    recent.keep({Charged})
    stop = recent.keep({AllocationOpened})
    recent.add(events[: middle - start])
    assert recent.read(start, {AllocationOpened}, 1, middle)
    stop()
    recent.add(events[middle - start :])
    for after in range(start, head):
        assert recent.read(after, {Charged}, 9, head) == facility.run(log.read(after, {Charged}))
        assert recent.read(after, {AllocationOpened}, 9, head) is None
        assert recent.read(after, None, 9, head) is None


def test_memory_is_not_used_across_another_replicas_write(facility):
    log = facility.services.log
    log.enrol(None, lambda: None)
    with facility.another_replica() as other:
        start = facility.run(log.head())
        for writer, name in ((facility, "a"), (other, "b"), (facility, "c"), (other, "d")):
            writer.execute(CreateOrganization(name=name))
        eventually(lambda: log.read_recent(start + 2, None, 10) is None)
        events, _ = facility.run(log.read_on(start, None))
    assert [event.name for event in events] == ["a", "b", "c", "d"]
