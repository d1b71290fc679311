"""Submitting jobs."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from application.audit.erasure import DestroyKey, RequestErasure
from application.core.commands import Command
from application.jobs.lifecycle import create_job
from domain.jobs.job import Job
from domain.jobs.request import JobRequest
from tests.support.client import eventually, unique
from tests.support.jobs import (
    JOBS,
    V1,
    dead_letter,
    decide,
    events_of,
    finish,
    job,
    lease,
    new_topic,
    state,
    submit,
)
from tests.support.policy import bundle


def test_a_new_install_runs_the_default_topic_and_no_other(facility):
    admin = facility.client(facility.settings.admin_key, headers={"X-Tenant-ID": facility.tenant()})
    ids = admin.expect(200, "POST", JOBS, {"prompt": "hello", "context": {"n": 2}})
    [item] = lease(admin, "job.default")
    assert (item["job_id"], item["input"]["prompt"]) == (ids["job_id"], "hello")
    assert state(admin, ids["job_id"]) == "RUNNING"
    assert finish(admin, item, result={"sum": 4})["state"] == "SUCCEEDED"
    done = job(admin, ids["job_id"])
    assert (done["result"], done["context"]["context"], done["attempts"]) == (
        {"sum": 4},
        {"n": 2},
        1,
    )
    assert {event["correlation_id"] for event in events_of(facility, done["id"])} == {
        ids["trace_id"]
    }
    assert state(admin, submit(admin, "job.other", 403)) == "DENIED"


@pytest.fixture(scope="module")
def written(facility, api):
    """A user, and the text that they and others put wherever a job takes any."""
    user, text, topic = facility.person(), "my-private-words", new_topic("held")
    fields = {"labels": {"for": text}, "tags": [text], "principal_id": text, "actor_id": text}
    failed, rejected, cancelled = (
        submit(user, topic, prompt=text, idempotency_key=text + n, **fields) for n in "123"
    )
    decide(api, failed, note=text), decide(api, rejected, "reject", reason=text)
    user.expect(200, "POST", f"{JOBS}/{cancelled}/cancel", {"reason": text})
    finish(api, *lease(api, topic), status="failed", result=text, error=text)
    user.expect(200, "POST", f"{V1}/artifacts", {"content": text, "labels": {"for": text}})
    return user, text, failed


def test_what_people_write_stays_out_of_the_log(facility, written):
    _, text, failed = written
    assert not facility.sql("SELECT 1 FROM events WHERE record::text LIKE %s", f"%{text}%")
    stored = facility.run(facility.services.log.state_at(Job, "default", failed))
    assert stored.request.labels["for"] == stored.approval.note == stored.outcome.error == text


@pytest.mark.slow
def test_what_people_write_is_erased_with_them(facility, api, written):
    user, text, failed = written
    erasure = f"/users/{user.user_id}/erasure"
    assert api.post(erasure).is_success
    eventually(lambda: api.read(erasure)["status"] == "completed", 60)
    assert text not in repr(facility.read_models())
    assert state(api, failed) == "FAILED"


@pytest.mark.slow
def test_a_key_that_another_replica_destroyed_seals_nothing_more(facility):
    class Create(Command):
        id: str

        def decide(self, tx):
            request = JobRequest(topic=new_topic(), tags=["private"])
            create_job(tx, self.id, request, b"{}", user_id=user_id)

    def tags_of(id):
        return facility.run(facility.services.log.state_at(Job, "default", id)).request.tags

    user_id, before, after = facility.person().user_id, unique(), unique()
    facility.execute(Create(id=before))
    with facility.another_replica() as other:
        other.execute(RequestErasure(user_id=user_id))
        other.execute(DestroyKey(user_id=user_id))
    erasure = f"/users/{user_id}/erasure"
    eventually(lambda: facility.admin.read(erasure)["status"] == "completed", 60)
    facility.execute(Create(id=after))
    assert (tags_of(before), tags_of(after)) == ([], ["private"])


def test_a_memory_holds_the_inputs_and_results_of_its_jobs(facility, api):
    def memory(key):
        entries = api.read(f"{V1}/memory", ptr=f"redis://mem:{key}")["json"]
        return [(entry["role"], entry["job_id"]) for entry in entries], entries

    name, topic = unique(), new_topic()
    first, second = (submit(api, topic, memory_id=id) for id in (name, f"redis://mem:{name}"))
    alone = submit(api, topic)
    finish(api, *lease(api, topic), result="folded")
    turns, entries = memory(f"{name}:events")
    assert turns == [("user", first), ("assistant", first), ("user", second)]
    assert (entries[0]["content"]["prompt"], entries[1]["content"]) == ("fold", "folded")
    assert memory(alone)[0] == memory(f"run:{job(api, alone)['trace_id']}")[0] == [("user", alone)]
    outsider = facility.person(["admin"], facility.tenant())
    outsider.expect(404, "GET", f"{V1}/memory?key=mem:{name}")
    outsider.expect(403, "GET", f"{V1}/memory?key=mem:{alone}:events")


@pytest.mark.parametrize(
    "fields",
    [
        {"prompt": " "},
        {"topic": "default"},
        {"topic": "job.a b"},
        {"topic": "job.a."},
        {"topic": "job." + "a" * 253},
        {"deadline_ms": -1},
        {"deadline_ms": 2**62},
        {"max_total_tokens": -1},
        {"actor_type": "robot"},
        {"tags": ["t"] * 51},
        {"labels": {str(n): "" for n in range(51)}},
        {"labels": {"k": "v" * 4097}},
        {"memory_id": "redis://ctx:another"},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_a_bad_field_is_named(api, fields):
    refusal = api.expect(400, "POST", JOBS, {"prompt": "fold", **fields})
    assert refusal["error"].startswith(next(iter(fields)))


@pytest.mark.parametrize("fields", [{"prompt": "p" * 50_001}, {"context": "c" * 2**21}])
def test_an_oversize_job_is_past_the_tier_limit(api, fields):
    assert api.expect(403, "POST", JOBS, {"prompt": "p"} | fields)["code"] == "tier_limit_exceeded"


def test_the_server_owns_underscore_labels_and_flags_secrets(api):
    id = submit(api, new_topic(), labels={"_source": "pack", "k": "v"}, context=["secret://db"])
    shown = job(api, id)
    assert shown["labels"] == {"k": "v", "_source": "api", "secrets_present": "true"}
    assert shown["risk_tags"] == ["secrets"]


def test_one_key_makes_one_job_however_it_is_sent(api):
    topic, key = new_topic(), unique()
    with ThreadPoolExecutor(8) as pool:
        ids = set(pool.map(lambda n: submit(api, topic, idempotency_key=key, context=n), range(8)))
    by_header = api.expect(200, "POST", JOBS, {"prompt": "x"}, headers={"Idempotency-Key": key})
    assert ids == {by_header["job_id"]}
    assert len(lease(api, topic, max_jobs=9)) == 1


def test_a_denied_job_is_kept_and_can_be_remediated_in_its_trace(api):
    topic, safe = new_topic("risky"), new_topic()
    remedy = f"{{id: safer, replacement_topic: {safe}, add_labels: {{a: b}}, remove_labels: [x]}}"
    rule = f"{{id: r, decision: deny, reason: risky, remediations: [{remedy}]}}"
    with bundle(api, f"rules: [{rule}]"):
        refusal = api.expect(
            403, "POST", JOBS, {"prompt": "p", "topic": topic, "labels": {"x": "y"}}
        )
    id, path = refusal["job_id"], f"{JOBS}/{refusal['job_id']}/remediate"
    assert (refusal["error"], dead_letter(api, id)["reason_code"]) == ("risky", "safety_denied")
    [record] = api.read(f"{JOBS}/{id}/decisions")
    assert (record["decision"], record["rule_id"]) == ("DENY", "r")
    api.expect(404, "POST", path, {"remediation_id": "other"})
    copy = api.expect(200, "POST", path)
    [item] = lease(api, safe, wait_ms=20_000)
    assert item["labels"] == {
        "_source": "api",
        "a": "b",
        "remediation_of": id,
        "remediation_id": "safer",
    }
    assert [j["id"] for j in api.read(f"{V1}/traces/{copy['trace_id']}")] == [id, copy["job_id"]]
    api.expect(409, "POST", f"{JOBS}/{copy['job_id']}/remediate")


def test_a_throttled_submission_says_when_to_come_back(api):
    response = api.post(JOBS, json={"prompt": "p", "topic": new_topic("slowed")})
    assert (response.status_code, response.headers["retry-after"]) == (429, "30")


def test_a_throttled_step_waits_and_is_checked_again(facility, api):
    topic, id = new_topic(), unique()

    class Create(Command):
        def decide(self, tx):
            create_job(tx, id, JobRequest(topic=topic), b"{}", user_id="admin")

    with bundle(api, f"rules: [{{id: t, match: {{topics: [{topic}]}}, decision: throttle}}]"):
        facility.execute(Create())
        eventually(lambda: job(api, id).get("safety_decision") == "THROTTLE")
        assert not lease(api, topic)
    facility.advance(seconds=6)
    assert [item["job_id"] for item in lease(api, topic, wait_ms=20_000)] == [id]


def test_jobs_admitted_under_a_velocity_rule_are_not_throttled_at_dispatch(api):
    topic, velocity = new_topic(), "{max_requests: 2, window_seconds: 600, key: topic}"
    with bundle(api, f"rules: [{{id: {unique()}, decision: throttle, velocity: {velocity}}}]"):
        statuses = [api.post(JOBS, json={"prompt": "p", "topic": topic}).status_code for _ in "123"]
        assert (statuses, len(lease(api, topic, max_jobs=3))) == ([200, 200, 429], 2)


def test_rebuilding_changes_nothing(facility, api):
    facility.advance(hours=1)
    eventually(lambda: not facility.sql("SELECT 1 FROM jobs WHERE state IN ('RUNNING', 'PENDING')"))
    facility.assert_rebuild_changes_nothing()
