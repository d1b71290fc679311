"""What a release stored opens, whole, in every later one."""

import json

import msgspec
import pytest

from domain.core.codec import encode
from tests.identity.support import sign_in
from tests.release import answers
from tests.release.stored import PASSWORD, events_in, every_installation, types_missing_from
from tests.support.jobs import V1, decide, finish, lease
from tests.support.ledger import USAGES, balance
from tests.support.stores import PROJECT

pytestmark = pytest.mark.walks_routes


@pytest.fixture(
    scope="module",
    params=[pytest.param(s, id=s.name, marks=pytest.mark.slow) for s in every_installation()],
)
def stored(request):
    return request.param


@pytest.fixture(scope="module")
def facility(stores, stored):
    with stored.restored(stores) as facility:
        yield facility


def test_every_type_of_event_is_in_a_stored_installation():
    missing = types_missing_from(every_installation())
    assert missing == [], "add them to tests/release/story, and store a further installation"


def test_its_replies_are_as_they_were(stored, facility):
    replies = stored.notes["replies"]
    assert len(replies) > 100
    assert list(answers.losses(replies, answers.ask(facility, replies))) == []


def test_the_analysts_views_are_as_they_were(stored, facility):
    found = answers.view_rows(facility)
    for view, rows in stored.notes["views"].items():
        now = [{column: row[column] for column in rows[0]} for row in found[view]]
        assert rows and sorted(now, key=repr) == sorted(rows, key=repr), view


def test_its_events_are_served_byte_for_byte_and_its_chain_verifies(stored, facility, api):
    assert events_in(api.get("/events/export").content)[: len(stored.events)] == stored.events
    assert api.get("/events?limit=500").json()["items"] == list(
        map(json.loads, stored.events[:500])
    )
    assert api.read("/events/chain")["public_key"] == stored.notes["public_key"]
    for arguments in ([], [stored.export, "--public-key", stored.notes["public_key"]]):
        verified = facility.cli("audit", "verify", *arguments)
        assert verified.returncode == 0, verified.stdout + verified.stderr


def test_each_event_is_read_with_all_that_it_held(stored, facility):
    events, _ = facility.run(facility.services.log.read(0, limit=len(stored.events)))
    assert len(events) == len(stored.events)
    for event in events:
        if event.envelope.schema_version == event.SCHEMA_VERSION:
            held = msgspec.json.decode(event.envelope.data)
            held.pop("sealed", None)
            assert list(answers.losses(held, json.loads(encode(event)), event.TOPIC)) == []


def test_its_read_models_can_be_rebuilt(facility):
    facility.assert_rebuild_changes_nothing()


def test_its_keys_passwords_claims_and_kept_replies_hold(stored, facility, api):
    for kit in (facility.client(stored.notes["key"]), sign_in(facility, "kit", PASSWORD)):
        assert kit.read("/auth/me")["email"] == "kit@example.org"
    api.expect(409, "POST", f"{V1}/users", {"username": "kit", "password": PASSWORD})
    api.expect(409, "POST", USAGES, charge_of("job-0"))
    once = {"Idempotency-Key": "from-the-story"}
    api.expect(201, "POST", "/organizations", {"name": "Harbour Trust"}, headers=once)
    assert api.read("/organizations", q="Harbour Trust")["total"] == 1


def test_its_runs_are_not_charged_again_and_its_charges_can_be_refunded(stored, api):
    accounting = (PROJECT / "examples/sacct.txt").read_bytes()
    again = api.expect(200, "POST", "/compute-clusters/demo/sacct", content=accounting)
    assert (again["charged"], again["duplicates"] > 0) == (0, True)
    charges = (e["data"] for e in map(json.loads, stored.events) if e["type"] == "ledger.charged")
    imported = next(charge for charge in charges if charge["work"] == "slurm")
    api.expect(204, "DELETE", f"{USAGES}/{imported['usage_id']}")


def charge_of(job_id):
    return {"compute_allocation_id": "tides", "used_su_amount": 5, "job_id": job_id}


def test_it_goes_on_from_its_snapshots_blobs_and_timers(facility, api):
    assert facility.sql("SELECT stream FROM snapshots")
    used = balance(api, "tides")[1]
    api.expect(201, "POST", USAGES, charge_of("a later job"))
    assert balance(api, "tides")[1] == used + 5

    [waiting] = api.read(f"{V1}/jobs", state="APPROVAL_REQUIRED")["items"]
    decide(api, waiting["id"])
    [leased] = lease(api, waiting["topic"], wait_ms=20_000)
    assert leased["input"]["prompt"] == "Publish the tide tables"
    assert finish(api, leased)["state"] == "SUCCEEDED"

    def waits():
        [run] = api.read(f"{V1}/workflows/pause/runs")
        return run["status"], balance(api, "reefs")[2]

    assert waits()[1] == 7 and waits()[0] != "succeeded"
    facility.advance(minutes=11)
    assert waits() == ("succeeded", 0)
    assert facility.sql("SELECT * FROM tasks WHERE attempts > 0") == []
