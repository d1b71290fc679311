"""Group commit: what one command does to the others in its batch, and to the log."""

import secrets

import psycopg
import pytest

from application.allocations.directory import CreateCluster, CreateOrganization
from application.core.commands import Command, Transaction
from application.ledger.charges import RefundUsage
from domain.core.errors import Conflict, Unavailable
from domain.core.events import Event
from infrastructure.log.batch import PART_EVENTS
from infrastructure.log.mapper import EventMapper, LoggedEvent
from tests.support.client import unique
from tests.support.facility import Facility
from tests.support.ledger import balance, new_allocation
from tests.support.writer import charge, together


class ThenFail(Command[None]):
    commands: list
    error: Exception
    sends_ahead: bool = False

    def decide(self, tx: Transaction) -> None:
        for command in self.commands:
            command.decide(tx)
            if self.sends_ahead:
                tx.send_ahead()
        raise self.error


@pytest.mark.parametrize("error", [Conflict("refused"), KeyError("a bug")])
def test_a_failed_command_leaves_no_event_claim_or_cached_state(api, facility, error):
    id, name = new_allocation(api), unique()
    undone = ThenFail(commands=[charge(id, 100, job_id="j"), CreateCluster(name=name)], error=error)
    outcomes = together(
        facility, charge(id, 1), undone, charge(id, 2, job_id="j"), CreateCluster(name=name)
    )
    assert [isinstance(outcome, Exception) for outcome in outcomes] == [False, True, False, False]
    api.create("/compute-allocation-holds", compute_allocation_id=id, su_amount=997)
    assert balance(api, id) == (1000, 3, 997)


def test_a_command_that_refuses_after_sending_ahead_fails_alone_and_leaves_nothing(api, facility):
    id, refusal = new_allocation(api), Conflict("refused")
    many = [charge(id, 1, job_id=f"j{n}") for n in range(2 * PART_EVENTS + 1)]
    undone = ThenFail(commands=many, error=refusal, sends_ahead=True)
    first, second, third = together(facility, charge(id, 1), undone, many[0])
    assert (first.is_repeat, second, third.is_repeat) == (False, refusal, False)
    assert balance(api, id) == (1000, 2, 0)


def test_a_batch_that_is_sent_in_parts_reads_its_own_earlier_parts(api, facility):
    id, job = new_allocation(api), unique()
    taken, filler = charge(id, 5, id=job, job_id=job), [charge(id, 1)] * (PART_EVENTS + 1)
    commands = [taken, *filler, taken, RefundUsage(id=job), *filler, taken, *filler]
    outcomes = together(facility, *commands)
    posted = [each for each, command in zip(outcomes, commands, strict=True) if command is taken]
    assert [each.is_repeat for each in posted] == [False, True, False]
    assert balance(api, id) == (1000, 5 + 3 * len(filler), 0)
    stream = f"allocation/default/{id}"
    latest = "SELECT max(version), max(position) FROM {} WHERE stream = %s"
    assert facility.sql(latest.format("snapshots"), stream) == facility.sql(
        latest.format("events"), stream
    )
    facility.restart()
    assert together(facility, taken)[0].is_repeat


@pytest.mark.parametrize("others", [9, 3 * PART_EVENTS])
def test_a_command_that_postgres_rejects_fails_alone(api, facility, others):
    id = new_allocation(api)
    commands = [charge(id, 1) for _ in range(others)]
    commands.insert(6, CreateOrganization(id=secrets.token_hex(5000), name="Too long to index"))
    outcomes = together(facility, *commands)
    assert [n for n, outcome in enumerate(outcomes) if isinstance(outcome, Exception)] == [6]
    assert balance(api, id) == (1000, others, 0)
    assert facility.sql("SELECT count(*) = max(position) FROM events") == [(True,)]


def test_any_text_but_nul_gets_into_the_log_as_it_is(facility):
    odd = f'{unique()} \x1e\x1f\n"\\u0000 {{,}} \U0001f9ea'
    outcomes = together(
        facility,
        *(CreateOrganization(id=id, name=id) for id in (unique(), odd)),
        CreateOrganization(name="nul\\\0"),
    )
    assert [type(outcome) is ValueError for outcome in outcomes] == [False, False, True]
    names = "SELECT record->'data'->>'name' FROM events WHERE stream = %s"
    assert facility.sql(names, f"organization/default/{odd}") == [(odd,)]


@pytest.mark.parametrize("id", ["01234567-89ab-7def-8123-456789abcdef", "any other id"])
def test_an_id_is_taken_once_and_freed_whatever_its_form(api, facility, id):
    allocation = new_allocation(api)
    twice = charge(allocation, 1, id=id)
    outcomes = [*together(facility, twice), *together(facility, twice, RefundUsage(id=id), twice)]
    assert [type(outcome) is Conflict for outcome in outcomes] == [False, True, False, False]


def test_a_repeat_within_one_batch_is_seen(api, facility):
    id = new_allocation(api)
    first, second = together(facility, *[charge(id, 5, job_id="j")] * 2)
    assert (second.usage, second.is_repeat) == (first.usage, True)


@pytest.mark.parametrize(
    "statement", ["UPDATE events SET actor = 'x'", "DELETE FROM events", "TRUNCATE events"]
)
def test_the_log_refuses_changes(facility, statement):
    with pytest.raises(psycopg.Error, match="append-only"):
        facility.sql(statement)


def test_an_idempotency_key_replays_the_first_reply_for_a_day(api, facility):
    id, key = new_allocation(api), {"Idempotency-Key": unique()}
    path, body = "/compute-allocation-usages", {"compute_allocation_id": id, "used_su_amount": 1.5}
    api.expect(400, "POST", path, body | {"compute_allocation_id": "none"}, headers=key)
    first = api.expect(201, "POST", path, body, headers=key)
    facility.restart()
    assert api.expect(201, "POST", path, body, headers=key) == first
    api.expect(409, "POST", path, body | {"used_su_amount": 2}, headers=key)
    for _ in range(2):
        api.expect(204, "DELETE", f"{path}/{first['id']}", headers=key)
    facility.advance(hours=25)
    assert api.expect(201, "POST", path, body, headers=key)["id"] != first["id"]


def test_a_small_cache_and_a_full_queue_lose_nothing(stores):
    with Facility.running(stores, cached_aggregates=1, max_waiting_commands=150) as facility:
        ids = [new_allocation(facility.admin) for _ in range(2)]
        outcomes = together(facility, *(charge(ids[n % 2], 1) for n in range(200)))
        turned_away = [outcome for outcome in outcomes if isinstance(outcome, Unavailable)]
        assert len(turned_away) >= 50 and turned_away[0].retry_after_seconds == 1
        accepted = 200 - len(turned_away)
        for _ in range(2):
            together(facility, *(charge(id, 1) for id in ids for _ in range(40)))
        assert sum(balance(facility.admin, id)[1] for id in ids) == accepted + 160
        for id in ids:
            left = 1000 - balance(facility.admin, id)[1]
            hold = {"compute_allocation_id": id, "su_amount": int(left) + 1}
            assert (
                facility.admin.expect(409, "POST", "/compute-allocation-holds", hold)[
                    "shortfall_su"
                ]
                == 1
            )


def test_destroying_a_persons_key_erases_their_data_and_keeps_the_log_readable(api, facility):
    organization = api.create("/organizations", name="Any")["id"]
    user = api.create("/users", organization_id=organization, email="gone@example.org")["id"]
    after = facility.run(facility.services.log.head()) - 1

    def email():
        events, _ = facility.run(facility.services.log.read(after))
        return next(event.email for event in events if event.originator_id == user)

    assert email() == "gone@example.org"
    facility.sql("DELETE FROM person_keys WHERE subject = %s", f"default/{user}")
    assert email() == ""


class Weighed(Event, topic="test.weighed"):
    SCHEMA_VERSION = 2
    grams: int

    @classmethod
    def upcast(cls, data, version):
        return {"grams": data["kilograms"] * 1000}


def test_an_old_event_is_upcast_and_a_newer_one_refused():
    record = (
        '{"position":1,"stream":"scale/default/a/b","version":1,"type":"test.weighed",'
        '"schema_version":%d,"time":"2026-01-01T00:00:00Z","tenant":"default","actor":"a",'
        '"correlation_id":"c","causation_id":"c","data":{"kilograms":2}}'
    )
    event = EventMapper(None).to_domain_event(LoggedEvent.parse(record % 1))
    assert (event.grams, event.originator_id) == (2000, "a/b")
    with pytest.raises(Unavailable, match="newer"):
        EventMapper(None).to_domain_event(LoggedEvent.parse(record % 3))
